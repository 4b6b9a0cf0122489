"""The rule of `step` and `as_optax`. It is not in the paper."""

import jax.numpy as jnp
from jax import Array

from adasafe._jax import tree
from adasafe._jax.tree import PyTree
from adasafe.rules._protocol import Oracle, Secant
from adasafe.rules._safeguard import Safeguard

MEMORY = 4
RAMP = 1.35  # a stepsize that grew by this factor is on its way up, and is left to overshoot more
REACH, REACH_ON_RAMP = 0.5, 2.0  # γ, in short steps, from which the stiffest mode needs damping
FIT = 1e-3  # how closely two steps must follow one quadratic for Anderson's window to count
SHORTEST = 0.3  # the least Ritz step, in short steps; the recurrence amplifies rounding
FLOOR = 1e-6  # times ‖s‖/‖y‖: the lower bound of the paper's lemma, for every Hölder order


class RitzAnderson(Oracle):
    """Let the stepsize climb until a stiff mode shows, then damp that mode with a Ritz step.

    On a quadratic with a fixed free set, s/γ is multiplied by I − γH at each step, so the scalar
    products of two steps give five moments of H. They yield two harmonic Ritz values, and the
    inverse of the larger is the proposal once γ nears the short step. Otherwise it is free-set
    Anderson's, or none if the steps belie that model, as they do while the free set changes.
    """

    def init(self, x: PyTree) -> PyTree:
        return jnp.zeros((MEMORY, 3), tree.real_dtype(x))

    def update(self, secant: Secant, state: PyTree) -> tuple[Array, PyTree]:
        gamma, before = secant.stepsize, secant.previous_stepsize
        ss, sy, yy = secant.ss, secant.sy, secant.yy_free
        old_ss, old_sy, old_yy = state[0]
        window = jnp.concatenate([jnp.stack([ss, sy, yy])[None], state[:-1]])

        # mⱼ is the mean of (γ₋H)ʲ along the previous s; this s weighs it by (1 − γ₋H)².
        m1, m2 = _moments(before, old_ss, old_sy, old_yy)
        n1, n2 = _moments(before, ss, sy, yy)
        decay = 1 - 2 * m1 + m2
        m3 = decay * n1 - m1 + 2 * m2
        m4 = decay * n2 - m2 + 2 * m3
        short = tree.ratio(sy, yy)
        ritz = tree.ratio(before, _largest_harmonic_ritz(m1, m2, m3, m4), short)
        ritz = jnp.clip(ritz, SHORTEST * short, short)

        observed = tree.ratio(ss, old_ss) * (before / gamma) ** 2
        fits = jnp.abs(decay - observed) < FIT * observed
        anderson = tree.ratio(sy + sum(state[:-1, 1]), yy + sum(state[:-1, 2]))
        reach = jnp.where(gamma > RAMP * before, REACH_ON_RAMP, REACH)
        proposal = jnp.where(gamma > reach * short, ritz, jnp.where(fits, anderson, 0))
        # A prox that couples coordinates can absorb most of y, which then says little about γ.
        absorbed = decay - observed > m2 / 2
        floor = FLOOR * gamma * jnp.sqrt(tree.ratio(ss, gamma * secant.yy * gamma))
        return jnp.where(absorbed | (proposal <= 0), jnp.inf, jnp.maximum(proposal, floor)), window


def _moments(gamma: Array, ss: Array, sy: Array, yy: Array) -> tuple[Array, Array]:
    return tree.ratio(gamma * sy, ss), tree.ratio(gamma * yy * gamma, ss)


def _largest_harmonic_ritz(m1: Array, m2: Array, m3: Array, m4: Array) -> Array:
    """The larger root of the quadratic orthogonal to t and t²; 0 unless both are positive."""
    # With one mode alone, as on a free set of one coordinate, a second root is made of rounding.
    spread = m3 * m1 - m2**2
    spread = jnp.where(spread > max(1e-6, 100 * tree.epsilon(m2)) * m2**2, spread, 0)
    total = tree.ratio(m4 * m1 - m3 * m2, spread)
    product = tree.ratio(total * m2 - m3, m1)
    gap = total**2 - 4 * product
    return jnp.where(
        (spread > 0) & (product > 0) & (gap > 0), (total + jnp.sqrt(jnp.maximum(gap, 0))) / 2, 0
    )


DEFAULT_RULE = Safeguard(RitzAnderson(), pi=1.05)
