"""Which way a loss goes: by Newton steps on a working set, or by the default route."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from adasafe._jax import kernel, loop, sharding, tree
from adasafe._jax.closure import jit_is_off
from adasafe._jax.tree import PyTree
from adasafe._linear import gram, newton, sparse, tail
from adasafe._linear.centring import Centring
from adasafe._linear.certificate import certified
from adasafe._linear.compress import compressed
from adasafe._linear.line import Point
from adasafe._linear.model import Model
from adasafe._linear.working_set import Room, WorkingSet
from adasafe._method import default_route, driver, judge, progress, stopping
from adasafe._method.driver import Outcome, Route, Settings
from adasafe._method.penalty import Penalty, recognise
from adasafe._method.problem import Blocks, Problem
from adasafe.losses import _design as design
from adasafe.losses._base import Loss

SAFE_STEPSIZE = 0.5  # with unit columns, and a curvature of at most 1 or so


def prepare(loss: Loss, problem: Problem, x0: PyTree, solves: int) -> Route:
    """The route for so many `solves` with multiples of this prox, with the set-up done once."""
    loss = loss.astype(loss.split(x0)[0].dtype).without_ignored_rows()
    # Across devices, a working set's Hessian would be far more to exchange than a gradient.
    sequential = kernel.on_cpu() and not (jit_is_off() or sharding.is_spread((loss, x0)))
    penalty = recognise(problem.prox, x0) if sequential and design.entries(loss.A) else None
    # Dense products are the quicker from a tenth on, and a dense Hessian from a third.
    # Only a dense matrix is wholly centred for an intercept, or compressed for a quadratic loss.
    share = 1 / 10 if penalty is None or loss.intercept or loss.is_quadratic else 1 / 3
    loss = loss.with_fields(A=design.dense_if_full(loss.A, share))
    centring = Centring.of(loss, problem.prox)
    if sequential:
        centring = centring._replace(loss=compressed(centring.loss, solves))
    loss = centring.loss
    model = Model.of(loss if penalty is None else sparse.streamed(loss), x0)
    general = _General(model._replace(loss=loss), centring)
    if penalty is None:
        return Route(general.minimise)
    room = Room.of(model, penalty, solves)
    if room.capacity < model.size and not penalty.uses("l1", "lower", "upper"):
        return Route(general.minimise)
    constant = room.is_whole and loss.is_quadratic
    whole = (
        loop.in_double(lambda: gram.whole(model, gram.Bends.at(model, loss.b)))
        if constant
        else None
    )
    fast = _Fast(model, centring, room, whole)
    if room.suffices:
        return Route(fast.minimise, fast.begin, fast.certify, loop.in_double)

    def both(problem: Problem, x: PyTree, settings: Settings, _: None) -> tuple[Outcome, None]:
        """The default route takes over if the support outgrows the working set."""
        first = fast.minimise(problem, x, settings, fast.begin(problem, x, settings))[0]
        first = fast.certify(problem, first, settings._replace(progress=False))
        left = jnp.where(first.status == stopping.RUNNING, settings.max_iter - first.num_iter, 0)

        def go_on() -> Outcome:
            rest = general.minimise(problem, first.x, settings._replace(max_iter=left))[0]
            return driver.after(first, rest)

        return jax.lax.cond(left > 0, go_on, lambda: _shown(first, settings)), None

    return Route(both, run=loop.in_double)


class _General(NamedTuple):
    """The route of a plain f, on centred columns and in their metric."""

    model: Model
    centring: Centring

    def minimise(
        self, problem: Problem, x: PyTree, settings: Settings, _: None = None
    ) -> tuple[Outcome, None]:
        model, centring, tol = self.model, self.centring, settings.tol
        inner = settings
        if settings.metric is None or centring.means is not None:
            inner = settings._replace(
                metric=problem.prox.coarsen_metric(model.unflatten(model.norms))
            )
        x = centring.to(x)
        if centring.means is None or tol is None:
            if tail.applies(model.loss, problem.prox, inner):
                found = tail.InProx(model, problem.prox, _by_default_route).minimise(x, inner)[0]
            else:
                found = _by_default_route(model, problem.prox, x, inner, None)[0]
            if centring.means is None and found.lift is None:
                return found._replace(predictions=None), None
            return certified(model, centring, problem, found, None), None
        inner = inner._replace(
            tol=centring.tolerance(tol), max_iter=settings.max_iter - 1, progress=False
        )
        first = _by_default_route(model, problem.prox, x, inner, None)[0]
        settings = settings._replace(
            metric=problem.prox.coarsen_metric(centring.raw_metric(first.metric)),
            initial_stepsize=SAFE_STEPSIZE,
            max_iter=settings.max_iter - first.num_iter,
        )
        rest = judge.minimise(problem, problem.evaluate(centring.back(first.x)), settings)
        return driver.after(first, rest)._replace(anchor=first.anchor), None


def _by_default_route(
    model: Model, prox: Blocks, x: PyTree, settings: Settings, _: None
) -> tuple[Outcome, None]:
    problem = Problem.of(lambda x: (model.loss.total(model.predict(model.flatten(x))), None), prox)
    found = default_route.minimise(problem, problem.evaluate(x), settings)
    return found._replace(predictions=model.predict(model.flatten(found.x))), None


class _Fast(NamedTuple):
    """Newton steps on a working set. A path hands the point and the set on to its next solve."""

    model: Model
    centring: Centring
    room: Room
    gram: Array | None

    def _penalty(self, prox: Blocks) -> Penalty:
        penalty = recognise(prox, self.model.like)
        assert penalty is not None
        return penalty

    def begin(self, problem: Problem, x0: PyTree, settings: Settings) -> tuple[Point, WorkingSet]:
        """From the origin, if that is lower: a start from other data can saturate the loss."""
        model, penalty = self.model, self._penalty(problem.prox)
        x = jnp.clip(model.flatten(self.centring.to(x0)), penalty.lower, penalty.upper)
        z = jax.eval_shape(model.predict, x)
        blank = sharding.vary_like(jnp.zeros(z.shape, z.dtype), (model, x))
        z = jax.lax.cond(jnp.any(x != 0), lambda: model.predict(x), lambda: blank)
        if not model.loss.is_quadratic:
            allowed = tree.all_of([penalty.lower <= 0, penalty.upper >= 0, settings.max_iter > 0])
            worse = model.loss.total(z) > model.loss.total(jnp.zeros_like(z))
            x, z = (jnp.where(allowed & worse, 0, vector) for vector in (x, z))
        return Point.at(model, x, z), WorkingSet.empty(self.room, model, z)

    def minimise(
        self, problem: Problem, _: PyTree, settings: Settings, memory: tuple[Point, WorkingSet]
    ) -> tuple[Outcome, Any]:
        model, prox, (point, working) = self.model, problem.prox, memory
        if not tail.applies(model.loss, prox, settings):
            return self._steps(model, prox, point, settings, working)

        def stage(own: Model, prox: Blocks, x: PyTree, *rest: Any) -> tuple[Outcome, WorkingSet]:
            flat = own.flatten(x)
            found, memory = self._steps(own, prox, Point.at(own, flat, own.predict(flat)), *rest)
            return found, memory[1]

        x = model.unflatten(point.x)
        found, working = tail.InProx(model, prox, stage).minimise(x, settings, working)
        point = Point.at(model, model.flatten(found.x), jnp.asarray(found.predictions))
        return found, (point, working)

    def _steps(
        self, model: Model, prox: Blocks, point: Point, settings: Settings, working: WorkingSet
    ) -> tuple[Outcome, tuple[Point, WorkingSet]]:
        penalty, tol = self._penalty(prox), settings.tol
        tol = None if tol is None else tree.like(self.centring.tolerance(tol), model.norms)
        task = newton.Task(
            model, self.room, self.gram, penalty, tol, jnp.asarray(settings.max_iter)
        )
        trace = driver.blank_trace(settings.trace_length, model.like)
        end = newton.minimise(task, newton.begin(task, point, working, settings.valid, trace))
        return newton.outcome(task, end), (end.point, end.working)

    def certify(self, problem: Problem, outcome: Outcome, settings: Settings) -> Outcome:
        outcome = certified(
            self.model, self.centring, problem, outcome, settings.tol, self._penalty(problem.prox)
        )
        return _shown(outcome, settings)


def _shown(outcome: Outcome, settings: Settings) -> Outcome:
    if settings.progress:
        progress.show(outcome)
    return outcome
