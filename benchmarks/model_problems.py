"""Seeded problems beyond ℓ1-like linear models, each with a solution from another solver."""

import warnings
from collections.abc import Callable
from typing import Any, NamedTuple

import cvxpy as cp
import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.special import xlogy
from scipy.special import softmax
from sklearn.linear_model import LassoLars

from adasafe import prox
from benchmarks.raw_data import draw_population, draw_sample, log_uniform
from benchmarks.raw_problems import rounded


class Problem(NamedTuple):
    """Its numbers are float64, but float32 holds them all."""

    f: Callable[..., jax.Array]
    args: tuple[Any, ...]
    g: Any
    start: Any
    solution: Any
    units: Any = 1.0  # of x, or of its first part, which errors are measured in; None if not unique


def _single(*values: Any) -> tuple[Any, ...]:
    return tuple(rounded(value, "float32") for value in values)


def _clarabel(objective: Any, *constraints: Any) -> None:
    problem = cp.Problem(cp.Minimize(objective), list(constraints))
    with warnings.catch_warnings(action="ignore"):
        problem.solve(cp.CLARABEL, max_step_fraction=0.9, tol_gap_abs=1e-11, tol_gap_rel=1e-11)


def _with_entropy(x: jax.Array, A: jax.Array, b: jax.Array, weight: jax.Array) -> jax.Array:
    return jnp.sum((A @ x - b) ** 2) / 2 + weight * jnp.sum(x * jnp.log(x))


def entropy(rng: np.random.Generator, on_simplex: bool = True) -> Problem:
    A = rng.standard_normal((10, 30)) * 10 ** rng.uniform(-1, 1, 30)
    A, b, weight = _single(A, A @ rng.dirichlet(np.full(30, 0.3)), log_uniform(rng, 0.01, 1))
    x = cp.Variable(30)
    objective = cp.sum_squares(A @ x - b) / 2 - weight * cp.sum(cp.entr(x))
    _clarabel(objective, *[cp.sum(x) == 1] * on_simplex)
    g = prox.Simplex() if on_simplex else prox.NonNegative()
    return Problem(_with_entropy, (A, b, weight), g, np.full(30, 1 / 30), x.value.clip(1e-300))


def _free_energy(x: jax.Array, costs: jax.Array, guard: jax.Array) -> jax.Array:
    return costs @ x + x @ jnp.log(x + guard)


def gibbs(rng: np.random.Generator) -> Problem:
    """With or without the small number that users add inside a logarithm."""
    args = _single(log_uniform(rng, 1, 30) * rng.standard_normal(10), rng.choice([0, 1e-12]))
    return Problem(_free_energy, args, prox.Simplex(), np.full(10, 0.1), softmax(-args[0]))


def _log_wealth(x: jax.Array, returns: jax.Array) -> jax.Array:
    return -jnp.sum(jnp.log(returns @ x))


def mixture(rng: np.random.Generator) -> Problem:
    """The weights of a mixture of known densities."""
    points, centres = rng.standard_t(4, (100, 1)), np.linspace(-6, 6, 15)
    (densities,) = _single((1 + ((points - centres) / log_uniform(rng, 0.2, 2)) ** 2) ** -3)
    x = cp.Variable(15)
    scaled = densities / densities.max(axis=1, keepdims=True)
    _clarabel(-cp.sum(cp.log(scaled @ x)), cp.sum(x) == 1, x >= 0)
    return Problem(_log_wealth, (densities,), prox.Simplex(), np.full(15, 1 / 15), x.value.clip(0))


def _counts(x: jax.Array, blur: jax.Array, counts: jax.Array) -> jax.Array:
    means = blur @ x
    return jnp.sum(means - counts - xlogy(counts, means) + xlogy(counts, counts))


def deconvolution(rng: np.random.Generator) -> Problem:
    """Of Poisson counts with no background, so that many means are zero."""
    places, truth = np.arange(60), np.zeros(60)
    blur = np.exp(-(((places[:, None] - places) / rng.uniform(1.5, 4)) ** 2))
    (blur,) = _single(np.where(blur < 1e-4, 0, blur) / blur.sum(axis=0))
    truth[rng.choice(60, 4)] = 10 ** rng.uniform(1, 3, 4)
    counts = rng.poisson(blur @ truth).astype(float)
    x, seen = cp.Variable(60, nonneg=True), counts > 0
    _clarabel(cp.sum(blur @ x) - counts[seen] / counts.sum() @ cp.log(blur[seen] @ x))
    solution = x.value.clip(1e-300) * counts.sum()
    return Problem(_counts, (blur, counts), prox.NonNegative(), np.ones(60), solution, None)


def _squares(x: Any, A: jax.Array, b: jax.Array) -> jax.Array:
    return jnp.sum((A @ x[0] + x[1] - b) ** 2) / 2


def _softmax_loss(x: Any, A: jax.Array, indicators: jax.Array) -> jax.Array:
    return -jnp.sum(indicators * jax.nn.log_softmax(A @ x[0] + x[1]))


class _Table(NamedTuple):
    """Raw columns, and the standardised ones that Clarabel needs."""

    A: np.ndarray
    standard: np.ndarray
    sds: np.ndarray

    @classmethod
    def draw(cls, rng: np.random.Generator, columns: int) -> "_Table":
        population = draw_population(rng, columns)
        population = population._replace(
            sources=np.arange(columns), constant=np.zeros(columns, bool)
        )
        (A,) = _single(draw_sample(rng, population, 80, "squares")[0])
        return cls(A, (A - A.mean(axis=0)) / A.std(axis=0), A.std(axis=0))

    def signal(self, rng: np.random.Generator, outputs: int) -> np.ndarray:
        effects = rng.standard_normal((len(self.sds), 2)) @ rng.standard_normal((2, outputs))
        return self.standard @ effects / 3 + rng.standard_normal((80, outputs))

    def fitted(
        self, rng: np.random.Generator, f: Any, b: np.ndarray, loss: Any, norm: Any, g: Any
    ) -> Problem:
        (strength,) = _single(log_uniform(rng, 0.3, 30) * np.median(self.sds))
        scaled, level = cp.Variable((len(self.sds), b.shape[1])), cp.Variable((1, b.shape[1]))
        w = np.diag(1 / self.sds) @ scaled
        _clarabel(loss(self.standard @ scaled + np.ones((80, 1)) @ level) + norm(strength * w))
        solution = w.value, level.value[0] - self.A.mean(axis=0) @ w.value
        start = jax.tree.map(np.zeros_like, solution)
        return Problem(f, (self.A, b), (g(strength), None), start, solution, self.sds[:, None])


def _regression(rng: np.random.Generator, norm: Any, g: Any) -> Problem:
    table = _Table.draw(rng, 8)
    (b,) = _single(table.signal(rng, 4))
    return table.fitted(rng, _squares, b, lambda z: cp.sum_squares(z - b) / 2, norm, g)


def groups(rng: np.random.Generator) -> Problem:
    """Each output's coefficients are a group, so a group has columns of unlike scales."""
    return _regression(
        rng, lambda w: cp.sum(cp.norm(w, axis=0)), lambda s: prox.GroupLasso(s, axis=0)
    )


def low_rank(rng: np.random.Generator) -> Problem:
    return _regression(rng, cp.normNuc, prox.Nuclear)


def multinomial(rng: np.random.Generator) -> Problem:
    """With three classes, the ℓ1 norm leaves the coefficients no common shift."""
    table = _Table.draw(rng, 8)
    labels = np.r_[0, 1, 2, table.signal(rng, 3).argmax(axis=1)[3:]]
    indicators = np.eye(3)[labels]

    def loss(z: Any) -> Any:
        return cp.sum(cp.log_sum_exp(z, axis=1)) - cp.sum(cp.multiply(indicators, z))

    return table.fitted(rng, _softmax_loss, indicators, loss, lambda w: cp.sum(cp.abs(w)), prox.L1)


def wide(rng: np.random.Generator) -> Problem:
    """A lasso on an uncentred table of 200 × 5,000."""
    sds, means = 10 ** rng.uniform(-1, 1, 5000), log_uniform(rng, 1, 100) * rng.random(5000)
    standard = rng.standard_normal((200, 5000))
    A, b = _single((standard + means) * sds, standard[:, sds > 5][:, :10].sum(axis=1) + 3)
    b += np.round(rng.standard_normal(200), 2).astype("float32")
    (b,) = _single(b)
    (strength,) = _single(abs((b - b.mean()) @ A).max() * log_uniform(rng, 0.01, 0.3))
    fit = LassoLars(strength / 200, max_iter=5000).fit(A, b)
    start, solution = (np.zeros(5000), np.zeros(())), (fit.coef_, fit.intercept_)
    return Problem(_squares, (A, b), (prox.L1(strength), None), start, solution, sds)


FAMILIES: dict[str, Callable[[np.random.Generator], Problem]] = {
    "entropy on a simplex": entropy,
    "entropy on an orthant": lambda rng: entropy(rng, on_simplex=False),
    "softmax": gibbs,
    "mixture weights": mixture,
    "Poisson deconvolution": deconvolution,
    "group lasso": groups,
    "nuclear norm": low_rank,
    "multinomial": multinomial,
    "200 × 5,000": wide,
}
