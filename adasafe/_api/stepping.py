"""`init` and `step`: the iteration of `solve`, for a loop of the user's own."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax.typing import ArrayLike

from adasafe._api import checks
from adasafe._api.posing import Posed, pose
from adasafe._jax import cache, sharding
from adasafe._jax.tree import PyTree
from adasafe._method import formats, rule_route
from adasafe._method.precondition import metric_for
from adasafe._method.rule_route import State
from adasafe._method.termination import NONFINITE, RUNNING
from adasafe.rules._protocol import Rule


def init(
    f: Callable[..., Any],
    x0: PyTree,
    prox: PyTree = None,
    *,
    args: tuple[Any, ...] = (),
    has_aux: bool = False,
    rule: Rule | None = None,
    tol: ArrayLike | None = None,
    initial_stepsize: ArrayLike | None = None,
    precondition: PyTree = None,
) -> State:
    """The state before the first iteration. The arguments mean what they do in `solve`."""
    options = checks.Options(rule, tol, initial_stepsize, precondition)
    return cache.call(_init, pose(f, x0, prox, args, has_aux, options)[0])


def step(
    f: Callable[..., Any],
    state: State,
    prox: PyTree = None,
    *,
    args: tuple[Any, ...] = (),
    has_aux: bool = False,
    rule: Rule | None = None,
) -> State:
    """One iteration, with any retries. Give it the `f`, `prox`, `args` and `rule` of `init`.

    It goes on past `state.done`, for a stopping test of your own, except after `NONFINITE`.

    >>> f = lambda x: jnp.sum((x - 3.0) ** 2)
    >>> state = init(f, jnp.zeros(1))
    >>> while not state.done:
    ...     state = step(f, state)
    >>> state.x.round(4).tolist()
    [3.0]
    """
    if not isinstance(state, State):
        raise TypeError(f"`state` must come from adasafe.init, not be a {type(state).__name__}.")
    return cache.call(_step, pose(f, state.x, prox, args, has_aux, checks.Options(rule))[0], state)


def _init(posed: Posed) -> State:
    metric = metric_for(posed.options.precondition, posed.problem, posed.x0)
    state = rule_route.begin(posed.problem.evaluate(posed.x0), posed.settings(metric=metric))
    return sharding.vary_together(state)


def _step(posed: Posed, state: State) -> State:
    problem, x, settings = posed.problem, posed.x0, posed.settings()
    wanted, held = settings.rule.start(x), state.iterate.rule_state
    if jax.tree.map(jnp.shape, wanted) != jax.tree.map(jnp.shape, held):
        raise ValueError("`rule` does not fit `state`; give `step` the rule that `init` was given.")

    state = state._replace(monitor=formats.upgraded(state.monitor))
    status = jnp.where(settings.valid & (state.status != NONFINITE), RUNNING, NONFINITE)
    state = state._replace(monitor=state.monitor._replace(status=status.astype(jnp.int32)))
    return rule_route.advance(problem, settings, state, until=state.num_iter + 1)
