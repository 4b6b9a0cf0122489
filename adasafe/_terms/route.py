"""Which metrics the primal-dual iteration gets, and how it hands over to the rounds."""

from typing import NamedTuple

import jax
import jax.numpy as jnp

from adasafe._jax import loop, sharding, tree
from adasafe._jax.tree import PyTree
from adasafe._jax.vector import Vector
from adasafe._method import driver
from adasafe._method.curvature import Curvature
from adasafe._method.driver import Outcome, Settings
from adasafe._method.face import Anchor
from adasafe._method.measure import Point
from adasafe._method.problem import Problem
from adasafe._method.stopping import RUNNING
from adasafe._solution import Status
from adasafe._terms import folded, metrics, primal_dual, rounds
from adasafe._terms.lagrangian import Lagrangian, Terms
from adasafe._terms.primal_dual import Iteration, Pair

# A dense metric costs a product for each unknown, and then undoes any conditioning of f and L.
DENSE_AT_ONCE, DENSE_AT_MOST = 256, 1024


class _Progress(NamedTuple):
    outcome: Outcome
    duals: Vector
    weights: Vector
    settled: jax.Array  # whether more of the iteration would not help


def minimise(
    problem: Problem, terms: Terms, x: PyTree, duals: PyTree, settings: Settings
) -> tuple[Outcome, Vector, Vector]:
    """Also returns the duals, and the weights of the last Lagrangian."""
    point = problem.evaluate(x)
    sizes = point.value + tree.norm(point.grad) + tree.norm(terms.image(x) + Vector(duals))
    settings = settings._replace(valid=settings.valid & jnp.isfinite(sizes))

    def finish(now: _Progress) -> tuple[Outcome, Vector, Vector]:
        # The iteration can leave f's domain; the rounds cannot start outside it.
        is_inside = jnp.isfinite(problem.f(now.outcome.x)[0])
        outcome = now.outcome._replace(x=tree.where(is_inside, now.outcome.x, x))
        outcome = outcome if settings.tol is None else outcome._replace(anchor=None)
        return rounds.finish(Lagrangian(problem, terms, now.duals, now.weights), outcome, settings)

    near = _approach(Curvature.of(problem, x), terms, point, Vector(duals), settings)
    outcome, duals, weights = loop.in_turn_on_cpu(finish, near)
    accepted = jnp.where(outcome.status == int(Status.CONVERGED), outcome.residual, 0)
    tol = tree.like(accepted if settings.tol is None else settings.tol, accepted)
    return outcome._replace(tol=tol), duals, weights


def _approach(
    curvature: Curvature, terms: Terms, point: Point, duals: Vector, settings: Settings
) -> _Progress:
    x, size = Vector(point.x), _dense_size(point.x, (curvature.problem, terms))
    share = settings.max_iter - settings.max_iter // 4  # the rest is for the rounds

    def in_dense_metric(now: _Progress) -> _Progress:
        own = settings._replace(max_iter=share - now.outcome.num_iter)
        start = Pair(Vector(now.outcome.x), now.duals)
        return _after(now, *folded.run(curvature, terms, start, own), settings)

    now = _begin(x, duals, settings)
    if size is not None and size <= DENSE_AT_ONCE:
        return in_dense_metric(now)
    # Where a dense metric can follow, first spend about as much as it would cost.
    own = settings._replace(max_iter=share if size is None else jnp.minimum(share, 2 * size))
    metric = metrics.diagonal(curvature, terms, point, settings.metric)
    state = Iteration(curvature, terms, metric, own).run(Pair(x, duals))
    now = _after(now, state, metric.weights, settings)
    return now if size is None else sharding.apply_if(~now.settled, in_dense_metric, now)


def _dense_size(x: PyTree, data: PyTree) -> int | None:
    """The number of unknowns, if they suit a dense metric."""
    size, dtype = sum(leaf.size for leaf in jax.tree.leaves(x)), tree.real_dtype(x)
    arrays = [leaf for leaf in jax.tree.leaves((x, data)) if isinstance(leaf, jax.Array)]
    if jax.export.is_symbolic_dim(size) or sharding.is_spread(arrays):
        return None
    is_real = all(leaf.dtype == dtype for leaf in jax.tree.leaves(x))
    return size if is_real and 0 < size <= DENSE_AT_MOST else None


def _begin(x: Vector, duals: Vector, settings: Settings) -> _Progress:
    one, count = jnp.ones((), tree.real_dtype(x)), jnp.zeros((), jnp.int32)
    outcome = Outcome(
        x=x.leaves,
        status=jnp.where(settings.valid, RUNNING, int(Status.NONFINITE)).astype(jnp.int32),
        residual=one * jnp.inf,
        tol=one,
        stepsize=one,
        num_iter=count,
        num_grad=count + 1,
        metric=x.ones().leaves,
        trace=driver.blank_trace(settings.trace_length, x),
        anchor=Anchor(x, x.zeros(), x.ones()),
    )
    return _Progress(outcome, duals, duals.ones(), ~settings.valid)


def _after(
    old: _Progress, state: primal_dual.State, weights: Vector, settings: Settings
) -> _Progress:
    """With the iteration's answer, if it has one. `weights` are its first."""
    answer, outcome = state.answer, old.outcome
    assert outcome.anchor is not None
    met = jnp.array(False) if settings.tol is None else answer.residual <= settings.tol
    # Far from a solution, as where there is none, σ and the duals may have gone anywhere.
    usable = met | ((state.solved | (answer.error < 0.1)) & ~primal_dual.has_diverged(state))
    found = outcome._replace(
        x=answer.x.leaves,
        status=jnp.where(met, int(Status.CONVERGED), outcome.status),
        residual=answer.residual,
        anchor=outcome.anchor._replace(x=answer.x, subgradient=answer.subgradient),
    )
    work = {"num_iter": state.num_iter, "num_grad": state.num_grad, "trace": state.trace}
    return _Progress(
        outcome=driver.after(outcome, tree.where(usable, found, outcome)._replace(**work)),
        duals=tree.where(usable, answer.split.duals, old.duals),
        weights=tree.where(usable, answer.weights, weights * state.first_sigma),
        settled=old.settled | state.solved,
    )
