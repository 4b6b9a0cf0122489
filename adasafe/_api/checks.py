"""Bring the user's arguments to one form, or say what is wrong with them."""

import numbers
from collections.abc import Callable, Iterator
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from adasafe._jax import tree
from adasafe._jax.node import Node, Requirement, as_numbers, non_negative, positive
from adasafe._jax.tree import PyTree
from adasafe._method.problem import Blocks, is_part
from adasafe.losses._base import Loss
from adasafe.prox._adapters import refuse_foreign
from adasafe.prox._arguments import as_floats
from adasafe.rules import Fixed
from adasafe.rules._default import DEFAULT_RULE
from adasafe.rules._protocol import Rule
from adasafe.rules._safeguard import is_oracle


class Options(Node):
    """The arguments that every way of running the method shares."""

    rule: Any = None
    tol: Any = None
    initial_stepsize: Any = None
    precondition: Any = None

    def _prepare(self) -> None:
        _check_rule(self.rule)
        for name in ("tol", "initial_stepsize"):
            if getattr(self, name) is not None:
                self._set_numbers(name)
                if np.ndim(getattr(self, name)) != 0:
                    raise ValueError(f"`{name}` must be a scalar; use jax.vmap to try several.")
        if self.precondition is False:
            self._set(precondition=None)
        if self._has_metric:
            self._set_numbers("precondition")

    def parameter_requirements(self) -> Iterator[Requirement]:
        if self.tol is not None:
            yield non_negative("tol", self.tol)
        if self.initial_stepsize is not None:
            yield positive("initial_stepsize", self.initial_stepsize)
        if self._has_metric:
            yield positive("precondition", self.precondition)

    @property
    def _has_metric(self) -> bool:
        return self.precondition is not None and self.precondition is not True

    @property
    def chosen_rule(self) -> Rule:
        return DEFAULT_RULE if self.rule is None else self.rule

    @property
    def first_stepsize(self) -> Any:
        if self.initial_stepsize is None and isinstance(self.rule, Fixed):
            return self.rule.stepsize
        return self.initial_stepsize


def _check_rule(rule: Any) -> None:
    if rule is None or isinstance(rule, Rule):
        return
    if isinstance(rule, type):
        raise TypeError(f"`rule` is the class {rule.__name__}; call it to make an instance.")
    if is_oracle(rule):
        name = type(rule).__name__
        raise TypeError(f"`rule` is the oracle {name}; wrap it: rules.Safeguard({name}(...)).")
    raise TypeError(f"`rule` must be one of adasafe.rules, such as rules.AdaPG(); got {rule!r}.")


def call_form(f: Any, args: Any) -> None:
    if not callable(f):
        raise TypeError(f"`f` must be a function f(x, *args), not {type(f).__name__}.")
    if not isinstance(args, tuple):
        raise TypeError(
            f"`args` must be a tuple, not {type(args).__name__}; for one argument write (value,)."
        )
    if args and isinstance(f, Loss):
        raise TypeError("`args` is not for the built-in losses; give the data to the loss itself.")


def iteration_limit(max_iter: Any, trace: bool) -> Any:
    if isinstance(max_iter, jax.core.Tracer):
        if trace:
            raise TypeError("`max_iter` sets the length of the trace, so make it a Python int.")
        return max_iter.astype(jnp.int32)
    if isinstance(max_iter, np.ndarray | jax.Array) and max_iter.ndim == 0:
        max_iter = max_iter.item()
    if not isinstance(max_iter, numbers.Real) or max_iter < 0 or float(max_iter) % 1 != 0:
        raise ValueError(f"`max_iter` must be a whole number, 0 or more; got {max_iter!r}.")
    return np.int32(min(float(max_iter), 2**31 - 1))


def start_leaves(x0: PyTree) -> PyTree:
    """x0 with every leaf an array or a float. Its structure is the user's, lists included."""
    return jax.tree.map(lambda leaf: as_numbers("x0", leaf), x0)


def unknowns(x0: PyTree) -> PyTree:
    """x0 as arrays of single or double precision, none weakly typed."""
    x = jax.tree.map(lambda leaf: leaf.astype(leaf.dtype), as_floats(x0))
    if not jax.tree.leaves(x):
        raise ValueError("`x0` holds no arrays; pass the starting point, such as jnp.zeros(n).")
    for leaf in jax.tree.leaves(x):
        if jnp.finfo(leaf.dtype).bits < 32:
            raise TypeError(
                f"`x0` is {leaf.dtype}, too coarse to measure curvature from differences of "
                "gradients; cast it to float32."
            )
    return x


def scalar_function(
    f: Callable[..., Any], args: tuple[Any, ...], has_aux: bool
) -> Callable[[PyTree], tuple[Array, Any]]:
    """x ↦ (f(x, *args), aux), which checks the form of f's output."""

    def checked(x: PyTree) -> tuple[Array, Any]:
        output = f(x, *args)
        is_pair = isinstance(output, tuple | list) and len(output) == 2
        if has_aux and not is_pair:
            raise TypeError("`has_aux` is set, so `f` must return a pair (value, aux).")
        value, aux = output if has_aux else (output, None)
        if not isinstance(value, jax.Array | np.ndarray | numbers.Number):
            remedy = "return one number"
            if is_pair and not has_aux:
                remedy = "pass has_aux=True, or use jax.custom_vjp if the second is a gradient"
            raise TypeError(f"`f` must return a scalar, not {type(value).__name__}; {remedy}.")
        value = as_floats(value)
        if value.ndim != 0:
            raise ValueError(f"`f` must return a scalar, not shape {value.shape}; sum its terms.")
        if jnp.iscomplexobj(value):
            raise TypeError("`f` must return a real scalar; take jnp.real or jnp.abs of it.")
        if jnp.finfo(value.dtype).bits < 32:
            raise TypeError(f"`f` returns {value.dtype}, which is too coarse; compute in float32.")
        return value, aux

    return checked


def prox_form(prox: PyTree) -> None:
    for part in jax.tree.leaves(prox, is_leaf=is_part):
        if isinstance(part, type):
            raise TypeError(f"`prox` is the class {part.__name__}; call it to make an instance.")
        if not is_part(part):
            raise TypeError(
                "`prox` must be None, a callable prox(v, stepsize) such as prox.L1(0.1), or a "
                f"pytree of those; found {type(part).__name__}."
            )
        refuse_foreign(part)


def prox_output(prox: Blocks, x: PyTree) -> PyTree:
    """The prox at x, which must be laid out like x."""
    try:
        prox.map(lambda *_: None, x)
    except ValueError:
        raise ValueError(
            f"`prox` has structure {jax.tree.structure(prox.parts, is_leaf=is_part)}, which does "
            f"not fit x0's {jax.tree.structure(x)}; give one prox, or one (or None) for each part."
        ) from None
    output = prox(x, jnp.ones((), tree.real_dtype(x)))
    given, got = jax.tree.map(np.shape, x), jax.tree.map(np.shape, output)
    if jax.tree.flatten(given) != jax.tree.flatten(got):
        raise ValueError(
            f"`prox` must return the structure and shapes that it is given, {given}, but returned "
            f"{got}; make it return a point like x0."
        )
    return output
