"""A stepsize for each coordinate, for proxes that couple them.

With one stepsize for all, the rounding of a soft coordinate lands on the stiff ones, and on raw
data that alone keeps a solve from its answer. The default route therefore uses these forms.
"""

import copy

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from adasafe._jax import tree
from adasafe._jax.tree import PyTree
from adasafe.prox._arguments import as_floats, fitted
from adasafe.prox._base import Coupled, Prox
from adasafe.prox._calculus import Scaled, Translated, _Derived
from adasafe.prox._numerics import frozen


def uneven(prox: Prox) -> Prox:
    """The same built-in g, in a form that takes any diagonal metric if it has one."""
    if isinstance(prox, Scaled | Translated):
        prox = copy.copy(prox)
        prox._set(prox=uneven(prox.prox))
    return _Uneven(prox) if isinstance(prox, Coupled) and prox._can_be_uneven else prox


class _Uneven(_Derived):
    prox: Coupled

    def __call__(self, v: PyTree, stepsize: ArrayLike = 1.0) -> PyTree:
        v = as_floats(v)
        if jax.tree_util.all_leaves([stepsize]) and np.ndim(stepsize) == 0:
            return self.prox(v, stepsize)
        stepsizes = jax.tree.map(
            lambda step, leaf: jnp.broadcast_to(step, leaf.shape),
            fitted("stepsize", stepsize, v),
            v,
        )
        # Midway in decades, so that neither a share nor its reciprocal overflows.
        least, most = tree.least(stepsizes), -tree.least(tree.scale(-1, stepsizes))
        middle = frozen(jnp.where(least < most, jnp.sqrt(most) / jnp.sqrt(least), 1)) * least
        shares = jax.tree.map(lambda step: frozen(step / tree.like(middle, step)), stepsizes)
        return self.prox._unevenly(v, middle, shares)

    def value(self, x: PyTree) -> Array:
        return self.prox.value(x)

    def coarsen_metric(self, metric: PyTree) -> PyTree:
        return self.prox._uneven_metric(metric)

    def compact_stepsize(self, stepsize: PyTree) -> PyTree:
        return stepsize
