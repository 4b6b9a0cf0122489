"""Minimise f's quadratic model plus g, by conjugate gradients on one face of g after another.

Three moves make progress. Conjugate gradients run along a face. Where they leave it, the prox puts
the point back, on a smaller face. Where the face is solved but the model pulls away from it, a
proximal gradient step opens a larger one.

The step d is kept apart from x, and the model's gradient is built up from products. Both are
therefore finer than the rounding of x, which on raw data can exceed the whole pull of a penalty.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from adasafe._jax import sharding, tree
from adasafe._jax.vector import Vector, dots
from adasafe._method.curvature import Curvature, Linear
from adasafe._method.face import ULPS, Anchor, Face, Search

LEAP = 30  # a subgradient is reused at a stepsize this much larger, at most
STAGE = 0.1  # the residual falls by this between looks at the other faces
MAX_CYCLES, BISECTIONS = 300, 30


class Task(NamedTuple):
    curvature: Curvature
    hessian: Linear
    anchor: Anchor
    grad: Vector
    metric: Vector  # D: steps are measured in it, and residuals in its inverse
    target: Array  # the residual to reach
    loosest: Array  # and the one to settle for, in the end
    radius: Array  # the longest step
    enough: Array  # a gain at which to stop
    soft_budget: Array  # products after which no new face is begun
    budget: Array


class Step(NamedTuple):
    end: Anchor
    grad: Vector  # the model's, at the end
    gain: Array  # the model's decrease
    solved: Array  # whether the target was reached
    at_radius: Array
    products: Array


class _Walk(NamedTuple):
    d: Vector
    grad: Vector
    subgradient: Vector  # continued smoothly along the face
    z: Vector  # the prox's input that defines the face
    level: Array  # its stepsizes, in units of 1/D
    search: Search
    end: Anchor  # where the prox puts x + d
    banked: Array  # the gain before this face
    gain: Array  # and on it
    goal: Array  # the residual at which to pause
    landing: Array  # whether z is new
    opening: Array  # and whether it opens a larger face
    paused: Array  # whether the face was solved to its goal
    solved: Array
    at_radius: Array
    finished: Array
    products: Array
    cycles: Array


class _Frame(NamedTuple):
    """What stays fixed during a walk."""

    task: Task
    coarse: Vector  # the metric that the prox allows
    size: Array  # ‖x‖
    blur: Array  # the rounding of a subgradient at level 1
    level: Array  # the least at which that rounding is below the target

    def prox(self, point: Vector, subgradient: Vector, level: Array) -> tuple[Vector, Anchor]:
        stepsizes = level / self.coarse
        z = point + subgradient * stepsizes
        x = self.task.curvature.prox(z, stepsizes)
        return z, Anchor(x, (z - x) / stepsizes, stepsizes)


def minimise(task: Task, wanted: Array) -> Step:
    x, subgradient, stepsizes = task.anchor
    eps, coarse = tree.epsilon(x), task.curvature.coarsen(task.metric)
    size, blur = x.norm(task.metric), ULPS * eps * (x * coarse).dual_norm(task.metric)
    # Where a prox ties unlike scales to one stepsize, the small ones must still feel its kinks.
    disparity = (coarse / task.metric).sum() / tree.size(x)
    disparity = jnp.minimum(disparity, tree.ratio(LEAP * size, subgradient.dual_norm(coarse), 1))
    level = jnp.clip(jnp.maximum(tree.ratio(blur, task.target), disparity), 1, 1 / eps)
    frame = _Frame(task, coarse, size, blur, level)
    first_level = jnp.clip(LEAP * tree.least(stepsizes * coarse), eps**4, level)
    zero, no, count = jnp.zeros_like(level), jnp.array(False), jnp.zeros((), jnp.int32)
    start = _Walk(
        d=x.zeros(),
        grad=task.grad,
        subgradient=subgradient,
        z=x + subgradient * (first_level / coarse),
        level=first_level,
        search=Search(x.zeros(), x.zeros(), x.zeros(), zero),
        end=task.anchor,
        banked=zero,
        gain=zero,
        goal=zero,
        landing=~no,
        opening=no,
        paused=~no,
        solved=no,
        at_radius=no,
        finished=~wanted,
        products=count,
        cycles=count,
    )
    walk = sharding.while_loop(lambda w: ~w.finished, lambda w: _cycle(frame, w), start)
    gain = walk.banked + walk.gain
    return Step(walk.end, walk.grad, gain, walk.solved, walk.at_radius, walk.products)


def _cycle(frame: _Frame, walk: _Walk) -> _Walk:
    task = frame.task
    walk, face = _land(frame, walk)
    walk, opened = _look_across(frame, face, walk)
    walk = _slide(frame, face, walk, ~(opened | walk.finished))
    spent = (walk.products >= jnp.minimum(task.soft_budget, task.budget)) | (
        walk.cycles >= MAX_CYCLES
    )
    over = spent | walk.at_radius | ~(walk.banked + walk.gain < task.enough)
    return walk._replace(finished=walk.finished | over, cycles=walk.cycles + 1)


def _land(frame: _Frame, walk: _Walk) -> tuple[_Walk, Face]:
    """Linearise the prox at z. If z is new, move to the prox's output and begin a search."""
    task = frame.task

    def sharpen(carry: tuple[Vector, Array]) -> tuple[Vector, Array]:
        z, level = carry
        x = task.curvature.prox(z, level / frame.coarse)
        raised = jnp.minimum(LEAP * level, frame.level)
        return x + (z - x) * (raised / level), raised

    z, level = sharding.while_loop(lambda c: c[1] < frame.level, sharpen, (walk.z, walk.level))
    face = Face.at(task.curvature, z, level / frame.coarse, task.metric)
    jump = _beyond(face.x - task.anchor.x - walk.d, face.rounding, task.anchor.x, walk.d, 1)
    jump = tree.where(walk.landing, jump, jump.zeros())
    moves = jump @ jump > 0
    turn = sharding.apply_if(moves, task.hessian, jump)
    # Many coordinates that open at once can overshoot together, so go only as far as pays.
    sums = dots(slope=(walk.grad + walk.subgradient, jump), curvature=(turn, jump))
    best = jnp.clip(tree.ratio(-sums["slope"], sums["curvature"], 1), 0, 1)
    share = jnp.where(walk.opening, best, 1)
    grad = walk.grad + turn * share
    landed = walk._replace(
        d=walk.d + jump * share,
        grad=grad,
        subgradient=face.subgradient,
        search=face.search(-(grad + face.subgradient)),
        end=Anchor(face.x, face.subgradient, face.stepsizes),
        banked=walk.banked + walk.gain - share * (sums["slope"] + share * sums["curvature"] / 2),
        gain=jnp.zeros_like(walk.gain),
        products=walk.products + moves.astype(jnp.int32),
    )
    return tree.where(walk.landing, landed, walk)._replace(z=z, level=level), face


def _beyond(move: Vector, rounding: Vector, x: Vector, d: Vector, magnified: Array | int) -> Vector:
    """The entries of a move from x + d that are more than rounding."""

    def entries(move: Array, rounding: Array, x: Array, d: Array) -> Array:
        limit = rounding + ULPS * tree.epsilon(x) * (jnp.abs(x) + jnp.abs(d))
        return jnp.where(jnp.abs(move) > tree.like(magnified, limit) * limit, move, 0)

    return move.map(entries, rounding, x, d)


def _target(task: Task, walk: _Walk) -> Array:
    """Rounding can keep conjugate gradients from the last digit, so a long walk settles for less."""
    patience = 100 + 10 * tree.size(walk.d)
    relaxed = task.target * (1 + (walk.products.astype(patience.dtype) / patience) ** 2)
    return jnp.minimum(relaxed, task.loosest)


def _look_across(frame: _Frame, face: Face, walk: _Walk) -> tuple[_Walk, Array]:
    """Finish, or open a larger face if the pull across this one is the larger. Says if it did."""
    task, point = frame.task, frame.task.anchor.x + walk.d
    pulled = walk.subgradient + face.across(walk.search.residual)
    z, end = frame.prox(point, pulled, frame.level)

    def beyond_rounding(diagonal: bool, move: Array, z: Array, free: Array) -> Array:
        return jnp.where(
            free & (diagonal | (jnp.abs(move) <= ULPS * tree.epsilon(z) * jnp.abs(z))), 0, move
        )

    move = face.is_diagonal.map(beyond_rounding, end.x - point, z, face.free)
    across, along = (move / end.stepsizes).dual_norm(task.metric), jnp.sqrt(walk.search.size)
    residual, target = jnp.hypot(across, along), _target(task, walk)
    solved = residual <= target
    opens = walk.paused & (across > along) & ~solved
    # A long step could cross the larger face, so take the shortest that rounding lets show.
    level = jnp.clip(tree.ratio(8 * frame.blur, across), 1, frame.level)
    goal = jnp.where(walk.paused, STAGE * residual, jnp.minimum(walk.goal, along / 2))
    return walk._replace(
        z=tree.where(opens, point + pulled * (level / frame.coarse), walk.z),
        level=jnp.where(opens, level, walk.level),
        subgradient=tree.where(opens, end.subgradient, walk.subgradient),
        end=tree.where(solved, end, walk.end),
        goal=jnp.maximum(goal, 0.7 * target),
        landing=opens,
        opening=opens,
        paused=walk.paused & ~opens,
        solved=solved,
        finished=solved | ~jnp.isfinite(residual),
    ), opens


class _Trial(NamedTuple):
    length: Array  # along the search direction
    shortest: Array  # the bracket around the length that is sought
    longest: Array
    damage: Array  # how far the prox moves the point
    tries: Array
    settled: Array


class _Slide(NamedTuple):
    d: Vector
    grad: Vector
    subgradient: Vector
    search: Search
    gain: Array
    level: Array
    damage: Array
    crossed: Array
    at_radius: Array
    products: Array
    going: Array


def _slide(frame: _Frame, face: Face, walk: _Walk, wanted: Array) -> _Walk:
    """Conjugate gradients, until the goal, the radius or the edge of the face."""
    task, metric, x = frame.task, frame.task.metric, frame.task.anchor.x
    eps = tree.epsilon(x)

    def advance(carry: _Slide) -> _Slide:
        search, p = carry.search, carry.search.direction
        turn, bend = task.hessian(p), face.bending(search)
        weighted = p * metric
        sums = dots(
            curvature=(p, turn + bend),
            pp=(p, weighted),
            dp=(carry.d, weighted),
            dd=(carry.d, carry.d * metric),
        )
        curvature, pp, dp, dd = (sums[name] for name in ("curvature", "pp", "dp", "dd"))
        to_radius = tree.ratio(jnp.sqrt(dp**2 + pp * jnp.maximum(task.radius**2 - dd, 0)) - dp, pp)
        to_minimum = tree.ratio(search.size, curvature, jnp.inf)
        full = jnp.minimum(to_minimum, to_radius)

        def gain_at(length: Array) -> Array:
            return carry.gain + length * (search.size - length * curvature / 2)

        # Larger stepsizes widen the kinks of g, so that a long step lands on one and does not pass
        # it. But they also magnify the rounding of the subgradient.
        reach = jnp.sqrt(jnp.maximum(dd + full * (2 * dp + full * pp), 0))
        depth = jnp.sqrt(jnp.maximum(walk.banked, 0) + gain_at(full))
        noise = eps * (frame.size + reach) / walk.level
        level = jnp.minimum(tree.ratio(reach, 2**0.5 * depth), tree.ratio(depth, LEAP * noise))
        level = jnp.maximum(level, frame.level)

        def attempt(trial: _Trial) -> _Trial:
            """The prox may undo about as much as the face has gained, and no more."""
            length = jnp.where(trial.tries == 0, full, (trial.shortest + trial.longest) / 2)
            length = jnp.where(trial.tries == BISECTIONS, trial.longest, length)
            d = carry.d + p * length
            end = frame.prox(x + d, carry.subgradient + bend * length, level)[1]
            damage = _beyond(end.x - x - d, face.rounding, x, d, 1 + level / walk.level).norm(
                metric
            )
            allowed = jnp.sqrt(jnp.maximum(gain_at(length), 0)) + ULPS * noise * level
            too_far = damage > allowed
            fits = ~too_far & ((trial.tries == 0) | (damage > 0.3 * allowed))
            return _Trial(
                length,
                jnp.where(too_far, trial.shortest, length),
                jnp.where(too_far, length, trial.longest),
                damage,
                trial.tries + 1,
                fits | (trial.tries == BISECTIONS),
            )

        zero = jnp.zeros_like(full)
        first = _Trial(full, zero, full, zero, jnp.zeros((), jnp.int32), ~carry.going)
        trial = sharding.while_loop(lambda t: ~t.settled, attempt, first)
        length, crossed = trial.length, trial.tries > 1
        following = face.search(search.residual - (turn + bend) * length, search)
        at_radius = ~crossed & ~(to_minimum < to_radius) & (pp > 0)
        products, gain = carry.products + 1, gain_at(length)
        unsolved = (
            following.size
            > jnp.maximum(walk.goal, 0.7 * _target(task, walk._replace(products=products))) ** 2
        )
        affordable = (products < task.budget) & (walk.banked + gain < task.enough)
        return _Slide(
            d=carry.d + p * length,
            grad=carry.grad + turn * length,
            subgradient=carry.subgradient + bend * length,
            search=following,
            gain=gain,
            level=level,
            damage=trial.damage,
            crossed=crossed,
            at_radius=at_radius,
            products=products,
            going=unsolved & affordable & ~crossed & ~at_radius,
        )

    no = jnp.zeros_like(wanted)
    first = _Slide(
        walk.d,
        walk.grad,
        walk.subgradient,
        walk.search,
        walk.gain,
        walk.level,
        jnp.zeros_like(walk.gain),
        no,
        no,
        walk.products,
        wanted,
    )
    last = sharding.while_loop(lambda carry: carry.going, advance, first)
    z, end = frame.prox(x + last.d, last.subgradient, last.level)
    # A move back that is small beside the residual can wait, which spares the search a restart.
    along = jnp.sqrt(last.search.size)
    lands = last.crossed | (last.damage > jnp.where(along > _target(task, walk), along, 0))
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
        at_radius=last.at_radius,
        products=last.products,
    )
    return tree.where(wanted, slid, walk)
