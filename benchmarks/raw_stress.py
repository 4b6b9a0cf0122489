"""Tally default solves of raw, ill-conditioned linear models: `python -m benchmarks.raw_stress`."""

import argparse
import collections
import itertools
import sys
from collections.abc import Iterator
from pathlib import Path

import jax
import numpy as np

from adasafe import Status
from benchmarks.raw_judge import BATCHED, ROUTES, SPARSE, Case, Verdict, judge
from benchmarks.raw_problems import DTYPES, LOSSES, SHAPES, Kind
from benchmarks.report import markdown

SHARES = {"l1": 0.5, "elastic net": 0.14, "ridge": 0.12, "non-negative l1": 0.12, "box": 0.12}
# Each constraint meets every loss, shape and dtype, but not in every combination. With the 16
# programs for the other penalties, that makes 24 for each route.
CONSTRAINED = {
    "non-negative l1": [
        ("squares", "tall", "float32"),
        ("logistic", "wide", "float64"),
        ("poisson", "wide", "float32"),
        ("huber", "tall", "float64"),
    ],
    "box": [
        ("squares", "wide", "float64"),
        ("logistic", "tall", "float32"),
        ("poisson", "tall", "float64"),
        ("huber", "wide", "float32"),
    ],
}
FILTERS = {"dtype": DTYPES, "route": ROUTES, "loss": LOSSES, "shape": tuple(SHAPES)}
REFERENCE_ACCURACY = 1e-12


def stream(seed: int) -> Iterator[Case]:
    """Endless, so that a short or filtered run meets the cases of a long one."""
    rng = np.random.default_rng(seed)
    everything = list(itertools.product(LOSSES, SHAPES, DTYPES))
    while True:
        penalty = str(rng.choice(list(SHARES), p=list(SHARES.values())))
        combinations = CONSTRAINED.get(penalty, everything)
        loss, shape, dtype = combinations[rng.integers(len(combinations))]
        route = ROUTES[rng.integers(len(ROUTES))]
        yield Case(int(rng.integers(2**31)), Kind(loss, penalty, shape, dtype), route)


def cases(count: int, seed: int = 0, **wanted: str | None) -> list[Case]:
    """The first `count` that match, such as `dtype="float32"`, grouped by compiled program."""
    wanted = {name: value for name, value in wanted.items() if value is not None}
    for name, value in wanted.items():
        if value not in FILTERS[name]:
            raise ValueError(f"{name} must be one of {FILTERS[name]}, not {value!r}")

    def matches(case: Case) -> bool:
        return wanted.items() <= {"route": case.route, **case.kind._asdict()}.items()

    chosen = itertools.islice(filter(matches, stream(seed)), count)
    return sorted(chosen, key=lambda case: case.program)


def complaint(verdict: Verdict) -> str | None:
    if verdict.excess < -REFERENCE_ACCURACY:
        return "reference beaten"
    if verdict.status == Status.CONVERGED:
        return None if verdict.right else "false CONVERGED"
    return f"{verdict.status.name}, {'right' if verdict.right else 'wrong'}"


def describe(case: Case, verdict: Verdict) -> str:
    return (
        f"{complaint(verdict)}: excess {verdict.excess:.1e} "
        f"(by rounding alone {verdict.rounding_excess:.0e}), x error {verdict.x_error:.1e}, "
        f"{verdict.num_grad} gradients from {verdict.start_name}: {case}"
    )


def summary(verdicts: list[Verdict]) -> dict[str, object]:
    converged = [verdict for verdict in verdicts if verdict.status == Status.CONVERGED]
    median, high = np.percentile([verdict.num_grad for verdict in verdicts], [50, 99])
    return {
        "problems": len(verdicts),
        **{status.name: sum(v.status == status for v in verdicts) for status in Status},
        "false CONVERGED": sum(v.false_converged for v in verdicts),
        "right but unconverged": sum(v.right_but_unconverged for v in verdicts),
        "worst excess": f"{max(v.excess for v in converged):.0e}" if converged else "none",
        "worst x error": f"{max(v.x_error for v in converged):.0e}" if converged else "none",
        "gradients, median": f"{median:,.0f}",
        "gradients, 99%": f"{high:,.0f}",
    }


def table(verdicts: dict[Case, Verdict]) -> str:
    groups = collections.defaultdict(list)
    for case, verdict in verdicts.items():
        groups[case.kind.dtype, case.route].append(verdict)
    rows = [
        {"dtype": dtype, "route": route, **summary(groups[dtype, route])}
        for dtype, route in sorted(groups)
    ]
    return markdown(list(rows[0]), [list(map(str, row.values())) for row in rows])


def main() -> None:
    parser = argparse.ArgumentParser(prog="python -m benchmarks.raw_stress", description=__doc__)
    parser.add_argument("--count", type=int, default=20_000, help="problems, after any filter")
    parser.add_argument("--seed", type=int, default=0)
    for name, choices in FILTERS.items():
        parser.add_argument(f"--{name}", choices=choices)
    parser.add_argument("--vmap", action="store_true", help="solve a plain f as a batch of one")
    parser.add_argument("--sparse", action="store_true", help="give a loss a sparse matrix")
    parser.add_argument("--cache", type=Path, metavar="FOLDER", help="keep drawn problems here")
    parser.add_argument("--show", type=int, default=10, help="failures to list, of each sort")
    options = parser.parse_args()
    if options.count < 1:
        parser.error("--count must be positive")

    chosen = cases(options.count, options.seed, **{name: vars(options)[name] for name in FILTERS})
    variants = {"plain": options.vmap and BATCHED, "built-in": options.sparse and SPARSE}
    if any(variants.values()):
        chosen = [case._replace(route=route) for case in chosen if (route := variants[case.route])]
    verdicts: dict[Case, Verdict] = {}
    failures: collections.Counter = collections.Counter()
    for _, group in itertools.groupby(chosen, lambda case: case.program):
        for case in group:
            verdicts[case] = verdict = judge(case, options.cache)
            if failure := complaint(verdict):
                # Capped by sort, so that a flood of one cannot hide a rare other.
                sort = failure, case.kind.dtype, case.route
                failures[sort] += 1
                if failures[sort] <= options.show:
                    print(describe(case, verdict), file=sys.stderr, flush=True)
        jax.clear_caches()  # that program is not needed again
    print(table(verdicts))


if __name__ == "__main__":
    main()
