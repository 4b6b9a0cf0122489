"""Memoryless BFGS steps for a batch with a separable, convex g, at one gradient each.

The secant of the last step says where along it the minimum lay. The next sets out from there, and
is made conjugate to it on the coordinates that g leaves free.
"""

import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from adasafe._jax import loop, tree
from adasafe._jax.vector import Vector, dots
from adasafe._method import driver, iteration, retry, stopping
from adasafe._method.driver import State
from adasafe._method.measure import Point
from adasafe._method.problem import Problem
from adasafe._method.progress import Bar
from adasafe._method.stopping import CONVERGED
from adasafe._solution import Trace

MOST_CHANGE = 10  # of the stepsize at a time
MEMORY = 0.85  # the share of past gains that a step may lose again, as in Zhang and Hager's test


class _Search(NamedTuple):
    point: Point
    forward: Vector  # the prox's next input
    is_plain: Array  # whether that is a gradient step and no more
    stepsize: Array
    last_stepsize: Array  # that led to the point
    credit: Array  # by how much f + g may rise
    residual: Array
    near: Array  # whether the point meets `tol`, or is for a Newton step to judge or improve
    num_iter: Array
    tries: Array
    trace: Trace | None


class _Trial(NamedTuple):
    point: Point
    step: Vector  # s, on the free coordinates
    turn: Vector  # y
    beyond: Array  # the multiple of s from the point to the minimum along it
    change: Array  # the factor that makes the stepsize ⟨s, y⟩ / ⟨y, y⟩
    momentum: Array  # the multiple of s that makes a step of the old stepsize conjugate to it
    rise: Array  # of f + g at most; NaN where anything is not finite
    residual: Array
    near: Array


class Memoryless(NamedTuple):
    problem: Problem
    start: State
    tol: Array | None
    limit: Array

    def run(self, bar: Bar | None) -> State:
        iterate, monitor, num_grad, trace = self.start
        first = _Search(
            point=iterate.point,
            forward=Vector(iteration.forward_point(iterate)),
            is_plain=jnp.array(True),
            stepsize=iterate.stepsize,
            last_stepsize=iterate.stepsize,
            credit=jnp.zeros_like(iterate.stepsize),
            residual=iterate.residual,
            near=self.start.done,
            num_iter=iterate.num_iter,
            tries=iterate.num_iter,
            trace=trace,
        )
        report = bar.reporter(lambda now: now, closes=False) if bar else None
        last = loop.run(self._is_running, self._step, first, report=report, only_batched=True)
        iterate = iterate._replace(
            point=last.point,
            stepsize=last.last_stepsize,
            next_stepsize=jnp.where(last.num_iter > 0, last.stepsize, iterate.stepsize),
            residual=last.residual,
            num_iter=last.num_iter,
            calibrating=iterate.calibrating & (last.num_iter == 0),
        )
        met = last.near & (last.residual <= monitor.tol) & (last.num_iter > 0)
        monitor = monitor._replace(
            status=jnp.where(met & (self.tol is not None), CONVERGED, monitor.status),
            best_x=last.point.x,
            best_residual=last.residual,
        )
        return State(iterate, monitor, num_grad + last.tries, last.trace)

    def _is_running(self, now: _Search) -> Array:
        return ~now.near & (now.tries < self.limit)

    def _step(self, old: _Search) -> _Search:
        metric, running = old.forward.spelled_out(self.start.iterate.metric), self._is_running(old)
        trial = self._trial(old, metric)
        credit = old.credit - trial.rise
        moved = running & (credit >= -1e3 * tree.epsilon(metric) * jnp.abs(old.point.value))

        # After a failure the next step is a plain one, and after its failure a shorter one.
        change = jnp.where(moved, trial.change, jnp.where(old.is_plain, retry.BACK_OFF, 1))
        stepsize = jnp.minimum(old.stepsize * jnp.where(running, change, 1), retry.ceiling(change))
        stepsizes, point = (1 / metric) * stepsize, tree.where(moved, trial.point, old.point)
        push = trial.step * (trial.beyond + trial.change * trial.momentum)
        push = tree.where(moved, push - trial.turn * trial.beyond * stepsizes, push.zeros())

        tries, trace = old.tries + running.astype(jnp.int32), old.trace
        if trace is not None:
            objective = point.value + self.problem.prox.value(point.x)
            entry = Trace(trial.residual, old.stepsize, jnp.asarray(jnp.inf), objective, tries + 1)
            trace = driver.record(trace, old.num_iter, entry, moved)
        return _Search(
            point=point,
            forward=Vector(point.x) - Vector(point.grad) * stepsizes + push,
            is_plain=~moved,
            stepsize=stepsize,
            last_stepsize=jnp.where(moved, old.stepsize, old.last_stepsize),
            credit=jnp.where(moved, MEMORY * jnp.maximum(credit, 0), old.credit),
            residual=jnp.where(moved, trial.residual, old.residual),
            near=old.near | (moved & trial.near),
            num_iter=old.num_iter + moved.astype(jnp.int32),
            tries=tries,
            trace=trace,
        )

    def _trial(self, old: _Search, metric: Vector) -> _Trial:
        stepsizes, stiffness = (1 / metric) * old.stepsize, metric * (1 / old.stepsize)

        prox = functools.partial(self.problem.prox.at, stepsizes=stepsizes)
        x, jacobian = jax.jvp(prox, (old.forward,), (old.forward.zeros() + 1,))
        point, jacobian = self.problem.evaluate(x.leaves), jacobian.map(jnp.real)
        grad, subgradient = Vector(point.grad), (old.forward - x) * stiffness
        move, turn = x - Vector(old.point.x), grad - Vector(old.point.grad)
        slack, free = grad + subgradient, jacobian.map(lambda j: (j > 0).astype(j.dtype))
        of_g = move * jacobian.map(lambda j: tree.ratio(1 - j, j)) * stiffness  # its curvature
        # Inside the sums, the mask would be a branch that is hard to predict.
        step, bend = jax.lax.optimization_barrier((move * free, turn * free + of_g))
        sums = dots(
            slope=(slack, step),
            curvature=(bend, step),
            overlap=(slack, bend * stepsizes),
            square=(bend, bend * stepsizes),
            g_rise=(subgradient, move),
            slack=(slack, slack),
            grad=(grad, grad),
            x=(x * stiffness, x * stiffness),
            move=(move * stiffness, move * stiffness),
        )
        curvature, eps = sums["curvature"], tree.epsilon(x)
        beyond = tree.ratio(-sums["slope"], curvature)
        change = jnp.clip(tree.ratio(curvature, sums["square"]), 1 / MOST_CHANGE, MOST_CHANGE)
        rise = point.value - old.point.value + sums["g_rise"]
        slope, swing = jnp.sqrt(sums["grad"]), jnp.sqrt(sums["x"])
        residual = jnp.sqrt(sums["slack"]) + eps / 2 * (slope + swing)
        underflow = jnp.sqrt(tree.size(x) * jnp.finfo(residual.dtype).tiny)
        goal = stopping.small_residual(x, slope, swing)
        if self.tol is not None:
            goal = jnp.maximum(self.tol, 4 * eps * (slope + swing))
        return _Trial(
            point=point,
            step=step,
            turn=turn,
            beyond=beyond,
            change=jnp.where(curvature > 0, change, 2),
            momentum=tree.ratio(sums["overlap"] + beyond * sums["square"], curvature),
            rise=jnp.where(jnp.isfinite(rise + sum(sums.values())), rise, jnp.nan),
            residual=residual + underflow,
            near=(residual <= goal) & (sums["move"] <= stopping.SETTLED**2 * sums["x"]),
        )
