"""f and g behind one interface, whatever form the user gave them in."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from adasafe._jax import tree
from adasafe._jax.tree import PyTree
from adasafe._method.measure import Point
from adasafe.prox._base import Prox, uniform_metric


class Blocks(Prox):
    """A sum of functions of separate parts of x: a pytree of proxes, callables and Nones."""

    parts: PyTree

    def map(self, function: Callable[..., Any], *trees: PyTree) -> PyTree:
        return jax.tree.map(function, self.parts, *trees, is_leaf=is_part)

    def __call__(self, v: PyTree, stepsize: PyTree = 1.0) -> PyTree:
        if jax.tree_util.treedef_is_leaf(jax.tree.structure(stepsize)):
            stepsize = self.map(lambda _, shared=stepsize: shared)
        return self.map(lambda part, v, step: v if part is None else part(v, step), v, stepsize)

    def value(self, x: PyTree) -> Array:
        """g(x), leaving out the parts that have no value."""

        def part_value(part: Any, x: PyTree) -> Array | None:
            try:
                return part.value(x) if hasattr(part, "value") else None
            except NotImplementedError:
                return None

        values = jax.tree.leaves(self.map(part_value, x))
        return tree.total(
            [jnp.asarray(value).astype(tree.real_dtype(x)) for value in values] or 0.0
        )

    def coarsen_metric(self, metric: PyTree) -> PyTree:
        def coarsen(part: Any, metric: PyTree) -> PyTree:
            if isinstance(part, Prox):
                return part.coarsen_metric(metric)
            return metric if part is None else uniform_metric(metric)

        return self.map(coarsen, metric)

    @property
    def is_zero(self) -> bool:  # type: ignore[override]
        return all(part is None for part in jax.tree.leaves(self.parts, is_leaf=is_part))


def is_part(node: Any) -> bool:
    return node is None or callable(node)


class Problem(NamedTuple):
    evaluate: Callable[[PyTree], Point]
    prox: Blocks

    @classmethod
    def of(cls, f: Callable[[PyTree], Array], prox: PyTree) -> "Problem":
        @jax.jit  # so that f is traced once, however many places evaluate it
        def evaluate(x: PyTree) -> Point:
            value, grad = jax.value_and_grad(f)(x)
            return Point(x, value.astype(tree.real_dtype(x)), tree.conj(grad))

        return cls(evaluate, Blocks(prox))
