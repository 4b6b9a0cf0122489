"""Compare the default rule with its nearest rivals: `python -m benchmarks.paper.default_rule`."""

import argparse
from pathlib import Path

import jax

from benchmarks.paper import held_out, tables
from benchmarks.paper.methods import RIVALS
from benchmarks.paper.runner import run_all

SEEDS = 9


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--cache", type=Path, help="a folder in which to keep and reuse runs")
    options = parser.parse_args()
    jax.config.update("jax_enable_x64", True)
    for title, problems in ("Validation", held_out.VALIDATION), ("Test", held_out.TEST):
        costs = tables.median_costs(run_all(problems, RIVALS, lambda _: SEEDS, options.cache))
        print(f"{title} problems: gradients, median of {SEEDS} seeds\n")
        print(tables.counts(costs, list(RIVALS)), tables.summary(costs, list(RIVALS)), sep="\n")


if __name__ == "__main__":
    main()
