"""Some coordinates of a linear model, in variables u that give their Hessian a unit diagonal."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from adasafe._jax import tree
from adasafe._linear.model import Model
from adasafe._linear.penalty import Penalty
from adasafe.losses import _design as design
from adasafe.losses._design import product

ROUGH_FROM = 10**7  # multiplications in a Gram matrix, from which single precision is worth it
ROUGH_DAMPING = 1e-5  # keeps such a matrix positive definite


class Subspace(NamedTuple):
    chosen: Array  # in rising order, so the intercepts come last
    penalty: Penalty  # of the chosen coordinates of x
    columns: Array | None  # (rows, chosen), where they predict faster than the whole matrix
    output: Array  # (chosen, outputs): which output each coordinate feeds, as 0 or 1
    shift: Array | None  # the mean taken out of each column, for a free intercept to absorb
    unit: Array

    def gradient(self, grad: Array) -> Array:
        part = grad[self.chosen]
        if self.shift is not None:
            part -= self.shift * product(self.output, part[-self.output.shape[1] :])
        return part / self.unit

    def point(self, x: Array, u: Array, new: Array) -> Array:
        """The chosen coordinates of x once u has moved to `new`, with the pinned values exact."""
        lower, upper = self.penalty.lower, self.penalty.upper
        moved = jnp.where(new == 0, 0, x + (new - u) / self.unit)
        moved = jnp.where(new <= lower * self.unit, lower, moved)
        moved = jnp.where(new >= upper * self.unit, upper, moved)
        if self.shift is not None:
            absorbed = product(self.shift * (moved - x), self.output)
            moved = moved.at[-len(absorbed) :].add(-absorbed)
        return jnp.clip(moved, lower, upper)

    def predict(self, model: Model, move: Array) -> Array:
        """How the predictions change when the chosen coordinates of x do."""
        if self.columns is None:
            return model.predict(jnp.zeros(model.size, move.dtype).at[self.chosen].set(move))
        if model.loss.split(model.like)[0].ndim == 1:
            return product(self.columns, move)
        return product(self.columns, move[:, None] * self.output)


def span(
    model: Model, penalty: Penalty, norms: Array, chosen: Array, z: Array, rough: Array
) -> tuple[Subspace, Array]:
    """The subspace and its Hessian at the predictions `z`; in single precision if `rough`."""
    loss, outputs = model.loss, model.outputs
    penalty, norms, which = penalty.restricted(chosen), norms[chosen], chosen % outputs
    features = jnp.minimum(chosen // outputs, loss.A.shape[1] - 1)
    is_intercept = chosen // outputs > features
    absorbs = None
    if loss.intercept:
        tail = penalty.restricted(jnp.arange(len(chosen) - outputs, len(chosen)))
        absorbs = jnp.all(tail.free(jnp.zeros(outputs, z.dtype)) & (tail.l2 == 0))

    if model.gram is None:
        columns = design.take_columns(loss.A, features, outputs == 1 and not loss.intercept)
        columns = jnp.where(is_intercept[None], 1, columns) if loss.intercept else columns
        centre = None if absorbs is None else absorbs & ~is_intercept
        hessian, shift = _from_columns(model, columns, norms, which, centre, z, rough)
    else:
        columns = None
        hessian, shift = _from_gram(model, model.gram, features, which, is_intercept, absorbs)

    # A column that is zero, or constant beside an intercept, keeps only rounding error.
    typical = norms**2 * jnp.mean(loss.curvatures(z))
    diagonal = jnp.diag(hessian)
    diagonal = jnp.where(diagonal > (100 * tree.epsilon(z)) ** 2 * typical, diagonal, typical)
    unit = jnp.sqrt(penalty.group_means(diagonal))
    output = jax.nn.one_hot(which, outputs, dtype=z.dtype)
    columns = None if isinstance(loss.A, design.Sparse) else columns
    return Subspace(chosen, penalty, columns, output, shift, unit), hessian / jnp.outer(unit, unit)


def _from_columns(
    model: Model,
    columns: Array,
    norms: Array,
    which: Array,
    centre: Array | None,
    z: Array,
    rough: Array,
) -> tuple[Array, Array | None]:
    loss = model.loss

    def per_coordinate(per_row: Array) -> Array:
        return per_row.reshape(-1, 1) if model.outputs == 1 else per_row[:, which]

    curvature = per_coordinate(loss.weighted(loss.curvatures(z)))
    shift = None
    if centre is not None:
        means = tree.ratio(jnp.sum(curvature * columns, axis=0), jnp.sum(curvature, axis=0))
        shift = jnp.where(centre, means, 0)

    def gram(weights: Array, dtype: Any) -> Array:
        centred = columns if shift is None else columns - shift[None]
        scaled = (centred * (1 / norms)[None] * jnp.sqrt(weights)).astype(dtype)
        return product(scaled.T, scaled).astype(z.dtype) * jnp.outer(norms, norms)

    def hessian(dtype: Any, damping: float) -> Array:
        matrix = _by_output(model, gram(curvature, dtype), which)
        matrix = jnp.where(jnp.eye(len(matrix), dtype=bool), (1 + damping) * matrix, matrix)
        if (coupling := loss.coupling(z)) is not None:
            matrix -= gram(per_coordinate(loss.weighted(coupling**2)), dtype)
        return matrix

    if z.dtype == jnp.float32 or columns.size * len(which) < ROUGH_FROM:
        return hessian(z.dtype, 0), shift
    branches = lambda: hessian(jnp.float32, ROUGH_DAMPING), lambda: hessian(z.dtype, 0)
    return jax.lax.cond(rough, *branches), shift


def _from_gram(
    model: Model,
    gram: Array,
    features: Array,
    which: Array,
    is_intercept: Array,
    absorbs: Array | None,
) -> tuple[Array, Array | None]:
    hessian, shift = gram[features[:, None], features[None]], None
    if absorbs is not None and model.means is not None:
        shift = jnp.where(absorbs & ~is_intercept, model.means[features], 0)
        left = jnp.where(is_intercept, 1, model.means[features] - shift)
        hessian = jnp.where(is_intercept[:, None] | is_intercept[None], 0, hessian)
        hessian += model.mass * jnp.outer(left, left)
    return _by_output(model, hessian, which), shift


def _by_output(model: Model, matrix: Array, which: Array) -> Array:
    return matrix if model.outputs == 1 else jnp.where(which[:, None] == which[None], matrix, 0)
