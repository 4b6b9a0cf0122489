"""Tally default solves of programs with rows of unlike size: `python -m benchmarks.term_stress`."""

import argparse
import functools
import sys
import warnings
from collections.abc import Callable
from typing import NamedTuple

import cvxpy as cp
import jax
import jax.numpy as jnp
import numpy as np
from scipy.optimize import linprog

import adasafe
from adasafe import Status, Term, prox
from benchmarks.raw_problems import DTYPES, rounded
from benchmarks.report import markdown

ALLOWED = {"float32": 1e-4, "float64": 1e-7}  # of the objective, and of each row's own size


class Program(NamedTuple):
    """½‖Rx‖² + ⟨c, x⟩ for x ≥ 0 with lower ≤ Ax ≤ upper; or with a `level`, a quantile fit."""

    R: np.ndarray
    c: np.ndarray
    A: np.ndarray
    lower: np.ndarray
    upper: np.ndarray
    level: float | None = None
    least: float = np.inf  # infinite where no point meets the constraints

    def objective(self, x: np.ndarray) -> float:
        if self.level is None:
            return np.sum((self.R @ x) ** 2) / 2 + self.c @ x
        misfit = self.upper - self.A @ x
        return np.sum(misfit * (self.level - (misfit < 0)))

    def violation(self, x: np.ndarray) -> float:
        """The worst, over the size of that row's own terms."""
        image, sizes = self.A @ x, abs(self.A) @ abs(x) + abs(self.upper)
        beyond = np.maximum(self.lower - image, image - self.upper) / sizes
        return 0.0 if self.level else max(beyond.max(), -x.min())


def _constraints(rng: np.random.Generator) -> tuple[np.ndarray, ...]:
    """Three equations and twelve inequalities over six decades, one of them far from the rest."""
    A = rng.random((15, 20)) * (rng.random((15, 20)) < 0.6) + np.eye(15, 20)
    A[3:, 19], A[14] = 0, A[14] + 0.1 * (np.arange(20) < 19)
    A[:, 19] = np.arange(15) == 0  # the slack of a plentiful resource
    upper = A @ rng.random(20) * np.r_[np.ones(3), rng.uniform(1, 2, 12)]
    upper[0] += 10 ** rng.uniform(0, 6)
    units = 10 ** rng.uniform(-3, 3, 15)
    A, upper = rounded(units[:, None] * A, "float32"), rounded(units * upper, "float32")
    return A, np.where(np.arange(15) < 3, upper, -np.inf), upper


def linear(rng: np.random.Generator) -> Program:
    (A, lower, upper), c = _constraints(rng), rounded(np.r_[-rng.uniform(1, 2, 19), 0], "float32")
    c *= 2.0 ** rng.integers(-10, 10)
    units = 1 / A.max(axis=1)
    rows, ends = units[:, None] * A, units * upper
    least = linprog(c / abs(c).max(), rows[3:], ends[3:], rows[:3], ends[:3]).fun * abs(c).max()
    return Program(np.zeros((20, 20)), c, A, lower, upper, least=least)


def quadratic(rng: np.random.Generator) -> Program:
    """Half of them have a singular Hessian. The plentiful resource is a constant to Clarabel."""
    A, lower, upper = _constraints(rng)
    R = rng.standard_normal((20, 20)) * (np.arange(20) < rng.choice([8, 20]))[:, None]
    R, c = (rounded(v * (np.arange(20) < 19), "float32") for v in (R, -5 * rng.random(20) - 5))
    x, units = cp.Variable(20, nonneg=True), 1 / A.max(axis=1)
    slack = cp.multiply(units, upper - A @ x)
    constraints = [slack[1:3] == 0, slack[3:] >= 0, x[19] == 0]
    if upper[0] * units[0] < 1e3:
        constraints.append(slack[0] >= 0)
    problem = cp.Problem(cp.Minimize(cp.sum_squares(R @ x) / 2 + c @ x), constraints)
    with warnings.catch_warnings(action="ignore"):
        least = problem.solve(cp.CLARABEL, tol_gap_abs=1e-11, tol_gap_rel=1e-11, tol_feas=1e-11)
    return Program(R, c, A, lower, upper, least=least)


def infeasible(rng: np.random.Generator) -> Program:
    """One row asks for more than the sum of two others allows."""
    program = (linear, quadratic)[rng.integers(2)](rng)
    A, upper, units = program.A.copy(), program.upper.copy(), 1 / program.A[3:5].max(axis=1)
    A[5], upper[5] = -units @ A[3:5], -units @ upper[3:5] * (1 + 10 ** rng.uniform(-3, 0))
    return program._replace(A=rounded(A, "float32"), upper=rounded(upper, "float32"), least=np.inf)


def quantile(rng: np.random.Generator) -> Program:
    """Small whole numbers make ties, and the columns and targets are raw."""
    table, level = rng.integers(0, 5, (80, 5)), float(rng.choice([0.125, 0.5, 0.75]))
    b = np.round(table @ rng.standard_normal(5) + rng.standard_t(2, 80))
    design, costs = np.c_[table, np.ones(80)], np.repeat([0, level, 1 - level], [6, 80, 80])
    rows, bounds = np.c_[design, np.eye(80), -np.eye(80)], [(None, None)] * 6 + [(0, None)] * 160
    least, unit = linprog(costs, A_eq=rows, b_eq=b, bounds=bounds).fun, 2.0 ** rng.integers(-10, 10)
    A = np.c_[(table + rng.integers(0, 50, 5)) * 2.0 ** rng.integers(-10, 10, 5), np.ones(80)]
    b = unit * (b + rng.integers(0, 100))
    return Program(np.zeros((1, 6)), np.zeros(6), A, b, b, level, unit * least)


FAMILIES: dict[str, Callable[[np.random.Generator], Program]] = {
    "linear programs": linear,
    "quadratic programs": quadratic,
    "quantile regressions": quantile,
    "infeasible programs": infeasible,
}


@jax.jit
def _solve(program: Program) -> adasafe.Solution:
    R, c, A, lower, upper, level, _ = program
    if level is not None:
        term = Term(prox.Translated(prox.Pinball(level), upper), A)
        return adasafe.solve(None, jnp.zeros_like(c), terms=[term])

    def f(x: jax.Array) -> jax.Array:
        return jnp.sum((R @ x) ** 2) / 2 + c @ x

    terms = [Term(prox.Box(lower, upper), A)]
    return adasafe.solve(f, jnp.zeros_like(c), prox.NonNegative(), terms=terms)


def solved(program: Program, dtype: str) -> tuple[Status, bool]:
    """The status, and whether it is true."""
    with jax.enable_x64(dtype == "float64"):
        sol = _solve(jax.tree.map(functools.partial(np.asarray, dtype=dtype), program))
    status, x = Status(int(sol.status)), np.asarray(sol.x, float)
    if status != Status.CONVERGED or program.least == np.inf:
        return status, status != Status.CONVERGED and (
            status != Status.INFEASIBLE or program.least == np.inf
        )
    excess = abs(program.objective(x) / program.least - 1)
    return status, max(excess, program.violation(x)) <= ALLOWED[dtype]


def main() -> None:
    parser = argparse.ArgumentParser(prog="python -m benchmarks.term_stress", description=__doc__)
    parser.add_argument("--count", type=int, default=500, help="problems of each family")
    parser.add_argument("--seed", type=int, default=0)
    options, rows = parser.parse_args(), []
    for family, draw in FAMILIES.items():
        programs = [draw(np.random.default_rng([options.seed, i])) for i in range(options.count)]
        expected = Status.INFEASIBLE if draw is infeasible else Status.CONVERGED
        for dtype in DTYPES:
            results = [solved(program, dtype) for program in programs]
            failures = [(i, *r) for i, r in enumerate(results) if r != (expected, True)]
            for index, status, is_true in failures[:5]:
                print(
                    family, dtype, index, status.name, "" if is_true else "false", file=sys.stderr
                )
            counts = len(results), len(results) - len(failures), sum(not r[1] for r in results)
            rows.append([family, dtype, *map(str, counts)])
    print(markdown(["family", "dtype", "problems", "right status", "false status"], rows))


if __name__ == "__main__":
    main()
