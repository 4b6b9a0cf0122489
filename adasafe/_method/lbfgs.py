"""Proximal L-BFGS around Algorithm 1, at one gradient a step, for any prox.

The plain step is Ou and Themelis's, with the short Barzilai-Borwein stepsize as its oracle. To the
prox's input it adds a correction from Nocedal's two-loop recursion. The prox's Jacobian filters the
secant pairs, so that acts on the free variables alone, as in structured PANOC (Pas, Schuurmans and
Patrinos, 2022). A step must pass Zhang and Hager's non-monotone test; if it fails, the correction
shrinks, and then the stepsize.

The j-th step may be a corrected one only if its error is within a bound that falls like 1/j². So
either those errors tend to zero, or there is a last one, after which this is Algorithm 1.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from adasafe._jax import tree
from adasafe._jax.vector import Vector
from adasafe._method import candidate, retry, termination
from adasafe._method.candidate import Candidate, Goal
from adasafe._method.curvature import Curvature, Linear
from adasafe._method.driver import Step
from adasafe.rules._protocol import Secant
from adasafe.rules._safeguard import safe_stepsize

PAIRS = 4
PI = 1.05  # the paper's π
AVERAGING = 0.85  # Zhang and Hager's η
MOST_CHANGE = 10  # of the stepsize at a time
BOUND_FROM = 1e4  # the bound is the first error, times (this / j)²


class Memory(NamedTuple):
    s: Vector  # the last steps, newest first
    y: Vector  # and the changes in the subgradient of f + g
    stepsize: Array
    previous_stepsize: Array
    share: Array  # of the correction
    stays_inside: Array
    allowed_rise: Array
    first_error: Array
    steps: Array


class LBFGS(NamedTuple):
    curvature: Curvature
    goal: Goal
    metric: Vector  # as the prox can take it
    first_stepsize: Array

    is_nested = False
    patience = 30

    def init(self, start: Candidate) -> Memory:
        empty = start.x.map(lambda leaf: jnp.zeros_like(jnp.stack([leaf] * PAIRS)))
        zero, gamma = jnp.zeros_like(start.value), self.first_stepsize
        return Memory(empty, empty, gamma, gamma, zero, jnp.array(False), zero, zero, zero)

    def step(self, old: Candidate, memory: Memory) -> tuple[Step, Memory]:
        gamma, curvature = memory.stepsize, self.curvature
        stepsizes = gamma / self.metric
        forward = old.x - old.grad * stepsizes
        plain, jacobian = curvature.jacobian(forward, stepsizes)  # line 4
        correction = _correction(memory, jacobian, jacobian(plain - old.x), stepsizes)
        z = forward + correction.map(lambda c: jnp.where(jnp.isfinite(c), c, 0)) * memory.share
        new = candidate.step_to(curvature, old, z, stepsizes, memory.stays_inside)

        s, y = new.x - old.x, new.grad - old.grad
        free_y = jacobian(y * stepsizes)
        mapping = termination.gradient_mapping(old.x, old.grad, plain, stepsizes, self.goal.capped)
        pairs = {"yy": (y, y * stepsizes), "free_yy": (free_y, free_y / stepsizes)}
        trial = candidate.measured(
            curvature, self.goal, old, new, mapping, free_sy=(s, free_y / stepsizes), **pairs
        )

        is_plain, j = memory.share == 0, memory.steps + 1
        slack = memory.allowed_rise - trial.change
        is_bounded = is_plain | (trial.error <= memory.first_error * (BOUND_FROM / j) ** 2)
        taken = trial.is_finite & (slack >= -trial.noise) & is_bounded
        has_pair = (old.residual < jnp.inf) & (memory.steps > 0)
        y = tree.where(has_pair, y + new.subgradient - old.subgradient, y)

        def pushed(buffer: Array, newest: Array) -> Array:
            return jnp.where(taken, jnp.concatenate([newest[None], buffer[:-1]]), buffer)

        moved = memory._replace(
            stepsize=_next_stepsize(memory, trial.sums, is_plain),
            previous_stepsize=gamma,
            share=jnp.ones_like(gamma),
            stays_inside=jnp.array(False),
            allowed_rise=jnp.where(slack < jnp.inf, AVERAGING * jnp.maximum(slack, 0), 0),
            first_error=jnp.where(j == 1, trial.error, memory.first_error),
            steps=j,
        )
        goes_inside = ~trial.is_finite & ~memory.stays_inside & curvature.problem.prox.is_convex
        shorter = jnp.where(memory.share < 0.05, 0, memory.share / 4)
        stayed = memory._replace(
            stepsize=jnp.where(is_plain & ~goes_inside, retry.BACK_OFF * gamma, gamma),
            share=jnp.where(goes_inside, memory.share, shorter),
            stays_inside=memory.stays_inside | goes_inside,
        )
        buffers = {"s": memory.s.map(pushed, s), "y": memory.y.map(pushed, y)}
        at_rounding = taken & (trial.error <= 3 * trial.least_error)
        step = Step(trial, taken, gamma, jnp.int32(1), is_spent=at_rounding)
        return step, tree.where(taken, moved, stayed)._replace(**buffers)


def _next_stepsize(memory: Memory, sums: dict[str, Array], is_plain: Array) -> Array:
    """Lines 1 to 3. After a corrected step Algorithm 1 starts anew, which any stepsize may."""
    gamma = memory.stepsize
    ss, sy, yy = sums["proximal"] * gamma, sums["sy"], sums["yy"] / gamma
    safe = safe_stepsize(Secant((), (), ss, sy, yy, yy, gamma, memory.previous_stepsize, 0), PI)
    factor = jnp.maximum(tree.ratio(sums["free_sy"], sums["free_yy"]), tree.ratio(sy, sums["yy"]))
    fast = gamma * jnp.clip(jnp.where(factor > 0, factor, 2), 1 / MOST_CHANGE, MOST_CHANGE)
    return jnp.minimum(fast, jnp.where(is_plain, safe, retry.ceiling(gamma) ** 0.5))


def _correction(memory: Memory, jacobian: Linear, plain: Vector, stepsizes: Vector) -> Vector:
    """The step of the two-loop recursion, less the `plain` one."""

    def first(q: Vector, pair: tuple[Vector, Vector]) -> tuple[Vector, tuple]:
        s, y = jacobian(pair[0]), jacobian(pair[1] * stepsizes) / stepsizes
        sums = tree.totals({"sy": tree.products(s, y), "sq": tree.products(s, q)})
        rho = tree.ratio(1, sums["sy"])
        return q - y * (rho * sums["sq"]), (s, y, rho, sums["sq"])

    def second(d: Vector, terms: tuple) -> tuple[Vector, None]:
        s, y, rho, sq = terms
        return d + s * (rho * (sq - y @ d)), None

    q, terms = jax.lax.scan(first, plain / stepsizes, (memory.s, memory.y))
    return jax.lax.scan(second, q * stepsizes, terms, reverse=True)[0] - plain
