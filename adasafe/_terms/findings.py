"""How far a minimiser of the augmented Lagrangian is from optimal and feasible."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from adasafe._jax import tree
from adasafe._jax.vector import Vector
from adasafe._method import flight, stopping
from adasafe._method.face import Anchor
from adasafe._method.stopping import CONVERGED, NONFINITE, STALLED
from adasafe._terms.lagrangian import Gap, Lagrangian, Split

NOISE_ULPS = 8


class Findings(NamedTuple):
    split: Split
    violations: Array  # of each term
    in_noise: Array  # for each term, whether rounding could explain that
    is_outside: Array  # a constraint, by more than rounding
    close: Array  # to optimal and feasible
    hopeless: Array  # the rounding of x alone leaves too large a gap
    may_grow: Array  # the weights, which magnify that rounding


def examine(lagrangian: Lagrangian, x: Vector, units: Vector) -> Findings:
    """`units` are weights that make the rows of L comparable."""
    (problem, terms, duals, weights), eps = lagrangian, tree.epsilon(x)
    split, accuracy = lagrangian.split(x.leaves), stopping.accuracy(x)

    def norms(vector: Vector) -> Array:
        pairs = zip(vector.leaves, units.leaves, strict=True)
        return jnp.stack([tree.like(Vector(v).norm(Vector(w)), tree.norm(x)) for v, w in pairs])

    # With random signs nothing cancels, so this is the size of what is added up in Lx.
    summands = terms.image(x.map(jnp.multiply, x.noise(0)).leaves)
    sizes = summands.map(jnp.abs) + split.nearest.map(jnp.abs)
    violations, rounding = (
        norms(split.violation),
        eps * norms(sizes + (duals / weights).map(jnp.abs)),
    )
    in_noise, outside = (
        violations <= NOISE_ULPS * rounding,
        norms(split.image - terms.in_domain(split.image)),
    )
    feasible = jnp.all(in_noise | (violations <= accuracy.x * norms(sizes)))

    gaps, quiet = Gap.of(terms, split), jnp.all(in_noise)
    gap, value = (
        jnp.where(quiet, gaps.net / 2, gaps.gross),
        tree.like(problem.f(x.leaves)[0], gaps.net),
    )
    height = stopping.height(value, gaps.penalty + problem.prox.penalty(x.leaves))
    fog, allowed = (2 * eps * sizes.norm(weights)) ** 2, accuracy.at_worst * height
    vanishes = quiet & (height <= 100 * (gaps.gross + fog))
    return Findings(
        split=split,
        violations=violations,
        in_noise=in_noise,
        is_outside=jnp.any((outside > NOISE_ULPS * rounding) & (outside > violations / 100)),
        close=feasible & ((gap <= allowed) | vanishes),
        hopeless=jnp.all(violations <= 2 * rounding) & (gap > 5 * allowed) & ~vanishes,
        may_grow=(100 * fog <= accuracy.gap * height) | ~feasible,
    )


def is_adrift(lagrangian: Lagrangian, anchor: Anchor, is_doubted: Array) -> Array:
    """Whether f has faded at x until its square underflows, or the duals no longer balance it."""
    problem, terms, duals, _ = lagrangian
    point = problem.evaluate(anchor.x.leaves)
    size = jnp.abs(point.value)
    slack, unit = terms.slack(point, anchor.subgradient, duals), tree.ratio(1, size)
    is_balanced = tree.norm(slack * unit) < tree.norm(Vector(point.grad) * unit) / 2
    suspect = (size < flight.least_with_a_square(size)) | (is_doubted & ~is_balanced)
    return flight.falls_unseen(problem, point, anchor, suspect)


def checked(lagrangian: Lagrangian, anchor: Anchor, status: Array) -> Array:
    """A round sees neither an f that has faded beneath the rounding of h, nor a bound far ahead."""
    terms = lagrangian.terms
    is_open = flight.lets_grow(terms.h, terms.image(anchor.x.leaves), 1 / lagrangian.weights)
    is_doubted = (status == CONVERGED) | ((status == NONFINITE) & ~is_open)
    return jnp.where(is_doubted & is_adrift(lagrangian, anchor, is_doubted), STALLED, status)
