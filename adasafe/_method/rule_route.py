"""Run exactly a rule's iteration, for `solve` and for `step`."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from adasafe._jax import inert, loop, sharding, tree
from adasafe._jax.tree import PyTree
from adasafe._method import default_route, iteration, progress, retry, stopping
from adasafe._method.measure import Point, weigh
from adasafe._method.outcome import Outcome, Settings, blank_trace, record
from adasafe._method.problem import Problem
from adasafe._method.termination import CONVERGED, NONFINITE, RUNNING, STALLED
from adasafe._solution import Trace
from adasafe.rules._protocol import Rule

TEST_ITERATIONS = 500  # and as many as the rule took, for the way from its point to the solution


class State(NamedTuple):
    """Everything that the method remembers, as a pytree of arrays. Read it by its properties."""

    iterate: iteration.Iterate
    monitor: stopping.Monitor
    num_grad: Array
    trace: Trace | None

    @property
    def x(self) -> PyTree:
        """The current point."""
        return inert.shown(self.iterate.point.x)

    @property
    def residual(self) -> Array:
        """A bound on the norm of a subgradient at `x`; infinite before the first step."""
        return self.iterate.residual

    @property
    def stepsize(self) -> Array:
        """The stepsize that led to `x`."""
        return self.iterate.stepsize

    @property
    def num_iter(self) -> Array:
        return self.iterate.num_iter

    @property
    def status(self) -> Array:
        """The `Status` of a run that stopped here."""
        return self.monitor.status

    @property
    def done(self) -> Array:
        """Whether the iteration has converged or failed."""
        return self.monitor.status != RUNNING


def begin(point: Point, settings: Settings) -> State:
    iterate = iteration.start(point, settings.rule, settings.initial_stepsize, settings.metric)
    monitor = stopping.watch(iterate, settings.tol, settings.valid)
    trace = blank_trace(settings.trace_length, point.x)
    return State(iterate, monitor, jnp.ones((), jnp.int32), trace)


def _attempt(problem: Problem, rule: Rule, state: State, running: Array) -> tuple[State, Array]:
    """One trial step, and whether its point is worth testing. Unless `running`, nothing changes."""
    before = state.iterate
    after, measures = iteration.step(problem, rule, before, running)
    moved = after.num_iter > before.num_iter
    max_retries = retry.MAX_RETRIES if rule.is_adaptive else 0
    monitor, suspect = stopping.review(state.monitor, after, measures, moved, max_retries)
    num_grad = jnp.where(running, state.num_grad + 1, state.num_grad)
    trace = state.trace
    if trace is not None:
        objective = after.point.value + problem.prox.value(after.point.x).astype(
            after.stepsize.dtype
        )
        entry = Trace(after.residual, after.stepsize, before.proposal, objective, num_grad)
        trace = record(trace, before.num_iter, entry, moved)
    return State(after, monitor, num_grad, trace), suspect


def minimise(problem: Problem, x0: PyTree, settings: Settings) -> Outcome:
    def running(state: State) -> Array:
        return ~state.done & (state.num_iter < settings.max_iter)

    def attempt(state: State) -> State:
        return _attempt(problem, settings.rule, state, running(state))[0]

    def burst(state: State) -> State:
        until = jnp.minimum(state.num_iter + loop.BURST, settings.max_iter)
        return advance(problem, settings, state, until)

    state = begin(problem.evaluate(x0), settings)
    report = progress.Bar().reporter(lambda state: state) if settings.progress else None
    step, steps = (burst, 1) if settings.tol is None else (attempt, loop.BURST)
    state = loop.run(running, step, state, burst=steps, report=report)
    monitor, counts = state.monitor, (state.stepsize, state.num_iter, state.num_grad)
    best = monitor.best_x, monitor.status, monitor.best_residual, monitor.tol
    return Outcome(*best, *counts, state.iterate.metric, state.trace)


def advance(problem: Problem, settings: Settings, state: State, until: Array) -> State:
    """Iterate to the count `until`, or to a point that is worth the test, and test it."""

    def running(carry: tuple[State, Array]) -> Array:
        return ~carry[0].done & ~carry[1] & (carry[0].num_iter < until)

    state, is_near = sharding.while_loop(
        running,
        lambda carry: _attempt(problem, settings.rule, carry[0], jnp.array(True)),
        (state, jnp.array(False)),
    )
    return sharding.apply_if(
        is_near, lambda state: _tested(problem, settings, state, is_near), state
    )


def _tested(problem: Problem, settings: Settings, state: State, wanted: Array) -> State:
    """An iterate need not have the digits for the termination test, so it passes if it is close
    to a point that does. L-BFGS finds that point.
    """
    x, monitor = state.iterate.point.x, state.monitor
    limit = TEST_ITERATIONS + state.num_iter
    own = Settings(settings.rule, None, None, wanted, state.iterate.metric, limit)
    found, distance = default_route.Task(problem, x, own).tested()
    # Where the solution is the origin, only the start gives a scale.
    away = tree.norm(weigh(state.iterate.metric, tree.sub(x, found.x)))
    is_final = (monitor.status == STALLED) | (away <= tree.epsilon(x) * monitor.start_size)
    allowed = stopping.allowed_distance(x)
    solved = (found.status == CONVERGED) & ((distance <= allowed) | is_final)
    # The error falls with the residual, so test again when that has fallen by what is missing.
    missing = jnp.clip(tree.ratio(allowed, distance), 1e-3, 0.5)
    accepted = jnp.maximum(state.residual, jnp.finfo(monitor.tol.dtype).tiny)
    monitor = monitor._replace(
        status=jnp.where(solved | (found.status == NONFINITE), found.status, monitor.status),
        best_x=tree.where(solved, x, monitor.best_x),
        best_residual=jnp.where(solved, state.residual, monitor.best_residual),
        tol=jnp.where(solved, accepted, monitor.tol),
        test_below=jnp.where(solved, jnp.inf, missing * state.residual),
    )
    return state._replace(monitor=monitor, num_grad=state.num_grad + found.num_grad)
