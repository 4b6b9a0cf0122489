"""One instance of a problem, in the form that every method takes."""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np


class Case(NamedTuple):
    f: Callable[..., Any]
    args: tuple[Any, ...]
    prox: Any
    x0: np.ndarray
    tol: float
    lipschitz: float | None  # of ∇f, where one is known
    holder: float = 1.0  # the order ν of ∇f's continuity


def squared_norm(A: np.ndarray) -> float:
    """‖A‖₂², from the smaller of the two Gram matrices."""
    gram = A.T @ A if A.shape[0] >= A.shape[1] else A @ A.T
    return float(np.linalg.eigvalsh(gram)[-1])
