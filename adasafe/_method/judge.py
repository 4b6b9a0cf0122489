"""Run exactly the rule's iteration. With no `tol`, Newton steps on a copy say when it is done."""

import jax.numpy as jnp
from jax import Array

from adasafe._jax import loop, sharding, tree
from adasafe._jax.vector import Vector
from adasafe._method import accelerate, driver, flight, progress, stopping
from adasafe._method.curvature import Curvature
from adasafe._method.driver import Outcome, Settings, State
from adasafe._method.measure import Point, weigh
from adasafe._method.problem import Problem
from adasafe._method.stopping import CONVERGED, NONFINITE, STALLED
from adasafe.rules._default import DEFAULT_RULE

COPY_ITERATIONS = 2000  # many times what a point near a solution needs


def minimise(problem: Problem, start: Point, settings: Settings) -> Outcome:
    def running(state: State) -> Array:
        return ~state.done & (state.num_iter < settings.max_iter)

    def attempt(state: State) -> State:
        return driver.attempt(problem, settings.rule, state, running(state))[0]

    def burst(state: State) -> State:
        return advance(
            problem, settings, state, jnp.minimum(state.num_iter + driver.BURST, settings.max_iter)
        )

    state, report = (
        driver.begin(start, settings),
        progress.Bar().reporter(lambda state: state) if settings.progress else None,
    )
    if settings.tol is None:
        return driver.outcome(loop.run(running, burst, state, burst=1, report=report))
    return driver.outcome(loop.run(running, attempt, state, burst=driver.BURST, report=report))


def advance(problem: Problem, settings: Settings, state: State, until: Array) -> State:
    """Iterate to the count `until`, or to a point that is worth judging, and judge it."""

    def running(carry: tuple[State, Array]) -> Array:
        return ~carry[0].done & ~carry[1] & (carry[0].num_iter < until)

    state, suspect = sharding.while_loop(
        running,
        lambda carry: driver.attempt(problem, settings.rule, carry[0], jnp.array(True)),
        (state, jnp.array(False)),
    )
    return sharding.apply_if(suspect, lambda state: _judged(problem, state, suspect), state)


def _judged(problem: Problem, state: State, wanted: Array) -> State:
    """Solve the problem from x, for as long as x may still turn out to be the solution."""
    leaves, monitor = state.iterate.point.x, state.monitor
    x, accuracy = Vector(leaves), stopping.accuracy(leaves)
    settings = Settings(
        DEFAULT_RULE, None, state.stepsize, wanted, state.iterate.metric, COPY_ITERATIONS
    )
    unweighted = tree.ratio(tree.norm(x), tree.norm(weigh(settings.metric, leaves)))
    plan = accelerate.Plan(
        Curvature.of(problem, leaves), settings, monitor.start_size * unweighted, only_judges=True
    )

    def so_far(run: accelerate.Run) -> stopping.Evidence:
        move = run.anchor.x - x
        gap = jnp.maximum(run.gain, run.evidence.gap)
        return run.evidence._replace(
            gap=gap,
            length=move.norm(run.memory.metric),
            within_rounding=stopping.within_rounding(move, x),
        )

    def running(run: accelerate.Run) -> Array:
        found = run.evidence
        refuted = run.gain > jnp.maximum(accuracy.at_worst * found.height, 10 * found.fog)
        return plan.is_running(run) & ~refuted

    copy = accelerate.begin(driver.begin(state.iterate.point, settings), judging=True, steps=1)
    run = sharding.while_loop(running, plan.turn, copy)
    found, stalled = so_far(run), monitor.status == STALLED
    status = flight.checked(problem, run, monitor.start_value, is_last=False)
    close = stopping.is_close(found, accuracy.x, accuracy.gap)
    final = stalled | (state.residual == 0)
    solved = (status == CONVERGED) & (close | (final & stopping.is_close_enough(found, accuracy)))
    # The error falls with the residual, so look again when that has fallen by what is missing.
    missing = jnp.clip(tree.ratio(accuracy.x * found.size, found.length), 1e-3, 0.5)
    fled = (status == NONFINITE) & (run.state.status != NONFINITE)
    monitor = monitor._replace(
        status=jnp.where(solved | fled, status, monitor.status),
        best_x=tree.where(solved, leaves, monitor.best_x),
        best_residual=jnp.where(solved, state.residual, monitor.best_residual),
        tol=jnp.where(
            solved, jnp.maximum(state.residual, jnp.finfo(monitor.tol.dtype).tiny), monitor.tol
        ),
        judge_below=jnp.where(solved, jnp.inf, missing * state.residual),
    )
    return state._replace(monitor=monitor, num_grad=state.num_grad + run.state.num_grad - 1)
