"""The second-order view of a problem: products with f's Hessian and with the prox's Jacobian."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from adasafe._jax import tree
from adasafe._jax.program import has_derivative
from adasafe._jax.tree import PyTree
from adasafe._jax.vector import Vector
from adasafe._method.measure import Point
from adasafe._method.problem import Blocks, Problem

Linear = Callable[[Vector], Vector]


class Curvature(NamedTuple):
    """Where JAX cannot differentiate the gradient or the prox, differences stand in."""

    problem: Problem
    exact_hessian: bool
    exact_jacobian: bool
    exact_value: Array | bool = True  # whether f's value is all of f, and so shows a step's gain

    @classmethod
    def of(cls, problem: Problem, x: PyTree) -> "Curvature":
        one = jnp.ones((), tree.real_dtype(x))
        return cls(
            problem,
            has_derivative(lambda x: problem.evaluate(x).grad, x),
            has_derivative(lambda v: problem.prox(v, one), x),
        )

    def without_g(self) -> "Curvature":
        return self._replace(problem=self.problem._replace(prox=Blocks(None)))

    def coarsen(self, metric: Vector) -> Vector:
        """The nearest metric that the prox allows."""
        return self.problem.prox.coarsen(metric)

    def prox(self, z: Vector, stepsizes: Vector) -> Vector:
        """For stepsizes that are a multiple of a coarsened metric's reciprocal."""
        return self.problem.prox.at(z, stepsizes)

    def hessian(self, point: Point, metric: Vector) -> Linear:
        def gradient(x: Vector) -> Vector:
            return Vector(self.problem.evaluate(x.leaves).grad)

        x = Vector(point.x)
        if self.exact_hessian:
            product = jax.linearize(gradient, x)[1]
            # A Hölder gradient has an infinite derivative at its kink, often where x is pinned.
            return lambda p: product(p).map(lambda entry: jnp.where(jnp.isfinite(entry), entry, 0))
        # Halfway, in digits, between the rounding of x and a step that would change f entirely.
        scales = (
            x.norm(metric),
            jnp.sqrt(jnp.abs(point.value)),
            Vector(point.grad).dual_norm(metric),
        )
        whole = sum(scales)
        reach = jnp.sqrt(tree.epsilon(x) * whole * jnp.maximum(scales[1], 1e-3 * whole))
        return _differences(gradient, x, Vector(point.grad), reach, metric)

    def jacobian(self, z: Vector, stepsizes: Vector) -> tuple[Vector, Linear]:
        """The prox's output too."""

        def prox(z: Vector) -> Vector:
            return self.prox(z, stepsizes)

        if self.exact_jacobian:
            return jax.linearize(prox, z)
        x, metric = prox(z), 1 / stepsizes
        return x, _differences(prox, z, x, tree.epsilon(z) ** 0.5 * z.norm(metric), metric)


def _differences(
    function: Linear, point: Vector, value: Vector, reach: Array, metric: Vector
) -> Linear:
    reach = jnp.where(reach > 0, reach, tree.epsilon(point))

    def product(direction: Vector) -> Vector:
        length = direction.norm(metric)
        return (function(point + direction * tree.ratio(reach, length)) - value) * (length / reach)

    return product
