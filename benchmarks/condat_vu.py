"""Condat and Vũ's iteration with exact norms, at the best of a grid of stepsize ratios."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.flatten_util import ravel_pytree

from adasafe import prox
from benchmarks.term_problems import Problem

RATIOS = 10.0 ** np.array([0, 0.5, -0.5, 1, -1, 1.5, -1.5, 2, -2, 2.5, -2.5, 3, -3, 3.5, 4])
GIVE_UP = 100_000


def fewest_iterations(problem: Problem, is_accurate: Callable[[Any], bool]) -> float:
    """Each costs a gradient, an L and an Lᵀ. The search and the judge are not charged."""
    x0, unravel = ravel_pytree(problem.x0)
    operators = [term.operator for term in problem.terms]
    conjugates = [prox.Conjugate(term.prox) for term in problem.terms]

    def f(x: jax.Array) -> Any:
        return 0.0 if problem.f is None else problem.f(unravel(x))

    def forward(x: jax.Array) -> list[jax.Array]:
        return [L(unravel(x)) for L in operators]

    def backward(v: jax.Array, tau: Any) -> jax.Array:
        def apply(g: Any, part: Any) -> Any:
            return part if g is None else g(part, tau)

        g, v = problem.prox, unravel(v)
        return ravel_pytree(list(map(apply, g, v)) if isinstance(g, tuple) else apply(g, v))[0]

    lipschitz = np.linalg.norm(jax.jit(jax.hessian(f))(x0), 2)
    norm = np.linalg.norm(jax.jit(jax.jacfwd(lambda x: ravel_pytree(forward(x))[0]))(x0), 2)

    @jax.jit
    def advance(state: Any, ratio: float, count: int) -> Any:
        sigma = ratio / norm
        tau = 0.99 / (lipschitz / 2 + sigma * norm**2)

        def step(_: int, state: Any) -> Any:
            x, duals = state
            new = backward(x - tau * (jax.grad(f)(x) + jax.vjp(forward, x)[1](duals)[0]), tau)
            triples = zip(conjugates, duals, forward(2 * new - x), strict=True)
            return new, [h(y + sigma * image, sigma) for h, y, image in triples]

        return jax.lax.fori_loop(0, count, step, state)

    fewest = np.inf
    for ratio in RATIOS:
        state, done = (x0, [jnp.zeros_like(image) for image in forward(x0)]), 0
        while done < min(fewest, GIVE_UP):
            count = max(5, done // 20)
            state, done = advance(state, float(ratio), count), done + count
            if is_accurate(state[0]):
                fewest = min(fewest, done)
    return fewest
