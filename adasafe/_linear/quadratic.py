"""Minimise a small dense quadratic, with unit diagonal, plus a penalty.

The safeguarded iteration finds which coordinates are free. Whenever it has spent as much as a
factorisation costs and is not done, Newton steps on those coordinates take over.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from adasafe._jax import sharding, tree
from adasafe._jax.tree import PyTree
from adasafe._linear.penalty import Penalty
from adasafe.losses._design import product
from adasafe.rules import Anderson, Safeguard, Secant

RULE = Safeguard(Anderson(free_set=True))
MAX_CYCLES = 40
DRY = 1e-4  # a cycle that adds no more than this share to the gain is the last
FRACTIONS = (1.0, 0.5, 0.2, 0.05)  # of a Newton step, each projected back onto the face


class _Descent(NamedTuple):
    u: Array
    grad: Array
    stepsizes: Array  # the next one and the last
    rule_state: PyTree
    error: Array  # the residual, squared
    steps: Array


class _Newton(NamedTuple):
    u: Array
    grad: Array
    damping: Array
    again: Array


class _Cycle(NamedTuple):
    descent: _Descent
    damping: Array
    gain: Array  # in the objective, so far
    again: Array


def minimise(hessian: Array, grad: Array, u: Array, penalty: Penalty, tol: Array) -> Array:
    """From `u`, where the quadratic has gradient `grad`, until the residual is about `tol`."""
    eps = tree.epsilon(u)
    patience = 12 + len(u) // 2

    def unfinished(now: _Descent) -> Array:
        return now.error > tol**2

    def cycle(last: _Cycle) -> _Cycle:
        before = last.descent
        now = sharding.while_loop(
            lambda now: unfinished(now) & (now.steps < before.steps + patience),
            lambda now: _descend(hessian, penalty, now),
            before,
        )
        polished = sharding.while_loop(
            lambda state: state.again,
            lambda state: _newton(hessian, penalty, state),
            _Newton(now.u, now.grad, last.damping, unfinished(now)),
        )
        rise = jnp.sum((polished.u - before.u) * (polished.grad + before.grad)) / 2
        gain = jnp.abs(rise + penalty.change(before.u, polished.u))
        again = unfinished(now) & (now.steps < MAX_CYCLES * patience) & (gain > DRY * last.gain)
        descent = now._replace(u=polished.u, grad=polished.grad)
        return _Cycle(descent, polished.damping, last.gain + gain, again)

    start = _Descent(
        u=u,
        grad=grad,
        stepsizes=jnp.full(2, 0.5, u.dtype),
        rule_state=RULE._init(u),
        error=jnp.full((), jnp.inf, u.dtype),
        steps=jnp.zeros((), jnp.int32),
    )
    first = _Cycle(start, jnp.asarray(4 * eps, u.dtype), jnp.zeros((), u.dtype), jnp.array(True))
    return sharding.while_loop(lambda last: last.again, cycle, first).descent.u


def _descend(hessian: Array, penalty: Penalty, now: _Descent) -> _Descent:
    """Algorithm 1 with nothing around it: the caller tests the result on the true objective."""
    stepsize, previous = now.stepsizes
    u = penalty.prox(now.u - stepsize * now.grad, stepsize)
    s = u - now.u
    y = product(hessian, s)
    terms = {"ss": s * s, "sy": s * y, "yy": y * y, "yy_free": jnp.where(s != 0, y * y, 0)}
    sums = tree.totals({**terms, "error": (y - s / stepsize) ** 2})
    error = sums.pop("error")
    secant = Secant(
        s, y, **sums, stepsize=stepsize, previous_stepsize=previous, iteration=now.steps + 1
    )
    choice = RULE._choose(secant, now.rule_state)
    stepsizes = jnp.stack([choice.stepsize, stepsize])
    return _Descent(u, now.grad + y, stepsizes, choice.state, error, secant.iteration)


def _newton(hessian: Array, penalty: Penalty, now: _Newton) -> _Newton:
    """One step, taken only if it lowers the objective; `again` if it ran into a kink."""
    u, free = now.u, penalty.free(now.u)
    system = jnp.where(free[:, None] & free[None], hessian + penalty.hessian(u), 0)
    system += jnp.diag(jnp.where(free, now.damping, 1))
    factor = jax.lax.linalg.cholesky(system, symmetrize_input=False)
    slope = jnp.where(free, penalty.least_subgradient(u, now.grad), 0)
    direction = -jax.scipy.linalg.cho_solve((factor, True), slope)
    singular = ~jnp.all(jnp.isfinite(direction))

    lower, upper = penalty.face(u)
    room = jnp.where(direction > 0, upper - u, u - lower)
    first_kink = jnp.min(tree.ratio(room, jnp.abs(direction), jnp.inf))
    up_to_kink = jnp.minimum(first_kink * (1 + 8 * tree.epsilon(u)), 1)
    fractions = jnp.append(jnp.array(FRACTIONS, u.dtype), up_to_kink)
    points = jnp.clip(u[None] + fractions[:, None] * direction[None], lower[None], upper[None])
    moves = points - u[None]
    turns = product(moves, hessian)
    changes = jnp.sum(moves * (now.grad[None] + turns / 2), axis=1)
    changes += jax.vmap(penalty.change, (None, 0))(u, points)
    best = jnp.argmin(changes)
    helps = ~singular & (changes[best] < 0)
    new = jnp.where(helps, points[best], u)
    return _Newton(
        u=new,
        grad=jnp.where(helps, now.grad + turns[best], now.grad),
        damping=jnp.where(singular, 10 * now.damping, now.damping),
        again=jnp.any(free & ~penalty.free(new)) | (singular & (now.damping < 0.01)),
    )
