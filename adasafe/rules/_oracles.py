"""The stepsize oracles of the paper's section on the choice of stepsizes."""

import dataclasses
import numbers

import jax
import jax.numpy as jnp
from jax import Array

from adasafe._jax import tree
from adasafe._jax.node import STATIC
from adasafe._jax.tree import PyTree
from adasafe.rules._protocol import Oracle, Secant


def long_step(secant: Secant) -> Array:
    return tree.ratio(secant.ss, secant.sy)


def short_step(secant: Secant, holder: float) -> Array:
    return tree.ratio(_weighted_short_step(secant, secant.yy, holder), secant.yy)


def _weighted_short_step(secant: Secant, yy: Array, holder: float) -> Array:
    """yy · short^((1+ν)/2) · long^((1−ν)/2), with the divisions cancelled."""
    if holder == 1:
        return secant.sy
    lengths = jnp.sqrt(secant.ss) * jnp.sqrt(yy)
    return jnp.maximum(secant.sy, 0) ** holder * lengths ** (1 - holder)


class _HolderOracle(Oracle):
    """An oracle with a field `holder`, the order ν of the gradient's Hölder continuity."""

    def _prepare(self) -> None:
        holder = vars(self)["holder"]
        if not (isinstance(holder, numbers.Real) and 0 < float(holder) <= 1):
            raise ValueError(
                f"`holder` must be a Python number in (0, 1], not {holder!r}; "
                "use 1 for a locally Lipschitz gradient."
            )
        self._set(holder=float(holder))


class BBLong(Oracle):
    """The long Barzilai-Borwein step ⟨s,s⟩ / ⟨s,y⟩."""

    def update(self, secant: Secant, state: PyTree) -> tuple[Array, PyTree]:
        return long_step(secant), state


class BBShort(_HolderOracle):
    """The short Barzilai-Borwein step ⟨s,y⟩ / ⟨y,y⟩.

    For `holder` = ν < 1 it is short^((1+ν)/2) · long^((1−ν)/2).
    """

    holder: float = dataclasses.field(default=1.0, metadata=STATIC)

    def update(self, secant: Secant, state: PyTree) -> tuple[Array, PyTree]:
        return short_step(secant, self.holder), state


class Martinez(_HolderOracle):
    """The long step if γ > ⟨s,s₋⟩ / ⟨y,y₋⟩, for the previous pair s₋, y₋; else the short one."""

    holder: float = dataclasses.field(default=1.0, metadata=STATIC)

    def init(self, x: PyTree) -> PyTree:
        zeros = jax.tree.map(jnp.zeros_like, x)
        return zeros, zeros

    def update(self, secant: Secant, state: PyTree) -> tuple[Array, PyTree]:
        previous_s, previous_y = state
        ss, yy = tree.dot(secant.s, previous_s), tree.dot(secant.y, previous_y)
        threshold = tree.ratio(jnp.sign(yy) * ss, jnp.abs(yy), jnp.inf)
        long, short = long_step(secant), short_step(secant, self.holder)
        return jnp.where(secant.stepsize > threshold, long, short), (secant.s, secant.y)


class LNSE(_HolderOracle):
    """The long or the short step, whichever has the least normalised secant error."""

    holder: float = dataclasses.field(default=1.0, metadata=STATIC)

    def init(self, x: PyTree) -> PyTree:
        return jnp.zeros(2, tree.real_dtype(x))

    def update(self, secant: Secant, state: PyTree) -> tuple[Array, PyTree]:
        previous_long, previous_short = state
        long, short = long_step(secant), short_step(secant, self.holder)
        long_fits = long + short <= 2 * previous_short
        short_fits = tree.ratio(1, long) + tree.ratio(1, short) >= tree.ratio(2, previous_long)
        # The paper's third test needs no arithmetic: at ν = 1 both sides are tan∠(s, y), and its
        # "≤" picks the long step; for ν < 1 the short step's error is always the smaller.
        otherwise = long if self.holder == 1 else short
        proposal = jnp.where(long_fits, long, jnp.where(short_fits, short, otherwise))
        return proposal, jnp.stack([long, short])


class Anderson(_HolderOracle):
    """Σ⟨s,y⟩ / Σ⟨y,y⟩ over the last `memory` steps: their short steps, weighted by ⟨y,y⟩.

    With `free_set`, which is not in the paper, ⟨y,y⟩ leaves out the coordinates that did not
    move. Those are pinned by the prox, so the change in their gradient is no reason to slow down.
    """

    memory: int = dataclasses.field(default=4, metadata=STATIC)
    holder: float = dataclasses.field(default=1.0, metadata=STATIC)
    free_set: bool = dataclasses.field(default=False, metadata=STATIC)

    def _prepare(self) -> None:
        super()._prepare()
        if not (isinstance(self.memory, numbers.Integral) and self.memory >= 1):
            raise ValueError(f"`memory` must be a Python int of 1 or more, not {self.memory!r}.")
        self._set(memory=int(self.memory), free_set=bool(self.free_set))

    def init(self, x: PyTree) -> PyTree:
        return jnp.zeros((self.memory, 2), tree.real_dtype(x))

    def update(self, secant: Secant, state: PyTree) -> tuple[Array, PyTree]:
        weight = secant.yy_free if self.free_set else secant.yy
        entry = jnp.stack([_weighted_short_step(secant, weight, self.holder), weight])
        oldest = jnp.arange(self.memory, dtype=jnp.int32) == secant.iteration % self.memory
        ring = jnp.where(oldest[:, None], entry[None], state)
        weighted_steps, weights = jnp.sum(ring, axis=0)
        return tree.ratio(weighted_steps, weights), ring
