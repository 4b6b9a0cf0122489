"""Proximal maps. Each is called as `prox(v, stepsize)`, has `value(x)`, and is a pytree."""

from adasafe.prox._adapters import FromJaxopt, Projection
from adasafe.prox._affine import Affine, HalfSpace, Hyperplane
from adasafe.prox._base import Prox
from adasafe.prox._box_section import BoxSection
from adasafe.prox._calculus import Conjugate, Scaled, Translated
from adasafe.prox._concave import L0, MCP, SCAD
from adasafe.prox._euclidean import L2, L2Ball, SecondOrderCone
from adasafe.prox._groups import GroupLasso, SparseGroupLasso
from adasafe.prox._separable import (
    L1,
    Box,
    ElasticNet,
    LInfBall,
    NonNegative,
    NonNegativeL1,
    Pinball,
    Ridge,
)
from adasafe.prox._simplex import L1Ball, LInf, Simplex
from adasafe.prox._sorted import SortedL1
from adasafe.prox._sparse import L0Ball, SparseSimplex
from adasafe.prox._spectral import LowRank, Nuclear, PSDCone
from adasafe.prox._spheres import L1Sphere, L2Sphere
from adasafe.prox._total_variation import TotalVariation

__all__ = [
    "L0",
    "L1",
    "L2",
    "MCP",
    "SCAD",
    "Affine",
    "Box",
    "BoxSection",
    "Conjugate",
    "ElasticNet",
    "FromJaxopt",
    "GroupLasso",
    "HalfSpace",
    "Hyperplane",
    "L0Ball",
    "L1Ball",
    "L1Sphere",
    "L2Ball",
    "L2Sphere",
    "LInf",
    "LInfBall",
    "LowRank",
    "NonNegative",
    "NonNegativeL1",
    "Nuclear",
    "PSDCone",
    "Pinball",
    "Projection",
    "Prox",
    "Ridge",
    "Scaled",
    "SecondOrderCone",
    "Simplex",
    "SortedL1",
    "SparseGroupLasso",
    "SparseSimplex",
    "TotalVariation",
    "Translated",
]
