"""A solve with terms, from its posed arguments to its `Solution`."""

from collections.abc import Callable, Sequence
from typing import Any

import jax
from jax import Array
from jax.tree_util import Partial

from adasafe._api import routes
from adasafe._api.posing import Posed
from adasafe._api.terms import PosedTerms, outputs, pose_terms
from adasafe._jax import cache, sharding, tree
from adasafe._jax.closure import frozen, jit_is_off
from adasafe._jax.tree import PyTree
from adasafe._jax.vector import Vector
from adasafe._method.face import Anchor
from adasafe._method.measure import Point
from adasafe._method.precondition import metric_for
from adasafe._method.problem import Problem
from adasafe._solution import Solution, SolutionWithDuals
from adasafe._term import Term
from adasafe._terms import findings, implicit, route, separable
from adasafe._terms.lagrangian import Lagrangian, Terms
from adasafe.losses._base import Lift


def solve(
    posing: Callable[..., tuple[Posed, Problem]],
    terms: Sequence[Term],
    duals: Any,
    *options: Any,
) -> Solution:
    def both() -> tuple[tuple[Posed, PosedTerms], tuple[Problem, Terms]]:
        posed, problem = posing(of_terms=lambda x: outputs(terms, duals, x))
        own, live = pose_terms(terms, duals, posed.x0)
        if not (problem.prox.is_convex and live.h.is_convex):
            raise ValueError(
                "With `terms`, every prox must be convex, or multipliers certify nothing; use a "
                "convex one, such as L1 for L0, or solve without `terms`."
            )
        fades = posed.loss is not None and posed.loss.has_tail
        return (posed._replace(loss=posed.loss if fades else None), own), (problem, live)

    (posed, own), live = both()
    solution, hints, multipliers = cache.call(_solve, *frozen((posed, own)), *options)
    if jit_is_off():
        with jax.disable_jit(False):
            (posed, own), live = both()
    if not tree.is_traced((posed.problem, own.terms)):
        return solution
    (problem, live_terms), lift = live, hints.lift
    with sharding.in_mesh_of((solution, live)):
        problems = routes.lifted(separable.value_in_x, lift, posed.problem, problem)
        known, tied = (
            Lagrangian(each, terms if lift is None else terms.firm(lift.is_on), *multipliers)
            for each, terms in zip(problems, (own.terms, live_terms), strict=True)
        )
        site = routes.site_of(solution, hints, known.smoothed(), Partial(_is_adrift, known))
        x, duals = implicit.differentiable(solution.x, tied, site)
        return _concluded(solution, *live, routes.held(x, problem, lift), duals, lift)


def _is_adrift(known: Lagrangian, smoothed: Point, status: Array, anchor: Anchor) -> Array:
    """It is f that may have faded, beneath the terms that the smoothed point includes."""
    return findings.is_adrift(known, known.problem.evaluate(smoothed.x), status, anchor)


def _concluded(
    solution: Solution, problem: Problem, terms: Terms, x: PyTree, duals: PyTree, lift: Lift | None
) -> Solution:
    objective, aux = problem.objective(x)
    if lift is not None:
        duals = tree.scale(separable.dual_unit(lift, problem.f(x)[0]), duals)
    objective += terms.value(x)
    changes: dict[str, Any] = {"x": x, "objective": objective, "aux": aux, "duals": duals}
    return SolutionWithDuals(**vars(solution) | changes)


def _solve(
    posed: Posed, own: PosedTerms, max_iter: Array, trace_length: int | None, progress: bool
) -> tuple[Solution, routes.Hints, tuple[Vector, Vector]]:
    settings = posed.settings(max_iter=max_iter, trace_length=trace_length, progress=progress)
    problem, x0 = posed.problem, posed.x0
    metric = metric_for(posed.options.precondition, problem, x0)
    settings = settings._replace(valid=settings.valid & own.valid(), metric=metric)
    outcome = route.minimise(problem, posed.loss, own.terms, x0, own.duals, settings)
    solution, duals = routes.conclude(problem, outcome), outcome.multipliers[0].leaves
    solution = _concluded(solution, problem, own.terms, outcome.x, duals, outcome.lift)
    return solution, routes.Hints.of(outcome), outcome.multipliers
