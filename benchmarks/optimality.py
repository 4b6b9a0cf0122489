"""The outside judge of every solver here: the least subgradient, in float64 NumPy."""

import numpy as np
from scipy.optimize import minimize_scalar


def least_l1_subgradient(
    x: np.ndarray, grad: np.ndarray, strength: np.ndarray | float
) -> np.ndarray:
    """Its norm, along the last axis, for g = strength ‖x‖₁."""
    slack = np.maximum(np.abs(grad) - strength, 0)
    return np.linalg.norm(np.where(x == 0, slack, grad + strength * np.sign(x)), axis=-1)


def least_box_subgradient(x: np.ndarray, grad: np.ndarray, lower: float, upper: float) -> float:
    if np.any((x < lower) | (x > upper)):
        return np.inf
    blocked = ((x == lower) & (grad > 0)) | ((x == upper) & (grad < 0))
    return float(np.linalg.norm(np.where(blocked, 0, grad)))


def least_simplex_subgradient(x: np.ndarray, grad: np.ndarray, total: float, eps: float) -> float:
    if abs(x.sum() - total) > 16 * eps * total:
        return np.inf
    centred = grad - grad[x > 0].mean()
    reach = float(np.linalg.norm(np.where((x == 0) & (centred > 0), 0, centred)))
    if reach == 0:
        return 0.0
    best = minimize_scalar(
        lambda shift: least_box_subgradient(x, centred / reach + shift, 0, np.inf), bounds=(-1, 1)
    )
    return reach * min(best.fun, 1.0)
