"""Maps that act on the singular values or eigenvalues of matrices.

Singular vectors and eigenvectors have no derivative where values repeat, although these maps do.
So the vectors are held fixed, and in their basis each map is written with the absolute value and
the square root of a matrix whose value is diagonal. The derivatives of those two solve Sylvester
equations, which here divide by sums of values and never by differences. The first derivative
comes out as the usual divided differences, and all higher ones are right as well.
"""

import dataclasses
import functools
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from adasafe._jax import tree
from adasafe._jax.node import STATIC
from adasafe._jax.tree import PyTree, matmul
from adasafe.prox._arguments import as_count, as_floats, scalar
from adasafe.prox._base import Constraint, Coupled, Prox, Weighted
from adasafe.prox._numerics import (
    adjoint,
    divided,
    frozen,
    rank_tolerance,
    threshold_of,
    times,
    unit_of,
    weighted,
)


class Nuclear(Weighted):
    """The nuclear norm g(x) = strength · Σ σᵢ(x), which favours a low rank.

    Each leaf is a matrix, or a stack of them in its last two axes.

    >>> Nuclear(1.0)(jnp.array([[3.0, 0.0], [0.0, 0.5]]), 1.0).tolist()
    [[2.0, 0.0], [0.0, 0.0]]
    """

    is_homogeneous = True
    reaches_zero = True

    def __call__(self, v: PyTree, stepsize: ArrayLike = 1.0) -> PyTree:
        def shrink(v: Array) -> Array:
            threshold = threshold_of(
                scalar("strength", self.strength, v), scalar("stepsize", stepsize, v)
            )
            if v.size == 0:
                return v
            x = _shrink_singular_values(_tall(_finite(v)), threshold)
            return jnp.where(jnp.isfinite(v), x if x.shape == v.shape else adjoint(x), v)

        return jax.tree.map(shrink, _matrices(self, v))

    def value(self, x: PyTree) -> Array:
        def norm(x: Array) -> Array:
            invalid = jnp.sum(jnp.abs(frozen(x)), where=~jnp.isfinite(x))
            return invalid + _nuclear_norm(_tall(_finite(x))) if x.size else invalid

        x = _matrices(self, x)
        return weighted(scalar("strength", self.strength, x), tree.total(jax.tree.map(norm, x)))


class LowRank(Constraint, Coupled):
    """The set of matrices of at most this `rank`, which is not convex.

    Each leaf is a matrix, or a stack of them in its last two axes.

    >>> LowRank(1)(jnp.array([[3.0, 0.0], [0.0, 0.5]])).tolist()
    [[3.0, 0.0], [0.0, 0.0]]
    """

    rank: int = dataclasses.field(metadata=STATIC)
    is_convex = False

    def _prepare(self) -> None:
        self._set(rank=as_count("rank", self.rank, least=1))

    def _unevenly(self, v: PyTree, stepsize: ArrayLike, shares: PyTree) -> PyTree:
        def project(v: Array) -> Array:
            if v.size == 0 or self.rank >= min(v.shape[-2:]):
                return v
            x = _truncated(_tall(_finite(v)), self.rank)
            return jnp.where(jnp.isfinite(v), x if x.shape == v.shape else adjoint(x), v)

        def in_units(v: Array, share: Array) -> Array:
            unit = tree.like(jnp.sqrt(share), v)
            return project(v / unit) * unit

        v = _matrices(self, v)
        return jax.tree.map(project, v) if shares is None else jax.tree.map(in_units, v, shares)

    def _uneven_metric(self, metric: PyTree) -> PyTree:
        """A factor for each row times one for each column, since those leave the rank as it is."""

        def product(d: Array) -> Array:
            if jnp.ndim(d) < 2 or d.size == 0:
                return d
            rows = jnp.mean(d, axis=-1, keepdims=True)
            return rows * jnp.mean(d / rows, axis=-2, keepdims=True)

        return jax.tree.map(product, metric)


class PSDCone(Constraint):
    """The set of symmetric (or Hermitian) positive semidefinite matrices.

    Each leaf is a square matrix, or a stack of them in its last two axes. It need not be symmetric.

    >>> PSDCone()(jnp.array([[2.0, 0.0], [0.0, -1.0]])).tolist()
    [[2.0, 0.0], [0.0, 0.0]]
    """

    is_homogeneous = True

    def __call__(self, v: PyTree, stepsize: ArrayLike = 1.0) -> PyTree:
        def project(v: Array) -> Array:
            if v.shape[-1] != v.shape[-2]:
                raise ValueError(
                    f"`prox` is PSDCone, but x has a leaf of shape {v.shape}; make it square."
                )
            if v.size == 0:
                return v
            return jnp.where(jnp.isfinite(v), _hermitian(_positive_part(_hermitian(_finite(v)))), v)

        return jax.tree.map(project, _matrices(self, v))


def _matrices(prox: Prox, x: PyTree) -> PyTree:
    x = as_floats(x)
    for leaf in jax.tree.leaves(x):
        if leaf.ndim < 2:
            raise ValueError(
                f"`prox` is {type(prox).__name__}, which acts on matrices, but x has a leaf of "
                f"shape {leaf.shape}; reshape that leaf, or give it a prox of its own."
            )
    return x


def _finite(x: Array) -> Array:
    """LAPACK may never return from an infinite entry, so the callers carry those around it."""
    return jnp.where(jnp.isfinite(x), x, 0)


def _tall(x: Array) -> Array:
    return x if x.shape[-2] >= x.shape[-1] else adjoint(x)


def _hermitian(x: Array) -> Array:
    return (x + adjoint(x)) / 2


# Below, a spectrum is a row, of shape (..., 1, n), so that it scales columns by broadcasting.


def _diagonal(spectrum: Array, like: Array) -> Array:
    eye = tree.like(jnp.eye(like.shape[-1]), like)
    return times(spectrum, eye)


def _sylvester(matrix: Array, spectrum: Array, target: Array) -> Array:
    """The Y with matrix·Y + Y·matrix = target, where the matrix has the value diag(spectrum)."""
    weights = tree.ratio(1, spectrum + adjoint(spectrum))

    def solve(_: Any, target: Array) -> Array:
        return times(weights, target)

    return jax.lax.custom_linear_solve(
        lambda y: matmul(matrix, y) + matmul(y, matrix), target, solve, solve
    )


@jax.custom_jvp
def _square_root(matrix: Array, roots: Array) -> Array:
    """The square root of a matrix whose value is diag(roots²)."""
    return _diagonal(roots, matrix)


@_square_root.defjvp
def _square_root_jvp(primals: tuple[Array, Array], tangents: tuple[Array, Array]) -> Any:
    result = _square_root(*primals)
    return result, _sylvester(result, primals[1], tangents[0])


def _absolute(matrix: Array, spectrum: Array) -> Array:
    """The absolute value of a matrix whose value is diag(spectrum)."""
    return _square_root(matmul(matrix, matrix), jnp.abs(spectrum))


def _eigh(x: Array) -> tuple[Array, Array]:
    values, vectors = jnp.linalg.eigh(frozen(x), symmetrize_input=False)
    return values[..., None, :], vectors


def _svd(x: Array) -> tuple[Array, Array, Array]:
    left, values, right = jnp.linalg.svd(frozen(x), full_matrices=False)
    return left, values[..., None, :], right


@jax.custom_jvp
def _positive_part(x: Array) -> Array:
    values, vectors = _eigh(x)
    return matmul(times(jnp.maximum(values, 0), vectors), adjoint(vectors))


@_positive_part.defjvp
def _positive_part_jvp(primals: tuple[Array], tangents: tuple[Array]) -> Any:
    values, vectors = _eigh(primals[0])
    unit = unit_of(values, -1)

    def nearby(x: Array) -> Array:
        change = divided(matmul(adjoint(vectors), matmul(x - frozen(x), vectors)), unit)
        rotated = _diagonal(values / unit, x) + change
        part = (rotated + _absolute(rotated, values / unit)) / 2
        return times(unit, matmul(vectors, matmul(part, adjoint(vectors))))

    return _positive_part(*primals), jax.jvp(nearby, primals, tangents)[1]


def _gram(x: Array, svd: tuple[Array, Array, Array]) -> Array:
    """xᴴx in the basis of the right singular vectors."""
    left, values, right = svd
    change = matmul(x - frozen(x), adjoint(right))
    cross = matmul(adjoint(times(values, left)), change)
    return _diagonal(values**2, x) + cross + adjoint(cross) + matmul(adjoint(change), change)


def _raised(x: Array, floor: Array, svd: tuple[Array, Array, Array]) -> Array:
    """max(√(xᴴx), floor) in that basis, for x of norm at most 1."""
    gram, values = _gram(x, svd), svd[1]
    level, known = _diagonal(floor**2, x), frozen(floor)
    distance = _absolute(gram - level, (values - known) * (values + known))
    return _square_root((gram + level + distance) / 2, jnp.maximum(values, known))


@jax.custom_jvp
def _shrink_singular_values(x: Array, threshold: Array) -> Array:
    left, values, right = _svd(x)
    return matmul(times(jnp.maximum(values - threshold, 0), left), right)


@_shrink_singular_values.defjvp
def _shrink_jvp(primals: tuple[Array, Array], tangents: tuple[Array, Array]) -> Any:
    left, values, right = _svd(primals[0])
    unit, killed = unit_of(values, -1), values[..., :1] < primals[1]

    def nearby(x: Array, threshold: Array) -> Array:
        # The map is x − threshold · x · max(√(xᴴx), threshold)⁻¹.
        floor = jnp.where(killed, 0, threshold) / unit
        raised = _raised(divided(x, unit), floor, (left, values / unit, right))
        spectrum = jnp.maximum(values / unit, frozen(floor))
        fraction = _sylvester(raised, spectrum, _diagonal(2 * floor, x))
        removed = matmul(x, matmul(adjoint(right), matmul(fraction, right)))
        return jnp.where(killed, 0, x - removed)

    return _shrink_singular_values(*primals), jax.jvp(nearby, primals, tangents)[1]


@functools.partial(jax.custom_jvp, nondiff_argnums=(1,))
def _truncated(x: Array, rank: int) -> Array:
    left, values, right = _svd(x)
    return matmul(times(values, left)[..., :rank], right[..., :rank, :])


@_truncated.defjvp
def _truncated_jvp(rank: int, primals: tuple[Array], tangents: tuple[Array]) -> Any:
    left, values, right = _svd(primals[0])
    unit = unit_of(values, -1)
    values = values / unit
    level = jnp.mean(values[..., rank - 1 : rank + 1] ** 2, -1, keepdims=True)
    spectrum = values**2 - level

    def nearby(x: Array) -> Array:
        # The map is x · (I + sign(xᴴx − level)) / 2, for a level between the kept and the rest.
        shifted = _gram(divided(x, unit), (left, values, right)) - _diagonal(level, x)
        sign = _sylvester(_absolute(shifted, spectrum), jnp.abs(spectrum), 2 * shifted)
        return (x + matmul(x, matmul(adjoint(right), matmul(sign, right)))) / 2

    return _truncated(*primals, rank), jax.jvp(nearby, primals, tangents)[1]


@jax.custom_jvp
def _nuclear_norm(x: Array) -> Array:
    return jnp.sum(jnp.linalg.svd(x, compute_uv=False))


@_nuclear_norm.defjvp
def _nuclear_norm_jvp(primals: tuple[Array], tangents: tuple[Array]) -> Any:
    left, values, right = _svd(primals[0])
    unit = unit_of(values, -1)
    values = values / unit
    # Along the matrices of x's rank, raising the zero singular values only adds a constant.
    positive = values > rank_tolerance(primals[0])
    floor = jnp.min(values, -1, keepdims=True, where=positive, initial=1) / 2

    def nearby(x: Array) -> Array:
        raised = jnp.real(_raised(divided(x, unit), floor, (left, values, right)))
        return jnp.sum(_diagonal(unit, raised) * raised)

    return _nuclear_norm(*primals), jax.jvp(nearby, primals, tangents)[1]
