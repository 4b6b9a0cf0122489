"""The loss's Hessian on a list of coordinates, in time that follows the length of the list."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from adasafe._jax import kernel
from adasafe._jax.kernel import read, write
from adasafe._jax.tree import matmul
from adasafe._linear.model import Model

# A Gram matrix squares the condition number, so float32 data needs it in double precision.
DTYPE = np.dtype("float64")


class Bends(NamedTuple):
    """Each row's Hessian is diag(own) − shared sharedᵀ. Both are (rows, outputs), or None."""

    own: Array | None  # None for all ones
    shared: Array | None

    @classmethod
    def at(cls, model: Model, z: Array) -> "Bends":
        loss, shape = model.loss, (len(z), model.outputs)
        if loss.is_quadratic and loss.weights is None:
            return cls(None, None)
        own, shared = loss.weighted(loss.curvatures(z)).reshape(shape), loss.coupling(z)
        if shared is not None and loss.weights is not None:
            shared *= jnp.sqrt(loss.weights)[:, None]
        return cls(own, shared)

    def times(self, dz: Array) -> Array:
        image = dz if self.own is None else self.own.reshape(dz.shape) * dz
        if self.shared is None:
            return image
        return image - self.shared * jnp.sum(self.shared * dz, axis=1, keepdims=True)


def whole(model: Model, bends: Bends) -> Array:
    """For a dense matrix."""
    every, A = kernel.positions(model.size), model.loss.A
    columns = A.astype(DTYPE) if model.size == A.shape[1] else _columns(model, every)
    return _tiles(model, bends, every, columns)(every, columns)


def extended(
    model: Model, bends: Bends, gram: Array, chosen: Array, old: Array, new: Array, chunk: int
) -> Array:
    """For a dense matrix, from the first `old` of the chosen coordinates to the first `new`."""

    def add_band(i: Array, gram: Array) -> Array:
        band = read(chosen, i, width=chunk)
        columns = _columns(model, band)
        tile_with = _tiles(model, bends, band, columns)

        def add_tile(j: Array, gram: Array) -> Array:
            other = read(chosen, j, width=chunk)
            tile = tile_with(other, _columns(model, other))
            return write(write(gram, tile, i, j), tile.T, j, i)

        return kernel.repeat(i, add_tile, write(gram, tile_with(band, columns), i, i), chunk)

    return kernel.repeat(new, add_band, gram, chunk, start=old)


def _columns(model: Model, coordinates: Array) -> Array:
    A, features = model.loss.A, (coordinates // model.outputs)[None]
    place = A.at[kernel.positions(len(A))[:, None], features]
    columns = place.get(mode="clip", wrap_negative_indices=False).astype(DTYPE)
    return jnp.where(features < A.shape[1], columns, 1) if model.loss.intercept else columns


def _tiles(model: Model, bends: Bends, band: Array, left: Array) -> Callable[[Array, Array], Array]:
    """From other coordinates and their columns to their tile in this band, which is bent once."""
    own, shared = jax.tree.map(lambda part: part.astype(DTYPE), bends)
    down = band % model.outputs
    bent = left if own is None else (own if model.outputs == 1 else own[:, down]) * left
    coupled = left if shared is None else shared[:, down] * left

    def tile(other: Array, right: Array) -> Array:
        products, across = matmul(bent.T, right), other % model.outputs
        if model.outputs > 1:
            products = jnp.where(down[:, None] == across[None], products, 0)
        if shared is None:
            return products
        return products - matmul(coupled.T, shared[:, across] * right)

    return tile
