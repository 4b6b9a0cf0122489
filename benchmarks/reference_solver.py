"""An independent float64 solver for raw linear models: proximal Newton on standardised columns."""

from typing import NamedTuple

import numpy as np

from benchmarks.active_set import minimise_quadratic
from benchmarks.reference_model import REGRESSIONS, Model, Penalty

AIM, ACCEPTED = 1e-14, 1e-12  # KKT residuals, relative to the gradient of the model with w = 0
LEAST_DAMPING = 1e-13  # of the Hessian's diagonal: enough for Cholesky on dependent columns
MAX_STEPS = 300


class Unverified(RuntimeError):
    """The reference could not show that its answer is optimal."""


class Reference(NamedTuple):
    w: np.ndarray
    intercept: float
    objective: float
    residual: float  # as for AIM and ACCEPTED
    unique: bool  # whether the objective curves in every direction left open, constants aside


class Standardised(NamedTuple):
    model: Model  # in u = (w · sds, centred intercept); the last column is of ones
    means: np.ndarray
    sds: np.ndarray  # 1 for a constant column, which becomes 0
    shift: float  # taken from the targets


def standardise(model: Model) -> Standardised:
    # Extended precision keeps every digit of the deviations from a large mean.
    A = model.A.astype(np.longdouble)
    constant = np.ptp(model.A, axis=0) == 0
    means = np.where(constant, A[0], A.mean(axis=0))
    sds = np.where(constant, 1, A.std(axis=0)).astype(float)
    columns = np.column_stack([((A - means) / sds).astype(float), np.ones(len(A))])
    l1, l2, lower, upper = model.penalty
    scaled = l1 / sds, l2 / sds**2, lower * sds, upper * sds
    penalty = Penalty(*map(np.append, scaled, Penalty()))
    shift = float(np.median(model.b)) if model.loss in REGRESSIONS else 0.0
    standard = model._replace(A=columns, b=model.b - shift, penalty=penalty)
    return Standardised(standard, means, sds, shift)


def solve(model: Model) -> Reference:
    """Raises `Unverified` unless the optimality conditions hold to `ACCEPTED`."""
    standard, means, sds, shift = standardise(model)
    u, residual, gradient_scale = _proximal_newton(standard)
    if not residual <= ACCEPTED:
        raise Unverified(f"the relative KKT residual is {residual:.1e}")
    w = np.clip(u[:-1] / sds, model.penalty.lower, model.penalty.upper)
    intercept = float(u[-1] - means @ w + shift)
    unique = _is_unique(standard, u, gradient_scale)
    return Reference(w, intercept, model.objective(w, intercept), residual, unique)


def _proximal_newton(model: Model) -> tuple[np.ndarray, float, float]:
    """The solution, its relative KKT residual, and what that is relative to."""
    A, penalty = model.A, model.penalty
    u = np.zeros(A.shape[1])
    if model.loss == "poisson":
        u[-1] = np.log(model.b.mean())
    scale = np.sqrt(len(A)) * float(np.linalg.norm(model.slopes(A @ u)))
    damping, previous = LEAST_DAMPING, np.inf
    for steps in range(MAX_STEPS + 1):
        z = A @ u
        gradient = model.slopes(z) @ A
        residual = float(penalty.least_subgradient(u, gradient).max()) / scale
        at_rounding = previous / 2 < residual <= ACCEPTED
        if residual <= AIM or at_rounding or steps == MAX_STEPS:
            break
        weights = model.curvatures(z)
        hessian = (A.T * weights) @ A
        # Huber's loss may be flat on nearly every row, and then the Hessian sets no scale.
        hessian[np.diag_indices(len(u))] += damping * max(hessian.diagonal().max(), 1.0)
        target = minimise_quadratic(hessian, gradient, u, penalty, AIM * scale / 2)
        u, length = _backtrack(model, u, target, gradient)
        damping = max(damping / 10, LEAST_DAMPING) if length == 1 else min(damping / length**2, 0.1)
        previous = residual
    return u, residual, scale


def _backtrack(
    model: Model, u: np.ndarray, target: np.ndarray, gradient: np.ndarray
) -> tuple[np.ndarray, float]:
    penalty, z = model.penalty, model.A @ u
    terms, held = model.terms(z), penalty.value(u)
    promised = gradient @ (target - u) + penalty.value(target) - held
    # The last steps gain less than the objective's rounding, yet still shrink the residual.
    rounding = 1e-14 * (abs(terms).sum() + held + abs(model.slopes(z)) @ abs(model.A) @ abs(u))
    trial, length = target, 1.0
    while length > 1e-18:
        with np.errstate(over="ignore"):
            change = (model.terms(model.A @ trial) - terms).sum() + penalty.value(trial) - held
        if change <= 0.1 * length * promised + rounding:
            return trial, length
        length /= 2
        trial = np.clip(u + length * (target - u), penalty.lower, penalty.upper)
    return u, length


def _is_unique(model: Model, u: np.ndarray, gradient_scale: float) -> bool:
    z = model.A @ u
    rates = np.maximum(*model.penalty.descent_rates(u, model.slopes(z) @ model.A))
    movable = (rates > -1e-10 * gradient_scale) & model.A.any(axis=0)
    columns = model.A[:, movable]
    hessian = (columns.T * model.curvatures(z)) @ columns
    ridge = np.minimum(model.penalty.l2[movable], len(z))  # a huge one would swamp the eigenvalues
    least = np.linalg.eigvalsh(hessian + np.diag(ridge))[0]
    return bool(least > 1e-9 * max(hessian.diagonal().max(), 1.0))
