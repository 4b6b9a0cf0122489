"""Rules outside the safeguard, to compare against."""

from collections.abc import Iterator

import jax.numpy as jnp
from jax.typing import ArrayLike

from adasafe._jax import tree
from adasafe._jax.node import Requirement, positive
from adasafe._jax.tree import PyTree
from adasafe.rules._protocol import Choice, Rule, Secant


class AdaPBB(Rule):
    """The adaptive Barzilai-Borwein rule of Zhou, Ma and Yang (arXiv:2401.08024, Algorithm 3).

    With λ = ⟨s,y⟩ / ⟨y,y⟩ and θ = 0 at the start: if λ ≥ γ, then γ⁺ = γ√(1 + θ) and θ⁺ = γ⁺/γ;
    if γ/2 < λ < γ, then γ⁺ = γ/√2; else γ⁺ = λ/√2; and θ⁺ = 0 in the last two cases.
    This statement has not been checked against the text of that paper.
    """

    def start(self, x: PyTree) -> PyTree:
        return jnp.zeros((), tree.real_dtype(x))

    def choose(self, secant: Secant, state: PyTree) -> Choice:
        gamma, theta = secant.stepsize, state
        # Without positive curvature λ is no stepsize; ‖s‖/‖y‖, its upper bound, stands in.
        sy = jnp.where(secant.sy > 0, secant.sy, jnp.sqrt(secant.ss) * jnp.sqrt(secant.yy))
        short = jnp.where(sy > 0, tree.ratio(sy, secant.yy, jnp.inf), jnp.inf)
        growth = jnp.sqrt(1 + theta)
        shrunk = jnp.where(short > gamma / 2, gamma, short) / 2**0.5
        stepsize = jnp.where(short >= gamma, gamma * growth, shrunk)
        return Choice(stepsize, jnp.full_like(gamma, jnp.inf), jnp.where(short >= gamma, growth, 0))


class Fixed(Rule):
    """Plain proximal gradient, which converges for a stepsize below 2/L. No step is retried."""

    stepsize: ArrayLike
    is_adaptive = False

    def _prepare(self) -> None:
        self._set_numbers("stepsize")
        if jnp.ndim(self.stepsize) != 0:
            raise ValueError("`stepsize` must be a scalar; see `precondition` for one per entry.")

    def parameter_requirements(self) -> Iterator[Requirement]:
        yield positive("stepsize", self.stepsize)

    def choose(self, secant: Secant, state: PyTree) -> Choice:
        stepsize = tree.like(self.stepsize, secant.stepsize)
        return Choice(stepsize, jnp.full_like(stepsize, jnp.inf), state)
