"""`jax.jit` for calls whose arguments mix arrays with functions, strings and other settings."""

import functools
import types
from collections.abc import Callable, Hashable, Iterator
from typing import Any

import jax
import numpy as np

from adasafe import _sharding

CACHED_PROGRAMS = 128
CLOSURE_DEPTH = 4


def is_array(leaf: Any) -> bool:
    """Whether `leaf` is data. Python integers and booleans are settings: they may set shapes."""
    if isinstance(leaf, np.ndarray | np.generic):
        return leaf.dtype.kind in "biufcV"
    return isinstance(leaf, jax.Array | float | complex)


class _Signature:
    """All of a call but its arrays: what decides which program runs."""

    def __init__(self, function: Callable[..., Any], structure: Any, settings: list[Any]) -> None:
        self.function, self.structure, self.settings = function, structure, settings
        # Held, so that no other object can take an identity that the key relies on.
        self.captured = [value for leaf in settings for value in _captured(leaf, CLOSURE_DEPTH)]
        self.key = (function, structure, *map(_identity, settings + self.captured))

    def __hash__(self) -> int:
        return hash(self.key)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, _Signature) and self.key == other.key


def _identity(value: Any) -> Hashable:
    try:
        hash(value)
    except TypeError:
        return id(value)
    return id(value) if isinstance(value, jax.Array) else (type(value), value)


def _captured(value: Any, depth: int) -> Iterator[Any]:
    """The arrays and floats that `value` reaches without being passed them.

    A compiled program has these baked in. Were they not part of its key, a script that rebinds a
    global `b` between two solves would get the first answer twice.
    """
    if value is None or is_array(value):
        yield from () if value is None else (value,)
    elif depth and not isinstance(value, type | types.ModuleType | int | str):
        for child in _children(value):
            yield from _captured(child, depth - 1)


def _children(value: Any) -> list[Any]:
    if isinstance(value, types.FunctionType):
        if (value.__module__ or "").partition(".")[0] in ("jax", "optax", "numpy", "adasafe"):
            return []
        named = [value.__globals__.get(name) for name in _names(value.__code__)]
        cells = [cell for cell in value.__closure__ or () if cell != types.CellType()]
        return named + [cell.cell_contents for cell in cells]
    if isinstance(value, types.MethodType):
        return [value.__func__, value.__self__]
    if isinstance(value, functools.partial):
        return [value.func]
    if isinstance(value, dict):
        return list(value.values())
    if isinstance(value, tuple):
        return list(value)
    return list(getattr(value, "__dict__", {}).values())


def _names(code: types.CodeType) -> Iterator[str]:
    yield from code.co_names
    for constant in code.co_consts:
        if isinstance(constant, types.CodeType):
            yield from _names(constant)


def _program(signature: _Signature) -> Callable[..., Any]:
    def adasafe(arrays: list[Any]) -> Any:
        leaves = [s if a is None else a for a, s in zip(arrays, signature.settings, strict=True)]
        with _sharding.in_mesh_of(arrays):
            return signature.function(*jax.tree.unflatten(signature.structure, leaves))

    return jax.jit(adasafe)


_cached_program = functools.lru_cache(CACHED_PROGRAMS)(_program)


def call(function: Callable[..., Any], *args: Any) -> Any:
    """`function(*args)`, compiled once for all values of the arrays in `args`."""
    leaves, structure = jax.tree.flatten(args)
    arrays = [leaf if is_array(leaf) else None for leaf in leaves]
    settings = [leaf if array is None else None for leaf, array in zip(leaves, arrays, strict=True)]
    signature = _Signature(function, structure, settings)
    transient = any(isinstance(value, jax.core.Tracer) for value in signature.captured)
    return (_program if transient else _cached_program)(signature)(arrays)
