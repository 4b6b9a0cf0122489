"""Run one method for a while. The counts, the trace, the progress bar and the pooling are here."""

import functools
from typing import Any, NamedTuple, Protocol

import jax
import jax.numpy as jnp
from jax import Array

from adasafe._jax import loop, tree
from adasafe._jax.pack import Packing
from adasafe._method import outcome, retry, termination
from adasafe._method.candidate import Candidate, Goal, Trial
from adasafe._method.progress import Bar
from adasafe._method.termination import CONVERGED, NONFINITE, RUNNING
from adasafe._solution import Trace

BURST = 8  # steps between two looks at a pool
MARGIN = 0.5  # of the threshold, since the test is made again in a new metric


class Step(NamedTuple):
    trial: Trial
    taken: Array
    stepsize: Array
    gradients: Array  # that it cost
    is_spent: Array  # whether the method has no more to give
    is_improving: Array | bool = False  # even if neither the objective nor the error shows it


class Method(Protocol):
    @property
    def goal(self) -> Goal: ...

    @property
    def is_nested(self) -> bool:
        """Whether a step has loops of its own."""

    @property
    def patience(self) -> int:
        """The steps without progress after which it has stalled, at least."""

    def init(self, start: Candidate) -> Any: ...

    def step(self, old: Candidate, memory: Any) -> tuple[Step, Any]: ...


class Run(NamedTuple):
    """What outlasts a method."""

    current: Candidate
    status: Array
    stepsize: Array
    num_iter: Array
    num_grad: Array
    trace: Trace | None

    @property
    def residual(self) -> Array:
        return self.current.residual


class Phase(NamedTuple):
    """One method's part of a run."""

    run: Run
    memory: Any
    trials: Array
    least_error: Array
    idle: Array  # trials since the error or the objective last fell
    has_fallen: Array  # the objective, beyond rounding
    was_finite: Array  # the last trial
    has_ended: Array  # before its trials ran out


def run(method: Method, start: Run, trials: Array, max_iter: Any, bar: Bar | None) -> Phase:
    goal = method.goal

    def running(now: Phase) -> Array:
        has_time = (now.trials < trials) & (now.run.num_iter < max_iter)
        return (now.run.status == RUNNING) & ~now.has_ended & has_time

    def advance(old: Phase) -> Phase:
        is_on, before = running(old), old.run
        step, memory = method.step(before.current, old.memory)
        trial, end, taken = step.trial, step.trial.end, is_on & step.taken
        scales = termination.Scales(trial.size, end.objective_scale, goal.energy, goal.ridge)
        is_close, status = trial.error <= MARGIN * scales.threshold(), before.status
        if goal.tol is not None:
            is_short = trial.length <= termination.SHORT_STEP * jnp.maximum(
                trial.size, goal.start_size
            )
            status = jnp.where(taken & is_short & (end.residual <= goal.tol), CONVERGED, status)
            is_close &= end.residual == jnp.inf
        has_diverged = trial.size > retry.ceiling(trial.size) ** 0.4
        status = jnp.where(taken & has_diverged, NONFINITE, status)
        has_vanished = termination.has_underflowed(scales.objective) & (scales.objective > 0)

        falls = taken & (-trial.change > trial.noise + tree.epsilon(end.x) * scales.objective)
        is_better = taken & (trial.error < 0.9 * old.least_error)
        idle = jnp.where(falls | is_better | step.is_improving, 0, old.idle + 1)
        has_stalled = step.is_spent | (10 * (idle - method.patience) > old.trials)
        num_grad, trace = before.num_grad + jnp.where(is_on, step.gradients, 0), before.trace
        if trace is not None:
            unknown = jnp.asarray(jnp.inf)
            entry = Trace(end.residual, step.stepsize, unknown, end.value + end.penalty, num_grad)
            trace = outcome.record(trace, before.num_iter, entry, taken)
        current, stepsize = tree.where(
            taken, (end, step.stepsize), (before.current, before.stepsize)
        )
        num_iter = before.num_iter + taken.astype(jnp.int32)
        return Phase(
            run=Run(current, status, stepsize, num_iter, num_grad, trace),
            memory=memory,
            trials=old.trials + is_on.astype(jnp.int32),
            least_error=jnp.where(is_better, trial.error, old.least_error),
            idle=idle,
            has_fallen=old.has_fallen | falls,
            was_finite=jnp.where(is_on, trial.is_finite, old.was_finite),
            has_ended=old.has_ended | (is_on & (has_stalled | (taken & (is_close | has_vanished)))),
        )

    zero, no, unknown = jnp.int32(0), jnp.array(False), jnp.full_like(start.stepsize, jnp.inf)
    first = Phase(start, method.init(start.current), zero, unknown, zero, no, ~no, no)
    packing = Packing(first)
    report = (
        bar.reporter(lambda now: jax.vmap(packing.unpack)(now).run, closes=False) if bar else None
    )
    burst = 1 if method.is_nested else BURST
    pooled = functools.partial(
        loop.run, burst=burst, report=report, nested=method.is_nested, narrows=False
    )
    return packing.loop(pooled, running, advance, first)._replace(memory=None)
