"""The state of the method, and one step: `trial_point`, a gradient there, then `advance`."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from adasafe._jax import tree
from adasafe._jax.tree import PyTree
from adasafe._method import retry
from adasafe._method.measure import Measures, Point, measure
from adasafe.rules._protocol import Rule


class Iterate(NamedTuple):
    point: Point  # xᵏ, with f and ∇f there
    metric: PyTree  # the diagonal preconditioner, or None
    stepsize: Array  # γₖ, which led to xᵏ
    next_stepsize: Array  # γₖ₊₁, to be tried next
    proposal: Array  # what the oracle wanted γₖ₊₁ to be
    rule_state: PyTree
    residual: Array  # rₖ, with its rounding error added
    num_iter: Array  # k
    retries: Array  # trial steps withdrawn since xᵏ
    calibrating: Array  # whether the first stepsize is ours to choose, and still open


def start(point: Point, rule: Rule, stepsize: ArrayLike | None, metric: PyTree = None) -> Iterate:
    dtype = tree.real_dtype(point.x)
    first = retry.first_guess(point, metric) if stepsize is None else jnp.asarray(stepsize, dtype)
    unknown, zero = jnp.full((), jnp.inf, dtype), jnp.zeros((), jnp.int32)
    return Iterate(
        point=point,
        metric=metric,
        stepsize=first,
        next_stepsize=first,
        proposal=unknown,
        rule_state=rule._init(point.x),
        residual=unknown,
        num_iter=zero,
        retries=zero,
        calibrating=jnp.array(stepsize is None),
    )


def trial_point(iterate: Iterate, prox: Callable[..., PyTree]) -> tuple[PyTree, PyTree]:
    """Line 4 of Algorithm 1, x⁺ = prox(x − γ∇f(x), γ). Returns the prox's input too."""
    forward = forward_point(iterate)
    gamma = stepsizes(iterate.next_stepsize, iterate.metric)
    return forward, tree.cast(prox(forward, gamma), forward)


def forward_point(iterate: Iterate) -> PyTree:
    gamma = stepsizes(iterate.next_stepsize, iterate.metric)
    return tree.sub(iterate.point.x, tree.scale(gamma, iterate.point.grad))


def stepsizes(stepsize: Array, metric: PyTree) -> PyTree:
    """The stepsize of each coordinate."""
    return (
        stepsize if metric is None else jax.tree.map(lambda d: tree.like(stepsize, d) / d, metric)
    )


def advance(
    iterate: Iterate, forward: PyTree | None, trial: Point, rule: Rule, running: Array | bool = True
) -> tuple[Iterate, Measures]:
    """Move to the trial point and let the rule choose the next stepsize, or withdraw the step.

    `forward` is the prox's input, or None if g = 0. Unless `running`, nothing changes.
    """
    gamma = iterate.next_stepsize
    first = iterate.num_iter == 0
    secant, measures = measure(
        iterate.point,
        trial,
        forward,
        iterate.metric,
        stepsize=gamma,
        previous_stepsize=jnp.where(first, gamma, iterate.stepsize),
        iteration=iterate.num_iter + 1,
    )
    choice = rule._choose(secant, iterate.rule_state)
    moved = iterate._replace(
        point=trial,
        stepsize=gamma,
        next_stepsize=retry.in_range(choice.stepsize, gamma, measures),
        proposal=choice.proposal,
        rule_state=choice.state,
        residual=measures.residual,
        num_iter=secant.iteration,
        retries=jnp.zeros_like(iterate.retries),
        calibrating=jnp.zeros_like(iterate.calibrating),
    )

    factor = retry.verdict(measures, first, iterate.calibrating, iterate.retries)
    withdraw = factor != 1 if rule._adaptive else ~measures.finite
    again = running & withdraw
    stayed = iterate._replace(
        next_stepsize=jnp.where(again, gamma * factor, gamma),
        retries=jnp.where(again, iterate.retries + 1, iterate.retries),
        calibrating=iterate.calibrating | (again & first),
    )
    return tree.where(running & ~withdraw, moved, stayed), measures
