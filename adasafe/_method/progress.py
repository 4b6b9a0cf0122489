"""A tqdm bar, fed from inside the compiled loop."""

import threading
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from adasafe._jax import loop
from adasafe._jax.loop import Report


class Bar:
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
            self._bar.update(max((int(num_iter) if count == 1 else finished) - self._bar.n, 0))
            if finished == count:
                self._bar.close()
                self._bar = None

    def reporter(self, state_of: Callable[[Any], Any], closes: bool = True) -> Report:
        """Shows the pool's instance with the largest residual. Unless it `closes`, more follows."""

        def report(carry: Any, finished: Array, count: Array) -> None:
            pool = state_of(carry)
            worst = jnp.argmax(pool.residual)
            figures = pool.num_iter[worst], pool.residual[worst], pool.stepsize[worst]
            finished = finished if closes else jnp.minimum(finished, count - 1)
            jax.debug.callback(self.show, finished, count, *figures)

        return report

    def close(self, outcome: Any) -> None:
        """With the figures of the end, which may be all that was ever reported."""
        report = self.reporter(lambda same: same)
        loop.run(lambda _: jnp.array(False), lambda same: same, outcome, report=report)
