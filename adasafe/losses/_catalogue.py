"""The losses. Each is a sum over the rows of `A`, not a mean, and is computed in x's dtype.

`A` is an array, a data frame, a SciPy sparse matrix or a `BCOO`. `weights` multiplies each row's
term, and `offset` is added to its prediction. With `intercept=True`, x is
`(coefficients, intercept)`.
"""

import dataclasses
from collections.abc import Iterator
from typing import Any, ClassVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from adasafe._jax import sharding, tree
from adasafe._jax.node import STATIC, Requirement, non_negative, positive
from adasafe.losses._base import Loss


def _optional(default: Any = None, **more: Any) -> Any:
    return dataclasses.field(default=default, kw_only=True, **more)


class LeastSquares(Loss):
    """½‖Ax − b‖². A `b` with several columns fits several outputs, and x has as many.

    >>> float(LeastSquares(jnp.eye(2), jnp.array([3.0, 4.0]))(jnp.zeros(2)))
    12.5
    """

    A: Any
    b: Any
    weights: Any = _optional()
    intercept: bool = _optional(False, metadata=STATIC)
    offset: Any = _optional()
    _target_ranks = (1, 2)
    is_quadratic = True

    def _terms(self, z: Array) -> Array:
        return (z - self.b) ** 2 / 2

    def _slopes(self, z: Array) -> Array:
        return z - self.b

    def _curvatures(self, z: Array) -> Array:
        return jnp.ones_like(z)


class Huber(Loss):
    """Σ h(Ax − b), where h(r) is ½r² for |r| ≤ delta and delta (|r| − ½ delta) beyond."""

    A: Any
    b: Any
    delta: Any
    weights: Any = _optional()
    intercept: bool = _optional(False, metadata=STATIC)
    offset: Any = _optional()
    _scalars = ("delta",)

    def _terms(self, z: Array) -> Array:
        slopes = self._slopes(z)
        return slopes * (z - self.b - slopes / 2)

    def _slopes(self, z: Array) -> Array:
        error = z - self.b
        return jnp.where(jnp.abs(error) <= self.delta, error, jnp.sign(error) * self.delta)

    def _curvatures(self, z: Array) -> Array:
        # Outliers have none, but with too few inliers a Newton model would have no minimum.
        size = jnp.maximum(jnp.abs(z - self.b), self.delta)
        return jnp.where(size > self.delta, 0.1 * self.delta / size, 1)


# JAX's own derivative goes through the value, and so costs a logarithm and a second exponential.
_softplus = jax.custom_jvp(lambda z: jax.nn.softplus(z))
_softplus.defjvps(lambda tangent, _, z: tangent * jax.nn.sigmoid(z))


class _OfOutcomes(Loss):
    """A loss whose targets are named `y`."""

    A: Any
    y: Any
    weights: Any = _optional()
    intercept: bool = _optional(False, metadata=STATIC)
    offset: Any = _optional()
    _target_name = "y"


class _Binary(_OfOutcomes):
    """For labels `y` that are 0/1, −1/1 or booleans."""

    has_classes = True
    _takes_proportions: ClassVar[bool] = False

    def parameter_requirements(self) -> Iterator[Requirement]:
        yield from super().parameter_requirements()

        def binary(y: Any) -> Any:
            y = y.astype(float)
            unsigned = (y >= 0) & (y <= 1) if self._takes_proportions else (y == 1) | (y == 0)
            return unsigned.all() | ((y == 1) | (y == -1)).all()

        y, found = self._counted(self.y), ""
        if not tree.is_traced(y) and not binary(sharding.within_reach(y)):
            own = np.concatenate([shard.data for shard in y.addressable_shards], dtype=float)
            found = f", not [{', '.join(f'{label:g}' for label in np.unique(own)[:6])}]"
        message = (
            f"`y` must hold the labels 0/1, -1/1 or booleans{found}; pass y == positive_label, or "
            "use Multinomial for more classes. Logistic also takes proportions."
        )
        yield Requirement(binary, (y,), message)

    def _signed(self, values: Array) -> Array:
        return jnp.where(self.y > 0.5, -values, values)


class SquaredHinge(_Binary):
    """Σ max(0, 1 − yᵢ zᵢ)² for z = Ax. The labels `y` are 0/1, −1/1 or booleans."""

    def _terms(self, z: Array) -> Array:
        return jax.nn.relu(1 + self._signed(z)) ** 2

    def _slopes(self, z: Array) -> Array:
        return self._signed(2 * jax.nn.relu(1 + self._signed(z)))

    def _curvatures(self, z: Array) -> Array:
        return 2 * (self._signed(z) >= -1).astype(z.dtype)


class Logistic(_Binary):
    """Σ log(1 + exp(zᵢ)) − yᵢ zᵢ for z = Ax.

    `y` holds labels (0/1, −1/1 or booleans), or proportions, with the trials as `weights`.
    """

    _takes_proportions = True

    @property
    def _minority(self) -> Array:
        """The share of the rarer outcome in each row. With it, nothing cancels for a label."""
        return jnp.where(self.y > 0.5, 1 - self.y, jnp.where(self.y < 0, 0, self.y))

    def _terms(self, z: Array) -> Array:
        return _softplus(self._signed(z)) - self._minority * self._signed(z)

    def _slopes(self, z: Array) -> Array:
        return self._signed(jax.nn.sigmoid(self._signed(z)) - self._minority)

    def _curvatures(self, z: Array) -> Array:
        odds = jnp.exp(-jnp.abs(z))
        return odds / (1 + odds) ** 2


class _OfCounts(_OfOutcomes):
    """For y ≥ 0 with the mean exp(z)."""

    has_log_link = True

    def parameter_requirements(self) -> Iterator[Requirement]:
        yield from super().parameter_requirements()
        yield non_negative("y", self._counted(self.y))


class Poisson(_OfCounts):
    """Σ exp(zᵢ) − yᵢ zᵢ for z = Ax and counts or rates y ≥ 0."""

    def _terms(self, z: Array) -> Array:
        return jnp.exp(z) - self.y * z

    def _slopes(self, z: Array) -> Array:
        return jnp.exp(z) - self.y

    def _curvatures(self, z: Array) -> Array:
        return jnp.exp(z)

    def _magnitudes(self, z: Array) -> Array:
        return jnp.exp(z) + self.y * jnp.abs(z)


class NegativeBinomial(_OfCounts):
    """For counts y ≥ 0 with the mean μ = exp(z) and the variance μ + dispersion · μ².

    A row's term is y log(1 + 1/m) + log(1 + m) / dispersion, where m = dispersion · μ.
    """

    dispersion: Any  # type: ignore[misc]  # the fields with defaults before it are keyword-only
    _scalars = ("dispersion",)

    def _terms(self, z: Array) -> Array:
        u = z + jnp.log(self.dispersion)
        return self.y * _softplus(-u) + _softplus(u) / self.dispersion

    def _slopes(self, z: Array) -> Array:
        u = z + jnp.log(self.dispersion)
        return jax.nn.sigmoid(u) / self.dispersion - self.y * jax.nn.sigmoid(-u)

    def _curvatures(self, z: Array) -> Array:
        u = z + jnp.log(self.dispersion)
        return (self.y + 1 / self.dispersion) * jax.nn.sigmoid(u) * jax.nn.sigmoid(-u)


class Tweedie(_OfCounts):
    """For amounts y ≥ 0 with the mean μ = exp(z) and a variance in proportion to μ^power.

    A row's term is y μ^(1 − power) / (power − 1) + μ^(2 − power) / (2 − power), for 1 < power < 2.
    """

    power: Any  # type: ignore[misc]
    _scalars = ("power",)

    def parameter_requirements(self) -> Iterator[Requirement]:
        yield from super().parameter_requirements()
        message = "`power` must lie between 1 and 2; for those two, use Poisson and Gamma."
        yield Requirement(lambda power: (power > 1) & (power < 2), (self.power,), message)

    def _derivative(self, z: Array, order: int) -> Array:
        low, high = 1 - self.power, 2 - self.power
        falling = self.y * jnp.exp(low * jnp.where(self.y == 0, 0, z))
        return jnp.exp(high * z) * high ** (order - 1) - falling * low ** (order - 1)

    def _terms(self, z: Array) -> Array:
        return self._derivative(z, 0)

    def _slopes(self, z: Array) -> Array:
        return self._derivative(z, 1)

    def _curvatures(self, z: Array) -> Array:
        return self._derivative(z, 2)


class Gamma(_OfOutcomes):
    """Σ r − 1 − log r for the ratios r = yᵢ / exp(zᵢ) of amounts y > 0 to their means.

    That is half the deviance, so it does not depend on the unit of y.
    """

    has_log_link = True

    def parameter_requirements(self) -> Iterator[Requirement]:
        yield from super().parameter_requirements()
        yield positive("y", self._counted(self.y))

    def _log_ratios(self, z: Array) -> Array:
        return jnp.log(jnp.where(self.y == 0, 1, self.y)) - z  # an ignored row holds 0

    def _terms(self, z: Array) -> Array:
        return jnp.expm1(self._log_ratios(z)) - self._log_ratios(z)

    def _slopes(self, z: Array) -> Array:
        return -jnp.expm1(self._log_ratios(z))

    def _curvatures(self, z: Array) -> Array:
        return jnp.exp(self._log_ratios(z))


class Multinomial(_OfOutcomes):
    """Σ logsumexp(zᵢ) − zᵢ[yᵢ] for z = Ax. `y` holds classes 0, 1, …; x has a column for each."""

    _least_classes: int = dataclasses.field(init=False, repr=False, metadata=STATIC)
    has_classes = True

    def _prepare(self) -> None:
        super()._prepare()
        # Where the weights are traced, every row may count.
        y, highest = self.y if tree.is_traced(self.weights) else self._counted(self.y), 0
        if not tree.is_traced(y):
            y = sharding.within_reach(y)
            highest = y.max(initial=0, where=abs(y) < np.inf)
        self._set(_least_classes=int(highest) + 1)

    def parameter_requirements(self) -> Iterator[Requirement]:
        yield from super().parameter_requirements()
        message = "`y` must hold the classes 0, 1, 2, …; use np.unique(y, return_inverse=True)."
        yield Requirement(lambda y: (y >= 0) & (y % 1 == 0), (self._counted(self.y),), message)

    def _outputs(self, coefficients: Array) -> tuple[int, ...]:
        columns = coefficients.shape[1] if coefficients.ndim == 2 else 0
        return (max(columns, self._least_classes),)

    def _is_label(self, z: Array) -> Array:
        return self.y[:, None] == jnp.arange(z.shape[1], dtype=self.y.dtype)[None]

    def _margins(self, z: Array) -> Array:
        is_label = self._is_label(z)
        rivals = jax.nn.logsumexp(jnp.where(is_label, jnp.finfo(z.dtype).min, z), axis=1)
        return jnp.sum(jnp.where(is_label, z, 0), axis=1) - rivals

    def _terms(self, z: Array) -> Array:
        terms = _softplus(-self._margins(z))
        return jnp.where(self.y < z.shape[1], terms, jnp.inf)  # a traced class without a column

    def _rest(self, chances: Array) -> Array:
        """One less the label's chance, without the cancellation."""
        return jnp.sum(jnp.where(self._is_label(chances), 0, chances), axis=1, keepdims=True)

    def _slopes(self, z: Array) -> Array:
        chances = jax.nn.softmax(z)
        return jnp.where(self._is_label(z), -self._rest(chances), chances)

    def _curvatures(self, z: Array) -> Array:
        q = self._coupling(z)
        # Or rounding, of q or of the sums over the rows, would leave the Hessian indefinite.
        spare = 1 + max(4 * tree.epsilon(z), 1e-12)
        return q * jnp.sum(q, axis=1, keepdims=True) * spare

    def _coupling(self, z: Array) -> Array:
        """The chances, until the label's is so near 1 that the Hessian would cancel.

        From there its entry shrinks as the others grow. That keeps their products with it, and
        the products between them stay below √ε of those.
        """
        chances = jax.nn.softmax(z)
        factor = jnp.sqrt(jnp.minimum(self._rest(chances) / tree.epsilon(z) ** 0.5, 1))
        return jnp.where(self._is_label(z), chances * factor, tree.ratio(chances, factor))
