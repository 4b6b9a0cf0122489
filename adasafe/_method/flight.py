"""Tell a minimiser from a point so far out that f's slope is lost in rounding."""

from collections.abc import Callable

import jax.numpy as jnp
from jax import Array

from adasafe._jax import sharding, tree
from adasafe._jax.vector import Vector
from adasafe._method.face import Anchor
from adasafe._method.measure import Point
from adasafe._method.problem import Problem
from adasafe._method.stopping import NONFINITE, Monitor, has_ended

NEAREST, FARTHEST = 2.0**-20, 2.0  # the multiples of x between which f is looked at
BISECTIONS = 11  # find a multiple to 1%
SHARES = (0.2, 0.4, 0.6)  # of the way to where f has vanished; any farther, it is mostly rounding
PLUNGE = 0.01  # the share of f by which f + g falls again, from x to 2x, if it is unbounded


def checked(problem: Problem, point: Point, anchor: Anchor, monitor: Monitor) -> Array:
    """The status, made NONFINITE if f fades away or plunges along the ray through x."""

    def rise(multiple: Array) -> Array:
        there = problem.prox((anchor.x * multiple).leaves, tree.epsilon(point.x) ** 2)
        return tree.like(problem.f(tree.cast(there, point.x))[0], point.value) - point.value

    # Far enough along a linear fall, rounding x outweighs any step, and the Newton test is blind.
    of_g, steep = anchor.subgradient @ anchor.x, PLUNGE * point.value
    is_deep = tree.epsilon(point.x) ** 0.5 * point.value < -jnp.abs(monitor.start_value)
    slopes = has_ended(monitor.status) & is_deep & (Vector(point.grad) @ anchor.x + of_g < steep)
    suspect = is_suspect(anchor, monitor.status, point.value, monitor.start_value)
    rises = _rises(rise, suspect | slopes, anchor)
    flees = (suspect & _fade(rises, anchor)) | (slopes & (rises[1] + of_g < steep))
    return jnp.where(flees, NONFINITE, monitor.status)


def is_suspect(anchor: Anchor, status: Array, value: Array, start_value: Array) -> Array:
    """Whether a solve ended where f has all but vanished, and g does not hold x back."""
    vanished = jnp.abs(value) <= tree.epsilon(anchor.x) ** 0.5 * jnp.abs(start_value)
    return has_ended(status) & vanished & (anchor.subgradient @ anchor.x <= 0)


def fades(rise: Callable[[Array], Array], suspect: Array, anchor: Anchor) -> Array:
    """Whether f falls exponentially on the way to x: steeply, and by factors that do not grow.

    `rise` is its excess at a multiple of x. A hinge falls by ever larger factors, or like a low
    power, and has a minimiser.
    """
    return _fade(_rises(rise, suspect, anchor), anchor)


def _rises(rise: Callable[[Array], Array], suspect: Array, anchor: Anchor) -> Array:
    """At the planned multiples. x may lie far past the end of a fall, which is found first."""
    eps, dtype = tree.epsilon(anchor.x), tree.real_dtype(anchor.x)
    plan = jnp.array([NEAREST, FARTHEST, *[0] * BISECTIONS, *SHARES], dtype)

    def look(carry: tuple[Array, ...]) -> tuple[Array, ...]:
        index, rises, low, high = carry
        bisects, middle = plan[index] == 0, jnp.sqrt(low * high)
        found = rise(jnp.where(bisects, middle, plan[index] * high))
        vanished = found <= eps / 100 * rises[0]
        low, high = tree.where(vanished, (low, middle), (middle, high))
        return index + 1, rises.at[index].set(found), *tree.where(bisects, (low, high), carry[2:])

    def running(carry: tuple[Array, ...]) -> Array:
        return suspect & (carry[0] < len(plan)) & (carry[1][1] <= 0)  # f must not rise beyond x

    index, high = jnp.zeros((), jnp.int32), jnp.ones((), dtype)
    first: tuple[Array, ...] = index, jnp.zeros_like(plan), plan[0], high
    return sharding.while_loop(running, look, sharding.vary_like(first, anchor))[1]


def _fade(rises: Array, anchor: Anchor) -> Array:
    earlier, later = tree.ratio(rises[-3], rises[-2]), tree.ratio(rises[-2], rises[-1])
    explains_the_end = rises[-1] < 10 * tree.epsilon(anchor.x) * rises[0] * later**2
    return (later > 6) & (later < 1.4 * earlier) & explains_the_end
