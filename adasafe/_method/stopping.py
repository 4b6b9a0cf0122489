"""When a rule's iteration has met a given `tol`, has stalled, or is worth the termination test."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from adasafe._jax import tree
from adasafe._jax.tree import PyTree
from adasafe._method import retry
from adasafe._method.iteration import Iterate
from adasafe._method.measure import Measures, weigh
from adasafe._method.termination import CONVERGED, NONFINITE, RUNNING, SHORT_STEP, STALLED

NOISE_ULPS = 32  # a residual within this many roundings of its terms may be all noise
PATIENCE = 20  # steps in the noise without a better point, plus a tenth of all steps, to stall
FORMAT = -2.0  # format 1 has no negative number in this place


def allowed_distance(x: PyTree) -> float:
    """Of a rule's iterate from the solution, relative to its length."""
    return 2e-5 if tree.epsilon(x) > 1e-10 else 1e-8


class Monitor(NamedTuple):
    """Stored states fix the number, the order and the types of these."""

    status: Array
    best_x: PyTree  # the method is not monotone, so the last point need not be the best
    best_residual: Array
    tol: Array  # the user's; or the largest residual at which x was found to be a solution
    tol_is_given: Array  # 1 or 0
    format: Array
    test_below: Array  # the residual at which x is next worth testing
    start_size: Array  # ‖x⁰‖
    gradient_scale: (
        Array  # L‖x‖ at the last step that moved: the size of the terms that cancel in ∇f
    )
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
        test_below=jnp.asarray(jnp.inf, dtype),
        start_size=norms["x"],
        gradient_scale=norms["x"] / retry.first_guess(point, iterate.metric),
        start_value=point.value,
        idle=jnp.zeros((), jnp.int32),
    )


def review(
    monitor: Monitor, iterate: Iterate, measures: Measures, moved: Array, max_retries: int
) -> tuple[Monitor, Array]:
    """Take in a trial step, after which the method is at `iterate`; say whether to test it."""
    x, residual, size = iterate.point.x, measures.residual, measures.size
    eps, measured = tree.epsilon(x), moved & (measures.length > 0)
    # The start's size keeps the scale above zero when the solution is the origin.
    reach = jnp.maximum(size, eps * monitor.start_size)
    gradient_scale = jnp.where(measured, measures.curvature * reach, monitor.gradient_scale)

    settled = moved & (measures.length <= SHORT_STEP * jnp.maximum(size, monitor.start_size))
    certified = (
        settled & (residual <= monitor.tol) & ((monitor.tol_is_given > 0) | (monitor.tol > 0))
    )
    better = certified | (moved & (residual < monitor.best_residual))
    in_noise = moved & (residual <= NOISE_ULPS * eps * (measures.slope + gradient_scale))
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
    small = residual <= jnp.minimum(
        allowed_distance(x) / 10 * (measures.slope + gradient_scale), monitor.test_below
    )
    suspect = ((status == RUNNING) & settled & small) | (moved & (status == STALLED))
    return monitor._replace(
        status=status,
        best_x=tree.where(better, x, monitor.best_x),
        best_residual=jnp.where(better, residual, monitor.best_residual),
        gradient_scale=gradient_scale,
        idle=idle,
    ), suspect & (monitor.tol_is_given == 0)
