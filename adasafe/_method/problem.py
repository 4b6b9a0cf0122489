"""f and g behind one interface, whatever form the user gave them in."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array
from jax.tree_util import Partial

from adasafe._jax import tree
from adasafe._jax.tree import PyTree
from adasafe._method.measure import Point
from adasafe.prox import Scaled
from adasafe.prox._base import Prox


class Blocks(Prox):
    """A sum of functions of separate parts of x: a pytree of proxes and Nones."""

    parts: PyTree

    def map(self, function: Callable[..., Any], *trees: PyTree) -> PyTree:
        return jax.tree.map(function, self.parts, *trees, is_leaf=is_part)

    def __call__(self, v: PyTree, stepsize: PyTree = 1.0) -> PyTree:
        if jax.tree_util.treedef_is_leaf(jax.tree.structure(stepsize)):
            stepsize = self.map(lambda _, shared=stepsize: shared)
        return self.map(lambda part, v, step: v if part is None else part(v, step), v, stepsize)

    def value(self, x: PyTree) -> Array:
        """g(x), leaving out the parts that have no value."""

        def part_value(part: Prox | None, x: PyTree) -> Array | None:
            try:
                return None if part is None else part.value(x)
            except NotImplementedError:
                return None

        values = jax.tree.leaves(self.map(part_value, x))
        return tree.total(
            [jnp.asarray(value).astype(tree.real_dtype(x)) for value in values] or 0.0
        )

    def coarsen_metric(self, metric: PyTree) -> PyTree:
        return self.map(lambda part, d: d if part is None else part.coarsen_metric(d), metric)

    @property
    def is_zero(self) -> bool:  # type: ignore[override]
        return all(part is None for part in jax.tree.leaves(self.parts, is_leaf=is_part))


def is_part(node: Any) -> bool:
    return node is None or isinstance(node, Prox)


class Problem(NamedTuple):
    f: Callable[[PyTree], tuple[Array, Any]]  # with its aux
    evaluate: Callable[[PyTree], Point]
    prox: Blocks

    @classmethod
    def of(cls, f: Callable[[PyTree], tuple[Array, Any]], prox: Blocks) -> "Problem":
        return cls(f, Partial(evaluate, f), prox)

    def with_strength(self, strength: Array) -> "Problem":
        """f + strength · g."""
        scaled = self.prox.map(lambda part: part and Scaled(part, strength))
        return self._replace(prox=Blocks(scaled))

    def objective(self, x: PyTree) -> tuple[Array, Any]:
        """f(x) + g(x), and f's aux."""
        value, aux = self.f(x)
        dtype = tree.real_dtype(x)
        return value.astype(dtype) + jnp.asarray(self.prox.value(x), dtype), aux


def evaluate(f: Callable[[PyTree], tuple[Array, Any]], x: PyTree) -> Point:
    value, grad = jax.value_and_grad(lambda x: f(x)[0])(x)
    return Point(x, value.astype(tree.real_dtype(x)), tree.conj(grad))
