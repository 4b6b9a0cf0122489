"""Losses of linear models. Given one as `f`, `solve` takes a route that exploits its structure."""

from adasafe.losses._catalogue import Huber, LeastSquares, Logistic, Multinomial, Poisson

__all__ = ["Huber", "LeastSquares", "Logistic", "Multinomial", "Poisson"]
