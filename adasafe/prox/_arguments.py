"""Fitting parameters to x, with a sentence for each way in which they may not fit."""

import operator
from collections.abc import Callable
from typing import Any, TypeAlias

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from adasafe._jax import tree
from adasafe._jax.node import Requirement
from adasafe._jax.tree import PyTree

Axis: TypeAlias = int | tuple[int, ...]


def as_floats(x: PyTree) -> PyTree:
    """Every leaf as a JAX array of a floating or complex dtype."""

    def convert(leaf: Any) -> Array:
        leaf = jnp.asarray(leaf)
        return leaf if jnp.issubdtype(leaf.dtype, jnp.inexact) else leaf.astype(float)

    return jax.tree.map(convert, x)


def _spread(name: str, parameter: PyTree, x: PyTree) -> PyTree:
    try:
        return tree.spread(parameter, x)
    except ValueError:
        raise ValueError(
            f"`{name}` has structure {jax.tree.structure(parameter)} but x has "
            f"{jax.tree.structure(x)}; pass one number, one array, or a pytree like x."
        ) from None


def _broadcasts(shape: tuple[int, ...], target: tuple[int, ...]) -> bool:
    trailing = zip(shape[::-1], target[::-1], strict=False)
    return len(shape) <= len(target) and all(size in (1, wanted) for size, wanted in trailing)


def cast(name: str, value: Any, leaf: Array) -> Array:
    """`value` in the dtype and rank of `leaf`, unless that would drop an imaginary part."""
    if jnp.iscomplexobj(value) and not jnp.iscomplexobj(leaf):
        raise TypeError(f"`{name}` is complex where a real number is needed; pass its real part.")
    return tree.like(value, leaf)


def fitted(name: str, parameter: PyTree, x: PyTree, *, real: bool = True) -> PyTree:
    """A parameter laid out like x: one array per leaf, which broadcasts to that leaf."""

    def fit(value: Any, leaf: Array) -> Array:
        if not _broadcasts(np.shape(value), leaf.shape):
            raise ValueError(
                f"`{name}` has shape {np.shape(value)}, which does not broadcast to x's shape "
                f"{leaf.shape}; pass a scalar or one value per coordinate, and use jax.vmap to "
                "try several."
            )
        return cast(name, value, jnp.real(leaf) if real else leaf)

    return jax.tree.map(fit, _spread(name, parameter, x), x)


def per_slice(name: str, parameter: PyTree, x: PyTree, axis: Axis) -> PyTree:
    """Like `fitted`, for a parameter with one value for each slice along `axis`."""

    def fit(value: Any, leaf: Array) -> Array:
        axes = axes_of(leaf, axis)
        slices = tuple(size for i, size in enumerate(leaf.shape) if i not in axes)
        if not _broadcasts(np.shape(value), slices):
            raise ValueError(
                f"`{name}` has shape {np.shape(value)}, but x without axis {axis} has shape "
                f"{slices}; pass a scalar or an array of that shape."
            )
        value = cast(name, value, jnp.zeros(slices, tree.real_dtype(leaf)))
        return jnp.expand_dims(jnp.broadcast_to(value, slices), axes)

    return jax.tree.map(fit, _spread(name, parameter, x), x)


def map_leaves(function: Callable[..., Array], x: PyTree, **parameters: PyTree) -> PyTree:
    """Apply `function(leaf, *parameters)` to each leaf, with real parameters fitted to it."""
    x = as_floats(x)
    return jax.tree.map(function, x, *(fitted(name, p, x) for name, p in parameters.items()))


def scalar(name: str, value: Any, x: PyTree) -> Array:
    """A parameter that must be one real number, in the precision of x."""
    if not jax.tree_util.all_leaves([value]) or np.shape(value) != ():
        raise ValueError(
            f"`{name}` has shape {jax.tree.map(np.shape, value)}, but this prox takes only one; "
            "pass a scalar, and use jax.vmap to try several."
        )
    return cast(name, value, jnp.zeros((), tree.real_dtype(x)))


def as_axis(axis: Any) -> Axis | None:
    """An axis or several, in a form that can be a static field."""
    try:
        if isinstance(axis, tuple | list):
            return tuple(map(operator.index, axis))
        return None if axis is None else operator.index(axis)
    except TypeError:
        raise TypeError(f"`axis` is {axis!r}; pass a Python integer or a tuple of them.") from None


def as_count(name: str, count: Any, least: int = 0) -> int:
    """A number that can be a static field."""
    try:
        count = operator.index(count)
    except TypeError:
        raise TypeError(f"`{name}` is {count!r}; pass a Python integer.") from None
    if count < least:
        raise ValueError(f"`{name}` is {count}; pass {least} or more.")
    return count


def axes_of(leaf: Array, axis: Axis) -> tuple[int, ...]:
    axes = axis if isinstance(axis, tuple) else (axis,)
    if not all(-leaf.ndim <= i < leaf.ndim for i in axes):
        raise ValueError(
            f"`axis` is {axis}, but x has a leaf of shape {leaf.shape}; pass an axis that it has, "
            "or give that leaf a prox of its own."
        )
    return tuple(i % leaf.ndim for i in axes)


def require_real(prox: object, x: PyTree) -> None:
    if any(jnp.iscomplexobj(leaf) for leaf in jax.tree.leaves(x)):
        raise TypeError(
            f"`prox` is {type(prox).__name__}, which needs ordered numbers, but x is complex; "
            "make the real and imaginary parts separate leaves."
        )


def finite(name: str, value: PyTree) -> Requirement:
    message = f"`{name}` must be finite; replace its NaN or infinite entries."
    return Requirement(lambda v: abs(v) < np.inf, (value,), message)


def on_host_if_known(values: PyTree) -> tuple[Any, PyTree]:
    """NumPy and NumPy arrays, so that a check can raise even inside `jit`; else their JAX kin."""
    traced = tree.is_traced(values)
    xp = jnp if traced else np
    return xp, jax.tree.map(xp.asarray, jax.lax.stop_gradient(values) if traced else values)
