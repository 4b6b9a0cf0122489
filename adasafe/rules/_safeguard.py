"""Lines 1 to 3 of the paper's Algorithm 1. Line 4 is `iteration.trial_point`."""

from collections.abc import Iterator

import jax
import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from adasafe._jax import tree
from adasafe._jax.node import Requirement
from adasafe._jax.tree import PyTree
from adasafe.rules._protocol import Choice, Oracle, Rule, Secant


def safe_stepsize(secant: Secant, pi: ArrayLike) -> Array:
    """min{γ √(1/π + γ/γ₋), γ / √(2 [γ²L² − (2 − π)γℓ + 1 − π]₊)}."""
    gamma = secant.stepsize
    pi = tree.like(pi, gamma)
    gamma_ell = tree.ratio(gamma * secant.sy, secant.ss)
    gamma_lip_squared = tree.ratio(gamma * secant.yy * gamma, secant.ss)
    growth = jnp.sqrt(1 / pi + gamma / secant.previous_stepsize)
    excess = jnp.maximum(gamma_lip_squared - (2 - pi) * gamma_ell + 1 - pi, 0)
    return gamma * jnp.minimum(growth, tree.ratio(1, jnp.sqrt(2 * excess), jnp.inf))


def _pi_in_range(pi: ArrayLike) -> Requirement:
    if jnp.ndim(pi) != 0:
        raise ValueError("`pi` must be a scalar; use jax.vmap to try several.")
    message = "`pi` must lie in [1, 2], where the safeguard is proven; the paper uses 1.2."
    return Requirement(lambda pi: (pi >= 1) & (pi <= 2), (pi,), message)


class AdaPG(Rule):
    """The safe stepsize alone, for any π in [1, 2] (Latafat, Themelis and Patrinos, 2023)."""

    pi: ArrayLike = 1.2

    def _prepare(self) -> None:
        self._set_numbers("pi")

    def parameter_requirements(self) -> Iterator[Requirement]:
        yield _pi_in_range(self.pi)

    def choose(self, secant: Secant, state: PyTree) -> Choice:
        safe = safe_stepsize(secant, self.pi)
        return Choice(safe, jnp.full_like(safe, jnp.inf), state)


class Safeguard(Rule):
    """The smaller of an oracle's stepsize and the safe one (Ou and Themelis, Algorithm 1).

    >>> from adasafe import rules
    >>> rules.Safeguard(rules.BBLong(), pi=1.5)
    Safeguard(oracle=BBLong(), pi=1.5)
    """

    oracle: Oracle
    pi: ArrayLike = 1.2

    def _prepare(self) -> None:
        if isinstance(self.oracle, type) or not is_oracle(self.oracle):
            raise TypeError(
                "`oracle` must be an object with `init` and `update` methods, such as "
                f"rules.BBLong(); got {self.oracle!r}."
            )
        self._set_numbers("pi")

    def parameter_requirements(self) -> Iterator[Requirement]:
        yield _pi_in_range(self.pi)

    def start(self, x: PyTree) -> PyTree:
        # Python floats take the dtype of the scalar products that they will meet.
        dtype = tree.real_dtype(x)
        return jax.tree.map(
            lambda leaf: jnp.asarray(leaf, dtype if isinstance(leaf, float) else None),
            self.oracle.init(x),
        )

    def choose(self, secant: Secant, state: PyTree) -> Choice:
        safe = safe_stepsize(secant, self.pi)  # line 1
        fast, new_state = self.oracle.update(secant, state)  # line 2
        if jnp.ndim(fast) != 0:
            raise ValueError(f"`oracle` must propose one stepsize, not shape {jnp.shape(fast)}.")
        fast = tree.like(fast, safe)
        fast = jnp.where(fast > 0, fast, jnp.inf)  # NaN too means "no opinion"
        return Choice(jnp.minimum(safe, fast), fast, tree.cast(new_state, state))  # line 3


def is_oracle(candidate: object) -> bool:
    return all(callable(getattr(candidate, name, None)) for name in ("init", "update"))
