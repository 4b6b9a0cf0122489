"""`lax.custom_linear_solve` for pytrees, with derivatives of every order in both modes.

JAX's rules fail unless every leaf of a right-hand side varies whenever anything does. So zeros are
added that depend on all that can vary.
"""

from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax import Array

from adasafe._jax import tree
from adasafe._jax.tree import PyTree

System = Callable[[PyTree], PyTree]
Solver = Callable[[System, PyTree], PyTree]


def linear_solve(
    system: System, point: PyTree, given: PyTree, solve: Solver, transposed: Solver
) -> PyTree:
    """`system` is a linearisation at `point`, which varies whenever the system may."""

    def whole(unknowns: PyTree) -> PyTree:
        return tree.scale(1 + _zero_of(point), system(unknowns))

    return _tied(jax.lax.custom_linear_solve(whole, _tied(given), solve, transposed))


def _zero_of(vector: PyTree) -> Array:
    return tree.total(jax.tree.map(lambda leaf: jnp.where(False, jnp.real(leaf), 0), vector))


def _tied(vector: PyTree) -> PyTree:
    if len(jax.tree.leaves(vector)) == 1:
        return vector
    zero = _zero_of(vector)
    return jax.tree.map(lambda leaf: leaf + tree.like(zero, leaf), vector)
