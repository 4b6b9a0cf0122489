"""Matrix unknowns on raw columns, in float32. Most of their proxes take one stepsize for all."""

import cvxpy as cp
import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
import scipy.optimize
from sklearn import datasets

import adasafe
from adasafe import prox

TABLE, LABEL = (
    a.astype("float32").astype(float) for a in datasets.load_breast_cancer(return_X_y=True)
)
X, Y = np.delete(TABLE, [1, 4], axis=1), np.c_[LABEL, TABLE[:, 1] / 10, TABLE[:, 4] * 30]
ABOVE = (Y.mean(axis=0) < Y).astype(float)
CENTRED, SPREAD = X - X.mean(axis=0), X.std(axis=0)[:, None]
ZERO = np.zeros((28, 3)), np.zeros(3)

pytestmark = pytest.mark.usefixtures("single_precision")


def squares(x):
    return jnp.sum((X @ x[0] + x[1] - Y) ** 2) / 2


def logistic(x):
    z = X @ x[0] + x[1]
    return jnp.sum(jnp.logaddexp(0, z) - ABOVE * z)


def predictions(x):
    return X @ np.asarray(x[0], float) + np.asarray(x[1], float)


def assert_solved(x, f, penalty=lambda W: 0, constraints=lambda W: []):
    scaled, intercept = cp.Variable((28, 3)), cp.Variable((1, 3))
    W, z = scaled / SPREAD, CENTRED / SPREAD.T @ scaled + np.ones((len(X), 1)) @ intercept
    misfit = {squares: cp.square(z - Y) / 2, logistic: cp.logistic(z) - cp.multiply(ABOVE, z)}[f]
    problem = cp.Problem(cp.Minimize(cp.sum(misfit) + penalty(W)), constraints(W))
    least, expected = problem.solve(cp.CLARABEL, max_step_fraction=0.8), scaled.value
    scaled.value, intercept.value = np.asarray(x[0]) * SPREAD, predictions(x).mean(axis=0)[None]
    assert problem.objective.value == pytest.approx(least, rel=5e-5)
    assert np.linalg.norm(scaled.value - expected) < 0.01 * np.linalg.norm(expected)


@pytest.mark.slow
def test_the_nuclear_norm():
    for strength in (0.03, 0.3, 3.0, 30.0):
        with jax.numpy_dtype_promotion("strict"):
            sol = adasafe.solve(squares, ZERO, (prox.Nuclear(strength), None))
        assert_solved(sol.x, squares, lambda W, c=strength: c * cp.normNuc(W))
        assert sol.converged


@pytest.mark.slow
def test_its_derivative():
    def fit(strength):
        return adasafe.solve(squares, ZERO, (prox.Nuclear(strength), None)).x[0] * SPREAD

    got = jax.jacfwd(fit)(0.5)
    with jax.enable_x64(True):
        expected = np.asarray((fit(0.501) - fit(0.499)) / 0.002)
    assert np.linalg.norm(got - expected) < 2e-3 * np.linalg.norm(expected)


class ColumnNorms(prox.Prox):
    strength: float

    def __call__(self, v, stepsize=1.0):
        return v * jnp.maximum(1 - stepsize * self.strength / jnp.sqrt(jnp.sum(v**2, 0) + 1e-30), 0)

    def value(self, x):
        return self.strength * jnp.sum(jnp.sqrt(jnp.sum(x**2, 0)))


def ridge_fit(X, y, norm_at):
    """The ridge regression whose norm is `norm_at(ridge)`."""
    U, values, Vt = np.linalg.svd(X - X.mean(axis=0), full_matrices=False)
    fit = lambda ridge: Vt.T * (values / (values**2 + ridge)) @ (U.T @ y)
    excess = lambda ridge: np.linalg.norm(fit(ridge)) - norm_at(ridge)
    return fit(scipy.optimize.brentq(excess, 1e-9, 1e9, xtol=1e-15))


def assert_close(got, expected, X, tolerance):
    spread = X.std(axis=0)[:, None]
    assert np.linalg.norm(spread * (got - expected)) < tolerance * np.linalg.norm(spread * expected)


@pytest.mark.slow
def test_a_weak_penalty_that_a_short_step_loses_in_rounding():
    X, cultivar = datasets.load_wine(return_X_y=True)
    Y = np.eye(3)[cultivar]

    def fit(strength):
        f = lambda x: jnp.sum((X @ x[0] + x[1] - Y) ** 2) / 2
        sol = adasafe.solve(f, (np.zeros((13, 3)), np.zeros(3)), (ColumnNorms(strength), None))
        return sol.x[0], sol.converged

    def exact(strength):
        return np.column_stack([ridge_fit(X, y, lambda ridge: strength / ridge) for y in Y.T])

    run = jax.jit(lambda strength: jax.jvp(fit, [strength], [1.0], has_aux=True))
    for strength in np.geomspace(0.01, 1, 300).tolist():
        W, slope, converged = run(strength)
        assert converged
        assert_close(W, exact(strength), X, 0.01)
        assert_close(slope, (exact(strength + 1e-4) - exact(strength - 1e-4)) / 2e-4, X, 0.01)


@pytest.mark.slow
def test_a_prox_with_no_value():
    @jax.jit
    def fit(strength):
        def shrink(v, stepsize):
            U, values, Vt = jnp.linalg.svd(v, full_matrices=False)
            return U * jnp.maximum(values - stepsize * strength, 0) @ Vt

        return adasafe.solve(logistic, ZERO, (shrink, None))

    for strength in (0.03, 0.3):
        sol = fit(strength)
        assert_solved(sol.x, logistic, lambda W, c=strength: c * cp.normNuc(W))
        assert sol.converged


def ball(radius):
    return prox.Projection(optax.projections.projection_l2_ball, radius), None


@pytest.mark.slow
def test_a_ball_that_barely_binds():
    for radius in np.linspace(30.566, 44.566, 8):
        sol = adasafe.solve(squares, ZERO, ball(radius))
        assert sol.converged
        assert_close(sol.x[0], ridge_fit(X, Y, lambda _, radius=radius: radius), X, 0.01)


@pytest.mark.slow
def test_a_batch_of_projections_is_solved_or_at_least_feasible():
    fit = lambda radius, most: adasafe.solve(squares, ZERO, ball(radius), max_iter=most)
    radii, most = np.array([10.0, 0.1, 1.0, 1.0]), np.array([10_000, 10_000, 3, 30])
    sols = jax.vmap(fit)(radii, most)
    assert sols.converged[:2].all()
    assert np.all(np.linalg.norm(sols.x[0], axis=(1, 2)) <= radii * (1 + 1e-6))
    assert np.all(sols.num_iter <= most)
    for index, radius in enumerate(radii[:2]):
        x = [leaf[index] for leaf in sols.x]
        assert_solved(x, squares, constraints=lambda W, r=radius: [cp.norm(W, "fro") <= r])


@pytest.mark.slow
def test_a_given_tol_keeps_its_meaning():
    with jax.enable_x64(True):
        sol = adasafe.solve(squares, ZERO, ball(0.1), tol=1e-4)
        W, (grad, rest) = sol.x[0], jax.grad(squares)(sol.x)
        along_sphere = grad - W * jnp.vdot(W, grad) / 0.01
        assert sol.converged and np.linalg.norm(np.r_[along_sphere.ravel(), rest]) <= 1e-4


@pytest.mark.slow
@pytest.mark.parametrize("rank", [1, 2])
def test_reduced_rank_regression(rank):
    fitted = CENTRED @ np.linalg.lstsq(CENTRED, Y)[0]
    axes = np.linalg.svd(fitted, full_matrices=False)[2][:rank]
    expected = fitted @ axes.T @ axes
    sol = adasafe.solve(squares, ZERO, (prox.LowRank(rank), None))
    error = predictions(sol.x) - Y.mean(axis=0) - expected
    assert sol.converged and np.linalg.norm(error) < 1e-3 * np.linalg.norm(expected)
