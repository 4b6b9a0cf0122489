"""Derivatives of the solution, from its fixed-point equation x = prox(x − Γ∇f(x), Γ).

With J the prox's Jacobian and H the Hessian of f, a change c in the right-hand side moves the
solution by the d with (I − J(I − ΓH))d = c. If K solves Newton's equation on the face of x, then

    d = (I − J)c + K[(2I − J)c/Γ − H(I − J)c].

JΓ, H and K are symmetric, which gives the transpose.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from adasafe._jax import cache, sharding, tree
from adasafe._jax.closure import Hoisted, frozen, hoist, jvp_of_varied
from adasafe._jax.tree import PyTree
from adasafe._jax.vector import Vector
from adasafe._method import one_face, scaling
from adasafe._method.curvature import Curvature, Linear
from adasafe._method.face import Anchor, Face, Search
from adasafe._method.problem import Problem
from adasafe._method.walk import LEAP

PASSES = 3  # of iterative refinement
FARTHEST = 0.1  # that a lengthened step may carry x, beside its size; beyond, J's terms cancel


class Site(NamedTuple):
    """What a solve knows of its solution. None of it has a derivative."""

    problem: Problem  # as captured, so that the work on it is compiled once
    metric: PyTree  # roughly the Hessian's diagonal, or None
    stepsize: Array  # the solver's last
    anchor: Anchor | None  # with a finer subgradient than −∇f(x), if the solve found one
    solved: Array  # whether x satisfies the equation, as far as rounding allows


class Equation(NamedTuple):
    gradient: Hoisted  # of x
    prox: Hoisted  # of v and the stepsizes


def differentiable(x: PyTree, live: Problem, site: Site) -> PyTree:
    """`x`, with derivatives with respect to everything that f and the prox of `live` depend on."""
    site = site._replace(problem=site.problem.in_any_metric())
    prox = Curvature(live.in_any_metric(), exact_hessian=True, exact_jacobian=True).prox
    equation = Equation(
        hoist(lambda x: Vector(live.evaluate(x.leaves).grad), Vector(x)),
        hoist(prox, Vector(x), Vector(x).ones()),
    )
    return _solution(Vector(x), equation, frozen(site)).leaves


@jax.custom_jvp
def _solution(x: Vector, equation: Equation, site: Site) -> Vector:
    return x


def _solution_jvp(primals: tuple[Vector, Equation, Site], tangents: PyTree) -> PyTree:
    _, equation, site = primals
    x = _solution(*primals)  # itself differentiable, which gives the higher derivatives
    metric, anchor = cache.call(_geometry, frozen(x), site)
    gamma = anchor.stepsizes

    def forward(grad: Vector) -> Vector:
        return x - (grad - frozen(grad) - anchor.subgradient) * gamma

    def right_side(moved: Equation) -> Vector:
        return moved.prox(forward(moved.gradient(x)), gamma)

    def system(d: Vector) -> Vector:
        # Unlike `jax.jvp`, this drops the derivative of f's value, which a `custom_vjp` lacks.
        grad, hessian = jax.linearize(equation.gradient, x)
        jacobian = jax.linearize(lambda z: equation.prox(z, gamma), forward(grad))[1]
        return d - jacobian(d - hessian(d) * gamma)

    def solver(transposed: bool) -> PyTree:
        return lambda _, c: cache.call(_response, site, metric, anchor, c, transposed)

    change = tied(jvp_of_varied(right_side, equation, tangents[1]))
    return x, jax.lax.custom_linear_solve(system, change, solver(False), solver(True))


_solution.defjvp(_solution_jvp, symbolic_zeros=True)


def tied(change: PyTree) -> PyTree:
    """JAX transposes a linear solve only if each leaf depends on the tangent: add a 0 that does."""
    if len(jax.tree.leaves(change)) == 1:
        return change
    zero = tree.total(jax.tree.map(lambda leaf: jnp.where(False, jnp.real(leaf), 0), change))
    return jax.tree.map(lambda leaf: leaf + tree.like(zero, leaf), change)


def _geometry(x: Vector, site: Site) -> tuple[Vector, Anchor]:
    """A metric, and stepsizes in it. Any give the same derivative, but these balance the system."""
    curvature, point = Curvature.of(site.problem, x.leaves), site.problem.evaluate(x.leaves)
    # A linear f has no curvature to go by; the step then moves x by about its own length.
    plain = tree.ratio(tree.norm(point.grad), tree.norm(x))
    metric = x.ones() * jnp.where(
        plain > 0, jnp.maximum(plain, 1 / site.stepsize), 1 / site.stepsize
    )
    if site.metric is not None:
        metric = x.spelled_out(site.metric)
    metric = sharding.vary_like(metric, x)
    seed = jnp.zeros((), jnp.int32)
    metric, *_ = scaling.refine(metric, point, curvature.hessian(point, metric), seed, site.solved)
    is_convex = site.problem.prox.is_convex
    if site.anchor is not None:
        anchor = site.anchor._replace(x=x)
        return metric, _lengthened(curvature, metric, anchor) if is_convex else anchor
    anchor = Anchor(x, -Vector(point.grad), 1 / curvature.coarsen(metric))
    if is_convex:
        return metric, anchor
    near = tree.epsilon(x) ** 0.25 * x.norm(metric)  # x is a fixed point of short steps only
    end = one_face.step_within(curvature, metric, near, x, anchor.subgradient)
    return metric, anchor._replace(stepsizes=end.stepsizes)


def _lengthened(curvature: Curvature, metric: Vector, anchor: Anchor) -> Anchor:
    """J holds g's curvature to about ε/Γ, which at short steps outweighs a soft direction.

    Each leap takes a finer subgradient from the prox, and stands if the prox still returns x.
    """
    x = anchor.x

    def leap(carry: tuple[Anchor, Array]) -> tuple[Anchor, Array]:
        _, subgradient, stepsizes = old = carry[0]
        size, pull = x.dual_norm(stepsizes), subgradient.norm(stepsizes)
        room = tree.ratio(FARTHEST * size, pull, LEAP)
        factor = jnp.clip(jnp.minimum(LEAP / tree.least(stepsizes * metric), room), 1, LEAP)
        longer = stepsizes * factor
        z = x + subgradient * longer
        end = curvature.prox(z, longer)
        stays = (end - x).dual_norm(stepsizes) <= tree.epsilon(x) ** 0.5 * size
        new = tree.where(stays, Anchor(x, (z - end) / longer, longer), old)
        return new, stays & (factor == LEAP) & (tree.least(longer * metric) > 0)

    return sharding.while_loop(lambda carry: carry[1], leap, (anchor, jnp.array(True)))[0]


def _response(site: Site, metric: Vector, anchor: Anchor, c: Vector, transposed: bool) -> Vector:
    x, subgradient, gamma = anchor
    curvature = Curvature.of(site.problem, x.leaves)
    hessian = curvature.hessian(site.problem.evaluate(x.leaves), metric)
    face = Face.at(curvature, x + subgradient * gamma, gamma, metric)

    def fixed(v: Vector) -> Vector:
        return v - face.jacobian(v)

    if transposed:  # JAX transposes without conjugating
        b = c.map(jnp.conj)
        along = _along(face, hessian, metric, b, site.solved)
        d = ((fixed((b - hessian(along)) * gamma) + along + fixed(along)) / gamma).map(jnp.conj)
    else:
        pull = (c + fixed(c)) / gamma - hessian(fixed(c))
        d = fixed(c) + _along(face, hessian, metric, pull, site.solved)
    # A zero stays zero, so that a failed instance of a batch can be masked out of a loss.
    silent = tree.all_of(leaf == 0 for leaf in jax.tree.leaves(c))
    filler = jnp.where(silent, 0, jnp.nan)
    return d.map(lambda leaf: jnp.where(site.solved & ~silent, leaf, tree.like(filler, leaf)))


class _Solve(NamedTuple):
    d: Vector
    bend: Vector  # Gd
    search: Search
    steps: Array


class _Progress(NamedTuple):
    last: _Solve
    best: _Solve  # with the least residual
    going: Array


def _along(face: Face, hessian: Linear, metric: Vector, r: Vector, wanted: Array) -> Vector:
    """The d along the face with (H + G)d = r, or NaN if there is none."""
    eps = tree.epsilon(r)
    finest = max(eps / 100, 1e-11) ** 2
    unit = jnp.sqrt(face.search(r).size)
    r *= tree.ratio(1, unit)  # keeps the squares clear of underflow
    is_diagonal = all(jax.tree.leaves(face.is_diagonal))
    # The diagonal preconditioner serves a face poorly if that mixes unlike scales.
    most_steps = (1000 + 100 * tree.size(r)) * (1 if is_diagonal else 10)

    def target(search: Search) -> Array | float:
        """For the size. J leaks a little of the residual across the face, which can grow."""
        least = max(4 * eps, 1e-11) ** 2
        if is_diagonal:
            return least
        whole = face.free.map(lambda free, r: jnp.where(free, r, 0), search.residual)
        return jnp.maximum(least, (4 * eps * whole.norm(face.weights)) ** 2)

    def step(progress: _Progress) -> _Progress:
        now = progress.last
        p, bend = now.search.direction, face.bending(now.search)
        image = hessian(p) + bend
        curvature = p @ image
        # A direction without curvature: the system is singular, and no step along it helps.
        stuck = ~(curvature > eps**2 * (p @ (p * metric)))
        length = jnp.where(stuck, 0, tree.ratio(now.search.size, curvature))
        search = face.search(now.search.residual - image * length, now.search)
        new = _Solve(now.d + p * length, now.bend + bend * length, search, now.steps + 1)
        best = tree.where(search.size < progress.best.search.size, new, progress.best)
        # Soft directions hide below the target, so go on for as long as the residual falls.
        has_levelled = (best.search.size <= target(best.search)) & (new.steps > 1.5 * best.steps)
        unfinished = (search.size > finest) & ~has_levelled & (now.steps < most_steps)
        return _Progress(new, best, ~stuck & unfinished)

    def refine(carry: tuple[_Solve, Array, Array, Array]) -> tuple[_Solve, Array, Array, Array]:
        old, passes, going, _ = carry
        new = sharding.while_loop(lambda now: now.going, step, _Progress(old, old, going)).best
        reached = new.search.size <= 100 * target(new.search)
        # The recurrence's residual drifts from the true one, which alone is evidence. On stiff
        # problems that is all rounding, and the evidence is that mending it changes little.
        search = face.search(r - hessian(new.d) - new.bend)
        settled = (new.d - old.d).norm(metric) <= 0.01 * new.d.norm(metric)
        sound = (search.size <= jnp.maximum(eps * 1e-3, 100 * target(search))) | (reached & settled)
        again = reached & ~sound & (passes + 1 < PASSES)
        return new._replace(search=search), passes + 1, again, sound

    start = _Solve(r.zeros(), r.zeros(), face.search(r), jnp.zeros_like(unit))
    first = start, jnp.zeros((), jnp.int32), wanted & (unit > 0), unit == 0
    last, _, _, sound = sharding.while_loop(lambda carry: carry[2], refine, first)
    return last.d * jnp.where(sound, unit, jnp.nan)
