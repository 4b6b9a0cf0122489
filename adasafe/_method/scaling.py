"""A diagonal metric D in which the Hessian's rows have norms near 1, from a few random probes."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from adasafe._jax import sharding, tree
from adasafe._jax.vector import Vector
from adasafe._method.curvature import Linear
from adasafe._method.measure import Point

PROBES = 4  # for one sweep
MAX_SWEEPS = 12  # each halves the decades that the scales span, at least
NOISE = 0.25  # the variance of a row's log-norm that so few probes give by chance, with a margin
AHEAD = 0.02  # of slope²/f; a non-negative quadratic has at least ½
OUTLIER = (-3.0, 1.2)  # the deviations of a log-norm that chance does not reach


class _Sweep(NamedTuple):
    metric: Vector
    products: Array
    curved: Array
    again: Array


def refine(
    metric: Vector, point: Point, hessian: Linear, seed: Array, wanted: Array
) -> tuple[Vector, Array, Array]:
    """Sweep until no scale changes by a factor e.

    Also returns the number of products, and whether they found any curvature.
    """
    x, grad = Vector(point.x), Vector(point.grad)
    # A slope must level off before it has used up f, so it implies a curvature ahead. That is all
    # there is to go by where a loss is linear or saturated.
    height = jnp.abs(point.value) + jnp.abs(grad @ x)
    ahead = Vector(tree.products(point.grad, (grad * tree.ratio(AHEAD, height)).leaves))

    def at_most(square: Array, scale: Array, least: Array, x: Array) -> Array:
        # A scale that is only borrowed must not make x so long that its rounding outweighs f.
        most = tree.ratio(tree.like(height, scale), jnp.abs(x) ** 2, jnp.inf)
        return jnp.where(
            (square == 0) & (most > 0), jnp.minimum(scale, jnp.maximum(least, most)), scale
        )

    def sweep(now: _Sweep) -> _Sweep:
        unit = now.metric.map(jax.lax.rsqrt)

        def probe(index: Array, squares: Vector) -> Vector:
            image = hessian(x.noise(seed + now.products + index) * unit) * unit
            return squares + Vector(tree.products(image.leaves, image.leaves)) / PROBES

        def at_least(square: Array, least: Array) -> Array:
            # A slope can be small by chance, so on its own it only raises a scale.
            return jnp.where((square > 0) | (least > 1), jnp.maximum(square, least**2), 0)

        squares = jax.lax.fori_loop(jnp.int32(0), jnp.int32(PROBES), probe, now.metric.zeros())
        level, shape = log_norms(squares.map(at_least, ahead / now.metric))
        large = shape.map(lambda s: (jnp.abs(s) > 1).astype(s.dtype))
        sums = tree.totals({"large": large, "squares": squares})
        products = now.products + PROBES
        again = (sums["large"] > 0) & (products < MAX_SWEEPS * PROBES)
        metric = now.metric * (shape + level).map(jnp.exp)
        metric = squares.map(at_most, metric, ahead, x)
        return _Sweep(metric, products, sums["squares"] != 0, again)

    first = _Sweep(metric, jnp.zeros((), jnp.int32), wanted, wanted)
    return sharding.while_loop(lambda now: now.again, sweep, first)[:3]


def log_norms(squares: Vector) -> tuple[Array, Vector]:
    """The rows' mean log-norm, and as much of each one's deviation as is not chance.

    A problem that is well scaled thus stays exactly as it is, which noisy scales would spoil.
    """
    known = squares.map(lambda s: ((s > 0) & (s < jnp.inf)).astype(s.dtype))
    logs = squares.map(lambda s, k: jnp.log(jnp.where(k > 0, s, 1)) / 2, known)
    sums = tree.totals({"count": known, "logs": logs, "squares": logs * logs})
    mean = tree.ratio(sums["logs"], sums["count"])
    variance = tree.ratio(sums["squares"], sums["count"]) - mean**2
    trust = jnp.maximum(1 - tree.ratio(NOISE, variance, 1), 0)

    def believed(deviation: Array) -> Array:
        beyond = deviation - jnp.clip(deviation, *OUTLIER)
        shrunk = tree.like(trust, deviation) * deviation
        return jnp.where(jnp.abs(beyond) > jnp.abs(shrunk), beyond, shrunk)

    return mean, ((logs - mean) * known).map(believed)
