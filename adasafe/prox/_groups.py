"""Penalties on the Euclidean norms of disjoint groups of coordinates."""

import dataclasses
from collections.abc import Iterator
from typing import TYPE_CHECKING, Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from adasafe._jax import tables, tree
from adasafe._jax.node import STATIC, Requirement, non_negative
from adasafe._jax.tree import PyTree
from adasafe.prox._arguments import (
    Axis,
    as_axis,
    as_floats,
    axes_of,
    cast,
    fitted,
    map_leaves,
    per_slice,
)
from adasafe.prox._base import Coupled
from adasafe.prox._euclidean import block_threshold
from adasafe.prox._numerics import (
    length,
    ravel,
    ravel_like,
    root,
    segment_sums,
    squares,
    threshold_of,
    unit_of,
    weighted,
)
from adasafe.prox._secular import Groups, uneven_threshold
from adasafe.prox._separable import l1_value, soft_threshold


class _Grouped(Coupled):
    """The group penalty. Subclasses declare the fields, each in the order of its signature."""

    is_homogeneous = True
    reaches_zero = True

    if TYPE_CHECKING:

        def __getattr__(self, name: str) -> Any: ...

    def _read_labels(self) -> None:
        """With `groups`, a series of strengths is indexed by them, and not by x."""
        strength, own = self.strength, tables.labels_of("strength", self.strength)
        if own and self.groups is not None:
            tables.require_aligned(
                tables.Labels("the sorted `groups`", np.unique(self.groups)), own
            )
            self._set(strength=tables.as_array("strength", strength))
        super()._read_labels()

    def _prepare(self) -> None:
        self._set_numbers("strength")
        self._set(axis=as_axis(self.axis), num_groups=None)
        if (self.groups is None) == (self.axis is None):
            raise ValueError(
                "Pass either `groups`, one label per coordinate, or `axis`, along which the norms "
                "are taken; for one norm over everything, use L2."
            )
        if self.groups is None:
            return
        if not jax.tree_util.all_leaves([self.strength]):
            raise ValueError("With `groups`, `strength` cannot be a pytree; pass one array.")
        shape = np.shape(self.strength)
        labels, count = _dense_labels(self.groups, shape)
        self._set(groups=labels, num_groups=count)
        if shape not in ((), (count,)):
            raise ValueError(
                f"`strength` has shape {shape}, but there are {count} groups; pass a scalar or "
                "one value per group, in the order of the sorted labels."
            )

    def parameter_requirements(self) -> Iterator[Requirement]:
        yield non_negative("strength", self.strength)
        if self.groups is not None and np.ndim(self.strength) == 1 and self.groups.size:
            message = "`groups` must have as many distinct labels as `strength` has values."
            last = len(self.strength) - 1
            yield Requirement(lambda labels: labels.max() == last, (self.groups,), message)

    def _unevenly(self, v: PyTree, stepsize: ArrayLike, shares: PyTree) -> PyTree:
        stepsizes = (
            fitted("stepsize", stepsize, v) if shares is None else tree.scale(stepsize, shares)
        )
        v, axis = self._thinned(v, stepsizes), self.axis

        def shrink(v: Array, strength: Array, stepsize: Array) -> Array:
            axes, threshold = axes_of(v, axis), threshold_of(strength, stepsize)
            if shares is None:
                return block_threshold(v, length(v, axes), threshold)
            slices = Groups(
                lambda terms: jnp.sum(terms, axes, keepdims=True),
                lambda terms: jnp.max(terms, axes, keepdims=True, initial=0),
            )
            return uneven_threshold(v, threshold, slices)

        if axis is not None:
            return jax.tree.map(shrink, v, per_slice("strength", self.strength, v, axis), stepsizes)
        flat, unravel = ravel(v)
        labels = self._labels(v)
        strength = cast("strength", self.strength, jnp.real(flat))
        threshold = threshold_of(
            strength[labels] if strength.ndim else strength, ravel_like(stepsizes, v)
        )
        if shares is None:
            return unravel(block_threshold(flat, self._norms(flat, labels)[labels], threshold))
        groups = Groups(
            lambda terms: segment_sums(terms, labels, self.num_groups)[labels],
            lambda terms: jax.ops.segment_max(terms, labels, self.num_groups)[labels],
        )
        return unravel(uneven_threshold(flat, threshold, groups))

    def _thinned(self, v: PyTree, stepsizes: PyTree) -> PyTree:
        """What is left for the groups to shrink."""
        return v

    def value(self, x: PyTree) -> Array:
        x, axis = as_floats(x), self.axis
        if axis is not None:
            strengths = per_slice("strength", self.strength, x, axis)
            norms = jax.tree.map(lambda leaf: length(leaf, axes_of(leaf, axis)), x)
        else:
            norms = self._norms(ravel(x)[0], self._labels(x))
            strengths = cast("strength", self.strength, norms)
        return tree.total(jax.tree.map(weighted, strengths, norms))

    def coarsen_metric(self, metric: PyTree) -> PyTree:
        metric, axis = as_floats(metric), self.axis
        if axis is not None:
            return jax.tree.map(
                lambda d: jnp.broadcast_to(jnp.mean(d, axes_of(d, axis), keepdims=True), d.shape),
                metric,
            )
        flat, unravel = ravel(metric)
        labels = self._labels(metric)
        sums = jax.ops.segment_sum(flat, labels, self.num_groups)
        sizes = jnp.bincount(labels, length=self.num_groups).astype(flat.dtype)
        return unravel(tree.ratio(sums, sizes)[labels])

    def compact_stepsize(self, stepsize: PyTree) -> PyTree:
        return stepsize

    def _labels(self, x: PyTree) -> Array:
        """The group of each entry of `ravel(x)`."""
        leaves = jax.tree.leaves(x)
        size = sum(leaf.size for leaf in leaves)
        if self.groups.shape != (size,) and [self.groups.shape] != [leaf.shape for leaf in leaves]:
            raise ValueError(
                f"`groups` has shape {self.groups.shape}, but x has shape "
                f"{jax.tree.map(np.shape, x)}; pass one label for each of its {size} coordinates."
            )
        return jnp.ravel(self.groups)

    def _norms(self, flat: Array, labels: Array) -> Array:
        unit = unit_of(flat)
        return unit * root(segment_sums(squares(flat, unit), labels, self.num_groups))


def _dense_labels(groups: Any, strength_shape: tuple[int, ...]) -> tuple[Any, int]:
    """Each label's rank among the distinct ones, and how many there are."""
    if isinstance(groups, jax.core.Tracer):
        # The count cannot be read from traced labels: trust the strengths, or allow for the most.
        _, ranks = jnp.unique(groups, return_inverse=True, size=groups.size)
        count = strength_shape[0] if strength_shape else groups.size
        return ranks.reshape(groups.shape).astype(jnp.int32), count
    if np.ma.is_masked(groups):
        raise ValueError("`groups` has masked entries; give every coordinate a label.")
    try:
        labels = np.asarray(groups)
        distinct, positions = np.unique(labels, return_inverse=True)
    except (TypeError, ValueError):
        raise ValueError(
            "`groups` must be an array of labels that can be sorted; pass one label per "
            "coordinate, such as [0, 0, 1], not lists of indices."
        ) from None
    return positions.reshape(labels.shape).astype(np.int32), len(distinct)


class GroupLasso(_Grouped):
    """The penalty g(x) = Σₖ strengthₖ ‖x in group k‖₂, which zeroes whole groups.

    Give the groups in one of two ways:

    - `groups` holds a label (a number or a string) for each coordinate. It is shaped like x, or
      is a vector over the flattened leaves. `strength` is a scalar, or has one value per group in
      the order of the sorted labels.
    - `axis` takes a norm along that axis of each leaf. `strength` broadcasts to the other axes.

    >>> GroupLasso(1.0, ["a", "a", "b"])(jnp.array([0.0, 4.0, 0.5]), 1.0).tolist()
    [0.0, 3.0, 0.0]
    """

    strength: PyTree
    groups: Any = None  # stored as ranks 0, …, num_groups − 1
    axis: Axis | None = dataclasses.field(default=None, kw_only=True, metadata=STATIC)
    num_groups: int | None = dataclasses.field(init=False, metadata=STATIC)

    def penalty_terms(self, x: PyTree) -> dict[str, Any] | None:
        """Groups of one, as in the total variation of a vector, make an ℓ1 norm."""
        axis, leaves = self.axis, jax.tree.leaves(x)
        if axis is None or any(leaf.shape[i] != 1 for leaf in leaves for i in axes_of(leaf, axis)):
            return None
        return {"l1": per_slice("strength", self.strength, x, axis)}


class SparseGroupLasso(_Grouped):
    """The penalty g(x) = Σ l1ᵢ |xᵢ| + Σₖ strengthₖ ‖x in group k‖₂.

    `l1` is as the strength of `L1`; the other arguments are as for `GroupLasso`.

    >>> SparseGroupLasso(1.0, 1.0, [0, 0, 1])(jnp.array([0.5, 5.0, 1.5]), 1.0).tolist()
    [0.0, 3.0, 0.0]
    """

    l1: PyTree
    strength: PyTree
    groups: Any = None
    axis: Axis | None = dataclasses.field(default=None, kw_only=True, metadata=STATIC)
    num_groups: int | None = dataclasses.field(init=False, metadata=STATIC)

    def _prepare(self) -> None:
        self._set_numbers("l1")
        super()._prepare()

    def parameter_requirements(self) -> Iterator[Requirement]:
        yield non_negative("l1", self.l1)
        yield from super().parameter_requirements()

    def _thinned(self, v: PyTree, stepsizes: PyTree) -> PyTree:
        return map_leaves(
            lambda v, l1, stepsize: soft_threshold(v, threshold_of(l1, stepsize)),
            v,
            l1=self.l1,
            stepsize=stepsizes,
        )

    def value(self, x: PyTree) -> Array:
        return l1_value("l1", self.l1, x) + super().value(x)
