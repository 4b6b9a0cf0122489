"""Metrics M = H + σK for the primal-dual iteration, where H bounds ∇²f, and K bounds LᵀWL.

The weights W make each row of L about as stiff as f is, so the scale of a row has no effect.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from adasafe._jax import sharding, tree
from adasafe._jax.tree import PyTree
from adasafe._jax.vector import Vector, dots
from adasafe._method import scaling
from adasafe._method.curvature import Curvature, Linear
from adasafe._method.measure import Point
from adasafe._terms.lagrangian import Terms

PROBES, POWER_STEPS = 8, 6
Stepper = Callable[[Vector, Vector], tuple[Vector, Vector]]  # x and a gradient to x⁺ and ∂g there


class Diagonal(NamedTuple):
    weights: Vector
    curved: Array  # whether f is, at the start
    products: Array  # that the set-up took
    of_f: Vector
    of_terms: Vector

    def stepper(self, curvature: Curvature, a: Array, b: Array) -> Stepper:
        """Proximal gradient steps in the metric aH + bK."""
        stepsizes = 1 / (self.of_f * a + self.of_terms * b)

        def step(x: Vector, grad: Vector) -> tuple[Vector, Vector]:
            forward = x - grad * stepsizes
            new = curvature.prox(forward, stepsizes)
            return new, (forward - new) / stepsizes

        return step

    def squares(self, d: Vector) -> tuple[Array, ...]:
        """In H and in K."""
        return tuple(dots(f=(d, d * self.of_f), terms=(d, d * self.of_terms)).values())


def diagonal(curvature: Curvature, terms: Terms, point: Point, guess: PyTree) -> Diagonal:
    guess, seed = Vector(point.x).spelled_out(guess), jnp.zeros((), jnp.int32)
    hessian = curvature.hessian(point, guess)
    of_f, first, _, curved, _ = scaling.refine(guess, point, hessian, seed)
    weights = row_weights(terms, point.x, of_f)
    normal, level = _normal(terms, weights, point.x), point._replace(grad=tree.scale(0, point.x))
    of_terms, second, *_ = scaling.refine(of_f, level, normal, seed)
    bounds = (
        _bound(hessian, curvature.coarsen(of_f), point.x),
        _bound(normal, curvature.coarsen(of_terms), point.x),
    )
    products = jnp.maximum(first, second + PROBES // 2) + POWER_STEPS
    return Diagonal(
        weights, curved, products, bounds[0], bounds[1] + of_f * tree.epsilon(guess) ** 2
    )


def row_weights(terms: Terms, x: PyTree, metric: Vector) -> Vector:
    """The reciprocal of the diagonal of L D⁻¹ Lᵀ, from probes."""
    like = jax.tree.map(lambda leaf: jnp.zeros(leaf.shape, leaf.dtype), Vector(x))
    like = sharding.vary_like(like, x)

    def add(seed: Array, total: Vector) -> Vector:
        image = terms.forward((like.noise(seed) * metric.map(jax.lax.rsqrt)).leaves)
        return total + Vector(tree.products(image, image)) / PROBES

    def of_term(squares: Any) -> Any:
        level, shape = scaling.log_norms(Vector(squares))
        return ((shape + level) * -2).map(jnp.exp).leaves

    zeros = sharding.vary_like(terms.image(like.leaves).ones().zeros(), x)
    squares = jax.lax.fori_loop(jnp.int32(0), jnp.int32(PROBES), add, zeros)
    return terms.coarsen(Vector(tuple(map(of_term, squares.leaves))))


def _normal(terms: Terms, weights: Vector, x: PyTree) -> Linear:
    return lambda d: Vector(terms.adjoint((terms.image(d.leaves) * weights).leaves, x))


def _bound(operator: Linear, metric: Vector, x: PyTree) -> Vector:
    """The multiple of `metric` that about bounds the operator, by the power method."""

    def step(_: Array, carry: tuple[Vector, Array]) -> tuple[Vector, Array]:
        image = operator(carry[0]) / metric
        growth = image.norm(metric)
        return image * tree.ratio(1, growth), growth

    first = Vector(x).noise(0) * metric.map(jax.lax.rsqrt), jnp.zeros((), tree.real_dtype(x))
    return (
        metric
        * jax.lax.fori_loop(
            jnp.int32(0), jnp.int32(POWER_STEPS), step, sharding.vary_like(first, x)
        )[1]
    )
