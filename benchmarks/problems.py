"""Seeded problems with NumPy data, for the benchmarks and the tests."""

from pathlib import Path
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import scipy.sparse
from sklearn.datasets import load_sample_image, load_svmlight_file
from sklearn.feature_extraction.image import extract_patches_2d

PLANTED_SIZES = ((100, 300), (500, 1000), (4000, 1000))


class Planted(NamedTuple):
    A: np.ndarray
    b: np.ndarray
    strength: float
    x: np.ndarray  # the minimiser


def planted_lasso(m: int, n: int, seed: int = 0, strength: float = 0.1, p: float = 2) -> Planted:
    """Nesterov's construction for ‖Ax − b‖ₚᵖ / p + strength ‖x‖₁, with n/10 nonzeros."""
    rng = np.random.default_rng(seed)
    k = n // 10
    dual = rng.standard_normal(m)
    dual /= np.linalg.norm(dual)
    C = rng.uniform(-1, 1, (m, n))
    alignment = np.abs(C.T @ dual)
    support = np.argsort(-alignment)[:k]
    scales = np.where(alignment < 0.1, 1, rng.uniform(size=n) / alignment)
    scales[support] = 1 / alignment[support]
    A = C * scales * strength
    x = np.zeros(n)
    x[support] = rng.uniform(0, k**-0.5, k) * np.sign(A.T @ dual)[support]
    return Planted(A, A @ x + np.sign(dual) * np.abs(dual) ** (1 / (p - 1)), strength, x)


def lasso_batch(
    count: int, m: int, n: int, shared: bool, seed: int = 0
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Gaussian matrices, noisy observations of 5% nonzeros, and strengths of λmax/20."""
    rng = np.random.default_rng(seed)
    A = rng.standard_normal((m, n) if shared else (count, m, n)) / np.sqrt(m)
    support = rng.permuted(np.tile(np.arange(n) < round(n / 20), (count, 1)), axis=1)
    x = rng.standard_normal((count, n)) * support
    b = (A @ x[..., None])[..., 0] + 0.01 * rng.standard_normal((count, m))
    return A, b, np.abs(b[:, None, :] @ A).max(axis=(1, 2)) / 20


def gaussian_regression(
    m: int, n: int, correlation: float = 0.0, seed: int = 0
) -> tuple[np.ndarray, np.ndarray]:
    """Columns that follow an AR(1) process, 2% nonzeros, and a signal-to-noise ratio of 3."""
    rng = np.random.default_rng(seed)
    columns = rng.standard_normal((n, m))
    for j in range(1, n):
        columns[j] = correlation * columns[j - 1] + np.sqrt(1 - correlation**2) * columns[j]
    A = np.ascontiguousarray(columns.T)
    x = rng.standard_normal(n) * rng.permutation(np.arange(n) < max(1, n // 50))
    signal, noise = A @ x, rng.standard_normal(m)
    return A, signal + noise * np.linalg.norm(signal) / np.linalg.norm(noise) / 3


def image_patches(count: int, atoms: int, seed: int = 0) -> tuple[np.ndarray, np.ndarray]:
    """A dictionary of 8 × 8 patches of scikit-learn's photograph of a temple, and more of them."""
    image = load_sample_image("china.jpg").mean(axis=2) / 255
    patches = extract_patches_2d(image, (8, 8), max_patches=3 * (count + atoms), random_state=seed)
    patches = patches.reshape(-1, 64) - patches.mean(axis=(1, 2))[:, None]
    patches = patches[patches.std(axis=1) > 0.02]  # the sky is blank
    patches /= np.linalg.norm(patches, axis=1, keepdims=True)
    return np.ascontiguousarray(patches[:atoms].T), patches[atoms : atoms + count]


def overlapping_peaks(m: int, n: int, seed: int = 0) -> tuple[np.ndarray, np.ndarray]:
    """Non-negative columns, like a library of spectra: each a few broad peaks on a baseline."""
    rng = np.random.default_rng(seed)
    centres, widths = rng.uniform(0, 1, (3, n)), rng.uniform(0.03, 0.2, (3, n))
    A = 0.5 + np.exp(-(((np.linspace(0, 1, m)[:, None, None] - centres) / widths) ** 2)).sum(axis=1)
    A /= np.linalg.norm(A, axis=0)
    signal = A[:, :10] @ rng.uniform(0.5, 1.5, 10)
    return A, signal + 0.01 * signal.std() * rng.standard_normal(m)


def libsvm(folder: Path, name: str) -> tuple[scipy.sparse.csr_array, np.ndarray]:
    """A LIBSVM data set with labels ±1; the lower half of its classes become −1."""
    paths = [path for path in (folder / f"{name}.bz2", folder / name) if path.exists()]
    if not paths:
        raise FileNotFoundError(f"{name} is not in {folder}")
    A, labels = load_svmlight_file(paths[0])
    return scipy.sparse.csr_array(A), np.where(labels > np.unique(labels).mean(), 1.0, -1.0)


def with_ones(A: Any) -> np.ndarray:
    return np.hstack([A.toarray(), np.ones((A.shape[0], 1))])


def least_squares(x: jax.Array, A: jax.Array, b: jax.Array) -> jax.Array:
    return 0.5 * jnp.sum((A @ x - b) ** 2)


def mean_logistic(x: jax.Array, A: jax.Array, y: jax.Array) -> jax.Array:
    return jnp.mean(jax.nn.softplus(-y * (A @ x)))
