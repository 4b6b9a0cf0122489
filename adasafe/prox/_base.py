"""What every built-in prox offers, and the helpers that they share."""

from collections.abc import Callable
from typing import Any, ClassVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from adasafe import _tree as tree
from adasafe._node import Node
from adasafe._tree import PyTree


class Prox(Node):
    """A convex function g, known through its proximal map."""

    _separable: ClassVar[bool] = False  # g is a sum over coordinates

    def __call__(self, v: PyTree, stepsize: ArrayLike = 1.0) -> PyTree:
        """The minimiser of g(x) + ‖x − v‖² / (2 stepsize)."""
        raise NotImplementedError

    def value(self, x: PyTree) -> Array:
        """g(x); for a set, 0 inside it (rounding allowed for) and infinity outside."""
        raise NotImplementedError

    def _coarsen(self, metric: PyTree) -> PyTree:
        """The nearest diagonal metric under which this map can still be computed.

        `metric` is shaped like x. The stepsize of a later call may be any multiple of the
        result's reciprocal.
        """
        return metric if self._separable else uniform_metric(metric)


class Constraint(Prox):
    """The indicator of a convex set, whose proximal map is the projection."""

    def value(self, x: PyTree) -> Array:
        x = jax.lax.stop_gradient(as_floats(x))
        nearest = jax.lax.stop_gradient(self)(x)
        slack = tree.epsilon(x) ** 0.5 * tree.norm(x)
        inside = tree.norm(tree.sub(nearest, x)) <= slack
        return jnp.where(inside, 0, jnp.inf).astype(tree.real_dtype(x))


def uniform_metric(metric: PyTree) -> Array:
    """One scale for all coordinates."""
    return tree.total(metric) / max(1, sum(np.size(leaf) for leaf in jax.tree.leaves(metric)))


def as_floats(x: PyTree) -> PyTree:
    """Every leaf as a JAX array of a floating or complex dtype."""

    def convert(leaf: Any) -> Array:
        leaf = jnp.asarray(leaf)
        return leaf if jnp.issubdtype(leaf.dtype, jnp.inexact) else leaf.astype(float)

    return jax.tree.map(convert, x)


def fitted(name: str, parameter: PyTree, x: PyTree, *, real: bool = True) -> PyTree:
    """A parameter laid out like x: one array per leaf, which broadcasts to that leaf."""
    try:
        per_leaf = tree.spread(parameter, x)
    except ValueError:
        raise ValueError(
            f"`{name}` has structure {jax.tree.structure(parameter)} but x has "
            f"{jax.tree.structure(x)}; pass one number, one array, or a pytree like x."
        ) from None

    def fit(value: Any, leaf: Array) -> Array:
        shape = np.shape(value)
        trailing = zip(shape[::-1], leaf.shape[::-1], strict=False)
        if len(shape) > leaf.ndim or any(size not in (1, wanted) for size, wanted in trailing):
            raise ValueError(
                f"`{name}` has shape {shape}, which does not broadcast to x's shape {leaf.shape}; "
                "pass a scalar or one value per coordinate, and use jax.vmap to try several."
            )
        return tree.like(value, jnp.real(leaf) if real else leaf)

    return jax.tree.map(fit, per_leaf, x)


def map_leaves(function: Callable[..., Array], x: PyTree, **parameters: PyTree) -> PyTree:
    """Apply `function(leaf, *parameters)` to each leaf, with real parameters fitted to it."""
    x = as_floats(x)
    return jax.tree.map(function, x, *(fitted(name, p, x) for name, p in parameters.items()))


def require_real(prox: Prox, x: PyTree) -> None:
    if any(jnp.iscomplexobj(leaf) for leaf in jax.tree.leaves(x)):
        raise TypeError(
            f"`prox` is {type(prox).__name__}, which needs ordered numbers, but x is complex; "
            "make the real and imaginary parts separate leaves."
        )
