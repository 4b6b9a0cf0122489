"""Solutions along a grid of strengths, each started from the last."""

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from adasafe import prox as catalogue
from adasafe._api import checks, routes
from adasafe._api.posing import Posed, pose
from adasafe._jax import cache, inert, sharding, tree
from adasafe._jax.closure import frozen, jit_is_off
from adasafe._jax.node import as_numbers, positive
from adasafe._jax.tree import PyTree
from adasafe._method import retry
from adasafe._method.outcome import Outcome, Route, Settings
from adasafe._method.problem import Problem, is_part
from adasafe._solution import Solution, SolutionPath
from adasafe.losses._base import Loss
from adasafe.rules._protocol import Rule

BISECTIONS = 64


def solve_path(
    f: Callable[..., Any],
    x0: PyTree = None,
    prox: PyTree = None,
    *,
    strengths: ArrayLike | None = None,
    num_strengths: int = 100,
    min_ratio: float = 1e-2,
    args: tuple[Any, ...] = (),
    has_aux: bool = False,
    rule: Rule | None = None,
    tol: ArrayLike | None = None,
    max_iter: int = 10_000,
    precondition: PyTree = None,
) -> SolutionPath:
    """Minimise f(x) + strength · g(x) for each strength in turn, in one compiled call.

    Args:
        f, x0: As in `solve`.
        prox: The prox of g, at strength 1. None is `L1(1.0)`, with a loss's intercept left free.
        strengths: Positive, and best in falling order. By default, a geometric grid down from the
            smallest strength that makes the penalised coordinates zero. That grid counts as a
            constant in derivatives.
        num_strengths: The length of the default grid.
        min_ratio: Its last strength over its first.
        args, has_aux, rule, tol, max_iter, precondition: As in `solve`, for each strength.

    >>> f = lambda x: 0.5 * jnp.sum((x - 4.0) ** 2)
    >>> path = solve_path(f, jnp.zeros(()), num_strengths=3, min_ratio=0.25)
    >>> path.strengths.round().tolist(), path.x.round().tolist()
    ([4.0, 2.0, 1.0], [0.0, 2.0, 3.0])
    """
    x0 = checks.start(f, x0, prox)
    if prox is None:
        free_intercept = isinstance(f, Loss) and f.intercept and isinstance(x0, tuple | list)
        prox = type(x0)((catalogue.L1(1.0), None)) if free_intercept else catalogue.L1(1.0)
    options = checks.Options(rule, tol, precondition=precondition)
    limit = checks.iteration_limit(max_iter, trace=False)
    posing = functools.partial(pose, f, x0, prox, args, has_aux, options, accelerated=rule is None)
    posed, live = posing()
    relative = strengths is None
    grid = _default_grid(live, num_strengths, min_ratio) if relative else _given_grid(strengths)
    used, solutions, hints = cache.call(_path, *frozen((posed, grid)), limit, relative)
    if routes.may_vary(posed) or tree.is_traced(grid):
        used = used if relative else jnp.asarray(grid, used.dtype)
        both = routes.problems_to_tie(posed, live, posing)

        def tie(strength: Array, solution: Solution, hints: routes.Hints) -> Solution:
            problems = (problem.with_strength(strength) for problem in both)
            return routes.with_derivatives(solution, hints, *problems)

        solutions = jax.vmap(tie)(used, solutions, hints)
    path = SolutionPath(**vars(solutions) | {"x": inert.shown(solutions.x)}, strengths=used)
    routes.warn_unless_converged(path)
    return path


def _default_grid(problem: Problem, count: int, min_ratio: float) -> np.ndarray:
    parts = jax.tree.leaves(problem.prox.parts, is_leaf=is_part)
    if not all(part is None or part.reaches_zero for part in parts):
        raise ValueError("No strength of this `prox` is known to make x zero; pass `strengths`.")
    if not (isinstance(count, int | np.integer) and count >= 1):
        raise ValueError(f"`num_strengths` must be a Python int of 1 or more, not {count!r}.")
    if not 0 < min_ratio <= 1:
        raise ValueError(f"`min_ratio` must lie in (0, 1], not {min_ratio}.")
    return np.geomspace(1, min_ratio, count)


def _given_grid(strengths: Any) -> Any:
    is_sequence = isinstance(strengths, list | tuple)
    grid = as_numbers("strengths", jnp.asarray(strengths) if is_sequence else strengths)
    if np.ndim(grid) != 1:
        raise ValueError(f"`strengths` has shape {np.shape(grid)}; pass a vector.")
    positive("strengths", grid).enforce()
    return grid


def _path(
    posed: Posed, grid: Array, max_iter: Array, relative: bool
) -> tuple[Array, Solution, routes.Hints]:
    problem, x0 = posed.problem, sharding.vary_like(posed.x0, (posed.x0, grid))
    grid, settings = jnp.asarray(grid, tree.real_dtype(x0)), posed.settings(max_iter=max_iter)

    def solves(route: Route, settings: Settings) -> tuple[Array, Outcome]:
        def solve_at(last: tuple[PyTree, Any, Array], factor: Array) -> tuple[Any, Any]:
            x, memory, unit = last  # the grid is a multiple of that unit
            strength = unit * factor
            own = settings._replace(valid=settings.valid & (strength > 0))
            outcome, memory = route.minimise(problem.with_strength(strength), x, own, memory)
            if relative:
                unit = jax.lax.cond(
                    factor > 1, lambda: _zeroing_strength(problem, outcome), lambda: unit
                )
            return sharding.vary_together((outcome.x, memory, unit)), (strength, outcome)

        # The default grid starts with a strength so large that only the free coordinates move.
        factors = jnp.append(_enormous(grid), grid) if relative else grid
        first = x0, route.begin(problem, x0, settings), jnp.ones((), grid.dtype)
        results = jax.lax.scan(solve_at, sharding.vary_together(first), factors)[1]
        return jax.tree.map(lambda column: column[len(factors) - len(grid) :], results)

    def certify(route: Route, pairs: tuple[Array, Outcome]) -> tuple[Array, Outcome]:
        def one(strength: Array, outcome: Outcome) -> Outcome:
            return route.certify(problem.with_strength(strength), outcome, settings)

        return pairs[0], jax.vmap(one)(*pairs)

    strengths, outcomes = routes.follow(posed._replace(x0=x0), settings, solves, certify, len(grid))

    def conclude(pair: tuple[Array, Outcome]) -> Solution:
        return routes.conclude(problem.with_strength(pair[0]), pair[1])

    pairs = strengths, outcomes
    solutions = jax.lax.map(conclude, pairs) if jit_is_off() else jax.vmap(conclude)(pairs)
    return strengths, solutions, routes.Hints.of(outcomes)


def _enormous(like: Array) -> Array:
    return jnp.asarray(retry.ceiling(like) ** 0.5, like.dtype)


def _zeroing_strength(problem: Problem, outcome: Outcome) -> Array:
    """The least strength whose prox sends −∇f(x) to zero wherever a larger one would."""
    x, anchor = outcome.x, outcome.anchor
    # On raw data, the rounding of the free coordinates can change ∇f by more than its size.
    descent = (
        tree.scale(-1, problem.evaluate(x).grad) if anchor is None else anchor.subgradient.leaves
    )
    size = tree.norm(descent)
    unreached = problem.prox(descent, _enormous(size))

    def narrow(_: Array, bracket: Array) -> Array:
        middle = jnp.sqrt(bracket[0]) * jnp.sqrt(bracket[1])
        pairs = zip(*map(jax.tree.leaves, (problem.prox(descent, middle), unreached)), strict=True)
        enough = tree.all_of((here == 0) | (there != 0) for here, there in pairs)
        return bracket.at[enough.astype(jnp.int32)].set(middle)

    bracket = sharding.vary_like(jnp.stack([1 / _enormous(size), _enormous(size)]), size)
    least = jax.lax.fori_loop(0, BISECTIONS, narrow, bracket)[1]
    return least * (1 + 64 * tree.epsilon(x))  # so that rounding does not undo the zero
