"""Races between solvers, as Markdown tables and as a chart."""

import math
from collections.abc import Callable
from pathlib import Path
from typing import Any, NamedTuple

from benchmarks import timing
from benchmarks.timing import Timing, milliseconds


class Race(NamedTuple):
    name: str
    ours: Timing
    peer_name: str  # the fastest
    peer: Timing

    @property
    def speed_up(self) -> float:
        return self.peer.seconds / self.ours.seconds

    @property
    def break_even(self) -> str:
        """The calls after which our compile time is repaid, were the peer to need none."""
        saved = self.peer.seconds - self.ours.seconds
        return f"{math.ceil(self.ours.compile_seconds / saved):,}" if saved > 0 else "never"


def race(
    name: str, ours: Callable[[float], Any], peers: dict[str, Any], error: Callable[[Any], float]
) -> Race:
    mine = timing.at_equal_accuracy(ours, error)
    rivals: dict[str, Timing] = {}
    for peer, fit in peers.items():
        to_beat = min((rival.seconds for rival in rivals.values()), default=math.inf)
        rivals[peer] = timing.at_equal_accuracy(fit, error, give_up=1.5 * to_beat)
    best = min(rivals, key=lambda peer: (rivals[peer].seconds, rivals[peer].error))
    return Race(name, mine, best, rivals[best])


def figure(line: str) -> None:
    print(f"- {line}", flush=True)


def markdown(header: list[str], rows: list[list[str]]) -> str:
    lines = header, ["---"] * len(header), *rows
    return "\n".join("| " + " | ".join(line) + " |" for line in lines)


def table(races: list[Race]) -> str:
    header = ["problem", "adasafe, ms", "fastest peer", "its ms", "speed-up"]
    header += ["errors", "compile, s", "calls to repay"]
    rows = [
        [
            race.name,
            milliseconds(race.ours.seconds),
            race.peer_name,
            milliseconds(race.peer.seconds),
            f"{race.speed_up:.1f}×" if race.speed_up >= 1 else f"{race.speed_up:.2f}×",
            f"{race.ours.error:.0e} / {race.peer.error:.0e}",
            f"{race.ours.compile_seconds:.2f} / {race.peer.compile_seconds:.2f}",
            race.break_even,
        ]
        for race in races
    ]
    return markdown(header, rows) + f"\n\nGeometric mean: {geometric_mean(races):.1f}×."


def geometric_mean(races: list[Race]) -> float:
    return math.prod(race.speed_up for race in races) ** (1 / len(races))


def chart(sections: dict[str, list[Race]], file: Path) -> None:
    """A dot for each problem, and a bar for each section's geometric mean."""
    from matplotlib.figure import Figure

    canvas = Figure(figsize=(8, 0.42 * len(sections) + 1), layout="constrained")
    ax = canvas.subplots()
    for row, races in enumerate(sections.values()):
        mean, ratios = geometric_mean(races), [race.speed_up for race in races]
        ax.barh(row, mean - 1, left=1, height=0.6, color="#b9d3ea")
        colours = ["#1f5f99" if ratio >= 1 else "#c0392b" for ratio in ratios]
        ax.scatter(ratios, [row] * len(ratios), 16, colours, zorder=3)
        ax.annotate(f"{mean:.1f}×", (1.01, row), xycoords=("axes fraction", "data"), va="center")
    ax.axvline(1, color="black", linewidth=0.8)
    ticks = (0.5, 1, 2, 5, 10, 20, 50)
    ax.set(
        xscale="log", xlabel="speed-up at equal accuracy (dots: problems; bars: geometric means)"
    )
    ax.set_xticks(ticks, [f"{tick}×" for tick in ticks])
    ax.set_yticks(range(len(sections)), list(sections))
    ax.minorticks_off()
    ax.invert_yaxis()
    ax.spines[["top", "right"]].set_visible(False)
    canvas.savefig(file, dpi=130)
