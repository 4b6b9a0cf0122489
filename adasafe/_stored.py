"""Keep what users stored with an earlier release loadable.

A pickle names the module that each of its classes and functions then had, and calls what it finds
there with the stored fields. To move a class, list its old path here. To change its fields, list
a function in its place that takes the old ones.
"""

import sys
import types
from typing import Any

import jax

from adasafe import _solution
from adasafe._api import path, solve, stepping, transformation
from adasafe._method import iteration, measure, rule_route, stopping

MOVED: dict[str, dict[str, Any]] = {
    "_method.driver": {"State": rule_route.State},
    "_measure": {"Point": measure.Point},
    "api": {"solve": solve.solve},
    "driver": {"State": rule_route.State},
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

EXPORTED: dict[str, type] = {
    "Trace": _solution.Trace,
    "State": rule_route.State,
    "OptaxState": transformation.OptaxState,
    "Iterate": iteration.Iterate,
    "Point": measure.Point,
    "Monitor": stopping.Monitor,
}
"""The names under which `jax.export` stores these."""


def register() -> None:
    for name, contents in MOVED.items():
        module = types.ModuleType(f"adasafe.{name}", "A path that stored objects refer to.")
        vars(sys.modules.setdefault(module.__name__, module)).update(contents)
    for result in (_solution.Solution, _solution.SolutionPath, _solution.SolutionWithDuals):
        jax.export.register_pytree_node_serialization(
            result,
            serialized_name=f"adasafe.{result.__name__}",
            serialize_auxdata=lambda _: b"",
            deserialize_auxdata=lambda _: (),
        )
    for name, record in EXPORTED.items():
        jax.export.register_namedtuple_serialization(record, serialized_name=f"adasafe.{name}")
