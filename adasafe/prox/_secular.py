"""The one equation behind the Euclidean norm's prox and its ball's, when thresholds differ."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from adasafe._jax import sharding, tree
from adasafe.prox._numerics import divided, frozen, magnitude, times

MOST_STEPS = 100


class Groups(NamedTuple):
    """Reductions over each group, with results that broadcast to the entries."""

    total: Callable[[Array], Array] = jnp.sum
    largest: Callable[[Array], Array] = lambda v: jnp.max(v, initial=0)


def polar(v: Array, thresholds: Array, groups: Groups) -> tuple[Array, Array]:
    """The ρ > 0 at which u = v / (ρ + thresholds) has length 1, and u; or else zeros."""
    sizes = magnitude(v)
    found = _search(*frozen((sizes, thresholds)), groups)
    none = found == 0
    sizes, thresholds = jnp.where(none, 0, sizes), jnp.where(none, 1, thresholds)

    def equation(size: Array) -> Array:
        return jnp.where(none, size, groups.total(divided(sizes, size + thresholds) ** 2) - 1)

    size = jax.lax.custom_root(
        equation, found, lambda _, root: root, lambda slope, y: y / slope(jnp.ones_like(y))
    )
    return size, divided(jnp.where(none, 0, v), size + thresholds)


def uneven_threshold(v: Array, thresholds: Array, groups: Groups) -> Array:
    size, direction = polar(v, thresholds, groups)
    return jnp.where((size == 0) & (thresholds == 0), v, times(size, direction))


def _search(sizes: Array, thresholds: Array, groups: Groups) -> Array:
    """1/‖u‖ is concave in ρ, so Newton's method rises to the root without passing it."""

    def step(carry: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        size, steps, _ = carry
        squares = tree.ratio(sizes, size + thresholds) ** 2
        square, slope = groups.total(squares), groups.total(tree.ratio(squares, size + thresholds))
        excess = jnp.maximum(jnp.sqrt(square) - 1, 0)
        again = jnp.any(excess > 8 * tree.epsilon(sizes)) & (steps < MOST_STEPS)
        return size + tree.ratio(excess * square, slope), steps + 1, again

    first = jnp.maximum(groups.largest(sizes - thresholds), 0)  # no entry of u exceeds 1
    start = first, jnp.zeros((), jnp.int32), jnp.array(True)
    return sharding.while_loop(lambda carry: carry[2], step, start)[0]
