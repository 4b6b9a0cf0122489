"""The general loop against SciPy's L-BFGS-B on ill-conditioned problems, at equal accuracy."""

import math
import time
from collections.abc import Callable
from pathlib import Path
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import scipy.optimize

import adasafe
from adasafe import prox
from benchmarks import timing
from benchmarks.conditioning_problems import Problem, problems
from benchmarks.report import markdown

MAX_ITER = 50_000  # a compiled solve cannot watch the clock; this many take a few seconds
GIVE_UP = 5.0  # seconds for one run


class Run(NamedTuple):
    x: np.ndarray
    gradients: int
    met_tolerance: bool


class Cost(NamedTuple):
    """Infinite if the accuracy was never reached."""

    gradients: float
    seconds: float


Solver = Callable[[float], Run]  # of a tolerance relative to the gradient at the start


def ours(problem: Problem) -> Solver:
    l1, _, lower, upper = problem.penalty
    g = prox.L1(l1) if np.any(l1) else prox.Box(lower, upper)
    inputs, scale = jax.device_put((problem.start, g, problem.args)), problem.start_gradient_norm

    @jax.jit
    def run(x0: jax.Array, g: Any, args: Any, tol: Any) -> Run:
        solution = adasafe.solve(problem.f, x0, g, args=args, tol=tol, max_iter=MAX_ITER)
        return Run(solution.x, solution.num_grad, solution.converged)

    return lambda tol: jax.device_get(run(*inputs, float(tol * scale)))


def lbfgsb(problem: Problem) -> Solver:
    """Each coordinate with an ℓ1 penalty is split as u − v, for u, v ≥ 0."""
    size, scale = len(problem.start), problem.start_gradient_norm
    l1, _, lower, upper = (np.broadcast_to(part, size) for part in problem.penalty)
    split = np.flatnonzero(l1)
    prices = np.append(l1, l1[split])
    bounds = scipy.optimize.Bounds(
        np.append(np.where(l1 > 0, 0, lower), np.zeros(len(split))),
        np.append(upper, np.full(len(split), np.inf)),
    )
    args = jax.device_put(problem.args)

    @jax.jit
    @jax.value_and_grad
    def smooth(uv: jax.Array, args: Any) -> jax.Array:
        return problem.f(uv[:size].at[split].add(-uv[size:]), *args) + jnp.dot(prices, uv)

    def value_and_gradient(uv: np.ndarray) -> tuple[float, np.ndarray]:
        value, gradient = smooth(uv, args)
        return float(value), np.asarray(gradient)

    def run(tol: float) -> Run:
        deadline = time.perf_counter() + GIVE_UP

        def watch_clock(intermediate_result: Any) -> None:
            if time.perf_counter() > deadline:
                raise StopIteration

        result = scipy.optimize.minimize(
            value_and_gradient,
            np.zeros(len(prices)),
            jac=True,
            method="L-BFGS-B",
            bounds=bounds,
            callback=watch_clock,
            options={"ftol": 0, "gtol": tol * scale, "maxiter": 10**7, "maxfun": 10**7},
        )
        x = result.x[:size].copy()
        x[split] -= result.x[size:]
        # SciPy also reports success when the value merely stops falling.
        return Run(x, result.nfev, "PROJECTED" in result.message)

    return run


def cost(problem: Problem, solver: Solver) -> Cost:
    """That of the loosest tolerance that satisfies the judge."""
    runs: dict[float, Run] = {}

    def recorded(tol: float) -> Run:
        # A run that failed short of its tolerance would go the same way for any tighter one.
        for looser, run in runs.items():
            if not run.met_tolerance and looser > tol and not passes(run):
                return run
        runs[tol] = solver(tol)
        return runs[tol]

    def passes(run: Run) -> bool:
        return problem.error(run.x) <= timing.ACCURACY

    seconds = timing.at_equal_accuracy(recorded, lambda run: problem.error(run.x), GIVE_UP).seconds
    if math.isinf(seconds):
        return Cost(math.inf, math.inf)
    return Cost(int(runs[max(tol for tol in runs if passes(runs[tol]))].gradients), seconds)


def _count(gradients: float) -> str:
    return "missed" if math.isinf(gradients) else f"{gradients:,}"


def against_lbfgsb(_: Path | None) -> None:
    """Ratios are L-BFGS-B's cost over ours, so more is better, as for any speed-up."""
    header = ["problem", "adasafe, gradients", "L-BFGS-B, gradients", "ratio"]
    header += ["adasafe, ms", "L-BFGS-B, ms", "speed-up"]
    rows, ratios = [], []
    for problem in problems():
        mine, theirs = (cost(problem, solver(problem)) for solver in (ours, lbfgsb))
        fewer = faster = "n/a"
        if math.isfinite(mine.seconds + theirs.seconds):
            ratios.append(np.divide(theirs, mine))
            fewer, faster = (f"{ratio:.2f}×" for ratio in ratios[-1])
        counts = _count(mine.gradients), _count(theirs.gradients)
        times = timing.milliseconds(mine.seconds), timing.milliseconds(theirs.seconds)
        rows.append([problem.name, *counts, fewer, *times, faster])
    print(markdown(header, rows))
    if ratios:
        in_gradients, in_time = np.exp(np.log(ratios).mean(axis=0))
        print(
            f"\nGeometric means over the {len(ratios)} of {len(problems())} problems that both "
            f"solved: {in_gradients:.2f}× in gradients, {in_time:.2f}× in time."
        )
