"""Derivatives through terms, against finite differences and closed forms."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.optimize import linprog

import adasafe
from adasafe import Term, prox
from tests.common import distance, finite_difference

pytestmark = pytest.mark.unoptimised
rng = np.random.default_rng(0)


@pytest.mark.slow
def test_the_parameters_of_f_g_h_and_the_operator():
    """Total variation on a grid has cycles, so its multipliers are not unique."""
    image = rng.standard_normal((4, 4)) + 2 * np.eye(4)
    probe = rng.standard_normal((4, 4))

    def fit(p):
        terms = [
            Term.total_variation(p[2]),
            Term(prox.Box(-np.inf, p[3]), lambda x: jnp.trace(x) + p[4] * x[0, 1]),
        ]
        solution = adasafe.solve(
            distance, 0 * image, prox.NonNegativeL1(p[1]), terms=terms, args=(p[0] * image,)
        )
        return jnp.sum(probe * solution.x) + solution.objective + solution.duals[1]

    point, both = np.array([1.0, 0.1, 0.4, 2.0, 0.5]), jax.jit(jax.value_and_grad(fit))
    expected = finite_difference(lambda p: both(p)[0], point, 1e-3)
    assert_allclose(both(point)[1], expected, rtol=1e-4)


@pytest.mark.slow
def test_a_batch_of_forward_derivatives_of_a_linear_program_in_float32():
    """A median regression passes through as many rows as it has coefficients."""
    A, targets = rng.standard_normal((15, 3)), rng.standard_normal((2, 15))

    def fit(b):
        return adasafe.solve(None, np.zeros(3), terms=[Term(prox.Translated(prox.L1(1.0), b), A)]).x

    with jax.enable_x64(False):
        xs, slopes = jax.jit(jax.vmap(lambda b: jax.jvp(fit, [b], [jnp.arange(15.0)])))(targets)
    for b, x, slope in zip(targets, np.asarray(xs), slopes, strict=True):
        rows = np.argsort(abs(A @ x - b))[:3]
        assert_allclose(slope, np.linalg.solve(A[rows], rows), rtol=1e-3)


@pytest.mark.slow
@pytest.mark.usefixtures("single_precision")
def test_the_gradient_of_a_median_regression_with_offset_targets():
    """In some of these, a row that the fit misses comes within 10⁻⁵ of its target."""

    def total(b, A):
        terms = [Term(prox.Translated(prox.L1(1.0), b), A)]
        return adasafe.solve(None, jnp.zeros(10), terms=terms).x.sum()

    gradient, unit = jax.jit(jax.grad(total)), np.eye(100)
    for own in map(np.random.default_rng, (7, 9, 11, 85, 111)):
        A = np.c_[own.normal(size=(100, 9)), np.ones(100)]
        b = A @ own.normal(size=10) + own.standard_t(2, 100) + 100
        A, b = A.astype("f4").astype(float), b.astype("f4").astype(float)
        costs, bounds = np.repeat([0, 1], [10, 200]), [(None, None)] * 10 + [(0, None)] * 200
        x = linprog(costs, A_eq=np.c_[A, unit, -unit], b_eq=b, bounds=bounds).x[:10]
        rows = np.argsort(abs(A @ x - b))[:10]
        assert_allclose(
            gradient(b, A), np.linalg.solve(A[rows].T, np.ones(10)) @ unit[rows], atol=1e-2
        )


@pytest.mark.slow
def test_a_second_derivative():
    def energy(strength):
        term = Term(prox.L1(strength), jnp.diff)
        x = adasafe.solve(distance, np.zeros(3), terms=[term], args=(np.array([0.0, 0.1, 5]),)).x
        return x @ x

    # The first two entries are fused, and rise by half of what the last falls.
    assert jax.jit(jax.hessian(energy))(1.0) == pytest.approx(2 * (2 * 0.5**2 + 1), rel=1e-6)
