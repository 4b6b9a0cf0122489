"""The safeguarded iteration, with a Newton step between its steps.

Whatever a Newton step proposes, the guarantee stands. The j-th one that is taken must have a
residual within a bound that falls like 1/j². So either their residuals tend to zero, or there is a
last one, after which the run is Algorithm 1 in a fixed metric, which converges from any start.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from adasafe._jax import sharding, tree
from adasafe._jax.vector import Vector
from adasafe._method import driver, iteration, newton, retry, stopping
from adasafe._method.curvature import Curvature
from adasafe._method.driver import Settings, State
from adasafe._method.face import Anchor
from adasafe._method.measure import Point
from adasafe._method.problem import Problem
from adasafe._method.stopping import CONVERGED, NONFINITE, RUNNING, STALLED, Evidence
from adasafe._solution import Trace

MOST_STEPS = 64  # between two Newton steps; the number doubles with each one that is refused
PRODUCTS_PER_ITERATION = 10  # so that `max_iter` bounds the whole work
FREE_JUMPS, BOUND_FROM = 50, 1000  # the bound is the worst residual of the first, times (this/j)²


class Run(NamedTuple):
    state: State
    anchor: Anchor  # of the state's point
    lowest: tuple[Point, Anchor]  # where the last Newton step ended, or began if it was refused
    memory: newton.Memory
    steps_due: Array  # of the iteration, before the next Newton step
    failures: Array  # Newton steps refused in a row
    jumps: Array  # Newton steps taken
    worst_residual: Array  # among the first of them
    gain: Array  # in the objective, by all of them
    evidence: Evidence  # from the last one
    receding: Array  # whether it took x outward, as a flight to infinity would
    concluded: Array  # whether Newton steps have no more to give
    began_again: Array


def begin(state: State, judging: Array | bool, steps: int) -> Run:
    iterate, x = state.iterate, Vector(state.iterate.point.x)
    metric = x.spelled_out(iterate.metric)
    zero, count, no = jnp.zeros_like(iterate.stepsize), jnp.zeros((), jnp.int32), jnp.array(False)
    anchor = Anchor(x, x.zeros(), x.ones())
    return Run(
        state=state._replace(iterate=iterate._replace(metric=metric.leaves)),
        anchor=anchor,
        lowest=(iterate.point._replace(value=zero + jnp.inf), anchor),
        memory=newton.begin(metric, jnp.array(judging)),
        steps_due=jnp.where(state.num_iter > 0, 1, steps).astype(jnp.int32),
        failures=count,
        jumps=count,
        worst_residual=zero,
        gain=zero,
        evidence=Evidence(no, zero, zero, zero, zero, count, no, no, zero, zero),
        receding=no,
        concluded=no,
        began_again=no,
    )


class Plan(NamedTuple):
    """What stays fixed during a run."""

    curvature: Curvature
    settings: Settings
    start_size: Array  # ‖x⁰‖
    only_judges: bool = False
    most_products: Array | None = None  # where it is below the budget that `max_iter` gives

    @property
    def budget(self) -> Array:
        """Of Hessian products."""
        iterations = jnp.clip(self.settings.max_iter, 20, 10**8).astype(jnp.int32)
        budget = PRODUCTS_PER_ITERATION * iterations
        return budget if self.most_products is None else jnp.minimum(budget, self.most_products)

    def is_running(self, run: Run) -> Array:
        iterations_left = run.state.num_iter < self.settings.max_iter
        return ~run.state.done & iterations_left & (run.memory.products < self.budget)

    def turn(self, run: Run) -> Run:
        run = sharding.while_loop(
            lambda run: self.is_running(run) & (run.steps_due > 0), self._iterate, run
        )
        run = run._replace(steps_due=jnp.full_like(run.steps_due, driver.BURST))
        return sharding.apply_if(self._wants_jump(run), self._jump, run)

    def _wants_jump(self, run: Run) -> Array:
        return self.is_running(run) & ~run.concluded

    def _iterate(self, run: Run) -> Run:
        problem, before = self.curvature.problem, run.state.iterate
        state, suspect = driver.attempt(problem, self.settings.rule, run.state, jnp.array(True))
        # The iteration stalls long before Newton steps do, and its short steps hide their flight.
        stalled = (state.status == STALLED) & ~run.concluded
        converged = (state.status == CONVERGED) & run.receding
        state = driver.reopened(state, stalled | converged)
        moved, x = state.num_iter > before.num_iter, Vector(state.iterate.point.x)
        stepsizes = before.next_stepsize / Vector(before.metric)
        subgradient = (Vector(iteration.forward_point(before)) - x) / stepsizes
        return run._replace(
            state=state,
            anchor=tree.where(moved, Anchor(x, subgradient, stepsizes), run.anchor),
            steps_due=jnp.where(
                suspect & (run.failures == 0), 0, run.steps_due - moved.astype(jnp.int32)
            ),
        )

    def _jump(self, run: Run) -> Run:
        base, memory, tol = lower(self.curvature.problem, run), run.memory, self.settings.tol
        # Until it is measured, the curvature is taken to be what the stepsize implies.
        metric = tree.where(memory.products == 0, 1 / run.anchor.stepsizes, memory.metric)
        aim = newton.Aim(tol, tree.epsilon(metric) * self.start_size, self.budget, self.only_judges)
        jump, memory = newton.step(
            self.curvature, *base, memory._replace(metric=metric), aim, self._wants_jump(run)
        )
        residual = jump.anchor.residual(Vector(jump.point.grad))
        j = run.jumps.astype(residual.dtype) + 1
        bound = jnp.where(j <= FREE_JUMPS, jnp.inf, run.worst_residual * (BOUND_FROM / j) ** 2)
        status = stopping.verdict(jump.evidence, stopping.accuracy(metric))
        concluded = status != RUNNING
        # A loss that rounding excuses along the way must not spoil a point that was just judged.
        spoils = concluded & (-jump.gain > stopping.accuracy(metric).gap * jump.evidence.height)
        taken = jump.sound & (residual < bound) & ~spoils
        worst = jnp.maximum(run.worst_residual, jnp.where(taken & (j <= FREE_JUMPS), residual, 0))

        point, anchor = tree.where(taken, (jump.point, jump.anchor), base)
        spent = memory.products - run.memory.products + 1
        state = run.state._replace(num_grad=run.state.num_grad + spent)
        restarts = taken | concluded  # a verdict is on the base, which may not be the iterate
        state = tree.where(restarts, self.restarted(state, point, anchor, memory.metric), state)
        norms = tree.norms(before=base[0].x, after=point.x)
        before, after = norms["before"], norms["after"]
        status = status if tol is None else state.status
        status = jnp.where(after > retry.ceiling(after) ** 0.5, NONFINITE, status)
        state = state._replace(monitor=state.monitor._replace(status=status))

        failures = jnp.where(taken | jump.evidence.flat, 0, run.failures + 1)
        steps = jnp.minimum(1 << jnp.clip(failures - 1, 0, 20), MOST_STEPS)
        # In the noise, a step of the iteration would undo what the model could resolve.
        steps = jnp.where(memory.judging & (failures == 0) & ~concluded, 0, steps)
        return Run(
            state=state,
            anchor=tree.where(restarts, anchor, run.anchor),
            lowest=(point, anchor),
            memory=memory,
            steps_due=steps.astype(jnp.int32),
            failures=failures,
            jumps=run.jumps + taken.astype(jnp.int32),
            worst_residual=worst,
            gain=run.gain + jnp.where(taken, jump.gain, 0),
            evidence=jump.evidence,
            receding=(after > (1 + stopping.SETTLED) * before) & ~concluded,
            concluded=concluded,
            began_again=run.began_again,
        )

    def restarted(self, state: State, point: Point, anchor: Anchor, metric: Vector) -> State:
        """The iteration, begun anew at another point and in another metric."""
        old, coarse = state.iterate, self.curvature.coarsen(metric)
        residual, count = anchor.residual(Vector(point.grad)), tree.size(metric)
        # In a metric that gives the Hessian rows of norm 1, its largest eigenvalue is 1 to √n.
        carried = old.next_stepsize * (coarse / Vector(old.metric)).sum() / count
        stepsize = jnp.clip(carried, 0.5 / jnp.sqrt(count), 2)
        iterate = old._replace(
            point=point,
            metric=coarse.leaves,
            stepsize=stepsize,
            next_stepsize=stepsize,
            proposal=jnp.full_like(stepsize, jnp.inf),
            rule_state=self.settings.rule.start(point.x),
            residual=residual,
            num_iter=old.num_iter + 1,
        )
        trace = state.trace
        if trace is not None:
            objective = point.value + self.curvature.problem.prox.value(point.x)
            whole = jnp.ones_like(residual)
            entry = Trace(residual, whole, iterate.proposal, objective, state.num_grad)
            trace = driver.record(trace, old.num_iter, entry, jnp.array(True))
        monitor = state.monitor._replace(
            best_x=point.x,
            best_residual=residual,
            start_size=self.start_size * tree.least(coarse),
            idle=jnp.zeros_like(state.monitor.idle),
        )
        return State(iterate, monitor, state.num_grad, trace)


def lower(problem: Problem, run: Run) -> tuple[Point, Anchor]:
    """The iteration's point, unless it has climbed above the last Newton step's, as it may."""
    here, (point, anchor) = run.state.iterate.point, run.lowest
    if problem.prox.is_convex:
        least_rise = here.value - point.value + anchor.subgradient @ (run.anchor.x - anchor.x)
        climbed = least_rise > tree.epsilon(here.x) ** 0.5 * jnp.abs(point.value)
    else:
        penalty = problem.prox.penalty
        climbed = here.value + penalty(here.x) > point.value + penalty(point.x)
    return tree.where(climbed, run.lowest, (here, run.anchor))
