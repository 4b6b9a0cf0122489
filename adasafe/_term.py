"""A penalty or a constraint on a linear image of x."""

import dataclasses
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from adasafe._jax import inert, tables, tree
from adasafe._jax.node import STATIC, Node, labels_in
from adasafe._jax.reach import WIDEST
from adasafe._jax.tree import PyTree
from adasafe.losses import _design as design
from adasafe.prox import L1, GroupLasso, Translated
from adasafe.prox._adapters import as_prox
from adasafe.prox._arguments import Axis, as_axis, axes_of
from adasafe.prox._numerics import ravel


class Term(Node):
    """h(Lx), for the `terms` of `solve`.

    Args:
        prox: That of h, in any form that `solve` takes for g.
        operator: L. A linear function of x, a dense or sparse matrix, or None for the identity.
            A matrix multiplies an array with as many rows as it has columns, and else x flattened.

    >>> import adasafe
    >>> f = lambda x: jnp.sum((x - jnp.array([0.0, 4.0])) ** 2) / 2
    >>> sol = adasafe.solve(f, jnp.zeros(2), terms=[Term(L1(1.0), jnp.diff)])
    >>> [round(entry, 3) for entry in sol.x.tolist()]
    [1.0, 3.0]
    """

    prox: PyTree
    operator: Any = None

    def _read_labels(self) -> None:
        of_image = labels_in(self.prox)
        tables.require_aligned(tables.labels_of("operator", self.operator), *of_image)
        of_x = [tables.labels_of("operator", self.operator, "columns")]
        self._set(
            _labels_of_x=next(filter(None, of_image if self.operator is None else of_x), None)
        )

    def _prepare(self) -> None:
        for node in tree.subtrees(self.prox):
            if isinstance(node, Translated):
                _require_resolved("shift", node.shift)
        if _is_bare_function(self.prox):
            self._set(prox=as_prox(self.prox))
        if _is_bare_function(self.operator):
            self._set(operator=jax.tree_util.Partial(self.operator))
        elif not (self.operator is None or callable(self.operator)):
            self._set(operator=_Matrix(self.operator))

    @staticmethod
    def total_variation(
        strength: ArrayLike, axes: Axis | None = None, *, isotropic: bool = True
    ) -> "Term":
        """`strength` times the sum, over all entries, of the length of x's gradient along `axes`.

        The gradient is the forward differences, and zero past the edge. Its length is Euclidean if
        `isotropic`, and else the sum of its sizes. `axes=None` means all axes of each leaf.
        """
        h = GroupLasso(strength, axis=0) if isotropic else L1(strength)
        return Term(h, _Differences(as_axis(axes)))


def _require_resolved(name: str, values: Any) -> None:
    """A term has no intercept to centre by, so float32 must tell a column's entries apart."""
    is_rounded = isinstance(values, np.ndarray) and jnp.result_type(float) == "float32"
    if not (is_rounded and values.ndim and values.size and values.dtype.kind in "iuf"):
        return
    spread, lost = np.ptp(values, axis=0), abs(design.remainder(values * 1.0)).max(axis=0)
    if np.any((lost > 0.01 * spread) & (spread > 1e-12 * abs(values).max(axis=0))):
        raise ValueError(
            f"`{name}` has a column whose mean is too large for float32 to hold its spread, as "
            "with Unix times; subtract the mean, or use float64 (jax_enable_x64)."
        )


def _is_bare_function(value: Any) -> bool:
    """As a leaf of a pytree, `jit` would refuse it."""
    return callable(value) and jax.tree_util.all_leaves([value])


class _Diagonals(Node):
    """A SciPy matrix with one narrow band, in a form whose code shows that."""

    values: Array  # (width, rows)
    first: int = dataclasses.field(metadata=STATIC)  # the offset of the lowest
    shape: tuple[int, int] = dataclasses.field(metadata=STATIC)

    @classmethod
    def of(cls, A: Any) -> "_Diagonals | None":
        entries = A.tocoo(copy=True)
        entries.sum_duplicates()
        offsets = entries.col.astype(int) - entries.row
        if not entries.nnz or np.ptp(offsets) >= WIDEST:
            return None
        values = np.zeros((np.ptp(offsets) + 1, A.shape[0]))
        np.add.at(values, (offsets - offsets.min(), entries.row), entries.data)
        return cls(jnp.asarray(values), int(offsets.min()), A.shape)

    def times(self, x: Array) -> Array:
        (rows, columns), values = self.shape, self.values.astype(x.dtype)
        margins = [(-self.first, rows + len(values) - 1 - columns + self.first, 0)]
        x = jax.lax.pad(x, np.zeros((), x.dtype), margins + [(0, 0, 0)] * (x.ndim - 1))
        values = jnp.expand_dims(values, range(2, 1 + x.ndim))
        first, *others = (diagonal * x[k : k + rows] for k, diagonal in enumerate(values))
        return sum(others, first)


class _Matrix(Node):
    matrix: Any

    def _prepare(self) -> None:
        A = self.matrix
        if tables.is_table(A):
            A = tables.as_array("operator", A)
        if not hasattr(A, "ndim"):
            A = np.asarray(A)
        if A.ndim != 2 or getattr(getattr(A, "dtype", None), "kind", "f") not in "biufc":
            raise TypeError(
                "`operator` must be a linear function of x, a matrix of numbers or None; got "
                f"{type(self.matrix).__name__} of shape {A.shape}. Give a single row two axes."
            )
        _require_resolved("operator", A)
        is_dense_complex = isinstance(A, np.ndarray | Array) and jnp.iscomplexobj(A)
        banded = hasattr(A, "tocoo") and A.dtype.kind != "c" and _Diagonals.of(A)
        self._set(
            matrix=jnp.asarray(A) if is_dense_complex else banded or design.as_design(A, "operator")
        )

    def __call__(self, x: PyTree) -> Array:
        A, x = self.matrix, inert.hidden(x)
        if not (isinstance(x, Array) and x.ndim == 2 and len(x) == A.shape[1]):
            x = ravel(x)[0]
        if len(x) != A.shape[1]:
            raise ValueError(
                f"`operator` has shape {A.shape}, but x has {len(x)} entries; pass a matrix with a "
                "column for each, or a function that picks its part of x."
            )
        if isinstance(A, _Diagonals):
            return A.times(x)
        if isinstance(A, Array) and jnp.iscomplexobj(A):
            x = x.astype(np.promote_types(tree.real_dtype(x), np.complex64))
        return design.matvec(design.astype(A, x.dtype), x)


class _Differences(Node):
    axes: Axis | None = dataclasses.field(metadata=STATIC)

    def __call__(self, x: PyTree) -> PyTree:
        def along(leaf: Array, axis: int) -> Array:
            return jnp.pad(
                jnp.diff(leaf, axis=axis), [(0, int(i == axis)) for i in range(leaf.ndim)]
            )

        def gradient(leaf: Array) -> Array:
            axes = range(leaf.ndim) if self.axes is None else axes_of(leaf, self.axes)
            return jnp.stack([along(leaf, axis) for axis in axes] or [jnp.zeros_like(leaf)])

        return jax.tree.map(gradient, inert.hidden(x))
