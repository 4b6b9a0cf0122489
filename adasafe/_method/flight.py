"""Tell a minimiser from a point so far out that f's slope has rounded to zero."""

import jax.numpy as jnp
from jax import Array

from adasafe._jax import sharding, tree
from adasafe._method.face import Anchor
from adasafe._method.measure import Point
from adasafe._method.problem import Problem
from adasafe._method.stopping import Monitor
from adasafe._solution import Status

MULTIPLES = (0.25, 0.5, 0.75, 2.0)


def checked(problem: Problem, point: Point, anchor: Anchor, monitor: Monitor) -> Array:
    """The status, made NONFINITE if f fades away along the ray through x, as on separable data."""
    eps, x = tree.epsilon(point.x), anchor.x
    suspect = is_suspect(anchor, monitor.status, point.value, monitor.start_value)
    multiples = jnp.array(MULTIPLES, point.value.dtype)

    def measure(carry: tuple[Array, Array]) -> tuple[Array, Array]:
        index, rises = carry
        there = tree.cast(problem.prox((x * multiples[index]).leaves, eps**2), point.x)
        rise = problem.f(there)[0].astype(rises.dtype) - point.value
        return index + 1, rises.at[index].set(rise)

    first = sharding.vary_like((jnp.zeros((), jnp.int32), jnp.zeros_like(multiples)), x)
    _, rises = sharding.while_loop(lambda c: suspect & (c[0] < len(MULTIPLES)), measure, first)
    return jnp.where(suspect & fades(rises), int(Status.NONFINITE), monitor.status)


def is_suspect(anchor: Anchor, status: Array, value: Array, start_value: Array) -> Array:
    """Whether a solve ended where f has all but vanished, and g does not hold x back."""
    ended = (status == int(Status.CONVERGED)) | (status == int(Status.STALLED))
    vanished = jnp.abs(value) < tree.epsilon(anchor.x) ** 0.5 * jnp.abs(start_value)
    return ended & vanished & (anchor.subgradient @ anchor.x <= 0)


def fades(rises: Array) -> Array:
    """Exponentially, at the `MULTIPLES` of x: steeply, and by factors that do not grow.

    A hinge falls by ever larger factors, or like a low power, and has a minimiser.
    """
    quarter, half, most, beyond = jnp.unstack(rises)
    earlier, later = tree.ratio(quarter, half), tree.ratio(half, most)
    return (later > 6) & (later < 1.4 * earlier) & (beyond <= 0)
