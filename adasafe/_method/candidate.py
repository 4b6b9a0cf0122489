"""A point of the default route, and the step to the next one, as both of its methods take it."""

from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from adasafe._jax import tree
from adasafe._jax.pack import stacked
from adasafe._jax.vector import Vector, dots
from adasafe._method import termination
from adasafe._method.curvature import Curvature
from adasafe._method.face import Anchor
from adasafe._method.measure import Point

INSIDE = 0.01  # the share of a step that is left out where f is not finite at its end
ROUNDINGS = 30  # of the objective's terms, below which two values are not compared


class Candidate(NamedTuple):
    x: Vector
    value: Array
    grad: Vector
    penalty: Array  # g(x)
    subgradient: Vector  # of g, from the prox
    stepsizes: Vector  # of that prox
    residual: Array  # bounds ‖grad + subgradient‖; infinite unless the prox returned x itself

    @property
    def point(self) -> Point:
        return Point(self.x.leaves, self.value, self.grad.leaves)

    @property
    def anchor(self) -> Anchor:
        return Anchor(self.x, self.subgradient, self.stepsizes)

    @property
    def objective_scale(self) -> Array:
        return termination.objective_scale(self.value, self.penalty)


class Goal(NamedTuple):
    """What a method needs to know of the termination test. It is fixed while the method runs."""

    tol: Array | None
    metric: Vector  # D
    capped: Vector
    energy: Array
    ridge: Array | float
    start_size: Array  # ‖x⁰‖

    @property
    def weights(self) -> Vector:
        """Of a subgradient's entries in the error."""
        return self.capped.map(jax.lax.rsqrt)


class Trial(NamedTuple):
    """A step that was tried. Norms are in D."""

    end: Candidate
    is_finite: Array
    change: Array  # in f + g
    excess: Array  # of f over its tangent
    noise: Array  # the rounding error of those two
    length: Array
    size: Array  # ‖x‖ at the end
    error: Array  # for the termination test
    least_error: Array  # that rounding allows
    sums: dict[str, Array]  # ⟨s, y⟩, and those that the method asked for


def step_to(
    curvature: Curvature,
    old: Candidate,
    z: Vector,
    stepsizes: Vector,
    stays_inside: Array,
    held: Array | None = None,
) -> Candidate:
    """To the prox of z, at the cost of one gradient.

    An entropy or a likelihood is NaN on the edge of its domain, which is where a projection lands.
    A step that `stays_inside` ends just short of that: the fraction-to-the-boundary rule.
    The entries that are `held` stay as they were.
    """
    output = curvature.prox(z, stepsizes)
    x = tree.where(stays_inside, output + (old.x - output) * INSIDE, output)
    parts = x, (z - output) / stepsizes, stepsizes
    if held is not None:
        parts = jax.tree.map(partial(jnp.where, held), tuple(old.anchor), parts)
    x, subgradient, stepsizes = parts
    point, penalty = curvature.problem.evaluate(x.leaves), curvature.problem.prox.penalty(x.leaves)
    unknown = jnp.where(stays_inside | (held is not None), jnp.inf, jnp.zeros_like(point.value))
    return Candidate(x, point.value, Vector(point.grad), penalty, subgradient, stepsizes, unknown)


def measured(
    curvature: Curvature,
    goal: Goal,
    old: Candidate,
    new: Candidate,
    mapping: Vector,
    **pairs: tuple[Vector, Vector],
) -> Trial:
    """In one pass. The gradient `mapping` of the old point stands in if the new has no residual."""
    g, s, y = curvature.problem.prox, new.x - old.x, new.grad - old.grad
    slack, is_known = new.grad + new.subgradient, new.residual < jnp.inf
    rounding = termination.rounding_error(new.x, new.grad, new.stepsizes)
    bound = slack.map(jnp.abs) + rounding
    error, rounding = tree.where(is_known, bound * goal.weights, mapping), rounding * goal.weights
    sums = dots(
        residual=(bound, bound),
        error=(error, error),
        least_error=(rounding, rounding),
        size=(new.x, new.x * goal.metric),
        old_size=(old.x, old.x * goal.metric),
        length=(s, s * goal.metric),
        proximal=(s, s / new.stepsizes),
        of_f=(new.grad, s),
        of_g=(new.subgradient, s),
        sy=(s, y),
        **pairs,
    )
    names = "residual", "error", "least_error", "size", "old_size", "length"
    residual, error, least_error, size, old_size, length = jnp.sqrt(
        stacked([sums[name] for name in names])
    )
    eps, nearer = tree.epsilon(s), jnp.minimum(size, old_size)  # going far must excuse no rise

    # The prox's optimality bounds the change in g, even from outside its domain.
    of_g = sums["of_g"] + sums["proximal"] / 2
    if g.has_value(new.x.leaves):
        of_g = jnp.fmin(new.penalty - old.penalty, of_g + (0 if g.is_convex else jnp.inf))
    elif g.is_convex:
        of_g = sums["of_g"]
    # Where rounding hides the change in value, the trapezium rule has it (Hager and Zhang).
    change = new.value - old.value + of_g
    hidden = ROUNDINGS * eps * (jnp.abs(new.value) + jnp.abs(new.penalty) + nearer**2)
    is_clear = (jnp.abs(change) > hidden) & curvature.exact_value
    excess = new.value - old.value - (sums["of_f"] - sums["sy"])
    underflow = jnp.sqrt(tree.size(s) * jnp.finfo(residual.dtype).tiny)
    return Trial(
        end=new._replace(residual=new.residual + residual + underflow),
        is_finite=jnp.isfinite(new.value + new.penalty + residual + size + sums["sy"]),
        change=jnp.where(is_clear, change, sums["of_f"] + sums["of_g"] - sums["sy"] / 2),
        excess=jnp.where(is_clear, excess, sums["sy"] / 2),
        noise=4 * (eps * nearer + least_error) * (jnp.minimum(length, nearer) + eps * nearer),
        length=length,
        size=size,
        error=error,
        least_error=least_error,
        sums=sums,
    )
