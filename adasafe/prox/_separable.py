"""Penalties and sets that act on each coordinate alone."""

from collections.abc import Iterator
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from adasafe._jax import tree
from adasafe._jax.node import Requirement, non_negative
from adasafe._jax.tree import PyTree
from adasafe.prox._arguments import fitted, map_leaves, require_real
from adasafe.prox._base import Constraint, Prox, Weighted
from adasafe.prox._numerics import magnitude, phase, threshold_of, times, weighted


def soft_threshold(v: Array, threshold: Array) -> Array:
    """Move each entry towards zero by `threshold`, and no further."""
    # Strict, so that a zero threshold leaves the identity, with derivative 1 at v = 0 too.
    killed = jnp.abs(v) < threshold
    if jnp.iscomplexobj(v):
        return jnp.where(killed, 0, v - times(jnp.where(killed, 0, threshold), phase(v)))
    return jnp.where(killed, 0, v - jnp.where(v < 0, -threshold, threshold))


def clip(v: Array, lower: Array, upper: Array) -> Array:
    # jnp.clip, and so optax's box, would give a point on the boundary the derivative ½.
    return jnp.where(v <= lower, lower, jnp.where(v >= upper, upper, v))


def ordered_bounds(lower: PyTree, upper: PyTree) -> Iterator[Requirement]:
    message = "`lower` must be at most `upper`, and neither NaN; swap or correct the bounds."
    yield Requirement(lambda lower, upper: lower <= upper, (lower, upper), message)
    message = "No number is above `lower` = inf or below `upper` = -inf; correct the sign."
    yield Requirement(lambda a, b: (a < jnp.inf) & (b > -jnp.inf), (lower, upper), message)


def l1_value(name: str, strength: PyTree, x: PyTree) -> Array:
    return tree.total(map_leaves(lambda x, c: weighted(c, magnitude(x)), x, **{name: strength}))


def _ridge_value(name: str, strength: PyTree, x: PyTree) -> Array:
    terms = map_leaves(lambda x, c: weighted(c, tree.products(x, x)), x, **{name: strength})
    return tree.total(terms) / 2


def _ridge_conjugate(x: Array, strength: Array) -> Array:
    square = tree.products(x, x)
    return tree.ratio(square / 2, strength, jnp.where(x == 0, 0, jnp.inf))


def _shrink(v: Array, amount: Array) -> Array:
    return v / (1 + amount).astype(v.dtype)


class L1(Weighted):
    """The lasso penalty g(x) = Σ strengthᵢ |xᵢ|.

    `strength` is a scalar, an array that broadcasts to x, or a pytree of those.

    >>> L1(1.0)(jnp.array([3.0, -0.5]), 1.0).tolist()
    [2.0, 0.0]
    """

    is_separable = True
    reaches_zero = True
    is_homogeneous = True

    def __call__(self, v: PyTree, stepsize: ArrayLike = 1.0) -> PyTree:
        return map_leaves(
            lambda v, strength, stepsize: soft_threshold(v, threshold_of(strength, stepsize)),
            v,
            strength=self.strength,
            stepsize=stepsize,
        )

    def value(self, x: PyTree) -> Array:
        return l1_value("strength", self.strength, x)

    def penalty_terms(self, x: PyTree) -> dict[str, Any] | None:
        return {"l1": self.strength}


class Ridge(Weighted):
    """The penalty g(x) = ½ Σ strengthᵢ |xᵢ|².

    >>> Ridge(3.0)(jnp.array([4.0, -2.0]), 1.0).tolist()
    [1.0, -0.5]
    """

    is_separable = True

    def __call__(self, v: PyTree, stepsize: ArrayLike = 1.0) -> PyTree:
        return map_leaves(
            lambda v, strength, stepsize: _shrink(v, threshold_of(strength, stepsize)),
            v,
            strength=self.strength,
            stepsize=stepsize,
        )

    def value(self, x: PyTree) -> Array:
        return _ridge_value("strength", self.strength, x)

    def conjugate_value(self, x: PyTree) -> Array:
        return tree.total(map_leaves(_ridge_conjugate, x, strength=self.strength))

    def penalty_terms(self, x: PyTree) -> dict[str, Any] | None:
        return {"l2": self.strength}


class ElasticNet(Prox):
    """The penalty g(x) = Σ l1ᵢ |xᵢ| + ½ Σ l2ᵢ |xᵢ|².

    >>> ElasticNet(1.0, 3.0)(jnp.array([5.0, -0.5]), 1.0).tolist()
    [1.0, 0.0]
    """

    l1: PyTree
    l2: PyTree
    is_separable = True
    reaches_zero = True

    def _prepare(self) -> None:
        self._set_numbers("l1", "l2")

    def parameter_requirements(self) -> Iterator[Requirement]:
        yield non_negative("l1", self.l1)
        yield non_negative("l2", self.l2)

    def __call__(self, v: PyTree, stepsize: ArrayLike = 1.0) -> PyTree:
        return map_leaves(
            lambda v, l1, l2, stepsize: _shrink(
                soft_threshold(v, threshold_of(l1, stepsize)), threshold_of(l2, stepsize)
            ),
            v,
            l1=self.l1,
            l2=self.l2,
            stepsize=stepsize,
        )

    def value(self, x: PyTree) -> Array:
        return l1_value("l1", self.l1, x) + _ridge_value("l2", self.l2, x)

    def penalty_terms(self, x: PyTree) -> dict[str, Any] | None:
        return {"l1": self.l1, "l2": self.l2}


class NonNegativeL1(Weighted):
    """The lasso penalty g(x) = Σ strengthᵢ xᵢ on the set x ≥ 0.

    >>> NonNegativeL1(1.0)(jnp.array([3.0, -3.0]), 1.0).tolist()
    [2.0, 0.0]
    """

    is_separable = True
    reaches_zero = True
    is_homogeneous = True

    def __call__(self, v: PyTree, stepsize: ArrayLike = 1.0) -> PyTree:
        require_real(self, v)

        def shift(v: Array, strength: Array, stepsize: Array) -> Array:
            threshold = threshold_of(strength, stepsize)
            return jnp.where(v <= threshold, 0, v - threshold)

        return map_leaves(shift, v, strength=self.strength, stepsize=stepsize)

    def value(self, x: PyTree) -> Array:
        require_real(self, x)
        return l1_value("strength", self.strength, x) + NonNegative().value(x)

    def penalty_terms(self, x: PyTree) -> dict[str, Any] | None:
        return {"l1": self.strength, "lower": 0.0}


class Pinball(Prox):
    """The loss of quantile regression, for errors x = prediction − target.

    An error below zero costs `level` times its size, and one above 1 − `level` times. So
    `Term(Translated(Pinball(0.9), y), A)` fits the 90% quantile of y.

    >>> Pinball(0.75)(jnp.array([-2.0, 0.1, 2.0]), 1.0).tolist()
    [-1.25, 0.0, 1.75]
    """

    level: PyTree
    is_separable = True
    is_homogeneous = True

    def _prepare(self) -> None:
        self._set_numbers("level")

    def parameter_requirements(self) -> Iterator[Requirement]:
        message = "`level` must lie between 0 and 1; pass 0.9 for the 90% quantile."
        yield Requirement(lambda level: (level > 0) & (level < 1), (self.level,), message)

    def __call__(self, v: PyTree, stepsize: ArrayLike = 1.0) -> PyTree:
        require_real(self, v)

        def shrink(v: Array, level: Array, stepsize: Array) -> Array:
            return v - clip(v, -level * stepsize, (1 - level) * stepsize)

        return map_leaves(shrink, v, level=self.level, stepsize=stepsize)

    def value(self, x: PyTree) -> Array:
        terms = map_leaves(
            lambda x, level: x * jnp.where(x > 0, 1 - level, -level), x, level=self.level
        )
        return tree.total(terms)


class NonNegative(Constraint):
    """The set x ≥ 0."""

    is_separable = True
    is_homogeneous = True

    def __call__(self, v: PyTree, stepsize: ArrayLike = 1.0) -> PyTree:
        require_real(self, v)
        return map_leaves(lambda v: jnp.where(v <= 0, 0, v), v)

    def penalty_terms(self, x: PyTree) -> dict[str, Any] | None:
        return {"lower": 0.0}


class Box(Constraint):
    """The set lower ≤ x ≤ upper. Bounds broadcast to x and may be infinite.

    >>> Box(0.0, 1.0)(jnp.array([-1.0, 0.5, 2.0])).tolist()
    [0.0, 0.5, 1.0]
    """

    lower: PyTree
    upper: PyTree
    is_separable = True

    def _prepare(self) -> None:
        self._set_numbers("lower", "upper")

    def parameter_requirements(self) -> Iterator[Requirement]:
        yield from ordered_bounds(self.lower, self.upper)

    def __call__(self, v: PyTree, stepsize: ArrayLike = 1.0) -> PyTree:
        require_real(self, v)
        return map_leaves(clip, v, lower=self.lower, upper=self.upper)

    def conjugate_value(self, x: PyTree) -> Array:
        def terms(x: Array, lower: Array, upper: Array) -> Array:
            return weighted(jnp.where(x > 0, upper, lower), x)

        return tree.total(map_leaves(terms, x, lower=self.lower, upper=self.upper))

    def penalty_terms(self, x: PyTree) -> dict[str, Any] | None:
        return {"lower": self.lower, "upper": self.upper}


class LInfBall(Constraint):
    """The set |xᵢ| ≤ radiusᵢ. `radius` broadcasts to x, which may be complex.

    >>> LInfBall(1.0)(jnp.array([-3.0, 0.5])).tolist()
    [-1.0, 0.5]
    """

    radius: PyTree = 1.0
    is_separable = True

    def _prepare(self) -> None:
        self._set_numbers("radius")

    def parameter_requirements(self) -> Iterator[Requirement]:
        yield non_negative("radius", self.radius)

    def __call__(self, v: PyTree, stepsize: ArrayLike = 1.0) -> PyTree:
        def project(v: Array, radius: Array) -> Array:
            outside = jnp.abs(v) >= radius
            return jnp.where(outside, times(jnp.where(outside, radius, 0), phase(v)), v)

        return map_leaves(project, v, radius=self.radius)

    def conjugate_value(self, x: PyTree) -> Array:
        return l1_value("radius", self.radius, x)

    def penalty_terms(self, x: PyTree) -> dict[str, Any] | None:
        if any(map(jnp.iscomplexobj, jax.tree.leaves(x))):
            return None
        return {"lower": tree.scale(-1, fitted("radius", self.radius, x)), "upper": self.radius}
