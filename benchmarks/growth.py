"""Time and memory at ten times the size of x, and of the batch."""

from pathlib import Path
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

import adasafe
from adasafe import prox
from benchmarks import problems, timing
from benchmarks.report import figure


def _measure(name: str, run: Any, *data: np.ndarray) -> None:
    arrays = jax.device_put(data)
    program = jax.jit(run).lower(*arrays).compile()
    solution = program(*arrays)
    seconds = timing.median_time(lambda: program(*arrays))
    scratch = program.memory_analysis().temp_size_in_bytes
    figure(
        f"{name}: {timing.milliseconds(seconds)} ms, {np.mean(solution.num_grad):.0f} gradients, "
        f"{scratch / 1e6:.1f} MB of scratch, {scratch / solution.x.nbytes:.1f} copies of x"
    )


def denoise(signal: jax.Array) -> adasafe.Solution:
    def f(x: jax.Array) -> jax.Array:
        return jnp.sum((x - signal) ** 2) / 2 + 5 * jnp.sum(jnp.diff(x) ** 2)

    return adasafe.solve(f, jnp.zeros_like(signal), prox.L1(0.1))


def lasso(A: jax.Array, b: jax.Array, strength: jax.Array) -> adasafe.Solution:
    return adasafe.solve(problems.least_squares, jnp.zeros(60), prox.L1(strength), args=(A, b))


def growth(_: Path | None) -> None:
    for size in (10**5, 10**6):
        _measure(f"x of {size:,}", denoise, np.random.default_rng(0).standard_normal(size))
    for count in (1024, 10240):
        _measure(
            f"batch of {count:,}", jax.vmap(lasso), *problems.lasso_batch(count, 30, 60, False)
        )
