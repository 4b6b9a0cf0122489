"""Minimise f(x) + g(x) in JAX, with no stepsize, Lipschitz constant or line search."""

from adasafe import plot, prox, rules
from adasafe.api import solve
from adasafe.driver import State
from adasafe.solution import ConvergenceWarning, Solution, Status, Trace
from adasafe.stepping import init, step
from adasafe.transformation import as_optax

__all__ = [
    "ConvergenceWarning",
    "Solution",
    "State",
    "Status",
    "Trace",
    "as_optax",
    "init",
    "plot",
    "prox",
    "rules",
    "solve",
    "step",
]
