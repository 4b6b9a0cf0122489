"""Tell a minimiser from a point so far out that f's slope is lost in rounding."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax import Array

from adasafe._jax import sharding, tree
from adasafe._jax.tree import PyTree
from adasafe._jax.vector import Vector
from adasafe._method.accelerate import Run
from adasafe._method.face import Anchor
from adasafe._method.measure import Point
from adasafe._method.problem import Blocks, Problem
from adasafe._method.stopping import CONVERGED, NOISE_ULPS, NONFINITE, SETTLED, STALLED, has_ended

NEAREST, FARTHEST = 2.0**-20, 8.0  # the multiples of x between which f is looked at
FLOOR = 0.01  # roundings of f near the origin, within which its fall has ended
SHARES = (0.2, 0.4, 0.6)  # of the way to where f has vanished; any farther, it is mostly rounding
PLUNGE = 0.01  # the share of f by which f + g falls again, from x to 2x, if it is unbounded


def checked(problem: Problem, run: Run, start_value: Array, is_last: bool) -> Array:
    """The status, unless f fades away, plunges or still falls along the ray through x.

    The last point of a solve is examined even if the iterations ran out, as they do in rounding.
    """
    point, anchor, status = run.state.iterate.point, run.anchor, run.state.status
    value, eps = point.value, tree.epsilon(point.x)

    # Far enough along a linear fall, rounding x outweighs any step, and the Newton test is blind.
    of_g, fog = anchor.subgradient @ anchor.x, run.evidence.fog
    steep = PLUNGE * value + 10 * fog  # a valley's walls turn that rounding into a rise
    is_deep = eps**0.5 * value < -jnp.abs(start_value)
    is_bogged = (fog > -eps * value) & is_last  # f is flatter along x than a Hessian can show
    is_falling = has_ended(status) & (Vector(point.grad) @ anchor.x + of_g < steep)
    slopes = is_deep & (is_falling | is_bogged)
    is_free = of_g <= 0
    suspect = (has_ended(status) | is_last) & (is_free | _slips(problem, point))
    rises = _rises(_rise(problem, point, anchor.x, slopes), value, suspect, slopes, anchor)
    fading = suspect & _fade(rises, value, anchor)
    is_open = is_free & lets_grow(problem.prox, anchor.x, anchor.stepsizes)
    flees = (fading & is_open) | (slopes & (rises[1] + of_g < steep))
    hidden = fading | (_hides_a_fall(rises, value, anchor) & (is_free | slopes))
    status = jnp.where(hidden & (status == CONVERGED), STALLED, status)
    return jnp.where(flees, NONFINITE, status)


def fades(rise: Callable[[Array], Array], value: Array, wanted: Array, anchor: Anchor) -> Array:
    """Whether f falls exponentially on the way to x: steeply, and by factors that do not grow.

    `rise` is its excess over `value` at a multiple of x. A hinge falls by ever larger factors, or
    like a low power, and has a minimiser. So has any f where g holds x back.
    """
    suspect = wanted & (anchor.subgradient @ anchor.x <= 0)
    return _fade(_rises(rise, value, suspect, jnp.array(False), anchor), value, anchor)


def is_adrift(problem: Problem, point: Point, status: Array, anchor: Anchor) -> Array:
    """Whether f has vanished at x, with more to lose, and g is not seen to stop x there."""
    return is_adrift_if(_slips(problem, point), problem, point, status, anchor)


def is_adrift_if(
    slips: Array,
    problem: Problem,
    point: Point,
    status: Array,
    anchor: Anchor,
    is_doubted: Array | bool = False,
) -> Array:
    """The same, where `slips` says that nothing is seen to stop x.

    An f that has faded into underflow meets any `tol`, however far off the minimiser is, so that is
    doubted under any status.
    """
    value, no, stalled = point.value, jnp.array(False), status == STALLED
    suspect = slips & (is_doubted | stalled | has_underflowed(value))
    rises = _rises(_rise(problem, point, anchor.x, no), value, suspect, no, anchor)
    is_stranded = stalled & _has_vanished(value, rises, anchor) & (rises[1] <= 0)
    falls = _fade(rises, value, anchor) | _hides_a_fall(rises, value, anchor)
    return suspect & (is_stranded | falls)


def horizon(x: PyTree) -> float:
    """The size from which a square overflows. A bound beyond it stands for infinity."""
    return min(float(jnp.finfo(leaf.dtype).max) for leaf in jax.tree.leaves(x)) ** 0.5


def least_with_a_square(x: Array) -> float:
    return float(jnp.finfo(x.dtype).tiny) ** 0.5


def has_underflowed(value: Array) -> Array:
    """Its square, that is."""
    return jnp.abs(value) < least_with_a_square(value)


def lets_grow(prox: Blocks, x: Vector, stepsizes: Vector) -> Array:
    """Whether g leaves the ray through x open."""
    there, unit = _far_along(prox, x, 1)
    return (there * unit - x).dual_norm(stepsizes) <= SETTLED * x.dual_norm(stepsizes)


def parts_far_along(prox: Blocks, x: Vector) -> tuple[Vector, Vector]:
    """The projection of t·x, for a large t, is a fixed part plus t times another."""
    (near, _), (far, unit) = _far_along(prox, x, 0.5), _far_along(prox, x, 1)
    rate = (far - near) * (2 * unit)
    grows = rate.map(lambda rate, x: jnp.abs(rate) > 2 * SETTLED * jnp.abs(x), x)
    return near * grows.map(jnp.logical_not), rate * grows


def _far_along(prox: Blocks, x: Vector, share: float) -> tuple[Vector, Array]:
    """The point of g's domain nearest to x / unit, which is close to the horizon; and that unit."""
    far = share * horizon(x) / FARTHEST
    size = jnp.maximum(tree.norm(x), 1 / far)
    return Vector(prox((x / size * far).leaves, tree.epsilon(x) ** 2)), size / far


def _slips(problem: Problem, point: Point) -> Array:
    """Whether g is 0 at x and cannot be seen to undo a step down f, which may be all but flat."""
    x, value, eps = Vector(point.x), point.value, tree.epsilon(point.x)
    is_idle = problem.prox.penalty(point.x) == 0
    if problem.prox.has_value(point.x) and not problem.prox.may_bound:
        return is_idle
    slope = Vector(point.grad) * tree.ratio(1, jnp.abs(value))  # so that its square is in range
    length = SETTLED * tree.norm(x)
    factor = tree.ratio(length, tree.norm(slope))
    stepsize = jnp.clip(tree.ratio(factor, jnp.abs(value)), eps**2, horizon(x))
    end = Vector(problem.prox((x - slope * factor).leaves, stepsize))
    is_undone = (tree.norm(end - x) < length / 10) & (factor > 0)
    is_undone &= ~has_underflowed(value)
    return is_idle & ~is_undone


def _rise(problem: Problem, point: Point, x: Vector, confined: Array) -> Callable[[Array], Array]:
    """Of f, at a multiple of x. Beyond x, a projection would turn the ray and hide a fade."""

    def rise(multiple: Array) -> Array:
        there = (x * multiple).leaves
        projected = tree.cast(problem.prox(there, tree.epsilon(x) ** 2), point.x)
        there = tree.where(confined | (multiple < 1), projected, there)
        return tree.like(problem.f(there)[0], point.value) - point.value

    return rise


def _has_vanished(value: Array, rises: Array, anchor: Anchor) -> Array:
    """Against f near the origin, since a warm start says nothing of its scale."""
    return jnp.abs(value) < tree.epsilon(anchor.x) ** 0.5 * rises[0]


def _rises(
    rise: Callable[[Array], Array], value: Array, suspect: Array, slopes: Array, anchor: Anchor
) -> Array:
    """At the planned multiples. The end of a fall is found first, on either side of x."""
    eps, dtype = tree.epsilon(anchor.x), tree.real_dtype(anchor.x)
    bisections = jnp.finfo(dtype).nmant + 4  # find a multiple to its last digit
    plan = jnp.array([NEAREST, 2, FARTHEST, *[0] * bisections, *SHARES], dtype)

    def look(carry: tuple[Array, ...]) -> tuple[Array, ...]:
        index, rises, low, high = carry
        bisects, middle = plan[index] == 0, jnp.sqrt(low * high)
        is_share = index >= len(plan) - len(SHARES)
        found = rise(jnp.where(bisects, middle, plan[index] * jnp.where(is_share, high, 1)))
        vanished = found - rises[2] <= FLOOR * eps * rises[0]
        low, high = tree.where(vanished, (low, middle), (middle, high))
        return index + 1, rises.at[index].set(found), *tree.where(bisects, (low, high), carry[2:])

    def running(carry: tuple[Array, ...]) -> Array:
        index, rises = carry[:2]
        wanted = slopes | (suspect & ((index == 0) | _has_vanished(value, rises, anchor)))
        is_level = (rises[1] <= 0) | _has_vanished(rises[1], rises, anchor)  # beyond x
        return wanted & (index < len(plan)) & is_level

    first: tuple[Array, ...] = jnp.zeros((), jnp.int32), jnp.zeros_like(plan), plan[0], plan[2]
    return sharding.while_loop(running, look, sharding.vary_like(first, anchor))[1]


def _fade(rises: Array, value: Array, anchor: Anchor) -> Array:
    left = rises - rises[2]  # of the fall
    earlier, later = tree.ratio(left[-3], left[-2]), tree.ratio(left[-2], left[-1])
    explains_the_end = left[-1] < 10 * tree.epsilon(anchor.x) * left[0] * later**2
    is_exponential = (rises[1] <= 0) & (left[1] >= 0) & (later > 6) & (later < 1.4 * earlier)
    return _has_vanished(value, rises, anchor) & is_exponential & explains_the_end


def _hides_a_fall(rises: Array, value: Array, anchor: Anchor) -> Array:
    """A gradient that has rounded to zero passes the Newton test, whatever f has left to lose."""
    behind, ahead, eps = rises[0], -rises[1], tree.epsilon(anchor.x)
    falls = (NOISE_ULPS * eps * behind < ahead) & (ahead <= value) & (value < eps**0.25 * behind)
    return falls | (_has_vanished(value, rises, anchor) & _ends_in_a_jump(rises, anchor))


def _ends_in_a_jump(rises: Array, anchor: Anchor) -> Array:
    """Whether large terms cancel in f, so that their rounding ended its fall, and hides the rest.

    A hinge comes down to its floor continuously.
    """
    left, floor = rises[3 : -len(SHARES)] - rises[2], FLOOR * tree.epsilon(anchor.x) * rises[0]
    jump = jnp.min(jnp.where(left > floor, left, jnp.inf))
    is_level_beyond = jnp.max(rises[1:3]) <= FARTHEST * NOISE_ULPS * jump
    return (10 * floor < jump) & (jump < rises[0]) & is_level_beyond
