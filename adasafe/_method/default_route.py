"""The default route from start to outcome: how it begins, and what it checks at the end."""

from collections.abc import Callable

import jax.numpy as jnp
from jax import Array

from adasafe._jax import loop, tree
from adasafe._jax.vector import Vector
from adasafe._method import accelerate, driver, flight, lead_in, newton, progress, retry, scaling
from adasafe._method.accelerate import Plan, Run, lower
from adasafe._method.curvature import Curvature
from adasafe._method.detour import Detour, Journey
from adasafe._method.driver import Outcome, Settings, State
from adasafe._method.envelope import tied_parts
from adasafe._method.face import Anchor
from adasafe._method.measure import Point
from adasafe._method.problem import Problem
from adasafe._method.stopping import CONVERGED, has_ended

FIRST_STEPS = 4


def minimise(
    problem: Problem, start: Point, settings: Settings, exact_value: bool = True
) -> Outcome:
    problem, bar = problem.in_any_metric(), progress.Bar() if settings.progress else None
    curvature = Curvature.of(problem, start.x)._replace(exact_value=exact_value)
    if problem.prox.is_convex:
        state = lead_in.run(problem, driver.begin(start, settings), settings, bar)
    else:
        state = _scaled_start(curvature, start, settings)
    run = accelerate.begin(state, judging=False, steps=FIRST_STEPS)
    plan = Plan(curvature, settings, tree.norm(start.x))
    guard = _guard(problem, start, settings) if exact_value else lambda run: run
    run = run if settings.tol is None else guard(run)  # a batch may be done already
    run = _run(plan, run, guard, bar)

    state, outcome = run.state, driver.outcome(run.state)._replace(metric=run.memory.metric.leaves)
    point, anchor = lower(problem, run)
    if settings.tol is not None:
        # For derivatives. After a verdict, the iteration only stirs the rounding.
        anchor = tree.where(run.concluded, run.lowest[1], anchor)
        if problem.prox.is_convex:  # the lead-in may have done it all, and leaves no anchor
            rough = Anchor(anchor.x, -Vector(point.grad), 1 / curvature.coarsen(run.memory.metric))
            anchor = tree.where(run.memory.products > 0, anchor, rough)
        return outcome._replace(anchor=anchor)
    status = flight.checked(problem, run, state.monitor.start_value, is_last=True)
    # A residual says little here. Newton steps lower the objective, so the best point is the last.
    residual = anchor.residual(Vector(point.grad))
    residual = jnp.where(state.num_iter > 0, residual, jnp.inf)
    tol = jnp.where(status == CONVERGED, residual, 0)
    return outcome._replace(x=point.x, status=status, residual=residual, tol=tol, anchor=anchor)


def _run(plan: Plan, run: Run, guard: Callable[[Run], Run], bar: progress.Bar | None) -> Run:
    detour = Detour(plan, tied_parts(plan.curvature.problem.prox, run.anchor.x.leaves))

    def running(journey: Journey) -> Array:
        state = journey.run.state
        is_over = plan.settings.has_given_up(state.iterate.point.x, state.num_iter)
        return plan.is_running(journey.run) & ~is_over

    def turn(journey: Journey) -> Journey:
        run, rounds = detour.turn(journey)
        return Journey(guard(run), rounds)

    report = bar.reporter(lambda journey: journey.run.state) if bar else None
    return loop.run(running, turn, detour.begin(run), burst=1, report=report, nested=True).run


def _scaled_start(curvature: Curvature, start: Point, settings: Settings) -> State:
    """The first steps choose among the valleys of g, which the units of x must not decide."""
    if settings.metric is not None or settings.initial_stepsize is not None:
        return driver.begin(start, settings)
    ones, seed = Vector(start.x).ones(), jnp.zeros((), jnp.int32)
    hessian = curvature.hessian(start, ones)
    metric, probes, _ = scaling.refine(ones, start, hessian, seed, jnp.array(True))
    state = driver.begin(start, settings._replace(metric=curvature.coarsen(metric).leaves))
    return state._replace(num_grad=state.num_grad + probes)


def _guard(problem: Problem, start: Point, settings: Settings) -> Callable[[Run], Run]:
    """Where f + g is not convex, the first steps can land in a valley above the start.

    A run that ends there begins once more, with a step so short that it descends. So do all
    Newton steps after it.
    """
    if not problem.prox.has_value(start.x):
        return lambda run: run
    at_start, eps = start.value + problem.prox.value(start.x), tree.epsilon(start.x)

    def guard(run: Run) -> Run:
        iterate, monitor, found = run.state.iterate, run.state.monitor, run.evidence
        end = iterate.point if settings.tol is not None else lower(problem, run)[0]
        rise = end.value + problem.prox.penalty(end.x) - at_start
        rounding = 30 * eps * (jnp.abs(at_start) + jnp.sqrt(found.height) * found.size) + found.fog
        ended = has_ended(monitor.status)
        short = eps**0.5 * retry.first_guess(start, iterate.metric)
        state = run.state._replace(
            iterate=iterate._replace(point=start, stepsize=short, next_stepsize=short),
            monitor=monitor._replace(best_x=start.x, best_residual=short + jnp.inf),
        )
        again = run._replace(
            state=driver.reopened(state, ended),
            lowest=(run.lowest[0]._replace(value=short + jnp.inf), run.lowest[1]),
            memory=newton.begin(run.memory.metric, ~ended)._replace(products=run.memory.products),
            steps_due=jnp.ones_like(run.steps_due),
            concluded=~ended,
            began_again=ended,
        )
        return tree.where(ended & ~run.began_again & (rise > rounding), again, run)

    return guard
