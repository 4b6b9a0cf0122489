"""When to stop, with which status, and which point to return."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from adasafe import _tree as tree
from adasafe import retry
from adasafe._measure import Measures, weigh
from adasafe._tree import PyTree
from adasafe.iteration import Iterate
from adasafe.solution import Status

RUNNING = int(Status.MAX_ITER)  # what would be reported if the loop ended here
SETTLED = 0.01  # longer steps, relative to x, may be a flight to infinity with a fading gradient
NOISE_ULPS = 32  # a residual within this many roundings of its terms may be all noise
PATIENCE = 20  # steps in the noise without a better point, plus a tenth of all steps, to stall
TOL_DRIFT = 100  # how far the default tolerance may rise above its first value
WARM_STEPS, WARM_SLACK = 5, 10  # the default tolerance wavers with L; a warm start needs room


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
    idle: Array  # steps in the noise since the best point


def relative_tol(x: PyTree) -> float:
    """The default tolerance, relative to ‖∇f(x)‖ + L‖x‖."""
    return max(16 * tree.epsilon(x), 1e-9)


def tol_cap(x: PyTree, scale: Array) -> Array:
    """The most that the default tolerance may become, given ‖∇f(x)‖ + L‖x‖ near the start."""
    return jnp.where(scale > 0, TOL_DRIFT * relative_tol(x) * scale, jnp.inf)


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
        idle=jnp.zeros((), jnp.int32),
    )


def review(
    monitor: Monitor, iterate: Iterate, measures: Measures, moved: Array, max_retries: int
) -> Monitor:
    """Take in a trial step, after which the method is at `iterate`."""
    residual, size, rtol = measures.residual, measures.size, relative_tol(iterate.point.x)
    measured = moved & (measures.length > 0)
    # The start's size keeps the tolerance above zero when the solution is the origin.
    swing = measures.curvature * jnp.maximum(size, rtol * monitor.start_size)
    swing = jnp.where(measured, swing, monitor.swing)
    scale = measures.slope + swing
    warm = iterate.num_iter <= WARM_STEPS
    # At a kink of f, L grows without bound, and the tolerance must not follow it.
    early = measured & (warm | (monitor.early_scale == 0))
    early_scale = jnp.where(early, jnp.maximum(scale, monitor.early_scale), monitor.early_scale)
    cap = jnp.minimum(tol_cap(iterate.point.x, early_scale), monitor.tol_cap)
    wanted = rtol * jnp.where(warm, WARM_SLACK * scale, scale)
    tol = jnp.maximum(jnp.minimum(wanted, cap), monitor.tol_floor)

    settled = moved & (measures.length <= SETTLED * jnp.maximum(size, monitor.start_size))
    certified = settled & (residual <= tol)
    # A warm start's first point may be fine, while the L that shows it takes a few steps to find.
    converged = certified | (settled & warm & (monitor.best_residual <= tol))
    better = certified | (moved & (residual < monitor.best_residual))
    in_noise = moved & (residual <= NOISE_ULPS * tree.epsilon(iterate.point.x) * scale)
    idle = jnp.where(better, 0, jnp.where(in_noise, monitor.idle + 1, monitor.idle))
    stalled = idle > PATIENCE + iterate.num_iter // 10
    limit = retry.ceiling(size)
    escaped = measured & ((size > limit**0.5) | (iterate.stepsize >= limit))

    status = jnp.where(stalled, int(Status.STALLED), monitor.status)
    status = jnp.where(converged, int(Status.CONVERGED), status)
    status = jnp.where(escaped | (iterate.retries > max_retries), int(Status.NONFINITE), status)
    return monitor._replace(
        status=jnp.where(monitor.status == RUNNING, status, monitor.status),
        best_x=tree.where(better, iterate.point.x, monitor.best_x),
        best_residual=jnp.where(better, residual, monitor.best_residual),
        tol=jnp.where(moved, tol, monitor.tol),
        early_scale=early_scale,
        swing=swing,
        idle=idle,
    )
