"""Time solvers at equal accuracy: each gets the loosest tolerance that satisfies one judge."""

import functools
import time
import warnings
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import numpy as np

ACCURACY = 1e-6  # the least subgradient, relative to the gradient at zero
TOLERANCES = 10.0 ** -np.arange(1, 15, 0.5)
REPEATS, PATIENCE = 15, 1.5  # runs to take the median of, unless they take more seconds than this
GIVE_UP = 60.0  # seconds


class Timing(NamedTuple):
    seconds: float  # the median run; infinite if the accuracy was never reached
    error: float
    compile_seconds: float


def clock(run: Callable[[], Any]) -> tuple[Any, float]:
    start = time.perf_counter()
    result = jax.block_until_ready(run())
    return result, time.perf_counter() - start


def median_time(run: Callable[[], Any]) -> float:
    times: list[float] = []
    while len(times) < REPEATS and sum(times) < PATIENCE:
        times.append(clock(run)[1])
    return float(np.median(times))


def at_equal_accuracy(
    solver: Callable[[float], Any], error: Callable[[Any], float], give_up: float = np.inf
) -> Timing:
    """`solver(tol)` includes its set-up. Its first call, which compiles, is timed apart.

    A solver that takes `give_up` seconds and is still too inaccurate has lost, and is not timed.
    """

    @functools.cache
    def attempt(rung: int) -> Timing:
        result, seconds = clock(lambda: solver(TOLERANCES[rung]))
        return Timing(seconds, float(np.nan_to_num(error(jax.device_get(result)), nan=1)), 0.0)

    with warnings.catch_warnings(action="ignore"):
        jax.clear_caches()
        compile_seconds = max(0.0, clock(lambda: solver(TOLERANCES[0]))[1] - attempt(0).seconds)
        rung = 0
        while (last := attempt(rung)).error > ACCURACY:
            # Far from the target, skip rungs; any overshoot is taken back below.
            rung += int(np.clip(2 * np.log10(last.error / ACCURACY), 1, 8))
            if rung >= len(TOLERANCES) or last.seconds > min(give_up, GIVE_UP):
                return Timing(np.inf, last.error, compile_seconds)
        while rung > 0 and attempt(rung - 1).error <= ACCURACY:
            rung -= 1
        seconds = attempt(rung).seconds
        if seconds < PATIENCE:
            seconds = median_time(lambda: solver(TOLERANCES[rung]))
        return Timing(seconds, attempt(rung).error, compile_seconds)


def until_accurate(
    advance: Callable[[Any], Any], state: Any, error: Callable[[Any], float], give_up: float
) -> Timing:
    """For a solver that runs in stints: their total time until the judge, unclocked, is content."""
    compile_seconds = clock(lambda: advance(state))[1] - clock(lambda: advance(state))[1]
    total = 0.0
    while (off := error(state)) > ACCURACY and total < min(give_up, GIVE_UP):
        state, seconds = clock(functools.partial(advance, state))
        total += seconds
    return Timing(total if off <= ACCURACY else np.inf, off, max(compile_seconds, 0.0))


def milliseconds(seconds: float) -> str:
    if not np.isfinite(seconds):
        return "missed"
    return f"{seconds * 1e3:,.0f}" if seconds >= 0.1 else f"{seconds * 1e3:.3g}"
