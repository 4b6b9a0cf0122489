"""What every prox offers."""

from collections.abc import Iterator
from typing import Any, ClassVar

import jax
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from adasafe._jax import tree
from adasafe._jax.node import Node, Requirement, non_negative
from adasafe._jax.tree import PyTree
from adasafe.prox._arguments import as_floats
from adasafe.prox._numerics import frozen, indicator, negligible


class Prox(Node):
    """A function g, known through its proximal map.

    A subclass is a frozen dataclass and a pytree. List its parameters as annotated fields, and
    define `__call__` and, if g can be evaluated, `value`.

    >>> class Linear(Prox):
    ...     slope: float
    ...
    ...     def __call__(self, v, stepsize=1.0):
    ...         return v - stepsize * self.slope
    >>> Linear(2.0)(5.0, 0.5)
    4.0
    """

    is_convex: ClassVar[bool] = True
    is_separable: ClassVar[bool] = False  # g is a sum over coordinates
    is_homogeneous: ClassVar[bool] = False  # g(cx) = c g(x) for c > 0, as for norms and cones
    is_set: ClassVar[bool] = False  # g is 0 or infinite
    is_zero: ClassVar[bool] = False  # g is 0
    reaches_zero: ClassVar[bool] = False  # a large enough multiple of g makes the solution zero

    def __call__(self, v: PyTree, stepsize: ArrayLike = 1.0) -> PyTree:
        """The minimiser of g(x) + ‖x − v‖² / (2 stepsize)."""
        raise NotImplementedError

    def value(self, x: PyTree) -> Array:
        """g(x); for a set, 0 inside it (rounding allowed for) and infinity outside."""
        raise NotImplementedError(f"{type(self).__name__} has no `value`.")

    def conjugate_value(self, x: PyTree) -> Array:
        """g*(x), the supremum of ⟨x, z⟩ − g(z)."""
        if not self.is_homogeneous:
            raise NotImplementedError(f"The conjugate of {type(self).__name__} has no `value`.")
        # g* is then the indicator of the set that this map sends to zero.
        return indicator(negligible(frozen(self)(frozen(x)), frozen(x)), x)

    def coarsen_metric(self, metric: PyTree) -> PyTree:
        """The nearest diagonal metric under which this map can still be computed.

        `metric` is shaped like x. The stepsize of a later call may be any multiple of the
        result's reciprocal.
        """
        return metric if self.is_separable else uniform_metric(metric)

    def compact_stepsize(self, stepsize: PyTree) -> PyTree:
        """The stepsizes from a coarsened metric, spelled out or not, as this map takes them."""
        return stepsize if self.is_separable else tree.least(stepsize)

    def penalty_terms(self, x: PyTree) -> dict[str, Any] | None:
        """g as l1·|x| + ½ l2·x² between lower and upper, by those that it uses; or else None."""
        return None


class Weighted(Prox):
    """A penalty with a non-negative strength as its first parameter."""

    strength: PyTree

    def _prepare(self) -> None:
        self._set_numbers("strength")

    def parameter_requirements(self) -> Iterator[Requirement]:
        yield non_negative("strength", self.strength)


class Constraint(Prox):
    """The indicator of a set, whose proximal map is the projection."""

    is_set = True

    def value(self, x: PyTree) -> Array:
        return membership(self, x)


class Coupled(Prox):
    """A g that ties coordinates together, but whose map is known for unlike stepsizes too."""

    def __call__(self, v: PyTree, stepsize: ArrayLike = 1.0) -> PyTree:
        return self._unevenly(as_floats(v), stepsize, None)

    def _unevenly(self, v: PyTree, stepsize: ArrayLike, shares: PyTree) -> PyTree:
        """Each coordinate has `stepsize` times its share. `shares` is like v, or None for ones."""
        raise NotImplementedError

    @property
    def _can_be_uneven(self) -> bool:
        return True

    def _uneven_metric(self, metric: PyTree) -> PyTree:
        """As `coarsen_metric`, for that form."""
        return metric


def membership(projection: Prox, x: PyTree) -> Array:
    """0 if the projection leaves x where it is, rounding allowed for, and infinity if not."""
    x = frozen(as_floats(x))
    return indicator(negligible(tree.sub(frozen(projection)(x), x), x), x)


def uniform_metric(metric: PyTree) -> Array:
    """One scale for all coordinates."""
    return tree.total(metric) / max(1, sum(np.size(leaf) for leaf in jax.tree.leaves(metric)))
