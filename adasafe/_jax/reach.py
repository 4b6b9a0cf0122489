"""Which entries of a vector each entry of a function's result can depend on, read from its code."""

import itertools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
from jax.extend.core import Literal

from adasafe._jax.program import ENTRYWISE
from adasafe._jax.tree import PyTree

WIDEST = 8  # that counts as a band; its factorisation is unrolled over the square of this
KEEP_ORDER = ENTRYWISE | {"add_any", "reshape", "squeeze", "stack", "transpose"}
CALLS = {"jit": "jaxpr", "custom_jvp_call": "call_jaxpr"}  # with the parameter that holds the code


class Reach(NamedTuple):
    """Entry i depends on the entries from i + first to i + last, at most."""

    first: int
    last: int

    @property
    def width(self) -> int:
        return self.last - self.first + 1

    def shifted(self, by: int) -> "Reach":
        return Reach(self.first + by, self.last + by)


class _NotBandedError(Exception):
    pass


def of(function: Callable[[PyTree], PyTree], x: PyTree) -> list[Reach] | None:
    """For each leaf of the result, where x has one leaf. None if the code may reach anywhere."""
    try:
        found = _through(jax.make_jaxpr(lambda x: function(x))(x).jaxpr, [Reach(0, 0)])
    except _NotBandedError:
        return None
    return [reach or Reach(0, 0) for reach in found]


def _through(code: Any, inputs: list[Reach | None]) -> list[Reach | None]:
    """None stands for an array that does not depend on x."""
    known = dict(zip(code.invars, inputs, strict=True))

    def read(operands: list[Any]) -> list[Reach | None]:
        return [None if isinstance(each, Literal) else known.get(each) for each in operands]

    for equation in code.eqns:
        if any(reaches := read(equation.invars)):
            lines = [max(v.aval.shape, default=1) == v.aval.size for v in equation.outvars]
            if not (lines and all(lines)):
                raise _NotBandedError  # an effect, or a result with two axes longer than 1
            known.update(zip(equation.outvars, _results(equation, reaches), strict=True))
    return read(code.outvars)


def _results(equation: Any, reaches: list[Reach | None]) -> list[Any]:
    name, params, (first, *others) = equation.primitive.name, equation.params, reaches
    sizes, size = [each.aval.size for each in equation.invars], equation.outvars[0].aval.size
    if name in CALLS:
        code = params[CALLS[name]]
        return _through(getattr(code, "jaxpr", code), reaches)
    if name in KEEP_ORDER and all(n == size for n, r in zip(sizes, reaches, strict=True) if r):
        return [_union(reaches)]
    if name == "concatenate":
        starts = itertools.accumulate(sizes, initial=0)
        return [_union([r and r.shifted(-at) for r, at in zip(reaches, starts, strict=False)])]
    if first is None or any(others):
        raise _NotBandedError
    if name == "slice" and set(params["strides"] or ()) <= {1}:
        return [first.shifted(sum(params["start_indices"]))]
    if name == "pad" and not any(between for *_, between in params["padding_config"]):
        return [first.shifted(-sum(before for before, *_ in params["padding_config"]))]
    if name == "conv_general_dilated" and _is_plain_convolution(equation):
        before = params["padding"][0][0]
        return [Reach(first.first - before, first.last - before + sizes[1] - 1)]
    raise _NotBandedError


def _is_plain_convolution(equation: Any) -> bool:
    """Along one axis, with one channel, and no strides."""
    steps = (equation.params[name] for name in ("window_strides", "lhs_dilation", "rhs_dilation"))
    layouts = zip(equation.invars, equation.params["dimension_numbers"], strict=False)
    has_one_channel = all(v.aval.shape[axes[-1]] == v.aval.size for v, axes in layouts)
    return has_one_channel and all(tuple(step) == (1,) for step in steps)


def _union(reaches: list[Reach | None]) -> Reach:
    firsts, lasts = zip(*filter(None, reaches), strict=True)
    return Reach(min(firsts), max(lasts))
