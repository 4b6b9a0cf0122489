"""The method of multipliers, for a prox that ties unlike scales to one stepsize.

At that stepsize the rounding of the largest entries drowns the subgradient of the smallest. A run
that is getting nowhere therefore swaps the prox for its envelope, and goes on in rounds: minimise,
then update the duals. The rounds share the run's loop, so that the solver is compiled only once.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from adasafe._jax import sharding, tree
from adasafe._jax.vector import Vector, dots
from adasafe._method import accelerate, driver, newton, stopping
from adasafe._method.accelerate import Plan, Run, lower
from adasafe._method.envelope import Envelope
from adasafe._method.face import ULPS, Anchor
from adasafe._method.measure import Point
from adasafe._method.problem import Blocks
from adasafe._method.stopping import CONVERGED, NONFINITE

DISPARITY = 100  # of the curvatures that share a stepsize, from which the detour is open
PATIENCE = 2000  # gradients before it is taken
CONTRACTION, GROWTH = 0.3, 3  # unless a round shrinks the violation by the first, ρ grows
SLIGHT = 0.01  # one error is so beside another


class Rounds(NamedTuple):
    envelope: Envelope
    have_begun: Array
    departure: Anchor  # to return to, if they lead nowhere better
    objective: Array  # there; infinite if g has no value
    violation: Array  # ρ‖x − p‖², after the last round
    idle: Array  # rounds that did not lower it


class Journey(NamedTuple):
    run: Run
    rounds: Rounds | None  # None if no prox is tied


class Detour(NamedTuple):
    plan: Plan
    tied: Blocks

    def begin(self, run: Run) -> Journey:
        x, no, unknown = run.anchor.x, jnp.array(False), run.gain + jnp.inf
        envelope = Envelope(no, x.zeros(), x.ones())
        rounds = Rounds(envelope, no, run.anchor, unknown, unknown, jnp.zeros_like(run.jumps))
        return Journey(run, None if self.tied.is_zero else rounds)

    def turn(self, journey: Journey) -> Journey:
        before, rounds = journey
        if rounds is None:
            return Journey(self.plan.turn(before), None)
        metric, plan = before.memory.metric, self._plan_with(rounds.envelope)
        is_uneven = tree.least(metric / self.tied.coarsen(metric)) < 1 / DISPARITY
        is_open = is_uneven & ~rounds.have_begun
        is_open &= before.state.num_iter < self.plan.settings.max_iter // 2
        run = plan._replace(most_products=jnp.where(is_open, PATIENCE, plan.budget)).turn(before)

        is_over, found = ~plan.is_running(run), run.evidence
        is_late = is_over | (run.state.num_grad >= PATIENCE)
        departs = is_open & is_late & (run.state.status != CONVERGED)
        # While the duals are far off, a rough minimiser serves as well as an exact one.
        violation = jnp.where(rounds.violation < jnp.inf, rounds.violation, 0)
        suffices = (run.jumps > before.jumps) & (found.gap < SLIGHT * violation)
        suffices &= stopping.accuracy(metric).gap * found.height < SLIGHT * violation
        round_ends = rounds.envelope.is_on & (is_over | run.concluded | suffices)
        pair = run, rounds
        return Journey(*sharding.apply_if(departs | round_ends, lambda c: self._switch(*c), pair))

    def _plan_with(self, envelope: Envelope) -> Plan:
        old, most = self.plan.curvature, self.plan.settings.max_iter
        has_value = self.tied.has_value(envelope.duals.leaves)
        curvature = old._replace(
            problem=envelope.applied(old.problem, self.tied),
            exact_hessian=old.exact_hessian and old.exact_jacobian,
            exact_value=old.exact_value & (~envelope.is_on | has_value),
        )
        # The last quarter is kept for the prox itself, so that x ends in g's domain.
        most = most - jnp.where(envelope.is_on, most // 4, 0)
        settings = self.plan.settings._replace(max_iter=most)
        return self.plan._replace(curvature=curvature, settings=settings)

    def _where_tied(self, tied: Vector, rest: Vector) -> Vector:
        return Vector(self.tied.map(lambda part, a, b: a if part else b, tied.leaves, rest.leaves))

    def _switch(self, run: Run, old: Rounds) -> tuple[Run, Rounds]:
        """Begin the first round or the next, or give the prox back."""
        problem, metric = self.plan.curvature.problem, run.memory.metric
        point, anchor = lower(self._plan_with(old.envelope).curvature.problem, run)
        x, (nearest, duals) = anchor.x, old.envelope.split(self.tied, anchor.x)
        there = problem.evaluate(nearest.leaves)
        later, solved = self._after_round(run, old, point, there, duals)

        objective = point.value + problem.prox.penalty(point.x)
        first = old._replace(
            # The harmonic mean lies near the softest curvature, which a larger ρ would swamp.
            envelope=Envelope(~old.have_begun, x.zeros(), 1 / self.tied.coarsen(1 / metric)),
            have_begun=~old.have_begun,
            departure=anchor,
            objective=objective if problem.prox.has_value(point.x) else old.objective,
        )
        new = tree.where(old.have_begun, later, first)

        def with_tied(x: Vector, subgradient: Vector, stepsizes: Vector) -> Anchor:
            subgradient = self._where_tied(subgradient, anchor.subgradient)
            return Anchor(x, subgradient, self._where_tied(stepsizes, anchor.stepsizes))

        is_better = solved | (there.value + problem.prox.penalty(there.x) < old.objective)
        end = tree.where(
            is_better, with_tied(nearest, duals, 1 / old.envelope.weights), old.departure
        )
        start = tree.where(new.envelope.is_on, with_tied(x, x.zeros(), 1 / metric), end)
        # Only the iteration can show that a given `tol` is met.
        done = solved & (self.plan.settings.tol is None)
        return self._resumed(run, old.envelope.is_on, new.envelope, start, done), new

    def _after_round(
        self, run: Run, old: Rounds, point: Point, there: Point, duals: Vector
    ) -> tuple[Rounds, Array]:
        """Also whether the prox's output p, which is `there`, is a solution.

        It is the exact one if ∇f is tilted by ∇f(p) − ∇f(x), so that measures what is left to gain.
        """
        x, found, weights = Vector(point.x), run.evidence, old.envelope.weights
        move, accuracy = Vector(there.x) - x, stopping.accuracy(x)
        shifted = self._where_tied(x + old.envelope.duals / weights, x.zeros())
        sums = dots(
            gap=(Vector(there.grad) - Vector(point.grad) + duals, move / 2),
            length=(move, move * run.memory.metric),
            violation=(move, move * weights),
            size=(shifted, shifted * weights),
        )
        violation, fog = sums["violation"], (2 * tree.epsilon(x)) ** 2 * sums["size"]
        in_noise, falls = violation <= ULPS**2 * fog, violation < 0.8 * old.violation
        grows = (violation > CONTRACTION**2 * old.violation) & ~in_noise
        grows &= fog <= SLIGHT * accuracy.gap * found.height  # rounding grows with ρ
        idle = old.idle + (~falls & ~grows).astype(old.idle.dtype)

        left = found._replace(
            gap=jnp.abs(sums["gap"]),
            length=jnp.sqrt(sums["length"]),
            within_rounding=jnp.array(False),
        )
        stagnant = (in_noise & ~falls) | (idle >= stopping.STAGNANT)
        close = stopping.is_close(left, 10 * accuracy.x, accuracy.gap)
        close |= stagnant & stopping.is_close_enough(left, accuracy)
        solved = old.have_begun & close & (run.state.status == CONVERGED)
        reopened = run._replace(state=driver.reopened(run.state, jnp.array(True)))
        goes_on = self._plan_with(old.envelope).is_running(reopened) & ~solved
        goes_on &= (idle < stopping.EXHAUSTED) & (run.state.status != NONFINITE)
        factor = jnp.where(grows, GROWTH, 1).astype(violation.dtype)
        envelope = Envelope(goes_on, duals, weights * factor)
        return old._replace(envelope=envelope, violation=violation * factor, idle=idle), solved

    def _resumed(
        self, run: Run, was_on: Array, envelope: Envelope, start: Anchor, done: Array
    ) -> Run:
        """The run begun anew, with its counts and its metric."""
        plan, old = self._plan_with(envelope), run.memory
        point = plan.curvature.problem.evaluate(start.x.leaves)
        state = run.state._replace(num_grad=run.state.num_grad + 2)
        state = driver.reopened(plan.restarted(state, point, start, old.metric), ~done)
        fresh = newton.begin(old.metric, jnp.array(False))._replace(products=old.products)
        kept = old._replace(idle=fresh.idle, judging=fresh.judging, radius=fresh.radius)
        return accelerate.begin(state, judging=False, steps=1)._replace(
            anchor=start,
            lowest=(point, start),
            memory=tree.where(was_on & envelope.is_on, kept, fresh),
            steps_due=(~envelope.is_on).astype(jnp.int32),
            evidence=run.evidence,
            began_again=run.began_again,
        )
