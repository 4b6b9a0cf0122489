"""Solve thousands of random problems and tally the outcomes: `python -m benchmarks.stress`."""

import argparse
import collections
import itertools
from collections.abc import Iterator

import jax
import numpy as np

from adasafe import Status
from benchmarks.random_problems import LOSSES, OBJECTIVE_DECADES, PROXES, RULES, Case, judge


def cases(count: int, seed: int) -> Iterator[Case]:
    """Grouped by what needs a compilation: half use the default rule, half another."""
    rng = np.random.default_rng(seed)
    groups = list(itertools.product(LOSSES, PROXES, OBJECTIVE_DECADES, (True, False)))
    for loss, prox, dtype, automatic in groups:
        rule = "default" if rng.random() < 0.5 else str(rng.choice(list(RULES)[1:]))
        tight = rng.random() < 0.25  # tolerances from easy to far below the rounding error
        for _ in range(-(-count // len(groups))):
            yield Case(
                loss,
                prox,
                dtype,
                seed=int(rng.integers(2**31)),
                objective_scale=10 ** (OBJECTIVE_DECADES[dtype] * rng.uniform(-1, 1)),
                x_scale=10 ** rng.uniform(-4, 4),
                initial_stepsize=None if automatic else 10 ** rng.uniform(-12, 6),
                rule=rule,
                relative_tol=np.finfo(dtype).eps ** rng.uniform(0.3, 1.3) if tight else None,
            )


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--count", type=int, default=6000)
    parser.add_argument("--seed", type=int, default=0)
    options = parser.parse_args()
    jax.config.update("jax_enable_x64", True)

    tallies: dict[tuple[str, str], collections.Counter] = collections.defaultdict(
        collections.Counter
    )
    worst: dict[tuple[str, str], float] = collections.defaultdict(float)
    for case in cases(options.count, options.seed):
        verdict = judge(case)
        status = Status(int(verdict.solution.status))
        row = case.dtype, "default" if case.relative_tol is None else "given"
        tallies[row].update(
            {"problems": 1, status.name: 1},
            **{"false CONVERGED": verdict.false_certificate, "NaN": verdict.has_nan},
        )
        if case.relative_tol is None or status != Status.CONVERGED:
            worst[row] = max(worst[row], verdict.relative_error)
        expected = status == Status.CONVERGED or (status == Status.STALLED and case.relative_tol)
        if verdict.false_certificate or verdict.has_nan or not expected:
            print(status.name, f"error {verdict.relative_error:.1e}", case)

    columns = ["problems", *(status.name for status in Status), "false CONVERGED", "NaN"]
    print("| dtype | `tol` | " + " | ".join(columns) + " | worst error |")
    print("|" + " --- |" * (len(columns) + 3))
    for row in sorted(tallies):
        counts = [str(int(tallies[row][column])) for column in columns]
        print("| " + " | ".join([*row, *counts, f"{worst[row]:.0e}"]) + " |")


if __name__ == "__main__":
    main()
