"""When a trial step is withdrawn, and what stepsize is tried in its place.

The paper needs none of this: in exact arithmetic, with f finite everywhere, any first stepsize
converges. A smaller stepsize keeps properties P1 and P2, so a retry keeps the guarantee.
"""

import jax.numpy as jnp
from jax import Array

from adasafe._jax import tree
from adasafe._jax.tree import PyTree
from adasafe._method.measure import Measures, Point, weigh

BACK_OFF = 0.2  # the factor on a stepsize that failed without saying by how much
MAX_RETRIES = 64  # BACK_OFF ** MAX_RETRIES spans the range of float32
WILD_STRETCH = 1e3  # an overshoot by γL takes about γL iterations to undo
CALIBRATED = (0.25, 2.0)  # the γL accepted of a first stepsize that we choose
MAX_GROWTH, MAX_GROWTHS = 1e2, 3  # a linear f would ask for more for ever


def first_guess(point: Point, metric: PyTree) -> Array:
    """A stepsize in the problem's own units: a step as long as x, or one that would zero f."""
    size, slope = tree.norms(
        x=weigh(metric, point.x, 0.5), grad=weigh(metric, point.grad, -0.5)
    ).values()
    reach = tree.ratio(jnp.abs(point.value), slope)
    length = jnp.where(size > 0, size, jnp.where(reach > 0, reach, 1))
    guess = tree.ratio(length, slope, 1 / tree.epsilon(point.x))
    return jnp.clip(guess, 1 / ceiling(guess), ceiling(guess))


def factor_for(measures: Measures, first: Array, calibrating: Array, retries: Array) -> Array:
    """1 if the step stands; otherwise the factor on its stepsize for another try."""
    stretch, centroid = measures.stretch, measures.centroid
    # A bounded gradient hides any overshoot from γL, but not from where it changed.
    saturated = first & (centroid < 0.05) & (stretch > CALIBRATED[0])
    too_long = stretch > jnp.where(calibrating, CALIBRATED[1], WILD_STRETCH)
    too_short = calibrating & (stretch < CALIBRATED[0]) & (retries < MAX_GROWTHS) & ~measures.exact
    # 1/L is the stepsize to aim at only where L held all along the step.
    even = first & ~saturated & (centroid < 0.8)
    # An infeasible start has the same projection at any stepsize, so the last try aims in any case.
    aimed = measures.finite & (even | too_short | (first & (retries == MAX_RETRIES - 1)))
    excess = jnp.where(aimed, jnp.maximum(stretch, 1 / MAX_GROWTH), 1 / BACK_OFF)
    # Ending on a division makes XLA decide once, not again for each array that depends on it.
    return 1 / jnp.where(~measures.finite | saturated | too_long | too_short, excess, 1)


def in_range(chosen: Array, current: Array, measures: Measures) -> Array:
    """The rule's stepsize, kept from growing at a solution until it overflows."""
    limit = jnp.where(measures.exact, current, ceiling(chosen))
    return jnp.clip(chosen, 1 / ceiling(chosen), limit)


def ceiling(scalar: Array) -> float:
    """The largest magnitude that leaves room for a few more multiplications."""
    limits = jnp.finfo(scalar.dtype)
    return float(limits.max) * float(limits.eps)
