"""Separable data, and independent solutions within bounds."""

import numpy as np
from numpy.testing import assert_allclose
from scipy import optimize
from scipy.special import log_expit, logsumexp

from adasafe import Status


def separable(seed, shape, dtype="float32"):
    """The table, its labels, and its rows signed so that their products with x are the margins."""
    rng = np.random.default_rng(seed)
    X = rng.standard_normal(shape).astype(dtype)
    y = X @ rng.standard_normal(shape[1]) > 0
    return X, y, np.where(y, 1.0, -1.0)[:, None] * X


def widest_margin(signed, lower, upper):
    """Where the minimiser tends to, as the bounds grow."""
    rows, columns = signed.shape
    bounds = [*np.broadcast_to(np.c_[lower, upper], (columns, 2)), (None, None)]
    cost, margins = np.r_[np.zeros(columns), -1], np.c_[-signed, np.ones(rows)]
    return optimize.linprog(cost, margins, np.zeros(rows), bounds=bounds).x[:-1]


def minimiser(signed, bound, offset=0.0):
    """The logarithm of the loss has the same one, and never underflows."""

    def log_loss(x):
        margins = signed @ x + offset
        logs = np.log(np.logaddexp(0, -np.minimum(margins, 40))) - np.maximum(margins - 40, 0)
        total = logsumexp(logs)
        return total, -np.exp(log_expit(-margins) - total) @ signed

    x0, options = bound * widest_margin(signed, -1, 1), {"ftol": 0, "gtol": 1e-10, "maxcor": 50}
    bounds = [(-bound, bound)] * len(x0)
    return optimize.minimize(log_loss, x0, jac=True, bounds=bounds, options=options).x


def widest_in_a_ball(signed):
    """The direction of the nearest point in the rows' convex hull."""
    rows, columns = signed.shape
    shares = optimize.nnls(np.r_[signed.T, np.ones((1, rows))], np.eye(columns + 1)[-1])[0]
    return shares @ signed / np.linalg.norm(shares @ signed)


def assert_right_or_failed(sol, slope, signed, bound):
    """Of a fit in a box, where `slope` is the derivative of its least margin in the bound."""
    if not sol.converged:
        assert sol.status in (Status.STALLED, Status.MAX_ITER) and np.isnan(slope)
        return
    assert_allclose(sol.x, minimiser(signed, bound), atol=1e-3 * bound)
    ends = [np.min(signed @ minimiser(signed, c * bound)) for c in (0.9999, 1.0001)]
    assert_allclose(slope, np.diff(ends) / (2e-4 * bound), rtol=0.03)


X, Y, SIGNED = separable(0, (200, 20))
