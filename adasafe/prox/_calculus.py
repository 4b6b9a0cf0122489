"""New proxes from old ones."""

from collections.abc import Iterator
from typing import TYPE_CHECKING, Any

import jax
import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from adasafe._jax import tree
from adasafe._jax.node import Requirement, positive
from adasafe._jax.tree import PyTree
from adasafe.prox._adapters import as_prox
from adasafe.prox._arguments import as_floats, finite, fitted, map_leaves, scalar
from adasafe.prox._base import Prox, membership
from adasafe.prox._numerics import divided, frozen, times


class _Derived(Prox):
    """A prox made from another, which couples the same coordinates."""

    prox: Any

    def _prepare(self) -> None:
        self._set(prox=as_prox(self.prox))

    def coarsen_metric(self, metric: PyTree) -> PyTree:
        return self.prox.coarsen_metric(metric)

    def compact_stepsize(self, stepsize: PyTree) -> PyTree:
        return self.prox.compact_stepsize(stepsize)

    if not TYPE_CHECKING:

        @property
        def is_convex(self) -> bool:
            return self.prox.is_convex

        @property
        def is_separable(self) -> bool:
            return self.prox.is_separable

        @property
        def is_set(self) -> bool:
            return self.prox.is_set


class Scaled(_Derived):
    """The function factor · g(x), where `prox` is that of g and `factor` is a positive scalar.

    >>> from adasafe.prox import L1
    >>> Scaled(L1(1.0), 2.0)(jnp.array([3.0]), 1.0).tolist()
    [1.0]
    """

    factor: ArrayLike

    @property
    def reaches_zero(self) -> bool:  # type: ignore[override]
        return self.prox.reaches_zero

    def _prepare(self) -> None:
        super()._prepare()
        self._set_numbers("factor")

    def parameter_requirements(self) -> Iterator[Requirement]:
        yield positive("factor", self.factor)

    def __call__(self, v: PyTree, stepsize: ArrayLike = 1.0) -> PyTree:
        v = as_floats(v)
        factor = scalar("factor", self.factor, v)

        def scaled(step: ArrayLike) -> Array:
            """Finite, as it may meet a strength of zero."""
            return jnp.minimum(factor * tree.like(step, factor), jnp.finfo(factor.dtype).max)

        return self.prox(v, jax.tree.map(scaled, stepsize))

    def value(self, x: PyTree) -> Array:
        x = as_floats(x)
        factor = scalar("factor", self.factor, x)
        return factor * tree.like(self.prox.value(x), factor)

    def conjugate_value(self, x: PyTree) -> Array:
        factor = scalar("factor", self.factor, x)
        return factor * self.prox.conjugate_value(tree.scale(1 / factor, x))

    def penalty_terms(self, x: PyTree) -> dict[str, Any] | None:
        terms = self.prox.penalty_terms(x)
        return terms and {
            name: tree.scale(self.factor, fitted(name, term, x)) if name in ("l1", "l2") else term
            for name, term in terms.items()
        }


class Translated(_Derived):
    """The function g(x − shift), where `prox` is that of g and `shift` broadcasts to x.

    >>> from adasafe.prox import L2Ball
    >>> Translated(L2Ball(1.0), 5.0)(jnp.array([5.0, 1.0])).tolist()
    [5.0, 4.0]
    """

    shift: PyTree

    def _prepare(self) -> None:
        super()._prepare()
        self._set_numbers("shift")

    def parameter_requirements(self) -> Iterator[Requirement]:
        yield finite("shift", self.shift)

    def __call__(self, v: PyTree, stepsize: ArrayLike = 1.0) -> PyTree:
        v = as_floats(v)
        shift = fitted("shift", self.shift, v, real=False)
        return tree.add(shift, self.prox(tree.sub(v, shift), stepsize))

    def value(self, x: PyTree) -> Array:
        if self.is_set:
            return membership(self, x)  # x carries the rounding of the shift, however small the set
        x = as_floats(x)
        return self.prox.value(tree.sub(x, fitted("shift", self.shift, x, real=False)))

    def conjugate_value(self, x: PyTree) -> Array:
        shift = fitted("shift", self.shift, x, real=False)
        return self.prox.conjugate_value(x) + tree.dot(shift, x)


class Conjugate(_Derived):
    """The convex conjugate g*(x) = sup ⟨x, z⟩ − g(z), by Moreau's identity.

    It has a value if g is a norm or another positively homogeneous built-in, a ball, a box, a
    simplex or `Ridge`, or comes from one of those by this calculus.

    >>> from adasafe.prox import L1
    >>> Conjugate(L1(1.0))(jnp.array([3.0, -0.5]), 1.0).tolist()
    [1.0, -0.5]
    """

    def _prepare(self) -> None:
        super()._prepare()
        if not self.prox.is_convex:
            raise ValueError(
                f"`prox` is {type(self.prox).__name__}, which is not convex, so its map does not "
                "give its conjugate's; pass the prox of its convex hull."
            )

    def __call__(self, v: PyTree, stepsize: ArrayLike = 1.0) -> PyTree:
        v = as_floats(v)
        if self.prox.is_homogeneous:
            # A projection, whatever the stepsize. Projecting again removes the rounding of v.
            x = tree.sub(v, self.prox(v))
            return tree.sub(x, frozen(self.prox)(frozen(x)))
        one = jnp.ones((), tree.real_dtype(v))
        inverse = jax.tree.map(lambda step: divided(one, tree.like(step, one)), stepsize)
        # Subtracting before scaling back leaves an exact zero wherever the inner map is at rest.
        u = map_leaves(divided, v, stepsize=stepsize)
        rest = tree.sub(u, self.prox(u, inverse))
        return map_leaves(lambda leaf, step: times(step, leaf), rest, stepsize=stepsize)

    def value(self, x: PyTree) -> Array:
        return self.prox.conjugate_value(as_floats(x))

    def conjugate_value(self, x: PyTree) -> Array:
        return self.prox.value(x)

    if not TYPE_CHECKING:

        @property
        def is_set(self) -> bool:
            return self.prox.is_homogeneous
