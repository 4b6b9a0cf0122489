"""Run every method on every seed of every problem."""

import pickle
import re
import sys
from collections.abc import Callable
from pathlib import Path

import jax

from benchmarks.paper.case import Case
from benchmarks.paper.methods import Method, Run

Results = dict[str, dict[str, list[Run]]]  # by problem, then method, then seed


def run_all(
    problems: dict[str, Callable[[int], Case]],
    methods: dict[str, Method],
    seeds_for: Callable[[str], int],
    cache: Path | None = None,
) -> Results:
    """With `cache`, each finished pair of a problem and a method is kept there and not rerun."""
    results: Results = {}
    for problem, build in problems.items():
        print(f"running {problem}", file=sys.stderr)
        results[problem], cases, seeds = {}, [], seeds_for(problem)
        for name, method in methods.items():
            file = cache / re.sub(r"\W+", "-", f"{problem} {name} {seeds}") if cache else None
            if file and file.exists():
                runs = pickle.loads(file.read_bytes())
            else:
                cases = cases or [_on_device(build(seed)) for seed in range(seeds)]
                runs = [method(case) for case in cases]
                if file:
                    file.parent.mkdir(parents=True, exist_ok=True)
                    file.write_bytes(pickle.dumps(runs))
            if None not in runs:
                results[problem][name] = runs
    return results


def _on_device(case: Case) -> Case:
    return case._replace(args=jax.device_put(case.args))
