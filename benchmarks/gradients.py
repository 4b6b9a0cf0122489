"""Gradients of the default route on the held-out problems, against its own rule and FISTA."""

from pathlib import Path

import numpy as np

from benchmarks.paper import held_out, tables
from benchmarks.paper.default_rule import SEEDS
from benchmarks.paper.methods import ACCELERATED, DEFAULT, FISTA, ROUTES
from benchmarks.paper.runner import run_all
from benchmarks.report import figure


def held_out_problems(_: Path | None) -> None:
    costs = tables.median_costs(
        run_all(held_out.VALIDATION | held_out.TEST, ROUTES, lambda _: SEEDS)
    )
    print(tables.counts(costs, list(ROUTES)))
    for title, names in (("all", costs), ("the second set", held_out.TEST)):
        rows = [costs[name] for name in names]
        ratios = [row[ACCELERATED] / row[DEFAULT] for row in rows]
        behind = sum(row[ACCELERATED] > row.get(FISTA, np.inf) for row in rows)
        mean = np.exp(np.mean(np.log(ratios)))
        figure(
            f"{title}: {mean:.2f} of the rule's, at worst {max(ratios):.2f}; {behind} behind FISTA"
        )
