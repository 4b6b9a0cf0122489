"""Minimise f's quadratic model plus g along one face of g, then take one step across it.

The walk of `subproblem` reuses a subgradient at ever larger stepsizes. A prox that is not convex
jumps there, and one that ties unlike scales to one stepsize can overshoot. Here the stepsizes
stay short, and the radius bounds every move.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from adasafe._jax import sharding, tree
from adasafe._jax.tree import PyTree
from adasafe._jax.vector import Vector
from adasafe._method.curvature import Curvature
from adasafe._method.face import ULPS, Anchor, Face, Search
from adasafe._method.subproblem import Step
from adasafe._method.walk import LEAP, MARGIN, Task, beyond_rounding, stride
from adasafe.prox._base import Prox

LEAK_ULPS = 64
BLUR_ULPS = 128  # scales that blur a subgradient more are unlike enough to open the detour
SHORTEST = 4.0**-8  # of the stepsizes that the metric implies


class _Along(NamedTuple):
    d: Vector
    grad: Vector
    subgradient: Vector
    search: Search
    gain: Array
    products: Array
    at_radius: Array


def minimise(task: Task, wanted: Array) -> Step:
    x, subgradient, stepsizes = _sharpened(task.curvature, task.anchor)
    face = Face.at(task.curvature, x + subgradient * stepsizes, stepsizes, task.metric)
    face = face._replace(subgradient=_normal_to_sets(task.curvature, face))
    # The Jacobian leaks a little of the pull across the face, which no search can remove.
    leak = LEAK_ULPS * tree.epsilon(x) * (task.grad + face.subgradient).dual_norm(task.metric)
    task = task._replace(
        tightest=jnp.maximum(task.tightest, leak),
        target=jnp.maximum(task.target, leak),
        loosest=jnp.maximum(task.loosest, leak),
    )
    last = _along(task, face, wanted)
    point, pulled = x + last.d, last.subgradient + face.across(last.search.residual)
    end = step_within(task.curvature, task.metric, task.radius, point, pulled)
    move = beyond_rounding(end.x - point, face.rounding, x, last.d, 1)
    opened = move.map(lambda move, free: jnp.where(free, 0, move), face.free)
    across = (opened / end.stepsizes).dual_norm(task.metric)
    solved = jnp.hypot(across, jnp.sqrt(last.search.size)) <= task.target_after(last.products)
    # So short a step may lose f's pull, or part of it, in the rounding of x.
    blur = x * tree.epsilon(x) / stepsizes
    lost = blur.map(lambda blur, pull: jnp.minimum(jnp.abs(blur), jnp.abs(pull)), last.grad)
    solved &= lost.dual_norm(task.metric) ** 2 <= task.negligible
    solved &= _is_true_to_g(task, face, blur)
    return Step(end, last.grad, last.gain, solved, last.at_radius, last.products)


def _is_true_to_g(task: Task, face: Face, blur: Vector) -> Array:
    """Whether the face's subgradient can bear a verdict.

    A step tied to far stiffer entries loses a penalty's pull, and f's own minimum passes for a
    solution. One that threw x back from afar overstates the pull, and with it g's curvature.
    """

    def of_part(part: Prox | None, blur: PyTree) -> PyTree:
        is_exposed = part and not (part.is_set or part.is_separable)
        return blur if is_exposed else Vector(blur).zeros().leaves

    lost = Vector(task.curvature.problem.prox.map(of_part, blur.leaves)).dual_norm(task.metric)
    pull, slope = (v.dual_norm(task.metric) for v in (face.subgradient, task.grad))
    ulp = tree.epsilon(blur) * face.x.norm(task.metric)
    # At an exact fit both are rounding, and there is nothing to hide.
    excess = jnp.where(slope > 2 * ULPS * ulp, pull - 2 * slope, 0)
    return jnp.maximum(lost, excess) <= BLUR_ULPS * ulp


def _sharpened(curvature: Curvature, anchor: Anchor) -> Anchor:
    """A longer step gives a finer subgradient. Take it for each entry that it leaves in place."""
    x, separable = anchor.x, Vector(curvature.problem.prox.separable_leaves(anchor.x.leaves))
    longer = separable.map(lambda alone, step: LEAP * step if alone else step, anchor.stepsizes)
    z = x + anchor.subgradient * longer
    end, limit = curvature.prox(z, longer), LEAP * ULPS * tree.epsilon(x)
    stays = separable.map(lambda alone, x, y: alone & (abs(y - x) <= limit * abs(x)), x, end)
    subgradient = stays.map(jnp.where, (z - end) / longer, anchor.subgradient)
    return Anchor(x, subgradient, stays.map(jnp.where, longer, anchor.stepsizes))


def _normal_to_sets(curvature: Curvature, face: Face) -> Vector:
    """The subgradient. A set's has no part along the face, so any that shows is rounding."""

    def of_part(part: Prox | None, whole: PyTree, normal: PyTree, scale: PyTree) -> PyTree:
        if not (part and part.is_set):
            return whole
        # At an exact fit all of it is rounding, and as it stands it offsets that of ∇f.
        is_clear = tree.norm(whole) > LEAK_ULPS * tree.epsilon(whole) * tree.norm(scale)
        return tree.where(is_clear, normal, whole)

    vectors = face.subgradient, face.across(face.subgradient), face.x / face.stepsizes
    return Vector(curvature.problem.prox.map(of_part, *(vector.leaves for vector in vectors)))


def _along(task: Task, face: Face, wanted: Array) -> _Along:
    def going(now: _Along) -> Array:
        goal = MARGIN * task.target_after(now.products)
        affordable = now.products < jnp.minimum(task.soft_budget, task.budget)
        unfinished = (now.search.size > goal**2) & (now.gain < task.enough)
        return wanted & affordable & unfinished & ~now.at_radius

    def step(now: _Along) -> _Along:
        search, p = now.search, now.search.direction
        turn, bend = task.hessian(p), face.bending(search)
        line = stride(task, now.d, search, turn + bend)
        return _Along(
            d=now.d + p * line.length,
            grad=now.grad + turn * line.length,
            subgradient=now.subgradient + bend * line.length,
            search=face.search(search.residual - (turn + bend) * line.length, search),
            gain=now.gain + line.length * (search.size - line.length * line.curvature / 2),
            products=now.products + 1,
            at_radius=line.at_radius,
        )

    search, zero = face.search(-(task.grad + face.subgradient)), jnp.zeros_like(task.radius)
    count, no = jnp.zeros((), jnp.int32), jnp.array(False)
    first = _Along(task.grad.zeros(), task.grad, face.subgradient, search, zero, count, no)
    return sharding.while_loop(going, step, first)


def step_within(
    curvature: Curvature, metric: Vector, radius: Array, point: Vector, descent: Vector
) -> Anchor:
    """The longest proximal step along `descent` that ends within `radius` of the point."""
    coarse = curvature.coarsen(metric)

    def shorten(carry: tuple[Array, Anchor, Array]) -> tuple[Array, Anchor, Array]:
        level = carry[0] / 4
        z = point + descent * (stepsizes := level / coarse)
        x = curvature.prox(z, stepsizes)
        too_far = ((x - point).norm(metric) > radius) & (level > SHORTEST)
        return level, Anchor(x, (z - x) / stepsizes, stepsizes), too_far

    first = jnp.full_like(radius, 4), Anchor(point, descent, coarse), jnp.array(True)
    return sharding.while_loop(lambda carry: carry[2], shorten, first)[1]
