"""A tqdm bar, fed from inside the compiled loop."""

import threading
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from adasafe._jax.loop import Report


class _Bar:
    """Counts iterations for one solve and finished instances for a batch. Reopens for each run."""

    def __init__(self) -> None:
        try:
            from tqdm.auto import tqdm
        except ImportError:
            raise ImportError(
                "`progress=True` needs tqdm; install adasafe with its `progress` extra."
            ) from None
        self._open = tqdm
        self._bar: Any = None
        self._lock = threading.Lock()  # devices call back from threads of their own

    def show(self, finished: Any, count: Any, num_iter: Any, residual: Any, stepsize: Any) -> None:
        finished, count = int(finished), int(count)
        with self._lock:
            if self._bar is None:
                total, unit = (None, "it") if count == 1 else (count, "solve")
                self._bar = self._open(desc="adasafe", total=total, unit=unit)
            figures = {"residual": np.asarray(residual), "stepsize": np.asarray(stepsize)}
            self._bar.set_postfix({k: f"{v:.2e}" for k, v in figures.items()}, refresh=False)
            self._bar.update((int(num_iter) if count == 1 else finished) - self._bar.n)
            if finished == count:
                self._bar.close()
                self._bar = None


def reporter() -> Report:
    """Reports the instance of the pool that has the largest residual."""
    bar = _Bar()

    def report(pool: Any, finished: Array, count: Array) -> None:
        worst = jnp.argmax(pool.residual)
        figures = pool.num_iter[worst], pool.residual[worst], pool.stepsize[worst]
        jax.debug.callback(bar.show, finished, count, *figures)

    return report
