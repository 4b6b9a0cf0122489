"""The ℓ1 problems that are timed, each with its outside measure of error."""

from collections.abc import Iterator
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from scipy.special import expit

from benchmarks import problems
from benchmarks.optimality import least_l1_subgradient

DIVISORS = (20, 100)  # strengths are λmax over these, λmax being the least that gives x = 0


class Lasso(NamedTuple):
    """½‖Ax − b‖² + strength ‖x‖₁; a batch if `b` has two axes."""

    name: str
    A: np.ndarray
    b: np.ndarray
    strength: Any

    def error(self, x: np.ndarray) -> float:
        def gradient(x: np.ndarray) -> np.ndarray:
            misfit = (self.A @ x[..., None])[..., 0] - self.b
            return (misfit[..., None, :] @ self.A)[..., 0, :]

        least = least_l1_subgradient(x, gradient(x), np.asarray(self.strength)[..., None])
        return float(np.max(least / np.linalg.norm(gradient(0 * x), axis=-1)))


class Logistic(NamedTuple):
    """Σ log(1 + exp(−y Ax)) + strength ‖x‖₁."""

    name: str
    A: Any
    b: np.ndarray
    strength: float

    def error(self, x: np.ndarray) -> float:
        def gradient(x: np.ndarray) -> np.ndarray:
            return self.A.T @ (-self.b * expit(-self.b * (self.A @ x)))

        least = least_l1_subgradient(x, gradient(x), self.strength)
        return float(least / np.linalg.norm(gradient(0 * x)))


def planted() -> Iterator[Lasso]:
    for m, n in problems.PLANTED_SIZES:
        yield Lasso(f"planted lasso {m} × {n}", *problems.planted_lasso(m, n)[:3])


def gaussian() -> Iterator[Lasso]:
    for kind, correlation in (("Gaussian", 0.0), ("AR(0.9)", 0.9)):
        A, b = problems.gaussian_regression(1000, 5000, correlation)
        for divisor in DIVISORS:
            yield Lasso(f"{kind} 1000 × 5000, λmax/{divisor}", A, b, abs(b @ A).max() / divisor)


def batches() -> Iterator[Lasso]:
    for kind, m, n in (("shared", 64, 256), ("own", 30, 60)):
        A, b, twentieths = problems.lasso_batch(1024, m, n, shared=kind == "shared")
        for divisor in DIVISORS:
            # One strength for all, as a multi-target fit needs.
            strength = np.median(twentieths) * 20 / divisor
            yield Lasso(f"1024 lassos, {kind} {m} × {n}, λmax/{divisor}", A, b, strength)


def patches() -> Iterator[Lasso]:
    dictionary, signals = problems.image_patches(1024, 256)
    for divisor in DIVISORS:
        strength = np.median(abs(signals @ dictionary).max(axis=1)) / divisor
        yield Lasso(f"1024 image patches, 64 × 256, λmax/{divisor}", dictionary, signals, strength)


def spectra() -> Iterator[Lasso]:
    A, b = problems.overlapping_peaks(80, 4000)
    for divisor in DIVISORS:
        yield Lasso(f"overlapping peaks 80 × 4000, λmax/{divisor}", A, b, (b @ A).max() / divisor)


def logistic(folder: Path | None, names: tuple[str, ...]) -> Iterator[Logistic]:
    if folder is None:
        print(f"Skipping {', '.join(names)}: pass the folder of LIBSVM files.")
        return
    for name in names:
        A, y = problems.libsvm(folder, name)
        for divisor in DIVISORS:
            yield Logistic(f"{name} logistic, λmax/{divisor}", A, y, abs(y @ A).max() / 2 / divisor)
