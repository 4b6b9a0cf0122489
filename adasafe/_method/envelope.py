"""A problem whose tied proxes can be swapped, while it runs, for smooth terms in f.

A prox is tied if all its coordinates must share one stepsize. Its stand-in is the least of
g(p) + ⟨u, x − p⟩ + ½ρ‖x − p‖² over p, which leaves every coordinate free to have its own.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array
from jax.tree_util import Partial

from adasafe._jax import sharding, tree
from adasafe._jax.closure import frozen
from adasafe._jax.tree import PyTree
from adasafe._jax.vector import Vector
from adasafe._method.measure import Point
from adasafe._method.problem import Blocks, Problem
from adasafe.prox._base import Prox
from adasafe.prox._calculus import _Derived


def tied_parts(prox: Blocks, x: PyTree) -> Blocks:
    """Those alone, with None for the rest."""

    def if_tied(part: Prox | None, metric: PyTree) -> Prox | None:
        if part is None:
            return None
        coarse = jax.eval_shape(part.coarsen_metric, metric)
        return None if jax.tree.map(jnp.shape, coarse) == jax.tree.map(jnp.shape, metric) else part

    return Blocks(prox.map(if_tied, Vector(x).ones().leaves))


class Envelope(NamedTuple):
    is_on: Array
    duals: Vector  # u
    weights: Vector  # ρ

    def split(self, tied: Blocks, x: Vector) -> tuple[Vector, Vector]:
        """The minimising p, and the subgradient there: the next duals."""
        shifted = x + self.duals / self.weights
        nearest = tied.at(shifted, 1 / self.weights)
        return nearest, (shifted - nearest) * self.weights

    def applied(self, problem: Problem, tied: Blocks) -> Problem:
        parts = tied.map(
            lambda part, own: _Released(part, self.is_on) if part else own, problem.prox.parts
        )
        return Problem(problem.f, Partial(_evaluate, problem, tied, self), Blocks(parts))


def _evaluate(problem: Problem, tied: Blocks, envelope: Envelope, x: PyTree) -> Point:
    def added(x: Vector) -> tuple[Array, Vector]:
        nearest, duals = envelope.split(tied, x)
        nearest, pulls, violation = frozen((nearest, envelope.duals + duals, x - nearest))
        value = tied.penalty(nearest.leaves) + pulls @ violation / 2
        return value.astype(own.value.dtype), duals

    def nothing(x: Vector) -> tuple[Array, Vector]:
        return sharding.vary_like((jnp.zeros_like(own.value), x.zeros()), (x, envelope))

    own = problem.evaluate(x)
    value, pull = jax.lax.cond(envelope.is_on, added, nothing, Vector(x))
    return Point(x, own.value + value, tree.add(own.grad, pull.leaves))


class _Released(_Derived):
    """`prox`, or no prox at all."""

    is_released: Array

    def __call__(self, v: PyTree, stepsize: PyTree = 1.0) -> PyTree:
        def apply(v: PyTree) -> PyTree:
            return tree.cast(self.prox(v, self.prox.compact_stepsize(stepsize)), v)

        return jax.lax.cond(self.is_released, lambda v: v, apply, v)

    def value(self, x: PyTree) -> Array:
        return jnp.where(self.is_released, 0, self.prox.value(x))

    def coarsen_metric(self, metric: PyTree) -> PyTree:
        coarse = Vector(metric).spelled_out(self.prox.coarsen_metric(metric)).leaves
        return tree.where(self.is_released, metric, coarse)

    def compact_stepsize(self, stepsize: PyTree) -> PyTree:
        return stepsize
