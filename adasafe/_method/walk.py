"""A subproblem, and the state of the walk over faces that solves it."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from adasafe._jax import tree
from adasafe._jax.vector import Vector, dots
from adasafe._method.curvature import Curvature, Linear
from adasafe._method.face import ULPS, Anchor, Search

LEAP = 30  # a subgradient is reused at a stepsize this much larger, at most
MARGIN = 0.7  # of the target, for the residual along a face; the rest is for that across it


def patience_for(x: Vector) -> Array:
    """The products after which a walk counts as long."""
    return 100 + 10 * tree.size(x)


class Task(NamedTuple):
    curvature: Curvature
    hessian: Linear
    anchor: Anchor
    grad: Vector
    metric: Vector  # D: steps are measured in it, and residuals in its inverse
    tightest: Array  # the residual to try for at first
    target: Array  # the one to reach
    loosest: Array  # and the one to settle for, in the end
    radius: Array  # the longest step
    negligible: Array  # a gain that rounding may hide
    enough: Array  # a gain at which to stop
    soft_budget: Array  # products after which no new face is begun
    budget: Array

    def target_after(self, products: Array) -> Array:
        """Rounding can bar the last digit, so a long walk settles for less."""
        patience = patience_for(self.grad)
        spent = products.astype(patience.dtype) / patience
        relaxed = jnp.where(spent < 1 / 3, self.tightest, self.target) * (1 + spent**2)
        return jnp.minimum(relaxed, self.loosest)


class Walk(NamedTuple):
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
    has_crossed: Array  # whether any step has left its face by more than rounding
    solved: Array
    at_radius: Array
    finished: Array
    products: Array
    cycles: Array


class Frame(NamedTuple):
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


class Stride(NamedTuple):
    length: Array
    curvature: Array  # of the model, along the direction
    reach: Array  # ‖d‖ at the end
    at_radius: Array


def stride(task: Task, d: Vector, search: Search, image: Vector) -> Stride:
    """From d to the model's minimum along p, or to the radius. `image` is (H + G)p."""
    p, weighted = search.direction, search.direction * task.metric
    sums = dots(curvature=(p, image), pp=(p, weighted), dp=(d, weighted), dd=(d, d * task.metric))
    curvature, pp, dp, dd = (sums[name] for name in ("curvature", "pp", "dp", "dd"))
    to_radius = tree.ratio(jnp.sqrt(dp**2 + pp * jnp.maximum(task.radius**2 - dd, 0)) - dp, pp)
    to_minimum = tree.ratio(search.size, curvature, jnp.inf)
    length = jnp.minimum(to_minimum, to_radius)
    reach = jnp.sqrt(jnp.maximum(dd + length * (2 * dp + length * pp), 0))
    return Stride(length, curvature, reach, ~(to_minimum < to_radius) & (pp > 0))


def beyond_rounding(
    move: Vector, rounding: Vector, x: Vector, d: Vector, magnified: Array | int
) -> Vector:
    """The entries of a move from x + d that are more than rounding."""

    def entries(move: Array, rounding: Array, x: Array, d: Array) -> Array:
        limit = rounding + ULPS * tree.epsilon(x) * (jnp.abs(x) + jnp.abs(d))
        return jnp.where(jnp.abs(move) > tree.like(magnified, limit) * limit, move, 0)

    return move.map(entries, rounding, x, d)
