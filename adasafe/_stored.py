"""Keep what users stored with an earlier release loadable.

A pickle names the module that each of its classes and functions then had, and calls what it finds
there with the stored fields. To move a class, list its old path here. To change its fields, list
a function in its place that takes the old ones.
"""

import sys
import types
from typing import Any

from adasafe import _solution
from adasafe._api import path, solve, stepping, transformation
from adasafe._method import driver, iteration, measure, stopping

FORMAT_1: dict[str, dict[str, Any]] = {
    "_measure": {"Point": measure.Point},
    "api": {"solve": solve.solve},
    "driver": {"State": driver.State},
    "iteration": {"Iterate": iteration.Iterate},
    "path": {"SolutionPath": _solution.SolutionPath, "solve_path": path.solve_path},
    "solution": {
        "ConvergenceWarning": _solution.ConvergenceWarning,
        "Solution": _solution.Solution,
        "Status": _solution.Status,
        "Trace": _solution.Trace,
    },
    "stepping": {"init": stepping.init, "step": stepping.step},
    "stopping": {"Monitor": stopping.Monitor},
    "transformation": {
        "OptaxState": transformation.OptaxState,
        "as_optax": transformation.as_optax,
    },
}


def register() -> None:
    for name, contents in FORMAT_1.items():
        module = types.ModuleType(f"adasafe.{name}", "A path that stored objects refer to.")
        vars(module).update(contents)
        sys.modules[module.__name__] = module
