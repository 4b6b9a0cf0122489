"""What a rule or an oracle is told about a step, and what it answers."""

from typing import ClassVar, NamedTuple

from jax import Array
from jax.typing import ArrayLike

from adasafe._jax.node import Node
from adasafe._jax.tree import PyTree


class Secant(NamedTuple):
    """The step from xᵏ⁻¹ to xᵏ. Read the fields by name: later releases may add some."""

    s: PyTree  # xᵏ − xᵏ⁻¹
    y: PyTree  # ∇f(xᵏ) − ∇f(xᵏ⁻¹)
    ss: Array  # ⟨s, s⟩
    sy: Array  # ⟨s, y⟩
    yy: Array  # ⟨y, y⟩
    yy_free: Array  # ⟨y, y⟩ over the coordinates with s ≠ 0
    stepsize: Array  # γₖ, which made this step
    previous_stepsize: Array  # γₖ₋₁; equal to γₖ at the first step
    iteration: Array  # k, from 1


class Oracle(Node):
    """A source of fast stepsizes, for `Safeguard` to cut down to safe ones.

    Subclasses are frozen dataclasses and pytrees: declare parameters as annotated fields.
    Any other object with these two methods serves too.
    """

    def init(self, x: PyTree) -> PyTree:
        """The arrays to carry from step to step; none by default."""
        return ()

    def update(self, secant: Secant, state: PyTree) -> tuple[ArrayLike, PyTree]:
        """A proposal for γₖ₊₁ and the new state. Only a positive, finite proposal counts."""
        raise NotImplementedError


class Choice(NamedTuple):
    stepsize: Array  # γₖ₊₁
    proposal: Array  # what an oracle asked for; infinite if none did
    state: PyTree


class Rule(Node):
    """A complete way of choosing stepsizes."""

    is_adaptive: ClassVar[bool] = True  # whether a failed step may be retried with another stepsize

    def start(self, x: PyTree) -> PyTree:
        return ()

    def choose(self, secant: Secant, state: PyTree) -> Choice:
        raise NotImplementedError
