"""L-BFGS and Newton steps in turn, with a new metric and the termination test between them."""

import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from adasafe._jax import loop, sharding, tree
from adasafe._jax.pack import Packing
from adasafe._jax.tree import PyTree
from adasafe._jax.vector import Vector, dots
from adasafe._method import driver, newton, scaling, termination
from adasafe._method.candidate import Candidate, Goal
from adasafe._method.curvature import Curvature
from adasafe._method.driver import Run
from adasafe._method.flat import Layout
from adasafe._method.lbfgs import LBFGS
from adasafe._method.outcome import Outcome, Settings
from adasafe._method.penalty import faintest_ridge
from adasafe._method.problem import Problem
from adasafe._method.progress import Bar
from adasafe._method.termination import CONVERGED, NONFINITE, RUNNING, STALLED

FIRST_TRIALS = 100  # of L-BFGS in one metric; each later phase has as many as all before it
NEWTON_TRIALS = 100


class _Between(NamedTuple):
    run: Run
    metric: Vector
    error: Array  # the least that a test has found
    gap: Array
    trials: Array  # of all phases
    idle: Array  # phases that ended early and made no progress
    was_newton: Array  # the last phase; and how that went:
    has_ended: Array
    has_fallen: Array
    was_finite: Array
    is_deferred: Array


class End(NamedTuple):
    outcome: Outcome
    candidate: Candidate
    gap: Array  # the last test's bound on the reduction that is left within ‖x‖ of x


class Phases(NamedTuple):
    problem: Problem
    settings: Settings
    x0: PyTree  # the user's
    exact_value: bool = True
    bar: Bar | None = None
    newton_up_to: int = newton.LARGEST  # unknowns
    idle_phases: int = 2  # in a row, after which the run has stalled

    def after(self, before: Outcome) -> End:
        layout, due = _layout(before.x), self._newton_is_due(before.x)
        x, own = layout.pack(before.x), self.problem.in_any_metric()
        problem, settings = layout.applied(own), self.settings
        curvature = Curvature.of(own, before.x)._replace(
            problem=problem, exact_value=self.exact_value
        )

        def running(now: _Between) -> Array:
            is_untested = (settings.tol is None) & now.has_ended
            has_time = (now.run.num_iter < settings.max_iter) | is_untested
            return (now.run.status == RUNNING) & has_time & ~now.is_deferred

        point, ones = problem.evaluate(x), Vector(x).ones()
        unknown, no = jnp.full_like(point.value, jnp.inf), jnp.array(False)
        start = Candidate(
            Vector(x),
            point.value,
            Vector(point.grad),
            problem.prox.value(x),
            Vector(x).zeros(),
            ones,
            unknown,
        )
        loop.refuse_split_batch(start.value + start.penalty)
        sizes = dots(x=(start.x, start.x), grad=(start.grad, start.grad))
        is_sound = settings.valid & jnp.isfinite(point.value + sizes["x"] + sizes["grad"])
        status = jnp.where(is_sound, RUNNING, NONFINITE).astype(jnp.int32)
        stepsize = jnp.zeros_like(unknown)
        run = Run(start, status, stepsize, before.num_iter, before.num_grad + 1, before.trace)
        metric = Vector(layout.pack(before.metric, is_metric=True))
        first = _Between(
            run, metric, unknown, unknown, before.num_grad, jnp.int32(0), no, no, no, ~no, no
        )
        last = Packing(first).loop(
            sharding.while_loop, running, lambda now: self._next(curvature, layout, due, now), first
        )

        run, flat = last.run, last.run.current
        end = flat._replace(
            x=Vector(layout.unpack(flat.x.leaves)),
            grad=Vector(layout.unpack(flat.grad.leaves)),
            subgradient=Vector(layout.unpack(flat.subgradient.leaves)),
            stepsizes=Vector(layout.unpack(flat.stepsizes.leaves, is_metric=True)),
        )
        residual = end.residual
        if settings.tol is None:
            residual = jnp.where(run.num_iter > 0, end.anchor.residual(end.grad), jnp.inf)
        counts, metric = (
            (run.stepsize, run.num_iter, run.num_grad),
            layout.unpack(last.metric.leaves, True),
        )
        found = Outcome(
            end.x.leaves, run.status, residual, unknown, *counts, metric, run.trace, end.anchor
        )
        return End(found, end, last.gap)

    def _newton_is_due(self, x: PyTree) -> Array | None:
        """The iterations that cost about as much as Newton steps would; None if there are none."""
        size = sum(v.size * (1 + jnp.iscomplexobj(v)) for v in jax.tree.leaves(_layout(x).like))
        largest = newton.LARGEST if self.problem.prox.is_convex else newton.WHOLE
        if not 0 < size <= min(largest, self.newton_up_to):
            return None
        moved, data = newton.size_of_step(size), tree.entries(self.problem.f)
        cost = 50 + moved + 2 * moved**3 // (data + 20 * size)
        return jnp.minimum(cost, self.settings.max_iter // 4).astype(jnp.int32)

    def _next(
        self, curvature: Curvature, layout: Layout, due: Array | None, old: _Between
    ) -> _Between:
        settings, run, current = self.settings, old.run, old.run.current
        hessian = curvature.hessian(current.point, old.metric)
        metric, probes, energy, *_ = scaling.refine(
            old.metric, current.point, hessian, run.num_grad
        )
        x0 = Vector(layout.pack(self.x0))
        squares = dots(x=(current.x, current.x * metric), x0=(x0, x0 * metric))
        size, start_size = jnp.sqrt(squares["x"]), jnp.sqrt(squares["x0"])
        # A scale even if x tends to zero, or f is zero all around it.
        energy = jnp.where(energy + current.objective_scale == 0, size, energy)
        energy = jnp.fmax(energy, tree.epsilon(x0) * start_size)
        unpacked = layout.unpack(current.x.leaves), layout.unpack(metric.leaves, True)
        goal = Goal(
            settings.tol,
            metric,
            termination.capped(metric, current.x),
            energy,
            faintest_ridge(self.problem.prox, *unpacked),
            start_size,
        )
        tested, error = _tested(curvature, goal, current)
        is_idle = old.has_ended & ~old.has_fallen & ~(error < old.error / 2)
        idle = jnp.where(is_idle, old.idle + 1, 0)
        scales = termination.Scales(size, current.objective_scale, goal.energy, goal.ridge)
        has_vanished = termination.has_underflowed(scales.objective) & (scales.objective > 0)
        has_stalled = old.has_ended & ((idle >= self.idle_phases) | has_vanished)
        status = jnp.where(has_stalled, jnp.where(old.was_finite, STALLED, NONFINITE), RUNNING)
        if settings.tol is None:
            is_solved = (error <= scales.threshold(has_stalled)) & (run.stepsize > 0)
            status = jnp.where(is_solved, CONVERGED, status)
            current = tree.where(status == RUNNING, current, tested)
        run = run._replace(
            current=current, status=status.astype(jnp.int32), num_grad=run.num_grad + probes
        )

        wants_newton = jnp.array(False)
        trials = jnp.maximum(old.trials, FIRST_TRIALS)
        if due is not None:
            wants_newton = ~old.was_newton & (old.has_ended | (old.trials >= jnp.maximum(due, 1)))
            trials = jnp.where(old.trials < due, jnp.minimum(trials, due - old.trials), trials)
        # The rows of the Hessian have norms near 1 in the metric, so its own is from 1 to √n.
        stepsize = jnp.clip(run.stepsize, 1 / jnp.sqrt(tree.size(x0)), 1)
        method = LBFGS(curvature, goal, curvature.coarsen(metric), stepsize)
        phase = driver.run(
            method, run, jnp.where(wants_newton, 0, trials), settings.max_iter, self.bar
        )
        if due is not None and not settings.defers_newton:
            trials = jnp.where(wants_newton, NEWTON_TRIALS, 0)
            later = driver.run(
                newton.Newton(curvature, goal), phase.run, trials, settings.max_iter, self.bar
            )
            # A method with no trials leaves the run as it was, and reports nothing.
            phase = later._replace(
                trials=phase.trials + later.trials,
                has_ended=phase.has_ended | later.has_ended,
                has_fallen=phase.has_fallen | later.has_fallen,
                was_finite=phase.was_finite & later.was_finite,
            )
        return _Between(
            run=phase.run,
            metric=metric,
            error=jnp.where(old.has_fallen, error, jnp.fmin(error, old.error)),
            gap=error * size,
            trials=old.trials + phase.trials,
            idle=idle,
            was_newton=wants_newton,
            has_ended=phase.has_ended,
            has_fallen=phase.has_fallen,
            was_finite=phase.was_finite,
            is_deferred=wants_newton & settings.defers_newton,
        )


def _tested(curvature: Curvature, goal: Goal, at: Candidate) -> tuple[Candidate, Array]:
    """The error of x: by its own subgradient or its gradient mapping, whichever is less.

    The candidate comes back with the subgradient that gave it.
    """
    own = (at.grad + at.subgradient).map(jnp.abs) + termination.rounding_error(
        at.x, at.grad, at.stepsizes
    )
    error = jnp.where(at.residual < jnp.inf, own.dual_norm(goal.capped), jnp.inf)
    if not curvature.problem.prox.is_convex:  # x is a fixed point of short steps only
        return at, error
    stepsizes = 1 / curvature.coarsen(goal.capped)
    z = at.x - at.grad * stepsizes
    plain = curvature.prox(z, stepsizes)
    mapping = termination.gradient_mapping(at.x, at.grad, plain, stepsizes, goal.capped)
    other, by_mapping = (
        at._replace(subgradient=(z - plain) / stepsizes, stepsizes=stepsizes),
        jnp.sqrt(mapping @ mapping),
    )
    return tree.where(by_mapping < error, other, at), jnp.fmin(by_mapping, error)


def _layout(x: PyTree) -> Layout:
    """One vector, unless its length is symbolic, or it is costly to gather from devices."""
    size = sum(math.prod(leaf.shape) for leaf in jax.tree.leaves(x))
    if jax.export.is_symbolic_dim(size) or sharding.is_split(x):
        return Layout(None)
    if sharding.is_spread(x) and size > newton.WHOLE:
        return Layout(None)
    return Layout(jax.tree.map(lambda leaf: jax.ShapeDtypeStruct(leaf.shape, leaf.dtype), x))
