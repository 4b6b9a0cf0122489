"""From checked arguments to a route, and from its outcome to a `Solution`."""

import functools
import warnings
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from adasafe._api import checks
from adasafe._jax import sharding, tree
from adasafe._jax.node import requirements_hold
from adasafe._jax.tree import PyTree
from adasafe._linear import route
from adasafe._linear.model import Model
from adasafe._method import driver, implicit
from adasafe._method.driver import Outcome, Settings
from adasafe._method.precondition import metric_for
from adasafe._method.problem import Problem
from adasafe._solution import ConvergenceWarning, Solution, Status
from adasafe.losses._base import Loss

WithAux = Callable[[PyTree], tuple[Array, Any]]


def pose(
    f: Callable[..., Any],
    x0: PyTree,
    prox: PyTree,
    args: tuple[Any, ...],
    has_aux: bool,
    options: checks.Options,
) -> tuple[WithAux, Problem, PyTree, Settings]:
    """The arguments, checked against each other and in the form that the routes take."""
    x0 = checks.unknowns(x0)
    function = jax.jit(checks.scalar_function(f, args, has_aux))
    problem = Problem.of(lambda x: function(x)[0], prox)
    # Under shard_map, x is a device's own as soon as anything that determines it is.
    numbers = [leaf for leaf in jax.tree.leaves(options) if tree.is_array(leaf)]
    outputs = function(x0)[0], checks.prox_output(problem.prox, x0)
    x0 = sharding.vary_like(x0, (x0, outputs, numbers))
    valid = requirements_hold((f, prox, options))
    settings = Settings(options.chosen_rule, options.tol, options.first_stepsize, valid)
    return function, problem, x0, settings


def takes_fast_route(f: Any, options: checks.Options) -> bool:
    return isinstance(f, Loss) and options.rule is None


def choose_route(
    f: Any, x0: PyTree, problem: Problem, options: checks.Options, many: bool = False
) -> Callable[[Problem, PyTree, Settings], Outcome]:
    """The minimiser for `f`, with the set-up done that `many` solves can share."""
    metric = metric_for(options.precondition, problem, x0)
    minimise: Callable[..., Outcome] = driver.minimise
    if takes_fast_route(f, options):
        model = Model.of(f, x0)
        minimise = functools.partial(route.minimise, model.for_many_solves() if many else model)
    return lambda problem, x, settings: minimise(problem, x, settings._replace(metric=metric))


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


def warn_unless_converged(solution: Solution) -> None:
    if not isinstance(solution.status, jax.core.Tracer) and np.any(np.asarray(solution.status)):
        warnings.warn(solution.message, ConvergenceWarning, stacklevel=3)
