"""The proximal method of multipliers with dense Newton steps, for small problems in float64.

It is Rockafellar's, with a penalty parameter σ for each row as in QPALM (Hermans, Themelis and
Patrinos, 2022). A step of the one loop is a Newton step on the augmented Lagrangian plus
½ρ‖x − centre‖². Once that is nearly minimised, the multipliers, the centre, σ and ρ are updated.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array
from jax.flatten_util import ravel_pytree

from adasafe._jax import sharding, tree
from adasafe._jax.pack import Packing
from adasafe._jax.program import has_derivative
from adasafe._jax.tree import matmul
from adasafe._jax.vector import Vector
from adasafe._method import retry, termination
from adasafe._method.curvature import Curvature
from adasafe._method.measure import Point
from adasafe._method.outcome import Outcome, Settings, record
from adasafe._method.semismooth import line_search
from adasafe._method.termination import CONVERGED, INFEASIBLE, NONFINITE, RUNNING, STALLED
from adasafe._solution import Trace
from adasafe._terms.accuracy import FAR, SHARED, Accuracy
from adasafe._terms.lagrangian import Terms

FEASIBILITY = 1e-9  # of each row's own size
FACTOR = 10  # by which σ and ρ change at an update
CONTRACTION = 0.1  # of a row's violation between updates; at any less its σ grows
SLOW, MOST_UPDATES = 20, 60  # after the first, an acceptable accuracy will do
EASY, MOST_STEPS = 10, 500  # between two updates; σ grows slowly after more than the first
EPS = 2.0**-52


class Problem(NamedTuple):
    """Over flat vectors."""

    evaluate: Callable[[Array], Point]
    hessian: Callable[[Point], Array]
    L: Array
    h: Curvature  # for the prox of h and its Jacobian
    as_image: Callable[[Array], Vector]

    @classmethod
    def of(cls, curvature: Curvature, terms: Terms, x: Any) -> "Problem":
        flat, unravel = ravel_pytree(x)
        image, ones = terms.image(x), Vector(x).ones()

        def evaluate(x: Array) -> Point:
            point = curvature.problem.evaluate(unravel(x))
            return Point(x, point.value, _flat(point.grad))

        def hessian(at: Point) -> Array:
            product = curvature.hessian(Point(unravel(at.x), at.value, unravel(at.grad)), ones)
            return curvature.matrix(lambda e: _flat(product(Vector(unravel(e)))), flat)

        axes = sharding.vary_like(jnp.eye(len(flat), dtype=flat.dtype), flat)
        L = jax.vmap(lambda e: _flat(terms.forward(unravel(e))), out_axes=1)(axes)
        h = curvature._replace(
            problem=curvature.problem._replace(prox=terms.h),
            exact_jacobian=has_derivative(lambda v: terms.h(v, flat[0]), image.leaves),
        )
        return cls(evaluate, hessian, L, h, ravel_pytree(image)[1])

    def prox(self, v: Array, sigma: Array) -> Array:
        return _flat(self.h.prox(self.as_image(v), self.as_image(1 / sigma)))

    def coarsen(self, sigma: Array) -> Array:
        return _flat(self.h.coarsen(self.as_image(sigma)))

    def penalty(self, v: Array) -> Array:
        return self.h.problem.prox.penalty(self.as_image(v).leaves)

    def derivative(self, v: Array, sigma: Array) -> Callable[[Array], Array]:
        """σ(I − J), that of the duals in Lx."""
        jacobian = self.h.jacobian(self.as_image(v), self.as_image(1 / sigma))[1]
        return lambda d: sigma * (d - _flat(jacobian(self.as_image(d))))

    def first_weights(self, start: Point, diagonal: Array) -> tuple[Array, Array]:
        """For the columns, and σ, which makes each row about as stiff as f is."""
        squares, is_curved = self.L**2, (diagonal > 0) & (diagonal < jnp.inf)
        norms = _positive(jnp.sum(squares, axis=0))
        logs = jnp.log(jnp.where(is_curved, diagonal / norms, 1))
        level = jnp.exp(tree.ratio(jnp.sum(logs), jnp.sum(is_curved, dtype=logs.dtype)))
        columns = jnp.where(is_curved, diagonal, level * norms)
        sigma = self.coarsen(1 / _positive(matmul(squares, 1 / columns)))
        # With no curvature, the objective's change on the way to h's minimum gives the units.
        image = matmul(self.L, start.x)
        lowest = self.prox(image, sigma * EPS**2)
        way = jnp.sqrt(jnp.sum(sigma * (lowest - image) ** 2))
        change = jnp.sqrt(jnp.sum(start.grad**2 / columns)) * way
        change += jnp.abs(self.penalty(self.prox(image, sigma / EPS**2)) - self.penalty(lowest))
        unit = jnp.where(jnp.any(is_curved), 1, _positive(tree.ratio(change, way**2)))
        return columns * unit, sigma * unit


class State(NamedTuple):
    point: Point
    centre: Array
    nearest: Array  # of the last step's `Split`
    estimate: Array  # its duals
    duals: Array  # y
    sigma: Array
    rho: Array  # times the columns' weights
    shift: Array  # that makes the Newton system positive, times its diagonal
    violation: Array  # at the last update
    updates: Array
    steps: Array  # since then
    status: Array
    num_iter: Array
    num_grad: Array
    trace: Trace | None


class Split(NamedTuple):
    """Lx, the point near it that the prox gave, and the subgradient of h there."""

    image: Array
    nearest: Array
    duals: Array


class Method(NamedTuple):
    problem: Problem
    columns: Array
    rows: Array  # the first σ
    start_size: Array
    enough: Accuracy
    tol: Array | None

    def split(self, image: Array, state: State) -> Split:
        shifted = image + state.duals / state.sigma
        nearest = self.problem.prox(shifted, state.sigma)
        return Split(image, nearest, state.sigma * (shifted - nearest))

    def step(self, old: State) -> State:
        problem, L, damping = self.problem, self.problem.L, old.rho * self.columns
        x, here = old.point.x, self.split(matmul(L, old.point.x), old)
        slope = old.point.grad + matmul(here.duals, L) + damping * (x - old.centre)
        hessian = problem.hessian(old.point)
        derivative = problem.derivative(here.image + old.duals / old.sigma, old.sigma)
        matrix = hessian + matmul(L.T, jax.vmap(derivative, 1, 1)(L))
        matrix += jnp.diag(damping + old.shift * (jnp.abs(jnp.diagonal(matrix)) + damping))
        d = -jax.scipy.linalg.cho_solve(jax.scipy.linalg.cho_factor(matrix), slope)
        is_definite = jnp.all(jnp.isfinite(d))
        d = jnp.where(is_definite, d, 0)
        moved, descent = matmul(L, d), -tree.dot(d, slope)

        def descent_at(t: Array) -> Array:
            smooth = problem.evaluate(x + t * d).grad + damping * (x + t * d - old.centre)
            return -tree.dot(d, smooth) - tree.dot(
                moved, self.split(here.image + t * moved, old)[2]
            )

        # In a batch, an instance that has finished must not prolong the search.
        length, trials = line_search(descent_at, jnp.where(old.status == RUNNING, descent, 0))
        point = problem.evaluate(x + length * d)
        there = self.split(matmul(L, point.x), old)
        # σ magnifies the rounding of Lx. Within that, take the duals that the step aimed at.
        sizes = matmul(jnp.abs(L), jnp.abs(point.x)) + jnp.abs(there.nearest)
        noise = 4 * EPS * (sizes + jnp.abs(there.duals) / old.sigma)
        aimed = here.duals + length * derivative(moved)
        is_alike = (jnp.abs(aimed - there.duals) <= old.sigma * noise) & (there.duals != 0)
        there = there._replace(duals=jnp.where(is_alike, aimed, there.duals))
        slack = point.grad + matmul(there.duals, L)

        # Rockafellar's criterion; or a full step that met no kink, and so reached the minimiser.
        left = slack + damping * (point.x - old.centre)
        change = jnp.sum((there.duals - old.duals) ** 2 / old.sigma)
        change += jnp.sum(damping * (point.x - old.centre) ** 2)
        has_landed = (length == 1) & (jnp.abs(tree.dot(left, d)) <= 1e-6 * descent)
        is_minimised = has_landed | (jnp.sum(left**2 / damping) <= change / 4)
        status, is_met, is_stationary, residual = self._tested(
            old, point, there, slack, hessian, sizes, noise
        )
        is_stuck = (old.steps >= MOST_STEPS) | jnp.all(point.x == x)
        is_due = is_definite & (is_minimised | is_stationary(left) | is_stuck)

        violation = jnp.abs(there.image - there.nearest)
        is_slow = ~is_met & (violation > CONTRACTION * old.violation)
        growth = jnp.where(old.steps < EASY, FACTOR, 2)
        # Once every row is met, a large σ only magnifies the rounding of Lx.
        factors = jnp.where(jnp.all(is_met), 1 / FACTOR, jnp.where(is_slow, growth, 1))
        updated = old._replace(
            centre=point.x,
            duals=there.duals,
            sigma=problem.coarsen(old.sigma * factors),
            rho=old.rho / FACTOR,
            violation=violation,
            updates=old.updates + 1,
            steps=0 * old.steps,
        )
        new = tree.where(is_due & (status == RUNNING), updated, old._replace(steps=old.steps + 1))
        num_grad, trace = old.num_grad + len(x) + trials + 1, old.trace
        if trace is not None:
            objective = point.value + problem.penalty(there.nearest)
            entry = Trace(residual, length, jnp.asarray(jnp.inf), objective, num_grad)
            trace = record(trace, old.num_iter, entry, jnp.array(True))
        shift = jnp.where(is_definite, jnp.maximum(old.shift / FACTOR, EPS), old.shift * 100)
        return new._replace(
            point=point,
            nearest=there.nearest,
            estimate=there.duals,
            shift=shift,
            status=jnp.where(shift < 1 / EPS, status, NONFINITE).astype(jnp.int32),
            num_iter=old.num_iter + 1,
            num_grad=num_grad,
            trace=trace,
        )

    def _tested(
        self,
        state: State,
        point: Point,
        split: Split,
        slack: Array,
        hessian: Array,
        sizes: Array,
        noise: Array,
    ) -> tuple[Array, Array, Callable[[Array], Array], Array]:
        """The status; which rows are met; whether a gradient is all rounding; and the residual."""
        problem, x, is_slow = self.problem, point.x, state.updates >= SLOW
        magnitudes, violation = jnp.abs(problem.L), jnp.abs(split.image - split.nearest)
        whole = jnp.sqrt(jnp.sum(self.rows * sizes**2)) + EPS * self.start_size
        floor = noise + SHARED * whole * jax.lax.rsqrt(self.rows)
        share = jnp.where(is_slow, FEASIBILITY + 8 * self.enough.eps, FEASIBILITY)

        metric = jnp.fmin(jnp.abs(jnp.diagonal(hessian)), self.columns) + self.columns * EPS
        metric += matmul(self.rows, problem.L**2)
        of_f = jnp.abs(point.grad) + matmul(jnp.abs(hessian), jnp.abs(x))
        summands = of_f + matmul(jnp.abs(split.duals), magnitudes)
        rounding = matmul(jnp.where(split.duals == 0, 0, state.sigma * noise), magnitudes)
        rounding += 4 * EPS * summands

        def is_within(vector: Array, share: float = 0.0) -> Array:
            return jnp.all(jnp.abs(vector) <= share * summands + rounding)

        work = jnp.sum(jnp.abs(split.duals) * sizes)
        objective = termination.objective_scale(point.value, problem.penalty(split.nearest))
        size, error = jnp.sqrt(jnp.sum(metric * x**2)), jnp.sqrt(jnp.sum(slack**2 / metric))
        energy = jnp.sqrt(jnp.abs(tree.dot(x, matmul(hessian, x))) + work)
        scales = termination.Scales(size, objective, jnp.where(objective == 0, size, energy))
        is_optimal = error <= scales.threshold(is_slow)
        is_optimal &= jnp.sum(jnp.maximum(jnp.abs(slack) - rounding, 0) ** 2 / metric) <= jnp.sum(
            (termination.ACCEPTABLE * summands) ** 2 / metric
        )
        gap = jnp.where(is_slow, self.enough.at_worst, termination.TOLERANCE) * objective
        is_closed = jnp.sum(jnp.abs(split.duals) * violation) <= gap
        is_met = violation <= floor + jnp.where(is_closed, share * sizes, 0)
        residual = jnp.sqrt(jnp.sum(slack**2) + jnp.sum(violation**2))
        is_solved = is_optimal & jnp.all(is_met)
        if self.tol is not None:
            # The answer is taken from g's prox, which moves x by its violation, and so ∇f and Lx.
            stretch = 1 + jnp.sqrt(jnp.sum(hessian**2) + jnp.sum(magnitudes**2))
            after = stretch * tree.norm(jnp.maximum(violation - noise, 0))
            is_met = (violation <= noise) | (after <= self.tol / 2)
            is_solved = residual + after <= self.tol

        # By Farkas's lemma, no point within FAR times the size of x meets the constraints.
        outside = split.image - problem.prox(split.image, state.sigma / EPS**4)
        normal, reach = state.sigma * outside, size + jnp.sqrt(jnp.sum(self.rows * outside**2))
        tilt = jnp.sqrt(jnp.sum(matmul(normal, problem.L) ** 2 / metric))
        beyond = jnp.abs(outside) - floor - (FEASIBILITY + 8 * self.enough.eps) * sizes
        is_empty = tree.dot(jnp.abs(normal), beyond) > FAR * reach * tilt

        status = jnp.where(state.updates >= MOST_UPDATES, STALLED, RUNNING)
        status = jnp.where(is_solved, CONVERGED, jnp.where(is_empty, INFEASIBLE, status))
        status = jnp.where(size + residual < retry.ceiling(size) ** 0.4, status, NONFINITE)
        return status, is_met, is_within, residual


def minimise(
    curvature: Curvature,
    terms: Terms,
    start: Outcome,
    duals: Vector,
    settings: Settings,
    enough: Accuracy,
) -> tuple[Any, ...]:
    """For terms that include g. With the prox's output, the duals, and the first σ."""
    problem, (x, unravel) = Problem.of(curvature, terms, start.x), ravel_pytree(start.x)
    point, zero = problem.evaluate(x), jnp.int32(0)
    columns, sigma = problem.first_weights(point, jnp.diagonal(problem.hessian(point)))
    size, one = jnp.sqrt(jnp.sum(columns * x**2)), jnp.ones_like(point.value)
    method = Method(problem, columns, sigma, size, enough, settings.tol)
    counts = start.status, start.num_iter, start.num_grad + len(x) + 1, start.trace
    y = _flat(duals)
    first = State(
        point,
        x,
        matmul(problem.L, x),
        y,
        y,
        sigma,
        one / 100,
        one * EPS,
        0 * y,
        zero,
        zero,
        *counts,
    )

    def running(now: State) -> Array:
        return (now.status == RUNNING) & (now.num_iter < settings.max_iter)

    last = Packing(first).loop(sharding.while_loop, running, method.step, first)
    found = start._replace(
        x=unravel(last.point.x),
        status=last.status,
        num_iter=last.num_iter,
        num_grad=last.num_grad,
        metric=unravel(columns),
        trace=last.trace,
    )
    return found, *map(problem.as_image, (last.nearest, last.estimate, sigma))


def _flat(values: Any) -> Array:
    return ravel_pytree(values)[0]


def _positive(values: Array) -> Array:
    return jnp.where((values > 0) & (values < jnp.inf), values, 1)
