"""Random problems over loss, prox, scale, dtype and first stepsize, and a verdict on each solve."""

import warnings
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from scipy.special import expit

import adasafe
from adasafe import prox, rules
from benchmarks import optimality


class Loss(NamedTuple):
    """A sum over rows, of the prediction z and the target b."""

    terms: Callable[..., Any]  # in JAX, for the solver
    slope: Callable[..., Any]  # derived separately, in NumPy, for the judge
    draw: Callable[..., Any]  # targets, from a generator and the true z


LOSSES = {
    "squares": Loss(
        lambda z, b: (z - b) ** 2 / 2,
        lambda z, b: z - b,
        lambda rng, z: z + rng.standard_normal(z.shape),
    ),
    "logistic": Loss(
        lambda z, b: jax.nn.softplus(z) - b * z,
        lambda z, b: expit(z) - b,
        lambda rng, z: expit(z + rng.standard_normal(z.shape)),  # soft labels: never separable
    ),
    "poisson": Loss(
        lambda z, b: jnp.exp(z) - b * z,
        lambda z, b: np.exp(z) - b,
        lambda rng, z: 1.0 + rng.poisson(np.exp(z + 2)),
    ),
    "huber": Loss(
        lambda z, b: jnp.where(abs(z - b) < 1, (z - b) ** 2 / 2, abs(z - b) - 0.5),
        lambda z, b: np.clip(z - b, -1, 1),
        lambda rng, z: z + rng.standard_t(2, z.shape),
    ),
    "logarithm": Loss(
        lambda z, b: z - b * jnp.log(z + 4),
        lambda z, b: 1 - b / (z + 4),
        lambda rng, z: rng.gamma(2, 2, z.shape),
    ),
    "root": Loss(
        lambda z, b: z - 2 * b * jnp.sqrt(z + 4),
        lambda z, b: 1 - b / np.sqrt(z + 4),
        lambda rng, z: rng.uniform(1, 3, z.shape),
    ),
}
PROXES = ("none", "l1", "non-negative", "box", "simplex")
RULES = {
    "default": None,
    "AdaPG": rules.AdaPG(),
    "AdaPBB": rules.AdaPBB(),
    "BBLong": rules.Safeguard(rules.BBLong()),
    "BBShort": rules.Safeguard(rules.BBShort()),
    "Martinez": rules.Safeguard(rules.Martinez()),
    "LNSE": rules.Safeguard(rules.LNSE()),
    "Anderson": rules.Safeguard(rules.Anderson()),
}
OBJECTIVE_DECADES = {"float32": 4, "float64": 8}
ROWS, COLUMNS = 30, 12


class Case(NamedTuple):
    loss: str
    prox: str
    dtype: str
    seed: int
    objective_scale: float = 1.0
    x_scale: float = 1.0
    initial_stepsize: float | None = None
    rule: str = "default"
    relative_tol: float | None = None  # to the gradient at 0


class Verdict(NamedTuple):
    solution: adasafe.Solution
    false_certificate: bool
    has_nan: bool
    relative_error: float  # the least subgradient over the gradient at 0


def objective(
    x: jax.Array, A: jax.Array, b: jax.Array, scale: jax.Array, loss: jax.Array
) -> jax.Array:
    """`loss` is a mask over the losses. That is data, so they share one compilation."""
    terms = [each.terms for each in LOSSES.values()]
    return scale * jnp.sum(jax.lax.switch(jnp.argmax(loss), terms, A @ x, b))


def judge(case: Case) -> Verdict:
    """Solve the case, and check the result in float64 on exactly the data that the solver got."""
    rng, loss = np.random.default_rng(case.seed), LOSSES[case.loss]
    rounded, eps = np.dtype(case.dtype).type, float(np.finfo(case.dtype).eps)
    A = rng.standard_normal((ROWS, COLUMNS)) * rng.uniform(0.3, 1, COLUMNS)
    b = rounded(loss.draw(rng, A[:, :3] @ rng.uniform(-0.5, 0.5, 3)))
    x0 = rounded(rng.choice([0, 0.1]) * rng.standard_normal(COLUMNS) * case.x_scale)
    A, scale, unit = rounded(A / case.x_scale), rounded(case.objective_scale), rounded(case.x_scale)
    exact = A.astype(float)

    def gradient(z: np.ndarray) -> np.ndarray:
        return float(scale) * loss.slope(z, b.astype(float)) @ exact

    at_zero = gradient(np.zeros(ROWS))
    strength = rounded(np.abs(at_zero).max() * 10 ** rng.uniform(-2, 0.2))
    lower, upper = rounded(-0.1 * unit), rounded(0.2 * unit)
    proximal, least_subgradient = {
        "none": (None, lambda x, g: np.linalg.norm(g)),
        "l1": (prox.L1(strength), lambda x, g: optimality.least_l1_subgradient(x, g, strength)),
        "non-negative": (
            prox.NonNegative(),
            lambda x, g: optimality.least_box_subgradient(x, g, 0, np.inf),
        ),
        "box": (
            prox.Box(lower, upper),
            lambda x, g: optimality.least_box_subgradient(x, g, lower, upper),
        ),
        "simplex": (
            prox.Simplex(unit),
            lambda x, g: optimality.least_simplex_subgradient(x, g, float(unit), eps),
        ),
    }[case.prox]
    reference = float(np.linalg.norm(at_zero))

    with warnings.catch_warnings(action="ignore", category=adasafe.ConvergenceWarning):
        solution = adasafe.solve(
            objective,
            x0,
            proximal,
            args=(A, b, scale, np.array(list(LOSSES)) == case.loss),
            rule=RULES[case.rule],
            tol=None if case.relative_tol is None else case.relative_tol * reference,
            initial_stepsize=case.initial_stepsize,
        )

    x = np.asarray(solution.x, float)
    z = exact @ x
    error = float(least_subgradient(x, gradient(z)))
    # No solver can see past the rounding of the gradient that it is handed: one unit in each
    # prediction, in each term of the slope, and in each product of the final sum.
    slope = loss.slope(z, b)
    blur = np.abs(loss.slope(z + eps * (np.abs(exact) @ np.abs(x) + 1), b) - slope)
    allowance = float(scale) * np.linalg.norm((blur + eps * np.abs(slope)) @ np.abs(exact))
    return Verdict(
        solution,
        false_certificate=bool(solution.converged) and not error <= solution.tol + allowance,
        has_nan=not np.isfinite([*x, solution.residual, solution.objective]).all(),
        relative_error=error / reference,
    )
