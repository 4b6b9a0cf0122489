"""Algorithm 1. A step is `trial_point` (line 4), a gradient there, then `advance` (lines 1 to 3).

`step` joins them. Only optax, where the user takes the gradient, calls the two halves itself.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from adasafe._jax import tree
from adasafe._jax.tree import PyTree
from adasafe._method import retry
from adasafe._method.measure import Measures, Point, measure
from adasafe._method.problem import Problem
from adasafe.prox._base import Prox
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
        rule_state=rule.start(point.x),
        residual=unknown,
        num_iter=zero,
        retries=zero,
        calibrating=jnp.array(stepsize is None),
    )


def step(
    problem: Problem, rule: Rule, iterate: Iterate, running: Array | bool = True
) -> tuple[Iterate, Measures]:
    """One trial step, at the cost of one gradient. Unless `running`, nothing changes."""
    trial = problem.evaluate(trial_point(iterate, problem.prox))
    return advance(iterate, trial, problem.prox, rule, running)


def trial_point(iterate: Iterate, prox: Prox) -> PyTree:
    """x⁺ = prox(x − γ∇f(x), γ)."""
    forward = forward_point(iterate)
    return tree.cast(prox(forward, stepsizes(iterate.next_stepsize, iterate.metric)), forward)


def forward_point(iterate: Iterate) -> PyTree:
    gamma = stepsizes(iterate.next_stepsize, iterate.metric)
    return tree.sub(iterate.point.x, tree.scale(gamma, iterate.point.grad))


def stepsizes(stepsize: Array, metric: PyTree) -> PyTree:
    """The stepsize of each coordinate."""
    return (
        stepsize if metric is None else jax.tree.map(lambda d: tree.like(stepsize, d) / d, metric)
    )


def accept(iterate: Iterate, trial: Point, prox: Prox, rule: Rule) -> tuple[Iterate, Measures]:
    """Move to the trial point, and let the rule choose the next stepsize."""
    gamma = iterate.next_stepsize
    # The sums read x and ∇f anyway, so the forward point is cheaper to compute twice than to
    # store. The barrier keeps XLA from merging the two.
    unmerged = iterate._replace(next_stepsize=jax.lax.optimization_barrier(gamma))
    secant, measures = measure(
        iterate.point,
        trial,
        None if prox.is_zero else forward_point(unmerged),
        iterate.metric,
        stepsize=gamma,
        previous_stepsize=jnp.where(iterate.num_iter == 0, gamma, iterate.stepsize),
        iteration=iterate.num_iter + 1,
    )
    choice = rule.choose(secant, iterate.rule_state)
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
    return moved, measures


def advance(
    iterate: Iterate, trial: Point, prox: Prox, rule: Rule, running: Array | bool = True
) -> tuple[Iterate, Measures]:
    """`accept` the trial point, or withdraw the step. Unless `running`, nothing changes."""
    moved, measures = accept(iterate, trial, prox, rule)
    gamma, first = iterate.next_stepsize, iterate.num_iter == 0
    factor = retry.factor_for(measures, first, iterate.calibrating, iterate.retries)
    withdraw = factor != 1 if rule.is_adaptive else ~measures.finite
    again = running & withdraw
    stayed = iterate._replace(
        next_stepsize=jnp.where(again, gamma * factor, gamma),
        retries=jnp.where(again, iterate.retries + 1, iterate.retries),
        calibrating=iterate.calibrating | (again & first),
    )
    return tree.where(running & ~withdraw, moved, stayed), measures
