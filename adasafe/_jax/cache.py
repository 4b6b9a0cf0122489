"""`jax.jit` for calls whose arguments mix arrays with functions, strings and other settings."""

import functools
import zlib
from collections.abc import Callable
from typing import Any

import jax
import numpy as np

from adasafe._jax import sharding
from adasafe._jax.captured import captured
from adasafe._jax.tree import is_array

CACHED_PROGRAMS = 128


class _Signature:
    """All of a call but its arrays: what decides which program runs."""

    def __init__(self, function: Callable[..., Any], structure: Any, settings: list[Any]) -> None:
        self.function, self.structure, self.settings = function, structure, settings
        # Held, so that no other object can take an identity that the key relies on.
        self.captured = list(captured(settings))
        self.key = (function, structure, *map(_identity, self.captured))

    def __hash__(self) -> int:
        return hash(self.key)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, _Signature) and self.key == other.key


def _identity(value: Any) -> Any:
    if isinstance(value, np.ndarray) and is_array(value):  # it may have been changed in place
        return id(value), zlib.crc32(value.ravel("K").view(np.uint8).data)
    try:
        hash(value)
    except TypeError:
        return id(value)
    return id(value) if isinstance(value, jax.Array) else (type(value), value)


def _program(signature: _Signature) -> Callable[..., Any]:
    def adasafe(arrays: list[Any]) -> Any:
        leaves = [s if a is None else a for a, s in zip(arrays, signature.settings, strict=True)]
        with sharding.in_mesh_of(arrays):
            return signature.function(*jax.tree.unflatten(signature.structure, leaves))

    return jax.jit(adasafe)


@functools.lru_cache(CACHED_PROGRAMS)
def _slot(signature: _Signature) -> list[Callable[..., Any]]:
    return []


def call(function: Callable[..., Any], *args: Any) -> Any:
    """`function(*args)`, compiled once for all values of the arrays in `args`."""
    leaves, structure = jax.tree.flatten(args)
    arrays = [leaf if is_array(leaf) else None for leaf in leaves]
    settings = [leaf if array is None else None for leaf, array in zip(leaves, arrays, strict=True)]
    signature = _Signature(function, structure, settings)
    if any(isinstance(value, jax.core.Tracer) for value in signature.captured):
        return _program(signature)(arrays)
    if slot := _slot(signature):
        return slot[0](arrays)
    program = _program(signature)
    result = program(arrays)
    # Filed under what f captures now: tracing it may have changed that, as a call counter does.
    _slot(_Signature(function, structure, settings))[:] = [program]
    return result
