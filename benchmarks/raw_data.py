"""Random data as it comes before any cleaning: unscaled, off-centre, correlated and redundant."""

from typing import NamedTuple

import numpy as np
from scipy.special import expit


class Population(NamedTuple):
    """What two samples of the same data have in common."""

    sds: np.ndarray
    means: np.ndarray  # in standard deviations
    mixing: np.ndarray  # a Cholesky factor of the correlations
    sources: np.ndarray  # the column that each one copies: itself, unless it is a duplicate
    constant: np.ndarray
    effects: np.ndarray  # the true coefficients of the standardised columns
    noise: float  # this and the next two concern only the regressions
    target_unit: float
    target_mean: float
    baseline: float  # the mean log-odds or log-rate


def log_uniform(rng: np.random.Generator, low: float, high: float) -> float:
    return float(np.exp(rng.uniform(np.log(low), np.log(high))))


def draw_population(rng: np.random.Generator, columns: int) -> Population:
    decades = rng.uniform(0, 8)
    smallest = rng.uniform(-4, 4 - decades)
    sds = 10 ** (smallest + decades * rng.random(columns))
    off_centre = rng.random(columns) < rng.random()
    means = off_centre * rng.choice([-1, 1], columns) * 10 ** rng.uniform(-1, 3, columns)

    index = np.arange(columns)
    lags = abs(index[:, None] - index)
    correlation = 1 - log_uniform(rng, 1e-3, 1)
    mixing = np.linalg.cholesky(correlation ** (lags if rng.random() < 0.5 else lags > 0))

    sources, constant = index.copy(), np.zeros(columns, bool)
    if rng.random() < 0.2:
        originals, copies = rng.choice(columns, (2, rng.integers(1, 3)), replace=False)
        sources[copies] = originals
    if rng.random() < 0.2:
        constant[rng.choice(columns, rng.integers(1, 3))] = True

    effects = np.zeros(columns)
    support = rng.choice(columns, rng.integers(2, 9), replace=False)
    effects[support] = rng.normal(0.7, 1, len(support))  # mostly positive, or w ≥ 0 would give 0
    effects *= log_uniform(rng, 0.5, 2) / np.linalg.norm(effects @ mixing)
    return Population(
        sds,
        means,
        mixing,
        sources,
        constant,
        effects,
        noise=log_uniform(rng, 0.1, 2),
        target_unit=log_uniform(rng, 1e-2, 1e2),
        target_mean=rng.standard_normal() * log_uniform(rng, 0.1, 100),
        baseline=rng.uniform(-1, 2),
    )


def draw_sample(
    rng: np.random.Generator, population: Population, rows: int, loss: str
) -> tuple[np.ndarray, np.ndarray]:
    """A matrix and its targets, which are never all alike."""
    standard = rng.standard_normal((rows, len(population.sds))) @ population.mixing.T
    # A constant column is all zeros if its mean is.
    A = (np.where(population.constant, 0, standard) + population.means) * population.sds
    signal = standard @ population.effects
    while True:
        if loss == "logistic":
            b = rng.random(rows) < expit(2 * signal + population.baseline)
        elif loss == "poisson":
            b = rng.poisson(np.exp(signal / 2 + population.baseline))
        else:
            errors = rng.standard_t(2, rows) if loss == "huber" else rng.standard_normal(rows)
            b = signal + population.noise * errors + population.target_mean
            b *= population.target_unit
        if b.min() != b.max():
            return A[:, population.sources], b.astype(float)
