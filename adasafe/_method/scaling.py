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


class Estimate(NamedTuple):
    metric: Vector
    products: Array
    energy: Array  # ⟨x, Hx⟩^½
    curved: Array  # whether the products found any curvature
    again: Array


def implied(point: Point) -> Vector:
    """A slope must level off before it has used up f, so it implies a curvature ahead.

    That is all there is to go by where a loss is linear or saturated.
    """
    return Vector(
        tree.products(point.grad, tree.scale(tree.ratio(AHEAD, _range(point)), point.grad))
    )


def _range(point: Point) -> Array:
    return jnp.abs(point.value) + jnp.abs(Vector(point.grad) @ Vector(point.x))


def refine(
    metric: Vector, point: Point, hessian: Linear, seed: Array, wanted: Array | bool = True
) -> Estimate:
    """Sweep until no scale changes by a factor e."""
    x, ahead, span = Vector(point.x), implied(point), _range(point)

    def at_least(square: Array, least: Array) -> Array:
        # A slope can be small by chance, so on its own it only raises a scale.
        return jnp.where((square > 0) | (least > 1), jnp.maximum(square, least**2), 0)

    def sweep(now: Estimate) -> Estimate:
        unit = now.metric.map(jax.lax.rsqrt)

        def probe(index: Array, carry: tuple[Vector, Array]) -> tuple[Vector, Array]:
            """The last is x itself."""
            is_x = index == PROBES
            image = hessian(tree.where(is_x, x, x.noise(seed + now.products + index) * unit))
            added = Vector(tree.products(*[(image * unit).leaves] * 2)) / PROBES
            return tree.where(is_x, carry[0], carry[0] + added), image @ x

        count = PROBES + ((now.products == 0) & (x @ x > 0)).astype(jnp.int32)
        first = sharding.vary_like((now.metric.zeros(), now.energy), now)
        squares, last = jax.lax.fori_loop(jnp.int32(0), count, probe, first)
        level, shape = log_norms(squares.map(at_least, ahead / now.metric))
        large = shape.map(lambda s: (jnp.abs(s) > 1).astype(s.dtype))
        sums = tree.totals({"large": large, "squares": squares})
        products = now.products + count
        again = (sums["large"] > 0) & (products < MAX_SWEEPS * PROBES)
        energy = jnp.where(count > PROBES, jnp.sqrt(jnp.abs(last)), now.energy)

        def at_most(square: Array, scale: Array, least: Array, x: Array) -> Array:
            # A scale that is only borrowed must not make x longer than f gives it reason to be.
            most = tree.ratio(tree.like(span + energy**2, scale), jnp.abs(x) ** 2, jnp.inf)
            is_borrowed = (square == 0) & (most > 0)
            return jnp.where(is_borrowed, jnp.minimum(scale, jnp.maximum(least, most)), scale)

        metric = squares.map(at_most, now.metric * (shape + level).map(jnp.exp), ahead, x)
        return Estimate(metric, products, energy, sums["squares"] != 0, again)

    wanted = jnp.asarray(wanted)
    first = Estimate(metric, jnp.int32(0), jnp.zeros_like(span), wanted, wanted)
    return sharding.while_loop(lambda now: now.again, sweep, first)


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
