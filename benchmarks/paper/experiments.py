"""The paper's problems, and the Hölder one that its theory covers."""

import functools
from collections.abc import Callable
from pathlib import Path

import jax.numpy as jnp
import numpy as np
import scipy.sparse
from jax import Array

from adasafe import prox
from benchmarks import problems
from benchmarks.paper.case import Case, squared_norm
from benchmarks.paper.sparse_logistic import mean_logistic

LOGISTIC_DATA = ("mushrooms", "a5a", "phishing", "w8a")
CUBIC_DATA = ("mushrooms", "phishing")
STRENGTHS = {"1e-2": 1e-2, "1e-3": 1e-3, "L/m": None}
CUBIC_WEIGHT = 0.01  # the paper's M
HOLDER_POWER = 1.5
JITTER = 1e-6
TOL, LOGISTIC_TOL = 1e-8, 1e-6  # another digit on the logistic problems would double the time

Problems = dict[str, Callable[[int], Case]]


def quadratic(x: Array, Q: Array, q: Array) -> Array:
    return 0.5 * x @ (Q @ x) + q @ x


def cubic(x: Array, Q: Array, q: Array) -> Array:
    # jnp.linalg.norm would have a NaN gradient at 0.
    return quadratic(x, Q, q) + CUBIC_WEIGHT / 6 * (x @ x) ** 1.5


def power_loss(x: Array, A: Array, b: Array) -> Array:
    return jnp.sum(jnp.abs(A @ x - b) ** HOLDER_POWER) / HOLDER_POWER


def lasso(m: int, n: int, seed: int) -> Case:
    A, b, strength, _ = problems.planted_lasso(m, n, seed)
    # The Gram matrix gives the same gradient, and is the smaller of the two for a tall A.
    f, args = (quadratic, (A.T @ A, -A.T @ b)) if m > n else (problems.least_squares, (A, b))
    return Case(f, args, prox.L1(strength), np.zeros(n), TOL, squared_norm(A))


def holder(m: int, n: int, seed: int) -> Case:
    A, b, strength, _ = problems.planted_lasso(m, n, seed, p=HOLDER_POWER)
    return Case(power_loss, (A, b), prox.L1(strength), np.zeros(n), TOL, None, HOLDER_POWER - 1)


class Classification:
    """A data set with a column of ones, and the problems built on it."""

    def __init__(self, A: scipy.sparse.csr_array, y: np.ndarray) -> None:
        self.rows, self.columns = A.shape[0], A.shape[1] + 1
        A = scipy.sparse.hstack([A, np.ones((self.rows, 1))], format="csr")
        self.loss = mean_logistic(A, y)
        self.hessian = (A.T @ A).toarray() / (4 * self.rows)  # at 0, where it is largest
        self.gradient = -(A.T @ y) / (2 * self.rows)
        self.lipschitz = float(np.linalg.eigvalsh(self.hessian)[-1])

    def logistic(self, strength: float | None, seed: int) -> Case:
        g = prox.L1(self.lipschitz / self.rows if strength is None else strength)
        return Case(self.loss, (), g, self._start(seed), LOGISTIC_TOL, self.lipschitz)

    def cubic(self, seed: int) -> Case:
        return Case(cubic, (self.hessian, self.gradient), None, self._start(seed), TOL, None)

    def _start(self, seed: int) -> np.ndarray:
        """Nearly 0: the data are fixed, and counts are chaotic enough for this to resample them."""
        return JITTER * np.random.default_rng(seed).standard_normal(self.columns)


def load(folder: Path) -> dict[str, Classification]:
    """The data sets that the folder has."""
    found = {}
    for name in LOGISTIC_DATA:
        try:
            found[name] = Classification(*problems.libsvm(folder, name))
        except FileNotFoundError:
            continue
    return found


def collect(data: dict[str, Classification]) -> Problems:
    """Every problem that `data` allows, by a name that starts with its family."""
    found: Problems = {
        f"lasso {m} × {n}": functools.partial(lasso, m, n) for m, n in problems.PLANTED_SIZES
    }
    for name, data_set in data.items():
        for label, strength in STRENGTHS.items():
            found[f"logistic {name}, λ = {label}"] = functools.partial(data_set.logistic, strength)
    found |= {f"cubic {name}": data[name].cubic for name in CUBIC_DATA if name in data}
    found["Hölder 100 × 300"] = functools.partial(holder, 100, 300)
    return found
