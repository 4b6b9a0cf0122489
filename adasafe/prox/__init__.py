"""Proximal maps. Each is called as `prox(v, stepsize)`, has `value(x)`, and is a pytree."""

from adasafe.prox._separable import L1, Box, NonNegative

__all__ = ["L1", "Box", "NonNegative"]
