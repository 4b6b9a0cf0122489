"""The method of multipliers: minimise the augmented Lagrangian, and take its duals as the next.

A round that the default route has certified leaves only a duality gap and a violation to measure.
"""

import math
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from adasafe._jax import double, sharding, tree, widen
from adasafe._jax.vector import Vector
from adasafe._method import rounding
from adasafe._method.default_route import LARGE, Task
from adasafe._method.outcome import Outcome, Settings
from adasafe._method.termination import CONVERGED, INFEASIBLE, NONFINITE, RUNNING, STALLED
from adasafe._terms.accuracy import Accuracy
from adasafe._terms.findings import checked, examine, jitter
from adasafe._terms.lagrangian import Lagrangian

CONTRACTION = 0.3  # of a term's violation in a round; at any less its weights grow
GROWTH, LEAP = 3, 10  # of the weights; the second while the violation does not move at all
PATIENCE = 3, 9  # idle rounds before a stall: with violations that are all rounding, and otherwise
PRODUCTS_PER_ITERATION = 100  # so that `max_iter` bounds the whole work
MOST_LEAPS = 12  # or the dtype's digits: if so many do not move x, no point meets the constraints


class _Round(NamedTuple):
    outcome: Outcome
    duals: Vector
    weights: Vector
    violations: Array  # of each term, in the first weights
    idle: Array  # rounds in a row that neither lowered those nor raised the weights
    frozen: Array  # and that left them as they were


def finish(start: Lagrangian, outcome: Outcome, verdict: Array, settings: Settings) -> Outcome:
    """With its multipliers. Nothing else changes unless `outcome` is still running.

    `verdict` is that of the leg that led here, and may leave no need for a round.
    """
    status = jnp.where(verdict == INFEASIBLE, INFEASIBLE, RUNNING)
    widens = settings.tol is None and widen.is_worthwhile(start, outcome.x)
    if settings.tol is None:
        x = Vector(outcome.x)
        found = examine(start, x, start.weights, x.zeros(), Accuracy.of(x))
        is_minimum = verdict == CONVERGED
        hopeless = is_minimum & (found.hopeless | jnp.all(found.in_noise))
        status = jnp.where(hopeless & (status == RUNNING), STALLED, status)
        status = jnp.where(is_minimum & found.close, CONVERGED, status)
    status = jnp.where(outcome.status == RUNNING, status, outcome.status)
    outcome, accuracy = outcome._replace(status=status.astype(jnp.int32)), Accuracy.of(outcome.x)
    if not widens:
        return _iterated(start, outcome, settings, accuracy, accuracy)

    def in_float64() -> Outcome:
        """The duals are σ times a difference of numbers as large as Lx, so they need the digits."""
        lagrangian, wide = widen.widened((start, outcome._replace(trace=None)))
        # Where it costs little, they also tell a row that is all but active from one that is.
        is_small = tree.entries((start, outcome.x)) < LARGE
        aim = Accuracy.of(wide.x)._replace(eps=accuracy.eps) if is_small else accuracy
        found = _iterated(lagrangian, wide._replace(trace=outcome.trace), settings, aim, accuracy)
        multipliers = tree.cast(found.multipliers, (start.duals, start.weights))
        found = rounding.narrowed(found, rounding.nearest(found.x, outcome.x))
        return found._replace(multipliers=multipliers)

    return double.run(in_float64)


def _iterated(
    start: Lagrangian, outcome: Outcome, settings: Settings, aim: Accuracy, enough: Accuracy
) -> Outcome:
    """To the `aim`; or once progress is slow, to what is `enough`."""
    budget = PRODUCTS_PER_ITERATION * jnp.asarray(settings.max_iter, jnp.float32)

    def running(now: _Round) -> Array:
        spent = now.outcome.num_grad.astype(jnp.float32) > budget + 1000
        return (now.outcome.status == RUNNING) & (now.outcome.num_iter < settings.max_iter) & ~spent

    zero, unknown = jnp.int32(0), jnp.full(len(start.duals.leaves), jnp.inf, outcome.residual.dtype)
    first = _Round(outcome, start.duals, start.weights, unknown, zero, zero)

    def step(now: _Round) -> _Round:
        accuracy = tree.where(now.idle + now.frozen < 2, aim, enough)
        return _round(
            start, now, settings, tree.cast(accuracy, Accuracy(*[now.outcome.residual] * 4))
        )

    last = sharding.while_loop(running, step, first)
    outcome = last.outcome._replace(multipliers=(last.duals, last.weights))
    if settings.tol is not None:
        return outcome
    return outcome._replace(status=checked(start._replace(duals=last.duals), outcome))


def _times(weights: Vector, factors: Array) -> Vector:
    return Vector(tree.scale(tuple(factors), weights.leaves))


def _round(start: Lagrangian, old: _Round, settings: Settings, accuracy: Accuracy) -> _Round:
    lagrangian, tol = start._replace(duals=old.duals, weights=old.weights), settings.tol
    smoothed = lagrangian.smoothed()
    inner = settings._replace(
        tol=None if tol is None else tol / 2,
        max_iter=settings.max_iter - old.outcome.num_iter,
        metric=None,
        initial_stepsize=None,
        progress=False,
    )
    exact_value = start.terms.h.has_value(old.duals.leaves)
    outcome = Task(smoothed, old.outcome.x, inner, exact_value).minimise()
    x = Vector(outcome.x)
    noise = jitter(start.problem, x, outcome.metric, old.outcome.num_iter)
    found = examine(lagrangian, x, start.weights, noise, accuracy)
    residual = jnp.hypot(outcome.residual, tree.norm(found.split.violation))

    total, last = jnp.linalg.norm(found.violations), jnp.linalg.norm(old.violations)
    is_falling = (total < 0.9 * last) & (last < jnp.inf)
    is_frozen = (jnp.abs(total - last) <= 0.01 * total) & ~jnp.all(found.in_noise)
    slow = (found.violations > CONTRACTION * old.violations) & ~found.in_noise
    factors = jnp.where(slow, jnp.where(is_frozen, LEAP, jnp.where(found.may_grow, GROWTH, 1)), 1)
    factors = jnp.where(found.easing < 1, found.easing, factors)
    idle = jnp.where(is_falling | jnp.any(factors > 1), old.idle, old.idle + 1)
    frozen = jnp.where(is_frozen, old.frozen + 1, 0)

    patience = jnp.where(jnp.all(found.in_noise), *PATIENCE)
    status = jnp.where(idle > patience, STALLED, RUNNING)
    status = jnp.where(outcome.status == NONFINITE, NONFINITE, status)
    leaps = min(MOST_LEAPS, int(-math.log10(tree.epsilon(outcome.x))))
    status = jnp.where((frozen >= leaps) & found.is_outside, INFEASIBLE, status)
    # Constraints that just miss each other also leave a small violation, but one that stays.
    solved = found.close & (is_falling | ~found.is_outside) if tol is None else residual <= tol
    status = jnp.where(solved & (outcome.status == CONVERGED), CONVERGED, status)
    outcome = outcome._replace(status=status.astype(jnp.int32), residual=residual)
    return _Round(
        outcome=old.outcome.then(outcome),
        duals=found.split.duals,
        weights=_times(old.weights, factors),
        violations=found.violations,
        idle=idle,
        frozen=frozen,
    )
