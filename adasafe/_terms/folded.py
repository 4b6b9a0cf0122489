"""g as one more term, for the methods that have no room for a prox."""

from collections.abc import Callable

import jax.numpy as jnp
from jax.tree_util import Partial

from adasafe._jax import tree
from adasafe._jax.tree import PyTree
from adasafe._jax.vector import Vector
from adasafe._method.curvature import Curvature
from adasafe._method.face import Anchor
from adasafe._method.outcome import Outcome, Settings
from adasafe._method.problem import Blocks
from adasafe._terms import dense, interior, kinks
from adasafe._terms.accuracy import Accuracy
from adasafe._terms.approach import Answer, Approach
from adasafe._terms.lagrangian import Lagrangian, Split, Terms

FOR_DERIVATIVES = 30  # times the first weights, which are about as stiff as f


def by_dense_steps(
    start: Lagrangian, outcome: Outcome, settings: Settings, enough: Accuracy
) -> Outcome:
    """With its multipliers."""
    problem, terms, duals, _ = start
    curvature, x, tol = Curvature.of(problem, outcome.x), Vector(outcome.x), settings.tol
    smooth, more, _ = _folded(curvature, terms)
    own = settings._replace(tol=None if tol is None else tol / 2)  # room for rounding
    duals = duals if more is terms else _joined(duals, x.zeros())
    found, nearest, duals, weights = dense.minimise(smooth, more, outcome, duals, own, enough)
    x, weights = Vector(found.x), weights * FOR_DERIVATIVES
    anchor = Anchor(x, x.zeros(), 1 / Vector(found.metric))
    if more is not terms:
        (nearest, exact), (duals, subgradient), (weights, of_g) = map(
            _parted, (nearest, duals, weights)
        )
        # That point alone has g's zeros and meets its bounds, but may be on the edge of f's domain.
        x = tree.where(jnp.isfinite(problem.f(exact.leaves)[0]), exact, x)
        anchor = Anchor(x, subgradient, 1 / of_g)
    split = Split(terms.image(x.leaves), nearest, duals)
    residual = terms.residual(problem.evaluate(x.leaves), anchor.subgradient, split)
    return found._replace(
        x=x.leaves, residual=residual, anchor=anchor, multipliers=(duals, weights)
    )


def through_interior(
    curvature: Curvature, terms: Terms, x: PyTree, settings: Settings
) -> Approach | None:
    """None unless g and the terms suit that method."""
    smooth, more, unfolded = _folded(curvature, terms)
    layers = kinks.layers(more, x)
    approach = layers and interior.run(smooth, more, layers, x, settings)
    return approach and unfolded(approach)


def _folded(
    curvature: Curvature, terms: Terms
) -> tuple[Curvature, Terms, Callable[[Approach], Approach]]:
    """The problem with no g, and the way back from its answer."""
    problem = curvature.problem
    if problem.prox.is_zero:
        return curvature, terms, lambda approach: approach

    def unfolded(approach: Approach) -> Approach:
        """To the point that g's prox gave, which alone has its zeros and meets its bounds."""
        found = approach.answer
        (nearest, x), (duals, subgradient) = map(_parted, found.split[1:])
        split = Split(terms.image(x.leaves), nearest, duals)
        residual = terms.residual(problem.evaluate(x.leaves), subgradient, split)
        answer = Answer(x, subgradient, split, _parted(found.weights)[0], residual)
        return approach._replace(answer=answer, first_weights=_parted(approach.first_weights)[0])

    return curvature.without_g(), with_g(terms, problem.prox), unfolded


def with_g(terms: Terms, g: Blocks) -> Terms:
    h = Blocks((*terms.h.parts, g.parts))
    return Terms(Partial(_with_x, terms), Partial(_plus_last, terms), h)


def _with_x(terms: Terms, x: PyTree) -> PyTree:
    return *terms.forward(x), x


def _plus_last(terms: Terms, duals: PyTree, x: PyTree) -> PyTree:
    return tree.add(terms.adjoint(duals[:-1], x), duals[-1])


def _joined(of_terms: Vector, of_g: Vector) -> Vector:
    return Vector((*of_terms.leaves, of_g.leaves))


def _parted(both: Vector) -> tuple[Vector, Vector]:
    return Vector(both.leaves[:-1]), Vector(both.leaves[-1])
