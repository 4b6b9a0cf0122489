"""Seeded penalised linear models on raw data, each with a start and a verified solution."""

from typing import Any, NamedTuple

import numpy as np

from benchmarks import reference_solver
from benchmarks.raw_data import Population, draw_population, draw_sample, log_uniform
from benchmarks.reference_model import REGRESSIONS, Model, Penalty
from benchmarks.reference_solver import Reference

LOSSES = ("squares", "logistic", "poisson", "huber")
PENALTIES = ("l1", "elastic net", "ridge", "non-negative l1", "box")
SHAPES = {"tall": (120, 12), "wide": (30, 60)}
DTYPES = ("float32", "float64")
STARTS = {"zero": 0.5, "other strength": 0.25, "other data": 0.25}  # with their shares


class Kind(NamedTuple):
    loss: str
    penalty: str
    shape: str
    dtype: str


class Problem(NamedTuple):
    """The model and the start are float64, but hold only numbers that the kind's dtype has."""

    kind: Kind
    model: Model
    start: tuple[np.ndarray, float]
    start_name: str
    reference: Reference


def draw(seed: int, kind: Kind) -> Problem:
    """A minimiser always exists: g is coercive, and the targets are never all alike."""
    # The dtype stays out of the seed, so that a problem can be compared with its twin in the other.
    labels = LOSSES.index(kind.loss), PENALTIES.index(kind.penalty), SHAPES[kind.shape][0]
    rng = np.random.default_rng([seed, *labels])
    start_name = str(rng.choice(list(STARTS), p=list(STARTS.values())))
    while True:
        population = draw_population(rng, SHAPES[kind.shape][1])
        model = _draw_data(rng, population, kind)
        model = model._replace(penalty=_draw_penalty(rng, model, population, kind))
        reference = reference_solver.solve(model)
        if not _is_clear_of_zero(model, reference):
            continue
        start = _draw_start(rng, model, population, kind, start_name)
        # A start from other data can overflow exp, and no solver could be blamed for that.
        if model._replace(penalty=Penalty()).objective(*start) < 1e30:
            return Problem(kind, model, start, start_name, reference)


def rounded(value: Any, dtype: str) -> Any:
    return np.asarray(value, dtype).astype(float)[()]


def _draw_data(rng: np.random.Generator, population: Population, kind: Kind) -> Model:
    A, b = draw_sample(rng, population, SHAPES[kind.shape][0], kind.loss)
    delta = population.target_unit * population.noise * log_uniform(rng, 0.3, 3)
    A, b, delta = (rounded(part, kind.dtype) for part in (A, b, delta))
    return Model(kind.loss, A, b, delta=delta)


def _intercept_only(model: Model) -> Reference:
    return reference_solver.solve(Model(model.loss, model.A[:, :0], model.b, delta=model.delta))


def _draw_penalty(
    rng: np.random.Generator, model: Model, population: Population, kind: Kind
) -> Penalty:
    varying = model.A[:, np.ptp(model.A, axis=0) > 0]
    sds = varying.std(axis=0)
    z = np.full(len(model.b), _intercept_only(model).intercept)
    pulls = -model.slopes(z) @ (varying - varying.mean(axis=0))
    one_sided = kind.penalty == "non-negative l1" and pulls.max() > 0
    pulls = pulls if one_sided else abs(pulls)

    # A strength that suits the largest column silences the rest; a typical one lets them in.
    if rng.random() < 0.5:
        sd, silencing = sds.max(), pulls.max()
    else:
        sd = np.median(sds)
        silencing = sd * (pulls / sds).max()
    l1 = silencing * log_uniform(rng, 1e-3, 0.5)
    # No ridge gives zero, so its yardstick is the loss's curvature along that column.
    l2 = sd**2 * max(model.curvatures(z).sum(), 1) * log_uniform(rng, 1e-3, 0.5)

    if kind.penalty == "box":
        unit = population.target_unit if kind.loss in REGRESSIONS else 1.0
        per_column = rng.random() < 0.5
        widths = unit / np.where(per_column, population.sds[population.sources], np.median(sds))
        upper = widths * log_uniform(rng, 0.01, 2)
        penalty = Penalty(lower=-upper * rng.choice([0, 0.3, 1]), upper=upper)
    else:
        penalty = {
            "l1": Penalty(l1),
            "elastic net": Penalty(l1, l2 * log_uniform(rng, 1e-2, 1)),
            "ridge": Penalty(l2=l2),
            "non-negative l1": Penalty(l1, lower=0.0),
        }[kind.penalty]
    return Penalty(*(rounded(part, kind.dtype) for part in penalty))


def _is_clear_of_zero(model: Model, reference: Reference) -> bool:
    """Whether an error relative to the optimal objective means anything."""
    if model.loss == "poisson":  # its terms have both signs, and may cancel
        z = model.predictions(reference.w, reference.intercept)
        return abs(reference.objective) >= 0.05 * np.sum(np.exp(z) + abs(model.b * z))
    return reference.objective >= 1e-4 * _intercept_only(model).objective


def _draw_start(
    rng: np.random.Generator, model: Model, population: Population, kind: Kind, name: str
) -> tuple[np.ndarray, float]:
    if name == "zero":
        return np.zeros(model.A.shape[1]), 0.0
    if name == "other strength":
        # A weaker box is a wider one, whose solution is an infeasible start.
        factor = log_uniform(rng, 1.05, 10) ** rng.choice([-1, 1])
        l1, l2, lower, upper = model.penalty
        penalty = Penalty(l1 * factor, l2 * factor, lower / factor, upper / factor)
        other = model._replace(penalty=penalty)
    else:
        other = _draw_data(rng, population, kind)._replace(penalty=model.penalty, delta=model.delta)
    solution = reference_solver.solve(other)
    return rounded(solution.w, kind.dtype), rounded(solution.intercept, kind.dtype)
