"""Penalties and sets that act on each coordinate alone."""

from collections.abc import Iterator

import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from adasafe import _tree as tree
from adasafe._node import Requirement, non_negative
from adasafe._tree import PyTree
from adasafe.prox._base import Constraint, Prox, map_leaves, require_real


def soft_threshold(v: Array, threshold: Array) -> Array:
    """Move each entry towards zero by `threshold`, and no further."""
    if jnp.iscomplexobj(v):
        killed = jnp.abs(v) <= threshold
        size = jnp.abs(jnp.where(killed, 1, v))
        return jnp.where(killed, 0, v * (1 - threshold / size).astype(v.dtype))
    # Strict, so that a zero threshold leaves the identity, with derivative 1 at v = 0 too.
    killed = jnp.abs(v) < threshold
    return jnp.where(killed, 0, v - jnp.sign(v) * threshold)


class L1(Prox):
    """The lasso penalty g(x) = Σ strengthᵢ |xᵢ|.

    `strength` is a scalar, an array that broadcasts to x, or a pytree of those.

    >>> L1(1.0)(jnp.array([3.0, -0.5]), 1.0).tolist()
    [2.0, 0.0]
    """

    strength: PyTree
    _separable = True

    def _prepare(self) -> None:
        self._set_numbers("strength")

    def _requirements(self) -> Iterator[Requirement]:
        yield non_negative("strength", self.strength)

    def __call__(self, v: PyTree, stepsize: ArrayLike = 1.0) -> PyTree:
        return map_leaves(
            lambda v, strength, stepsize: soft_threshold(v, strength * stepsize),
            v,
            strength=self.strength,
            stepsize=stepsize,
        )

    def value(self, x: PyTree) -> Array:
        def terms(x: Array, strength: Array) -> Array:
            return jnp.where(x == 0, 0, strength) * jnp.abs(x)  # an infinite strength pins to 0

        return tree.total(map_leaves(terms, x, strength=self.strength))


class NonNegative(Constraint):
    """The set x ≥ 0."""

    _separable = True

    def __call__(self, v: PyTree, stepsize: ArrayLike = 1.0) -> PyTree:
        require_real(self, v)
        return map_leaves(lambda v: jnp.where(v <= 0, 0, v), v)


class Box(Constraint):
    """The set lower ≤ x ≤ upper. Bounds broadcast to x and may be infinite.

    >>> Box(0.0, 1.0)(jnp.array([-1.0, 0.5, 2.0])).tolist()
    [0.0, 0.5, 1.0]
    """

    lower: PyTree
    upper: PyTree
    _separable = True

    def _prepare(self) -> None:
        self._set_numbers("lower", "upper")

    def _requirements(self) -> Iterator[Requirement]:
        message = "`lower` must be at most `upper`, and neither NaN; swap or correct the bounds."
        yield Requirement(lambda lower, upper: lower <= upper, (self.lower, self.upper), message)

    def __call__(self, v: PyTree, stepsize: ArrayLike = 1.0) -> PyTree:
        require_real(self, v)

        def clip(v: Array, lower: Array, upper: Array) -> Array:
            # jnp.clip would give a point on the boundary the derivative ½.
            return jnp.where(v <= lower, lower, jnp.where(v >= upper, upper, v))

        return map_leaves(clip, v, lower=self.lower, upper=self.upper)
