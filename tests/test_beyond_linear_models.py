"""Entropies, likelihoods, matrix norms and odd units, with all defaults."""

import cvxpy as cp
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.optimize import nnls
from sklearn.covariance import graphical_lasso
from sklearn.datasets import load_breast_cancer

import adasafe
from adasafe import Status, losses, prox
from benchmarks import model_stress
from benchmarks.model_problems import FAMILIES

pytestmark = pytest.mark.usefixtures("single_precision")


@pytest.mark.slow(after=1)
@pytest.mark.parametrize("family", FAMILIES)
def test_a_sample_of_the_stress_run(family):
    for index, problem in model_stress.drawn(family, 1 if "×" in family else 12).items():
        result = model_stress.solved(problem, "float32")
        assert result.status == Status.CONVERGED and result.is_right, index


@pytest.mark.slow
@pytest.mark.parametrize("built_in", [False, True])
def test_units_in_which_a_squared_gradient_leaves_float32(built_in):
    rng = np.random.default_rng(1)
    A = rng.random((40, 8))
    b = A @ [1, 0, 2, 0, 0, 3, 0, 0] + 0.1 * rng.standard_normal(40)

    @jax.jit
    def fit(A, b):
        f = losses.LeastSquares(A, b) if built_in else lambda x: jnp.sum((A @ x - b) ** 2) / 2
        return adasafe.solve(f, jnp.zeros(8), prox.NonNegative())

    for of_A, of_b in ((1e-21, 1e-8), (1e9, 1e9)):
        sol = fit(of_A * A, of_b * b)
        assert sol.converged
        assert_allclose(np.asarray(sol.x, float) * of_A / of_b, nnls(A, b)[0], atol=1e-3)


@pytest.mark.slow
def test_the_graphical_lasso_on_small_variances():
    """A symmetry term that scales with the data gives the answer; any other, no wrong one."""
    C, off = np.corrcoef(load_breast_cancer().data[:, :12].T), 1 - np.eye(12)
    expected = 1e6 * graphical_lasso(C, 0.1, tol=1e-8, enet_tol=1e-10, max_iter=1000)[1]

    @jax.jit
    def fit(start, stiffness):
        def f(P):
            log_det = 2 * jnp.sum(jnp.log(jnp.diag(jnp.linalg.cholesky(P))))
            return jnp.sum(1e-6 * C * P) - log_det + stiffness * jnp.sum((P - P.T) ** 2)

        return adasafe.solve(f, start, prox.L1(1e-7 * off))

    for start in (np.eye(12), 1e6 * np.eye(12)):
        scaled, stiff = fit(start, 1e-12), fit(start, 1.0)
        assert scaled.converged
        for sol in (scaled, stiff):
            error = np.linalg.norm(sol.x - expected) / np.linalg.norm(expected)
            assert error < 1e-2 or not sol.converged


@pytest.mark.slow
def test_a_wide_holder_lasso():
    rng = np.random.default_rng(0)
    A = rng.standard_normal((30, 60))
    b, x = A[:, :5].sum(axis=1) + rng.standard_normal(30), cp.Variable(60)
    objective = cp.sum(cp.abs(A @ x - b) ** 1.25) / 1.25 + 0.3 * cp.norm1(x)
    with jax.enable_x64(True):
        f = lambda x: jnp.sum(jnp.abs(A @ x - b) ** 1.25) / 1.25
        sol = jax.jit(lambda: adasafe.solve(f, jnp.zeros(60), prox.L1(0.3)))()
    least = cp.Problem(cp.Minimize(objective)).solve(cp.CLARABEL)
    assert float(sol.objective) == pytest.approx(least, rel=1e-4)


@pytest.mark.slow
def test_undersampled_fourier_data_whose_misfit_is_a_complex_zero():
    """There the Hessian of abs(z)**2 is NaN."""
    rng, size = np.random.default_rng(0), 64
    truth = (rng.random((size, size)) < 0.03) * np.exp(2j * np.pi * rng.random((size, size)))
    mask = rng.random((size, size)) < 0.35
    data = mask * np.fft.fft2(truth + 0.01 * rng.standard_normal(truth.shape), norm="ortho")
    f = lambda x: jnp.sum(jnp.abs(mask * jnp.fft.fft2(x, norm="ortho") - data) ** 2) / 2
    sol = adasafe.solve(f, jnp.zeros((size, size), "complex64"), prox.L1(0.01), max_iter=1000)

    expected = np.zeros_like(truth)
    for _ in range(2000):
        v = expected - np.fft.ifft2(mask * np.fft.fft2(expected, norm="ortho") - data, norm="ortho")
        expected = v * np.maximum(1 - 0.01 / np.maximum(abs(v), 1e-30), 0)
    assert sol.converged
    assert_allclose(sol.x, expected, atol=1e-4)
