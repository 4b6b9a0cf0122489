"""FISTA at the stepsize 1/L with the gradient restart of O'Donoghue and Candès."""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array


class State(NamedTuple):
    x: Array
    ahead: Array  # the extrapolated point
    t: Array  # the momentum sequence
    num_iter: Array
    residual: Array
    residuals: Array  # one per iteration, NaN past the end


@functools.partial(jax.jit, static_argnames=("f", "max_iter"))
def fista(
    f: Callable[..., Array],
    x0: Array,
    prox: Any,
    args: tuple[Any, ...],
    lipschitz: float,
    tol: float,
    max_iter: int,
) -> State:
    """Iterate until x has a subgradient of norm `tol`, the test that `adasafe.solve` applies."""
    grad = jax.grad(f)

    def step(state: State) -> State:
        forward = state.ahead - grad(state.ahead, *args) / lipschitz
        x = forward if prox is None else prox(forward, 1 / lipschitz).astype(x0.dtype)
        # This gradient only serves the test, so FISTA is not charged for it.
        residual = jnp.linalg.norm(grad(x, *args) + lipschitz * (forward - x))
        t = jnp.where(jnp.vdot(state.ahead - x, x - state.x) > 0, 1, state.t)
        next_t = (1 + jnp.sqrt(1 + 4 * t**2)) / 2
        ahead = x + (t - 1) / next_t * (x - state.x)
        residuals = state.residuals.at[state.num_iter].set(residual)
        return State(x, ahead, next_t, state.num_iter + 1, residual, residuals)

    one = jnp.ones((), x0.dtype)
    start = State(x0, x0, one, jnp.array(0), jnp.inf * one, jnp.full(max_iter, jnp.nan * one))
    return jax.lax.while_loop(lambda s: (s.residual > tol) & (s.num_iter < max_iter), step, start)
