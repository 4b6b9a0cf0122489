"""Separable data under terms, beside a penalty that the fading loss may or may not still move."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import optimize
from scipy.special import expit

import adasafe
from adasafe import Status, Term, losses, prox
from tests.separable import SIGNED, X, Y, minimiser, separable, widest_margin

pytestmark = [pytest.mark.usefixtures("single_precision"), pytest.mark.slow]

SIGNS, ORIGIN = np.where(Y, 1.0, -1.0), np.zeros(20, "float32")


def with_intercept(signed, signs, bound, penalty, strength):
    """The coefficients, and the intercept at which the penalty balances the best loss."""
    coefficients = functools.cache(lambda b: minimiser(signed, bound, signs * b))
    pull = lambda b: expit(-signed @ coefficients(b) - signs * b) @ signs
    push = (lambda b: strength) if penalty is prox.L1 else (lambda b: strength * b)
    side, b = np.sign(pull(0)), 0.0
    if abs(pull(0)) > push(1e-6):
        b = side * optimize.brentq(lambda b: side * pull(side * b) - push(b), 0, 20, xtol=1e-7)
    return np.r_[coefficients(b), b]


def fitted(X, y, on_coefficients, on_intercept, in_prox=None, **options):
    """Each is a term, unless its place in x is `in_prox`."""
    parts, dtype = (on_coefficients, on_intercept), X.dtype
    g = tuple(part if k == in_prox else None for k, part in enumerate(parts))
    terms = [Term(part, lambda x, k=k: x[k]) for k, part in enumerate(parts) if k != in_prox]
    x0 = np.zeros(X.shape[1], dtype), np.zeros((), dtype)
    return adasafe.solve(losses.Logistic(X, y, intercept=True), x0, g, terms=terms, **options)


@pytest.mark.parametrize(
    ("penalty", "in_prox", "shape", "dtype"),
    [
        (prox.L1, None, (200, 20), "float32"),
        (prox.L1, 0, (200, 20), "float32"),
        (prox.L1, 1, (200, 20), "float32"),
        (prox.Ridge, None, (40, 300), "float32"),
        (prox.Ridge, 0, (200, 20), "float64"),
    ],
)
def test_the_minimiser_and_its_derivative_are_found_at_any_strength(penalty, in_prox, shape, dtype):
    X, y, signed = separable(0, shape, dtype)
    signs, along = np.where(y, 1.0, -1.0), widest_margin(signed, -1, 1)

    def size(bound, strength):
        sol = fitted(X, y, prox.Box(-bound, bound), penalty(strength), in_prox)
        return sol.x[0] @ along.astype(dtype), sol

    fit = jax.jit(jax.value_and_grad(size, has_aux=True))
    bounds = (30.0, 60.0, 80.0, 200.0, 1e4) if shape == (200, 20) else (0.3, 0.5, 3.0, 1e4)
    for strength in (0.1, 1e-7):
        for bound in bounds:
            with jax.enable_x64(dtype == "float64"):
                (_, sol), slope = fit(bound, strength)
            below, above = (
                with_intercept(signed, signs, c * bound, penalty, strength) for c in (0.999, 1.001)
            )
            assert sol.converged
            assert_allclose(np.r_[sol.x], (below + above) / 2, atol=1e-3 * bound)
            assert_allclose(slope, (above - below)[:-1] @ along / (2e-3 * bound), rtol=5e-3)


def test_the_intercept_follows_the_centre_of_its_penalty_and_its_dual_balances_the_loss():
    def fit(centre):
        sol = fitted(X, Y, prox.Box(-150.0, 150.0), prox.Translated(prox.L1(0.1), centre))
        return sol.x, sol

    expected = lambda centre: minimiser(SIGNED, 150.0, SIGNS * centre)
    (of_coefficients, of_intercept), sol = jax.jit(jax.jacfwd(fit, has_aux=True))(2.0)
    assert sol.converged
    assert_allclose(np.r_[sol.x], np.r_[expected(2.0), 2.0], atol=0.01)
    assert_allclose(of_coefficients, (expected(2.01) - expected(1.99)) / 0.02, atol=0.01)
    assert_allclose(of_intercept, 1, atol=1e-3)
    assert_allclose(sol.duals[1], expit(-SIGNED @ expected(2.0) - 2 * SIGNS) @ SIGNS, rtol=0.01)


def test_a_fused_penalty_leaves_the_runs_that_separate_the_rows():
    runs = np.kron(np.eye(4), np.ones((5, 1)))
    y, inner = X @ runs @ [1, -2, 0.5, 3] > 0, np.arange(19) % 5 != 4

    def fit(bound):
        fused = Term(prox.L1(0.1), lambda x: jnp.diff(x)[inner])
        return adasafe.solve(losses.Logistic(X, y), ORIGIN, prox.Box(-bound, bound), terms=[fused])

    sols = jax.jit(jax.vmap(fit))(jnp.array([1e3, 1e6, np.inf]))
    assert sols.status.tolist() == [Status.CONVERGED] * 2 + [Status.NONFINITE]
    for x, bound in zip(sols.x, (1e3, 1e6), strict=False):
        signed = np.where(y, 1, -1)[:, None] * X @ runs
        assert_allclose(x, runs @ minimiser(signed, bound), atol=1e-3 * bound)


def test_a_penalty_whose_least_point_a_constraint_bars_is_not_infeasible():
    terms = [Term(g, lambda x: x[1]) for g in (prox.L1(0.1), prox.Box(0.01, 1.0))]
    loss, g = losses.Logistic(X, Y, intercept=True), (prox.Box(-50.0, 50.0), None)
    sol = jax.jit(lambda: adasafe.solve(loss, (ORIGIN, 0.0), g, terms=terms, trace=True))()
    assert sol.converged
    assert_allclose(sol.x[0], minimiser(SIGNED, 50.0, SIGNS * 0.01), atol=0.05)
    assert_allclose(sol.x[1], 0.01, rtol=1e-3)
    assert np.isfinite(sol.trace.objective).sum() == sol.num_iter


def test_an_equation_holds_the_intercept_at_zero_within_any_bounds():
    X, y, signed = separable(1, (200, 20))
    fit = jax.jit(lambda bound: fitted(X, y, prox.Box(-bound, bound), prox.Box(0.0, 0.0)))
    for bound in (40.0, 500.0, 1e4, 1e6):
        sol = fit(bound)
        assert sol.converged
        assert_allclose(np.r_[sol.x], np.r_[minimiser(signed, bound), 0], atol=1e-3 * bound)


def test_a_plain_f_neither_loses_a_faint_penalty_nor_lets_go_of_an_intercept_held_at_zero():
    @jax.jit
    def fit(X, signs, bound, strength):
        f = lambda x: jnp.sum(jnp.logaddexp(0, -signs * (X @ x[0] + x[1])))
        terms = [Term(prox.L1(strength), lambda x: x[1])]
        return adasafe.solve(f, (ORIGIN, 0.0), (prox.Box(-bound, bound), None), terms=terms)

    for seed, strength, bounds in ((1, 0.1, (30.0, 40.0, 60.0)), (0, 1e-7, (80.0, 100.0))):
        X, y, signed = separable(seed, (200, 20))
        signs = np.where(y, 1, -1).astype("float32")
        for bound in bounds:
            sol = fit(X, signs, bound, strength)
            expected = with_intercept(signed, signs, bound, prox.L1, strength)
            assert sol.converged
            assert_allclose(np.r_[sol.x], expected, atol=1e-4 * bound)
