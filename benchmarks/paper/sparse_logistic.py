"""The mean logistic loss as a plain JAX function whose products are SciPy's sparse ones."""

from collections.abc import Callable

import jax
import numpy as np
import scipy.sparse
from jax import Array


def mean_logistic(A: scipy.sparse.csr_array, y: np.ndarray) -> Callable[[Array], Array]:
    """x ↦ mean log(1 + exp(−y Ax)). Dense products would dominate the experiments' time."""
    signed, shares = _distinct_rows(scipy.sparse.csr_array(A.multiply(y[:, None])))
    transposed = signed.T

    def on_host(x: Array) -> tuple[np.ndarray, np.ndarray]:
        margins = signed @ np.asarray(x)
        below = np.minimum(margins, 0)
        total = 1 + np.exp(2 * below - margins)
        slopes = np.exp(below - margins) / total
        return shares @ (np.log(total) - below), -(transposed @ (shares * slopes))

    def value_and_grad(x: Array) -> tuple[Array, Array]:
        shapes = jax.ShapeDtypeStruct((), x.dtype), jax.ShapeDtypeStruct(x.shape, x.dtype)
        return jax.pure_callback(on_host, shapes, x)

    @jax.custom_jvp
    def loss(x: Array) -> Array:
        return value_and_grad(x)[0]

    @loss.defjvp
    def _(primals: tuple[Array], tangents: tuple[Array]) -> tuple[Array, Array]:
        value, grad = value_and_grad(*primals)
        return value, grad @ tangents[0]

    return loss


def _distinct_rows(A: scipy.sparse.csr_array) -> tuple[scipy.sparse.csr_array, np.ndarray]:
    """Each row once, and the fraction of all rows that equal it."""
    keys = A @ np.random.default_rng(0).standard_normal(A.shape[1])
    _, first, counts = np.unique(keys, return_index=True, return_counts=True)
    order = np.argsort(np.diff(A.indptr)[first])  # runs of one length make the products faster
    return A[first[order]], counts[order] / A.shape[0]
