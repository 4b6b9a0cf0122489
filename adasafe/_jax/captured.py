"""The objects that a function reaches without being passed them.

A compiled program has these baked in. Were they not part of its cache key, a script that changes
a global `b` between two solves would get the first answer twice.
"""

import functools
import inspect
import sys
import types
from collections import deque
from collections.abc import Iterable, Iterator
from typing import Any

import jax
import numpy as np

from adasafe._jax.node import Node

DEPTH = 8
LONGEST = 256  # of the containers to look into; a longer one is known by its identity alone
_LIBRARIES = {
    "adasafe",
    "jax",
    "jaxlib",
    "jaxopt",
    "numpy",
    "optax",
    "scipy",
    *sys.stdlib_module_names,
}
_VALUES = np.ndarray | np.generic | jax.Array | int | float | complex | str | bytes | None
_CONTAINERS = tuple | list | dict


def captured(roots: Iterable[Any]) -> Iterator[Any]:
    pending = deque((root, frozenset({"__call__"}), DEPTH) for root in roots)
    seen = set()
    while pending:
        value, names, depth = pending.popleft()
        is_short = isinstance(value, _CONTAINERS) and len(value) <= LONGEST
        if not is_short:
            yield value
        if isinstance(value, _VALUES) or not depth:
            continue
        code = getattr(value.__func__ if inspect.ismethod(value) else value, "__code__", None)
        if isinstance(code, types.CodeType):
            names = names.union(_names(code))
        if (id(value), names) not in seen and (is_short or not isinstance(value, _CONTAINERS)):
            seen.add((id(value), names))
            pending.extend((child, names, depth - 1) for child in _children(value, names))


def _children(value: Any, names: frozenset[str]) -> Iterable[Any]:
    """Of modules and classes, only the attributes whose `names` occur in the code."""
    if isinstance(value, _CONTAINERS):
        return value.values() if isinstance(value, dict) else value
    if isinstance(value, types.MethodType):
        return value.__func__, value.__self__
    if isinstance(value, functools.partial):
        return value.func, value.args, value.keywords
    if isinstance(value, types.ModuleType):
        return () if _is_library(value.__name__) else _named(vars(value), names)
    if isinstance(value, type):
        own = [vars(base) for base in value.__mro__ if not _is_library(base.__module__)]
        # The methods that get called may name further attributes, so take the names of all.
        methods = [item for space in own for item in space.values() if inspect.isfunction(item)]
        names = names.union(*(_names(method.__code__) for method in methods))
        return [item for space in own for item in _named(space, names)]
    if isinstance(value, types.FunctionType):
        cells = [c.cell_contents for c in value.__closure__ or () if c != types.CellType()]
        if _is_library(value.__globals__.get("__name__", "")):
            return [cell for cell in cells if inspect.isfunction(cell)]  # as in a vmapped function
        return _named(value.__globals__, set(_names(value.__code__))) + cells
    if isinstance(value, property | staticmethod | classmethod):
        return [value.fget if isinstance(value, property) else value.__func__]
    slots = [s for base in type(value).__mro__ for s in vars(base).get("__slots__", ())]
    fields = [getattr(value, slot, None) for slot in slots if not slot.startswith("__")]
    attributes = getattr(value, "__dict__", {})
    if _is_library(type(value).__module__) and not isinstance(value, Node):
        return _named(attributes, names | {"__wrapped__"})
    return [type(value), *fields, *attributes.values()]


def _is_library(module: str) -> bool:
    return module.partition(".")[0] in _LIBRARIES


def _named(namespace: Any, names: Iterable[str]) -> list[Any]:
    return [namespace[name] for name in sorted(names) if name in namespace]


def _names(code: types.CodeType) -> Iterator[str]:
    yield from code.co_names
    for constant in code.co_consts:
        if isinstance(constant, types.CodeType):
            yield from _names(constant)
