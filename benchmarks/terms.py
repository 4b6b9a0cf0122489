"""Terms h(Lx) against Condat-Vũ, PyProximal and CVXPY, at a relative objective gap of 10⁻⁵."""

import functools
from collections.abc import Callable
from pathlib import Path
from typing import Any

import cvxpy as cp
import jax
import jax.numpy as jnp
import numpy as np
import pylops
import pyproximal
import qpax

import adasafe
from adasafe import Term, prox
from benchmarks import condat_vu, term_problems, timing
from benchmarks.report import Race, figure, markdown, race
from benchmarks.term_problems import PROBLEMS, Problem

GAP = 1e-5
SIDE, STRENGTH = 256, 0.005


def operator_calls(_: Path | None) -> None:
    """A call is a gradient of f, an L and an Lᵀ. Ours include the set-up and the stopping test."""
    rows, ratios = [], []
    for name, make in PROBLEMS.items():
        if name.startswith("trend filter"):
            continue  # their work is in banded factorisations, which are not calls
        ours, theirs = _calls(make())
        bound = "> " if theirs == np.inf else ""
        theirs = min(theirs, condat_vu.GIVE_UP)
        ratios.append(ours / theirs)
        rows.append([name, f"{ours:,}", f"{bound}{theirs:,}", f"{ratios[-1]:.2f}"])
    print(markdown(["problem", "adasafe", "Condat-Vũ", "ratio"], rows))
    print(f"\nGeometric mean: {np.exp(np.mean(np.log(ratios))):.2f}, at worst {max(ratios):.2f}.")


def _calls(problem: Problem) -> tuple[float, float]:
    least = problem.reference()[1]

    def is_accurate(x: Any) -> bool:
        objective, violation = problem.at(x)
        return abs(objective - least) <= GAP * abs(least) and violation <= GAP

    solutions = (problem.solve(tol=tol) for tol in timing.TOLERANCES)
    ours = next((int(each.num_grad) for each in solutions if is_accurate(each.x)), np.inf)
    return ours, condat_vu.fewest_iterations(problem, is_accurate)


def deblurring(_: Path | None) -> list[Race]:
    b = term_problems.blurred_photograph(SIDE)

    def objective(x: np.ndarray) -> float:
        steps = (np.diff(x, axis=axis, append=x.take([-1], axis)) for axis in (0, 1))
        return np.sum((term_problems.blur(x) - b) ** 2) / 2 + STRENGTH * np.hypot(*steps).sum()

    @jax.jit
    def restore(b: jax.Array, tol: float) -> jax.Array:
        def f(x: jax.Array) -> jax.Array:
            return jnp.sum((term_problems.blur(x) - b) ** 2) / 2

        terms = [Term.total_variation(STRENGTH)]
        return adasafe.solve(f, 0 * b, prox.NonNegative(), terms=terms, tol=tol).x

    fit = functools.partial(restore, jnp.asarray(b))
    least = objective(np.asarray(fit(1e-6)))  # a feasible point, so the gaps are lower bounds

    def error(x: np.ndarray) -> float:
        return (objective(x.reshape(b.shape)) / least - 1) * timing.ACCURACY / GAP

    ours = timing.at_equal_accuracy(lambda tol: fit(float(tol)), error)
    return [Race(f"deblurring {SIDE} × {SIDE}", ours, "PyProximal", _pyproximal(b, error))]


def _pyproximal(b: np.ndarray, error: Callable[[np.ndarray], float]) -> timing.Timing:
    """With its best ratio and weight of the gradient, stopped from outside; neither is charged."""

    def blur(x: np.ndarray) -> np.ndarray:
        return term_problems.blur(x.reshape(b.shape)).ravel()

    def run(ratio: float, weight: float, count: int, callback: Any = None) -> np.ndarray:
        gradient = pylops.Gradient(b.shape, sampling=1 / weight, kind="forward")
        K = pylops.VStack([pylops.FunctionOperator(blur, blur, b.size), gradient])
        parts = [pyproximal.L2(b=b.ravel()), pyproximal.L21(2, STRENGTH / weight)]
        h, step = pyproximal.VStack(parts, nn=[b.size, 2 * b.size]), 0.99 / max(1, 8**0.5 * weight)
        return pyproximal.optimization.primaldual.PrimalDual(
            pyproximal.Box(0),
            h,
            K,
            0 * b.ravel(),
            step / ratio,
            step * ratio,
            niter=count,
            callback=callback,
        )

    best = 600, 0.0, 0.0
    for setting in ((ratio, weight) for weight in (1, 0.5, 2) for ratio in (0.4, 0.2, 0.8)):
        errors: list[float] = []
        run(*setting, best[0], lambda x, errors=errors: errors.append(error(x)))
        if min(errors) <= timing.ACCURACY:
            best = int(np.argmax(np.array(errors) <= timing.ACCURACY)) + 1, *setting
    figure(f"PyProximal: {best[0]} iterations, at a ratio of {best[1]} and a weight of {best[2]}")
    tuned = functools.partial(run, *best[1:], best[0])
    return timing.Timing(timing.median_time(tuned), error(tuned()), 0.0)


def trend_filters(_: Path | None) -> list[Race]:
    curves, strength = term_problems.noisy_curves(256, 200), 5.0
    x, y = cp.Variable(200), cp.Parameter(200)
    model = cp.Problem(cp.Minimize(cp.sum_squares(x - y) / 2 + strength * cp.norm1(cp.diff(x, 2))))

    def with_cvxpy(solver: str, *names: str) -> Callable[[float], np.ndarray]:
        def one(curve: np.ndarray, tol: float) -> np.ndarray:
            y.value = curve
            model.solve(solver, **dict.fromkeys(names, tol))
            return x.value

        return lambda tol: np.stack([one(curve, tol) for curve in curves])

    def objectives(xs: np.ndarray) -> np.ndarray:
        return np.sum((xs - curves) ** 2, 1) / 2 + strength * abs(np.diff(xs, 2)).sum(1)

    def smooth(curve: jax.Array, tol: float) -> jax.Array:
        terms = [Term(prox.L1(strength), lambda x: jnp.diff(x, 2))]
        return adasafe.solve(
            lambda x: jnp.sum((x - curve) ** 2) / 2, 0 * curve, terms=terms, tol=tol
        ).x

    peers = {
        "CVXPY, Clarabel": with_cvxpy("CLARABEL", "tol_gap_abs", "tol_gap_rel", "tol_feas"),
        "CVXPY, OSQP": with_cvxpy("OSQP", "eps_abs", "eps_rel"),
        "CVXPY, SCS": with_cvxpy("SCS", "eps_abs", "eps_rel"),
    }
    least = objectives(peers["CVXPY, Clarabel"](1e-10))
    batch = functools.partial(jax.jit(jax.vmap(smooth, (0, None))), jnp.asarray(curves))

    def error(xs: np.ndarray) -> float:
        return np.max(objectives(xs) / least - 1) * timing.ACCURACY / GAP

    return [race("256 trend filters of length 200", lambda tol: batch(float(tol)), peers, error)]


def quadratic_programs(_: Path | None) -> list[Race]:
    """256 of 20 unknowns and 30 inequalities, each with its own data, and with all defaults."""
    rng = np.random.default_rng(0)
    roots, G = rng.standard_normal((256, 20, 20)), rng.standard_normal((256, 30, 20))
    Q, q = roots @ roots.mT / 20 + 0.1 * np.eye(20), rng.standard_normal((256, 20))
    data = jax.device_put((Q, q, G, rng.random((256, 30))))

    def ours(Q: jax.Array, q: jax.Array, G: jax.Array, h: jax.Array) -> jax.Array:
        terms = [Term(prox.Box(-jnp.inf, h), G)]
        return adasafe.solve(lambda x: x @ Q @ x / 2 + q @ x, jnp.zeros(20), terms=terms).x

    def theirs(Q: jax.Array, q: jax.Array, G: jax.Array, h: jax.Array, tol: float) -> jax.Array:
        return qpax.solve_qp(Q, q, jnp.zeros((0, 20)), jnp.zeros(0), G, h, solver_tol=tol)[0]

    mine, peer = jax.jit(jax.vmap(ours)), jax.jit(jax.vmap(theirs, (0, 0, 0, 0, None)))
    expected = np.asarray(peer(*data, 1e-10))

    def error(xs: np.ndarray) -> float:
        return float(abs(xs - expected).max()) * timing.ACCURACY / GAP

    peers = {"qpax": lambda tol: peer(*data, float(tol))}
    return [race("256 quadratic programs, 20 × 30", lambda _: mine(*data), peers, error)]
