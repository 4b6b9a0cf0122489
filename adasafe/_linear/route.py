"""The stages of the fast route, each of which starts where the last one stopped."""

import functools
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from adasafe._jax import loop, sharding, tree
from adasafe._jax.tree import PyTree
from adasafe._linear import newton, working_set
from adasafe._linear.centring import Centring
from adasafe._linear.model import Model
from adasafe._linear.penalty import Penalty, recognise
from adasafe._method import accelerate, driver, judge
from adasafe._method.driver import Outcome, Settings
from adasafe._method.measure import Point
from adasafe._method.problem import Problem
from adasafe._solution import Trace
from adasafe.losses._base import Loss

Route = Callable[[Problem, PyTree, Settings], Outcome]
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


def prepare(loss: Loss, problem: Problem, x0: PyTree, many: bool) -> Route:
    """The minimiser for `loss` and any multiple of this prox, with the set-up done once."""
    loss = loss.astype(loss.split(x0)[0].dtype).without_ignored_rows()
    centring = Centring.of(loss, problem.prox)
    model = Model.of(loss if centring is None else centring.loss, x0)
    minimise = functools.partial(_minimise, model.for_many_solves() if many else model)
    return minimise if centring is None else functools.partial(_centred, centring, minimise)


def _centred(
    centring: Centring, minimise: Route, problem: Problem, x0: PyTree, settings: Settings
) -> Outcome:
    tol = settings.tol
    inner = settings._replace(metric=None, progress=settings.progress and tol is None)
    if tol is None:
        return centring.certified(problem, minimise(problem, centring.to(x0), inner))
    # `tol` is on the user's variables, where the means multiply the intercept's residual.
    inner = inner._replace(
        tol=tol / (2 + 2 * tree.norm(centring.means)), max_iter=settings.max_iter - 1
    )
    first = minimise(problem, centring.to(x0), inner)
    spent = Spent(first.num_iter, first.num_grad, first.trace)
    metric = problem.prox.coarsen_metric(centring.raw_metric(first.metric))
    settings = settings._replace(
        metric=metric, initial_stepsize=SAFE_STEPSIZE, max_iter=settings.max_iter - spent.num_iter
    )
    outcome = judge.minimise(problem, problem.evaluate(centring.back(first.x)), settings)
    return outcome._replace(**spent.then(outcome)._asdict())


def _minimise(model: Model, problem: Problem, x0: PyTree, settings: Settings) -> Outcome:
    problem = Problem.of(
        lambda x: (model.loss.total(model.loss.predict(*model.loss.split(x))), None), problem.prox
    )
    zero = jnp.zeros((), jnp.int32)
    spent = Spent(zero, zero, driver.blank_trace(settings.trace_length, x0))
    # Across devices, a working set's Hessian would be far more to exchange than a gradient.
    usable = working_set.capacities(model) and model.norms.size and not sharding.is_spread(model)
    penalty = recognise(problem.prox, x0) if usable else None
    if penalty is None:
        point, near = problem.evaluate(x0), None
    else:
        point, spent, near = loop.in_turn(lambda: _newton(model, penalty, x0, settings, spent))
        if settings.initial_stepsize is None:
            settings = settings._replace(initial_stepsize=SAFE_STEPSIZE)
    if settings.metric is None:
        settings = settings._replace(metric=problem.prox.coarsen_metric(model.metric()))
    settings = settings._replace(max_iter=settings.max_iter - spent.num_iter)
    outcome = accelerate.minimise(problem, point, settings, near)
    return outcome._replace(**spent.then(outcome)._asdict())


def _newton(
    model: Model, penalty: Penalty, x0: PyTree, settings: Settings, spent: Spent
) -> tuple[Point, Spent, Array]:
    """Also says whether the steps went as far as they can, and did not outgrow their room."""
    norms = jnp.sqrt(penalty.group_means(model.flatten(model.metric(centred=True))))
    # Some iterations are kept back, for the certificate.
    spare = 1 if settings.tol is not None else 4
    limit = jnp.where(settings.valid, jnp.minimum(settings.max_iter - spare, NEWTON_STEPS), 0)
    task = newton.Task(model, penalty, norms, settings.tol, limit)
    end = working_set.descend(task, newton.begin(task, model.flatten(x0), spent.trace))
    x, grad = (model.join(*model.split(vector)) for vector in (end.x, end.optimality.grad))
    point = Point(x, end.value.astype(tree.real_dtype(x)), grad)
    return point, Spent(end.num_iter, end.num_iter, end.trace), working_set.is_finished(end)
