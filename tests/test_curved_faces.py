"""Penalties that bend along their faces, in float32, with planted solutions of unlike sizes."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy.linalg import block_diag

import adasafe
from adasafe import prox
from benchmarks.problems import least_squares

ROWS, SIZE, STRENGTH = 600, 300, 100.0
GROUPS = np.arange(SIZE) // 5

pytestmark = pytest.mark.usefixtures("single_precision")


def lengths(rng, count):
    """Of x's parts and of the subgradient's. The shortest parts bend the most."""
    active = np.arange(count) < 2 * count // 3
    return active * 10 ** rng.uniform(-2, 0.5, count), np.where(active, 1, rng.random(count))


def groups(rng):
    directions = rng.normal(size=(SIZE // 5, 5))
    directions /= np.linalg.norm(directions, axis=1, keepdims=True)
    return [(directions * length[:, None]).ravel() for length in lengths(rng, SIZE // 5)]


def low_rank(rng):
    left, _, right = np.linalg.svd(rng.normal(size=(20, 15)), full_matrices=False)
    return [left * length @ right for length in lengths(rng, 15)]


def planted(draw, seed):
    rng = np.random.default_rng(seed)
    A, (x, direction) = rng.normal(size=(ROWS, SIZE)), draw(rng)
    return A, A @ (x.ravel() + np.linalg.solve(A.T @ A, STRENGTH * direction.ravel())), x


def fit(g, A, b, like):
    return adasafe.solve(lambda x: least_squares(x.ravel(), A, b), jnp.zeros_like(like), g)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("g", "draw"), [(prox.GroupLasso(STRENGTH, GROUPS), groups), (prox.Nuclear(STRENGTH), low_rank)]
)
def test_the_planted_solution_is_found(g, draw):
    for seed in range(5):
        A, b, x = planted(draw, seed)
        sol = fit(g, A, b, x)
        assert sol.converged and abs(sol.x - x).max() < 1e-5


@pytest.mark.slow
def test_the_derivative_in_the_strength():
    A, b, x = planted(groups, 0)
    parts = x[x != 0].reshape(-1, 5)
    norms = np.linalg.norm(parts, axis=1)
    directions, active = parts / norms[:, None], A[:, x != 0]
    bends = [(np.eye(5) - np.outer(u, u)) / norm for u, norm in zip(directions, norms, strict=True)]
    expected = np.zeros(SIZE)
    hessian = active.T @ active + STRENGTH * block_diag(*bends)
    expected[x != 0] = -np.linalg.solve(hessian, directions.ravel())

    solution = lambda strength: fit(prox.GroupLasso(strength, GROUPS), A, b, x).x
    forward, pull_back = jax.jacfwd(solution)(STRENGTH), jax.vjp(solution, STRENGTH)[1]
    assert abs(forward - expected).max() < 1e-4 * abs(expected).max()
    assert pull_back(jnp.asarray(expected))[0] == pytest.approx(expected @ expected, rel=1e-4)
