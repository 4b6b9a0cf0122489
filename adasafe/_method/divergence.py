"""Tell a minimiser from a point on the way to an infimum that is not attained.

Far enough out, rounding hides the slope of a loss that decays, as on separable data, or outweighs
that of one which falls without bound. The values of f along the ray through x show both.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from adasafe._jax import sharding, tree
from adasafe._jax.vector import Vector
from adasafe._method import termination
from adasafe._method.face import Anchor
from adasafe._method.problem import Blocks
from adasafe._method.termination import CONVERGED, NONFINITE, STALLED

MULTIPLES = 120  # of x, each 2^-½ times the last, at which a decay is looked for


class Ray(NamedTuple):
    """Of f, with values relative to f(x)."""

    at_origin: Array
    at_double: Array
    decays: Array  # whether it has vanished exponentially

    @classmethod
    def of(cls, f_at: Callable[[Array], Array], value: Array, wanted: Array) -> "Ray":
        """`f_at` takes a multiple of x.

        A hinge vanishes too, and has a minimiser. But it loses its last digits all at once, where
        an exponential takes half of the way for the second half of them.
        """
        low, high = 500 * tree.epsilon(value), tree.epsilon(value) ** 0.38

        def has_vanished(ray: Ray) -> Array:
            return (jnp.abs(value) < high * ray.at_origin) & (ray.at_double <= low * ray.at_origin)

        def look(carry: tuple[Ray, Array, Array]) -> tuple[Ray, Array, Array]:
            (origin, double, _), index, in_tail = carry
            multiple = jnp.where(index == 0, 0, 2 ** (1.5 - tree.like(index, value) / 2))
            rise = tree.like(f_at(multiple), value) - value
            origin, double = (
                jnp.where(index == 0, rise, origin),
                jnp.where(index == 1, rise, double),
            )
            in_tail += ((low * origin < rise - double) & (rise - double < high * origin)).astype(
                index.dtype
            )
            return Ray(origin, double, in_tail >= 2), index + 1, in_tail

        def running(carry: tuple[Ray, Array, Array]) -> Array:
            ray, index, _ = carry
            return wanted & ((index < 2) | (has_vanished(ray) & ~ray.decays & (index < MULTIPLES)))

        zero = jnp.zeros_like(value)
        first = cls(zero, zero, jnp.array(False)), jnp.int32(0), jnp.int32(0)
        return sharding.while_loop(running, look, sharding.vary_like(first, value))[0]

    @property
    def scale(self) -> Array:
        """Of f, even where it is zero at x."""
        return jnp.fmax(jnp.abs(self.at_origin), jnp.abs(self.at_double))


def checked(
    status: Array, ray: Ray, value: Array, gap: Array, prox: Blocks, anchor: Anchor
) -> Array:
    """The status, unless f decays or falls along the ray. `gap` is the error times ‖x‖."""
    of_g = anchor.subgradient @ anchor.x
    is_held = (of_g > 0.1 * jnp.abs(value)) & ~termination.has_underflowed(value)
    decays = ray.decays & ~is_held
    falls = (ray.at_double + of_g < value / 2) & (gap > -1e-3 * value) & (value < 0)
    diverges = sharding.apply_if(decays, lambda _: is_recession(prox, anchor.x), decays)
    status = jnp.where(decays & (status == CONVERGED), STALLED, status)
    return jnp.where(diverges | (falls & termination.has_ended(status)), NONFINITE, status)


def is_recession(prox: Blocks, x: Vector) -> Array:
    """Whether g's domain holds the ray through x. A bound whose square overflows counts as none."""
    far = float(jnp.finfo(jnp.float32).max) ** 0.5 / 8
    size = tree.norm(x)
    unit = jnp.where(size > 0, far / size, 0)
    there = Vector(prox((x * unit).leaves, tree.epsilon(x) ** 2))
    return tree.norm(there - x * unit) <= 1e-6 * far
