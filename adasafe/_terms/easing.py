"""Lower the weights of a term once they are too firm for its duals to show.

Duals are the weights times a difference of numbers as large as Lx, so they carry its rounding. That
hides a faint penalty, or the pull of an f that has faded, and a round then solves another problem.
"""

import jax.numpy as jnp
from jax import Array

from adasafe._jax import tree
from adasafe._jax.vector import Vector
from adasafe._method import flight
from adasafe._method.measure import Point
from adasafe._method.stopping import SETTLED
from adasafe._terms.lagrangian import Lagrangian, Split


def for_penalties(lagrangian: Lagrangian, split: Split) -> Array:
    """A factor for each term. It is 1 unless that is a penalty whose duals rounding blurs."""
    weights, values = lagrangian.weights, lagrangian.terms.penalties(split.nearest)
    vectors = split.image, split.duals / weights
    reach, shift = (tree.like(v.norms_of_parts(weights), values) for v in vectors)
    noise = tree.epsilon(split.image) * reach / SETTLED
    is_muted = (shift <= noise) & (values > 0) & (values <= noise * reach)
    return jnp.where(is_muted, _factors(reach, values), 1)


def for_fade(lagrangian: Lagrangian, point: Point) -> Array:
    """The same for duals that are to balance f. It is 0 once the square of f underflows."""
    x, size = Vector(point.x), jnp.abs(point.value)
    reach = tree.like(lagrangian.terms.summands(x).norms_of_parts(lagrangian.weights), size)
    factors = _factors(reach, jnp.maximum(jnp.abs(Vector(point.grad) @ x), size))
    return jnp.where(flight.has_underflowed(size), 0, factors)


def _factors(reach: Array, work: Array) -> Array:
    """To leave half their digits to duals that do this work on an Lx of this weighted size."""
    return jnp.fmin(work / (tree.epsilon(reach) ** 0.5 * reach**2), 1)
