"""From checked arguments to a route, and from its outcome to a `Solution`."""

import dataclasses
import functools
import warnings
from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np

from adasafe._api.posing import Posed
from adasafe._jax import sharding, tree
from adasafe._jax.closure import frozen, jit_is_off
from adasafe._jax.tree import PyTree
from adasafe._linear import route
from adasafe._linear.model import Model
from adasafe._method import driver, implicit
from adasafe._method.driver import Outcome, Settings
from adasafe._method.precondition import metric_for
from adasafe._method.problem import Problem
from adasafe._solution import ConvergenceWarning, Solution, Status


def choose(posed: Posed, many: bool = False) -> Callable[[Problem, PyTree, Settings], Outcome]:
    """The minimiser for this f, with the set-up done that `many` solves can share."""
    metric = metric_for(posed.options.precondition, posed.problem, posed.x0)
    minimise: Callable[..., Outcome] = driver.minimise
    if posed.loss is not None:
        model = Model.of(posed.loss, posed.x0)
        minimise = functools.partial(route.minimise, model.for_many_solves() if many else model)
    return lambda problem, x, settings: minimise(problem, x, settings._replace(metric=metric))


def conclude(problem: Problem, outcome: Outcome) -> Solution:
    objective, aux = problem.objective(outcome.x)
    return Solution(
        x=outcome.x,
        converged=outcome.status == int(Status.CONVERGED),
        status=outcome.status,
        residual=outcome.residual,
        tol=outcome.tol,
        objective=objective,
        stepsize=outcome.stepsize,
        num_iter=outcome.num_iter,
        num_grad=outcome.num_grad,
        aux=aux,
        trace=outcome.trace,
    )


def may_vary(posed: Posed) -> bool:
    """Whether f or the prox depends on a value that is being transformed."""
    if not jit_is_off():
        return tree.is_traced(posed.problem)
    problem, x = posed.problem, frozen(posed.x0)  # nothing was captured, so try them
    return tree.is_traced((problem.f(x), problem.prox(x, jnp.ones((), tree.real_dtype(x)))))


def with_derivatives(solution: Solution, metric: PyTree, live: Problem) -> Solution:
    """The same solution, tied to everything that f and the prox depend on."""
    solved = solution.converged | (solution.status == int(Status.STALLED))
    with sharding.in_mesh_of((solution, live)):
        x = implicit.differentiable(solution.x, live, metric, solution.stepsize, solved)
        objective, aux = live.objective(x)
    return dataclasses.replace(solution, x=x, objective=objective, aux=aux)


def warn_unless_converged(solution: Solution) -> None:
    if not isinstance(solution.status, jax.core.Tracer) and np.any(np.asarray(solution.status)):
        warnings.warn(solution.message, ConvergenceWarning, stacklevel=3)
