"""A sum over rows of a function of the prediction z = Ax + intercept."""

import copy
from collections.abc import Iterator
from typing import TYPE_CHECKING, Any, ClassVar, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from adasafe._jax import tree
from adasafe._jax.node import Node, Requirement, non_negative
from adasafe._jax.tree import PyTree
from adasafe.losses import _design as design

TAME = 1e15  # its square is finite in float32


class Loss(Node):
    """Subclasses declare `A`, the targets, `weights` and `intercept`, and give the row formulas."""

    _target_name: ClassVar[str] = "b"
    _target_ranks: ClassVar[tuple[int, ...]] = (1,)
    is_quadratic: ClassVar[bool] = False

    if TYPE_CHECKING:

        def __getattr__(self, name: str) -> Any: ...

    def _terms(self, z: Array) -> Array:
        """The loss of each row, unweighted."""
        raise NotImplementedError

    def slopes(self, z: Array) -> Array:
        """Its derivative with respect to z."""
        raise NotImplementedError

    def curvatures(self, z: Array) -> Array:
        """Its second derivative with respect to each entry of z, or a positive stand-in."""
        raise NotImplementedError

    def coupling(self, z: Array) -> Array | None:
        """A q for which a row's Hessian is diag(curvatures) − qqᵀ; None if it is diagonal."""
        return None

    def magnitude(self, z: Array, total: Array) -> Array:
        """The size of what was added up to make `total`, which sets its rounding error."""
        return total

    def _outputs(self, coefficients: Array) -> tuple[int, ...]:
        """The shape of one row's prediction."""
        return self._target.shape[1:]

    @property
    def _target(self) -> Array:
        return getattr(self, self._target_name)

    def _prepare(self) -> None:
        name = self._target_name
        if not isinstance(self.intercept, bool | np.bool_):
            raise TypeError("`intercept` must be True or False; its value is part of x.")
        self._set(A=design.as_design(self.A), **{name: design.as_real_array(name, self._target)})
        rows, shape = self.A.shape[0], self._target.shape
        if len(shape) not in self._target_ranks or shape[0] != rows:
            raise ValueError(
                f"`{name}` has shape {shape} but `A` has {rows} rows; pass one entry per row."
            )
        if self.weights is not None:
            self._set(weights=design.as_real_array("weights", self.weights))
            if self.weights.shape != (rows,):
                raise ValueError(
                    f"`weights` has shape {self.weights.shape} but `A` has {rows} rows; pass one "
                    "weight per row."
                )
            self._clear_missing_entries()

    def _clear_missing_entries(self) -> None:
        """A NaN in a row of weight zero would reach the gradient, as NaN times zero."""
        if not tree.is_traced(self.A) and design.is_finite(self.A):
            return
        if not tree.is_traced(self.weights):
            self._set(A=design.zeroed(self.A, self.weights == 0, only_missing=True))
            return
        # One matrix serves every set of weights under vmap; those that use a bad row fail.
        everywhere = jnp.ones(self.weights.shape, bool)
        used = design.has_missing(self.A) & (self.weights != 0)
        self._set(
            A=design.zeroed(self.A, everywhere, only_missing=True),
            weights=jnp.where(used, jnp.nan, self.weights.astype(float)),
        )

    def _counted_targets(self) -> Array:
        """The targets, with a 1 wherever the weight is zero. Every loss accepts that value."""
        if self.weights is None:
            return self._target
        if tree.is_traced((self.weights, self._target)):
            return jnp.where(self.weights == 0, jnp.ones_like(self._target), self._target)
        with jax.ensure_compile_time_eval():
            return jnp.where(self.weights == 0, jnp.ones_like(self._target), self._target)

    def without_ignored_rows(self) -> Self:
        """The same function of x, with harmless numbers in the rows of weight zero."""
        if self.weights is None:
            return self
        ignored, target = self.weights == 0, self._target
        blank = jnp.where(jnp.expand_dims(ignored, range(1, target.ndim)), 0, target)
        return self.with_fields(A=design.zeroed(self.A, ignored), **{self._target_name: blank})

    def with_fields(self, **fields: Any) -> Self:
        changed = copy.copy(self)
        changed._set(**fields)
        return changed

    def parameter_requirements(self) -> Iterator[Requirement]:
        if self.weights is not None:
            yield non_negative("weights", self.weights)

    def __call__(self, x: PyTree) -> Array:
        """The loss at `x`, which is `(coefficients, intercept)` if there is an intercept."""
        coefficients, intercept = self.split(x)
        loss = self.astype(coefficients.dtype)
        z = loss.predict(coefficients, intercept)
        if loss.weights is None:
            return loss.total(z)
        # A tame row of weight zero keeps its term, which is the derivative in that weight.
        seen = jax.lax.stop_gradient(z)
        size = jnp.abs(jax.lax.stop_gradient(loss._terms(seen)))
        size = jnp.sum(size.reshape(len(z), -1), 1) + jnp.sum(jnp.abs(seen).reshape(len(z), -1), 1)
        wild = (loss.weights == 0) & ~(size < TAME)

        def tamed(per_row: Array) -> Array:
            return jnp.where(jnp.expand_dims(wild, range(1, per_row.ndim)), 0, per_row)

        loss = loss.with_fields(**{self._target_name: tamed(loss._target)})
        return jnp.sum(loss.weighted(tamed(loss._terms(tamed(z)))))

    def split(self, x: PyTree) -> tuple[Array, Array | None]:
        is_sequence = isinstance(x, tuple | list)
        if self.intercept != is_sequence or (is_sequence and len(x) != 2) or isinstance(x, dict):
            form = "a pair (coefficients, intercept)" if self.intercept else "one array"
            raise ValueError(f"With intercept={self.intercept}, `x0` must be {form}.")
        coefficients = design.as_real_array("x0", x[0] if self.intercept else x)
        if not jnp.issubdtype(coefficients.dtype, jnp.floating):
            coefficients = coefficients.astype(float)
        outputs = self._outputs(coefficients)
        if coefficients.shape != (self.A.shape[1], *outputs):
            raise ValueError(
                f"`x0` has coefficients of shape {coefficients.shape} but `A` has shape "
                f"{self.A.shape}; pass shape {(self.A.shape[1], *outputs)}."
            )
        if not self.intercept:
            return coefficients, None
        if np.shape(x[1]) != outputs:
            raise ValueError(f"`x0` has an intercept of shape {np.shape(x[1])}; pass {outputs}.")
        return coefficients, design.as_real_array("x0", x[1]).astype(coefficients.dtype)

    def astype(self, dtype: np.dtype) -> Self:
        numbers = {k: v for k, v in vars(self).items() if k in ("b", "y", "delta", "weights")}
        numbers = jax.tree.map(lambda v: jnp.asarray(v, dtype), numbers)
        return self.with_fields(A=design.astype(self.A, dtype), **numbers)

    def weighted(self, per_row: Array) -> Array:
        if self.weights is None:
            return per_row
        return jnp.expand_dims(self.weights, range(1, per_row.ndim)) * per_row

    def predict(self, coefficients: Array, intercept: Array | None) -> Array:
        z = design.matvec(self.A, coefficients)
        return z if intercept is None else z + intercept[None]

    def total(self, z: Array) -> Array:
        return jnp.sum(self.weighted(self._terms(z)))

    def gradient(self, z: Array, coefficients: Array) -> tuple[Array, Array | None]:
        slopes = self.weighted(self.slopes(z))
        by_intercept = jnp.sum(slopes, axis=0) if self.intercept else None
        return design.rmatvec(self.A, slopes, coefficients), by_intercept
