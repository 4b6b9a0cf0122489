"""Loops over single entries of large arrays stay native kernels, and stay right."""

import re

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.sparse
from numpy.testing import assert_allclose

from adasafe import losses, prox
from adasafe._jax import kernel
from adasafe._linear import gram, sparse
from adasafe._linear.model import Model
from adasafe._terms.bands import Bands

N = 40_000  # in float64, more than XLA's bound for a large array


@pytest.fixture
def run_natively(tmp_path):
    def run(function, *args, in_place=None):
        lowered = jax.jit(function).lower(*args)
        compiled = lowered.compile({"xla_dump_to": str(tmp_path)})
        if jax.__version_info__ >= kernel.WARY and jax.__version_info__[:2] <= kernel.TESTED[1]:
            # A loop that XLA runs step by step has a kernel for its condition.
            kernels = [file.name for file in tmp_path.glob("*.o")]
            assert kernels
            assert not [name for name in kernels if "wrapped_compare" in name]
        if in_place:  # a copy for each entry would make the time quadratic
            *loops, _entry = compiled.as_text().split("\nENTRY")
            assert not re.search(rf"\[{in_place}\]\S* copy\(", "".join(loops))
        return np.asarray(compiled(*args))

    return run


@pytest.fixture(scope="module")
def tall():
    """With rows of every length from none to several blocks."""
    rng = np.random.default_rng(0)
    stored = rng.random((N, 31)) < rng.random((N, 1)) ** 3
    return scipy.sparse.csr_array(stored * rng.standard_normal((N, 31))), rng.random(N)


@pytest.mark.parametrize("dtype", ["float32", "float64"])
def test_the_hessian_of_a_large_sparse_matrix(run_natively, tall, dtype):
    A, weights = (part.astype(dtype) for part in tall)
    x, every = (jnp.zeros(31, dtype), jnp.zeros((), dtype)), jnp.arange(32, dtype="i4")

    def hessian(loss, buffer, count):
        model = Model.of(loss, x)
        bends = gram.Weights.at(model, model.predict(model.flatten(x)))
        return sparse.hessian(model, bends, buffer, every, every, count)

    loss = sparse.streamed(
        losses.LeastSquares(A, np.ones(N, dtype), weights=weights, intercept=True)
    )
    formed = run_natively(hessian, loss, np.ones((32, 32)), np.int32(32), in_place="32,32")
    full = np.c_[A.toarray(), np.ones(N)]
    assert_allclose(formed, full.T * weights @ full, atol=1e-9)


def test_the_products_of_a_large_sparse_matrix(run_natively, tall):
    A, r = tall
    ours = sparse.streamed(losses.LeastSquares(A, r)).A
    product = lambda A, r: A.transposed_times(r, jnp.zeros(31))
    assert_allclose(run_natively(product, ours, r, in_place="31"), r @ A, atol=1e-9)
    x = np.arange(31.0)
    assert_allclose(run_natively(sparse.Streamed.times, ours, x, in_place=N), A @ x, atol=1e-9)
    several = np.stack([r, r**2])
    assert_allclose(jax.jit(jax.vmap(product, (None, 0)))(ours, several), several @ A, atol=1e-9)


def test_a_long_band(run_natively):
    rng = np.random.default_rng(0)
    diagonals, weights, b = rng.standard_normal((3, N)), rng.random((1, N + 2)), rng.random(N)
    entries = np.array([[np.pad(diagonals[k], (2 - k, k))] for k in range(3)])

    def solve(entries, weights, diagonal, b):
        return Bands(entries).factor(diagonal, weights).solve(b)

    x = run_natively(solve, entries, weights, np.ones(N), b)
    L = scipy.sparse.diags_array(diagonals, offsets=[-2, -1, 0], shape=(N + 2, N))
    assert_allclose(x + L.T @ (weights[0] * (L @ x)), b, atol=1e-10)


def test_the_total_variation_of_a_long_signal(run_natively):
    v = np.random.default_rng(0).standard_normal(N)
    x = run_natively(prox.TotalVariation(1.0), v)
    pulls, jumps = np.cumsum(x - v), np.diff(x)
    assert np.abs(pulls).max() < 1 + 1e-9
    assert_allclose(pulls[:-1][jumps != 0], np.sign(jumps[jumps != 0]), atol=1e-9)
    assert abs(pulls[-1]) < 1e-9
