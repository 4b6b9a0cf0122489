"""`solve`: check the input, choose a route, and build the `Solution`."""

import functools
import warnings
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from adasafe import _checks, _compile, _sharding, driver, implicit
from adasafe import _tree as tree
from adasafe._closure import without_derivative
from adasafe._node import requirements_hold
from adasafe._precondition import metric_for
from adasafe._tree import PyTree
from adasafe.driver import Outcome, Settings
from adasafe.linear import route
from adasafe.linear.model import Model
from adasafe.losses._base import Loss
from adasafe.problem import Problem
from adasafe.rules._protocol import Rule
from adasafe.solution import ConvergenceWarning, Solution, Status

WithAux = Callable[[PyTree], tuple[Array, Any]]


def solve(
    f: Callable[..., Any],
    x0: PyTree,
    prox: PyTree = None,
    *,
    args: tuple[Any, ...] = (),
    has_aux: bool = False,
    rule: Rule | None = None,
    tol: ArrayLike | None = None,
    max_iter: int = 10_000,
    initial_stepsize: ArrayLike | None = None,
    precondition: PyTree = None,
    trace: bool = False,
    progress: bool = False,
) -> Solution:
    """Minimise f(x) + g(x) for a convex, differentiable f and a convex g given by its prox.

    Works under `jit`, `vmap` and `scan`, and is differentiable to any order with respect to
    `args`, the prox's parameters and whatever `f` or `prox` closes over.

    Args:
        f: `f(x, *args)`, a real scalar; or one of `adasafe.losses`.
        x0: The starting point, any pytree of arrays. The solution has its structure and dtypes.
        prox: None for g = 0, one of `adasafe.prox`, a callable `prox(v, stepsize)`, or a pytree
            of those that is a prefix of `x0`.
        args: Further arguments of `f`. New arrays and floats here do not recompile.
        has_aux: Whether `f` returns `(value, aux)`.
        rule: One of `adasafe.rules`, to run exactly that iteration. None takes the fastest route.
        tol: The largest subgradient norm to accept. None suits the dtype and the problem's scale.
        max_iter: The most iterations to take.
        initial_stepsize: The first stepsize. None measures one.
        precondition: The Hessian's diagonal, roughly, as a pytree like `x0`; or True to estimate
            it. It speeds up problems whose variables differ in scale.
        trace: Whether to record every iteration in `Solution.trace`.
        progress: Whether to show a progress bar.

    >>> from adasafe import prox
    >>> def f(x, target):
    ...     return 0.5 * jnp.sum((x - target) ** 2)
    >>> sol = solve(f, jnp.zeros(2), prox.L1(1.0), args=(jnp.array([3.0, 0.5]),))
    >>> sol.x.round(4).tolist(), bool(sol.converged)
    ([2.0, 0.0], True)
    """
    _checks.call_form(f, args)
    _checks.prox_form(prox)
    options = _checks.Options(rule, tol, initial_stepsize, precondition)
    limit = _checks.iteration_limit(max_iter, trace)
    flags = bool(has_aux), int(limit) if trace else None, bool(progress)
    solution = _compile.call(
        _solve, f, _checks.start_leaves(x0), prox, args, options, limit, *flags
    )
    warn_unless_converged(solution)
    return solution


def warn_unless_converged(solution: Solution) -> None:
    if not isinstance(solution.status, jax.core.Tracer) and np.any(np.asarray(solution.status)):
        warnings.warn(solution.message, ConvergenceWarning, stacklevel=3)


def pose(
    f: Callable[..., Any],
    x0: PyTree,
    prox: PyTree,
    args: tuple[Any, ...],
    has_aux: bool,
    options: _checks.Options,
) -> tuple[WithAux, Problem, PyTree, Settings]:
    """The arguments, checked against each other and in the form that the routes take."""
    x0 = _checks.unknowns(x0)
    function = jax.jit(_checks.scalar_function(f, args, has_aux))
    problem = Problem.of(lambda x: function(x)[0], prox)
    # Under shard_map, x is a device's own as soon as anything that determines it is.
    numbers = [leaf for leaf in jax.tree.leaves(options) if _compile.is_array(leaf)]
    outputs = function(x0)[0], _checks.prox_output(problem.prox, x0)
    x0 = _sharding.vary_like(x0, (x0, outputs, numbers))
    valid = requirements_hold((f, prox, options))
    settings = Settings(options.chosen_rule, options.tol, options.first_stepsize, valid)
    return function, problem, x0, settings


def takes_fast_route(f: Any, options: _checks.Options) -> bool:
    return isinstance(f, Loss) and options.rule is None


def choose_route(
    f: Any, x0: PyTree, problem: Problem, options: _checks.Options, many: bool = False
) -> Callable[[Problem, PyTree, Settings], Outcome]:
    """The minimiser for `f`, with the set-up done that `many` solves can share."""
    metric = metric_for(options.precondition, problem, x0)
    minimise: Callable[..., Outcome] = driver.minimise
    if takes_fast_route(f, options):
        model = Model.of(f, x0)
        minimise = functools.partial(route.minimise, model.for_many_solves() if many else model)
    return lambda problem, x, settings: minimise(problem, x, settings._replace(metric=metric))


def _solve(
    f: Callable[..., Any],
    x0: PyTree,
    prox: PyTree,
    args: tuple[Any, ...],
    options: _checks.Options,
    max_iter: Array,
    has_aux: bool,
    trace_length: int | None,
    progress: bool,
) -> Solution:
    function, problem, x0, settings = pose(f, x0, prox, args, has_aux, options)
    settings = settings._replace(max_iter=max_iter, trace_length=trace_length, progress=progress)
    outcome = without_derivative(
        lambda: choose_route(f, x0, problem, options)(problem, x0, settings)
    )
    return conclude(function, problem, outcome)


def conclude(f: WithAux, problem: Problem, outcome: Outcome) -> Solution:
    converged = outcome.status == int(Status.CONVERGED)
    solved = converged | (outcome.status == int(Status.STALLED))
    x = implicit.differentiable(outcome.x, problem, outcome.metric, outcome.stepsize, solved)
    value, aux = f(x)
    dtype = tree.real_dtype(x)
    return Solution(
        x=x,
        converged=converged,
        status=outcome.status,
        residual=outcome.residual,
        tol=outcome.tol,
        objective=value.astype(dtype) + jnp.asarray(problem.prox.value(x), dtype),
        stepsize=outcome.stepsize,
        num_iter=outcome.num_iter,
        num_grad=outcome.num_grad,
        aux=aux,
        trace=outcome.trace,
    )
