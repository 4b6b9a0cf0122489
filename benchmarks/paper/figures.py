"""The paper's two panels for each family of problems, and a performance profile."""

from pathlib import Path

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from PIL import Image

from benchmarks.paper.methods import DEFAULT, FISTA, Run
from benchmarks.paper.runner import Results
from benchmarks.paper.tables import Costs

STYLES = {
    "AdaPG": {"color": "#0072b2"},
    "AdaPBB": {"color": "#56b4e9"},
    "BB long": {"color": "#009e73"},
    "BB short": {"color": "#8fbc3f"},
    "Martinez": {"color": "#cc79a7"},
    "LNSE": {"color": "#7b4fa3"},
    "Anderson": {"color": "#e6a700"},
    "free-set": {"color": "#d53e00"},
    DEFAULT: {"color": "black", "linewidth": 2.0},
    FISTA: {"color": "#777777", "linestyle": "--"},
}
# Each figure shows the problems whose names start with one of its prefixes.
FAMILIES = {
    "lasso": ("lasso",),
    "mushrooms": ("logistic mushrooms",),
    "a5a": ("logistic a5a",),
    "phishing": ("logistic phishing",),
    "w8a": ("logistic w8a",),
    "cubic-holder": ("cubic", "Hölder"),
}


def draw_all(results: Results, costs: Costs, folder: Path) -> None:
    folder.mkdir(parents=True, exist_ok=True)
    for family, prefixes in FAMILIES.items():
        members = {name: row for name, row in results.items() if name.startswith(prefixes)}
        if members:
            _save(panels(members), folder / f"paper-{family}.png")
    _save(profile(costs), folder / "paper-profile.png")


def panels(results: Results) -> Figure:
    """A column for each problem, with each method's run of median cost."""
    figure = Figure(figsize=(1 + 3.2 * max(len(results), 2), 5.6), layout="constrained")
    axes = figure.subplots(2, len(results), sharex="col", squeeze=False)
    for (problem, row), (top, bottom) in zip(results.items(), axes.T, strict=True):
        typical = {method: _median_run(runs) for method, runs in row.items()}
        for method, run in typical.items():
            style = {"linewidth": 1.1, "label": method} | STYLES[method]
            mean_stepsize = np.cumsum(run.stepsize) / np.arange(1, len(run.stepsize) + 1)
            top.semilogy(run.num_grad, np.minimum.accumulate(run.residual), **style)
            bottom.plot(run.num_grad, mean_stepsize, **style)
        # A straggler would squeeze the rest against the axis.
        ends = [run.num_grad[-1] for run in typical.values()]
        top.set(title=problem, xlim=(0, 1.03 * min(max(ends), 2.5 * np.median(ends))))
        bottom.set(xlabel="gradient evaluations", ylim=(0, None))
    axes[0, 0].set_ylabel("best residual so far")
    axes[1, 0].set_ylabel("mean stepsize so far")
    _finish(figure, axes[0, 0])
    return figure


def profile(costs: Costs) -> Figure:
    """For each method, the share of its problems that it solves within a factor of the best."""
    figure = Figure(figsize=(7.5, 4.6), layout="constrained")
    axes = figure.subplots()
    factors = np.geomspace(1, 16, 600)
    for method, style in STYLES.items():
        ratios = [row[method] / min(row.values()) for row in costs.values() if method in row]
        if not ratios:
            continue
        shares = np.mean(np.array(ratios) <= factors[:, None], axis=1)
        axes.step(factors, shares, where="post", **{"linewidth": 1.3, "label": method} | style)
    axes.set(xscale="log", xlim=(1, 16), ylim=(0, 1.02), ylabel="share of problems")
    axes.set_xlabel("gradient evaluations, as a multiple of the best method's")
    ticks = [1, 1.3, 2, 3, 5, 10, 16]
    axes.set_xticks(ticks, map(str, ticks))
    axes.minorticks_off()
    _finish(figure, axes)
    return figure


def _median_run(runs: list[Run]) -> Run:
    return sorted(runs, key=lambda run: run.cost)[len(runs) // 2]


def _finish(figure: Figure, labelled: Axes) -> None:
    for axes in figure.axes:
        axes.grid(color="#eeeeee")
        axes.spines[["top", "right"]].set_visible(False)
    entries = labelled.get_legend_handles_labels()
    figure.legend(*entries, loc="outside lower center", ncols=5, frameon=False)


def _save(figure: Figure, path: Path) -> None:
    figure.savefig(path, dpi=100)
    # A palette makes the file a third of the size.
    with Image.open(path) as image:
        small = image.convert("RGB").quantize(255, Image.Quantize.FASTOCTREE)
    small.save(path, optimize=True)
