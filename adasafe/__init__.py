"""Minimise f(x) + g(x) in JAX, with no stepsize, Lipschitz constant or line search."""

from adasafe import losses, plot, prox, rules
from adasafe.api import solve
from adasafe.driver import State
from adasafe.path import SolutionPath, solve_path
from adasafe.solution import ConvergenceWarning, Solution, Status, Trace
from adasafe.stepping import init, step
from adasafe.transformation import as_optax

__all__ = [
    "ConvergenceWarning",
    "Solution",
    "SolutionPath",
    "State",
    "Status",
    "Trace",
    "as_optax",
    "init",
    "losses",
    "plot",
    "prox",
    "rules",
    "solve",
    "solve_path",
    "step",
]
