"""Losses of linear models. Given one as `f`, `solve` takes a route that exploits its structure."""

from adasafe.losses._catalogue import (
    Gamma,
    Huber,
    LeastSquares,
    Logistic,
    Multinomial,
    NegativeBinomial,
    Poisson,
    SquaredHinge,
    Tweedie,
)

__all__ = [
    "Gamma",
    "Huber",
    "LeastSquares",
    "Logistic",
    "Multinomial",
    "NegativeBinomial",
    "Poisson",
    "SquaredHinge",
    "Tweedie",
]
