"""Median gradient counts, and their summaries, as Markdown tables."""

import numpy as np
import scipy.stats

from benchmarks.paper.methods import DEFAULT, FISTA
from benchmarks.paper.runner import Results

Costs = dict[str, dict[str, float]]  # by problem, then method
NEAR = 1.3  # the factor within which a method counts as level with the best rule


def median_costs(results: Results) -> Costs:
    return {
        problem: {name: float(np.median([run.cost for run in runs])) for name, runs in row.items()}
        for problem, row in results.items()
    }


def ratios_to_best(costs: Costs, method: str) -> np.ndarray:
    """The method's cost over the best stepsize rule's, on the problems that it applies to."""
    return np.array([row[method] / _best_rule(row) for row in costs.values() if method in row])


def counts(costs: Costs, methods: list[str]) -> str:
    """The best stepsize rule of each row is bold; FISTA is not one."""

    def cell(row: dict[str, float], method: str) -> str:
        if method not in row:
            return "no L"
        if row[method] == np.inf:
            return "failed"
        best = method != FISTA and row[method] == _best_rule(row)
        return f"**{row[method]:.0f}**" if best else f"{row[method]:.0f}"

    rows = [[problem, *(cell(row, m) for m in methods)] for problem, row in costs.items()]
    return _markdown(["problem", *methods], rows)


def summary(costs: Costs, methods: list[str]) -> str:
    def column(method: str) -> list[str]:
        ratios = ratios_to_best(costs, method)
        shared = [row[method] / row[DEFAULT] for row in costs.values() if method in row]
        return [
            f"{np.exp(np.mean(np.log(shared))):.2f}",
            f"{sum(ratio < 1 for ratio in shared)}/{len(shared)}",
            f"{np.sum(ratios <= NEAR)}/{len(ratios)}",
            f"{ratios.max():.2f}",
        ]

    labels = [
        "cost over the default's, geometric mean",
        "ahead of the default",
        f"within {NEAR}× of the best rule",
        "worst ratio to the best rule",
    ]
    rows = [list(row) for row in zip(labels, *map(column, methods), strict=True)]
    return _markdown(["", *methods], rows)


def stepsize_correlation(results: Results) -> str:
    """Whether, on each problem, the rules with longer steps need fewer gradients."""

    def correlation(problem: str) -> float:
        runs = [run for name, runs in results[problem].items() if name != FISTA for run in runs]
        means, costs = [run.stepsize.mean() for run in runs], [run.cost for run in runs]
        return scipy.stats.spearmanr(means, costs).statistic

    low, high = np.percentile([correlation(problem) for problem in results], [0, 100])
    return f"Rank correlation of mean stepsize and gradients, by problem: {low:.2f} to {high:.2f}."


def _best_rule(row: dict[str, float]) -> float:
    return min(cost for method, cost in row.items() if method != FISTA)


def _markdown(header: list[str], rows: list[list[str]]) -> str:
    rule = ["---"] + ["--:"] * (len(header) - 1)
    return "\n".join(f"| {' | '.join(row)} |" for row in [header, rule, *rows]) + "\n"
