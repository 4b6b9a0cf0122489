"""Separable data has no minimiser, unless a set or a penalty gives it one."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import optimize
from scipy.special import expit, log_expit, logsumexp

import adasafe
from adasafe import Status, Term, losses, prox

pytestmark = pytest.mark.usefixtures("single_precision")

RNG = np.random.default_rng(0)
X = RNG.standard_normal((200, 20)).astype("float32")
Y = X @ RNG.standard_normal(20) > 0
SIGNED, ORIGIN = np.where(Y, 1, -1).astype("float32")[:, None] * X, np.zeros(20, "float32")
FORMS = {"loss": losses.Logistic(X, Y), "plain": lambda w: jnp.sum(jnp.logaddexp(0, -SIGNED @ w))}


def minimiser(bound):
    """The logarithm of the loss has the same one, and never underflows."""

    def log_loss(x):
        margins = SIGNED @ x
        logs = np.log(np.logaddexp(0, -np.minimum(margins, 40))) - np.maximum(margins - 40, 0)
        total = logsumexp(logs)
        return total, -np.exp(log_expit(-margins) - total) @ SIGNED

    cost, margins = np.r_[np.zeros(20), -1], np.c_[-SIGNED, np.ones(200)]
    widest = optimize.linprog(cost, margins, np.zeros(200), bounds=[(-1, 1)] * 20 + [(None, None)])
    x0, options = bound * widest.x[:-1], {"ftol": 0, "gtol": 1e-10, "maxcor": 50}
    bounds = [(-bound, bound)] * 20
    return optimize.minimize(log_loss, x0, jac=True, bounds=bounds, options=options).x


@pytest.mark.slow(after=1)
@pytest.mark.parametrize("as_term", [False, True])
@pytest.mark.parametrize("form", FORMS)
def test_a_fit_in_a_box_is_right_or_says_that_it_is_not(form, as_term):
    @jax.jit
    def fit(bound):
        box = prox.Box(-bound, bound)
        within = {"terms": [Term(box)]} if as_term else {"prox": box}
        return adasafe.solve(FORMS[form], ORIGIN, **within)

    for bound in (1.0, 8.0, 100.0, 1e3, 1e4, 1e7):
        sol = fit(bound)
        if sol.converged or bound < 10:
            assert sol.converged
            assert_allclose(sol.x, minimiser(bound), atol=5e-3 * bound)
        else:
            assert sol.status in (Status.STALLED, Status.MAX_ITER)
            assert sol.objective < 1e-6 and abs(sol.x).max() <= bound * (1 + 1e-4 * as_term)
    assert not fit(np.inf).converged


@pytest.mark.slow
@pytest.mark.parametrize("form", FORMS)
def test_a_small_ridge_gives_a_minimiser(form):
    sol = adasafe.solve(FORMS[form], ORIGIN, prox.Ridge(1e-6))
    x = np.asarray(sol.x, float)
    assert sol.converged
    assert_allclose(expit(-SIGNED @ x) @ SIGNED / 1e-6, x, atol=1e-2 * abs(x).max())


@pytest.mark.slow
@pytest.mark.parametrize("ball", [prox.L2Ball, prox.L1Ball])
def test_a_distant_ball_is_not_taken_for_none(ball):
    fit = jax.jit(lambda radius: adasafe.solve(FORMS["loss"], ORIGIN, ball(radius)).status)
    assert fit(1e8) in (Status.STALLED, Status.MAX_ITER)
    assert fit(np.inf) == Status.NONFINITE


@pytest.mark.slow
@pytest.mark.parametrize(
    "options", [{}, {"rule": adasafe.rules.AdaPG()}, {"max_iter": 5}, {"tol": 0.0}], ids=str
)
def test_a_bound_that_a_failed_solve_has_not_reached_has_no_derivative(options):
    def fit(bound):
        f = lambda w: jnp.sum(jnp.exp(-w))
        return adasafe.solve(f, jnp.zeros(2), prox.Box(-bound, bound), **options).x

    assert np.isnan(jax.jit(jax.jacrev(fit))(1e4)).all()


@pytest.mark.slow
def test_a_given_tol_is_not_met_by_the_underflow_of_a_square():
    sol = adasafe.solve(
        lambda w: jnp.sum(jnp.exp(-w)), jnp.zeros(2), prox.Box(-1e5, 1e5), tol=1e-30
    )
    assert np.linalg.norm(np.exp(-np.asarray(sol.x, float))) <= sol.residual <= 1e-30


@pytest.mark.slow
def test_an_exact_fit_that_stalls_keeps_its_derivative():
    def fit(target):
        f = lambda w: jnp.sum((w - target) ** 2)
        sol = adasafe.solve(f, jnp.zeros(2), prox.Box(-1.0, 1.0), tol=0.0)
        return sol.x, sol.status

    slopes, status = jax.jit(jax.jacrev(fit, has_aux=True))(jnp.array([0.3, -0.7]))
    assert status == Status.STALLED
    assert_allclose(slopes, np.eye(2), atol=1e-6)
