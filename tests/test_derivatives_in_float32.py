"""These depend on rounding, so unlike the other derivatives they run with XLA's optimisations."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose
from sklearn.linear_model import LassoLars

import adasafe
from adasafe import losses, prox
from benchmarks.problems import least_squares
from benchmarks.raw_problems import Kind, draw
from tests.test_derivatives import A, b, lasso_derivatives


@pytest.mark.slow
def test_float32():
    expected, _ = lasso_derivatives(LassoLars(1 / len(b), fit_intercept=False).fit(A, b).coef_)
    data = A.astype("float32"), b.astype("float32")

    def total(strength, scale):
        f = lambda x: scale * least_squares(x, *data)
        return adasafe.solve(f, np.zeros(30), prox.L1(scale * strength)).x.sum()

    with jax.enable_x64(False):
        gradient = jax.jit(jax.grad(total))
        for scale in (1.0, 1e-4, 1e4):
            assert_allclose(gradient(1.0, scale), expected.sum(), rtol=1e-3)


def ridge(w, strength):
    """A penalty's Hessian at w, and the rate at which its gradient grows with the strength."""
    return strength * np.eye(len(w)), w


def norm(w, strength):
    length = np.linalg.norm(w)
    return strength / length * (np.eye(len(w)) - np.outer(w, w) / length**2), w / length


@pytest.mark.slow
@pytest.mark.parametrize(
    ("make", "closed_form", "tol"),
    [(prox.Ridge, ridge, None), (prox.L2, norm, None), (prox.L2, norm, 1e-6)],
    ids=["ridge", "norm", "a tol out of reach"],
)
def test_the_targets_and_the_strength_on_wide_raw_columns(make, closed_form, tol):
    def fit(strength, X, y):
        f = lambda x: least_squares(x[0], X, y - x[1])
        return adasafe.solve(f, (np.zeros(X.shape[1]), 0.0), (make(strength), None), tol=tol).x[0]

    @jax.jit
    def derivatives(strength, X, y, change):
        _, forward = jax.linearize(lambda strength, y: fit(strength, X, y), strength, y)
        by_strength, by_targets = jax.vmap(forward)(
            np.array([1.0, 0.0]), jnp.outer(np.array([0.0, 1.0]), change)
        )
        return by_strength, by_targets, jax.linear_transpose(forward, strength, y)(X[0] - X[1])

    for seed in range(12):
        problem = draw(seed, Kind("squares", "ridge", "wide", "float32"))
        X, y, strength = problem.model.A, problem.model.b, float(problem.model.penalty.l2)
        strength *= 1 if make is prox.Ridge else float(np.linalg.norm(problem.reference.w))
        change, centred = np.cos(np.arange(len(y))), X - X.mean(axis=0)
        with jax.enable_x64(False):
            by_strength, by_targets, reverse = jax.device_get(derivatives(strength, X, y, change))
        bend, pull = closed_form(problem.reference.w, strength)
        hessian = centred.T @ centred + bend
        unit = np.diag(hessian) ** -0.5
        inverse = np.linalg.inv(hessian * np.outer(unit, unit)) * np.outer(unit, unit)
        for got, expected in (
            (by_strength / unit, -inverse @ pull / unit),
            (by_targets / unit, inverse @ centred.T @ change / unit),
            (reverse[1], (X[0] - X[1]) @ inverse @ centred.T),
        ):
            assert np.linalg.norm(got - expected) < 0.01 * np.linalg.norm(expected), seed


@pytest.mark.slow
@pytest.mark.parametrize("built_in", [False, True])
def test_a_tol_out_of_reach_does_not_blur_the_support(built_in):
    def fit(strength, X, y):
        plain = lambda x: least_squares(x[0], X, y - x[1])
        f = losses.LeastSquares(X, y, intercept=True) if built_in else plain
        return adasafe.solve(f, (np.zeros(X.shape[1]), 0.0), (prox.L1(strength), None), tol=1e-6).x

    slope = jax.jit(jax.jacfwd(fit))
    for seed in range(30):
        problem = draw(seed, Kind("squares", "l1", "wide", "float32"))
        model, w = problem.model, problem.reference.w
        with jax.enable_x64(False):
            got = np.asarray(slope(float(model.penalty.l1), model.A, model.b)[0])
        centred = model.A - model.A.mean(axis=0)
        expected = -np.linalg.pinv(centred[:, w != 0].T, rcond=1e-13) @ np.sign(w[w != 0])
        assert np.linalg.norm(centred @ got - expected) < 0.01 * np.linalg.norm(expected), seed
