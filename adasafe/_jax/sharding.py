"""Keep loops well typed when their arrays are spread over devices.

Inside `jax.shard_map` an array's type says along which mesh axes it differs between devices. A
loop's carry may not change that type, and the gradient at an x that does not differ would be
summed over the devices. The `vary` functions mend both, and do nothing elsewhere. The other
functions read how arrays are sharded outside `shard_map`.
"""

import contextlib
from collections.abc import Callable
from typing import Any, TypeVar

import jax
import numpy as np

from adasafe._jax.tree import PyTree

Carry = TypeVar("Carry")


def is_manual() -> bool:
    """Whether this is inside `jax.shard_map`."""
    return bool(jax.sharding.get_abstract_mesh().manual_axes)


def varying_axes(values: PyTree) -> frozenset[Any]:
    types = (jax.typeof(leaf) for leaf in jax.tree.leaves(values))
    return frozenset().union(*(kind.manual_axis_type.varying for kind in types))


def vary_like(values: Carry, model: PyTree) -> Carry:
    """`values`, each marked as differing between devices wherever any leaf of `model` does."""
    if not is_manual():
        return values
    axes = varying_axes(model)

    def mark(leaf: Any) -> Any:
        missing = tuple(sorted(axes - varying_axes(leaf), key=str))
        return jax.lax.pcast(leaf, missing, to="varying") if missing else leaf

    return jax.tree.map(mark, values) if axes else values


def vary_together(values: Carry) -> Carry:
    return vary_like(values, values)


def while_loop(
    running: Callable[[Carry], Any], step: Callable[[Carry], Carry], carry: Carry
) -> Carry:
    """`lax.while_loop`, for a carry that mixes constants with a device's own values."""
    return jax.lax.while_loop(running, lambda c: vary_like(step(c), c), vary_together(carry))


def apply_if(condition: Any, function: Callable[[Carry], Carry], value: Carry) -> Carry:
    """`function(value)` or `value`. Unlike `lax.cond`, it costs nothing if no instance needs it."""
    once = while_loop(lambda c: c[0], lambda c: (c[0] & False, function(c[1])), (condition, value))
    return once[1]


def splits_batch(values: PyTree, batched: PyTree) -> bool:
    """Whether the leading axis of a batched leaf is explicitly sharded."""
    pairs = zip(jax.tree.leaves(values), jax.tree.leaves(batched), strict=True)
    return any(flag and jax.typeof(leaf).sharding.spec[0] is not None for leaf, flag in pairs)


def is_split(values: PyTree) -> bool:
    """Whether the type of any of these arrays says that it is split over several devices."""
    specs = (jax.typeof(leaf).sharding.spec for leaf in jax.tree.leaves(values))
    return any(axis is not None for spec in specs for axis in spec)


def is_spread(values: PyTree) -> bool:
    """Whether the compiler may be splitting any of these arrays over several devices."""
    meshes = (jax.typeof(leaf).sharding.mesh for leaf in jax.tree.leaves(values))
    return is_split(values) or any(mesh.shape[a] > 1 for mesh in meshes for a in mesh.auto_axes)


def in_mesh_of(values: PyTree) -> contextlib.AbstractContextManager[Any]:
    """The mesh of explicitly sharded arrays, without which JAX cannot differentiate over them."""
    meshes = (
        jax.typeof(v).sharding.mesh for v in jax.tree.leaves(values) if isinstance(v, jax.Array)
    )
    mesh = next((mesh for mesh in meshes if not mesh.empty and mesh.explicit_axes), None)
    if mesh is None or not jax.sharding.get_abstract_mesh().empty:
        return contextlib.nullcontext()
    return jax.sharding.use_abstract_mesh(mesh)


def within_reach(values: PyTree) -> PyTree:
    """NumPy copies of known arrays. Those that span processes stay, for JAX to reduce in place."""
    is_local = all(getattr(v, "is_fully_addressable", True) for v in jax.tree.leaves(values))
    return jax.tree.map(np.asarray, values) if is_local else values
