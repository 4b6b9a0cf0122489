"""The general route: the iteration and its stopping test, joined into one loop."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from adasafe._jax import loop, tree
from adasafe._jax.tree import PyTree
from adasafe._method import iteration, progress, retry, stopping
from adasafe._method.measure import Point
from adasafe._method.problem import Problem
from adasafe._solution import Trace
from adasafe.rules._protocol import Rule


class State(NamedTuple):
    """Everything that the method remembers, as a pytree of arrays. Read it by its properties."""

    iterate: iteration.Iterate
    monitor: stopping.Monitor
    num_grad: Array
    trace: Trace | None

    @property
    def x(self) -> PyTree:
        """The current point."""
        return self.iterate.point.x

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
        """The `Status` that `solve` would report if it stopped here."""
        return self.monitor.status

    @property
    def done(self) -> Array:
        """Whether `solve` would stop here, with iterations to spare."""
        return self.monitor.status != stopping.RUNNING


class Settings(NamedTuple):
    """The options of a solve, checked."""

    rule: Rule
    tol: Array | None
    initial_stepsize: Array | float | None
    valid: Array  # whether the traced parameters are in range
    metric: PyTree = None
    tol_cap: Array | float = float(
        "inf"
    )  # on the default tolerance, if known from an earlier start
    max_iter: Array | int = 0
    trace_length: int | None = None
    progress: bool = False


class Outcome(NamedTuple):
    """What any route hands back."""

    x: PyTree
    status: Array
    residual: Array
    tol: Array
    stepsize: Array
    num_iter: Array
    num_grad: Array
    metric: PyTree
    trace: Trace | None


def begin(point: Point, settings: Settings) -> State:
    iterate = iteration.start(point, settings.rule, settings.initial_stepsize, settings.metric)
    monitor = stopping.watch(iterate, settings.tol, settings.tol_cap, settings.valid)
    trace = blank_trace(settings.trace_length, point.x)
    return State(iterate, monitor, jnp.ones((), jnp.int32), trace)


def attempt(problem: Problem, rule: Rule, state: State, running: Array) -> State:
    """One trial step, at the cost of one gradient. Unless `running`, nothing changes."""
    before = state.iterate
    after, measures = iteration.step(problem, rule, before, running)
    moved = after.num_iter > before.num_iter
    max_retries = retry.MAX_RETRIES if rule.is_adaptive else 0
    monitor = stopping.review(state.monitor, after, measures, moved, max_retries)
    num_grad = jnp.where(running, state.num_grad + 1, state.num_grad)
    trace = state.trace
    if trace is not None:
        objective = after.point.value + problem.prox.value(after.point.x).astype(
            after.stepsize.dtype
        )
        entry = Trace(after.residual, after.stepsize, before.proposal, objective, num_grad)
        trace = record(trace, before.num_iter, entry, moved)
    return State(after, monitor, num_grad, trace)


def finish(problem: Problem, state: State, settings: Settings) -> State:
    def running(state: State) -> Array:
        return ~state.done & (state.num_iter < settings.max_iter)

    return loop.run(
        running,
        lambda state: attempt(problem, settings.rule, state, running(state)),
        state,
        report=progress.reporter() if settings.progress else None,
    )


def minimise(problem: Problem, x0: PyTree, settings: Settings) -> Outcome:
    return outcome(finish(problem, begin(problem.evaluate(x0), settings), settings))


def outcome(state: State) -> Outcome:
    monitor = state.monitor
    return Outcome(
        x=monitor.best_x,
        status=monitor.status,
        residual=monitor.best_residual,
        tol=monitor.tol,
        stepsize=state.stepsize,
        num_iter=state.num_iter,
        num_grad=state.num_grad,
        metric=state.iterate.metric,
        trace=state.trace,
    )


def blank_trace(length: int | None, x: PyTree) -> Trace | None:
    if length is None:
        return None
    return Trace(*(jnp.full(length, jnp.nan, tree.real_dtype(x)) for _ in Trace._fields))


def record(trace: Trace, index: Array, entry: Trace, wanted: Array) -> Trace:
    index = jnp.where(wanted, index, len(trace.residual))
    return jax.tree.map(
        lambda column, value: column.at[index].set(value.astype(column.dtype), mode="drop"),
        trace,
        entry,
    )
