"""The same problem over one real vector, so that a pytree of many leaves compiles like one."""

import dataclasses
import itertools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from adasafe._jax import tree
from adasafe._jax.node import STATIC
from adasafe._jax.tree import PyTree
from adasafe._jax.vector import Vector
from adasafe._method.measure import Point
from adasafe._method.problem import Blocks, Problem


class Layout(NamedTuple):
    """A complex leaf gives its real parts, then its imaginary ones. They share their metric."""

    like: PyTree  # x's shapes and dtypes; None if x is to stay as it is

    def pack(self, x: PyTree, is_metric: bool = False) -> PyTree:
        if self.like is None:
            return x
        parts: list[Array] = []
        for leaf, like in zip(*map(jax.tree.leaves, (x, self.like)), strict=True):
            both = (leaf, leaf) if is_metric else (jnp.real(leaf), jnp.imag(leaf))
            parts += both if jnp.iscomplexobj(like) else [leaf]
        return jnp.concatenate([part.ravel().astype(tree.real_dtype(self.like)) for part in parts])

    def unpack(self, vector: PyTree, is_metric: bool = False) -> PyTree:
        if self.like is None:
            return vector
        structure: Any
        likes, structure = jax.tree.flatten(self.like)
        sizes = [like.size * (1 + jnp.iscomplexobj(like)) for like in likes]
        pieces = jnp.split(vector, list(itertools.accumulate(sizes))[:-1])

        def leaf(piece: Array, like: Any) -> Array:
            piece = piece.astype(jnp.finfo(like.dtype).dtype)
            if not jnp.iscomplexobj(like):
                return piece.reshape(like.shape)
            real, imaginary = piece.reshape(2, *like.shape)
            return (real + imaginary) / 2 if is_metric else jax.lax.complex(real, imaginary)

        return structure.unflatten(map(leaf, pieces, likes))

    def applied(self, problem: Problem) -> Problem:
        if self.like is None:
            return problem

        def evaluate(vector: Array) -> Point:
            point = problem.evaluate(self.unpack(vector))
            return Point(vector, point.value, self.pack(point.grad))

        prox = _FlatBlocks(problem.prox.parts, self)
        return Problem(lambda vector: problem.f(self.unpack(vector)), evaluate, prox)


class _FlatBlocks(Blocks):
    layout: Layout = dataclasses.field(metadata=STATIC)

    def __call__(self, v: Array, stepsize: PyTree = 1.0) -> Array:
        layout = self.layout
        stepsizes = layout.unpack(stepsize, is_metric=True) if jnp.ndim(stepsize) else stepsize
        return layout.pack(Blocks(self.parts)(layout.unpack(v), stepsizes))

    def value(self, x: Array) -> Array:
        return Blocks(self.parts).value(self.layout.unpack(x))

    def penalty(self, x: Array) -> Array:
        return Blocks(self.parts).penalty(self.layout.unpack(x))

    def has_value(self, x: Array) -> bool:
        return Blocks(self.parts).has_value(self.layout.unpack(x))

    def coarsen(self, metric: Vector) -> Vector:
        coarse = Blocks(self.parts).coarsen(Vector(self.layout.unpack(metric.leaves, True)))
        return Vector(self.layout.pack(coarse.leaves, is_metric=True))

    @property
    def is_separable(self) -> bool:  # type: ignore[override]
        is_real = not any(map(jnp.iscomplexobj, jax.tree.leaves(self.layout.like)))
        return is_real and Blocks(self.parts).is_separable
