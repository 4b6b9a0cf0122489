"""One form for the proxes that pin coordinates: l1|x| + ½ l2 x² within bounds, and group norms."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from adasafe._jax import tree
from adasafe._jax.node import is_plain_data
from adasafe._jax.tree import PyTree
from adasafe._method.problem import Blocks, is_part
from adasafe.prox._arguments import fitted
from adasafe.prox._base import Prox
from adasafe.prox._separable import soft_threshold


class Penalty(NamedTuple):
    """Each field has an entry per coordinate. Grouped coordinates have no l2 and no bounds.

    A field that no coordinate uses is a plain 0 or infinity, which the compiler folds away.
    """

    l1: Any
    l2: Any
    lower: Any
    upper: Any
    group: Array | None  # the strength of the coordinate's group
    labels: Array | None  # its group, as an index below the number of coordinates

    def restricted(self, chosen: Array) -> "Penalty":
        """The penalty of some coordinates, while the rest of their groups is zero."""
        part = jax.tree.map(lambda field: field[chosen] if jnp.ndim(field) else field, self)
        if self.labels is None:
            return part
        slots = jnp.zeros_like(self.labels).at[part.labels].set(_positions(chosen))
        return part._replace(labels=slots[part.labels])

    def in_units(self, unit: Array) -> "Penalty":
        """The penalty of u = unit · x, for a unit that is constant on each group."""
        powers = {"l1": -1, "l2": -2, "lower": 1, "upper": 1, "group": -1}
        used = {name: v for name, v in self._asdict().items() if isinstance(v, jax.Array)}
        return self._replace(**{k: v * unit ** powers[k] for k, v in used.items() if k in powers})

    def times(self, factor: Array) -> "Penalty":
        used = {name: getattr(self, name) for name in ("l1", "l2", "group")}
        return self._replace(**{k: v * factor for k, v in used.items() if isinstance(v, jax.Array)})

    def group_sums(self, values: Array) -> Array:
        if self.labels is None:
            return values
        return jnp.zeros_like(values).at[self.labels].add(values)[self.labels]

    def group_means(self, values: Array) -> Array:
        if self.labels is None:
            return values
        return self.group_sums(values) / self.group_sums(jnp.ones_like(values))

    def lengths(self, x: Array) -> Array:
        """The norm of each coordinate's group."""
        return jnp.abs(x) if self.labels is None else jnp.sqrt(self.group_sums(x * x))

    def _shrink_groups(self, v: Array, stepsize: Array | float) -> Array:
        if self.group is None:
            return v
        return v * jnp.maximum(1 - tree.ratio(stepsize * self.group, self.lengths(v)), 0)

    def prox(self, v: Array, stepsize: Array) -> Array:
        x = soft_threshold(v, stepsize * self.l1) / (1 + stepsize * self.l2)
        return self._shrink_groups(jnp.clip(x, self.lower, self.upper), stepsize)

    def change(self, x: Array, new: Array) -> Array:
        """g(new) − g(x) for feasible points, without the cancellation of two large sums."""
        squares = (new - x) * (new + x)
        terms = self.l1 * (jnp.abs(new) - jnp.abs(x)) + self.l2 * squares / 2
        if self.group is not None:
            terms += self.group * tree.ratio(squares, self.lengths(new) + self.lengths(x))
        return jnp.sum(jnp.where(new == x, 0, terms))

    def free(self, x: Array) -> Array:
        """The coordinates in which g is smooth at x."""
        free = ((x != 0) | (self.l1 == 0)) & (x > self.lower) & (x < self.upper)
        return free if self.group is None else free & ((self.lengths(x) > 0) | (self.group == 0))

    def least_subgradient(self, x: Array, grad: Array) -> Array:
        smooth = grad + self.l2 * x
        if self.group is not None:
            smooth += tree.ratio(self.group * x, self.lengths(x))
        low = jnp.where(x <= self.lower, -jnp.inf, jnp.where(x > 0, self.l1, -self.l1))
        high = jnp.where(x >= self.upper, jnp.inf, jnp.where(x < 0, -self.l1, self.l1))
        least = smooth + jnp.clip(-smooth, low, high)
        if self.group is None:
            return least
        return jnp.where(self.lengths(x) > 0, least, self._shrink_groups(least, 1.0))

    def hessian(self, x: Array) -> Array:
        """On the free coordinates."""
        if self.group is None or self.labels is None:
            return jnp.diag(jnp.full_like(x, self.l2))
        lengths = self.lengths(x)
        weight, direction = tree.ratio(self.group, lengths), tree.ratio(x, lengths)
        together = self.labels[:, None] == self.labels[None]
        radial = jnp.where(together, jnp.outer(weight * direction, direction), 0)
        return jnp.diag(self.l2 + weight) - radial

    def face(self, x: Array) -> tuple[Array, Array]:
        """The bounds within which no coordinate of x passes a kink."""
        kinked = self.l1 > 0
        return (
            jnp.where(kinked & (x > 0), jnp.maximum(self.lower, 0), self.lower),
            jnp.where(kinked & (x < 0), jnp.minimum(self.upper, 0), self.upper),
        )


def recognise(blocks: Blocks, x: PyTree) -> Penalty | None:
    """The penalty over the flattened leaves of x, or None if the prox has another form."""
    parts = jax.tree.leaves(blocks.parts, is_leaf=is_part)
    pieces: list[PyTree] = []
    blocks.map(lambda _, piece: pieces.append(piece), x)
    described = [_describe(part, piece) for part, piece in zip(parts, pieces, strict=True)]
    if any(fields is None for fields in described):
        return None
    defaults = {"l1": 0.0, "l2": 0.0, "lower": -jnp.inf, "upper": jnp.inf, "group": 0.0}
    columns: dict[str, list[Array]] = {name: [] for name in Penalty._fields}
    offset, dtype = 0, jax.tree.leaves(x)[0].dtype
    for fields, piece in zip(filter(None, described), pieces, strict=True):
        for name, default in defaults.items():
            columns[name].append(_spelled_out(fields.get(name, default), piece).astype(dtype))
        columns["labels"].append(offset + fields.get("labels", _positions(columns["l1"][-1])))
        offset += len(columns["l1"][-1])
    penalty = Penalty(**{name: jnp.concatenate(column) for name, column in columns.items()})
    used = set().union(*filter(None, described))
    unused: dict[str, Any] = {**defaults, "group": None, "labels": None}
    return penalty._replace(**{name: v for name, v in unused.items() if name not in used})


def _describe(part: Prox | None, x: PyTree) -> dict[str, Any] | None:
    if part is None:
        return {"l1": 0.0}
    return part.penalty_terms(x) if is_plain_data(part) else None  # a user's subclass may differ


def _spelled_out(parameter: PyTree, x: PyTree) -> Array:
    pairs = zip(jax.tree.leaves(fitted("prox", parameter, x)), jax.tree.leaves(x), strict=True)
    dtype = tree.real_dtype(x)
    return jnp.concatenate([jnp.broadcast_to(v, a.shape).ravel().astype(dtype) for v, a in pairs])


def _positions(vector: Array) -> Array:
    return jnp.arange(len(vector), dtype=jnp.int32)
