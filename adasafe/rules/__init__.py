"""Stepsize rules, and the oracles that go inside `Safeguard`."""

from adasafe.rules._baselines import AdaPBB, Fixed
from adasafe.rules._oracles import LNSE, Anderson, BBLong, BBShort, Martinez
from adasafe.rules._protocol import Oracle, Secant
from adasafe.rules._safeguard import AdaPG, Safeguard

__all__ = [
    "LNSE",
    "AdaPBB",
    "AdaPG",
    "Anderson",
    "BBLong",
    "BBShort",
    "Fixed",
    "Martinez",
    "Oracle",
    "Safeguard",
    "Secant",
]
