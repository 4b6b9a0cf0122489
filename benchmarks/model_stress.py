"""Tally default solves of entropies, matrix norms and more: `python -m benchmarks.model_stress`."""

import argparse
import functools
import sys
from typing import Any, NamedTuple

import cvxpy as cp
import jax
import numpy as np

import adasafe
from adasafe import Status
from benchmarks.model_problems import FAMILIES, Problem
from benchmarks.raw_judge import ALLOWED_ERROR, ALLOWED_EXCESS
from benchmarks.raw_problems import DTYPES
from benchmarks.report import markdown

SHARE_OF_WIDE = 10  # one in so many, as they take longer


class Result(NamedTuple):
    status: Status
    excess: float  # of the objective over the reference's, relative to that or to 1
    x_error: float  # relative; 0 where x is not unique, or is lower than the reference
    is_right: bool


@functools.partial(jax.jit, static_argnums=0)
def _solve(f: Any, start: Any, g: Any, args: Any) -> adasafe.Solution:
    return adasafe.solve(f, start, g, args=args)


@functools.partial(jax.jit, static_argnums=0)
def _objective(f: Any, x: Any, g: Any, args: Any) -> jax.Array:
    return f(x, *args) + (g[0].value(x[0]) if isinstance(g, tuple) else 0)


def solved(problem: Problem, dtype: str) -> Result:
    f, args, g, start, expected, units = problem
    with jax.enable_x64(dtype == "float64"):
        inputs = jax.tree.map(lambda leaf: np.asarray(leaf, dtype), (start, g, args))
        sol = jax.device_get(_solve(f, *inputs))
    x = jax.tree.map(lambda leaf: np.asarray(leaf, float), sol.x)
    with jax.enable_x64(True):
        found, least = (float(_objective(f, point, g, args)) for point in (x, expected))
    excess, error = np.nan_to_num((found - least) / max(abs(least), 1), nan=np.inf), 0.0
    if units is not None and excess > 0:
        ours, theirs = (jax.tree.leaves(point)[0] * units for point in (x, expected))
        error = np.linalg.norm(ours - theirs) / max(np.linalg.norm(theirs), 0.1)
    is_right = excess <= ALLOWED_EXCESS[dtype] and error <= ALLOWED_ERROR
    return Result(Status(int(sol.status)), excess, error, is_right)


def drawn(family: str, count: int, seed: int = 0) -> dict[int, Problem]:
    """Without those on which the reference solver fails."""
    problems = {}
    for index in range(count):
        try:
            problems[index] = FAMILIES[family](np.random.default_rng([seed, index]))
        except cp.SolverError:
            continue
    return problems


def main() -> None:
    parser = argparse.ArgumentParser(prog="python -m benchmarks.model_stress", description=__doc__)
    parser.add_argument("--count", type=int, default=200, help="problems of each family")
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--only", nargs="+", choices=list(FAMILIES), default=list(FAMILIES))
    options, rows = parser.parse_args(), []
    for family in options.only:
        count = options.count // (SHARE_OF_WIDE if "×" in family else 1)
        problems, results = drawn(family, max(count, 1), options.seed), []
        row = [family, len(problems)]
        for dtype in DTYPES:
            own = {index: solved(problem, dtype) for index, problem in problems.items()}
            for index, result in own.items():
                if result.status != Status.CONVERGED or not result.is_right:
                    print(family, dtype, index, result, file=sys.stderr, flush=True)
            converged = [result for result in own.values() if result.status == Status.CONVERGED]
            row.append(len(converged))
            results += converged
        row.append(sum(not result.is_right for result in results))
        row.append(f"{max((result.x_error for result in results), default=0):.0e}")
        rows.append(list(map(str, row)))
    converged = (f"converged, {dtype}" for dtype in DTYPES)
    print(markdown(["family", "problems", *converged, "false CONVERGED", "worst x error"], rows))


if __name__ == "__main__":
    main()
