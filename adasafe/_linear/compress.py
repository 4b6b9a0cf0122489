"""The same sum of squares over hardly more rows than columns, for a path on tall data."""

import jax.numpy as jnp

from adasafe._jax import tree
from adasafe._jax.tree import matmul
from adasafe._linear import gram
from adasafe.losses import _design as design
from adasafe.losses._base import Loss

COLUMNS_PER_SOLVE = 10  # a factorisation of more costs more than the solve's passes over the data


def compressed(loss: Loss, solves: int) -> Loss:
    """By a QR factorisation, which unlike a Gram matrix keeps the digits of the data."""
    if not loss.is_quadratic or isinstance(loss.A, design.Sparse):
        return loss
    (rows, columns), dtype = loss.A.shape, loss.A.dtype
    few = 1 + columns + loss.b.size // rows
    if rows < 4 * few or few > COLUMNS_PER_SOLVE * (solves - 1):
        return loss

    loss = loss.astype(gram.DTYPE)
    targets = -loss.shifted(-loss.b).reshape(rows, -1)
    table = jnp.hstack([jnp.ones_like(targets[:, :1]), loss.A, targets])
    if loss.weights is not None:
        table *= jnp.sqrt(loss.weights)[:, None]
    upper = jnp.linalg.qr(table, mode="r")
    # A reflection spreads the first column over the rows again, as an intercept needs.
    normal = jnp.full((few, 1), few**-0.5).at[0].add(1)
    upper -= normal * (matmul(normal.T, upper) / normal[0, 0])
    scale = upper[0, 0]
    table, weight = tree.ratio(upper[:, 1:] * scale, scale**2), scale**2
    b = table[:, columns:].reshape(few, *loss.b.shape[1:])
    loss = loss.with_fields(A=table[:, :columns], b=b, weights=jnp.full(few, weight), offset=None)
    return loss.astype(dtype)
