"""The stages of the fast route, each of which starts where the last one stopped."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from adasafe._jax import loop, sharding, tree
from adasafe._jax.tree import PyTree
from adasafe._linear import newton, working_set
from adasafe._linear.model import Model
from adasafe._linear.penalty import Penalty, recognise
from adasafe._method import driver, stopping
from adasafe._method.driver import Outcome, Settings
from adasafe._method.measure import Point
from adasafe._method.problem import Problem
from adasafe._solution import Trace
from adasafe.losses._design import product

NEWTON_STEPS = 500  # far more than a solvable problem takes
SAFE_STEPSIZE = 0.5  # with unit columns, and a curvature of at most 1 or so


class Spent(NamedTuple):
    """The work of the stages so far."""

    num_iter: Array
    num_grad: Array
    trace: Trace | None

    def then(self, later: Outcome) -> "Spent":
        trace = self.trace
        if trace is not None and later.trace is not None:
            offset = self.num_grad.astype(trace.num_grad.dtype)
            added = later.trace._replace(num_grad=later.trace.num_grad + offset)
            is_early = jnp.arange(len(trace.residual), dtype=jnp.int32) < self.num_iter
            shifted = jax.tree.map(lambda column: jnp.roll(column, self.num_iter), added)
            trace = tree.where(is_early, trace, shifted)
        return Spent(self.num_iter + later.num_iter, self.num_grad + later.num_grad, trace)


def minimise(model: Model, problem: Problem, x0: PyTree, settings: Settings) -> Outcome:
    zero = jnp.zeros((), jnp.int32)
    spent = Spent(zero, zero, driver.blank_trace(settings.trace_length, x0))
    ladder = working_set.capacities(model)
    # Across devices, a working set's Hessian would be far more to exchange than a gradient.
    usable = ladder and model.norms.size and not sharding.is_spread(model)
    penalty = recognise(problem.prox, x0) if usable else None
    point = None
    if penalty is not None:
        point, spent, tol_cap = _newton(model, penalty, x0, settings, spent)
        x0, settings = point.x, settings._replace(tol_cap=tol_cap)
        if settings.initial_stepsize is None:
            settings = settings._replace(initial_stepsize=SAFE_STEPSIZE)
    complete = penalty is not None and ladder[-1] == model.size
    if model.means is not None and _leaves_intercept_free(problem) and not complete:
        outcome = _centred(model, model.means, problem, x0, _remaining(settings, spent, reserve=10))
        x0, spent, point = outcome.x, spent.then(outcome), None
        # A point that ran out of iterations must not pass for a warm start. One bar is enough.
        cap = jnp.where(outcome.status == stopping.RUNNING, 0, settings.tol_cap)
        settings = settings._replace(tol_cap=cap, progress=False)

    settings = _remaining(settings, spent, reserve=0)
    if settings.metric is None:
        settings = settings._replace(metric=problem.prox.coarsen_metric(model.metric()))
    state = driver.begin(problem.evaluate(x0) if point is None else point, settings)
    outcome = driver.outcome(driver.finish(problem, state, settings))
    return outcome._replace(**spent.then(outcome)._asdict())


def _remaining(settings: Settings, spent: Spent, reserve: int) -> Settings:
    return settings._replace(max_iter=settings.max_iter - spent.num_iter - reserve)


def _newton(
    model: Model, penalty: Penalty, x0: PyTree, settings: Settings, spent: Spent
) -> tuple[Point, Spent, Array]:
    """Also the cap on the default tolerance that a solve from `x0` would have had."""

    def run() -> tuple[Point, Spent, Array]:
        norms = jnp.sqrt(penalty.group_means(model.flatten(model.metric(centred=True))))
        # One iteration is kept back, for the certificate.
        limit = jnp.where(settings.valid, jnp.minimum(settings.max_iter - 1, NEWTON_STEPS), 0)
        task = newton.Task(model, penalty, norms, settings.tol, limit)
        start = newton.begin(task, model.flatten(x0), spent.trace)
        swing = jnp.mean(model.loss.curvatures(start.z)) * model.flatten(model.metric()) * start.x
        tol = stopping.default_tol(start.x, tree.norm(start.optimality.grad), tree.norm(swing))
        end = working_set.climb(task, start)
        x, grad = (model.join(*model.split(vector)) for vector in (end.x, end.optimality.grad))
        point = Point(x, end.value.astype(tree.real_dtype(x)), grad)
        return point, Spent(end.num_iter, end.num_iter, end.trace), stopping.tol_cap(tol)

    return loop.in_turn(run)


def _leaves_intercept_free(problem: Problem) -> bool:
    parts = problem.prox.parts
    return parts is None or (not callable(parts) and parts[1] is None)


def _centred(
    model: Model, means: Array, problem: Problem, x0: PyTree, settings: Settings
) -> Outcome:
    """The general loop as if the columns had mean zero: the intercept takes up the difference."""

    def shifted(x: PyTree, sign: int) -> PyTree:
        return model.join(x[0], x[1] + tree.like(sign * product(means, x[0]), x[1]))

    centred = Problem.of(lambda x: (model.loss(shifted(x, -1)), None), problem.prox)
    metric = problem.prox.coarsen_metric(model.metric(centred=True))
    # Back in the user's variables, the intercept's residual is multiplied by the means.
    tol = None if settings.tol is None else settings.tol / (2 + 2 * tree.norm(means))
    outcome = driver.minimise(centred, shifted(x0, 1), settings._replace(metric=metric, tol=tol))
    return outcome._replace(x=shifted(outcome.x, -1))
