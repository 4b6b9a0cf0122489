"""The diagonal metric of a plain f: the user's, or an estimate from its Hessian at x0."""

from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from adasafe._jax import sharding, tree
from adasafe._jax.tree import PyTree
from adasafe._jax.vector import Vector
from adasafe._method.measure import weigh
from adasafe._method.problem import Problem
from adasafe.prox._arguments import fitted

SWEEPS, PROBES = 8, 8


def metric_for(precondition: Any, problem: Problem, x: PyTree) -> PyTree:
    if precondition is None:
        return None
    if precondition is True:
        return problem.prox.coarsen_metric(_equilibrate(problem, x))
    diagonal = fitted("precondition", precondition, x)
    return problem.prox.coarsen_metric(Vector(x).spelled_out(diagonal).leaves)


def _equilibrate(problem: Problem, x: PyTree) -> PyTree:
    """A D for which the rows of D^-½ H D^-½ have like norms: Ruiz's scaling, from random probes.

    Probing the diagonal itself would drown its small entries in the noise of the large ones.
    """
    _, hessian = jax.linearize(lambda x: problem.evaluate(x).grad, x)
    leaves, structure = jax.tree.flatten(x)

    def sweep(index: Array, metric: PyTree) -> PyTree:
        def squared_response(key: Array) -> PyTree:
            noise = [
                jnp.zeros_like(leaf) + jax.random.normal(k, leaf.shape, leaf.dtype)
                for k, leaf in zip(jax.random.split(key, len(leaves)), leaves, strict=True)
            ]
            probe = weigh(metric, jax.tree.unflatten(structure, noise), -0.5)
            image = weigh(metric, hessian(probe), -0.5)
            return tree.products(image, image)

        squares = jax.vmap(squared_response)(jax.random.split(jax.random.key(index), PROBES))
        return jax.tree.map(lambda d, sq: d * jnp.sqrt(jnp.mean(sq, axis=0)), metric, squares)

    def usable_sweep(index: Array, metric: PyTree) -> PyTree:
        return fill_gaps(sweep(index, metric))

    return jax.lax.fori_loop(
        0, SWEEPS, usable_sweep, sharding.vary_like(Vector(x).ones().leaves, x)
    )


def fill_gaps(metric: PyTree) -> PyTree:
    """Give the coordinates without a usable curvature the geometric mean of the others'."""
    usable = jax.tree.map(lambda d: (d > 0) & (d < jnp.inf), metric)
    logs = jax.tree.map(lambda d, ok: jnp.log(jnp.where(ok, d, 1)), metric, usable)
    typical = jnp.exp(tree.ratio(tree.total(logs), tree.total(tree.cast(usable, metric))))
    return jax.tree.map(lambda d, ok: jnp.where(ok, d, tree.like(typical, d)), metric, usable)
