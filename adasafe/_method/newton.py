"""One Newton step in a trust region: whether to take it, and what it says of the point it left."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from adasafe._jax import tree
from adasafe._jax.tree import PyTree
from adasafe._jax.vector import Vector, dots
from adasafe._method import one_face, scaling, stopping, subproblem
from adasafe._method.curvature import Curvature
from adasafe._method.face import ULPS, Anchor
from adasafe._method.measure import Point
from adasafe._method.penalty import faintest_ridge
from adasafe._method.problem import penalty_of
from adasafe._method.stopping import Evidence
from adasafe._method.walk import Task, patience_for
from adasafe.prox._base import Prox

RESCALE_AFTER = 60  # products, so that probes cost under a tenth of all
STEP_BUDGET = 200  # products after which the model is renewed, unless it is to judge the point
FORCING = (1e-4, 0.3)  # the range of the factor by which a step reduces the residual
RETREAT = (4, 64)  # and of that by which a refused step shortens the radius
NOISE_ULPS = 8
LAST_DIGITS = 1e-3  # by which a walk tries to beat its target at most; beyond, rounding wins
NEAR = 1e3  # times the gap that is sought: from here the next step may be the last


class Aim(NamedTuple):
    tol: Array | None
    origin: Array  # the size below which x counts as zero
    budget: Array  # of products, over all steps
    only_judges: bool  # whether to stop as soon as the point is known to be no solution


class Memory(NamedTuple):
    metric: Vector
    scaled_at: Array  # the count of products when the metric was last refined
    scaled_height: Array  # the objective's size then; 0 once x is far off, infinite to refine it
    radius: Array
    forcing: Array
    judging: Array  # whether the next model is solved to the last digit, for a verdict
    recent_gap: Array
    last_length: Array
    on_one_face: Array  # which way the next model is solved, where there is a choice
    idle: Array  # steps in a row that found only rounding
    products: Array


class Jump(NamedTuple):
    point: Point
    anchor: Anchor
    gain: Array  # in f + g
    sound: Array  # whether it is an improvement, as far as rounding shows
    evidence: Evidence


class Scales(NamedTuple):
    """Lengths are in the metric, so their squares are in the objective's units."""

    size: Array  # ‖x‖
    fog: Array  # what the rounding of x can cost in the objective
    depth: Array  # the size of the terms that cancel in ∇f
    residual: Array
    raw_residual: Array  # in the user's variables
    outward: Array  # the rate at which the objective falls as x is scaled up
    stretch: Array  # how much longer x is in this metric than in the last


def begin(metric: Vector, judging: Array) -> Memory:
    zero, unknown = jnp.zeros((), jnp.int32), jnp.full((), jnp.inf, tree.real_dtype(metric))
    return Memory(
        metric=metric,
        scaled_at=zero,
        scaled_height=unknown,
        radius=unknown,
        forcing=jnp.full_like(unknown, 0.1),
        judging=judging,
        recent_gap=jnp.zeros_like(unknown),
        last_length=unknown,
        on_one_face=jnp.array(False),
        idle=zero,
        products=zero,
    )


def step(
    curvature: Curvature, point: Point, anchor: Anchor, old: Memory, aim: Aim, wanted: Array
) -> tuple[Jump, Memory]:
    problem, x = curvature.problem, anchor.x
    eps, accuracy = tree.epsilon(x), stopping.accuracy(x)
    hessian = curvature.hessian(point, old.metric)
    penalty = problem.prox.penalty(point.x)
    height = stopping.height(point.value, penalty)

    # A verdict rests on the metric, so that must be from about here.
    stale = ~((height >= old.scaled_height / 2) & (height <= 2 * old.scaled_height))
    due = stale & (old.judging | (old.scaled_height == jnp.inf))
    due = wanted & (due | (old.products - old.scaled_at >= RESCALE_AFTER))
    metric, probes, curved = scaling.refine(old.metric, point, hessian, old.products, due)
    products = old.products + probes
    scaled_height = jnp.where(due, jnp.where(curved, height, jnp.inf), old.scaled_height)
    here = _scales(point, anchor, metric, old.metric, height, aim.origin)
    extent = jnp.maximum(here.size, jnp.sqrt(height))
    radius = jnp.where(extent > 0, extent, here.residual)
    radius = jnp.where(old.radius < jnp.inf, old.radius * here.stretch, radius)
    least_radius = 4 * eps * here.size
    radius = jnp.maximum(radius, least_radius)

    finest, target = here.depth * accuracy.residual, old.forcing * here.residual
    if aim.tol is not None:
        finest = here.depth * eps / 8
        target = jnp.maximum(
            target, 0.3 * here.residual * jnp.minimum(tree.ratio(aim.tol, here.raw_residual), 1)
        )
    in_noise = here.residual <= NOISE_ULPS * eps * (here.size + here.depth)
    judging = old.judging | in_noise | (target <= finest)
    target = jnp.where(judging, finest, target)
    tightest = target
    if aim.tol is None:
        revealing = last_digits(
            here.depth, here.size, faintest_ridge(problem.prox, x.leaves, metric.leaves)
        )
        spare = tree.like(products, target) < 10 * patience_for(x)  # a long solve needs them all
        spare &= here.outward < stopping.SETTLED * height  # and a flight has no last digits
        tightest = jnp.where(judging & spare, jnp.fmax(revealing, LAST_DIGITS * target), target)
    negligible = accuracy.at_worst * height + 10 * here.fog
    refuting = NEAR * (accuracy.at_worst * height + here.fog)
    task = Task(
        curvature=curvature,
        hessian=hessian,
        anchor=anchor,
        grad=Vector(point.grad),
        metric=metric,
        tightest=tightest,
        target=target,
        loosest=jnp.clip(
            tree.ratio(100 * accuracy.at_worst * height, here.size), target, 32 * target
        ),
        radius=radius,
        negligible=negligible,
        enough=refuting if aim.only_judges else jnp.full_like(refuting, jnp.inf),
        soft_budget=jnp.where(judging, aim.budget, STEP_BUDGET),
        budget=aim.budget - products,
    )
    model = _model_step(task, old.on_one_face, wanted)

    trial, move = problem.evaluate(model.end.x.leaves), model.end.x - x
    length = move.norm(metric)
    gain = -_change(curvature, point, trial, anchor, model.end, jnp.sqrt(height) * here.size)
    gap, slack = jnp.maximum(jnp.abs(model.gain), gain), here.fog + eps**2 * height
    reliable = judging & (due | ~stale)
    # Out to the radius, a slope of the size of rounding is believed only if f confirms it.
    confirmed = (gap > accuracy.gap * height) & (jnp.abs(gain - model.gain) < 0.2 * gap)
    level = (gap <= 2 * eps * here.depth * radius + slack) & ~confirmed
    level &= gap <= negligible  # more is worth a shorter step
    level &= model.at_radius & (radius >= extent / 2)
    # The rounding of x tilts the model more than that along a flat direction. Only where it leaves
    # f's value clear can f tell that from a narrow valley.
    is_clear = 10 * here.fog <= accuracy.gap * height
    belied = is_clear & (gap > accuracy.gap * height) & (gain < gap / 4)
    steepest = jnp.minimum(2 * eps * here.size, 2 * accuracy.at_worst * height / extent)
    belied &= (model.solved | model.at_radius) & (gap <= jnp.minimum(steepest * length, negligible))
    flat = reliable & (level | belied)
    sound = (gain >= 0.01 * jnp.maximum(model.gain, 0) - slack) & ~flat

    small = gap <= jnp.maximum(10 * here.fog, accuracy.gap * height)
    stuck = ~sound & ((radius <= least_radius) | ((length <= least_radius) & ~small))
    # Along such a direction rounding alone refuses steps, which keeps the radius from growing.
    stuck |= is_clear & ~sound & ~flat & judging & model.at_radius & (gap <= 10 * here.fog)
    idling = stuck | (judging & small & ~model.at_radius & (length >= 0.9 * old.last_length))
    idle = jnp.where(idling, old.idle + 1, jnp.where(sound & ~small, 0, old.idle))
    idle = jnp.where(flat, old.idle + stopping.STAGNANT, idle)  # another try would be the same
    # In the noise a gap can be small by chance, so the earlier ones count too.
    recent_gap = jnp.where(old.idle > 0, jnp.fmax(gap, old.recent_gap / 3), gap)
    evidence = Evidence(
        judged=reliable & model.solved,
        flat=flat,
        gap=recent_gap,
        length=length,
        within_rounding=stopping.within_rounding(move, x),
        height=height,
        penalty=penalty,
        size=here.size,
        fog=here.fog,
        idle=idle,
    )

    # A step that is lost in rounding says nothing of the model.
    poor = (
        ~(gain >= 0.25 * model.gain - slack) & ~flat & (model.at_radius | ~(length <= least_radius))
    )
    good = model.at_radius & (gain > 0.5 * model.gain - slack) & ~flat
    # Rounding can trap a short radius, so look from afar again before giving up. If that meets a
    # wall, come back faster the higher it is.
    wall = jnp.where(old.idle >= stopping.STAGNANT, tree.ratio(-gain, gap), 0)
    retreat = jnp.where(sound, 2, jnp.clip(jnp.sqrt(jnp.fmax(wall, 0)), *RETREAT))
    shrunk = jnp.fmin(radius, length) / retreat.astype(radius.dtype)
    radius_after = jnp.where(poor, shrunk, jnp.where(good, 4 * radius, radius))
    radius_after = jnp.where(stuck & (idle == stopping.STAGNANT), jnp.inf, radius_after)
    misfit = tree.ratio((Vector(trial.grad) - model.grad).dual_norm(metric), here.residual)
    forcing = jnp.clip(jnp.maximum(misfit, old.forcing / 5), *FORCING)
    near = (small | (gap <= NEAR * accuracy.gap * height)) & ~model.at_radius & (aim.tol is None)
    strayed = sound & (length > here.size / 4)
    scaled_height = jnp.where(strayed & (scaled_height < jnp.inf), 0, scaled_height)
    # Where even a short step fails, or the prox alone oversteps the radius, the scales are off.
    misjudged = stuck | (~sound & (length > 2 * radius))
    let_down = ~(sound | flat) | ~(model.solved | model.at_radius)
    return Jump(trial, model.end, gain, sound, evidence), Memory(
        metric=metric,
        scaled_at=jnp.where(due, products, old.scaled_at),
        scaled_height=jnp.where(misjudged, jnp.inf, scaled_height),
        radius=radius_after,
        forcing=jnp.where(sound, forcing, FORCING[1]),
        judging=((sound | small) & (judging | near)) | flat,
        recent_gap=jnp.where(judging & small, recent_gap, 0),
        last_length=jnp.where(judging & sound, length, 0),
        on_one_face=old.on_one_face ^ let_down,
        idle=idle,
        products=products + model.products,
    )


def last_digits(depth: Array, size: Array, ridge: Array | float) -> Array:
    """The residual below which no error in x can hide, where `ridge` is the faintest.

    Between near-equal columns one shows only down at rounding, and between equal ones by the ridge.
    """
    accuracy = stopping.accuracy(depth)
    rounding = min(accuracy.residual, NOISE_ULPS * tree.epsilon(depth)) * depth
    return jnp.fmin(rounding, accuracy.x * size * ridge)


def _model_step(task: Task, on_one_face: Array, wanted: Array) -> subproblem.Step:
    """The walk suits a separable, convex g. For others, keep to whichever way last worked."""
    prox = task.curvature.problem.prox
    if not prox.is_convex:
        return one_face.minimise(task, wanted)
    if prox.is_known_to_be_simple:
        return subproblem.minimise(task, wanted)
    walked = subproblem.minimise(task, wanted & ~on_one_face)
    return tree.where(on_one_face, one_face.minimise(task, wanted & on_one_face), walked)


def _scales(
    point: Point,
    anchor: Anchor,
    metric: Vector,
    old_metric: Vector,
    height: Array,
    origin: Array,
) -> Scales:
    x, slack = anchor.x, Vector(point.grad) + anchor.subgradient
    squares = dots(
        size=(x, x * metric),
        old_size=(x, x * old_metric),
        raw_size=(x, x),
        residual=(slack, slack / metric),
        raw_residual=(slack, slack),
        inward=(slack, x),
    )
    outward = -squares.pop("inward")
    norms = {name: jnp.sqrt(square) for name, square in squares.items()}
    size = norms["size"] * jnp.maximum(tree.ratio(origin, norms["raw_size"]), 1)
    fog = (2 * tree.epsilon(x) * size) ** 2
    # A constant in f must not set the scale either.
    depth = jnp.sqrt(2 * jnp.maximum(jnp.minimum(height, size**2), fog))
    stretch = tree.ratio(norms["size"], norms["old_size"], 1)
    return Scales(size, fog, depth, norms["residual"], norms["raw_residual"], outward, stretch)


def _change(
    curvature: Curvature, old: Point, new: Point, start: Anchor, end: Anchor, swing: Array
) -> Array:
    """Of f + g; infinite outside f's domain."""
    move, eps = end.x - start.x, tree.epsilon(start.x)

    def estimate(difference: Array, before: Array, after: Array, terms: Array) -> Array:
        """The difference of two values if it stands clear of their rounding; else by the slopes."""
        trapezium = (before + after) / 2
        doubt = jnp.maximum(jnp.abs(after - before), jnp.abs(difference - trapezium))
        return jnp.where(doubt > 30 * eps * terms, difference, trapezium)

    def of_part(
        part: Prox | None, x: PyTree, y: PyTree, u: PyTree, v: PyTree, stepsizes: PyTree
    ) -> Array | None:
        if part is None:
            return None
        before, after = (penalty_of(part, point) for point in (x, y))
        step, sizes = tree.sub(y, x), jax.tree.map(jnp.abs, tree.products(u, x))
        sums = tree.totals({"u": tree.products(u, step), "v": tree.products(v, step), "x": sizes})
        if before is not None and after is not None:
            return estimate(after - before, sums["u"], sums["v"], sums["x"]).astype(old.value.dtype)
        # u is from a short step, and its rounding must not pass for a fall in g.
        leverage = Vector(step) / Vector(stepsizes)
        if part.is_separable:
            noise = tree.norm(tree.products(leverage.leaves, x))
        else:
            noise = tree.norm(leverage.leaves) * tree.norm(x)
        slope = jnp.minimum(sums["u"] + ULPS * eps * noise, jnp.maximum(sums["u"], sums["v"]))
        return ((slope + sums["v"]) / 2).astype(old.value.dtype)

    vectors = start.x, end.x, start.subgradient, end.subgradient, start.stepsizes
    parts = curvature.problem.prox.map(of_part, *(vector.leaves for vector in vectors))
    slopes = dots(before=(Vector(old.grad), move), after=(Vector(new.grad), move))
    terms = jnp.where(curvature.exact_value, jnp.abs(old.value) + swing, jnp.inf)
    smooth = estimate(new.value - old.value, slopes["before"], slopes["after"], terms)
    total = sum(jax.tree.leaves(parts), smooth)
    return jnp.where(jnp.isfinite(total + new.value + slopes["after"]), total, jnp.inf)
