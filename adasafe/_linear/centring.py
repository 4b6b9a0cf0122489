"""The same fit on columns of mean zero, where a free intercept takes up the difference.

The means are subtracted from the matrix itself. Left in, they cancel against the intercept in
every prediction, and take as many digits with them as they are larger than the columns' spread.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from adasafe._jax import tree
from adasafe._jax.tree import PyTree
from adasafe._method.problem import Blocks, is_part
from adasafe.losses import _design as design
from adasafe.losses._base import Loss


class Centring(NamedTuple):
    loss: Loss  # on the centred columns
    means: Array | None  # None where the intercept is not free, or the matrix would lose its zeros

    @classmethod
    def of(cls, loss: Loss, prox: Blocks) -> "Centring":
        is_free = prox.parts is None or (not is_part(prox.parts) and prox.parts[-1] is None)
        if not (loss.intercept and is_free) or isinstance(loss.A, design.Sparse):
            return cls(loss, None)
        A, weights = loss.A, loss.weights
        mass = A.shape[0] if weights is None else jnp.sum(weights)
        means = tree.ratio(design.column_sums(A, weights, 1), jnp.asarray(mass, A.dtype))
        # A second pass makes a constant column exactly zero.
        means += tree.ratio(
            design.column_sums(A - means[None], weights, 1), jnp.asarray(mass, A.dtype)
        )
        return cls(loss.with_fields(A=A - means[None]).without_ignored_rows(), means)

    def to(self, x: PyTree) -> PyTree:
        return x if self.means is None else type(x)((x[0], _plus_product(x[1], self.means, x[0])))

    def back(self, x: PyTree) -> PyTree:
        return x if self.means is None else type(x)((x[0], _plus_product(x[1], -self.means, x[0])))

    def tolerance(self, tol: Array) -> Array:
        """`tol` is on the user's variables, where the means multiply the intercept's residual."""
        return tol if self.means is None else tol / tree.like(2 + 2 * tree.norm(self.means), tol)

    def raw_gradient(self, grad: PyTree, power: int = 1) -> PyTree:
        if self.means is None:
            return grad
        means = jnp.expand_dims(self.means**power, range(1, grad[0].ndim))
        return type(grad)((grad[0] + means * tree.like(grad[1], grad[0]), grad[1]))

    def raw_metric(self, metric: PyTree) -> PyTree:
        return self.raw_gradient(metric, power=2)


def _plus_product(intercept: Array, means: Array, coefficients: Array) -> Array:
    """intercept + means · coefficients, rounded once, as its terms dwarf what matters."""
    means = jnp.expand_dims(means, range(1, coefficients.ndim))
    (a, a_rest), (b, b_rest) = _halves(means), _halves(coefficients)
    leading = jnp.concatenate([a * b, intercept[None].astype(b.dtype)])  # exact products
    # Rounded to the spacing of the floats near `large`, those add up without error.
    large = 2 * jnp.sum(jnp.abs(leading), axis=0, keepdims=True)
    coarse = (large + leading) - large
    rest = jnp.sum(leading - coarse, axis=0) + jnp.sum(a * b_rest + a_rest * coefficients, axis=0)
    return (jnp.sum(coarse, axis=0) + rest).astype(intercept.dtype)


def _halves(x: Array) -> tuple[Array, Array]:
    """The first half of the digits, and the rest."""
    limits = jnp.finfo(x.dtype)
    leading = jax.lax.reduce_precision(x, limits.nexp, (limits.nmant - 1) // 2)
    return leading, x - leading
