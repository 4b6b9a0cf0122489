"""`as_optax` on minibatches against proximal SGD with the best of a grid of learning rates."""

import functools
from collections.abc import Callable
from pathlib import Path
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import optax

import adasafe
from adasafe import prox
from benchmarks.report import markdown

ROWS, GRADIENTS = 2048, 4000
RATES = 10 ** np.arange(-7, 5.5, 0.5)


class Task(NamedTuple):
    f: Callable[..., jax.Array]  # of x and the keywords X and y
    g: Any  # for the first part of x
    x0: Any
    X: jax.Array
    y: jax.Array

    def objective(self, x: Any) -> jax.Array:
        return self.f(x, self.X, self.y) + self.g.value(x[0])

    def batch(self, key: jax.Array, size: int) -> dict[str, jax.Array]:
        rows = jax.random.choice(key, ROWS, (size,))
        return {"X": self.X[rows], "y": self.y[rows]}


def _squares(x: Any, X: jax.Array, y: jax.Array) -> jax.Array:
    return jnp.mean((X @ x[0] - y) ** 2) / 2


def _logistic(x: Any, X: jax.Array, y: jax.Array) -> jax.Array:
    return jnp.mean(jax.nn.softplus(-jnp.sign(y) * (X @ x[0])))


def _network(x: Any, X: jax.Array, y: jax.Array) -> jax.Array:
    return jnp.mean((jnp.tanh(X @ x[0]) @ x[1] - y) ** 2) / 2 + 1e-3 * x[1] @ x[1]


def task(name: str, scale: float) -> Task:
    rng = np.random.default_rng(0)
    X = rng.standard_normal((ROWS, 50))
    y = X[:, :5].sum(axis=1) + rng.standard_normal(ROWS)
    data = jnp.asarray(scale * X), jnp.asarray(y)
    if name == "network":
        x0 = jnp.asarray(rng.normal(0, 0.1 / scale, (50, 8))), jnp.asarray(rng.normal(0, 0.3, 8))
        return Task(_network, prox.GroupLasso(0.05 * scale, axis=1), x0, *data)
    f, strength = (_squares, 0.05) if name == "lasso" else (_logistic, 0.01)
    return Task(f, prox.L1(strength * scale), (jnp.zeros(50), jnp.zeros(0)), *data)


def ours(task: Task, size: int, steps: int = GRADIENTS // 2) -> jax.Array:
    """A step takes two gradients."""
    optimiser = adasafe.as_optax((task.g, None), schedule=optax.cosine_decay_schedule(1.0, steps))

    def step(carry: Any, key: jax.Array) -> tuple[Any, None]:
        (x, state), batch = carry, task.batch(key, size)
        value, grad = jax.value_and_grad(task.f)(x, **batch)
        updates, state = optimiser.update(grad, state, x, value=value, value_fn=task.f, **batch)
        return (optax.apply_updates(x, updates), state), None

    keys = jax.random.split(jax.random.key(0), steps)
    return task.objective(jax.lax.scan(step, (task.x0, optimiser.init(task.x0)), keys)[0][0])


def sgd(task: Task, size: int, rate: jax.Array) -> jax.Array:
    """With the same cosine schedule."""
    schedule = optax.cosine_decay_schedule(1.0, GRADIENTS)

    def step(x: Any, count: jax.Array) -> tuple[Any, None]:
        batch, stepsize = task.batch(jax.random.key(count), size), rate * schedule(count)
        first, rest = jax.tree.map(lambda v, d: v - stepsize * d, x, jax.grad(task.f)(x, **batch))
        return (task.g(first, stepsize), rest), None

    return task.objective(jax.lax.scan(step, task.x0, jnp.arange(GRADIENTS))[0])


def against_sgd(_: Path | None) -> None:
    scales, rows = (0.01, 1.0, 100.0), []
    for name in ("lasso", "ℓ1 logistic", "network"):
        for size in (32, 256):
            rows.append([name, str(size)])
            for own in (task(name, scale) for scale in scales):
                best = np.nanmin(jax.vmap(functools.partial(sgd, own, size))(RATES))
                rows[-1].append(f"{float(ours(own, size)) / best - 1:+.1%}")
    print(markdown(["model", "batch", *(f"data × {scale:g}" for scale in scales)], rows))
