"""Proximal Newton steps on a working set, until one of them shows that x is a solution."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from adasafe._jax import sharding, tree
from adasafe._jax.vector import Vector
from adasafe._linear import line, quadratic
from adasafe._linear.factor import taken
from adasafe._linear.gram import Bends
from adasafe._linear.line import Point
from adasafe._linear.model import Model
from adasafe._linear.working_set import Room, WorkingSet
from adasafe._method import driver, retry, stopping
from adasafe._method.driver import Outcome
from adasafe._method.face import Anchor
from adasafe._method.newton import NEAR, NOISE_ULPS, last_digits
from adasafe._method.penalty import Penalty
from adasafe._method.stopping import CONVERGED, NONFINITE, RUNNING, STALLED
from adasafe._solution import Trace
from adasafe.losses import _design as design

MARGIN = 0.3  # of a given `tol`, so that rounding does not undo it
FORCING = 0.1  # by which a step reduces the residual at least
CONTRACTION = 0.2  # of the residual by a step, for which its Hessian is used again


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
    residual: Array
    status: Array
    outgrown: Array
    stale: Array  # whether to form the Hessian again in any case
    near: Array  # whether the last step gained little
    idle: Array  # steps in a row that found only rounding
    last_length: Array
    num_iter: Array
    trace: Trace | None


def begin(
    task: Task, point: Point, working: WorkingSet, valid: Array, trace: Trace | None
) -> Progress:
    residual, no, zero = _residual(task, point), jnp.array(False), jnp.zeros((), jnp.int32)
    healthy = valid & jnp.isfinite(residual + point.value)
    ridge_may_differ = jnp.array(task.penalty.uses("l2"))
    return Progress(
        point=point,
        working=working._replace(factor=working.factor.emptied_if(ridge_may_differ)),
        residual=residual,
        status=jnp.where(healthy, RUNNING, NONFINITE).astype(jnp.int32),
        outgrown=no,
        stale=jnp.array(not task.model.loss.is_quadratic),
        near=no,
        idle=zero,
        last_length=jnp.full_like(residual, jnp.inf),
        num_iter=zero,
        trace=trace,
    )


def minimise(task: Task, start: Progress) -> Progress:
    def running(now: Progress) -> Array:
        return (now.status == RUNNING) & ~now.outgrown & (now.num_iter < task.max_iter)

    return sharding.while_loop(running, lambda now: _step(task, now), start)


def outcome(task: Task, end: Progress) -> Outcome:
    model, penalty, (x, z, value, grad) = task.model, task.penalty, end.point
    metric = line.metric(model, z, stopping.height(value, penalty.value(x)))
    vectors = x, penalty.subgradient(x, grad), 1 / metric
    anchor = Anchor(*(Vector(model.unflatten(vector)) for vector in vectors))
    residual = end.residual.astype(tree.real_dtype(model.like))
    return Outcome(
        x=anchor.x.leaves,
        status=end.status,
        residual=residual,
        tol=residual,
        stepsize=jnp.ones_like(residual),
        num_iter=end.num_iter,
        num_grad=end.num_iter + 1,
        metric=model.unflatten(metric),
        trace=end.trace,
        anchor=anchor,
        predictions=z,
    )


def _residual(task: Task, point: Point) -> Array:
    return tree.norm(point.grad + task.penalty.subgradient(point.x, point.grad))


def _urges(task: Task, point: Point, metric: Array) -> Array:
    """Each coordinate's violation; where it has none, less its slack."""
    low, high = task.penalty.subgradients(point.x)
    return jnp.maximum(point.grad + low, -point.grad - high) / jnp.sqrt(metric)


class _Scales(NamedTuple):
    """Lengths are in the metric, so their squares are in the objective's units."""

    metric: Array
    urges: Array
    urge: Array  # the norm of the violations
    size: Array  # ‖x‖
    height: Array  # the size of the objective
    penalty: Array  # g's part in it
    fog: Array  # what the rounding of x can cost in it
    depth: Array  # the size of the terms that cancel in ∇f
    finest: Array  # the violation to which a model is solved for a verdict
    ridge: Array | float  # the faintest, over the metric; infinite where there is none

    @classmethod
    def at(cls, task: Task, point: Point) -> "_Scales":
        x, g, eps = point.x, task.penalty.value(point.x), tree.epsilon(point.x)
        height = stopping.height(point.value, g)
        metric = line.metric(task.model, point.z, height)
        urges = _urges(task, point, metric)
        terms = metric * x**2, jnp.maximum(urges, 0) ** 2, metric
        square, violation, trace = tree.totals(dict(zip("xvm", terms, strict=True))).values()
        fog = 4 * eps**2 * square
        depth = jnp.sqrt(2 * jnp.maximum(jnp.minimum(height, square), fog))
        size, ridge = jnp.sqrt(square), task.penalty.faintest_ridge(metric)
        finest = last_digits(depth, size, ridge)
        if task.tol is not None:
            finest = jnp.maximum(eps * depth / 8, MARGIN * task.tol / jnp.sqrt(trace))
        return cls(metric, urges, jnp.sqrt(violation), size, height, g, fog, depth, finest, ridge)


def _step(task: Task, old: Progress) -> Progress:
    model, penalty, is_quadratic = task.model, task.penalty, task.model.loss.is_quadratic
    here, bends = _Scales.at(task, old.point), Bends.at(model, old.point.z)
    eps, accuracy = tree.epsilon(here.metric), stopping.accuracy(here.metric)
    stale = old.stale | (old.near & _has_softened(old.working.bends, bends))
    # An urge that the rounding of x could cause may yet be true, so it is tried until steps idle.
    noise = eps * (here.depth + jnp.where(old.idle < stopping.STAGNANT, 0, here.size))
    ignored = jnp.maximum(here.finest, noise)
    working, complete, crowded = _working_set(task, old, here, bends, stale, ignored)

    forcing = 0 if is_quadratic else jnp.minimum(tree.ratio(here.urge, here.depth, 1), FORCING)
    forcing = jnp.where(old.near, 0, jnp.where(complete, forcing, FORCING))
    target = jnp.maximum(here.finest, forcing * here.urge / task.room.capacity**0.5)
    d, working, left = _model_step(task, working, old.point, here.metric, target)
    point, found = line.search(
        model, penalty, bends, old.point, d, here.metric, here.size, here.height
    )

    # Small gains add up, and matter if they would over the length of x.
    adds_up = found.sure_slope * here.size > accuracy.at_worst * here.height
    # Damping is eased where it, and neither the curvature nor rounding, limited the step.
    pull = working.damping * found.proposed
    held_back = ((pull > 2 * eps * here.depth) | adds_up) & (
        pull * found.proposed > 0.1 * found.gap
    )
    if penalty.uses("l2"):  # a ridge is exact, so it pulls truly even below the gradient's rounding
        held_back |= (here.ridge < working.damping) & (pull > accuracy.x * here.size * here.ridge)
    held_back &= working.damping > working.least_damping
    small = found.certain_gap <= jnp.maximum(10 * here.fog, accuracy.gap * here.height)
    shrinks = (found.length > 0) & (found.length < 0.9 * old.last_length)
    small &= shrinks | ~adds_up
    may_stop = (here.penalty != 0) | (task.tol is not None)
    faded = line.has_faded(model, old.point.z, here.height, may_stop)
    idling = found.stuck | (small & ~shrinks) | faded
    idle = jnp.where(held_back | ~(idling | small), 0, old.idle + idling.astype(jnp.int32))
    # A rough Hessian errs by up to its damping, and gives way to an exact one once that matters.
    is_rough = working.is_rough(task.room)
    left += jnp.where(is_rough, pull, 0)
    outworn = is_rough & (held_back | (idle > 0))
    solved = left <= jnp.maximum(here.finest, NOISE_ULPS * eps**1.5 * (here.size + here.depth))
    # Even a short step can free a coordinate outside the set, and with it a long way down.
    # So can the error that an inexact Hessian leaves, which is less than the step.
    doubt = 0 if is_quadratic else jnp.where(idle < stopping.STAGNANT, jnp.sqrt(2 * found.gap), 0)
    complete &= working.holds(_urges(task, point, here.metric) + doubt > ignored)
    evidence = stopping.Evidence(
        judged=complete & solved & ~held_back & ~faded,
        gap=found.gap,
        # A new Hessian's step leaves next to no error; an old one's needs two more to match it.
        length=found.length / jnp.where(stale | is_quadratic, 1, CONTRACTION**2),
        height=here.height,
        penalty=here.penalty,
        size=here.size,
        fog=here.fog,
        idle=idle,
    )
    residual = _residual(task, point)
    slow = ~small & (residual > CONTRACTION * old.residual) & (not is_quadratic)
    return Progress(
        point=point,
        working=working.eased_if(held_back | outworn, task.room),
        residual=residual,
        status=_status(task, evidence, residual),
        outgrown=crowded & (not task.room.suffices),
        stale=found.stuck | slow | outworn,
        near=found.certain_gap <= NEAR * jnp.maximum(here.fog, accuracy.gap * here.height),
        idle=idle,
        last_length=found.length,
        num_iter=old.num_iter + 1,
        trace=old.trace and _recorded(task, old, point, residual, found.fraction),
    )


def _has_softened(then: Bends, now: Bends) -> Array:
    """A Hessian that is too large on some rows could hide an error from the verdict."""
    if then.own is None or now.own is None:
        return jnp.array(False)
    return jnp.any(now.own < then.own / 4)


def _working_set(
    task: Task, old: Progress, here: _Scales, bends: Bends, stale: Array, ignored: Array
) -> tuple[WorkingSet, Array, Array]:
    """Also says whether it is worth solving exactly, and whether it is crowded."""
    if task.room.is_whole:
        return old.working.renewed(task.model, bends, stale), jnp.array(True), jnp.array(False)
    x, is_free = old.point.x, task.penalty.is_free(old.point.x)
    ranks = tree.ratio(here.urges - ignored, here.urge, -1)
    working, crowded = old.working.grown(
        task.room, task.model, bends, stale, is_free & (x != 0), ranks, here.metric
    )
    # While the set still grows, an exact solve must cost less than another look at the data.
    free = jnp.sum(is_free, dtype=x.dtype)
    price = (free - working.factor.size.astype(x.dtype)) * free**2
    affordable = (working.used == old.working.used) | (
        price < 4.0 * design.entries(task.model.loss.A)
    )
    return working, affordable & working.holds(here.urges > ignored), crowded


def _model_step(
    task: Task, working: WorkingSet, point: Point, metric: Array, target: Array
) -> tuple[Array, WorkingSet, Array]:
    """Also returns the largest violation that is left in the model."""
    hessian = jnp.asarray(working.gram if task.gram is None else task.gram)
    inputs = point.x, point.grad, metric, target, working.damping, task.penalty
    x, grad, metric, target, damping, g = jax.tree.map(
        lambda v: jnp.asarray(v, hessian.dtype), inputs
    )
    smooth = grad + jnp.where(x == 0, 0, g.l2 * x)
    columns = smooth - g.l1, smooth + g.l1, -x, g.lower - x, g.upper - x, jnp.full_like(x, g.l2)
    *placed, l2, scale = map(working.gathered, (*columns, metric))
    # A column of zeros has no curvature, and a vacant place no column.
    diagonal = jnp.maximum(jnp.diagonal(hessian), tree.epsilon(point.x) ** 2 * scale)
    diagonal = jnp.where(diagonal > 0, diagonal, 1)
    table = quadratic.table(placed, l2 + damping * diagonal, diagonal)
    d, factor, left = quadratic.minimise(hessian, working.used, table, working.factor, target)
    d = d if working.places is None else taken(d, working.places)
    return tree.like(d, point.x), working._replace(factor=factor), left.astype(point.x.dtype)


def _status(task: Task, evidence: stopping.Evidence, residual: Array) -> Array:
    status = stopping.verdict(evidence, stopping.accuracy(residual))
    if task.tol is not None:
        status = jnp.where(evidence.idle >= stopping.STAGNANT, STALLED, RUNNING)
        status = jnp.where(residual <= MARGIN * task.tol, CONVERGED, status)
    escaped = ~(evidence.length + residual < retry.ceiling(residual))
    return jnp.where(escaped, NONFINITE, status).astype(jnp.int32)


def _recorded(task: Task, old: Progress, point: Point, residual: Array, fraction: Array) -> Trace:
    assert old.trace is not None
    objective = point.value + task.penalty.value(point.x)
    entry = Trace(residual, fraction, jnp.asarray(jnp.inf), objective, old.num_iter + 2)
    return driver.record(old.trace, old.num_iter, entry, jnp.array(True))
