"""The state of a solve: the iteration, joined with its stopping test and its trace."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from adasafe._jax import inert, tree
from adasafe._jax.tree import PyTree
from adasafe._jax.vector import Vector
from adasafe._method import iteration, retry, stopping
from adasafe._method.face import Anchor
from adasafe._method.measure import Point
from adasafe._method.problem import Problem
from adasafe._solution import Trace
from adasafe.rules._protocol import Rule

BURST = 16  # iterations between two looks at a pool or a progress bar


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
        return self.monitor.status != stopping.RUNNING


class Settings(NamedTuple):
    """The options of a solve, checked."""

    rule: Rule
    tol: Array | None
    initial_stepsize: Array | float | None
    valid: Array  # whether the traced parameters are in range
    metric: PyTree = None
    max_iter: Array | int = 0
    trace_length: int | None = None
    progress: bool = False
    leads_in: Array | bool = True  # whether a batch begins with first-order steps
    longest_guess: Array | None = None  # of a first stepsize
    gives_up: Callable[[PyTree], Array] | None = None  # whether to stop at x, after a first step

    def has_given_up(self, x: PyTree, num_iter: Array) -> Array:
        return jnp.array(False) if self.gives_up is None else (num_iter > 0) & self.gives_up(x)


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
    anchor: Anchor | None = None  # where the route knows a finer subgradient than −∇f(x)
    predictions: Array | None = None  # of a linear model, until they are certified
    lift: Any = None  # of its loss, where the derivatives of that may have underflowed
    multipliers: Any = None  # of the terms: the duals and their weights


class Route(NamedTuple):
    """A way to minimise. What it remembers serves the next solve of a path."""

    minimise: Callable[[Problem, PyTree, Settings, Any], tuple[Outcome, Any]]
    begin: Callable[[Problem, PyTree, Settings], Any] = lambda *_: None  # the first memory
    certify: Callable[[Problem, Outcome, Settings], Outcome] = lambda _, outcome, __: outcome
    run: Callable[[Callable[[], Any]], Any] = lambda solves: solves()  # what its solves run inside


def begin(point: Point, settings: Settings) -> State:
    iterate = iteration.start(point, settings.rule, settings.initial_stepsize, settings.metric)
    if settings.longest_guess is not None:
        guess = jnp.minimum(iterate.stepsize, settings.longest_guess)
        iterate = iterate._replace(stepsize=guess, next_stepsize=guess)
    monitor = stopping.watch(iterate, settings.tol, settings.valid)
    trace = blank_trace(settings.trace_length, point.x)
    return State(iterate, monitor, jnp.ones((), jnp.int32), trace)


def attempt(problem: Problem, rule: Rule, state: State, running: Array) -> tuple[State, Array]:
    """One trial step, and whether its point is worth judging. Unless `running`, nothing changes."""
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


def reopened(state: State, condition: Array) -> State:
    status = jnp.where(condition, stopping.RUNNING, state.status)
    return state._replace(monitor=state.monitor._replace(status=status))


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


def after(first: Outcome, later: Outcome) -> Outcome:
    """The later outcome, with the work of both."""
    trace = first.trace
    if trace is not None and later.trace is not None:
        offset = first.num_grad.astype(trace.num_grad.dtype)
        added = later.trace._replace(num_grad=later.trace.num_grad + offset)
        is_early = jnp.arange(len(trace.residual), dtype=jnp.int32) < first.num_iter
        shifted = jax.tree.map(lambda column: jnp.roll(column, first.num_iter), added)
        trace = tree.where(is_early, trace, shifted)
    num_iter, num_grad = first.num_iter + later.num_iter, first.num_grad + later.num_grad
    return later._replace(num_iter=num_iter, num_grad=num_grad, trace=trace)


def blank_outcome(x: PyTree, settings: Settings) -> Outcome:
    """Of no work, for others to come `after`."""
    zero, count, ones = jnp.zeros((), tree.real_dtype(x)), jnp.int32(0), Vector(x).ones()
    trace, anchor = blank_trace(settings.trace_length, x), Anchor(Vector(x), Vector(x), ones)
    status = jnp.int32(stopping.RUNNING)
    return Outcome(x, status, zero, zero, zero, count, count, ones.leaves, trace, anchor)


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
