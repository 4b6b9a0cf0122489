"""Follow a loss that underflows down to the edge of the set that gives it a minimiser.

On separable data each term is exp(−margin), and a Newton step adds about 1 to the margins. So the
set is shrunk until it can add no more than that, and then doubled in stages, with x growing along.
Taking the same amount off every margin multiplies the loss by a constant, which keeps it in range.
"""

import math
from collections.abc import Callable
from typing import Any, NamedTuple, Protocol

import jax.numpy as jnp
from jax import Array

from adasafe._jax import sharding, tree
from adasafe._jax.tree import PyTree
from adasafe._jax.vector import Vector
from adasafe._linear.model import Model
from adasafe._method import driver, flight, stopping
from adasafe._method.driver import Outcome, Settings
from adasafe._method.problem import Blocks
from adasafe._method.stopping import CONVERGED, NONFINITE, RUNNING, STALLED
from adasafe.losses._base import Lift, Loss

Solve = Callable[[Model, Blocks, PyTree, Settings, Any], tuple[Outcome, Any]]


class Stage(NamedTuple):
    x: PyTree  # its start
    lift: Lift
    is_rising: Array  # whether it doubles the set of the last
    foretold: Array  # its error: half that of the last, if that converged


class _Review(NamedTuple):
    status: Array  # of the user's problem
    is_best: Array
    goes_on: Array
    shrinks: Array  # whether the set does, for the next stage
    foretold: Array


class Scheme(Protocol):
    """What depends on how the set is given. Points are in the units of their stage."""

    def solve(self, stage: Stage, settings: Settings, memory: Any) -> tuple[Outcome, Any]:
        """With the predictions too."""

    def is_lost(self, lift: Lift, x: PyTree, z: Array) -> Array:
        """Whether the loss has fallen too far at x to solve on from there."""

    def stands(self, lift: Lift, found: Outcome) -> Array:
        """Whether the status of a stage holds although it was lost."""

    def shrinking(self, lift: Lift, found: Outcome) -> tuple[Array, Array]:
        """Whether the set lets every margin grow; and the predictions where it bars the way."""


class InProx(NamedTuple):
    model: Model
    prox: Blocks
    inner: Solve

    def minimise(self, x: PyTree, settings: Settings, memory: Any = None) -> tuple[Outcome, Any]:
        start = blank_outcome(self.model, x, settings)
        return minimise(self, self.model, self.prox, start, settings, memory)

    def solve(self, stage: Stage, settings: Settings, memory: Any) -> tuple[Outcome, Any]:
        return self.inner(*_posed(self.model, self.prox, stage.lift), stage.x, settings, memory)

    def is_lost(self, lift: Lift, x: PyTree, z: Array) -> Array:
        """Once it has vanished, and no penalty is left to balance it."""
        model, prox = _posed(self.model, self.prox, lift)
        margin, eps = model.loss.least_margin(z), tree.epsilon(x)
        pulls = jnp.abs(model.flatten(prox.excess(x))) * jnp.sqrt(model.norms)
        return (margin > -math.log(eps)) & (margin < jnp.inf) & jnp.all(pulls <= eps)

    def stands(self, lift: Lift, found: Outcome) -> Array:
        height = _posed(self.model, self.prox, lift)[0].loss.total(jnp.asarray(found.predictions))
        return (found.status == NONFINITE) | ((found.status == CONVERGED) & (height != 0))

    def shrinking(self, lift: Lift, found: Outcome) -> tuple[Array, Array]:
        model, x = self.model, Vector(found.x)
        parts = flight.parts_far_along(_posed(model, self.prox, lift)[1], x)
        fixed, growing = (model.predict(model.flatten(part.leaves)) for part in parts)
        return model.loss.with_fields(offset=None).least_margin(growing) > 0, fixed


def applies(loss: Loss, prox: Blocks, settings: Settings) -> bool:
    return loss.has_tail and prox.may_bound and settings.tol is None


def blank_outcome(model: Model, x: PyTree, settings: Settings) -> Outcome:
    z, none = model.predict(0 * model.norms), Lift.none(model.norms.dtype)
    return driver.blank_outcome(x, settings)._replace(predictions=z, lift=none)


def minimise(
    scheme: Scheme, model: Model, prox: Blocks, start: Outcome, settings: Settings, memory: Any
) -> tuple[Outcome, Any]:
    """The best of the stages, from a blank outcome."""

    def run(carry: tuple[Array, Stage, Outcome, Any]) -> tuple[Array, Stage, Outcome, Any]:
        is_due, stage, best, memory = carry

        def is_lost(x: PyTree, z: Array | None = None) -> Array:
            z = model.predict(model.flatten(x)) if z is None else z
            return ~stage.is_rising & scheme.is_lost(stage.lift, x, z)

        is_first, left = best.num_iter == 0, is_due * (settings.max_iter - best.num_iter)
        # More digits of a solution are worth as many steps again.
        left = jnp.where(best.status == CONVERGED, jnp.minimum(left, best.num_iter), left)
        options = settings._replace(max_iter=left, leads_in=is_first, gives_up=is_lost)
        found, memory = scheme.solve(stage, options, memory)
        shrinks = is_lost(found.x, found.predictions) & ~scheme.stands(stage.lift, found)
        found = found._replace(status=jnp.where(shrinks, RUNNING, found.status))
        own = _posed(model, prox, stage.lift)[0]
        review = _review(own, stage, found, best.status, shrinks & (left > 0))
        best = _joined(model, best, _restored(found, stage.lift), review.is_best | is_first)
        has_fled, stage = sharding.apply_if(
            review.goes_on,
            lambda last: _next(scheme, model, prox, last[1].lift, found, review),
            (jnp.array(False), stage),
        )
        best = best._replace(status=jnp.where(has_fled, NONFINITE, review.status))
        return review.goes_on & ~has_fled, stage, best, memory

    first = Stage(start.x, start.lift, jnp.array(False), start.lift.scale + jnp.inf)
    carry = jnp.array(True), first, start, memory
    return sharding.while_loop(lambda carry: carry[0], run, carry)[2:]


def _posed(model: Model, prox: Blocks, lift: Lift) -> tuple[Model, Blocks]:
    loss = model.loss.lifted(model.like, lift.scale, lift.shift)
    return model._replace(loss=loss), prox.shrunk(lift.scale).with_strength(lift.firmness)


def _review(model: Model, stage: Stage, found: Outcome, before: Array, shrinks: Array) -> _Review:
    """A stage is judged as a Newton step is: all later ones would move x about as far again."""
    x, z, lift = model.flatten(found.x), jnp.asarray(found.predictions), stage.lift
    accuracy, is_whole, was_solved = stopping.accuracy(x), lift.scale == 1, before == CONVERGED
    height = jnp.exp(-(model.loss.least_margin(z) + lift.shift) / lift.scale)  # of the true loss
    converged, counts = found.status == CONVERGED, stopping.has_ended(found.status)

    move, size = (tree.norm(v * jnp.sqrt(model.norms)) for v in (x - model.flatten(stage.x), x))
    # An x that has not moved may do so yet, by enough to change the predictions by 1.
    error = jnp.maximum(tree.ratio(move, size), 1 / _peak(z))
    # Rounding blurs the lifted loss long before x, so a stage that stalls may well be solved.
    error = jnp.where(converged, error, jnp.maximum(error, stage.foretold))
    evidence = stopping.Evidence(judged=counts, gap=height, height=height, length=error, size=1.0)
    is_solved = (is_whole & converged) | (stopping.verdict(evidence, accuracy) == CONVERGED)
    is_zero = height == 0
    has_more = ~is_whole & ~(is_zero & (error <= accuracy.x)) & (tree.epsilon(z) * _peak(z) < 1)
    unsolved = jnp.where(converged, STALLED, found.status)
    return _Review(
        status=jnp.where(is_solved | was_solved, CONVERGED, unsolved),
        is_best=is_solved | (counts & ~was_solved & (is_zero | is_whole)),
        goes_on=shrinks | (counts & has_more & (is_solved | ~was_solved)),
        shrinks=shrinks,
        foretold=jnp.where(converged & is_zero, error / 2, jnp.inf),
    )


def _peak(z: Array) -> Array:
    return jnp.max(jnp.abs(z), initial=0)


def _next(
    scheme: Scheme, model: Model, prox: Blocks, last: Lift, found: Outcome, review: _Review
) -> tuple[Array, Stage]:
    """Whether there is no minimiser to look for, and the next stage."""

    def shrink(_: Any) -> tuple[Array, Array]:
        has_fled, z = scheme.shrinking(last, found)
        loss = _posed(model, prox, last)[0].loss
        reach = jnp.maximum(*(_peak(loss.shifted(v)) for v in (z, jnp.asarray(found.predictions))))
        # A power of two, so that x stays on the edge of the set.
        return has_fled, jnp.ldexp(jnp.ones_like(reach), -jnp.frexp(reach)[1])

    x, doubling = found.x, (jnp.array(False), jnp.full_like(last.scale, 2))
    has_fled, factor = sharding.apply_if(
        review.shrinks, shrink, sharding.vary_like(doubling, found)
    )
    # A loss that has vanished cannot move x against a penalty.
    firmness = jnp.full_like(factor, flight.horizon(x) ** 1.25)
    lift, start = Lift(factor * last.scale, 0 * factor, firmness), tree.scale(factor, x)
    own, shrunk = _posed(model, prox, lift)
    start = tree.sub(start, shrunk.excess(start))
    # What is left of the least margin makes the terms exponentials to half their digits.
    margin = own.loss.least_margin(model.predict(model.flatten(start)))
    lift = lift._replace(shift=jnp.maximum(margin + math.log(tree.epsilon(x)) / 2, 0))
    return has_fled, Stage(start, lift, ~review.shrinks, review.foretold)


def _restored(found: Outcome, lift: Lift) -> Outcome:
    """In the user's x, but with the derivatives of the lifted loss."""
    assert found.anchor is not None and found.predictions is not None
    x, subgradient = found.anchor.x / lift.scale, found.anchor.subgradient / lift.scale
    return found._replace(
        x=tree.scale(1 / lift.scale, found.x),
        residual=tree.like(found.residual / lift.scale / lift.gain, found.residual),
        anchor=found.anchor._replace(x=x, subgradient=subgradient),
        predictions=found.predictions / lift.scale,
        lift=lift,
    )


def _joined(model: Model, best: Outcome, found: Outcome, takes: Array) -> Outcome:
    """One of them, with the work of both. The trace is of what a solve cut short would return."""
    chosen, work = tree.where(takes, found, best), driver.after(best, found)
    if (trace := work.trace) is not None:
        index = jnp.arange(len(trace.residual), dtype=jnp.int32)
        is_new = (best.num_iter > 0) & (index >= best.num_iter) & (index < work.num_iter)
        for source, wanted in ((best, is_new), (chosen, is_new & (index == work.num_iter - 1))):
            value = tree.like(model.loss.total(jnp.asarray(source.predictions)), source.residual)
            entry = trace._replace(residual=source.residual, objective=value)
            trace = tree.where(wanted, entry, trace)
    return chosen._replace(num_iter=work.num_iter, num_grad=work.num_grad, trace=trace)
