"""How near a solution with terms must come to optimal and feasible, with no `tol`."""

from typing import NamedTuple

from adasafe._jax import tree
from adasafe._jax.tree import PyTree

FAR = 1e4  # times the size of x: constraints that no point so near meets are infeasible
SHARED = 1e-14  # of all rows' size: the violation that is allowed a row with no size of its own


class Accuracy(NamedTuple):
    """Each is relative to its own scale."""

    x: float
    gap: float  # in the objective
    at_worst: float  # the gap that is accepted when rounding bars a smaller one
    eps: float  # of the data, which may miss feasibility by that much

    @classmethod
    def of(cls, x: PyTree) -> "Accuracy":
        eps = tree.epsilon(x)
        return cls(2e-5, 1e-6, 3e-5, eps) if eps > 1e-10 else cls(1e-8, 1e-12, 1e-9, eps)
