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
from adasafe._method.face import COUPLED_ULPS, ULPS, Anchor, Face, Search
from adasafe._method.slide import slide
from adasafe._method.walk import LEAP, MARGIN, Frame, Task, Walk, beyond_rounding
from adasafe.prox._numerics import divided

STAGE = 0.1  # the residual falls by this between looks at the other faces
MAX_CYCLES = 300


class Step(NamedTuple):
    end: Anchor
    grad: Vector  # the model's, at the end
    gain: Array  # the model's decrease
    solved: Array  # whether the target was reached
    at_radius: Array
    products: Array


def minimise(task: Task, wanted: Array) -> Step:
    x, subgradient, stepsizes = task.anchor
    eps, coarse = tree.epsilon(x), task.curvature.coarsen(task.metric)
    size, blur = x.norm(task.metric), ULPS * eps * (x * coarse).dual_norm(task.metric)
    # Where a prox ties unlike scales to one stepsize, the small ones must still feel its kinks.
    disparity = (coarse / task.metric).sum() / tree.size(x)
    disparity = jnp.minimum(disparity, tree.ratio(LEAP * size, subgradient.dual_norm(coarse), 1))
    level = jnp.clip(jnp.maximum(tree.ratio(blur, task.tightest), disparity), 1, 1 / eps)
    frame = Frame(task, coarse, size, blur, level)
    first_level = jnp.clip(LEAP * tree.least(stepsizes * coarse), eps**4, level)
    zero, no, count = jnp.zeros_like(level), jnp.array(False), jnp.zeros((), jnp.int32)
    start = Walk(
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
        has_crossed=no,
        solved=no,
        at_radius=no,
        finished=~wanted,
        products=count,
        cycles=count,
    )
    walk = sharding.while_loop(lambda w: ~w.finished, lambda w: _cycle(frame, w), start)
    gain = walk.banked + walk.gain
    return Step(walk.end, walk.grad, gain, walk.solved, walk.at_radius, walk.products)


def _cycle(frame: Frame, walk: Walk) -> Walk:
    task = frame.task
    walk, face = _land(frame, walk)
    walk, opened = _look_across(frame, face, walk)
    walk = slide(frame, face, walk, ~(opened | walk.finished))
    budget = jnp.minimum(task.soft_budget, task.budget)
    spent = (walk.products >= budget) | (walk.cycles >= MAX_CYCLES)
    over = spent | walk.at_radius | ~(walk.banked + walk.gain < task.enough)
    return walk._replace(finished=walk.finished | over, cycles=walk.cycles + 1)


def _land(frame: Frame, walk: Walk) -> tuple[Walk, Face]:
    """Linearise the prox at z. If z is new, move to the prox's output and begin a search."""
    task = frame.task

    def sharpen(carry: tuple[Vector, Array]) -> tuple[Vector, Array]:
        z, level = carry
        x = task.curvature.prox(z, level / frame.coarse)
        raised = jnp.minimum(LEAP * level, frame.level)
        return x + (z - x) * (raised / level), raised

    z, level = sharding.while_loop(lambda c: c[1] < frame.level, sharpen, (walk.z, walk.level))
    # A long step along a bend leaves the face, so bends are favoured only until one has.
    undone = jnp.where(walk.has_crossed, 1, level)
    face = Face.at(task.curvature, z, level / frame.coarse, task.metric, undone)
    jump = beyond_rounding(face.x - task.anchor.x - walk.d, face.rounding, task.anchor.x, walk.d, 1)
    jump = tree.where(walk.landing, jump, jump.zeros())
    moves = jump @ jump > 0
    turn = sharding.apply_if(moves, task.hessian, jump)
    # Many coordinates that open at once can overshoot together, so go only as far as pays.
    sums = dots(
        slope=(walk.grad + walk.subgradient, jump),
        curvature=(turn, jump),
        square=(jump, jump * task.metric),
    )
    longest = jnp.minimum(tree.ratio(task.radius, jnp.sqrt(sums["square"]), 1), 1)
    best = jnp.clip(tree.ratio(-sums["slope"], sums["curvature"], 1), 0, longest)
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


def _look_across(frame: Frame, face: Face, walk: Walk) -> tuple[Walk, Array]:
    """Finish, or open a larger face if the pull across this one is the larger. Says if it did."""
    task, point = frame.task, frame.task.anchor.x + walk.d
    pulled = walk.subgradient + face.across(walk.search.residual)
    z, end = frame.prox(point, pulled, frame.level)

    def pull(diagonal: bool, move: Array, z: Array, free: Array, unit: Array) -> Array:
        if diagonal:
            return jnp.where(free, 0, move)
        # The rounding of one entry lands on the others, so they are judged together.
        moved, size = (tree.norm(jnp.where(free, divided(v, unit), 0)) for v in (move, z))
        return jnp.where(free & (moved <= COUPLED_ULPS * tree.epsilon(z) * size), 0, move)

    units = end.stepsizes * task.metric.map(jnp.sqrt)
    move = face.is_diagonal.map(pull, end.x - point, z, face.free, units)
    across, along = (move / end.stepsizes).dual_norm(task.metric), jnp.sqrt(walk.search.size)
    residual, target = jnp.hypot(across, along), task.target_after(walk.products)
    solved = residual <= target
    # Where unlike scales share a stepsize, even a slight pull can carry the point far.
    stays = move.norm(task.metric) <= LEAP * (residual + frame.blur)
    opens = walk.paused & ((across > along) | _is_swamped(frame, face, walk, target)) & ~solved
    # A long step could cross the larger face, so take the shortest that rounding lets show.
    level = jnp.clip(tree.ratio(8 * frame.blur, across), 1, frame.level)
    goal = jnp.where(walk.paused, STAGE * residual, jnp.minimum(walk.goal, along / 2))
    return walk._replace(
        z=tree.where(opens, point + pulled * (level / frame.coarse), walk.z),
        level=jnp.where(opens, level, walk.level),
        subgradient=tree.where(opens, end.subgradient, walk.subgradient),
        end=tree.where(solved & stays, end, walk.end),
        goal=jnp.maximum(goal, MARGIN * target),
        landing=opens,
        opening=opens,
        paused=walk.paused & ~opens,
        solved=solved,
        finished=solved | ~jnp.isfinite(residual),
    ), opens


def _is_swamped(frame: Frame, face: Face, walk: Walk, target: Array) -> Array:
    """Whether the pull across a curved face leaks more into the search than its next goal.

    Conjugate gradients would diverge. A proximal step moves that pull into the subgradient.
    """
    if face.stretch is None:
        return jnp.array(False)
    whole, along = walk.search.residual.dual_norm(frame.task.metric), jnp.sqrt(walk.search.size)
    leak = COUPLED_ULPS * tree.epsilon(whole) * frame.level * whole
    return (leak > jnp.maximum(STAGE * along, target)) & (whole > frame.level * along)
