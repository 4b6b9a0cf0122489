"""One form for the proxes that pin single coordinates: l1|x| + ½ l2 x², within bounds."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from adasafe._jax import tree
from adasafe._jax.node import is_plain_data
from adasafe._jax.tree import PyTree
from adasafe._jax.vector import Vector
from adasafe._method.problem import Blocks, is_part
from adasafe.prox._arguments import fitted
from adasafe.prox._base import Prox
from adasafe.prox._numerics import ravel_like


class Penalty(NamedTuple):
    """Each field has an entry per coordinate, or is a plain number, which the compiler folds."""

    l1: Any = 0.0
    l2: Any = 0.0
    lower: Any = -jnp.inf
    upper: Any = jnp.inf

    def uses(self, *fields: str) -> bool:
        return any(isinstance(getattr(self, field), jax.Array) for field in fields)

    def value(self, x: Array) -> Array:
        return Vector(self.changes(0 * x, x)).sum()

    def changes(self, x: Array, new: Array) -> Array:
        """The terms of g(new) − g(x) for feasible points, with no large sums to cancel."""
        terms = self.l1 * (jnp.abs(new) - jnp.abs(x)) + self.l2 * (new - x) * (new + x) / 2
        return jnp.where(new == x, 0, terms)

    def faintest_ridge(self, metric: Array) -> Array | float:
        """The least positive l2 over the metric; infinite where there is none."""
        if not self.uses("l2"):
            return jnp.inf
        return jnp.min(jnp.where(self.l2 > 0, self.l2 / metric, jnp.inf), initial=jnp.inf)

    def is_free(self, x: Array) -> Array:
        """Whether g is smooth at x."""
        return ((x != 0) | (self.l1 == 0)) & (x > self.lower) & (x < self.upper)

    def subgradients(self, x: Array) -> tuple[Array, Array]:
        """The least and the greatest."""
        low = jnp.where(x <= self.lower, -jnp.inf, jnp.where(x > 0, self.l1, -self.l1))
        high = jnp.where(x >= self.upper, jnp.inf, jnp.where(x < 0, -self.l1, self.l1))
        ridge = jnp.where(x == 0, 0, self.l2 * x)
        return low.astype(x.dtype) + ridge, high.astype(x.dtype) + ridge

    def subgradient(self, x: Array, grad: Array) -> Array:
        """The one that comes nearest to cancelling `grad`."""
        return jnp.clip(-grad, *self.subgradients(x))

    def breakpoint(self, x: Array, direction: Array) -> Array:
        """How far each coordinate can go before it meets a kink or a bound."""
        kinked = self.l1 > 0
        lower = jnp.where(kinked & (x >= 0), jnp.maximum(self.lower, 0), self.lower)
        upper = jnp.where(kinked & (x <= 0), jnp.minimum(self.upper, 0), self.upper)
        return jnp.where(direction > 0, upper, lower).astype(x.dtype)


def recognise(blocks: Blocks, x: PyTree) -> Penalty | None:
    """The penalty over the flattened leaves of x, or None if the prox has another form."""
    parts = jax.tree.leaves(blocks.parts, is_leaf=is_part)
    pieces: list[PyTree] = []
    blocks.map(lambda _, piece: pieces.append(piece), x)
    described = [_describe(part, piece) for part, piece in zip(parts, pieces, strict=True)]
    known = [fields for fields in described if fields is not None]
    if len(known) < len(described):
        return None

    def column(name: str, default: float) -> Any:
        if not any(name in fields for fields in known):
            return default
        pairs = zip(known, pieces, strict=True)
        values = [spelled_out(fields.get(name, default), piece) for fields, piece in pairs]
        return jnp.concatenate(values, dtype=jax.tree.leaves(x)[0].dtype)

    return Penalty(*(column(*pair) for pair in Penalty._field_defaults.items()))


def faintest_ridge(blocks: Blocks, x: PyTree, metric: PyTree) -> Array | float:
    """The least, among the parts of the prox that are known to have one."""

    def relative(part: Prox | None, x: PyTree, metric: PyTree) -> PyTree:
        fields = _describe(part, x) or {}
        if "l2" not in fields:
            return None
        l2 = fitted("prox", fields["l2"], x)
        return jax.tree.map(lambda l2, d: Penalty(l2=jnp.asarray(l2)).faintest_ridge(d), l2, metric)

    ridges = jax.tree.leaves(blocks.map(relative, x, metric))
    return tree.least(ridges) if ridges else jnp.inf


def _describe(part: Prox | None, x: PyTree) -> dict[str, Any] | None:
    if part is None:
        return {}
    return part.penalty_terms(x) if is_plain_data(part) else None  # a user's subclass may differ


def spelled_out(parameter: PyTree, x: PyTree) -> Array:
    """A prox's parameter, over the flattened leaves of x."""
    return ravel_like(fitted("prox", parameter, x), x)
