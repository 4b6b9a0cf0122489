"""Pass a Python callback to a compiled program as a number, so that the program holds none."""

import itertools
import weakref
from collections.abc import Callable
from typing import Any

import jax
import numpy as np
from jax.extend.core import get_opaque_trace_state

_numbers = itertools.count()
_live: dict[int, Callable[..., Any]] = {}


def can_detach() -> bool:
    """Only outside every transformation is it known that a program runs now, and never again."""
    here = get_opaque_trace_state()
    with jax.core.eval_context():
        return here == get_opaque_trace_state()


def ticket(callback: Callable[..., Any]) -> np.ndarray:
    """An array that stands for `callback` for as long as that array lives."""
    number = next(_numbers)
    _live[number] = callback
    array = np.array(number, np.int32)
    weakref.finalize(array, _live.pop, number)
    return array


def redeem(number: Any, *args: Any) -> Any:
    return _live[int(np.ravel(number)[0])](*args)


def wait_for(result: Any) -> None:
    """Let a program that may hold tickets finish, before they expire."""
    if _live and can_detach():
        jax.block_until_ready(result)
        jax.effects_barrier()
