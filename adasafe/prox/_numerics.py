"""Arithmetic that neither overflows nor loses its derivative at zero."""

import functools
import itertools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from adasafe._jax import tree
from adasafe._jax.tree import PyTree

frozen = jax.lax.stop_gradient


def adjoint(matrix: Array) -> Array:
    return jnp.conj(jnp.swapaxes(matrix, -1, -2))


def with_value(value: Array, smooth: Array) -> Array:
    """`value`, with the derivatives of `smooth`."""
    return frozen(value) + (smooth - frozen(smooth))


def times(factor: Array, leaf: Array) -> Array:
    """A real factor times a real or complex array."""
    return factor.astype(leaf.dtype) * leaf


@jax.custom_jvp
def divided(x: Array, divisor: Array) -> Array:
    """x over a real divisor. JAX's own derivative squares the divisor, which may overflow."""
    if jnp.iscomplexobj(x):
        return jax.lax.complex(jnp.real(x) / divisor, jnp.imag(x) / divisor)
    return x / divisor


@divided.defjvp
def _divided_jvp(primals: tuple[Array, Array], tangents: tuple[Array, Array]) -> Any:
    quotient = divided(*primals)
    return quotient, divided(tangents[0] - times(tangents[1], quotient), primals[1])


def weighted(weight: Array, size: Array) -> Array:
    """A product in which infinity times zero is zero: an infinite strength pins x to 0."""
    return jnp.where(jnp.isinf(weight) & (size == 0), 0, weight) * size


def threshold_of(strength: Array, stepsize: Array) -> Array:
    """Their product. An infinite strength stays out of it, or the derivative would be NaN."""
    pinned = jnp.isinf(strength)
    return jnp.where(pinned, jnp.inf, jnp.where(pinned, 0, strength) * stepsize)


def magnitude(x: Array) -> Array:
    """|x|, with derivative 0 at 0."""
    return jnp.where(x == 0, 0, jnp.abs(jnp.where(x == 0, 1, x)))


def phase(x: Array) -> Array:
    """x / |x|, and 0 at 0."""
    if not jnp.iscomplexobj(x):
        return jnp.sign(x)
    return divided(x, jnp.abs(jnp.where(x == 0, 1, x)))


def unit_of(x: Array, axis: Any = None) -> Array:
    """A constant to divide by before squaring: the largest magnitude, or 1 for zeros."""
    largest = jnp.max(jnp.abs(frozen(x)), axis, keepdims=axis is not None, initial=0)
    return jnp.where(largest == 0, 1, largest)


def squares(x: Array, unit: Array) -> Array:
    """|x / unit|²."""
    x = divided(x, unit)
    return tree.products(x, x)


def root(square: Array) -> Array:
    """The square root, with derivative 0 at 0."""
    return jnp.where(square == 0, 0, jnp.sqrt(jnp.where(square == 0, 1, square)))


def length(x: Array, axis: Any = None) -> Array:
    """The Euclidean norm, of everything or along axes that are kept."""
    if isinstance(axis, tuple) and len(axis) == 1 and x.shape[axis[0]] in (2, 3):
        # As for the gradient of an image. XLA fuses this, but not a reduction.
        parts = jnp.split(x, x.shape[axis[0]], axis[0])
        largest = functools.reduce(jnp.maximum, (jnp.abs(frozen(part)) for part in parts))
        unit = jnp.where(largest == 0, 1, largest)
        return unit * root(functools.reduce(jnp.add, (squares(part, unit) for part in parts)))
    unit = unit_of(x, axis)
    return unit * root(jnp.sum(squares(x, unit), axis, keepdims=axis is not None))


def rank_tolerance(matrix: Any) -> float:
    """The fraction of the largest singular value below which the others are rounding."""
    return 8 * max(matrix.shape[-2:]) ** 0.5 * float(jnp.finfo(matrix.dtype).eps)


def ravel(x: PyTree) -> tuple[Array, Callable[[Array], PyTree]]:
    """All entries as one vector of the widest dtype, and the way back to x's shapes and dtypes."""
    leaves, structure = jax.tree.flatten(x)
    with jax.numpy_dtype_promotion("standard"):
        dtype = jnp.result_type(tree.real_dtype(x), *(leaf.dtype for leaf in leaves))
    ends = list(itertools.accumulate(leaf.size for leaf in leaves))

    def unravel(vector: Array) -> PyTree:
        def cut(leaf: Array, end: int) -> Array:
            piece = vector[end - leaf.size : end].reshape(leaf.shape)
            return (piece if jnp.iscomplexobj(leaf) else jnp.real(piece)).astype(leaf.dtype)

        return jax.tree.unflatten(structure, map(cut, leaves, ends))

    pieces = [leaf.astype(dtype).ravel() for leaf in leaves]
    return jnp.concatenate(pieces or [jnp.zeros(0, dtype)]), unravel


def ravel_like(parameter: PyTree, x: PyTree) -> Array:
    """A fitted parameter as a vector that lines up with `ravel(x)`."""
    return ravel(jax.tree.map(lambda p, leaf: jnp.broadcast_to(p, leaf.shape), parameter, x))[0]


def flat_shares(shares: PyTree) -> Any:
    """The shares of a stepsize, lined up with `ravel(x)`."""
    return 1.0 if shares is None else ravel(shares)[0]


def negligible(error: PyTree, x: PyTree) -> Array:
    """Whether `error` could be rounding in a computation that gave x."""
    return length(ravel(error)[0]) <= tree.epsilon(x) ** 0.5 * length(ravel(x)[0])


def indicator(inside: Array, x: PyTree) -> Array:
    return jnp.where(inside, 0, jnp.inf).astype(tree.real_dtype(x))


def segment_sums(terms: Array, labels: Array, count: int) -> Array:
    """The sum for each label. A plain scatter adds in sequence, and loses digits on long runs."""
    # Rounded to the spacing of the floats near `large`, the terms add up without error.
    large = 2 * jnp.sum(jnp.abs(frozen(terms)))
    coarse = ((large + frozen(terms)) - large)[:, None]
    # In one array: XLA would compute `coarse` anew for a second, and might round it the other way.
    parts = jnp.where(np.array([[True, False]]), coarse, terms[:, None] - coarse)
    exact, rest = jax.ops.segment_sum(parts, labels, count).T
    return exact + rest


def running_sums(v: Array) -> Array:
    """0, v₀, v₀ + v₁, … as pairs (sum, its rounding error), so that differences are accurate."""

    def add(pair: Array, term: Array) -> tuple[Array, Array]:
        total = pair[0] + term
        taken = total - pair[0]
        pair = jnp.stack([total, pair[1] + ((pair[0] - (total - taken)) + (term - taken))])
        return pair, pair

    return jnp.pad(jax.lax.scan(add, jnp.zeros(2, v.dtype), v)[1], ((1, 0), (0, 0)))


def run_means(x: Array, runs: Array, masses: Array | None = None) -> Array:
    """For each entry, the total of its run over the run's mass; `runs` has labels below len(x)."""
    if masses is None:
        totals = jnp.bincount(runs, length=len(x)).astype(x.dtype)
    else:
        totals = segment_sums(masses, runs, len(x))
    return segment_sums(x, runs, len(x))[runs] / totals[runs]
