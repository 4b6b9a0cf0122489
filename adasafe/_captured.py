"""The values that a function reaches without being passed them.

A compiled program has these baked in. Were they not part of its cache key, a script that changes
a global `b` between two solves would get the first answer twice.
"""

import functools
import types
from collections.abc import Iterator
from typing import Any

import jax
import numpy as np

DEPTH = 5
LONGEST = 256  # of the containers to look into; a longer one is known by its identity alone
_LIBRARIES = ("adasafe", "jax", "jaxopt", "numpy", "optax", "scipy")
_VALUES = np.ndarray | np.generic | jax.Array | int | float | complex | str | bytes


def captured(value: Any, depth: int = DEPTH) -> Iterator[Any]:
    if isinstance(value, _VALUES):
        yield value
    elif depth and not isinstance(value, type | types.ModuleType):
        if isinstance(value, types.FunctionType):
            yield value.__code__
        children = _children(value)
        if len(children) > LONGEST:
            yield value
        else:
            for child in children:
                yield from captured(child, depth - 1)


def _children(value: Any) -> Any:
    if isinstance(value, types.FunctionType):
        if (value.__module__ or "").partition(".")[0] in _LIBRARIES:
            return ()
        named = [value.__globals__.get(name) for name in _names(value.__code__)]
        cells = [cell for cell in value.__closure__ or () if not _is_empty(cell)]
        return [child for child in named if child is not None] + [c.cell_contents for c in cells]
    if isinstance(value, types.MethodType):
        return value.__func__, value.__self__
    if isinstance(value, functools.partial):
        return value.func, *value.args, *value.keywords.values()
    if isinstance(value, dict):
        return value.values()
    if isinstance(value, tuple | list):
        return value
    call = vars(type(value)).get("__call__")
    return [*getattr(value, "__dict__", {}).values(), *([call] if call else [])]


def _is_empty(cell: types.CellType) -> bool:
    return cell == types.CellType()


def _names(code: types.CodeType) -> Iterator[str]:
    yield from code.co_names
    for constant in code.co_consts:
        if isinstance(constant, types.CodeType):
            yield from _names(constant)
