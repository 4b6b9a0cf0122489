"""Run the paper's experiments, print the tables of docs/paper.md and draw its figures."""

import argparse
from pathlib import Path

import jax

from benchmarks.paper import experiments, figures, tables
from benchmarks.paper.methods import PAPER
from benchmarks.paper.runner import run_all

SEEDS = 3
ROOT = Path(__file__).parents[2]
SOURCE = "https://www.csie.ntu.edu.tw/~cjlin/libsvmtools/datasets/binary.html"


def seeds_for(problem: str) -> int:
    """Each further seed on w8a would add over a minute."""
    return 1 if "w8a" in problem else SEEDS


def figure_folder(complete: bool) -> Path:
    """Only a run of every problem may replace the figures in the docs."""
    return ROOT / "docs" / "figures" if complete else ROOT / "build" / "paper"


def main() -> None:
    parser = argparse.ArgumentParser(prog="python -m benchmarks.paper", description=__doc__)
    parser.add_argument("--data", type=Path, help=f"a folder of LIBSVM files, from {SOURCE}")
    parser.add_argument("--cache", type=Path, help="a folder in which to keep and reuse runs")
    options = parser.parse_args()
    if options.data and not options.data.is_dir():
        parser.error(f"--data: {options.data} is not a folder")
    jax.config.update("jax_enable_x64", True)

    data = experiments.load(options.data) if options.data else {}
    missing = [name for name in experiments.LOGISTIC_DATA if name not in data]
    if missing:
        print(f"Skipping the logistic and cubic problems on {', '.join(missing)}.")
        print(f"To run them, put those files from {SOURCE} in a folder and pass it as --data.\n")

    results = run_all(experiments.collect(data), PAPER, seeds_for, options.cache)
    costs, methods = tables.median_costs(results), list(PAPER)
    print(f"Gradients, median of {SEEDS} seeds (one on w8a)\n")
    print(tables.counts(costs, methods), tables.summary(costs, methods), sep="\n")
    print(tables.stepsize_correlation(results))
    folder = figure_folder(complete=not missing)
    figures.draw_all(results, costs, folder)
    print(f"The figures are in {folder}.")


if __name__ == "__main__":
    main()
