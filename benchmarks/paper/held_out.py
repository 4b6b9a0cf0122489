"""Problems on which to judge the default: other sizes, losses, proxes and data than the paper's."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from sklearn import datasets

from adasafe import prox
from benchmarks import problems
from benchmarks.paper.case import Case, squared_norm
from benchmarks.problems import least_squares, mean_logistic

REDUCTION = 1e-7  # the tolerance, relative to ‖∇f(x⁰)‖
REDUCTION_FLOAT32 = 1e-4


def _case(
    f: Callable[..., Array],
    args: tuple[Any, ...],
    g: Any,
    lipschitz: float | None,
    shape: tuple[int, ...] | None = None,
) -> Case:
    x0 = np.zeros(shape or args[0].shape[1], args[0].dtype)
    reduction = REDUCTION if x0.dtype == np.float64 else REDUCTION_FLOAT32
    slope = float(np.linalg.norm(jax.jit(jax.grad(f))(x0, *args)))
    return Case(f, args, g, x0, reduction * slope, lipschitz)


def _regression(A: np.ndarray, b: np.ndarray, g: Any) -> Case:
    return _case(least_squares, (A, b), g, squared_norm(A))


def _lasso(A: np.ndarray, b: np.ndarray, fraction: float) -> Case:
    return _regression(A, b, prox.L1(fraction * float(np.abs(A.T @ b).max())))


def _resampled(data: tuple[np.ndarray, np.ndarray], seed: int) -> tuple[np.ndarray, np.ndarray]:
    """Four fifths of the rows, with standardised columns."""
    A, target = data
    rows = np.random.default_rng(seed).permutation(len(A))[: len(A) * 4 // 5]
    A = A[rows] - A[rows].mean(axis=0)
    return A / np.where(A.any(axis=0), A.std(axis=0), 1), target[rows]


def _poisson(x: Array, A: Array, counts: Array) -> Array:
    return jnp.mean(jnp.exp(A @ x) - counts * (A @ x))


def _huber(x: Array, A: Array, b: Array) -> Array:
    size = jnp.abs(A @ x - b)
    return jnp.sum(jnp.where(size < 1, size**2 / 2, size - 0.5))


def _power(x: Array, A: Array, b: Array) -> Array:
    return jnp.sum(jnp.abs(A @ x - b) ** 1.7) / 1.7


def _softmax(x: Array, A: Array, one_hot: Array) -> Array:
    return -jnp.sum(one_hot * jax.nn.log_softmax(A @ x)) / len(A)


def _log_sum_exp(x: Array, A: Array, b: Array) -> Array:
    return jax.nn.logsumexp(A @ x - b)


def _completion(x: Array, seen: Array, target: Array) -> Array:
    return 0.5 * jnp.sum(seen * (x - target) ** 2)


def _svm_dual(x: Array, Q: Array) -> Array:
    return 0.5 * x @ Q @ x - jnp.sum(x)


def batch_lasso(seed: int, m: int = 64, n: int = 256, dtype: type = np.float64) -> Case:
    A, b, strength = problems.lasso_batch(1, m, n, shared=True, seed=seed)
    return _regression(A.astype(dtype), b[0].astype(dtype), prox.L1(float(strength[0])))


def planted_lasso(seed: int) -> Case:
    A, b, strength, _ = problems.planted_lasso(200, 400, seed)
    return _regression(A, b, prox.L1(strength))


def correlated_lasso(seed: int, dtype: type = np.float64) -> Case:
    A, b = problems.gaussian_regression(200, 400, 0.8, seed)
    return _lasso(A.astype(dtype), b.astype(dtype), 0.01)


def diabetes_lasso(seed: int) -> Case:
    A, b = _resampled(datasets.load_diabetes(return_X_y=True), seed)
    return _lasso(A, b - b.mean(), 1e-3)


def ridge(seed: int) -> Case:
    return _regression(*problems.gaussian_regression(300, 150, 0.9, seed), prox.Ridge(1.0))


def box(seed: int) -> Case:
    return _regression(*problems.gaussian_regression(200, 150, 0.8, seed), prox.Box(-0.1, 0.1))


def simplex(seed: int) -> Case:
    rng = np.random.default_rng(seed)
    A, _ = problems.gaussian_regression(100, 200, 0.8, seed)
    b = A @ rng.dirichlet(np.full(200, 0.1)) + 0.05 * rng.standard_normal(100)
    return _regression(A, b, prox.Simplex())


def digits_non_negative(seed: int) -> Case:
    images = np.random.default_rng(seed).permutation(datasets.load_digits().data)
    return _regression(images[1:201].T.copy(), images[0], prox.NonNegative())


def group_lasso(seed: int) -> Case:
    A, b = problems.gaussian_regression(150, 300, 0.7, seed)
    return _regression(A, b, prox.GroupLasso(np.abs(A.T @ b).max() / 20, np.arange(300) // 5))


def total_variation(seed: int) -> Case:
    rng = np.random.default_rng(seed)
    A = rng.standard_normal((80, 160))
    b = A @ np.repeat(rng.standard_normal(8), 20) + rng.standard_normal(80)
    return _regression(A, b, prox.TotalVariation(10.0))


def matrix_completion(seed: int) -> Case:
    rng = np.random.default_rng(seed)
    target = rng.standard_normal((20, 2)) @ rng.standard_normal((2, 20))
    seen = 1.0 * (rng.uniform(size=target.shape) < 0.5)
    return _case(_completion, (seen, target), prox.Nuclear(0.3), 1.0, target.shape)


def cancer_logistic(seed: int, dtype: type = np.float64) -> Case:
    A, labels = _resampled(datasets.load_breast_cancer(return_X_y=True), seed)
    args = A.astype(dtype), (2 * labels - 1).astype(dtype)
    return _case(mean_logistic, args, prox.L1(3e-3), squared_norm(A) / (4 * len(A)))


def wine_softmax(seed: int) -> Case:
    A, labels = _resampled(datasets.load_wine(return_X_y=True), seed)
    args, g = (A, np.eye(3)[labels]), prox.ElasticNet(1e-3, 1e-3)
    return _case(_softmax, args, g, squared_norm(A) / (2 * len(A)), (A.shape[1], 3))


def poisson(seed: int) -> Case:
    A, signal = problems.gaussian_regression(300, 150, 0.7, seed)
    counts = np.random.default_rng(seed).poisson(np.exp(signal / signal.std()))
    return _case(_poisson, (A, 1.0 * counts), prox.L1(0.01), None)


def huber(seed: int) -> Case:
    A, b = problems.gaussian_regression(200, 150, 0.6, seed)
    b = b + np.random.default_rng(seed).standard_t(2, len(b))
    return _case(_huber, (A, b), prox.L1(3.0), squared_norm(A))


def power(seed: int) -> Case:
    A, b, strength, _ = problems.planted_lasso(120, 200, seed, p=1.7)
    return _case(_power, (A, b), prox.L1(strength), None)._replace(holder=0.7)


def log_sum_exp(seed: int) -> Case:
    A, b = problems.gaussian_regression(300, 60, 0.7, seed)
    return _case(_log_sum_exp, (A, b), None, squared_norm(A) / 2)


def l1_ball(seed: int) -> Case:
    A, signal = problems.gaussian_regression(250, 120, 0.8, seed)
    y = np.sign(signal)
    return _case(mean_logistic, (A, y), prox.L1Ball(15.0), squared_norm(A) / (4 * len(A)))


def l2_ball(seed: int) -> Case:
    return _regression(*problems.gaussian_regression(150, 100, 0.9, seed), prox.L2Ball(2.0))


def sorted_l1(seed: int) -> Case:
    A, b = problems.gaussian_regression(100, 200, 0.6, seed)
    return _regression(A, b, prox.SortedL1(np.linspace(0.04, 0.01, 200) * np.abs(A.T @ b).max()))


def low_rank_regression(seed: int) -> Case:
    rng = np.random.default_rng(seed)
    A, _ = problems.gaussian_regression(60, 30, 0.8, seed)
    B = A @ rng.standard_normal((30, 2)) @ rng.standard_normal((2, 8)) + rng.normal(size=(60, 8))
    return _case(least_squares, (A, B), prox.Nuclear(15.0), squared_norm(A), (30, 8))


def deblurring(seed: int) -> Case:
    rng = np.random.default_rng(seed)
    A = np.exp(-(np.subtract.outer(np.arange(150), np.arange(150)) ** 2) / 8)
    spikes = rng.exponential(size=150) * (rng.uniform(size=150) < 0.1)
    return _regression(A, A @ spikes + 0.05 * rng.standard_normal(150), prox.NonNegativeL1(0.05))


def svm_dual(seed: int) -> Case:
    A, labels = _resampled(datasets.load_breast_cancer(return_X_y=True), seed)
    A, y = A[:200], 2 * labels[:200] - 1
    Q = np.outer(y, y) * np.exp(-np.mean((A[:, None] - A) ** 2, axis=-1))
    return _case(_svm_dual, (Q,), prox.Box(0.0, 10.0), float(np.linalg.eigvalsh(Q)[-1]))


# The default's constants were not fitted to these, but its form was chosen with them in view.
VALIDATION: dict[str, Callable[[int], Case]] = {
    "Gaussian lasso 20 × 50": lambda seed: batch_lasso(seed, 20, 50),
    "Gaussian lasso 64 × 256": batch_lasso,
    "Gaussian lasso 64 × 256, float32": lambda seed: batch_lasso(seed, dtype=np.float32),
    "planted lasso 200 × 400": planted_lasso,
    "correlated lasso": correlated_lasso,
    "correlated lasso, float32": lambda seed: correlated_lasso(seed, np.float32),
    "lasso, diabetes": diabetes_lasso,
    "ridge": ridge,
    "box": box,
    "simplex": simplex,
    "non-negative, digits": digits_non_negative,
    "group lasso": group_lasso,
    "total variation": total_variation,
    "matrix completion": matrix_completion,
    "ℓ1 logistic, breast cancer": cancer_logistic,
    "ℓ1 logistic, breast cancer, float32": lambda seed: cancer_logistic(seed, np.float32),
    "elastic-net softmax, wine": wine_softmax,
    "ℓ1 Poisson": poisson,
    "ℓ1 Huber": huber,
    "Hölder, p = 1.7": power,
    "log-sum-exp, no prox": log_sum_exp,
}

# These had no influence on the default.
TEST: dict[str, Callable[[int], Case]] = {
    "logistic in an ℓ1 ball": l1_ball,
    "least squares in an ℓ2 ball": l2_ball,
    "sorted ℓ1": sorted_l1,
    "low-rank regression": low_rank_regression,
    "non-negative deblurring": deblurring,
    "kernel SVM dual, breast cancer": svm_dual,
}
