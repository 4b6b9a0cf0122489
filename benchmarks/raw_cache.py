"""Keep drawn problems on disk, with their reference solutions."""

import functools
import hashlib
import pickle
from pathlib import Path

from benchmarks.raw_problems import Kind, Problem, draw

SOURCES = ("raw_data", "raw_problems", "reference_model", "reference_solver", "active_set")


@functools.cache
def _version() -> str:
    """Changes with the code that draws and solves, so that a stale problem is never read."""
    code = b"".join(Path(__file__).with_name(f"{name}.py").read_bytes() for name in SOURCES)
    return hashlib.sha256(code).hexdigest()[:12]


def load_or_draw(seed: int, kind: Kind, folder: Path | None) -> Problem:
    if folder is None:
        return draw(seed, kind)
    file = folder / _version() / "-".join(kind).replace(" ", "-") / f"{seed}.pickle"
    if file.exists():
        return pickle.loads(file.read_bytes())
    problem = draw(seed, kind)
    file.parent.mkdir(parents=True, exist_ok=True)
    unfinished = file.with_suffix(".part")  # an interrupted run must not leave half a file
    unfinished.write_bytes(pickle.dumps(problem))
    unfinished.replace(file)
    return problem
