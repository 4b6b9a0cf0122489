"""The sorted ℓ1 norm, by pooling adjacent violators."""

from collections.abc import Iterator
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from adasafe._jax import loop
from adasafe._jax.node import Requirement, non_negative
from adasafe._jax.tree import PyTree
from adasafe.prox._arguments import as_floats, cast, finite, scalar
from adasafe.prox._base import Prox
from adasafe.prox._numerics import frozen, magnitude, phase, ravel, run_means, running_sums, times


class SortedL1(Prox):
    """The SLOPE penalty g(x) = Σ strengthsᵢ |x|₍ᵢ₎, where |x|₍₁₎ ≥ |x|₍₂₎ ≥ … over all leaves.

    `strengths` is a non-increasing vector with as many entries as x.

    >>> SortedL1([3.0, 1.0])(jnp.array([-4.0, 5.0]), 1.0).tolist()
    [-2.5, 2.5]
    """

    strengths: Any
    is_homogeneous = True
    reaches_zero = True

    def _prepare(self) -> None:
        self._set_numbers("strengths")
        if not jax.tree_util.all_leaves([self.strengths]) or np.ndim(self.strengths) != 1:
            raise ValueError("`strengths` must be a vector; pass one value per coordinate of x.")

    def parameter_requirements(self) -> Iterator[Requirement]:
        yield non_negative("strengths", self.strengths)
        yield finite("strengths", self.strengths)
        message = "`strengths` must not increase, or g is not convex; sort them, largest first."
        yield Requirement(lambda c: c[:-1] >= c[1:], (self.strengths,), message)

    def __call__(self, v: PyTree, stepsize: ArrayLike = 1.0) -> PyTree:
        flat, unravel = ravel(as_floats(v))
        thresholds = self._strengths(flat) * scalar("stepsize", stepsize, flat)
        return unravel(_sorted_threshold(flat, thresholds) if flat.size else flat)

    def value(self, x: PyTree) -> Array:
        flat, _ = ravel(as_floats(x))
        return jnp.sum(self._strengths(flat) * jnp.sort(magnitude(flat))[::-1])

    def _strengths(self, flat: Array) -> Array:
        if np.shape(self.strengths) != flat.shape:
            raise ValueError(
                f"`strengths` has shape {np.shape(self.strengths)}, but x has {flat.size} "
                "coordinates; pass one value for each."
            )
        return cast("strengths", self.strengths, jnp.real(flat))


@jax.jit
def _sorted_threshold(v: Array, thresholds: Array) -> Array:
    sizes = magnitude(v)
    order = jnp.argsort(-frozen(sizes))
    shrunk = sizes[order] - thresholds
    pooled = run_means(shrunk, loop.in_turn_on_cpu(_pools, frozen(shrunk)))
    new_sizes = jnp.zeros_like(sizes).at[order].set(pooled, unique_indices=True)
    # A zero that is not pushed below zero has no threshold: there the map is the identity.
    return jnp.where(new_sizes < 0, 0, jnp.where(v == 0, v, times(new_sizes, phase(v))))


def _pools(z: Array) -> Array:
    """For each entry, where its run starts in the nearest non-increasing sequence to z."""
    n, sums = len(z), running_sums(z)

    def mean(start: Array, stop: Array) -> Array:
        """A total that is added up as the run grows would drift by more than the means differ."""
        total = sums[stop] - sums[start]
        return (total[0] + total[1]) / jnp.maximum(stop - start, 1).astype(z.dtype)

    # The current run is z[start : end + 1]. Earlier ones record their start at their last index.
    def step(_: Array, state: tuple[Array, ...]) -> tuple[Array, ...]:
        start, end, last_start, starts = state
        merge = (start > 0) & (mean(last_start, start) < mean(start, end + 1))
        start = jnp.where(merge, last_start, start)
        starts = starts.at[end].set(start)
        stay = merge | (end == n - 1)
        end = jnp.where(stay, end, end + 1)
        start = jnp.where(stay, start, end)
        # Read for the next step now: XLA copies an array that is read before it is written.
        return start, end, starts[start - 1], starts

    # A step merges or advances, each fewer than n times. A fixed count stays linear under vmap.
    zero = jnp.zeros((), jnp.int32)
    *_, starts = jax.lax.fori_loop(0, 2 * n, step, (zero, zero, zero, jnp.zeros(n, jnp.int32)))
    return jax.lax.cummin(starts, reverse=True)
