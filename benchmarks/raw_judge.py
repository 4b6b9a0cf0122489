"""Solve one raw problem with adasafe's defaults, and compare the result with the reference."""

import functools
from pathlib import Path
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.experimental.sparse import BCOO

import adasafe
from adasafe import Status, losses, prox
from benchmarks.raw_cache import load_or_draw
from benchmarks.raw_problems import Kind, Problem, rounded
from benchmarks.reference_model import REGRESSIONS

ROUTES = ("plain", "built-in")
BATCHED = "plain, under vmap"
SPARSE = "built-in, sparse"  # among empty rows of weight zero
ALLOWED_EXCESS = {"float32": 1e-4, "float64": 1e-8}
ALLOWED_ERROR = 0.01  # in x
# One class serves three penalties, so that fewer programs compile.
PROX_CLASSES = {
    "l1": "ElasticNet",
    "elastic net": "ElasticNet",
    "ridge": "ElasticNet",
    "non-negative l1": "NonNegativeL1",
    "box": "Box",
}
PROX_PARAMETERS = {"ElasticNet": ("l1", "l2"), "NonNegativeL1": ("l1",), "Box": ("lower", "upper")}


class Case(NamedTuple):
    seed: int
    kind: Kind
    route: str

    @property
    def program(self) -> tuple[str, ...]:
        """Cases that agree in this share one compilation."""
        loss, penalty, shape, dtype = self.kind
        return self.route, dtype, loss, shape, PROX_CLASSES[penalty]


class Verdict(NamedTuple):
    status: Status
    num_grad: int
    excess: float  # of the objective over the reference's, relative to that
    x_error: float  # see `x_error`
    right: bool  # whether the excess and the error are allowed
    rounding_excess: float  # that of the reference itself, once rounded to the dtype
    start_name: str

    @property
    def false_converged(self) -> bool:
        return self.status == Status.CONVERGED and not self.right

    @property
    def right_but_unconverged(self) -> bool:
        return self.status != Status.CONVERGED and self.right


def plain_f(x: Any, A: jax.Array, b: jax.Array, delta: jax.Array, loss: str) -> jax.Array:
    """As a user would write it, with no care for the columns' scales or means."""
    w, intercept = x
    z = A @ w + intercept
    if loss == "logistic":
        return jnp.sum(jax.nn.softplus(z) - b * z)
    if loss == "poisson":
        return jnp.sum(jnp.exp(z) - b * z)
    r = z - b
    if loss == "huber":
        return jnp.sum(jnp.where(abs(r) <= delta, r**2 / 2, delta * (abs(r) - delta / 2)))
    return jnp.sum(r**2) / 2


def built_in(A: Any, b: jax.Array, delta: jax.Array, loss: str, weights: Any = None) -> Any:
    if loss == "huber":
        return losses.Huber(A, b, delta, intercept=True, weights=weights)
    kinds = {"squares": losses.LeastSquares, "logistic": losses.Logistic, "poisson": losses.Poisson}
    return kinds[loss](A, b, intercept=True, weights=weights)


def among_empty_rows(A: jax.Array, b: jax.Array, delta: jax.Array, loss: str) -> Any:
    """So many that the matrix is not made dense again."""
    rows, indices = 11 * len(A), np.argwhere(np.ones(A.shape)).astype(np.int32)
    matrix = BCOO((A.ravel(), indices), shape=(rows, A.shape[1]))
    return built_in(matrix, jnp.resize(b, rows), delta, loss, np.arange(rows) < len(A))


@functools.partial(jax.jit, static_argnames=("route", "loss", "prox_class"))
def _solve(
    data: Any, parameters: Any, x0: Any, route: str, loss: str, prox_class: str
) -> adasafe.Solution:
    g = getattr(prox, prox_class)(*parameters), None
    if route in ("built-in", SPARSE):
        return adasafe.solve(
            (among_empty_rows if route == SPARSE else built_in)(*data, loss), x0, g
        )
    plain = functools.partial(adasafe.solve, plain_f, prox=g, args=(*data, loss))
    if route == "plain":
        return plain(x0)
    batch = jax.vmap(plain)(jax.tree.map(lambda leaf: leaf[None], x0))
    return jax.tree.map(lambda leaf: leaf[0], batch)


def solve(problem: Problem, route: str) -> adasafe.Solution:
    model, dtype = problem.model, problem.kind.dtype
    prox_class = PROX_CLASSES[problem.kind.penalty]
    parameters = [getattr(model.penalty, name) for name in PROX_PARAMETERS[prox_class]]
    arrays = (model.A, model.b, model.delta), parameters, problem.start
    with jax.enable_x64(dtype == "float64"):
        arrays = jax.tree.map(lambda leaf: np.asarray(leaf, dtype), arrays)
        return jax.device_get(_solve(*arrays, route, model.loss, prox_class))


def excess(problem: Problem, w: np.ndarray, intercept: float) -> float:
    """Infinite if the point is infeasible or holds a NaN."""
    least = problem.reference.objective
    relative = (problem.model.objective(w, intercept) - least) / abs(least)
    return np.inf if np.isnan(relative) else relative


def x_error(problem: Problem, w: np.ndarray, intercept: float) -> float:
    """The RMS error of the predictions or, if worse and w is unique, a coefficient's times its sd.

    The unit is the spread of the reference's predictions, or the noise if that is more: the RMS
    slope for a regression, and 1 for log-odds and log-rates.
    """
    model, reference = problem.model, problem.reference
    z = model.predictions(reference.w, reference.intercept)
    noise = np.sqrt(np.mean(model.slopes(z) ** 2)) if model.loss in REGRESSIONS else 1.0
    with np.errstate(over="ignore", invalid="ignore"):
        found = model.predictions(w, intercept)
        if model.loss == "huber" and not reference.unique:
            # Where the loss is linear, two solutions need share only their slopes.
            errors = model.slopes(found) - model.slopes(z)
        else:
            errors = found - z
        error = np.sqrt(np.mean(errors**2))
        if reference.unique:
            error = max(error, np.max(abs(w - reference.w) * model.A.std(axis=0)))
        return np.inf if np.isnan(error) else float(error / max(z.std(), noise))


def judge(case: Case, cache: Path | None = None) -> Verdict:
    problem, dtype = load_or_draw(case.seed, case.kind, cache), case.kind.dtype
    solution, reference = solve(problem, case.route), problem.reference
    x = np.asarray(solution.x[0], float), float(solution.x[1])
    over, error = excess(problem, *x), x_error(problem, *x)
    return Verdict(
        Status(int(solution.status)),
        int(solution.num_grad),
        over,
        error,
        over <= ALLOWED_EXCESS[dtype] and error <= ALLOWED_ERROR,
        excess(problem, rounded(reference.w, dtype), rounded(reference.intercept, dtype)),
        problem.start_name,
    )
