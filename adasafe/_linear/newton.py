"""Proximal Newton steps on a working set, until one of them shows that x is a solution."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from adasafe._jax import sharding, tree
from adasafe._linear import line, quadratic
from adasafe._linear.factor import taken
from adasafe._linear.gram import Bends
from adasafe._linear.line import Point, Stride
from adasafe._linear.model import Model
from adasafe._linear.penalty import Penalty
from adasafe._linear.working_set import Room, WorkingSet
from adasafe._method import driver, retry, stopping
from adasafe._method.stopping import RUNNING
from adasafe._solution import Status, Trace
from adasafe.losses import _design as design

MARGIN = 0.3  # of a given `tol`, so that rounding does not undo it
FORCING = 0.1  # by which a step reduces the residual at least
CONTRACTION = 0.2  # of the residual by a step, for which its Hessian is used again
NOISE_ULPS = 8
EASING = 300  # by which the damping falls when it held a step back


class Task(NamedTuple):
    model: Model
    room: Room
    gram: Array | None  # where it is whole and constant
    penalty: Penalty
    tol: Array | None
    max_iter: Array


class Progress(NamedTuple):
    point: Point
    working: WorkingSet
    stride: Stride  # the last step, if the next may be made conjugate to it
    residual: Array
    status: Array
    outgrown: Array
    stale: Array  # whether to form the Hessian again in any case
    damping: Array  # of the Hessian's diagonal, so that rounding cannot drive a long step
    near: Array  # whether the last step gained little
    idle: Array  # steps in a row that found only rounding
    last_length: Array
    num_iter: Array
    trace: Trace | None


def minimise(
    task: Task, point: Point, working: WorkingSet, valid: Array, trace: Trace | None
) -> Progress:
    residual, no, zero = _residual(task, point), jnp.array(False), jnp.zeros((), jnp.int32)
    healthy = valid & jnp.isfinite(residual + point.value)
    start = Progress(
        point=point,
        working=working._replace(
            factor=working.factor.emptied_if(jnp.array(task.penalty.uses("l2")))
        ),
        stride=Stride(jnp.zeros_like(point.x), jnp.zeros_like(point.z)),
        residual=residual,
        status=jnp.where(healthy, RUNNING, int(Status.NONFINITE)).astype(jnp.int32),
        outgrown=no,
        stale=jnp.array(not task.model.loss.is_quadratic),
        damping=jnp.full_like(residual, quadratic.DAMPING * tree.epsilon(residual)),
        near=no,
        idle=zero,
        last_length=jnp.full_like(residual, jnp.inf),
        num_iter=zero,
        trace=trace,
    )

    def running(now: Progress) -> Array:
        return (now.status == RUNNING) & ~now.outgrown & (now.num_iter < task.max_iter)

    return sharding.while_loop(running, lambda now: _step(task, now), start)


def _residual(task: Task, point: Point) -> Array:
    return tree.norm(point.grad + task.penalty.subgradient(point.x, point.grad))


def _step(task: Task, old: Progress) -> Progress:
    model, penalty, loss, (x, z, value, grad) = task.model, task.penalty, task.model.loss, old.point
    eps, accuracy, bends = tree.epsilon(x), stopping.accuracy(x), Bends.at(model, z)
    metric = line.metric(model, z)
    low, high = penalty.subgradients(x)
    urges = jnp.maximum(grad + low, -grad - high) / jnp.sqrt(metric)  # positive for violators
    sums = tree.totals(
        {"g": penalty.changes(0 * x, x), "x": metric * x**2, "urges": jnp.maximum(urges, 0) ** 2}
    )
    size, urge, fog = jnp.sqrt(sums["x"]), jnp.sqrt(sums["urges"]), 4 * eps**2 * sums["x"]
    height = jnp.maximum(jnp.abs(value + sums["g"]), 0.01 * jnp.abs(value))
    depth = jnp.sqrt(2 * jnp.maximum(jnp.minimum(height, size**2), fog))
    noise = NOISE_ULPS * eps * (size + depth)
    finest = accuracy.residual * depth
    if task.tol is not None:
        finest = jnp.maximum(eps * depth / 8, MARGIN * task.tol / jnp.sqrt(jnp.sum(metric)))

    stale = old.stale | (old.near & _has_softened(old.working.bends, bends))
    if task.room.is_whole:
        working, crowded = old.working.renewed(model, bends, stale), old.outgrown
        complete = ~crowded
    else:
        ignored = jnp.maximum(finest, noise / NOISE_ULPS)
        ranks = tree.ratio(urges - ignored, urge, -1)
        working, crowded = old.working.grown(
            task.room, model, bends, stale, penalty.is_free(x) & (x != 0), ranks
        )
        complete = ~jnp.any((working.places < 0) & (urges > ignored))
        # While the set still grows, an exact solve must cost less than another look at the data.
        free = jnp.sum(penalty.is_free(x), dtype=x.dtype)
        price = (free - working.factor.size) * free**2
        complete &= (working.count == old.working.count) | (price < 4.0 * design.entries(loss.A))
    forcing = 0 if loss.is_quadratic else jnp.minimum(tree.ratio(urge, depth, 1), FORCING)
    forcing = jnp.where(old.near, 0, jnp.where(complete, forcing, FORCING))
    target = jnp.maximum(finest, forcing * urge / task.room.capacity**0.5)

    hessian = working.gram if task.gram is None else task.gram
    d, working, left = _model_step(task, hessian, working, old.point, metric, target, old.damping)
    point, stride, found = line.search(
        model, penalty, bends, old.point, d, old.stride, metric, size, height
    )

    pull, finest_damping = (
        old.damping * found.proposed,
        quadratic.DAMPING * max(eps**2, tree.epsilon(hessian)),
    )
    held_back = (
        (pull > 2 * eps * depth)
        & (pull * found.proposed > 0.1 * found.gap)
        & (old.damping > finest_damping)
    )
    small = found.certain_gap <= jnp.maximum(10 * fog, accuracy.gap * height)
    idling = found.stuck | (small & ((found.length >= 0.9 * old.last_length) | (found.length == 0)))
    idle = jnp.where(held_back, 0, jnp.where(idling, old.idle + 1, jnp.where(small, old.idle, 0)))
    evidence = stopping.Evidence(
        judged=complete & ~held_back & (left <= jnp.maximum(finest, noise * eps**0.5)),
        flat=jnp.array(False),
        gap=found.gap,
        length=found.length,
        within_rounding=jnp.array(False),
        height=height,
        size=size,
        fog=fog,
        idle=idle,
    )
    residual, status = _residual(task, point), stopping.verdict(evidence, accuracy)
    if task.tol is not None:
        status = jnp.where(idle >= stopping.STAGNANT, int(Status.STALLED), RUNNING)
        status = jnp.where(residual <= MARGIN * task.tol, int(Status.CONVERGED), status)
    escaped = ~(found.length + residual < retry.ceiling(size))
    trace = old.trace
    if trace is not None:
        objective = point.value + jnp.sum(penalty.changes(0 * x, point.x))
        entry = Trace(residual, found.fraction, jnp.asarray(jnp.inf), objective, old.num_iter + 2)
        trace = driver.record(trace, old.num_iter, entry, jnp.array(True))
    return Progress(
        point=point,
        working=working._replace(factor=working.factor.emptied_if(held_back)),
        stride=tree.where(small, tree.scale(0, stride), stride),
        residual=residual,
        status=jnp.where(escaped, int(Status.NONFINITE), status).astype(jnp.int32),
        outgrown=crowded & (not task.room.suffices),
        stale=found.stuck
        | (~small & (residual > CONTRACTION * old.residual) & (not loss.is_quadratic)),
        damping=jnp.where(
            held_back, jnp.maximum(old.damping / EASING, finest_damping), old.damping
        ),
        near=found.certain_gap <= 1e3 * jnp.maximum(fog, accuracy.gap * height),
        idle=idle,
        last_length=found.length,
        num_iter=old.num_iter + 1,
        trace=trace,
    )


def _has_softened(then: Bends, now: Bends) -> Array:
    """A Hessian that is too large on some rows could hide an error from the verdict."""
    return jnp.array(False) if then.own is None else jnp.any(now.own < then.own / 4)


def _model_step(
    task: Task,
    hessian: Array,
    working: WorkingSet,
    point: Point,
    metric: Array,
    target: Array,
    damping: Array,
) -> tuple[Array, WorkingSet, Array]:
    penalty = task.penalty
    wide = (point.x, point.grad, metric, target, damping, penalty)
    x, grad, metric, target, damping, penalty = jax.tree.map(
        lambda v: jnp.asarray(v, hessian.dtype), wide
    )
    smooth = grad + jnp.where(x == 0, 0, penalty.l2 * x)
    lower, upper = penalty.lower - x, penalty.upper - x
    columns = (
        smooth - penalty.l1,
        smooth + penalty.l1,
        -x,
        lower,
        upper,
        jnp.full_like(x, penalty.l2),
    )
    *table, l2, scale = working.gathered(jnp.stack([*columns, metric]))
    # A column of zeros has no curvature, and a vacant place no column.
    eps = tree.epsilon(point.x)
    diagonal = jnp.maximum(jnp.diagonal(hessian), jnp.where(scale > 0, eps**2 * scale, 1))
    terms = quadratic.terms(table, l2 + damping * diagonal, diagonal)
    d, factor, left = quadratic.minimise(hessian, working.count, terms, working.factor, target)
    d = d if working.places is None else taken(d, working.places)
    return d.astype(point.x.dtype), working._replace(factor=factor), left.astype(point.x.dtype)
