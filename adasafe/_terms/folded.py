"""g as one more term, for the methods that have no room for a prox."""

from collections.abc import Callable

from jax.tree_util import Partial

from adasafe._jax import tree
from adasafe._jax.tree import PyTree
from adasafe._jax.vector import Vector
from adasafe._method.curvature import Curvature
from adasafe._method.outcome import Settings
from adasafe._method.problem import Blocks
from adasafe._terms import interior, kinks, metrics
from adasafe._terms.lagrangian import Split, Terms
from adasafe._terms.leg import Answer, Leg
from adasafe._terms.primal_dual import Iteration, Pair


def in_dense_metric(curvature: Curvature, terms: Terms, start: Pair, settings: Settings) -> Leg:
    (x, duals), (smooth, more, unfolded) = start, _folded(curvature, terms)
    point = curvature.problem.evaluate(x.leaves)
    metric = metrics.dense(smooth, more, point)
    if more is not terms:
        # Start from the subgradient of g that comes nearest to balancing the rest.
        pull = -(Vector(point.grad) + Vector(terms.adjoint(duals.leaves, x.leaves)))
        guess = more.splitter(metric.weights)(more.image(x.leaves), _joined(duals, pull)).duals
        duals = _joined(duals, _parted(guess)[1])
    return unfolded(Iteration(smooth, more, metric, settings).run(Pair(x, duals)))


def through_interior(
    curvature: Curvature, terms: Terms, x: PyTree, settings: Settings
) -> Leg | None:
    """None unless g and the terms suit that method."""
    smooth, more, unfolded = _folded(curvature, terms)
    layers = kinks.layers(more, x)
    leg = layers and interior.run(smooth, more, layers, x, settings)
    return leg and unfolded(leg)


def _folded(curvature: Curvature, terms: Terms) -> tuple[Curvature, Terms, Callable[[Leg], Leg]]:
    """The problem with no g, and the way back from its answer."""
    problem = curvature.problem
    if problem.prox.is_zero:
        return curvature, terms, lambda leg: leg

    def unfolded(leg: Leg) -> Leg:
        """To the point that g's prox gave, which alone has its zeros and meets its bounds."""
        found = leg.answer
        (nearest, x), (duals, subgradient) = map(_parted, found.split[1:])
        split = Split(terms.image(x.leaves), nearest, duals)
        residual = terms.residual(problem.evaluate(x.leaves), subgradient, split)
        answer = Answer(x, subgradient, split, _parted(found.weights)[0], residual)
        return leg._replace(answer=answer, first_weights=_parted(leg.first_weights)[0])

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
