"""A loss that fades away under terms, in the stages of `_linear/tail.py`.

No weights suit a loss that falls by many decades, so the stages minimise its logarithm. That has
the same minimiser, and duals that outlast a doubling. Meanwhile a penalty counts as one more
constraint: the set on which it is least.
"""

import math
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array
from jax.tree_util import Partial

from adasafe._jax import sharding, tree
from adasafe._jax.closure import frozen
from adasafe._jax.tree import PyTree
from adasafe._jax.vector import Vector
from adasafe._linear import tail
from adasafe._linear.model import Model
from adasafe._method import driver, flight
from adasafe._method.driver import Outcome, Settings
from adasafe._method.problem import Blocks, Problem
from adasafe._method.stopping import CONVERGED, NONFINITE, RUNNING, SETTLED, STALLED, accuracy
from adasafe._terms import folded, metrics, rounds
from adasafe._terms.findings import NOISE_ULPS
from adasafe._terms.lagrangian import Lagrangian, Split, Terms
from adasafe.losses._base import Lift, Loss

LOST = 4.0  # the least margin from which rounds on the loss itself slow down


class Memory(NamedTuple):
    before: Outcome  # what a stage goes on from
    verdict: Array  # on that
    was_lifted: Array


class _Attempt(NamedTuple):
    is_due: Array
    memory: Memory
    found: Outcome  # by the one before


class Stages(NamedTuple):
    """A `tail.Scheme`."""

    model: Model
    prox: Blocks
    terms: Terms
    squares: Vector  # the mean of each column's
    units: Vector  # weights in which a change of Lx, or of x, is about that of a prediction
    may_lift: Array | bool = True

    @classmethod
    def of(
        cls, loss: Loss | None, prox: Blocks, terms: Terms, x: PyTree, settings: Settings
    ) -> "Stages | None":
        both = folded.with_g(terms, prox)
        if loss is None or not tail.applies(loss, both.h, settings):
            return None
        model = Model.of(loss.astype(loss.split(x)[0].dtype).without_ignored_rows(), x)
        rows = loss.A.shape[0] if loss.weights is None else jnp.sum(loss.weights)
        squares = Vector(model.unflatten(model.norms)) / rows
        return cls(model, prox, terms, squares, metrics.row_weights(both, x, squares))

    def finish(
        self, start: Lagrangian, outcome: Outcome, verdict: Array, settings: Settings
    ) -> Outcome:
        """As `rounds.finish`, but the multipliers are those that go with `value_in_x`."""
        before = outcome._replace(multipliers=(start.duals, start.weights))
        found = self._minimise(Memory(before, verdict, jnp.array(False)), settings)
        assert found.anchor is not None
        (duals, weights), lift = found.multipliers, found.lift
        point, image = start.problem.evaluate(found.x), self.terms.image(found.x)
        duals, unit = duals / lift.scale, dual_unit(lift, point.value)
        split = Split(image, self.terms.firm(lift.is_on).in_domain(image), duals * unit)
        residual = self.terms.residual(point, found.anchor.subgradient * unit, split)
        residual = jnp.where(lift.is_on, residual, found.residual)
        return found._replace(residual=residual, multipliers=(duals, weights), predictions=None)

    def solve(
        self, stage: tail.Stage, settings: Settings, memory: Memory
    ) -> tuple[Outcome, Memory]:
        lift, (before, verdict, _) = stage.lift, memory
        duals, weights = before.multipliers
        anew = duals.zeros(), self._first_weights
        later = tree.where(stage.is_rising, (duals, weights / 2), anew)
        multipliers = tree.where(lift.is_on, later, before.multipliers)
        terms = self.terms.firm(lift.is_on).shrunk(lift.scale)
        start = Lagrangian(self._problem(stage), terms, *multipliers)
        # The logarithm's gradient is bounded, so a step that throws the start away can look sound.
        guess = jnp.where(lift.is_on, 1 / tree.total(self.squares), jnp.inf)
        before = before._replace(x=stage.x, multipliers=None)
        found = rounds.finish(start, before, verdict, settings._replace(longest_guess=guess))
        blank = driver.blank_outcome(found.x, settings)._replace(multipliers=found.multipliers)
        memory = Memory(blank, jnp.full_like(verdict, RUNNING), lift.is_on)
        return found._replace(predictions=self.model.predict(self.model.flatten(found.x))), memory

    def is_lost(self, lift: Lift, x: PyTree, z: Array) -> Array:
        """Not where the margins may come from breaking a constraint, or from paying a penalty."""
        sets, margin = self._sets(lift), _least_margin(self.model.loss, lift, x, z)
        image = sets.image(x)
        inside = self._both.shrunk(lift.scale).in_domain(image)
        doubt = (image - inside).norm(self.units) / SETTLED
        if sets.h.has_penalty:
            doubt += LOST * (inside - sets.in_domain(image)).norm(self.units)
        return self.may_lift & (margin - doubt > LOST) & (margin < jnp.inf)

    def is_lost_unlifted(self, x: PyTree) -> Array:
        z = self.model.predict(self.model.flatten(x))
        return self.is_lost(Lift.none(z.dtype), x, z)

    def stands(self, lift: Lift, found: Outcome) -> Array:
        """Whatever the rounds made of a loss that had faded, the next stage decides."""
        return jnp.array(False)

    def shrinking(self, lift: Lift, found: Outcome) -> tuple[Array, Array]:
        sets, z = self._sets(lift), jnp.asarray(found.predictions)
        image = sets.image(found.x)
        fixed, growing = flight.parts_far_along(sets.h, image)
        barred = (image - growing).norm(self.units)
        margin = self.model.loss.with_fields(offset=None).least_margin(z)
        return barred < SETTLED * margin, z * tree.ratio(fixed.norm(self.units), barred)

    def _minimise(self, first: Memory, settings: Settings) -> Outcome:
        """The stages; and from their end the user's own problem, if its penalties may give way."""
        blank = tail.blank_outcome(self.model, first.before.x, settings)
        blank = blank._replace(multipliers=first.before.multipliers)
        if not self._both.h.has_penalty:
            return tail.minimise(self, self.model, self.prox, blank, settings, first)[0]

        # A loop of two turns at most, so that the rounds are compiled once.
        def attempt(now: _Attempt) -> _Attempt:
            stages, memory = self._replace(may_lift=~now.memory.was_lifted), now.memory
            start = blank._replace(x=memory.before.x)
            found, last = tail.minimise(stages, self.model, self.prox, start, settings, memory)
            return self._next_attempt(found, last)

        opening = _Attempt(is_due=jnp.array(True), memory=first, found=blank)
        return sharding.while_loop(lambda now: now.is_due, attempt, opening).found

    def _next_attempt(self, found: Outcome, last: Memory) -> _Attempt:
        """From the end of the stages, with their multipliers in the user's units."""
        height = self.model.loss.total(jnp.asarray(found.predictions))
        gives = last.was_lifted & ~self._holds_firm(found.x, height)
        status = jnp.where(gives & (found.status == CONVERGED), STALLED, found.status)
        is_open = last.was_lifted & (status != CONVERGED) & (status != NONFINITE)
        duals = found.multipliers[0] * dual_unit(found.lift, height)
        weights = self._first_weights * (height + jnp.abs(self._both.value(found.x)))
        before = found._replace(status=last.before.status, predictions=None, lift=None)
        return _Attempt(
            is_due=is_open & ~flight.has_underflowed(height),
            memory=last._replace(before=before._replace(multipliers=(duals, weights))),
            found=found._replace(status=status),
        )

    def _holds_firm(self, x: PyTree, height: Array) -> Array:
        """Whether a loss of this height is too faint to pull x from where the penalties are least.

        Its slope and curvature in a prediction are at most that height, and we allow for far more.
        """
        h, least = self._both.h, self._both.firm(jnp.array(True)).in_domain(self._both.image(x))
        stiffness = jnp.maximum(height / SETTLED, flight.least_with_a_square(height))
        stepsizes, push = 1 / (self.units * stiffness), least.noise(0) / self.units.map(jnp.sqrt)
        ends = (h.at(least + push * sign, stepsizes) for sign in (1, -1))
        give = jnp.maximum(*(Vector(h.excess(end.leaves)).norm(self.units) for end in ends))
        return give <= accuracy(x).x * Vector(x).norm(self.squares)

    @property
    def _both(self) -> Terms:
        return folded.with_g(self.terms, self.prox)

    @property
    def _first_weights(self) -> Vector:
        return Vector(self.units.leaves[:-1])

    def _sets(self, lift: Lift) -> Terms:
        return self._both.firm(jnp.array(True)).shrunk(lift.scale)

    def _problem(self, stage: tail.Stage) -> Problem:
        """A gap in the logarithm is relative already, so that starts near −1 if rounding allows."""
        loss, lift = self.model.loss, stage.lift
        first = _value(loss, lift, 0 * lift.shift, stage.x)[0]
        noise = NOISE_ULPS * tree.epsilon(first) * jnp.abs(first)
        f = Partial(_value, loss, lift, first + 1 + noise / accuracy(first).at_worst)
        return Problem.of(f, self.prox.shrunk(lift.scale)).with_strength(lift.firmness)


def value_in_x(lift: Lift, loss: Loss, x: PyTree) -> tuple[Array, None]:
    """The f of a stage, in the user's x."""
    value = _value(loss, lift, 0 * lift.shift, tree.scale(lift.scale, x))[0]
    return value / lift.scale / lift.scale, None


def dual_unit(lift: Lift, loss: Array) -> Array:
    """What turns the duals for `value_in_x` into the user's. It is 0 for a shrunk stage."""
    return jnp.where(lift.is_on, loss, 1)


def _value(loss: Loss, lift: Lift, level: Array, x: PyTree) -> tuple[Array, None]:
    """The loss until it is lifted; then its logarithm, less `level`."""
    loss = loss.astype(lift.scale.dtype)
    margin = frozen(_least_margin(loss, lift, x, loss.predict(*loss.split(x))))
    shift = jnp.where(lift.is_on, margin + math.log(tree.epsilon(x)), 0)
    # Only a sum of exponentials has a convex logarithm, so a shrunk stage adds to small margins.
    shift = jnp.where(lift.scale < 1, shift, jnp.maximum(shift, 0))
    value = loss.lifted(x, lift.scale, shift)(x)
    logarithm = jnp.log(jnp.where(lift.is_on, value, 1)) - (shift + level)
    return jnp.where(lift.is_on, logarithm, value), None


def _least_margin(loss: Loss, lift: Lift, x: PyTree, z: Array) -> Array:
    return loss.lifted(x, lift.scale, 0 * lift.shift).least_margin(z)
