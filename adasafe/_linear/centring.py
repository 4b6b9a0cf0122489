"""The same fit on columns of mean zero, where a free intercept takes up the difference.

The means are subtracted from the matrix itself. Left in, they cancel against the intercept in
every prediction, and take as many digits with them as they are larger than the columns' spread.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from adasafe._jax import tree
from adasafe._jax.tree import PyTree
from adasafe._jax.vector import Vector
from adasafe._method import stopping
from adasafe._method.driver import Outcome
from adasafe._method.face import Anchor
from adasafe._method.problem import Blocks, Problem, is_part
from adasafe._solution import Status
from adasafe.losses import _design as design
from adasafe.losses._base import Loss

EXACT = 1e3  # roundings of the predictions, within which a fit counts as exact


class Centring(NamedTuple):
    loss: Loss  # on the centred columns
    means: Array

    @classmethod
    def of(cls, loss: Loss, prox: Blocks) -> "Centring | None":
        """None where the intercept is not free, or where the matrix would lose its zeros."""
        is_free = prox.parts is None or (not is_part(prox.parts) and prox.parts[-1] is None)
        if not (loss.intercept and is_free) or isinstance(loss.A, design.Sparse):
            return None
        A, weights = loss.A, loss.weights
        mass = A.shape[0] if weights is None else jnp.sum(weights)
        means = tree.ratio(design.column_sums(A, weights, 1), jnp.asarray(mass, A.dtype))
        return cls(loss.with_fields(A=A - means[None]).without_ignored_rows(), means)

    def to(self, x: PyTree) -> PyTree:
        return type(x)((x[0], _plus_product(x[1], self.means, x[0])))

    def back(self, x: PyTree) -> PyTree:
        return type(x)((x[0], _plus_product(x[1], -self.means, x[0])))

    def raw_metric(self, metric: PyTree) -> PyTree:
        squares = jnp.expand_dims(self.means**2, range(1, metric[0].ndim))
        return type(metric)((metric[0] + squares * tree.like(metric[1], metric[0]), metric[1]))

    def certified(self, problem: Problem, centred: Outcome) -> Outcome:
        """The outcome in the user's variables, where the intercept has fewer digits to spare."""
        assert centred.anchor is not None
        x, (_, subgradient, stepsizes) = self.back(centred.x), centred.anchor
        anchor = Anchor(Vector(x), subgradient, stepsizes)
        residual = anchor.residual(Vector(problem.evaluate(x).grad))

        loss = self.loss
        z = loss.predict(*loss.split(centred.x))
        missed = tree.like(self.to(x)[1] - centred.x[1], z)
        cost = jnp.sum(loss.weighted(loss.curvatures(z)) * missed**2) / 2
        height = jnp.abs(loss.total(z) + problem.prox.penalty(x))
        # An exact fit has no objective to compare with, and is held to its predictions.
        allowed = 2 * stopping.accuracy(x).at_worst * height
        is_exact = height <= (EXACT * tree.epsilon(x)) ** 2 * jnp.sum(
            loss.weighted(loss.curvatures(z) * z**2)
        )
        spoilt = (centred.status == int(Status.CONVERGED)) & (cost > allowed) & ~is_exact
        status = jnp.where(spoilt, int(Status.STALLED), centred.status)
        return centred._replace(
            x=x,
            status=status,
            residual=residual,
            tol=jnp.where(status == int(Status.CONVERGED), residual, 0),
            metric=self.raw_metric(centred.metric),
            anchor=anchor,
        )


def _plus_product(intercept: Array, means: Array, coefficients: Array) -> Array:
    """intercept + means · coefficients, rounded once, as its terms dwarf what matters."""
    means = jnp.expand_dims(means, range(1, coefficients.ndim))
    (a, a_rest), (b, b_rest) = _halves(means), _halves(coefficients)
    leading = jnp.concatenate([a * b, intercept[None].astype(b.dtype)])  # exact products
    # Rounded to the spacing of the floats near `large`, those add up without error.
    large = 2 * jnp.sum(jnp.abs(leading), axis=0, keepdims=True)
    coarse = (large + leading) - large
    rest = jnp.sum(leading - coarse, axis=0) + jnp.sum(a * b_rest + a_rest * coefficients, axis=0)
    return (jnp.sum(coarse, axis=0) + rest).astype(intercept.dtype)


def _halves(x: Array) -> tuple[Array, Array]:
    """The first half of the digits, and the rest."""
    limits = jnp.finfo(x.dtype)
    leading = jax.lax.reduce_precision(x, limits.nexp, (limits.nmant - 1) // 2)
    return leading, x - leading
