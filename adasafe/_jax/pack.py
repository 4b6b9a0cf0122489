"""Hold the scalars of a loop's state in one vector.

XLA compiles a kernel for each result of a loop's body, and a pool gathers and scatters each. So the
time to compile a loop follows the number of its arrays, more than the arithmetic on them.
"""

import functools
from collections.abc import Callable
from typing import Any, Generic, NamedTuple, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from adasafe._jax import tree

State = TypeVar("State")


class Packed(NamedTuple):
    scalars: dict[str, Array]  # by dtype
    others: list[Array]


class Packing(Generic[State]):
    def __init__(self, state: State) -> None:
        self._structure: Any
        leaves, self._structure = jax.tree.flatten(state)
        self._dtypes = [jnp.result_type(leaf) for leaf in leaves]
        # float64 holds the counts and flags too.
        has_double = np.dtype("float64") in self._dtypes
        self._groups: dict[str, list[int]] = {}
        self._others: list[int] = []
        for index, (leaf, dtype) in enumerate(zip(leaves, self._dtypes, strict=True)):
            name = "float64" if has_double else dtype.name if dtype.kind == "f" else "int32"
            (self._others if jnp.ndim(leaf) else self._groups.setdefault(name, [])).append(index)

    def pack(self, state: State) -> Packed:
        leaves = jax.tree.leaves(state)
        scalars = {
            name: stacked([lax.convert_element_type(leaves[i], name) for i in indices])
            for name, indices in self._groups.items()
        }
        return Packed(scalars, [leaves[index] for index in self._others])

    def unpack(self, packed: Packed) -> State:
        leaves = dict(zip(self._others, packed.others, strict=True))
        for name, indices in self._groups.items():
            for place, index in enumerate(indices):
                entry = lax.index_in_dim(packed.scalars[name], place, keepdims=False)
                leaves[index] = lax.convert_element_type(entry, self._dtypes[index])
        return self._structure.unflatten(leaves[index] for index in sorted(leaves))

    def loop(
        self,
        run: Callable[..., Packed],
        running: Callable[[State], Any],
        step: Callable[[State], State],
        state: State,
    ) -> State:
        """`run(running, step, state)`, on the packed state."""
        first = self.pack(state)
        # Batched from the start, or `vmap` would trace the body again to find out that they are.
        flag = functools.reduce(jnp.logical_or, (v[0] != 0 for v in first.scalars.values()))
        first = first._replace(others=tree.where(flag, first.others, first.others))
        last = run(
            lambda packed: running(self.unpack(packed)),
            lambda packed: self.pack(step(self.unpack(packed))),
            first,
        )
        return self.unpack(last)


def stacked(scalars: list[Array]) -> Array:
    """XLA does not fuse a concatenation of scalars with their computation, but does fuse this."""
    masks = np.eye(len(scalars), dtype=bool)
    vector = jnp.zeros(len(scalars), scalars[0].dtype)
    for mask, scalar in zip(masks, scalars, strict=True):
        vector = lax.select(mask, lax.broadcast(scalar, mask.shape), vector)
    return vector
