"""A lasso whose rows are spread over processes, each of which loads only its own.

python examples/distributed.py --processes 2 --process 1 &
python examples/distributed.py --processes 2 --process 0
"""

import argparse
from collections.abc import Sequence

import jax
import numpy as np
from jax.sharding import AxisType, NamedSharding, PartitionSpec

import adasafe
from adasafe import losses, prox

ROWS_EACH, COLUMNS, STRENGTH = 2048, 50, 200.0


def load_rows(process: int) -> tuple[np.ndarray, np.ndarray]:
    """Stands in for reading this process's file."""
    rng = np.random.default_rng(process)
    A = rng.standard_normal((ROWS_EACH, COLUMNS), np.float32)
    return A, 2 * A[:, 0] - A[:, 7] + rng.standard_normal(ROWS_EACH, np.float32)


def main(argv: Sequence[str] | None = None) -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--processes", type=int, required=True)
    parser.add_argument("--process", type=int, required=True, help="this one's index, from 0")
    parser.add_argument("--coordinator", default="127.0.0.1:29500", help="where process 0 listens")
    parser.add_argument("--timeout", type=int, default=30, help="seconds to wait for a silent peer")
    parser.add_argument("--save", help="a .npy file for the solution")
    options = parser.parse_args(argv)

    jax.distributed.initialize(
        options.coordinator,
        options.processes,
        options.process,
        coordinator_bind_address=options.coordinator,  # the default is every interface
        cluster_detection_method="deactivate",
        initialization_timeout=4 * options.timeout,
        heartbeat_timeout_seconds=options.timeout,
        shutdown_timeout_seconds=options.timeout,
    )
    mesh = jax.make_mesh((jax.device_count(),), ("rows",), (AxisType.Auto,))
    by_rows = NamedSharding(mesh, PartitionSpec("rows"))
    A, b = (
        jax.make_array_from_process_local_data(by_rows, part) for part in load_rows(options.process)
    )

    solution = adasafe.solve(losses.LeastSquares(A, b), np.zeros(COLUMNS), prox.L1(STRENGTH))

    x = np.asarray(solution.x)  # every process has all of it
    if options.process == 0:
        print(f"{len(b)} rows: {solution.message}\nNonzero coefficients: {np.flatnonzero(x)}")
        if options.save:
            np.save(options.save, x)


if __name__ == "__main__":
    main()
