"""MCP regression against skglm: which finds the lower stationary point, and how soon."""

import functools
import itertools
from pathlib import Path
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import skglm

import adasafe
from adasafe import prox
from benchmarks import problems, timing
from benchmarks.report import figure

GAMMA, TIE = 3.0, 1e-6


def _mean_squares(x: Any, A: Any, b: Any) -> Any:
    return jnp.mean((A @ x - b) ** 2) / 2


@jax.jit
def _ours(A: jax.Array, b: jax.Array, strength: float) -> jax.Array:
    g = prox.MCP(strength, GAMMA)
    return adasafe.solve(_mean_squares, jnp.zeros(A.shape[1]), g, args=(A, b)).x


def _theirs(A: np.ndarray, b: np.ndarray, strength: float) -> np.ndarray:
    model = skglm.MCPRegression(strength, GAMMA, fit_intercept=False, tol=1e-8, max_iter=200)
    return model.fit(A, b).coef_


def _objective(x: Any, A: np.ndarray, b: np.ndarray, strength: float) -> float:
    size = np.minimum(np.abs(x), GAMMA * strength)
    return np.mean((A @ x - b) ** 2) / 2 + np.sum(strength * size - size**2 / (2 * GAMMA))


def against_skglm(_: Path | None) -> None:
    for correlation in (0.0, 0.5, 0.9):
        excesses, speed_ups = [], []
        for shape, share, seed in itertools.product(((100, 300), (400, 200)), (5, 20), range(4)):
            A, b = problems.gaussian_regression(*shape, correlation, seed=seed)
            A = np.asfortranarray(A / A.std(axis=0))
            strength = np.abs(A.T @ b).max() / len(b) / share
            runs = (
                functools.partial(_ours, *jax.device_put((A, b)), strength),
                functools.partial(_theirs, A, b, strength),
            )
            ours, theirs = (_objective(np.asarray(run()), A, b, strength) for run in runs)
            excesses.append(ours / theirs - 1)
            speed_ups.append(timing.median_time(runs[1]) / timing.median_time(runs[0]))
        lower, higher = (int(np.sum(sign * np.array(excesses) > TIE)) for sign in (-1, 1))
        figure(
            f"correlation {correlation}: lower on {lower}, the same on "
            f"{len(excesses) - lower - higher}, higher on {higher} (from {min(excesses):+.1%} to "
            f"{max(excesses):+.1%}); speed-up {np.exp(np.mean(np.log(speed_ups))):.1f}×"
        )
