"""The same Hessian for a sparse matrix: the outer products of its rows, added up in one kernel."""

import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from adasafe._jax import kernel, sharding
from adasafe._jax.kernel import read, write
from adasafe._linear.gram import Bends
from adasafe._linear.model import Model


class _Entries(NamedTuple):
    """The stored entries, once for each output."""

    places: Array  # −1 for those outside the set, and for zeros
    values: Array
    rows: Array  # of each piece
    intercepts: Array | None  # their places
    outputs: Array | None  # the one that each place feeds, if there are several
    bends: Bends


class _Row(NamedTuple):
    """Its entries that have a place."""

    places: Array
    values: Array
    length: Array

    def plus(self, place: Array, value: Array | int) -> "_Row":
        length = jnp.minimum(self.length + (place >= 0).astype(np.int32), len(self.places) - 1)
        return _Row(
            write(self.places, place, self.length), write(self.values, value, self.length), length
        )


def formed(
    model: Model, bends: Bends, gram: Array, chosen: Array, places: Array, count: Array
) -> Array:
    """On the first `count` of the chosen coordinates, in the buffer `gram`."""
    A, outputs, places = model.loss.A, model.outputs, places.reshape(-1, model.outputs)
    values = jnp.broadcast_to(A.values[..., None], (*A.values.shape, outputs))
    entries = _Entries(
        places=jnp.where(values == 0, -1, places.at[A.columns].get(mode="clip")).ravel(),
        values=values.ravel().astype(gram.dtype),
        rows=A.rows,
        intercepts=places[-1] if model.loss.intercept else None,
        outputs=chosen % outputs if outputs > 1 else None,
        bends=jax.tree.map(lambda part: part.astype(gram.dtype), bends),
    )
    return kernel.fused(functools.partial(_sum_of_rows, A.shape[0]), gram, count, entries)


def _sum_of_rows(rows: int, gram: Array, count: Array, entries: _Entries) -> Array:
    pieces, capacity = len(entries.rows), len(gram)
    width = len(entries.places) // pieces

    def take(carry: tuple[_Row, Array]) -> tuple[_Row, Array]:
        def one(k: Array, row: _Row) -> _Row:
            entry = carry[1] * width + k
            return row.plus(read(entries.places, entry), read(entries.values, entry))

        return kernel.repeat(width, one, carry[0]), carry[1] + 1

    def add_row(i: Array, carry: tuple[Array, _Row, Array]) -> tuple[Array, _Row, Array]:
        gram, row = carry[0], carry[1]._replace(length=jnp.int32(0))
        if (free := entries.intercepts) is not None:
            row = kernel.repeat(len(free), lambda k, row: row.plus(read(free, k), 1), row)
        row, piece = sharding.while_loop(
            lambda c: (c[1] < pieces) & (read(entries.rows, c[1]) == i), take, (row, carry[2])
        )
        return (
            kernel.repeat(row.length, functools.partial(_add_pairs, entries, i, row), gram),
            row,
            piece,
        )

    gram = kernel.repeat(count, lambda i, gram: write(gram, jnp.zeros(capacity), i, 0), gram)
    places, values = (jnp.zeros(capacity + 1, dtype) for dtype in (np.int32, gram.dtype))
    first = gram, _Row(places, values, jnp.int32(0)), jnp.int32(0)
    return kernel.repeat(count, _symmetrise, kernel.repeat(rows, add_row, first)[0])


def _add_pairs(entries: _Entries, i: Array, row: _Row, a: Array, gram: Array) -> Array:
    """Of row i's entry a with those before it, and half of its square."""
    (own, shared), place, value = entries.bends, read(row.places, a), read(row.values, a)
    output = 0 if entries.outputs is None else read(entries.outputs, place)
    bent = value if own is None else value * read(own, i, output)

    def add(b: Array, gram: Array) -> Array:
        other, weight = read(row.places, b), bent
        if entries.outputs is not None:
            its_output = read(entries.outputs, other)
            weight = jnp.where(its_output == output, bent, 0)
            if shared is not None:
                weight -= value * read(shared, i, output) * read(shared, i, its_output)
        term = jnp.where(b == a, weight / 2, weight) * read(row.values, b)
        return write(gram, read(gram, place, other) + term, place, other)

    return kernel.repeat(a + 1, add, gram)


def _symmetrise(i: Array, gram: Array) -> Array:
    """Make row and column i their sum, up to the diagonal."""
    column = lax.dynamic_slice_in_dim(gram, i, 1, axis=1)[:, 0]
    sums = read(gram, i, 0, width=len(gram)) + column
    return kernel.repeat(
        i + 1, lambda j, g: write(write(g, read(sums, j), j, i), read(sums, j), i, j), gram
    )
