"""Which methods approach the solution, and how they hand over to the rounds."""

from typing import NamedTuple

import jax
import jax.numpy as jnp

from adasafe._jax import kernel, loop, sharding, tree
from adasafe._jax.closure import jit_is_off
from adasafe._jax.tree import PyTree
from adasafe._jax.vector import Vector
from adasafe._method import progress
from adasafe._method.curvature import Curvature
from adasafe._method.measure import Point
from adasafe._method.outcome import Outcome, Settings
from adasafe._method.problem import Problem
from adasafe._method.termination import CONVERGED, NONFINITE, RUNNING
from adasafe._terms import folded, metrics, rounds
from adasafe._terms.lagrangian import Lagrangian, Terms
from adasafe._terms.leg import Leg
from adasafe._terms.primal_dual import Iteration, Pair

# A dense metric costs a product for each unknown, and then undoes any conditioning of f and L.
DENSE_AT_ONCE, DENSE_AT_MOST = 256, 1024


class _Progress(NamedTuple):
    outcome: Outcome
    duals: Vector
    weights: Vector
    settled: jax.Array  # whether to approach further would not help
    verdict: jax.Array  # of the last leg
    firming: jax.Array


def minimise(
    problem: Problem, terms: Terms, x: PyTree, duals: PyTree, settings: Settings
) -> Outcome:
    """Its multipliers are those of a Lagrangian to differentiate."""
    point = problem.evaluate(x)
    sizes = point.value + tree.norm(point.grad) + tree.norm(terms.image(x) + Vector(duals))
    settings = settings._replace(valid=settings.valid & jnp.isfinite(sizes))

    def finish(now: _Progress) -> Outcome:
        # The iteration can leave f's domain; the rounds cannot start outside it.
        is_inside = jnp.isfinite(problem.f(now.outcome.x)[0])
        outcome = now.outcome._replace(x=tree.where(is_inside, now.outcome.x, x))
        lagrangian = Lagrangian(problem, terms, now.duals, now.weights)
        found = rounds.finish(lagrangian, outcome, now.verdict, settings)
        (duals, weights), firm = found.multipliers, now.weights * now.firming
        firm *= weights.map(jnp.greater_equal, now.weights)  # not where they had to be eased
        return found._replace(multipliers=(duals, weights.map(jnp.maximum, firm)))

    near = _approach(Curvature.of(problem, x), terms, point, Vector(duals), settings)
    outcome = loop.in_turn_on_cpu(finish, near)
    accepted = jnp.where(outcome.status == CONVERGED, outcome.residual, 0)
    tol = tree.like(accepted if settings.tol is None else settings.tol, accepted)
    return outcome._replace(tol=tol)


def _approach(
    curvature: Curvature, terms: Terms, point: Point, duals: Vector, settings: Settings
) -> _Progress:
    x, size = Vector(point.x), _plain_size(point.x, (curvature.problem, terms))
    share = settings.max_iter - settings.max_iter // 4  # the rest is for the rounds
    may_be_dense = 0 < size <= DENSE_AT_MOST

    def left(now: _Progress, most: jax.Array | int = share) -> Settings:
        max_iter = jnp.minimum(share - now.outcome.num_iter, most)
        return settings._replace(max_iter=max_iter, valid=~now.settled)

    def in_dense_metric(now: _Progress, start: Pair) -> _Progress:
        return _after(now, folded.in_dense_metric(curvature, terms, start, left(now)), settings)

    def iterate(now: _Progress) -> _Progress:
        if 0 < size <= DENSE_AT_ONCE:
            return in_dense_metric(now, Pair(x, duals))
        # Where a dense metric can follow, first spend about as much as it would cost.
        own = left(now, 2 * size if may_be_dense else share)
        metric = metrics.diagonal(curvature, terms, point, settings.metric)
        now = _after(now, Iteration(curvature, terms, metric, own).run(Pair(x, duals)), settings)
        return sharding.apply_if(~now.settled, go_on_densely, now) if may_be_dense else now

    def go_on_densely(now: _Progress) -> _Progress:
        return in_dense_metric(now, Pair(Vector(now.outcome.x), now.duals))

    now = _begin(x, duals, settings)
    sequential = size > 0 and kernel.on_cpu() and not (jit_is_off() or sharding.is_manual())
    leg = folded.through_interior(curvature, terms, x.leaves, left(now)) if sequential else None
    if leg is None:
        return iterate(now)
    now = _after(now, leg, settings)
    if settings.progress:
        progress.Bar().close(now.outcome)
    return sharding.apply_if(~now.settled, iterate, now)


def _plain_size(x: PyTree, data: PyTree) -> int:
    """The number of unknowns, if it is known and they are real and on one device; or else 0."""
    size, dtype = sum(leaf.size for leaf in jax.tree.leaves(x)), tree.real_dtype(x)
    arrays = [leaf for leaf in jax.tree.leaves((x, data)) if isinstance(leaf, jax.Array)]
    if jax.export.is_symbolic_dim(size) or sharding.is_spread(arrays):
        return 0
    return size if all(leaf.dtype == dtype for leaf in jax.tree.leaves(x)) else 0


def _begin(x: Vector, duals: Vector, settings: Settings) -> _Progress:
    outcome = Outcome.before_any_step(x.leaves, settings._replace(metric=None))
    status = jnp.where(settings.valid, RUNNING, NONFINITE).astype(jnp.int32)
    outcome = outcome._replace(status=status, num_grad=outcome.num_grad + 1)
    return _Progress(
        outcome, duals, duals.ones(), ~settings.valid, jnp.int32(RUNNING), outcome.stepsize
    )


def _after(old: _Progress, leg: Leg, settings: Settings) -> _Progress:
    """With the leg's answer, if it has one."""
    answer, outcome = leg.answer, old.outcome
    assert outcome.anchor is not None
    met = jnp.array(False) if settings.tol is None else answer.residual <= settings.tol
    usable = met | leg.is_near
    found = outcome._replace(
        x=answer.x.leaves,
        status=jnp.where(met, CONVERGED, outcome.status),
        residual=answer.residual,
        anchor=outcome.anchor._replace(x=answer.x, subgradient=answer.subgradient),
    )
    work = {"num_iter": leg.num_iter, "num_grad": leg.num_grad, "trace": leg.trace}
    new = _Progress(
        outcome=outcome.then(tree.where(usable, found, outcome)._replace(**work)),
        duals=tree.where(usable, answer.split.duals, old.duals),
        weights=tree.where(usable, answer.weights, leg.first_weights),
        settled=met | leg.is_settled,
        verdict=jnp.asarray(leg.verdict, jnp.int32),
        firming=jnp.where(usable, tree.like(leg.firming, old.firming), 1),
    )
    return tree.where(old.settled, old, new)
