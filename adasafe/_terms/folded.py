"""The iteration in a dense metric. That has no prox, so g is folded in as one more term."""

from jax.tree_util import Partial

from adasafe._jax import tree
from adasafe._jax.tree import PyTree
from adasafe._jax.vector import Vector
from adasafe._method.curvature import Curvature
from adasafe._method.driver import Settings
from adasafe._method.problem import Blocks
from adasafe._terms import metrics
from adasafe._terms.lagrangian import Split, Terms
from adasafe._terms.primal_dual import Answer, Iteration, Pair, State


def run(
    curvature: Curvature, terms: Terms, start: Pair, settings: Settings
) -> tuple[State, Vector]:
    """The last state, with its answer in the problem's own terms, and the weights W of those."""
    problem, (x, duals) = curvature.problem, start
    point = problem.evaluate(x.leaves)
    if problem.prox.is_zero:
        metric = metrics.dense(curvature, terms, point)
        return Iteration(curvature, terms, metric, settings).run(start), metric.weights

    smooth = curvature._replace(problem=problem._replace(prox=Blocks(None)))
    h = Blocks((*terms.h.parts, problem.prox.parts))
    more = Terms(Partial(_with_x, terms), Partial(_plus_last, terms), h)
    metric = metrics.dense(smooth, more, point)
    # Start from the subgradient of g that comes nearest to balancing the rest.
    pull = -(Vector(point.grad) + Vector(terms.adjoint(duals.leaves, x.leaves)))
    guess = more.splitter(metric.weights)(more.image(x.leaves), _joined(duals, pull)).duals
    first = Pair(x, _joined(duals, _parted(guess)[1]))
    state = Iteration(smooth, more, metric, settings).run(first)

    # The answer is the point that g's prox gave, which alone has its zeros and meets its bounds.
    found = state.answer
    (nearest, x), (duals, subgradient) = _parted(found.split.nearest), _parted(found.split.duals)
    split = Split(terms.image(x.leaves), nearest, duals)
    residual = terms.residual(problem.evaluate(x.leaves), subgradient, split)
    answer = Answer(x, subgradient, split, _parted(found.weights)[0], residual, found.error)
    return state._replace(answer=answer), _parted(metric.weights)[0]


def _with_x(terms: Terms, x: PyTree) -> PyTree:
    return *terms.forward(x), x


def _plus_last(terms: Terms, duals: PyTree, x: PyTree) -> PyTree:
    return tree.add(terms.adjoint(duals[:-1], x), duals[-1])


def _joined(of_terms: Vector, of_g: Vector) -> Vector:
    return Vector((*of_terms.leaves, of_g.leaves))


def _parted(both: Vector) -> tuple[Vector, Vector]:
    return Vector(both.leaves[:-1]), Vector(both.leaves[-1])
