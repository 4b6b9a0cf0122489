"""Sets of vectors with few non-zeros. Neither is convex."""

import dataclasses
from collections.abc import Iterator

import jax
import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from adasafe._jax.node import STATIC, Requirement
from adasafe._jax.tree import PyTree
from adasafe.prox._arguments import as_count, as_floats, fitted, require_real
from adasafe.prox._base import Constraint
from adasafe.prox._numerics import frozen, ravel, ravel_like
from adasafe.prox._simplex import Simplex


def _largest(scores: Array, k: int) -> Array:
    """Their indices. A NaN counts as largest, so that it shows."""
    scores = jnp.where(jnp.isnan(scores), jnp.inf, frozen(scores))
    return jax.lax.top_k(scores, min(k, len(scores)))[1]


class L0Ball(Constraint):
    """The set of x with at most `k` non-zeros, over all leaves together.

    >>> L0Ball(2)(jnp.array([-3.0, 0.5, 1.0])).tolist()
    [-3.0, 0.0, 1.0]
    """

    k: int = dataclasses.field(metadata=STATIC)
    is_convex = False

    def _prepare(self) -> None:
        self._set(k=as_count("k", self.k))

    def __call__(self, v: PyTree, stepsize: ArrayLike = 1.0) -> PyTree:
        v = as_floats(v)
        flat, unravel = ravel(v)
        stepsizes = ravel_like(fitted("stepsize", stepsize, v), v)
        shares = stepsizes / jnp.max(stepsizes, initial=0)
        kept = _largest(jnp.abs(flat) / jnp.sqrt(jnp.where(shares > 0, shares, 1)), self.k)
        return unravel(jnp.zeros_like(flat).at[kept].set(flat[kept], unique_indices=True))

    # Any diagonal metric will do, so that a column's unit does not decide whether it is kept.
    def coarsen_metric(self, metric: PyTree) -> PyTree:
        return metric

    def compact_stepsize(self, stepsize: PyTree) -> PyTree:
        return stepsize


class SparseSimplex(Constraint):
    """The set x ≥ 0, Σ xᵢ = total, with at most `k` non-zeros, over all leaves together.

    >>> SparseSimplex(2)(jnp.array([1.0, 0.5, 0.4])).tolist()
    [0.75, 0.25, 0.0]
    """

    k: int = dataclasses.field(metadata=STATIC)
    total: ArrayLike = 1.0
    is_convex = False

    def _prepare(self) -> None:
        self._set(k=as_count("k", self.k, least=1))
        self._set_numbers("total")

    def parameter_requirements(self) -> Iterator[Requirement]:
        yield from Simplex(self.total).parameter_requirements()

    def __call__(self, v: PyTree, stepsize: ArrayLike = 1.0) -> PyTree:
        require_real(self, v)
        flat, unravel = ravel(as_floats(v))
        kept = _largest(flat, self.k)
        shares = Simplex(self.total)(flat[kept])
        return unravel(jnp.zeros_like(flat).at[kept].set(shares, unique_indices=True))
