"""Poisson models of coupled neurons, fitted through NeMoS by its own solver and by adasafe."""

import itertools
import warnings
from pathlib import Path
from typing import Any

import nemos
import numpy as np

from benchmarks.report import figure
from examples import nemos_solver

WINDOW = 50  # bins of history


def spike_history(neurons: int, bins: int, bumps: int) -> tuple[np.ndarray, np.ndarray]:
    """Spike counts of neurons with a slow common drive, through overlapping raised cosines."""
    rng = np.random.default_rng(0)
    drive = np.convolve(rng.standard_normal(bins + 99), np.ones(100) / 10, "valid")
    counts = rng.poisson(np.exp(0.7 * drive[:, None] - 1), (bins, neurons)).astype(float)
    basis = nemos.basis.RaisedCosineLogConv(bumps, window_size=WINDOW)
    return np.asarray(basis.compute_features(counts))[WINDOW:], counts[WINDOW:, 0]


def fit(X: np.ndarray, y: np.ndarray, strength: float, solver: str, **options: Any) -> Any:
    model = nemos.glm.GLM(
        regularizer="Lasso",
        regularizer_strength=strength,
        solver_name=solver,
        solver_kwargs=options,
    )
    return model.fit(X, y)


def objective(model: Any, X: np.ndarray, y: np.ndarray) -> float:
    w = np.asarray(model.coef_, float)
    z = X @ w + np.asarray(model.intercept_, float)
    return float(np.mean(np.exp(z) - y * z) + model.regularizer_strength * np.abs(w).sum())


def _with_its_own_solver(
    X: np.ndarray, y: np.ndarray, strength: float, least: float, **options: Any
) -> str:
    try:
        with warnings.catch_warnings(action="ignore"):
            model = fit(X, y, strength, "ProximalGradient", **options)
    except ValueError as error:
        if "NaN" not in str(error):
            raise
        return "ends in NaN"
    stats = getattr(model.solver_state_, "stats", None) or model.optim_info_
    excess = (objective(model, X, y) - least) / abs(least)
    return f"{int(stats.num_steps):,} steps, higher by {excess:.0e}"


def against_nemos(_: Path | None) -> None:
    nemos_solver.register()
    settings = (5, 1e-3), (20, 1e-3), (20, 1e-2)
    for columns, (neurons, strength) in itertools.product(("raw", "standardised"), settings):
        X, y = spike_history(neurons, 10_000, bumps=8)
        if columns == "standardised":
            X = (X - X.mean(axis=0)) / X.std(axis=0)
        ours = fit(X, y, strength, nemos_solver.NAME)
        least = objective(ours, X, y)
        theirs = [
            _with_its_own_solver(X, y, strength, least, **options)
            for options in ({}, {"tol": 1e-8, "maxiter": 20_000})
        ]
        figure(
            f"{X.shape[1]} {columns} columns, strength {strength:g}: adasafe "
            f"{int(ours.solver_state_.num_grad):,} gradients; NeMoS by default {theirs[0]}; "
            f"at a tol of 1e-8, {theirs[1]}"
        )
