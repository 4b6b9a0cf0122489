"""Minimise a small dense quadratic, with unit diagonal, plus a penalty.

The safeguarded iteration finds which coordinates are free. Whenever it has spent as much as a
factorisation costs and is not done, Newton steps on those coordinates take over.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from adasafe._jax import sharding, tree
from adasafe._jax.tree import PyTree
from adasafe._linear.penalty import Penalty
from adasafe._method import iteration
from adasafe._method.iteration import Iterate
from adasafe._method.measure import Point
from adasafe.losses._design import product
from adasafe.prox._base import Prox
from adasafe.rules import Anderson, Safeguard

RULE = Safeguard(Anderson(free_set=True))
MAX_CYCLES = 40
DRY = 1e-4  # a cycle that adds no more than this share to the gain is the last
FRACTIONS = (1.0, 0.5, 0.2, 0.05)  # of a Newton step, each projected back onto the face


class _PenaltyProx(Prox):
    """The penalty, as the iteration calls it."""

    penalty: Penalty

    def __call__(self, v: PyTree, stepsize: Any = 1.0) -> PyTree:
        return self.penalty.prox(v, stepsize)


class _Newton(NamedTuple):
    u: Array
    grad: Array
    damping: Array
    again: Array


class _Cycle(NamedTuple):
    descent: Iterate
    damping: Array
    gain: Array  # in the objective, so far
    again: Array


def minimise(hessian: Array, grad: Array, u: Array, penalty: Penalty, tol: Array) -> Array:
    """From `u`, where the quadratic has gradient `grad`, until the residual is about `tol`."""
    eps = tree.epsilon(u)
    patience = 12 + len(u) // 2

    prox = _PenaltyProx(penalty)

    def descend(now: Iterate) -> Iterate:
        """No step is withdrawn: the caller tests the result on the true objective."""
        u, old = iteration.trial_point(now, prox), now.point
        trial = Point(u, old.value, old.grad + product(hessian, u - old.x))
        moved, measures = iteration.accept(now, trial, prox, RULE)
        return moved._replace(residual=measures.residual - measures.rounding)

    def cycle(last: _Cycle) -> _Cycle:
        before = last.descent
        now = sharding.while_loop(
            lambda now: (now.residual > tol) & (now.num_iter < before.num_iter + patience),
            descend,
            before,
        )
        unfinished = now.residual > tol
        polished = sharding.while_loop(
            lambda state: state.again,
            lambda state: _newton(hessian, penalty, state),
            _Newton(now.point.x, now.point.grad, last.damping, unfinished),
        )
        rise = jnp.sum((polished.u - before.point.x) * (polished.grad + before.point.grad)) / 2
        gain = jnp.abs(rise + penalty.change(before.point.x, polished.u))
        again = unfinished & (now.num_iter < MAX_CYCLES * patience) & (gain > DRY * last.gain)
        descent = now._replace(point=now.point._replace(x=polished.u, grad=polished.grad))
        return _Cycle(descent, polished.damping, last.gain + gain, again)

    zero = jnp.zeros((), u.dtype)
    start = iteration.start(Point(u, zero, grad), RULE, 0.5)
    first = _Cycle(start, jnp.asarray(4 * eps, u.dtype), zero, jnp.array(True))
    return sharding.while_loop(lambda last: last.again, cycle, first).descent.point.x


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
