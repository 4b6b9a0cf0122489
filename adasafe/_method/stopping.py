"""When to stop, with which status, and which point to return."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from adasafe._jax import tree
from adasafe._jax.tree import PyTree
from adasafe._method import retry
from adasafe._method.iteration import Iterate
from adasafe._method.measure import Measures, weigh
from adasafe._solution import Status

RUNNING = int(Status.MAX_ITER)  # what would be reported if the loop ended here
SETTLED = 0.01  # longer steps, relative to x, may be a flight to infinity with a fading gradient
NOISE_ULPS = 32  # a residual within this many roundings of its terms may be all noise
PATIENCE = 20  # steps in the noise without a better point, plus a tenth of all steps, to stall
WARM_STEPS = 5
TOL_DRIFT = 100  # how far the default tolerance may rise, from those first steps or to the noise
FORGETTING = 1.1  # how fast the least curvature seen may rise again


class Monitor(NamedTuple):
    status: Array
    best_x: PyTree  # the method is not monotone, so the last point need not be the best
    best_residual: Array
    tol: Array  # the tolerance in force
    tol_floor: Array  # its range, a single value if the user chose it
    tol_cap: Array
    early_scale: Array  # the largest ‖∇f(x)‖ + L‖x‖ of the first steps
    start_size: Array  # ‖x⁰‖
    swing: Array  # L‖x‖ at the last step that moved: the size of the terms that cancel in ∇f
    least_swing: Array  # the same for the least L of the recent steps
    idle: Array  # steps in the noise since the best point


def relative_tol(x: PyTree) -> float:
    """The default tolerance, relative to ‖∇f(x)‖ + L‖x‖."""
    return max(16 * tree.epsilon(x), 1e-9)


def default_tol(x: PyTree, slope: Array, swing: Array) -> Array:
    """The default tolerance where ‖∇f(x)‖ is `slope` and L‖x‖ is `swing`."""
    return relative_tol(x) * (slope + swing)


def tol_cap(early_tol: Array) -> Array:
    """The most that the default tolerance may become, given its value near the start."""
    return jnp.where(early_tol > 0, TOL_DRIFT * early_tol, jnp.inf)


def watch(iterate: Iterate, tol: Array | None, cap: Array | float, valid: Array) -> Monitor:
    """The monitor before the first step. Unless `valid` and finite at x⁰, it has failed already."""
    point, dtype = iterate.point, iterate.stepsize.dtype
    size, slope = tree.norms(x=weigh(iterate.metric, point.x), grad=point.grad).values()
    healthy = valid & jnp.isfinite(size + slope + point.value)
    floor, cap = (0, cap) if tol is None else (tol, tol)
    return Monitor(
        status=jnp.where(healthy, RUNNING, int(Status.NONFINITE)).astype(jnp.int32),
        best_x=point.x,
        best_residual=iterate.residual,
        tol=jnp.asarray(floor, dtype),
        tol_floor=jnp.asarray(floor, dtype),
        tol_cap=jnp.asarray(cap, dtype),
        early_scale=jnp.zeros_like(size),
        start_size=size,
        swing=size / retry.first_guess(point, iterate.metric),
        least_swing=jnp.full_like(size, jnp.inf),
        idle=jnp.zeros((), jnp.int32),
    )


def _tolerance(monitor: Monitor, iterate: Iterate, measures: Measures, measured: Array) -> Monitor:
    """Follow the problem's scale, and set `tol` from it unless the user has."""
    x, warm = iterate.point.x, iterate.num_iter <= WARM_STEPS
    # The start's size keeps the tolerance above zero when the solution is the origin.
    size = jnp.maximum(measures.size, relative_tol(x) * monitor.start_size)
    swing = jnp.where(measured, measures.curvature * size, monitor.swing)
    # A stiff direction's L would excuse a large residual in the soft ones.
    least = jnp.minimum(swing, FORGETTING * monitor.least_swing)
    least = jnp.where(measured & (swing > 0), least, monitor.least_swing)
    # At a kink of f, L grows without bound, and the tolerance must not follow it.
    early = measured & (warm | (monitor.early_scale == 0))
    early_scale = jnp.maximum(monitor.early_scale, jnp.where(early, measures.slope + swing, 0))
    monitor = monitor._replace(swing=swing, least_swing=least, early_scale=early_scale)
    tol = default_tol(x, measures.slope, jnp.where(warm, swing, jnp.minimum(least, swing)))
    return monitor._replace(tol=_permitted(monitor, tol))


def _permitted(monitor: Monitor, tol: Array) -> Array:
    cap = jnp.minimum(tol_cap(relative_tol(monitor.best_x) * monitor.early_scale), monitor.tol_cap)
    return jnp.maximum(jnp.minimum(tol, cap), monitor.tol_floor)


def review(
    before: Monitor, iterate: Iterate, measures: Measures, moved: Array, max_retries: int
) -> Monitor:
    """Take in a trial step, after which the method is at `iterate`."""
    x, residual, size = iterate.point.x, measures.residual, measures.size
    measured = moved & (measures.length > 0)
    monitor = _tolerance(before, iterate, measures, measured)

    # The default tolerance rests on an L, which a long step would have measured somewhere else.
    short = jnp.where(monitor.tol_floor == monitor.tol_cap, SETTLED, TOL_DRIFT * relative_tol(x))
    settled = moved & (
        measures.length <= short.astype(size.dtype) * jnp.maximum(size, monitor.start_size)
    )
    certified = settled & (residual <= monitor.tol)
    better = certified | (moved & (residual < monitor.best_residual))
    noise = NOISE_ULPS * tree.epsilon(x) * (measures.slope + monitor.swing)
    in_noise = moved & (residual <= noise)
    idle = jnp.where(better, 0, jnp.where(in_noise, monitor.idle + 1, monitor.idle))
    stalled = idle > PATIENCE + iterate.num_iter // 10
    # The default tolerance gives way to the noise. And a warm start's first point may be fine,
    # while the L that shows it takes a few steps to find.
    relaxed = _permitted(monitor, jnp.minimum(noise, TOL_DRIFT * monitor.tol))
    tol = jnp.where(stalled, relaxed, monitor.tol)
    look_back = (moved & stalled) | (settled & (iterate.num_iter <= WARM_STEPS))
    converged = certified | (look_back & (monitor.best_residual <= tol))
    limit = retry.ceiling(size)
    escaped = measured & ((size > limit**0.5) | (iterate.stepsize >= limit))

    status = jnp.where(stalled, int(Status.STALLED), monitor.status)
    status = jnp.where(converged, int(Status.CONVERGED), status)
    status = jnp.where(escaped | (iterate.retries > max_retries), int(Status.NONFINITE), status)
    return monitor._replace(
        status=jnp.where(monitor.status == RUNNING, status, monitor.status),
        best_x=tree.where(better, x, monitor.best_x),
        best_residual=jnp.where(better, residual, monitor.best_residual),
        tol=jnp.where(moved, tol, before.tol),
        idle=idle,
    )
