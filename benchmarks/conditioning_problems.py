"""Ill-conditioned problems with an ℓ1 penalty or a box, each with its optimum from NumPy."""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import scipy.sparse
import scipy.sparse.linalg
from scipy.spatial.distance import cdist
from sklearn import datasets

from benchmarks import reference_solver
from benchmarks.active_set import minimise_quadratic
from benchmarks.reference_model import Model, Penalty


class Problem(NamedTuple):
    """Minimise f(x, *args) + g(x) from zero. An intercept is last in x, with a strength of 0."""

    name: str
    f: Callable[..., jax.Array]  # for the solvers
    args: tuple[np.ndarray, ...]
    penalty: Penalty
    value_and_gradient: Callable[[np.ndarray], tuple[float, np.ndarray]]  # of f, for the judge
    solution: np.ndarray

    @property
    def start(self) -> np.ndarray:
        return np.zeros_like(self.solution)

    @property
    def start_gradient_norm(self) -> float:
        return float(np.linalg.norm(self.value_and_gradient(self.start)[1]))

    def error(self, x: np.ndarray) -> float:
        """The worse of the relative subgradient and the relative excess of the objective.

        At a high condition number, a small subgradient alone proves little.
        """
        value, gradient = self.value_and_gradient(x)
        least = self.value_and_gradient(self.solution)[0] + self.penalty.value(self.solution)
        excess = (value + self.penalty.value(x) - least) / abs(least)
        subgradient = np.linalg.norm(self.penalty.least_subgradient(x, gradient))
        return float(max(subgradient / self.start_gradient_norm, excess))


def squares(x: jax.Array, A: jax.Array, b: jax.Array) -> jax.Array:
    return jnp.sum((A @ x - b) ** 2) / 2


def logistic(x: jax.Array, A: jax.Array, b: jax.Array) -> jax.Array:
    return jnp.sum(jax.nn.softplus((1 - 2 * b) * (A @ x)))


def svm_dual(x: jax.Array, Q: jax.Array) -> jax.Array:
    return x @ Q @ x / 2 - jnp.sum(x)


def membrane_energy(x: jax.Array, load: jax.Array) -> jax.Array:
    height = jnp.pad(x.reshape(load.shape), 1)
    stretch = sum(jnp.sum(jnp.diff(height, axis=axis) ** 2) for axis in (0, 1))
    return stretch / 2 - load.ravel() @ x


def _linear(name: str, model: Model, solution: np.ndarray) -> Problem:
    def value_and_gradient(x: np.ndarray) -> tuple[float, np.ndarray]:
        z = model.A @ x
        return model.terms(z).sum(), model.slopes(z) @ model.A

    f = {"squares": squares, "logistic": logistic}[model.loss]
    return Problem(name, f, (model.A, model.b), model.penalty, value_and_gradient, solution)


def _exact_minimiser(hessian: np.ndarray, linear: np.ndarray, penalty: Penalty) -> np.ndarray:
    slack = 1e-13 * abs(linear).max()
    return minimise_quadratic(hessian, -linear, np.zeros(len(linear)), penalty, slack)


def _quadratic(hessian: Any, linear: np.ndarray) -> Callable[..., tuple[float, np.ndarray]]:
    return lambda x: (x @ (hessian @ x) / 2 - linear @ x, hessian @ x - linear)


def _least_squares(name: str, A: np.ndarray, b: np.ndarray, penalty: Penalty) -> Problem:
    return _linear(name, Model("squares", A, b, penalty), _exact_minimiser(A.T @ A, b @ A, penalty))


def _rotated(decades: int) -> tuple[np.ndarray, np.ndarray]:
    """400 × 300, with the Hessian's eigenvalues evenly over `decades`: no scaling helps."""
    rng = np.random.default_rng(decades)
    left, right = (np.linalg.qr(rng.standard_normal((rows, 300)))[0] for rows in (400, 300))
    A = left * np.logspace(0, -decades / 2, 300) @ right.T
    return A, A @ rng.standard_normal(300) + 0.01 * rng.standard_normal(400)


def rotated_box(decades: int) -> Problem:
    penalty = Penalty(lower=-1.5, upper=1.5)
    return _least_squares(f"box least squares, κ = 1e{decades}", *_rotated(decades), penalty)


def rotated_lasso(decades: int) -> Problem:
    A, b = _rotated(decades)
    # A strong penalty would leave a small support, on which the problem is well conditioned.
    return _least_squares(f"lasso, κ = 1e{decades}", A, b, Penalty(1e-3 * abs(b @ A).max()))


def non_negative_least_squares() -> Problem:
    """Spikes under a Gaussian blur."""
    rng = np.random.default_rng(0)
    offsets = np.linspace(0, 1, 400)[:, None] - np.linspace(0, 1, 200)
    A = np.exp(-((offsets / 0.01) ** 2))
    b = A @ (rng.exponential(size=200) * (rng.random(200) < 0.3)) + 0.02 * rng.standard_normal(400)
    return _least_squares("non-negative deblurring", A, b, Penalty(lower=0.0))


def obstacle(side: int = 50) -> Problem:
    """A membrane with a fixed rim, sagging under its weight onto a bumpy floor."""
    wave = np.sin(3 * np.pi * np.arange(1, side + 1) / (side + 1))
    floor = (0.1 * np.outer(wave, wave) - 0.3).ravel()
    load = np.full(side**2, -8 / (side + 1) ** 2)
    line = scipy.sparse.diags([-1.0, 2.0, -1.0], [-1, 0, 1], shape=(side, side))
    laplacian = scipy.sparse.kronsum(line, line, format="csr")

    # For an M-matrix, the primal-dual active-set method ends after finitely many solves.
    touching, previous = np.zeros(side**2, bool), None
    while not np.array_equal(touching, previous):
        x, free = np.where(touching, floor, 0), ~touching
        pull = (load - laplacian @ x)[free]
        x[free] = scipy.sparse.linalg.spsolve(laplacian[free][:, free], pull)
        previous, touching = touching, np.where(touching, laplacian @ x > load, x < floor)

    name, args = f"obstacle, {side} × {side}", (load.reshape(side, side),)
    energy = _quadratic(laplacian, load)
    return Problem(name, membrane_energy, args, Penalty(lower=floor), energy, x)


def kernel_svm() -> Problem:
    """A Gaussian kernel on the breast cancer data. Its added constant stands in for a bias."""
    X, y = datasets.load_breast_cancer(return_X_y=True)
    X, signs, ones = X / X.std(axis=0), 2.0 * y - 1, np.ones(len(y))
    Q = np.outer(signs, signs) * (1 + np.exp(-cdist(X, X, "sqeuclidean") / X.shape[1]))
    box = Penalty(lower=0.0, upper=10.0)
    solution = _exact_minimiser(Q, ones, box)
    return Problem("kernel SVM dual", svm_dual, (Q,), box, _quadratic(Q, ones), solution)


def _raw(name: str, loss: str, X: np.ndarray, y: np.ndarray, strength: float) -> Problem:
    model = Model(loss, X, y.astype(float), Penalty(strength))
    reference = reference_solver.solve(model)
    penalty = Penalty(np.append(np.full(X.shape[1], strength), 0))
    with_ones = model._replace(A=np.column_stack([X, np.ones(len(X))]), penalty=penalty)
    return _linear(name, with_ones, np.append(reference.w, reference.intercept))


@functools.cache
def problems() -> list[Problem]:
    diabetes = datasets.load_diabetes(return_X_y=True, scaled=False)
    wine, cultivar = datasets.load_wine(return_X_y=True)
    cancer = datasets.load_breast_cancer(return_X_y=True)
    pixels, digit = datasets.load_digits(return_X_y=True)
    return [
        *map(rotated_box, (2, 4, 6)),
        *map(rotated_lasso, (2, 4, 6)),
        obstacle(),
        kernel_svm(),
        non_negative_least_squares(),
        _raw("raw diabetes, lasso", "squares", *diabetes, 1000.0),
        _raw("raw wine, ℓ1 logistic", "logistic", wine, cultivar == 0, 1.0),
        _raw("raw breast cancer, ℓ1 logistic", "logistic", *cancer, 1.0),
        _raw("raw digits, ℓ1 logistic", "logistic", pixels, digit % 2 == 0, 1.0),
    ]
