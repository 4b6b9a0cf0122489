"""A sum over rows of a function of the prediction z = Ax + intercept."""

import copy
from collections.abc import Iterator
from typing import TYPE_CHECKING, Any, ClassVar, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from adasafe._jax.node import Node, Requirement, non_negative
from adasafe._jax.tree import PyTree
from adasafe.losses import _design as design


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

    def _slopes(self, z: Array) -> Array:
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

    def parameter_requirements(self) -> Iterator[Requirement]:
        if self.weights is not None:
            yield non_negative("weights", self.weights)

    def __call__(self, x: PyTree) -> Array:
        """The loss at `x`, which is `(coefficients, intercept)` if there is an intercept."""
        coefficients, intercept = self.split(x)
        loss = self.astype(coefficients.dtype)
        return loss.total(loss.predict(coefficients, intercept))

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
        converted = copy.copy(self)
        numbers = {k: v for k, v in vars(self).items() if k in ("b", "y", "delta", "weights")}
        converted._set(
            A=design.astype(self.A, dtype), **jax.tree.map(lambda v: jnp.asarray(v, dtype), numbers)
        )
        return converted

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
        slopes = self.weighted(self._slopes(z))
        by_intercept = jnp.sum(slopes, axis=0) if self.intercept else None
        return design.rmatvec(self.A, slopes, coefficients), by_intercept
