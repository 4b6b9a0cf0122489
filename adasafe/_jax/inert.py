"""Leaves that are no numbers, such as a network's activations, ride in a pytree's structure."""

from typing import Any

import jax
import numpy as np

from adasafe._jax.code import Keyed
from adasafe._jax.tree import PyTree


@jax.tree_util.register_static
class _Inert(Keyed):
    """A node with no leaves."""


def hidden(tree: PyTree) -> PyTree:
    return jax.tree.map(_hide, tree)


def shown(tree: PyTree) -> PyTree:
    """The user's own form of a `hidden` tree."""
    if not any(map(_is_inert, jax.tree.leaves(tree, is_leaf=_is_inert))):
        return tree
    return jax.tree.map(
        lambda node: node.value if _is_inert(node) else node, tree, is_leaf=_is_inert
    )


def _is_inert(node: Any) -> bool:
    return isinstance(node, _Inert)


def _hide(leaf: Any) -> Any:
    is_key = isinstance(leaf, jax.Array) and jax.dtypes.issubdtype(leaf.dtype, jax.dtypes.prng_key)
    if is_key and isinstance(leaf, jax.core.Tracer):
        raise TypeError(
            "`x0` holds a traced random key; pass the parameters alone, as nnx.split or "
            "equinox.partition gives them, and let `f` close over the rest."
        )
    is_number = isinstance(leaf, int | float | complex | np.number) and not isinstance(leaf, bool)
    is_array = hasattr(leaf, "__array__") or hasattr(leaf, "shape")
    if is_number or (is_array and not is_key):
        return leaf
    return _Inert(leaf if isinstance(leaf, str | bool) else id(leaf), leaf)
