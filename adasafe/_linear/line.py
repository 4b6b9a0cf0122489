"""How far to take a Newton step, judged on the data itself.

The model's Hessian is damped, and may be stale. The step's own predictions are neither, so they set
its length, and make it conjugate to the last one.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from adasafe._jax import sharding, tree
from adasafe._linear.gram import Bends
from adasafe._linear.model import Model
from adasafe._method.penalty import Penalty


class Point(NamedTuple):
    x: Array  # flat
    z: Array  # the predictions; short steps add to them, which is finer than the rounding of x
    value: Array
    grad: Array

    @classmethod
    def at(cls, model: Model, x: Array, z: Array) -> "Point":
        return cls(x, z, model.loss.total(z), model.gradient(z))


class Stride(NamedTuple):
    x: Array
    z: Array


class Findings(NamedTuple):
    gap: Array  # what the step promised
    certain_gap: Array  # beyond what rounding could have
    sure_slope: Array  # the fall per length, as far as the predictions bear it out
    length: Array
    proposed: Array  # the length of the model's step
    fraction: Array
    stuck: Array  # whether no part of it kept that promise


def metric(model: Model, z: Array) -> Array:
    """Roughly the Hessian's diagonal."""
    if model.loss.is_quadratic:
        return model.norms
    loss = model.loss
    mean = tree.ratio(*(jnp.sum(loss.weighted(v)) for v in (loss.curvatures(z), jnp.ones_like(z))))
    return model.norms * jnp.maximum(mean, tree.epsilon(z) ** 2)


def search(
    model: Model,
    penalty: Penalty,
    bends: Bends,
    old: Point,
    d: Array,
    last: Stride,
    metric: Array,
    size: Array,
    height: Array,
) -> tuple[Point, Stride, Findings]:
    loss, x, z, eps = model.loss, old.x, old.z, tree.epsilon(old.x)

    def beyond_doubt(descent: Array, length: Array) -> Array:
        """What stands clear of the gradient's rounding, along a step of this length."""
        doubt = 2 * eps * jnp.sqrt(2 * height) * length
        return descent - jnp.clip(descent, -doubt, doubt)

    end = jnp.where(d == penalty.upper - x, penalty.upper, x + d)
    end = jnp.where(d == penalty.lower - x, penalty.lower, end)
    stays = (d == 0) | (penalty.is_free(x) & (jnp.abs(d) < jnp.abs(penalty.wall(x, d) - x)))
    l2 = jnp.minimum(penalty.l2, jnp.finfo(x.dtype).max)
    subgradient, slopes = penalty.subgradient(x, old.grad), loss.weighted(loss.slopes(z))
    least = old.grad + subgradient
    on_x = tree.totals(
        {
            "dd": metric * d**2,
            "turns": (~stays).astype(x.dtype),
            "ds": l2 * d * last.x,
            "ss": l2 * last.x**2,
            "descent": -least * last.x,
            "last": metric * last.x**2,
        }
    )
    proposed = jnp.sqrt(on_x["dd"])
    is_long, same_face = 2 * proposed > size, on_x["turns"] == 0
    dz = model.predict(jnp.where(is_long, end, d)) - jnp.where(is_long, z, 0)

    image = bends.times(last.z)
    on_z = tree.totals({"ds": image * dz, "ss": image * last.z})
    overlap = on_x["ds"] + on_z["ds"] - beyond_doubt(on_x["descent"], jnp.sqrt(on_x["last"]))
    share = jnp.where(same_face, tree.ratio(overlap, on_x["ss"] + on_z["ss"]), 0)
    p, pz = d - share * last.x, dz - share * last.z
    wall = penalty.wall(end, p)
    room = jnp.where(p != 0, (wall - x) / p, jnp.inf)
    on_x = tree.totals(
        {"descent": -least * p, "pp": metric * p**2, "curvature": l2 * p**2, "g": subgradient * p}
    )
    reach_of_z = jnp.maximum(jnp.abs(z), jnp.abs(loss.shifted(z)))
    on_z = tree.totals(
        {
            "curvature": bends.times(pz) * pz,
            "terms": jnp.abs(slopes * loss.shifted(z)),
            "f": slopes * pz,
            "zz": bends._replace(shared=None).times(reach_of_z) * reach_of_z,
        }
    )
    curvature, length = on_x["curvature"] + on_z["curvature"], jnp.sqrt(on_x["pp"])

    surplus = beyond_doubt(on_x["descent"] - curvature, length)
    best = 1 + tree.ratio(surplus, curvature + (8 * eps * length) ** 2)
    best = jnp.clip(best, jnp.where(same_face, 0, 1).astype(x.dtype), jnp.min(room))
    rounding = 8 * eps * (loss.magnitude(z, old.value) + on_z["terms"])

    def partway(fraction: Array) -> Array:
        return jnp.where(
            room <= fraction, wall, jnp.clip(x + fraction * p, penalty.lower, penalty.upper)
        )

    def halve(last: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        fraction = last[0] / 2
        value = loss.total(z + fraction * pz)
        rise = value - old.value + jnp.sum(penalty.changes(x, partway(fraction)))
        return fraction, value, rise <= rounding

    fraction, value, sound = sharding.while_loop(
        lambda last: ~last[2] & (last[0] > eps**2), halve, (2 * best, old.value, best == 0)
    )
    x, z, value = tree.where(sound, (partway(fraction), z + fraction * pz, value), old[:3])
    smooth = same_face & sound & (fraction == best) & (best < jnp.min(room))
    stride = tree.where(smooth, Stride(p, pz), tree.scale(0, last))
    reach = jnp.maximum(best, 1)
    gap, certain = (
        jnp.abs(v) * reach / 2 for v in (on_x["descent"], beyond_doubt(on_x["descent"], length))
    )
    stuck = ~sound | ((fraction < best) & (fraction * on_x["descent"] <= rounding)) | (best == 0)
    # The predictions round otherwise than the gradient, so a descent that both show is true.
    agree = 4 * jnp.abs(on_x["descent"] + on_z["f"] + on_x["g"]) < on_x["descent"]
    sure = jnp.where(agree, gap, certain) - 40 * eps**2 * on_z["zz"]
    slope = tree.ratio(2 * sure, length * reach)
    found = Findings(gap, certain, slope, length * reach, proposed, fraction, stuck)
    return Point(x, z, value, model.gradient(z)), stride, found
