"""Constraints on Lx give separable data a minimiser too, however far the loss has faded there."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import optimize
from scipy.special import expit

import adasafe
from adasafe import Status, Term, losses, prox
from tests.separable import (
    SIGNED,
    X,
    Y,
    assert_right_or_failed,
    minimiser,
    separable,
    widest_in_a_ball,
    widest_margin,
)

pytestmark = [pytest.mark.usefixtures("single_precision"), pytest.mark.slow]

ORIGIN = np.zeros(20, "float32")


def mixing(size):
    """An L that is far from the identity. In the variables Lx, a box on Lx is a plain one."""
    return np.eye(size) + 0.3 * np.random.default_rng(5).standard_normal((size, size)) / size**0.5


def mixed_minimiser(signed, L, bound):
    return np.linalg.solve(L, minimiser(signed @ np.linalg.inv(L), bound))


def boxed(f, bound, L=None, x0=ORIGIN, **options):
    return adasafe.solve(f, x0, terms=[Term(prox.Box(-bound, bound), L)], **options)


@pytest.mark.parametrize("shape", [(200, 20), (40, 300)])
@pytest.mark.parametrize("dtype", ["float32", "float64"])
def test_the_minimiser_and_its_derivative_are_found_within_any_bounds(dtype, shape):
    (X, y, signed), L = separable(1, shape, dtype), mixing(shape[1])

    def least_margin(bound):
        sol = boxed(losses.Logistic(X, y), bound, L.astype(dtype), np.zeros(shape[1], dtype))
        return jnp.min(signed.astype(dtype) @ sol.x), sol

    fit = jax.jit(jax.value_and_grad(least_margin, has_aux=True))
    with jax.enable_x64(dtype == "float64"):
        fits = {bound: fit(bound) for bound in (1.0, 100.0, 500.0, 1e4, 1e6, np.inf)}
    assert fits.pop(np.inf)[0][1].status == Status.NONFINITE
    for bound, ((_, sol), slope) in fits.items():
        assert sol.converged
        assert_allclose(sol.x, mixed_minimiser(signed, L, bound), atol=1e-3 * bound)
        ends = [np.min(signed @ mixed_minimiser(signed, L, c * bound)) for c in (0.9999, 1.0001)]
        assert_allclose(slope, np.diff(ends) / (2e-4 * bound), rtol=5e-3)


def test_the_duals_and_their_derivative_are_those_of_the_loss_itself():
    def expected(bound):
        return expit(-SIGNED @ minimiser(SIGNED, bound)) @ SIGNED

    def duals(bound):
        sol = boxed(losses.Logistic(X, Y), bound)
        return sol.duals[0], sol

    slopes, sol = jax.jit(jax.jacfwd(duals, has_aux=True))(150.0)
    size = np.abs(expected(150.0)).max()
    assert size < 1e-10
    assert_allclose(sol.duals[0], expected(150.0), atol=2e-3 * size)
    assert_allclose(slopes, (expected(150.1) - expected(149.9)) / 0.2, atol=2e-3 * size)
    assert sol.residual == sol.tol < 2e-5 * np.linalg.norm(sol.x)


@pytest.mark.parametrize("held", [prox.L1(0.1), prox.Ridge(0.1)], ids=["l1", "ridge"])
def test_the_derivative_in_the_data_is_that_of_the_widest_margin(held):
    change = np.random.default_rng(1).standard_normal(X.shape)

    def fit(t):
        loss = losses.Logistic(X + t * change.astype("float32"), Y, intercept=True)
        terms = [Term(prox.Box(-1e6, 1e6), lambda x: x[0])]
        return adasafe.solve(loss, (ORIGIN, 0.0), (None, held), terms=terms).x

    moved = np.where(Y, 1e-6, -1e-6)[:, None] * change
    by_data = (widest_margin(SIGNED + moved, -1, 1) - widest_margin(SIGNED - moved, -1, 1)) / 2e-6
    of_coefficients, of_intercept = jax.jit(jax.jacfwd(fit))(0.0)
    assert_allclose(of_coefficients / 1e6, by_data, atol=5e-3 * np.abs(by_data).max())
    assert of_intercept == 0


def test_a_batch_in_balls_of_all_sizes():
    fit = lambda r: adasafe.solve(losses.Logistic(X, Y), ORIGIN, terms=[Term(prox.L2Ball(r))])
    sols = jax.jit(jax.vmap(fit))(jnp.array([1.0, 1e6, 1e12, np.inf]))
    assert sols.status.tolist() == [Status.CONVERGED] * 3 + [Status.NONFINITE]
    assert_allclose(
        sols.x[1:3] / np.array([[1e6], [1e12]]), [widest_in_a_ball(SIGNED)] * 2, atol=4e-4
    )


def test_a_box_in_the_prox_and_an_equation_with_an_intercept_weights_and_offsets():
    rng, bound = np.random.default_rng(0), 1e6
    truth = rng.standard_normal(20)
    y = (X + 3) @ (truth - truth.mean()) > 1
    weights, offset = rng.integers(0, 3, 200), rng.standard_normal(200)
    loss = losses.Logistic(X + 3, y, intercept=True, weights=weights, offset=offset)
    sums_to_zero = Term(prox.Box(0.0, 0.0), lambda x: jnp.sum(x[0]))
    sol = adasafe.solve(loss, (ORIGIN, 0.0), (prox.Box(-bound, bound), None), terms=[sums_to_zero])

    signed = (np.where(y, 1, -1)[:, None] * np.c_[X + 3, np.ones(200)])[weights > 0]
    margins, total = np.c_[-signed, np.ones(len(signed))], [np.r_[np.ones(20), 0, 0]]
    bounds = [(-1, 1)] * 20 + [(None, None)] * 2
    widest = optimize.linprog(-np.eye(22)[-1], margins, 0 * margins[:, 0], total, [0], bounds).x
    assert sol.converged
    assert_allclose(np.r_[sol.x[0], sol.x[1]] / bound, widest[:21], atol=1e-3)


def test_there_is_no_minimiser_just_where_the_unbounded_columns_separate_the_rows():
    fit = lambda y: boxed(losses.Logistic(X, y), 1e4, lambda x: x[0])
    needing, without = X.sum(axis=1) + 4 * X[:, 0] > 0, X[:, 1:].sum(axis=1) > 0
    sols = jax.jit(jax.vmap(fit))(np.stack([needing, without]))
    assert sols.status.tolist() == [Status.CONVERGED, Status.NONFINITE]
    bounds = np.r_[1e4, np.full(19, np.inf)]
    expected = widest_margin(np.where(needing, 1, -1)[:, None] * X, -bounds, bounds)
    assert_allclose(sols.x[0], expected, atol=1e-3 * 1e4)


def test_a_warm_start_and_the_trace():
    @jax.jit
    def fit(bound, x0, duals):
        loss = losses.Poisson(-SIGNED, np.zeros(200))
        return boxed(loss, bound, x0=x0, initial_duals=duals, trace=True)

    first = fit(1e4, ORIGIN, (ORIGIN,))
    for bound in (1e4, 1e5, 3e3):
        sol = fit(bound, first.x, first.duals)
        assert sol.converged
        assert_allclose(sol.x, minimiser(SIGNED, bound), atol=4e-4 * bound)
        assert np.isfinite(sol.trace.objective).sum() == sol.num_iter
        assert sol.trace.objective[sol.num_iter - 1] == sol.objective == 0
        assert sol.residual < 2e-5 * np.linalg.norm(sol.x)


def test_several_classes_reach_their_widest_margin():
    labels, unit = (X @ np.random.default_rng(1).standard_normal((20, 3))).argmax(axis=1), np.eye(3)
    pairs = [(row, label, k) for row, label in zip(X, labels, strict=True) for k in range(3)]
    signed = np.array([np.kron(row, unit[y] - unit[k]) for row, y, k in pairs if k != y])
    sol = boxed(losses.Multinomial(X, labels), 1e6, x0=np.zeros((20, 3), "float32"))
    assert sol.converged
    widest = np.min(signed @ widest_margin(signed, -1, 1))
    assert_allclose(np.min(signed @ np.ravel(sol.x)) / 1e6, widest, rtol=1e-3)


def test_constraints_that_miss_each_other_are_infeasible():
    terms = [Term(prox.Box(-1e3, 1e3)), Term(prox.Box(2e3, 3e3), lambda x: x[0])]
    sol = jax.jit(lambda: adasafe.solve(losses.Logistic(X, Y), ORIGIN, terms=terms))()
    assert sol.status == Status.INFEASIBLE


@pytest.mark.parametrize("shape", [(200, 20), (40, 300)])
def test_a_plain_f_gives_the_minimiser_and_its_derivative_or_says_that_it_has_not(shape):
    signed = separable(0, shape)[2]

    def least_margin(bound):
        f = lambda w: jnp.sum(jnp.logaddexp(0, -signed.astype("float32") @ w))
        sol = boxed(f, bound, x0=jnp.zeros(shape[1]))
        return jnp.min(signed @ sol.x), sol

    fit = jax.jit(jax.value_and_grad(least_margin, has_aux=True))
    for bound in (0.05, 3.0, 30.0, 60.0, 100.0, 150.0, 500.0, 1e4, 1e6):
        (_, sol), slope = fit(bound)
        assert sol.converged or bound > (150 if shape == (200, 20) else 0.05)
        assert_right_or_failed(sol, slope, signed, bound)
    assert fit(np.inf)[0][1].status == Status.NONFINITE
