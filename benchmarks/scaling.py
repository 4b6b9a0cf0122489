"""Memory per device and the largest exchange between devices, read from the compiled programs.

Nothing is run, so the devices may be simulated: `python -m benchmarks.scaling`.
"""

from collections.abc import Callable, Iterator
from typing import Any

import jax
import jax.numpy as jnp
from jax.sharding import AxisType, NamedSharding
from jax.sharding import PartitionSpec as P

import adasafe
from adasafe import losses, prox
from benchmarks.collectives import collectives
from benchmarks.problems import least_squares

DEVICES = (1, 2, 4, 8)


def plain(A: jax.Array, b: jax.Array) -> jax.Array:
    return adasafe.solve(least_squares, jnp.zeros(A.shape[1]), prox.L1(0.1), args=(A, b)).x


def logistic(A: jax.Array, y: jax.Array) -> jax.Array:
    return adasafe.solve(losses.Logistic(A, y), jnp.zeros(A.shape[1]), prox.L1(0.1)).x


def denoise(signal: jax.Array) -> jax.Array:
    return adasafe.solve(lambda x: jnp.sum(jnp.cosh(x - signal)), 0 * signal, prox.L1(0.1)).x


def layouts(mesh: jax.sharding.Mesh) -> Iterator[tuple[str, Callable[..., Any], list[Any]]]:
    def split(*shape: int) -> jax.ShapeDtypeStruct:
        return jax.ShapeDtypeStruct(shape, jnp.float32, sharding=NamedSharding(mesh, P("d")))

    rows = [split(2**20, 1000), split(2**20)]
    yield "rows, plain f, 2²⁰ × 1000", plain, rows
    if mesh.size > 1:  # on one device, working sets make it a different program
        yield "rows, `Logistic`, 2²⁰ × 1000", logistic, rows
    yield "x, 2²⁴ entries", denoise, [split(2**24)]
    batch = jax.shard_map(jax.vmap(plain), mesh=mesh, in_specs=P("d"), out_specs=P("d"))
    yield "batch, 8192 lassos of 30 × 60", batch, [split(8192, 30, 60), split(8192, 30)]


def main() -> None:
    jax.config.update("jax_num_cpu_devices", max(DEVICES))
    rows = []
    for count in (count for count in DEVICES if count <= jax.device_count()):
        mesh = jax.make_mesh((count,), ("d",), (AxisType.Auto,), devices=jax.devices()[:count])
        for name, run, shapes in layouts(mesh):
            compiled = jax.jit(run).lower(*shapes).compile()
            memory, sent = (
                compiled.memory_analysis(),
                [c for c in collectives(compiled) if c.in_loop],
            )
            sizes = memory.argument_size_in_bytes, memory.temp_size_in_bytes
            cells = (
                *(f"{size / 1e6:,.1f}" for size in sizes),
                max((c.bytes for c in sent), default=0),
            )
            rows.append((name, count, *cells))
    print("| sharded | devices | data, MB | scratch, MB | largest exchange, bytes |")
    print("|" + " --- |" * 5)
    for row in sorted(rows):
        print("| " + " | ".join(map(str, row)) + " |")


if __name__ == "__main__":
    main()
