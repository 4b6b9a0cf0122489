"""An exact solver for a strictly convex quadratic plus a separable penalty."""

import numpy as np
from scipy.linalg.lapack import dposv

from benchmarks.reference_model import Penalty


def minimise_quadratic(
    hessian: np.ndarray, gradient: np.ndarray, start: np.ndarray, penalty: Penalty, slack: float
) -> np.ndarray:
    """Minimise gradient·d + ½ d·hessian·d + g(start + d), from a feasible start.

    Each coordinate is held at a kink or a bound, or is free on one smooth piece of g. A held one
    is released if the objective would fall faster than `slack`, which should exceed rounding.
    """
    l1, l2, lower, upper = (np.broadcast_to(part, start.shape) for part in penalty)
    curvature, kinked = hessian + np.diag(l2), l1 > 0
    x, side = start.copy(), np.sign(start)
    free = (lower < x) & (x < upper) & ~(kinked & (x == 0))
    for _ in range(50 * len(x)):
        if (moving := np.flatnonzero(free)).size:
            slope = (gradient + hessian @ (x - start) + l2 * x + l1 * side)[moving]
            _, step, failed = dposv(curvature[moving][:, moving], -slope)
            if failed:
                raise np.linalg.LinAlgError("the quadratic is not strictly convex")
            ends = np.where(step > 0, upper[moving], lower[moving])
            ends[kinked[moving] & (side[moving] * step < 0)] = 0
            room = np.full(len(step), np.inf)
            np.divide(ends - x[moving], step, out=room, where=step != 0)
            first = room.argmin()
            x[moving] += np.clip(room[first], 0, 1) * step
            if room[first] <= 1:
                x[moving[first]], free[moving[first]] = ends[first], False
                continue
        rising, sinking = penalty.descent_rates(x, gradient + hessian @ (x - start))
        rates = np.where(free, 0, np.maximum(rising, sinking))
        worst = rates.argmax()
        if rates[worst] <= slack:
            break
        free[worst] = True
        side[worst] = np.sign(x[worst]) or np.sign(rising[worst] - sinking[worst])
    return np.clip(x, lower, upper)
