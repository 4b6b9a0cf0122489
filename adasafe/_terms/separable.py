"""A loss that fades away under constraints on Lx, in the stages of `_linear/tail.py`.

No weights suit a loss that falls by many decades, so the stages minimise its logarithm. Where no
penalty balances the loss, that has the same minimiser, and duals that outlast a doubling.
"""

import math
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array
from jax.tree_util import Partial

from adasafe._jax import tree
from adasafe._jax.closure import frozen
from adasafe._jax.tree import PyTree
from adasafe._jax.vector import Vector
from adasafe._linear import tail
from adasafe._linear.model import Model
from adasafe._method import driver, flight
from adasafe._method.driver import Outcome, Settings
from adasafe._method.problem import Blocks, Problem
from adasafe._method.stopping import RUNNING, SETTLED, accuracy
from adasafe._terms import folded, metrics, rounds
from adasafe._terms.findings import NOISE_ULPS
from adasafe._terms.lagrangian import Lagrangian, Split, Terms
from adasafe.losses._base import Lift, Loss

LOST = 4.0  # the least margin from which rounds on the loss itself slow down

Memory = tuple[Outcome, Array]  # what a stage goes on from, and the verdict on that


class Stages(NamedTuple):
    """A `tail.Scheme`."""

    model: Model
    prox: Blocks
    terms: Terms
    squares: Vector  # the mean of each column's
    units: Vector  # weights in which a change of Lx, or of x, is about that of a prediction

    @classmethod
    def of(
        cls, loss: Loss | None, prox: Blocks, terms: Terms, x: PyTree, settings: Settings
    ) -> "Stages | None":
        sets = folded.with_g(terms, prox)
        if loss is None or terms.h.has_penalty or not tail.applies(loss, sets.h, settings):
            return None
        model = Model.of(loss.astype(loss.split(x)[0].dtype).without_ignored_rows(), x)
        rows = loss.A.shape[0] if loss.weights is None else jnp.sum(loss.weights)
        squares = Vector(model.unflatten(model.norms)) / rows
        return cls(model, prox, terms, squares, metrics.row_weights(sets, x, squares))

    def finish(
        self, start: Lagrangian, outcome: Outcome, verdict: Array, settings: Settings
    ) -> Outcome:
        """As `rounds.finish`, but the multipliers are those of the `lifted` problem."""
        multipliers = start.duals, start.weights
        blank = driver.blank_outcome(outcome.x, settings)._replace(multipliers=multipliers)
        memory = outcome._replace(multipliers=multipliers), verdict
        found = tail.minimise(self, self.model, self.prox, blank, settings, memory)[0]
        assert found.anchor is not None
        (duals, weights), lift = found.multipliers, found.lift
        point, image = start.problem.evaluate(found.x), self.terms.image(found.x)
        duals, unit = duals / lift.scale, dual_unit(lift, point.value)
        split = Split(image, self.terms.in_domain(image), duals * unit)
        residual = self.terms.residual(point, found.anchor.subgradient * unit, split)
        residual = jnp.where(lift.is_on, residual, found.residual)
        return found._replace(residual=residual, multipliers=(duals, weights), predictions=None)

    def solve(
        self, stage: tail.Stage, settings: Settings, memory: Memory
    ) -> tuple[Outcome, Memory]:
        lift, (before, verdict) = stage.lift, memory
        duals, weights = before.multipliers
        anew = duals.zeros(), Vector(self.units.leaves[:-1])
        later = tree.where(stage.is_rising, (duals, weights / 2), anew)
        multipliers = tree.where(lift.is_on, later, before.multipliers)
        start = Lagrangian(self._problem(stage), self.terms.shrunk(lift.scale), *multipliers)
        # The logarithm's gradient is bounded, so a step that throws the start away can look sound.
        guess = jnp.where(lift.is_on, 1 / tree.total(self.squares), jnp.inf)
        before = before._replace(x=stage.x, multipliers=None)
        found = rounds.finish(start, before, verdict, settings._replace(longest_guess=guess))

        z = self.model.predict(self.model.flatten(found.x))
        # Whatever the rounds made of a loss that had faded, the next stage decides.
        is_lost = ~stage.is_rising & self.is_lost(lift, found.x, z)
        found = found._replace(status=jnp.where(is_lost, RUNNING, found.status), predictions=z)
        blank = driver.blank_outcome(found.x, settings)._replace(multipliers=found.multipliers)
        return found, (blank, jnp.full_like(verdict, RUNNING))

    def is_lost(self, lift: Lift, x: PyTree, z: Array) -> Array:
        """Not where the margins may come from breaking a constraint."""
        sets, margin = self._sets(lift), _least_margin(self.model.loss, lift, x, z)
        image = sets.image(x)
        doubt = (image - sets.in_domain(image)).norm(self.units) / SETTLED
        is_lost = (margin - doubt > LOST) & (margin < jnp.inf)
        if self.prox.has_penalty:
            is_lost &= tail.has_vanished(self.model, self.prox, lift, x, z)
        return is_lost

    def is_lost_unlifted(self, x: PyTree) -> Array:
        z = self.model.predict(self.model.flatten(x))
        return self.is_lost(Lift.none(z.dtype), x, z)

    def shrinking(self, lift: Lift, found: Outcome) -> tuple[Array, Array]:
        sets, z = self._sets(lift), jnp.asarray(found.predictions)
        image = sets.image(found.x)
        fixed, growing = flight.parts_far_along(sets.h, image)
        barred = (image - growing).norm(self.units)
        margin = self.model.loss.with_fields(offset=None).least_margin(z)
        return barred < SETTLED * margin, z * tree.ratio(fixed.norm(self.units), barred)

    def _sets(self, lift: Lift) -> Terms:
        return folded.with_g(self.terms, self.prox).shrunk(lift.scale)

    def _problem(self, stage: tail.Stage) -> Problem:
        """A gap in the logarithm is relative already, so that starts near −1 if rounding allows."""
        loss, lift = self.model.loss, stage.lift
        first = _value(loss, lift, 0 * lift.shift, stage.x)[0]
        noise = NOISE_ULPS * tree.epsilon(first) * jnp.abs(first)
        f = Partial(_value, loss, lift, first + 1 + noise / accuracy(first).at_worst)
        if self.model.outputs > 1:
            f = Partial(_steadied, f, self.squares, lift)
        return Problem.of(f, self.prox.shrunk(lift.scale)).with_strength(lift.firmness)


def lifted(loss: Loss, prox: Blocks, lift: Lift) -> Problem:
    """The problem of a stage, in the user's x."""
    return Problem.of(Partial(_unshrunk_value, loss, lift), prox).with_strength(lift.firmness)


def dual_unit(lift: Lift, loss: Array) -> Array:
    """What turns the duals of the `lifted` problem into the user's. It is 0 for a shrunk stage."""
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


def _steadied(f: Partial, squares: Vector, lift: Lift, x: PyTree) -> tuple[Array, None]:
    """With the same gradient, but curvature along the shift of all classes, which f ignores.

    Rounding in the gradient would send Newton steps that way, back and forth between the bounds.
    """
    value, here = f(x)[0], frozen(Vector(x))
    shift = (Vector(x) - here).map(lambda d: jnp.broadcast_to(d.mean(-1, keepdims=True), d.shape))
    noise = tree.epsilon(x) * frozen(jnp.where(lift.is_on, 1, jnp.abs(value)))
    curvature = noise / (accuracy(x).x * jnp.maximum(here.norm(squares), 1))
    return value + curvature * tree.dot(shift, shift * squares) / 2, None


def _unshrunk_value(loss: Loss, lift: Lift, x: PyTree) -> tuple[Array, None]:
    value = _value(loss, lift, 0 * lift.shift, tree.scale(lift.scale, x))[0]
    return value / lift.scale / lift.scale, None


def _least_margin(loss: Loss, lift: Lift, x: PyTree, z: Array) -> Array:
    return loss.lifted(x, lift.scale, 0 * lift.shift).least_margin(z)
