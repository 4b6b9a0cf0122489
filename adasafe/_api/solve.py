"""`solve`: one problem, from its arguments to its `Solution`."""

import dataclasses
import functools
from collections.abc import Callable, Sequence
from typing import Any

from jax import Array
from jax.typing import ArrayLike

from adasafe._api import checks, routes, solve_terms
from adasafe._api.posing import Posed, pose
from adasafe._api.terms import as_tuple
from adasafe._jax import cache, callbacks, inert
from adasafe._jax.closure import frozen, jit_is_off
from adasafe._jax.tree import PyTree
from adasafe._method.default_route import Task
from adasafe._method.outcome import Outcome
from adasafe._method.precondition import metric_for
from adasafe._method.termination import RUNNING
from adasafe._solution import Solution
from adasafe._term import Term
from adasafe.rules._protocol import Rule


def solve(
    f: Callable[..., Any] | None,
    x0: PyTree = None,
    prox: PyTree = None,
    *,
    terms: Sequence[Term] = (),
    args: tuple[Any, ...] = (),
    has_aux: bool = False,
    rule: Rule | None = None,
    tol: ArrayLike | None = None,
    max_iter: int = 10_000,
    initial_stepsize: ArrayLike | None = None,
    initial_duals: Sequence[PyTree] | None = None,
    precondition: PyTree = None,
    trace: bool = False,
    progress: bool = False,
) -> Solution:
    """Minimise f(x) + g(x) + Σ h(Lx), for a smooth f, and g and h given by proxes.

    Where f or g is not convex, the result is a stationary point.
    Works under `jit`, `vmap` and `scan`, and is differentiable to any order with respect to
    `args`, the parameters of the proxes and operators, and whatever any of them closes over.

    Args:
        f: `f(x, *args)`, a real scalar; or one of `adasafe.losses`. With `terms`, None is zero.
        x0: The starting point, any pytree. The solution has its structure and dtypes, and its
            leaves that are no numbers. With a loss, None is zero.
        prox: None for g = 0, one of `adasafe.prox`, a callable `prox(v, stepsize)`, or a pytree
            of those that is a prefix of `x0`.
        terms: A `Term` for each h(Lx).
        args: Further arguments of `f`. New arrays and floats here do not recompile.
        has_aux: Whether `f` returns `(value, aux)`.
        rule: One of `adasafe.rules`, to run exactly that iteration. None takes the fastest route.
        tol: The largest subgradient norm to accept. None solves to full accuracy.
        max_iter: The most iterations to take.
        initial_stepsize: The first stepsize. None measures one.
        initial_duals: The `duals` of an earlier solution with such terms. None starts from zero.
        precondition: The Hessian's diagonal, roughly, as a pytree like `x0`; or True to estimate
            it. It speeds up a `rule` on variables that differ in scale; the default finds its own.
        trace: Whether to record every iteration in `Solution.trace`.
        progress: Whether to show a progress bar.

    >>> import jax.numpy as jnp
    >>> from adasafe import prox
    >>> def f(x, target):
    ...     return 0.5 * jnp.sum((x - target) ** 2)
    >>> sol = solve(f, jnp.zeros(2), prox.L1(1.0), args=(jnp.array([3.0, 0.5]),))
    >>> sol.x.round(4).tolist(), bool(sol.converged)
    ([2.0, 0.0], True)
    """
    options = checks.Options(rule, tol, initial_stepsize, precondition)
    limit = checks.iteration_limit(max_iter, trace)
    terms = as_tuple(terms, rule, initial_duals)
    x0 = checks.start(f, x0, prox, terms)
    smooth: Any = (lambda *_: 0.0) if f is None and terms else f
    posing = functools.partial(pose, smooth, x0, prox, args, has_aux, options, rule is None)
    flags = limit, int(limit) if trace else None, bool(progress)
    if terms:
        solution = solve_terms.solve(posing, terms, initial_duals, *flags)
    else:
        posed, live = posing()
        is_eager = callbacks.can_detach() and not (progress or jit_is_off())
        if is_eager and posed.accelerated and posed.loss is None:
            solution, hints = _in_two_programs(posed, *flags[:2])
        else:
            solution, hints = cache.call(_solve, frozen(posed), *flags)
        if routes.may_vary(posed):
            problems = routes.problems_to_tie(posed, live, posing)
            solution = routes.with_derivatives(solution, hints, *problems)
    routes.warn_unless_converged(solution)
    return dataclasses.replace(solution, x=inert.shown(solution.x))


def _solve(
    posed: Posed, max_iter: Array, trace_length: int | None, progress: bool
) -> tuple[Solution, routes.Hints]:
    settings = posed.settings(max_iter=max_iter, trace_length=trace_length, progress=progress)
    problem, x0 = posed.problem, posed.x0
    outcome = routes.follow(
        posed,
        settings,
        lambda route, own: route.minimise(problem, x0, own, route.begin(problem, x0, own))[0],
        lambda route, outcome: route.certify(problem, outcome, settings),
    )
    return routes.conclude(posed.problem, outcome), routes.Hints.of(outcome)


def _in_two_programs(
    posed: Posed, max_iter: Array, trace_length: int | None
) -> tuple[Solution, routes.Hints]:
    """Here the status is known, so Newton steps are compiled only for a solve that needs them."""
    solution, outcome = cache.call(_part, posed, max_iter, trace_length, None)
    if int(outcome.status) == RUNNING and int(outcome.num_iter) < max_iter:
        solution, outcome = cache.call(_part, posed, max_iter, trace_length, outcome)
    return solution, routes.Hints.of(outcome)


def _part(
    posed: Posed, max_iter: Array, trace_length: int | None, before: Outcome | None
) -> tuple[Solution, Outcome]:
    problem, x0, is_first = posed.problem, posed.x0, before is None
    metric = metric_for(posed.options.precondition, problem, x0) if is_first else None
    settings = posed.settings(
        metric=metric, max_iter=max_iter, trace_length=trace_length, defers_newton=is_first
    )
    outcome = Task(problem, x0, settings).minimise(before)
    return routes.conclude(problem, outcome), outcome
