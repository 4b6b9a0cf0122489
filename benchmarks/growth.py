"""Time and memory at ten times the size: of x, of the batch, and of each prox's input."""

import functools
from pathlib import Path
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

import adasafe
from adasafe import prox
from benchmarks import problems, timing
from benchmarks.report import figure, markdown

LIPSCHITZ = 41  # of the gradient of `_roughness`: 1 + 5 · 2 · 4


def _measure(run: Any, *data: Any) -> list[str]:
    arrays = jax.device_put(data)
    program = jax.jit(run).lower(*arrays).compile()
    solution = jax.block_until_ready(program(*arrays))
    seconds = timing.median_time(lambda: program(*arrays))
    scratch = program.memory_analysis().temp_size_in_bytes
    counts = np.mean(solution.num_grad), scratch / 1e6, scratch / solution.x.nbytes
    return [timing.milliseconds(seconds), *(f"{count:,.0f}" for count in counts)]


def _roughness(x: jax.Array, signal: jax.Array) -> jax.Array:
    return jnp.sum((x - signal) ** 2) / 2 + 5 * jnp.sum(jnp.diff(x) ** 2)


def denoise(signal: jax.Array) -> adasafe.Solution:
    return adasafe.solve(_roughness, jnp.zeros_like(signal), prox.L1(0.1), args=(signal,))


@jax.jit
def _fixed_steps(signal: jax.Array) -> jax.Array:
    """Linear in the size by construction, so it shows what the machine's caches add."""

    def step(_: int, x: jax.Array) -> jax.Array:
        forward = x - jax.grad(_roughness)(x, signal) / LIPSCHITZ
        return forward - jnp.clip(forward, -0.1 / LIPSCHITZ, 0.1 / LIPSCHITZ)

    return jax.lax.fori_loop(0, 100, step, jnp.zeros_like(signal))


def lasso(A: jax.Array, b: jax.Array, strength: jax.Array) -> adasafe.Solution:
    return adasafe.solve(problems.least_squares, jnp.zeros(60), prox.L1(strength), args=(A, b))


def growth(_: Path | None) -> None:
    rows = []
    for size in (10**4, 10**5, 10**6, 10**7):
        signal = jnp.asarray(np.random.default_rng(0).standard_normal(size))
        fixed = functools.partial(_fixed_steps, signal)
        timing.clock(fixed)
        bare = timing.milliseconds(timing.median_time(fixed))
        rows.append([f"x of {size:,}", *_measure(denoise, signal), bare])
    for count in (1024, 10240):
        batch = problems.lasso_batch(count, 30, 60, False)
        rows.append([f"batch of {count:,}", *_measure(jax.vmap(lasso), *batch), ""])
    header = ["size", "ms", "gradients", "scratch, MB", "copies of x", "100 bare steps, ms"]
    print(markdown(header, rows), flush=True)


def _catalogue(n: int) -> dict[str, tuple[Any, tuple[int, ...]]]:
    """Each prox, with the shape of an input of n entries."""
    rng = np.random.default_rng(0)
    normal, groups = rng.standard_normal(n), rng.integers(n // 10, size=n)
    on_vectors = [
        *(kind(1.0) for kind in (prox.L1, prox.Ridge, prox.NonNegativeL1, prox.L2, prox.LInf)),
        *(kind(1.0) for kind in (prox.L1Ball, prox.L2Ball, prox.LInfBall, prox.Simplex)),
        *(kind(normal, 1.0) for kind in (prox.Hyperplane, prox.HalfSpace)),
        *(kind(1.0) for kind in (prox.L0, prox.MCP, prox.SCAD, prox.L1Sphere, prox.L2Sphere)),
        *(kind(n // 100) for kind in (prox.L0Ball, prox.SparseSimplex)),
        prox.ElasticNet(1.0, 1.0),
        prox.NonNegative(),
        prox.Box(-1.0, 1.0),
        prox.BoxSection(-1.0, 1.0, normal, 1.0),
        prox.Affine(rng.standard_normal((5, n)), np.ones(5)),
        prox.SecondOrderCone(),
        prox.GroupLasso(1.0, groups),
        prox.SparseGroupLasso(0.5, 1.0, groups),
        prox.SortedL1(np.linspace(2, 0, n)),
        prox.TotalVariation(1.0),
    ]
    side = round(n ** (1 / 3) * 2)  # so that an eigendecomposition's work grows like n
    return {type(g).__name__: (g, (n,)) for g in on_vectors} | {
        "TotalVariation, 4 rows": (prox.TotalVariation(1.0), (4, n // 4)),
        "Nuclear": (prox.Nuclear(1.0), (n // 20, 20)),
        "LowRank": (prox.LowRank(3), (n // 20, 20)),
        "PSDCone": (prox.PSDCone(), (side, side)),
    }


def proxes(_: Path | None) -> None:
    def seconds(g: Any, shape: tuple[int, ...], batch: int) -> float:
        v = jnp.asarray(np.random.default_rng(0).standard_normal((batch, *shape)))
        run = jax.jit(lambda g, v: jax.vmap(g)(v) if batch > 1 else g(v[0]))
        g = jax.device_put(g)
        return min(timing.clock(lambda: run(g, v))[1] for _ in range(6))

    small, large = _catalogue(10**4), _catalogue(10**5)
    for name, batch in (("alone", 1), ("in a batch of 4", 4)):
        ratios = {k: seconds(*large[k], batch) / seconds(*small[k], batch) for k in small}
        worst = sorted(ratios, key=ratios.__getitem__, reverse=True)[:3]
        listed = ", ".join(f"{k} {ratios[k]:.0f}×" for k in worst)
        figure(f"{name}: median {np.median(list(ratios.values())):.0f}×; the most, {listed}")
