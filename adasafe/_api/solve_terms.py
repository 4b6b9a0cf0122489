"""A solve with terms, from its posed arguments to its `Solution`."""

from collections.abc import Callable, Sequence
from typing import Any

import jax
from jax import Array

from adasafe._api import routes
from adasafe._api.posing import Posed
from adasafe._api.terms import PosedTerms, outputs, pose_terms
from adasafe._jax import cache, sharding, tree
from adasafe._jax.closure import frozen, jit_is_off
from adasafe._jax.tree import PyTree
from adasafe._jax.vector import Vector
from adasafe._method.precondition import metric_for
from adasafe._method.problem import Problem
from adasafe._solution import Solution, SolutionWithDuals
from adasafe._term import Term
from adasafe._terms import implicit, route
from adasafe._terms.lagrangian import Lagrangian, Terms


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
        return (posed._replace(loss=None), own), (problem, live)

    (posed, own), live = both()
    solution, hints, multipliers = cache.call(_solve, *frozen((posed, own)), *options)
    if jit_is_off():
        with jax.disable_jit(False):
            (posed, own), live = both()
    if not tree.is_traced((posed.problem, own.terms)):
        return solution
    with sharding.in_mesh_of((solution, live)):
        known = Lagrangian(posed.problem, own.terms, *multipliers)
        site = routes.site_of(solution, hints, known.smoothed())
        x, duals = implicit.differentiable(solution.x, Lagrangian(*live, *multipliers), site)
        return _concluded(solution, *live, x, duals)


def _concluded(
    solution: Solution, problem: Problem, terms: Terms, x: PyTree, duals: PyTree
) -> Solution:
    objective, aux = problem.objective(x)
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
    outcome = route.minimise(problem, own.terms, x0, own.duals, settings)
    solution, duals = routes.conclude(problem, outcome), outcome.multipliers[0].leaves
    solution = _concluded(solution, problem, own.terms, outcome.x, duals)
    return solution, routes.Hints.of(outcome), outcome.multipliers
