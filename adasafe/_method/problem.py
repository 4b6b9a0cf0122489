"""f and g behind one interface, whatever form the user gave them in."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array
from jax.tree_util import Partial

from adasafe._jax import tree
from adasafe._jax.node import is_plain_data
from adasafe._jax.tree import PyTree
from adasafe._jax.vector import Vector
from adasafe._method.measure import Point
from adasafe.prox import Scaled
from adasafe.prox._base import Prox
from adasafe.prox._uneven import uneven


class Blocks(Prox):
    """A sum of functions of separate parts of x: a pytree of proxes and Nones."""

    parts: PyTree

    def map(self, function: Callable[..., Any], *trees: PyTree) -> PyTree:
        return jax.tree.map(function, self.parts, *trees, is_leaf=is_part)

    def __call__(self, v: PyTree, stepsize: PyTree = 1.0) -> PyTree:
        if jax.tree_util.treedef_is_leaf(jax.tree.structure(stepsize)):
            stepsize = self.map(lambda _, shared=stepsize: shared)

        def apply(part: Prox | None, v: PyTree, step: PyTree) -> PyTree:
            return v if part is None else part(v, part.compact_stepsize(step))

        return self.map(apply, v, stepsize)

    def at(self, z: Vector, stepsizes: Vector) -> Vector:
        """The prox, in the dtypes of z."""
        return Vector(tree.cast(self(z.leaves, stepsizes.leaves), z.leaves))

    def value(self, x: PyTree) -> Array:
        """g(x), leaving out the parts that have no value."""
        return _sum(self.map(_value_of, x), x)

    def penalty(self, x: PyTree) -> Array:
        """The same for an output of the prox, which spares the sets a projection."""
        return _sum(self.map(_penalty_of, x), x)

    def with_strength(self, strength: Array) -> "Blocks":
        return Blocks(self.map(lambda part: Scaled(part, strength) if _is_penalty(part) else part))

    def separable_leaves(self, x: PyTree) -> PyTree:
        """For each leaf, whether g is a sum over its real coordinates."""

        def of_part(part: Prox | None, x: PyTree) -> PyTree:
            separable = part is None or part.is_separable
            return jax.tree.map(lambda leaf: separable and not jnp.iscomplexobj(leaf), x)

        return self.map(of_part, x)

    def coarsen_metric(self, metric: PyTree) -> PyTree:
        return self.map(lambda part, d: d if part is None else part.coarsen_metric(d), metric)

    def coarsen(self, metric: Vector) -> Vector:
        """The same, spelled out for each coordinate."""
        return metric.spelled_out(self.coarsen_metric(metric.leaves))

    def has_value(self, x: PyTree) -> bool:
        known = self.map(lambda part, x: part and _value_of(part, x) is not None, x)
        return all(jax.tree.leaves(known))

    @property
    def is_convex(self) -> bool:  # type: ignore[override]
        return all(part.is_convex for part in self._proxes)

    @property
    def is_separable(self) -> bool:  # type: ignore[override]
        return all(part.is_separable for part in self._proxes)

    @property
    def _proxes(self) -> list[Prox]:
        return [part for part in jax.tree.leaves(self.parts, is_leaf=is_part) if part is not None]

    @property
    def is_zero(self) -> bool:  # type: ignore[override]
        return not self._proxes


def _is_penalty(part: Prox | None) -> bool:
    return part is not None and not part.is_set


def _value_of(part: Prox | None, x: PyTree) -> Array | None:
    try:
        return None if part is None else jnp.asarray(part.value(x)).astype(tree.real_dtype(x))
    except NotImplementedError:
        return None


def _penalty_of(part: Prox | None, x: PyTree) -> Array | None:
    return jnp.zeros((), tree.real_dtype(x)) if part and part.is_set else _value_of(part, x)


def _sum(values: PyTree, x: PyTree) -> Array:
    return tree.total([jnp.zeros((), tree.real_dtype(x)), values])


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
        return self._replace(prox=self.prox.with_strength(strength))

    def in_any_metric(self) -> "Problem":
        """With a stepsize for each coordinate, as far as the built-in proxes can take one."""
        parts = self.prox.map(lambda part: part and (uneven(part) if is_plain_data(part) else part))
        return self._replace(prox=Blocks(parts))

    def objective(self, x: PyTree) -> tuple[Array, Any]:
        """f(x) + g(x), and f's aux."""
        value, aux = self.f(x)
        dtype = tree.real_dtype(x)
        return jnp.asarray(value, dtype) + jnp.asarray(self.prox.value(x), dtype), aux


def evaluate(f: Callable[[PyTree], tuple[Array, Any]], x: PyTree) -> Point:
    value, grad = jax.value_and_grad(lambda x: f(x)[0])(x)
    return Point(x, jnp.asarray(value, tree.real_dtype(x)), tree.conj(grad))
