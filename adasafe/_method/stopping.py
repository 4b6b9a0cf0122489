"""When to stop, with which status, and which point to return.

A given `tol` is met by a residual: `review`. With none, a residual proves nothing, since a soft
direction can hide any error in it. A Newton step then measures the error itself: `verdict`.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from adasafe._jax import tree
from adasafe._jax.tree import PyTree
from adasafe._jax.vector import Vector
from adasafe._method import retry
from adasafe._method.iteration import Iterate
from adasafe._method.measure import Measures, weigh
from adasafe._solution import Status

CONVERGED, RUNNING, STALLED, NONFINITE, INFEASIBLE = map(int, Status)  # RUNNING is MAX_ITER
SETTLED = 0.01  # longer steps, relative to x, may be a flight to infinity with a fading gradient
NOISE_ULPS = 32  # a residual within this many roundings of its terms may be all noise
PATIENCE = 20  # steps in the noise without a better point, plus a tenth of all steps, to stall
STAGNANT, EXHAUSTED = 3, 9  # Newton steps in a row that found only rounding
FORMAT = -2.0  # format 1 has no negative number in this place


class Accuracy(NamedTuple):
    """What `tol=None` asks for, each relative to its own scale."""

    x: float
    gap: float  # in the objective
    at_worst: float  # the gap that is accepted when rounding bars a smaller one
    residual: float  # to which a model is solved, so that a curvature of 10⁻¹² hides no such gap


def accuracy(x: PyTree) -> Accuracy:
    if tree.epsilon(x) > 1e-10:
        return Accuracy(x=2e-5, gap=1e-6, at_worst=3e-5, residual=1.5e-8)
    return Accuracy(x=1e-8, gap=1e-12, at_worst=1e-9, residual=4e-12)


def has_ended(status: Array) -> Array:
    """At a point that is a solution, as far as rounding allows."""
    return (status == CONVERGED) | (status == STALLED)


def height(value: Array, penalty: Array) -> Array:
    """The size of the objective f + g. A sum that cancels must not set the scale."""
    return jnp.maximum(jnp.abs(value + penalty), 0.01 * jnp.abs(value))


def small_residual(x: PyTree, slope: Array, swing: Array) -> Array:
    """The residual at which x is worth judging, where ‖∇f(x)‖ is `slope` and L‖x‖ is `swing`."""
    return accuracy(x).x / 10 * (slope + swing)


class Evidence(NamedTuple):
    """What a Newton step found out about the point that it left. Lengths are in the metric."""

    judged: Array  # the model was solved to the last digit
    gap: Array  # what the step gained, or promised to
    height: Array  # the size of the objective
    length: Array
    size: Array | float  # ‖x‖
    idle: Array | int = 0  # steps in a row that found only rounding; the rest matters after those
    flat: Array | bool = False  # the model sloped by no more than rounding, as far as x is long
    within_rounding: Array | bool = False  # the step, in every coordinate
    penalty: Array | float = 0.0  # g's part in the objective
    fog: Array | float = 0.0  # what the rounding of x can cost in it


def within_rounding(move: Vector, x: Vector) -> Array:
    limit = 64 * tree.epsilon(x)
    beyond = move.map(lambda d, x: jnp.maximum(jnp.abs(d) - limit * jnp.abs(x), 0), x)
    return beyond.sum() == 0


def is_close(found: Evidence, x_tolerance: float, gap_tolerance: float) -> Array:
    return (found.gap <= gap_tolerance * found.height) & (found.length <= x_tolerance * found.size)


def is_close_enough(found: Evidence, wanted: Accuracy) -> Array:
    """For a point that rounding keeps from getting closer."""
    vanishes = jnp.maximum(found.gap, found.height) <= 10 * found.fog
    vanishes &= jnp.abs(found.penalty) <= 100 * found.gap  # no rounding hides g
    return (found.gap <= wanted.at_worst * found.height) | vanishes | found.within_rounding


def verdict(found: Evidence, wanted: Accuracy) -> Array:
    """The status of the point that the step leads to, which is closer still."""
    close = is_close(found, 10 * wanted.x, wanted.gap)
    stagnant = (found.idle >= STAGNANT) & is_close_enough(found, wanted)
    solved = (found.judged & close) | ((found.judged | found.flat) & stagnant)
    unsolved = jnp.where(found.idle >= EXHAUSTED, STALLED, RUNNING)
    return jnp.where(solved, CONVERGED, unsolved).astype(jnp.int32)


class Monitor(NamedTuple):
    """Stored states fix the number, the order and the types of these."""

    status: Array
    best_x: PyTree  # the method is not monotone, so the last point need not be the best
    best_residual: Array
    tol: Array  # the user's; or the largest residual at which x was found to be a solution
    tol_is_given: Array  # 1 or 0
    format: Array
    judge_below: Array  # the residual at which x is next worth judging
    start_size: Array  # ‖x⁰‖
    swing: Array  # L‖x‖ at the last step that moved: the size of the terms that cancel in ∇f
    start_value: Array  # f(x⁰)
    idle: Array  # steps in the noise since the best point


def watch(iterate: Iterate, tol: Array | None, valid: Array) -> Monitor:
    """The monitor before the first step. Unless `valid` and finite at x⁰, it has failed already."""
    point, dtype = iterate.point, iterate.stepsize.dtype
    norms = tree.norms(x=weigh(iterate.metric, point.x), grad=point.grad)
    healthy = valid & jnp.isfinite(norms["x"] + norms["grad"] + point.value)
    return Monitor(
        status=jnp.where(healthy, RUNNING, NONFINITE).astype(jnp.int32),
        best_x=point.x,
        best_residual=iterate.residual,
        tol=jnp.asarray(0 if tol is None else tol, dtype),
        tol_is_given=jnp.asarray(tol is not None, dtype),
        format=jnp.asarray(FORMAT, dtype),
        judge_below=jnp.asarray(jnp.inf, dtype),
        start_size=norms["x"],
        swing=norms["x"] / retry.first_guess(point, iterate.metric),
        start_value=point.value,
        idle=jnp.zeros((), jnp.int32),
    )


def review(
    monitor: Monitor, iterate: Iterate, measures: Measures, moved: Array, max_retries: int
) -> tuple[Monitor, Array]:
    """Take in a trial step, after which the method is at `iterate`; say whether to judge it."""
    x, residual, size = iterate.point.x, measures.residual, measures.size
    eps, measured = tree.epsilon(x), moved & (measures.length > 0)
    # The start's size keeps the scale above zero when the solution is the origin.
    reach = jnp.maximum(size, eps * monitor.start_size)
    swing = jnp.where(measured, measures.curvature * reach, monitor.swing)

    settled = moved & (measures.length <= SETTLED * jnp.maximum(size, monitor.start_size))
    certified = (
        settled & (residual <= monitor.tol) & ((monitor.tol_is_given > 0) | (monitor.tol > 0))
    )
    better = certified | (moved & (residual < monitor.best_residual))
    in_noise = moved & (residual <= NOISE_ULPS * eps * (measures.slope + swing))
    idle = jnp.where(better, 0, jnp.where(in_noise, monitor.idle + 1, monitor.idle))
    stalled = idle > PATIENCE + iterate.num_iter // 10
    # A warm start's first point may meet `tol`, while the step that led to it was long.
    met_before = (monitor.tol_is_given > 0) & (monitor.best_residual <= monitor.tol)
    converged = certified | (met_before & ((moved & stalled) | (settled & (iterate.num_iter <= 5))))
    limit = retry.ceiling(size)
    escaped = measured & ((size > limit**0.5) | (iterate.stepsize >= limit))

    status = jnp.where(stalled, STALLED, monitor.status)
    status = jnp.where(converged, CONVERGED, status)
    status = jnp.where(escaped | (iterate.retries > max_retries), NONFINITE, status)
    status = jnp.where(monitor.status == RUNNING, status, monitor.status)
    small = residual <= jnp.minimum(small_residual(x, measures.slope, swing), monitor.judge_below)
    suspect = ((status == RUNNING) & settled & small) | (moved & (status == STALLED))
    return monitor._replace(
        status=status,
        best_x=tree.where(better, x, monitor.best_x),
        best_residual=jnp.where(better, residual, monitor.best_residual),
        swing=swing,
        idle=idle,
    ), suspect & (monitor.tol_is_given == 0)
