"""The surfaces of the ℓ1 and ℓ2 balls, over all leaves together. Neither is convex."""

from collections.abc import Iterator

import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from adasafe._jax import tree
from adasafe._jax.node import Requirement, non_negative
from adasafe._jax.tree import PyTree
from adasafe.prox._arguments import as_floats, finite, scalar
from adasafe.prox._base import Constraint
from adasafe.prox._numerics import divided, length, phase, ravel, times
from adasafe.prox._simplex import cut


class _Sphere(Constraint):
    radius: ArrayLike = 1.0
    is_convex = False

    def _prepare(self) -> None:
        self._set_numbers("radius")

    def parameter_requirements(self) -> Iterator[Requirement]:
        yield non_negative("radius", self.radius)
        yield finite("radius", self.radius)

    @staticmethod
    def _project(v: Array, radius: Array) -> Array:
        raise NotImplementedError

    def __call__(self, v: PyTree, stepsize: ArrayLike = 1.0) -> PyTree:
        flat, unravel = ravel(as_floats(v))
        if flat.size == 0:
            raise ValueError(f"`prox` is an {type(self).__name__} with no entries; enlarge x.")
        return unravel(self._project(flat, scalar("radius", self.radius, flat)))


class L1Sphere(_Sphere):
    """The set Σ |xᵢ| = radius. From inside it, an entry of zero moves up.

    >>> L1Sphere(1.0)(jnp.array([-0.5, 0.0])).tolist()
    [-0.75, 0.25]
    """

    @staticmethod
    def _project(v: Array, radius: Array) -> Array:
        signs = jnp.where(v == 0, 1, phase(v))
        return times(cut(tree.products(signs, v), radius).excess, signs)


class L2Sphere(_Sphere):
    """The set ‖x‖₂ = radius. The origin goes to the point whose entries are all alike.

    >>> L2Sphere(10.0)(jnp.array([0.0, -0.5])).tolist()
    [0.0, -10.0]
    """

    @staticmethod
    def _project(v: Array, radius: Array) -> Array:
        v = jnp.where(jnp.all(v == 0), 1, v)
        return times(radius, divided(v, length(v)))
