"""A loss as the fast route sees it: over one flat vector, with the intercept as a last row."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from adasafe._jax import tree
from adasafe._jax.tree import PyTree
from adasafe._method.precondition import fill_gaps
from adasafe.losses import _design as design
from adasafe.losses._base import Loss

GRAM_COLUMNS = 3000


class Model(NamedTuple):
    loss: Loss
    like: PyTree  # any x, for its structure
    norms: Array  # Σ weight · Aᵢⱼ², for each column
    means: Array | None  # the columns' weighted means, where there is an intercept
    mass: Array  # Σ weight
    gram: Array | None = None  # of all the columns, centred if there is an intercept

    @classmethod
    def of(cls, loss: Loss, x: PyTree) -> "Model":
        coefficients, _ = loss.split(x)
        A, weights = loss.A, loss.weights
        mass = jnp.asarray(A.shape[0] if weights is None else jnp.sum(weights), coefficients.dtype)
        means = tree.ratio(design.column_sums(A, weights, 1), mass) if loss.intercept else None
        return cls(loss, x, design.column_sums(A, weights, 2), means, mass)

    def for_many_solves(self) -> "Model":
        """With the whole Gram matrix, where it is constant and cheaper than many of its parts."""
        A, weights = self.loss.A, self.loss.weights
        if not self.loss.is_quadratic or isinstance(A, design.Sparse) or A.shape[1] > GRAM_COLUMNS:
            return self
        A = A if self.means is None else A - self.means[None]
        A = A if weights is None else A * jnp.sqrt(weights)[:, None]
        return self._replace(gram=design.product(A.T, A))

    @property
    def size(self) -> int:
        return sum(leaf.size for leaf in jax.tree.leaves(self.like))

    @property
    def outputs(self) -> int:
        coefficients, _ = self.loss.split(self.like)
        return coefficients.shape[1] if coefficients.ndim == 2 else 1

    def join(self, coefficients: Array, intercept: Array | None) -> PyTree:
        """The user's form of x."""
        parts = coefficients if intercept is None else type(self.like)((coefficients, intercept))
        return tree.cast(parts, self.like)

    def flatten(self, x: PyTree) -> Array:
        return flat(*self.loss.split(x))

    def split(self, vector: Array) -> tuple[Array, Array | None]:
        coefficients, intercept = self.loss.split(self.like)
        head, tail = vector[: coefficients.size], vector[coefficients.size :]
        head = head.reshape(coefficients.shape)
        return head, None if intercept is None else tail.reshape(intercept.shape)

    def predict(self, vector: Array) -> Array:
        return self.loss.predict(*self.split(vector))

    def gradient(self, z: Array) -> Array:
        return flat(*self.loss.gradient(z, self.loss.split(self.like)[0]))

    def metric(self, centred: bool = False) -> PyTree:
        """The Hessian's diagonal, for a loss of curvature 1."""
        norms = self.norms
        if centred and self.means is not None:
            spread = norms - self.mass * self.means**2
            # What is left of a constant column is rounding error, and no scale.
            norms = jnp.where(spread > 100 * tree.epsilon(norms) * norms, spread, norms)
        coefficients, intercept = self.loss.split(self.like)
        diagonal = jnp.ones_like(coefficients) * jnp.expand_dims(norms, range(1, coefficients.ndim))
        ones = None if intercept is None else jnp.ones_like(intercept) * self.mass
        return fill_gaps(self.join(diagonal, ones))


def flat(coefficients: Array, intercept: Array | None) -> Array:
    if intercept is None:
        return coefficients.ravel()
    return jnp.concatenate([coefficients.ravel(), intercept.ravel()])
