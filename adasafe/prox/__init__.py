"""Proximal maps. Each is called as `prox(v, stepsize)`, has `value(x)`, and is a pytree."""

from adasafe.prox._base import Prox
from adasafe.prox._separable import L1, Box, ElasticNet, LInfBall, NonNegative, NonNegativeL1, Ridge
from adasafe.prox._simplex import L1Ball, LInf, Simplex

__all__ = [
    "L1",
    "Box",
    "ElasticNet",
    "L1Ball",
    "LInf",
    "LInfBall",
    "NonNegative",
    "NonNegativeL1",
    "Prox",
    "Ridge",
    "Simplex",
]
