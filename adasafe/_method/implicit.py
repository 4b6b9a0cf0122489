"""Derivatives of the solution, from its fixed-point equation x = prox(x − γ∇f(x), γ).

With J the prox's Jacobian and H the Hessian of f, a change r in the right-hand side moves the
solution by d, where (I − J(I − γH))d = r. Writing d = r + Ju turns this into

    Su = J(I − γH)r,    S = J − J² + γJHJ,

and S is symmetric and semidefinite, so conjugate gradients solve it from products alone. Under a
diagonal metric D all this holds with D⁻¹H for H, in the inner product that D defines.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from adasafe._jax import sharding, tree
from adasafe._jax.closure import Hoisted, hoist, jvp_of_varied
from adasafe._jax.tree import PyTree
from adasafe._method.iteration import stepsizes
from adasafe._method.measure import weigh
from adasafe._method.problem import Problem

Linear = Callable[[PyTree], PyTree]
POWER_STEPS = 4


class Equation(NamedTuple):
    gradient: Hoisted  # of x
    prox: Hoisted  # of v and the stepsize
    metric: PyTree
    stepsize: Array  # the solver's last
    solved: Array  # whether x satisfies the equation, as far as rounding allows


def differentiable(
    x: PyTree, problem: Problem, metric: PyTree, stepsize: Array, solved: Array
) -> PyTree:
    """`x`, with derivatives with respect to everything that f and the prox depend on."""
    gradient = hoist(lambda x: problem.evaluate(x).grad, x)
    prox = hoist(lambda v, g: tree.cast(problem.prox(v, g), x), x, stepsizes(stepsize, metric))
    return _solution(x, Equation(gradient, prox, metric, stepsize, solved))


@jax.custom_jvp
def _solution(x: PyTree, equation: Equation) -> PyTree:
    return x


def _solution_jvp(primals: tuple[PyTree, Equation], tangents: tuple[PyTree, Equation]) -> PyTree:
    equation = primals[1]
    x = _solution(*primals)  # itself differentiable, which gives the higher derivatives
    gamma = stepsizes(_natural_stepsize(*jax.lax.stop_gradient((x, equation))), equation.metric)

    def right_side(moved: Equation) -> PyTree:
        return moved.prox(tree.sub(x, tree.scale(gamma, moved.gradient(x))), gamma)

    change = jvp_of_varied(right_side, equation, tangents[1])
    return x, _response(x, equation, gamma, _tied(change))


_solution.defjvp(_solution_jvp, symbolic_zeros=True)


def _tied(change: PyTree) -> PyTree:
    """JAX transposes a linear solve only if each leaf depends on the tangent: add a 0 that does."""
    if len(jax.tree.leaves(change)) == 1:
        return change
    zero = tree.total(jax.tree.map(lambda leaf: jnp.where(False, jnp.real(leaf), 0), change))
    return jax.tree.map(lambda leaf: leaf + tree.like(zero, leaf), change)


def _natural_stepsize(x: PyTree, equation: Equation) -> Array:
    """About 1/‖H‖. Any stepsize gives the same derivative, but this one balances the system."""
    _, hessian = jax.linearize(equation.gradient, x)

    def power_step(_: Array, carry: tuple[PyTree, Array]) -> tuple[PyTree, Array]:
        image = weigh(equation.metric, hessian(carry[0]), -1)
        length = tree.norm(image)
        return tree.scale(tree.ratio(1, length), image), length

    def irregular(leaf: Array) -> Array:
        wave = jnp.cos(jnp.arange(leaf.size, dtype=jnp.float32) * 2.4).reshape(leaf.shape)
        return jnp.zeros_like(leaf) + wave.astype(leaf.dtype)

    start = sharding.vary_together((jax.tree.map(irregular, x), equation.stepsize))
    _, largest = jax.lax.fori_loop(0, POWER_STEPS, power_step, start)
    # A linear f has no curvature to go by; the step then moves x by about its own length.
    slope = tree.norm(weigh(equation.metric, equation.gradient(x), -1))
    plain = tree.ratio(tree.norm(x), slope)
    return tree.ratio(1, largest, jnp.where(plain > 0, plain, equation.stepsize))


def _response(x: PyTree, equation: Equation, gamma: PyTree, change: PyTree) -> PyTree:
    """The d with (I − J(I − γH))d = change."""
    metric = equation.metric
    grad, hessian = jax.linearize(equation.gradient, x)
    forward = tree.sub(x, tree.scale(gamma, grad))
    _, jacobian = jax.linearize(lambda v: equation.prox(v, gamma), forward)

    def descend(d: PyTree) -> PyTree:
        return tree.sub(d, tree.scale(gamma, hessian(d)))

    def symmetric(u: PyTree) -> PyTree:
        ju = jacobian(u)
        # Grouped so that, where J is a projection, a small γH is not lost against J − J².
        return tree.add(tree.sub(ju, jacobian(ju)), jacobian(tree.scale(gamma, hessian(ju))))

    def inverse(image: PyTree, source: PyTree) -> PyTree:
        return jacobian(_conjugate_gradients(symmetric, image, source, metric))

    def trusted(result: PyTree, source: PyTree) -> PyTree:
        # A zero stays zero, so that a failed instance of a batch can be masked out of a loss.
        silent = tree.all_of(leaf == 0 for leaf in jax.tree.leaves(source))
        filler = jnp.where(silent, 0, jnp.nan)
        keep = equation.solved & ~silent
        return jax.tree.map(lambda leaf: jnp.where(keep, leaf, tree.like(filler, leaf)), result)

    def solve(_: Linear, r: PyTree) -> PyTree:
        return trusted(tree.add(r, inverse(jacobian(descend(r)), r)), r)

    def transpose_solve(_: Linear, cotangent: PyTree) -> PyTree:
        c = weigh(metric, tree.conj(cotangent), -1)  # JAX transposes without conjugating
        w = tree.add(c, descend(inverse(jacobian(c), c)))
        return trusted(tree.conj(weigh(metric, w)), c)

    return jax.lax.custom_linear_solve(
        lambda d: tree.sub(d, jacobian(descend(d))), change, solve, transpose_solve
    )


class _Krylov(NamedTuple):
    u: PyTree
    residual: PyTree
    direction: PyTree
    error: Array  # the residual's squared norm
    steps: Array


def _conjugate_gradients(operator: Linear, rhs: PyTree, source: PyTree, metric: PyTree) -> PyTree:
    """Solve operator(u) = rhs, or return NaN. `rhs` carries the rounding error of `source`."""

    def inner(a: PyTree, b: PyTree) -> Array:
        return tree.dot(a, weigh(metric, b))

    eps = tree.epsilon(rhs)
    unit = jnp.sqrt(inner(source, source))
    rhs = tree.scale(tree.ratio(1, unit), rhs)  # keeps the squares clear of underflow
    start = inner(rhs, rhs)
    target = jnp.maximum(max(4 * eps, 1e-11) ** 2 * start, (4 * eps) ** 2)
    max_steps = 1000 + 10 * tree.size(rhs)

    def step(now: _Krylov) -> _Krylov:
        image = operator(now.direction)
        curvature = inner(now.direction, image)
        # A direction without curvature: the system is singular, and no step along it helps.
        stuck = ~(curvature > eps**2 * inner(now.direction, now.direction))
        length = jnp.where(stuck, 0, tree.ratio(now.error, curvature))
        residual = tree.sub(now.residual, tree.scale(length, image))
        error = inner(residual, residual)
        return _Krylov(
            u=tree.add(now.u, tree.scale(length, now.direction)),
            residual=residual,
            direction=tree.add(residual, tree.scale(tree.ratio(error, now.error), now.direction)),
            error=error,
            steps=jnp.where(stuck, jnp.inf, now.steps + 1),
        )

    first = _Krylov(jax.tree.map(jnp.zeros_like, rhs), rhs, rhs, start, jnp.zeros((), start.dtype))
    u = sharding.while_loop(lambda k: (k.error > target) & (k.steps < max_steps), step, first).u
    # The recurrence's residual drifts from the true one, which alone is evidence.
    missed = tree.sub(rhs, operator(u))
    sound = inner(missed, missed) <= jnp.maximum(8 * eps * start, 100 * target)
    return tree.scale(jnp.where(sound, unit, jnp.nan), u)
