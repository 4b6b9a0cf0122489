"""Minimise f(x) + g(x) in JAX, with no stepsize, Lipschitz constant or line search."""

from adasafe import _stored, losses, plot, prox, rules
from adasafe._api.path import solve_path
from adasafe._api.solve import solve
from adasafe._api.stepping import init, step
from adasafe._api.transformation import as_optax
from adasafe._method.rule_route import State
from adasafe._solution import ConvergenceWarning, Solution, SolutionPath, Status, Trace
from adasafe._term import Term

_stored.register()

__all__ = [
    "ConvergenceWarning",
    "Solution",
    "SolutionPath",
    "State",
    "Status",
    "Term",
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
