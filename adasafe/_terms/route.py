"""Which metrics the primal-dual iteration gets, and how it hands over to the rounds."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax.tree_util import Partial

from adasafe._jax import loop, sharding, tree
from adasafe._jax.tree import PyTree
from adasafe._jax.vector import Vector
from adasafe._method import driver
from adasafe._method.curvature import Curvature
from adasafe._method.driver import Outcome, Settings
from adasafe._method.face import Anchor
from adasafe._method.problem import Blocks, Problem
from adasafe._method.stopping import RUNNING
from adasafe._solution import Status
from adasafe._terms import metrics, primal_dual, rounds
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
    point, size = problem.evaluate(x), _flat_size((x, problem, terms), x)
    finite = jnp.isfinite(
        point.value + tree.norm(point.grad) + tree.norm(terms.image(x) + Vector(duals))
    )
    settings = settings._replace(valid=settings.valid & finite)
    curvature, now = Curvature.of(problem, x), _begin(Vector(x), Vector(duals), settings)
    share = settings.max_iter - settings.max_iter // 4  # the rest is for the rounds

    if size is None or size > DENSE_AT_ONCE:
        # Where a dense metric can follow, spend about as much as it would cost first.
        own = share if size is None else jnp.minimum(share, 2 * size)
        metric = metrics.diagonal(curvature, terms, point, settings.metric)
        iteration = Iteration(curvature, terms, metric, settings._replace(max_iter=own))
        now = _after(now, iteration.run(Pair(Vector(x), now.duals)), metric.weights, settings)
    if size is not None:

        def in_dense_metric(now: _Progress) -> _Progress:
            return _dense(
                curvature, terms, now, settings._replace(max_iter=share - now.outcome.num_iter)
            )

        now = (
            in_dense_metric(now)
            if size <= DENSE_AT_ONCE
            else sharding.apply_if(~now.settled, in_dense_metric, now)
        )

    def finish(now: _Progress) -> tuple[Outcome, Vector, Vector]:
        # The iteration can leave f's domain; the rounds cannot start outside it.
        is_inside = jnp.isfinite(problem.f(now.outcome.x)[0])
        outcome = now.outcome._replace(x=tree.where(is_inside, now.outcome.x, x))
        outcome = outcome if settings.tol is None else outcome._replace(anchor=None)
        return rounds.finish(Lagrangian(problem, terms, now.duals, now.weights), outcome, settings)

    outcome, *multipliers = loop.in_turn_on_cpu(finish, now)
    accepted = jnp.where(outcome.status == int(Status.CONVERGED), outcome.residual, 0)
    tol = tree.like(accepted if settings.tol is None else settings.tol, accepted)
    return outcome._replace(tol=tol), *multipliers  # type: ignore[return-value]


def _flat_size(arrays: PyTree, x: PyTree) -> int | None:
    """The number of unknowns, if they suit a dense metric."""
    size, dtypes = (
        f(jax.tree.leaves(x))
        for f in (lambda v: sum(a.size for a in v), lambda v: {a.dtype for a in v})
    )
    is_plain = (
        len(dtypes) == 1 and dtypes.pop().kind == "f" and not jax.export.is_symbolic_dim(size)
    )
    is_here = not sharding.is_spread(
        [leaf for leaf in jax.tree.leaves(arrays) if isinstance(leaf, jax.Array)]
    )
    return size if is_plain and is_here and 0 < size <= DENSE_AT_MOST else None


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


def _dense(curvature: Curvature, terms: Terms, old: _Progress, settings: Settings) -> _Progress:
    """That metric has no prox, so g becomes one more term, and x that term's nearest point."""
    problem, x, count = curvature.problem, Vector(old.outcome.x), len(old.duals.leaves)
    point, duals, own = problem.evaluate(x.leaves), old.duals, terms
    if not problem.prox.is_zero:
        own = Terms(
            Partial(_with_x, terms),
            Partial(_plus_last, terms),
            Blocks((*terms.h.parts, problem.prox.parts)),
        )
    smooth = curvature._replace(problem=problem._replace(prox=Blocks(None)))
    metric = metrics.dense(smooth, own, point)
    if not problem.prox.is_zero:  # the subgradient that comes nearest to balancing the rest
        pull = -(Vector(point.grad) + Vector(terms.adjoint(duals.leaves, x.leaves)))
        guess = own.splitter(metric.weights)(
            own.image(x.leaves), Vector((*duals.leaves, pull.leaves))
        )
        duals = Vector((*duals.leaves, guess.duals.leaves[-1]))
    state = Iteration(smooth, own, metric, settings).run(Pair(x, duals))
    if problem.prox.is_zero:
        return _after(old, state, metric.weights, settings)

    def of_terms(vector: Vector) -> Vector:
        return Vector(vector.leaves[:count])

    split = state.answer.split
    x, subgradient = Vector(split.nearest.leaves[-1]), Vector(split.duals.leaves[-1])
    split = type(split)(terms.image(x.leaves), of_terms(split.nearest), of_terms(split.duals))
    slack = (
        Vector(problem.evaluate(x.leaves).grad)
        + subgradient
        + Vector(terms.adjoint(split.duals.leaves, x.leaves))
    )
    residual = jnp.hypot(tree.norm(slack), tree.norm(split.violation))
    answer = primal_dual.Answer(
        x, subgradient, split, of_terms(state.answer.weights), residual, state.answer.error
    )
    return _after(old, state._replace(answer=answer), of_terms(metric.weights), settings)


def _with_x(terms: Terms, x: PyTree) -> PyTree:
    return *terms.forward(x), x


def _plus_last(terms: Terms, duals: PyTree, x: PyTree) -> PyTree:
    return tree.add(terms.adjoint(duals[:-1], x), duals[-1])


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
