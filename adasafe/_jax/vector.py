"""Pytrees with arithmetic operators, for code that should read like its formulas."""

import operator
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from adasafe._jax import tree
from adasafe._jax.node import Node
from adasafe._jax.tree import PyTree


class Vector(Node):
    """`*` and `/` act entry by entry, with a real factor; `@` is the real inner product."""

    leaves: PyTree
    __array_ufunc__ = None  # so that a NumPy scalar on the left defers to us

    def map(self, function: Callable[..., Array], *others: "Vector") -> "Vector":
        return Vector(jax.tree.map(function, self.leaves, *(other.leaves for other in others)))

    def _combine(self, operation: Callable[..., Array], other: Any) -> "Vector":
        if isinstance(other, Vector):
            return self.map(lambda a, b: operation(a, tree.like(b, a)), other)
        return self.map(lambda a: operation(a, tree.like(other, a)))

    def __add__(self, other: Any) -> "Vector":
        return self._combine(operator.add, other)

    def __sub__(self, other: Any) -> "Vector":
        return self._combine(operator.sub, other)

    def __mul__(self, factor: Any) -> "Vector":
        return self._combine(operator.mul, factor)

    __rmul__ = __mul__

    def __truediv__(self, divisor: Any) -> "Vector":
        return self._combine(operator.truediv, divisor)

    def __rtruediv__(self, numerator: Any) -> "Vector":
        return self.map(lambda a: tree.like(numerator, a) / a)

    def __neg__(self) -> "Vector":
        return self.map(operator.neg)

    def __matmul__(self, other: "Vector") -> Array:
        return Vector(tree.products(self.leaves, other.leaves)).sum()

    def sum(self) -> Array:
        # XLA compiles a reduction with two results to one kernel, and one with a single to three.
        return tree.totals({"sum": self.leaves, "spare": self.zeros().leaves})["sum"]

    def norm(self, metric: "Vector") -> Array:
        return jnp.sqrt(self @ (self * metric))

    def dual_norm(self, metric: "Vector") -> Array:
        return jnp.sqrt(self @ (self / metric))

    @property
    def is_complex(self) -> bool:
        return any(map(jnp.iscomplexobj, jax.tree.leaves(self.leaves)))

    def zeros(self) -> "Vector":
        return self.map(jnp.zeros_like)

    def ones(self) -> "Vector":
        """Real, so that it can serve as a metric."""
        return self.map(lambda leaf: jnp.ones_like(jnp.real(leaf)))

    def spelled_out(self, metric: PyTree) -> "Vector":
        """With an entry for each of ours, from a scalar, a prefix of our tree, or None for ones."""
        return self.ones() if metric is None else Vector(tree.scale(metric, self.ones().leaves))

    def norms_of_parts(self, metric: "Vector") -> Array:
        pairs = zip(self.leaves, metric.leaves, strict=True)
        return jnp.stack([Vector(v).norm(Vector(w)) for v, w in pairs])

    def noise(self, seed: Any) -> "Vector":
        """Entries of either sign, between ½ and 1½ in size. `jax.random` is slow to compile."""
        structure: Any
        leaves, structure = jax.tree.flatten(self.leaves)
        keys = (jnp.asarray(seed, jnp.uint32) * len(leaves) + i for i in range(len(leaves)))
        return Vector(structure.unflatten(map(_noise_like, leaves, keys)))


def dots(**pairs: tuple[Vector, Vector]) -> dict[str, Array]:
    """Several inner products, in one pass."""
    return tree.totals({name: tree.products(a.leaves, b.leaves) for name, (a, b) in pairs.items()})


def _noise_like(leaf: Array, key: Array) -> Array:
    bits = jax.lax.iota(jnp.uint32, leaf.size).reshape(leaf.shape) + key * np.uint32(0x9E3779B9)
    for multiplier in np.array([0x85EBCA6B, 0xC2B2AE35], np.uint32):  # MurmurHash3's constants
        bits = (bits ^ (bits >> 15)) * multiplier
    uniform = (bits >> 8).astype(jnp.float32) / 2**23 - 1
    return jnp.zeros_like(leaf) + (
        uniform + jnp.where(uniform < 0, -0.5, 0.5).astype(jnp.float32)
    ).astype(leaf.dtype)
