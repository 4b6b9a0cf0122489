"""Conjugate gradients along one face, until the goal, the radius or the face's edge."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from adasafe._jax import sharding, tree
from adasafe._jax.vector import Vector
from adasafe._method.face import COUPLED_ULPS, ULPS, Face, Search
from adasafe._method.walk import LEAP, MARGIN, Frame, Walk, beyond_rounding, stride

BISECTIONS = 30


class _Slide(NamedTuple):
    d: Vector
    grad: Vector
    subgradient: Vector
    search: Search
    gain: Array
    products: Array
    level: Array  # at which the prox last checked the point
    damage: Array  # how far it then moved the point
    crossed: Array
    at_radius: Array
    going: Array


class _Line(NamedTuple):
    """One step's direction, as a function of its length."""

    start: _Slide
    bend: Vector  # Gp
    curvature: Array
    longest: Array
    level: Array
    noise: Array  # in the prox's output at that level

    def gain(self, length: Array) -> Array:
        return self.start.gain + length * (self.start.search.size - length * self.curvature / 2)


class _Trial(NamedTuple):
    length: Array
    shortest: Array  # the bracket around the length that is sought
    longest: Array
    damage: Array
    tries: Array
    settled: Array


def slide(frame: Frame, face: Face, walk: Walk, wanted: Array) -> Walk:
    no, zero = jnp.zeros_like(wanted), jnp.zeros_like(walk.gain)
    carried = walk.d, walk.grad, walk.subgradient, walk.search, walk.gain, walk.products
    first = _Slide(*carried, walk.level, damage=zero, crossed=no, at_radius=no, going=wanted)
    last = sharding.while_loop(lambda s: s.going, lambda s: _step(frame, face, walk, s), first)

    z, end = frame.prox(frame.task.anchor.x + last.d, last.subgradient, last.level)
    # A move back that is small beside the residual can wait, which spares the search a restart.
    along, target = jnp.sqrt(last.search.size), frame.task.target_after(walk.products)
    lands = last.crossed | (last.damage > jnp.where(along > target, along, 0))
    slid = walk._replace(
        d=last.d,
        grad=last.grad,
        subgradient=last.subgradient,
        z=tree.where(lands, z, walk.z),
        level=jnp.where(lands, last.level, walk.level),
        search=last.search,
        end=end,
        gain=last.gain,
        landing=lands,
        paused=~last.crossed,
        has_crossed=walk.has_crossed | (last.crossed & (last.damage > COUPLED_ULPS * frame.blur)),
        at_radius=last.at_radius,
        products=last.products,
    )
    return tree.where(wanted, slid, walk)


def _step(frame: Frame, face: Face, walk: Walk, now: _Slide) -> _Slide:
    task, search, p = frame.task, now.search, now.search.direction
    turn, bend = task.hessian(p), face.bending(search)
    full, curvature, reach, at_radius = stride(task, now.d, search, turn + bend)
    line = _Line(now, bend, curvature, full, level=frame.level, noise=jnp.zeros_like(full))

    # Larger stepsizes widen the kinks of g, so that a long step lands on one and does not pass it.
    # But they also magnify the rounding of the subgradient.
    depth = jnp.sqrt(jnp.maximum(walk.banked, 0) + line.gain(full))
    noise = tree.epsilon(p) * (frame.size + reach) / walk.level
    level = jnp.minimum(tree.ratio(reach, 2**0.5 * depth), tree.ratio(depth, LEAP * noise))
    level = jnp.maximum(level, frame.level)
    trial = _as_far_as_pays(frame, face, walk, line._replace(level=level, noise=noise * level))

    length, crossed, products = trial.length, trial.tries > 1, now.products + 1
    following, gain = (
        face.search(search.residual - (turn + bend) * length, search),
        line.gain(length),
    )
    at_radius &= ~crossed
    goal = jnp.maximum(walk.goal, MARGIN * task.target_after(products))
    affordable = (products < task.budget) & (walk.banked + gain < task.enough)
    return _Slide(
        d=now.d + p * length,
        grad=now.grad + turn * length,
        subgradient=now.subgradient + bend * length,
        search=following,
        gain=gain,
        products=products,
        level=level,
        damage=trial.damage,
        crossed=crossed,
        at_radius=at_radius,
        going=(following.size > goal**2) & affordable & ~crossed & ~at_radius,
    )


def _as_far_as_pays(frame: Frame, face: Face, walk: Walk, line: _Line) -> _Trial:
    """Past the face's edge, the prox may undo about as much as the face has gained, and no more."""
    x, start = frame.task.anchor.x, line.start

    def attempt(last: _Trial) -> _Trial:
        length = jnp.where(last.tries == 0, line.longest, (last.shortest + last.longest) / 2)
        length = jnp.where(last.tries == BISECTIONS, last.longest, length)
        d = start.d + start.search.direction * length
        _, end = frame.prox(x + d, start.subgradient + line.bend * length, line.level)
        move = beyond_rounding(end.x - x - d, face.rounding, x, d, 1 + line.level / walk.level)
        damage = move.norm(frame.task.metric)
        allowed = jnp.sqrt(jnp.maximum(line.gain(length), 0)) + ULPS * line.noise
        too_far = damage > allowed
        fits = ~too_far & ((last.tries == 0) | (damage > 0.3 * allowed))
        return _Trial(
            length=length,
            shortest=jnp.where(too_far, last.shortest, length),
            longest=jnp.where(too_far, length, last.longest),
            damage=damage,
            tries=last.tries + 1,
            settled=fits | (last.tries == BISECTIONS),
        )

    zero = jnp.zeros_like(line.longest)
    first = _Trial(line.longest, zero, line.longest, zero, jnp.zeros((), jnp.int32), ~start.going)
    return sharding.while_loop(lambda trial: ~trial.settled, attempt, first)
