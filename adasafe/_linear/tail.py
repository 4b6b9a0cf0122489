"""Follow a loss that underflows down to the bounds that give it a minimiser.

On separable data each term is exp(−margin), and a Newton step adds about 1 to the margins. So the
bounds are shrunk until they can add no more than that, and then doubled in stages, with x growing
along. Taking the same amount off every margin multiplies the loss by a constant, which keeps it in
range.
"""

import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from adasafe._jax import sharding, tree
from adasafe._jax.vector import Vector
from adasafe._linear import newton
from adasafe._linear.line import Point
from adasafe._linear.newton import Progress, Task
from adasafe._method import flight, stopping
from adasafe._method.driver import Outcome
from adasafe._method.stopping import CONVERGED, NONFINITE, STALLED
from adasafe.losses._base import Lift


class _Stage(NamedTuple):
    number: Array  # 0 for the problem as it was posed
    scale: Array  # of the bounds and the offset; a power of two, so x stays on its bounds
    shift: Array  # off the margins
    earlier_status: Array


def applies(task: Task) -> bool:
    return task.model.loss.has_tail and task.penalty.uses("lower", "upper") and task.tol is None


def minimise(task: Task, start: Progress) -> tuple[Outcome, Progress]:
    one = jnp.ones_like(start.residual)
    posed = _Stage(jnp.zeros_like(start.num_iter), one, 0 * one, start.status)

    def run(carry: tuple[Array, _Stage, Progress, Point]) -> tuple[Array, _Stage, Progress, Point]:
        _, stage, start, first = carry
        end = _traced_at_true_size(stage, start, newton.minimise(_task(task, stage), start))
        first = tree.where(stage.number == 0, end.point, first)
        is_due, status = _review(task, stage, end)
        stage, end = sharding.apply_if(
            is_due, lambda last: _next(task, *last), (stage, end._replace(status=status))
        )
        return is_due, stage, end, first

    carry = jnp.array(True), posed, start, start.point
    _, stage, end, first = sharding.while_loop(lambda carry: carry[0], run, carry)
    # An unfinished stage may be far worse than where the loss first vanished.
    stage, point = tree.where(stopping.has_ended(end.status), (stage, end.point), (posed, first))
    outcome = _restored(task, stage, newton.outcome(_task(task, stage), end._replace(point=point)))
    point = jax.lax.cond(
        stage.number > 0,
        lambda: Point.at(task.model, point.x / stage.scale, point.z / stage.scale),
        lambda: point,
    )
    return outcome, end._replace(point=point)


def _is_held(task: Task, stage: _Stage) -> Array:
    """A loss that has vanished cannot move a coordinate against its penalty."""
    return (stage.number > 0) & (task.penalty.l1 + task.penalty.l2 > 0)


def _task(task: Task, stage: _Stage) -> Task:
    model, penalty, held = task.model, task.penalty, _is_held(task, stage)
    lower, upper = (jnp.where(held, 0, stage.scale * b) for b in (penalty.lower, penalty.upper))
    return task._replace(
        model=model._replace(loss=model.loss.lifted(model.like, stage.scale, stage.shift)),
        penalty=penalty._replace(lower=lower, upper=upper),
    )


def _narrowest(task: Task) -> Array:
    """A scale at which neither the bounded coordinates nor the offset add 1 to any margin."""
    model, weights = task.model, task.model.loss.weights
    sizes = jnp.abs(jnp.stack(jnp.broadcast_arrays(task.penalty.lower, task.penalty.upper)))
    extents = jnp.max(jnp.where(sizes < flight.horizon(sizes), sizes, 0), axis=0)
    lightest = 1 if weights is None else jnp.min(jnp.where(weights > 0, weights, jnp.inf))
    reach = jnp.sum(extents * jnp.sqrt(model.norms / lightest))
    reach += 0 if model.loss.offset is None else jnp.max(jnp.abs(model.loss.offset))
    return jnp.ldexp(jnp.ones_like(reach), -jnp.maximum(jnp.frexp(reach)[1], 0))


def _review(task: Task, stage: _Stage, end: Progress) -> tuple[Array, Array]:
    """Whether another stage is due, and the status."""
    (x, z, value, _), penalty, eps = end.point, task.penalty, tree.epsilon(end.point.x)
    margin = _task(task, stage).model.loss.least_margin(z)
    is_penalised = (penalty.l1 + penalty.l2 > 0) & (jnp.abs(x) * jnp.sqrt(task.model.norms) > eps)
    has_ended = stopping.has_ended(end.status)
    is_lost = has_ended & ((end.status == STALLED) | (value == 0)) & ~jnp.any(is_penalised)
    is_lost &= (margin > -math.log(eps)) & (margin < jnp.inf)
    has_fled = is_lost & (stage.scale <= _narrowest(task))
    # Besides scaling x, all later stages together change the predictions by about 1.
    is_settled = jnp.minimum(margin + stage.shift, jnp.max(jnp.abs(z))) * stopping.accuracy(x).x > 1
    is_due = (is_lost | (has_ended & (stage.scale < 1) & ~is_settled)) & ~has_fled
    # The last stage then only refines a solution, though rounding may keep it from showing that.
    refined = has_ended & is_settled & ~is_lost & (stage.earlier_status == CONVERGED)
    return is_due, jnp.where(has_fled, NONFINITE, jnp.where(refined, CONVERGED, end.status))


def _next(task: Task, last: _Stage, end: Progress) -> tuple[_Stage, Progress]:
    scale = jnp.where(last.number == 0, _narrowest(task), jnp.minimum(2 * last.scale, 1))
    stage = _Stage(last.number + 1, scale, 0 * scale, end.status)
    x = jnp.where(_is_held(task, stage), 0, end.point.x * (scale / last.scale))
    z = task.model.predict(x)
    # What is left of the least margin makes the terms exponentials to half their digits.
    margin = _task(task, stage).model.loss.least_margin(z)
    stage = stage._replace(shift=jnp.maximum(margin + math.log(tree.epsilon(x)) / 2, 0))
    own = _task(task, stage)
    start = newton.begin(own, Point.at(own.model, x, z), end.working, jnp.array(True), end.trace)
    return stage, start._replace(num_iter=end.num_iter)


def _traced_at_true_size(stage: _Stage, start: Progress, end: Progress) -> Progress:
    if (trace := end.trace) is None:
        return end
    is_new = jnp.arange(len(trace.residual), dtype=jnp.int32) >= start.num_iter
    unit = jnp.where(is_new, jnp.exp(-stage.shift), 1)
    trace = trace._replace(residual=unit * trace.residual, objective=unit * trace.objective)
    return end._replace(trace=trace)


def _restored(task: Task, stage: _Stage, found: Outcome) -> Outcome:
    """In the user's x, but with the derivatives of the lifted loss."""
    assert found.anchor is not None and found.predictions is not None
    moves = task.model.unflatten(~_is_held(task, stage) * jnp.ones_like(task.model.norms))
    x, subgradient = found.anchor.x / stage.scale, found.anchor.subgradient / stage.scale
    return found._replace(
        x=x.leaves,
        anchor=found.anchor._replace(x=x, subgradient=subgradient * Vector(moves)),
        predictions=found.predictions / stage.scale,
        lift=Lift(stage.scale, stage.shift, moves),
    )
