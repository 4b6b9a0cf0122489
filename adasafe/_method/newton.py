"""Proximal Newton steps with a dense Hessian (Lee, Sun and Saunders, 2014), for any prox.

The model is damped by D/σ for the Hessian's diagonal D, as in Levenberg and Marquardt's method.
With many unknowns a step moves a working set, and holds the rest fixed.
"""

from dataclasses import dataclass
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from adasafe._jax import sharding, tree
from adasafe._jax.vector import Vector
from adasafe._method import candidate, scaling, semismooth, termination
from adasafe._method.candidate import Candidate, Goal
from adasafe._method.curvature import Curvature
from adasafe._method.driver import Step

WHOLE, WORKING_SET = 1024, 512  # the most unknowns that a step moves all of; and else how many
LARGEST = 2**16  # beyond, a working set is too small a part of x
MOST_SHIFTS = 10  # steps with an indefinite Hessian, which converge no faster than L-BFGS


def size_of_step(unknowns: int) -> int:
    return unknowns if unknowns <= WHOLE else WORKING_SET


class Memory(NamedTuple):
    sigma: Array
    metric: Array
    shift: Array
    shifts: Array  # steps that needed one
    in_set: Array
    stays_inside: Array


@dataclass(frozen=True)
class Newton:
    """For an x that is one real vector."""

    curvature: Curvature
    goal: Goal

    is_nested = True
    patience = 8

    def init(self, start: Candidate) -> Memory:
        one, no = jnp.ones_like(start.value), jnp.array(False)
        in_set = jnp.zeros_like(start.x.leaves, bool)
        return Memory(one, self.goal.metric.leaves, 0 * one, jnp.int32(0), in_set, no)

    def step(self, old: Candidate, memory: Memory) -> tuple[Step, Memory]:
        curvature, x, grad, eps = self.curvature, old.x.leaves, old.grad.leaves, tree.epsilon(old.x)
        mapping, chosen, is_crowded = self._working_set(old, memory)
        in_set = chosen.spread(jnp.ones(chosen.count, bool), memory.in_set & False)
        product = curvature.hessian(old.point, Vector(memory.metric))
        hessian = curvature.matrix(
            lambda d: chosen.of(product(Vector(chosen.spread(d))).leaves), chosen.of(x)
        )
        hessian = (hessian + hessian.T) / 2
        diagonal = jnp.fmax(
            jnp.abs(jnp.diagonal(hessian)), chosen.of(scaling.implied(old.point).leaves)
        )
        diagonal = jnp.where(
            (diagonal > 0) & (diagonal < jnp.inf), diagonal, chosen.of(memory.metric)
        )
        metric = chosen.spread(diagonal, memory.metric)
        shift = _shift(hessian, diagonal, memory.shift)
        convex = hessian + jnp.diag(shift * diagonal)

        # Outside the set the stepsizes are next to zero, so that any prox holds x there.
        coarse = curvature.coarsen(Vector(jnp.where(in_set, metric, metric / eps**3))).leaves
        model = semismooth.Model(
            curvature, x, grad, convex, diagonal, memory.sigma / coarse, chosen
        )
        if curvature.problem.prox.is_convex:
            z, stepsizes, is_solved, is_easy = _proximal_step(model, metric / coarse, memory.sigma)
        else:
            z, stepsizes = Vector(model.on_face(old.stepsizes.leaves)), old.stepsizes
            is_solved = is_easy = jnp.array(True)
        held = None if chosen.indices is None else ~in_set
        new = candidate.step_to(curvature, old, z, stepsizes, memory.stays_inside, held)
        cap = termination.capped(Vector(metric), new.x)
        goal = self.goal._replace(metric=Vector(metric), capped=cap)
        trial = candidate.measured(curvature, goal, old, new, mapping)

        s = chosen.of((new.x - old.x).leaves)
        taken = trial.is_finite & (trial.change <= trial.noise)
        overshoot = trial.excess - tree.dot(s, tree.matmul(convex, s)) / 2
        is_good = taken & is_solved & (overshoot <= trial.noise - trial.change)
        goes_inside = ~trial.is_finite & ~memory.stays_inside
        growth = jnp.where(taken | goes_inside, 1, 0.1)
        growth = jnp.where(is_good, jnp.where(is_easy, 30, 3), growth)
        sigma = jnp.minimum(memory.sigma * growth.astype(x.dtype), 0.002 / eps)
        shifts = memory.shifts + (shift > eps**0.25).astype(jnp.int32)
        step = Step(
            trial,
            taken,
            stepsize=jnp.ones_like(sigma),
            gradients=jnp.int32(chosen.count + 1),
            is_spent=is_crowded | (shifts > MOST_SHIFTS),
            is_improving=sigma > memory.sigma,
        )
        stays_inside = ~taken & (memory.stays_inside | goes_inside)
        return step, Memory(sigma, metric, shift, shifts, in_set, stays_inside)

    def _working_set(
        self, old: Candidate, memory: Memory
    ) -> tuple[Vector, semismooth.Subset, Array]:
        """Those of the last set that are still free, then the worst violators.

        Also the gradient mapping, and whether there is no room for a violator.
        """
        size, count = len(old.x.leaves), size_of_step(len(old.x.leaves))
        cap = termination.capped(Vector(memory.metric), old.x)
        stepsizes = 1 / self.curvature.coarsen(cap)
        plain, jacobian = self.curvature.jacobian(old.x - old.grad * stepsizes, stepsizes)
        mapping = termination.gradient_mapping(old.x, old.grad, plain, stepsizes, cap)
        if count == size:
            return mapping, semismooth.Subset(None, size, size), jnp.array(False)
        stays = memory.in_set & (jacobian(old.x.noise(0) * stepsizes).leaves != 0)
        ranks = jnp.where(stays, jnp.inf, mapping.leaves / jnp.max(mapping.leaves))
        indices = jax.lax.top_k(ranks.astype(jnp.float32), count)[1]
        return mapping, semismooth.Subset(indices, count, size), jnp.sum(stays) == count


def _proximal_step(
    model: semismooth.Model, ratios: Array, sigma: Array
) -> tuple[Vector, Vector, Array, Array]:
    """A shorter proximal step from the model's minimiser gives exact zeros, and a subgradient.

    Returns its input and stepsizes, and whether the model was solved, and solved easily.
    `ratios` are those of the metric to the one that the prox can take.
    """
    found, chosen = model.minimise(), model.subset
    longest = 1 / tree.least(chosen.of(ratios))
    length = jnp.clip(0.1 * found.accuracy * sigma, 1 / chosen.count, longest)
    share, end = jnp.minimum(length / sigma, 1), model.x + chosen.spread(found.d)
    z, stepsizes = end + share * (found.z - end), share * model.stepsizes
    return Vector(z), Vector(stepsizes), found.is_solved, found.steps <= 3


def _shift(hessian: Array, diagonal: Array, last: Array) -> Array:
    """The multiple of the diagonal that makes it positive (Nocedal and Wright, Algorithm 3.3)."""
    units, least = jax.lax.rsqrt(diagonal), 8 * len(diagonal) * tree.epsilon(diagonal)
    scaled, identity = hessian * jnp.outer(units, units), jnp.eye(len(units), dtype=units.dtype)

    def attempt(carry: tuple[Array, Array]) -> tuple[Array, Array]:
        shift = 10 * carry[0]
        factor = jax.lax.linalg.cholesky(scaled + shift * identity, symmetrize_input=False)
        return shift, jnp.isnan(factor[-1, -1]) & (shift < 1 / least)

    first = jnp.maximum(last / 1000, least / 10), jnp.array(True)
    shift = sharding.while_loop(lambda carry: carry[1], attempt, first)[0]
    return jnp.where(shift > 2 * least, shift, 0)
