"""Penalised linear models in NumPy, written apart from adasafe so that they can judge it."""

from typing import NamedTuple

import numpy as np
from scipy.special import expit

REGRESSIONS = ("squares", "huber")  # the losses that depend on z − b alone


class Penalty(NamedTuple):
    """g(w) = Σ l1 |w| + ½ l2 w² on lower ≤ w ≤ upper, which holds 0. Scalars or per coordinate."""

    l1: np.ndarray | float = 0.0
    l2: np.ndarray | float = 0.0
    lower: np.ndarray | float = -np.inf
    upper: np.ndarray | float = np.inf

    def value(self, w: np.ndarray) -> float:
        if np.any((w < self.lower) | (w > self.upper)):
            return np.inf
        return np.sum(self.l1 * np.abs(w) + self.l2 * w * w / 2)

    def descent_rates(self, w: np.ndarray, gradient: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """How fast f + g falls as each coordinate rises, and as it sinks, given f's gradient."""
        smooth = gradient + self.l2 * w
        rising = -smooth - np.where(w >= 0, self.l1, -self.l1)
        sinking = smooth - np.where(w <= 0, self.l1, -self.l1)
        return np.where(w < self.upper, rising, -np.inf), np.where(w > self.lower, sinking, -np.inf)

    def least_subgradient(self, w: np.ndarray, gradient: np.ndarray) -> np.ndarray:
        """The size of each of its entries."""
        return np.maximum(np.maximum(*self.descent_rates(w, gradient)), 0)


class Model(NamedTuple):
    """Σ loss(Aw + c, b) + g(w), with a free intercept c. Logistic targets are 0 or 1."""

    loss: str
    A: np.ndarray
    b: np.ndarray
    penalty: Penalty = Penalty()
    delta: float = 1.0  # Huber's

    def terms(self, z: np.ndarray) -> np.ndarray:
        if self.loss == "logistic":
            return np.logaddexp(0, (1 - 2 * self.b) * z)
        if self.loss == "poisson":
            return np.exp(z) - self.b * z
        slope = self.slopes(z)
        return slope * (z - self.b - slope / 2)

    def slopes(self, z: np.ndarray) -> np.ndarray:
        if self.loss == "logistic":
            sign = 1 - 2 * self.b
            return sign * expit(sign * z)
        if self.loss == "poisson":
            return np.exp(z) - self.b
        return np.clip(z - self.b, -self.delta, self.delta) if self.loss == "huber" else z - self.b

    def curvatures(self, z: np.ndarray) -> np.ndarray:
        if self.loss == "logistic":
            return expit(z) * expit(-z)
        if self.loss == "poisson":
            return np.exp(z)
        return 1.0 * (abs(z - self.b) <= self.delta) if self.loss == "huber" else np.ones_like(z)

    def predictions(self, w: np.ndarray, intercept: float) -> np.ndarray:
        """In extended precision, since the intercept cancels the columns' large means."""
        return self.A.astype(np.longdouble) @ w.astype(np.longdouble) + np.longdouble(intercept)

    def objective(self, w: np.ndarray, intercept: float) -> float:
        with np.errstate(over="ignore", invalid="ignore"):
            loss = self.terms(self.predictions(w, intercept)).sum()
            return float(loss + self.penalty.value(w.astype(np.longdouble)))
