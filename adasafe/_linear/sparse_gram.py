"""The same Hessian for a sparse matrix: the outer products of its rows, added up in one kernel."""

import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from adasafe._jax import kernel
from adasafe._jax.kernel import fetch, read, write
from adasafe._linear.gram import Bends
from adasafe._linear.model import Model

PAIRS = 4  # in one turn of a loop, whose own cost is about that of a pair


class _Entries(NamedTuple):
    """The stored entries. Each counts once for every output."""

    columns: Array
    values: Array
    rows: Array  # of each piece
    places: Array  # by column and output; −1 outside the set
    outputs: Array | None  # the one that each place feeds, if there are several
    bends: Bends

    def at(self, entry: Array) -> tuple[Array, Array, Array]:
        """Its row, place and value."""
        outputs, width = np.int32(self.places.shape[1]), len(self.values) // len(self.rows)
        k = lax.div(entry, outputs)
        place = fetch(self.places, fetch(self.columns, k), lax.rem(entry, outputs))
        return fetch(self.rows, lax.div(k, np.int32(width))), place, fetch(self.values, k)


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
    A, outputs = model.loss.A, model.outputs
    entries = _Entries(
        columns=A.columns.ravel(),
        values=A.values.ravel(),
        rows=A.rows,
        places=places.reshape(-1, outputs),
        outputs=chosen % outputs if outputs > 1 else None,
        bends=jax.tree.map(lambda part: part.astype(gram.dtype), bends),
    )
    scratch = jnp.zeros(A.values.size * outputs, np.int32)
    add_up = functools.partial(_sum_of_rows, A.shape[0], model.loss.intercept)
    return kernel.fused(add_up, gram, count, entries, scratch)


def _sum_of_rows(
    rows: int, intercept: bool, gram: Array, count: Array, entries: _Entries, scratch: Array
) -> Array:
    def sift(entry: Array, carry: tuple[Array, Array]) -> tuple[Array, Array]:
        """With no branch to mispredict, as most entries are outside the set."""
        (kept, length), (_, place, value) = carry, entries.at(entry)
        return write(kept, entry, length), length + ((place >= 0) & (value != 0)).astype(np.int32)

    capacity, zero = len(gram), jnp.int32(0)
    kept, length = kernel.repeat(len(scratch), sift, (scratch, zero))
    gram = kernel.repeat(count, lambda i, gram: write(gram, jnp.zeros(capacity), i, 0), gram)
    blank = _Row(jnp.zeros(capacity + 1, np.int32), jnp.zeros(capacity + 1, gram.dtype), zero)
    if intercept:  # its ones lead every row
        last, outputs = entries.places.shape[0] - 1, entries.places.shape[1]
        blank = kernel.repeat(outputs, lambda k, r: r.plus(read(entries.places, last, k), 1), blank)

        def add_ones(i: Array, gram: Array) -> Array:
            return kernel.repeat(
                blank.length, functools.partial(_add_pairs, entries, i, blank), gram
            )

        gram = kernel.repeat(rows, add_ones, gram)

    def add_entry(k: Array, carry: tuple[Array, _Row, Array]) -> tuple[Array, _Row, Array]:
        (gram, row, previous), (i, place, value) = carry, entries.at(fetch(kept, k))
        row = row._replace(length=jnp.where(i == previous, row.length, blank.length))
        longer = row.plus(place, value)
        return _add_pairs(entries, i, longer, row.length, gram), longer, i

    gram = kernel.repeat(length, add_entry, (gram, blank, zero - 1))[0]
    return kernel.repeat(count, _symmetrise, gram)


def _add_pairs(entries: _Entries, i: Array, row: _Row, a: Array, gram: Array) -> Array:
    """Of row i's entry a with those before it, and half of its square."""
    (own, shared), place, value = entries.bends, read(row.places, a), read(row.values, a)
    output = 0 if entries.outputs is None else read(entries.outputs, place)
    bent = value if own is None else value * fetch(own, i, output)

    def add(b: Array, gram: Array) -> Array:
        other, weight = read(row.places, b), bent
        if entries.outputs is not None:
            its_output = read(entries.outputs, other)
            weight = jnp.where(its_output == output, bent, 0)
            if shared is not None:
                weight -= value * fetch(shared, i, output) * fetch(shared, i, its_output)
        term = jnp.where(b == a, weight / 2, weight) * read(row.values, b)
        return write(gram, read(gram, place, other) + jnp.where(b <= a, term, 0), place, other)

    def add_several(first: Array, gram: Array) -> Array:
        for b in range(PAIRS):
            gram = add(first + b, gram)
        return gram

    return kernel.repeat(a + 1, add_several, gram, PAIRS)


def _symmetrise(i: Array, gram: Array) -> Array:
    """Make row and column i their sum, up to the diagonal."""
    row = read(gram, i, 0, width=len(gram))
    sums = kernel.repeat(i + 1, lambda j, s: write(s, read(s, j) + read(gram, j, i), j), row)
    return kernel.repeat(
        i + 1, lambda j, g: write(write(g, read(sums, j), j, i), read(sums, j), i, j), gram
    )
