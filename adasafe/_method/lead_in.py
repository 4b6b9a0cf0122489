"""The first-order steps that a batch takes before any Newton step, as they pool far better.

There are finitely many, so the guarantee does not depend on them.
"""

import jax.numpy as jnp
from jax import Array

from adasafe._jax import loop
from adasafe._method import driver
from adasafe._method.driver import Settings, State
from adasafe._method.memoryless import Memoryless
from adasafe._method.problem import Problem
from adasafe._method.progress import Bar
from adasafe._method.stopping import STALLED

MOST_STEPS = 1000


def run(problem: Problem, start: State, settings: Settings, bar: Bar | None) -> State:
    """Nothing happens outside `vmap`."""
    limit = jnp.minimum(settings.max_iter // 2, settings.leads_in * MOST_STEPS)
    if problem.prox.is_known_to_be_simple:
        return Memoryless(problem, start, settings.tol, limit).run(bar)

    def running(carry: tuple[State, Array]) -> Array:
        state, suspect = carry
        return ~state.done & ~suspect & (state.num_iter < limit)

    def attempt(carry: tuple[State, Array]) -> tuple[State, Array]:
        state, suspect = driver.attempt(problem, settings.rule, carry[0], running(carry))
        return state, suspect | carry[1]

    report = bar.reporter(lambda carry: carry[0], closes=False) if bar else None
    first = start, jnp.array(False)
    state, _ = loop.run(running, attempt, first, report=report, only_batched=True)
    return driver.reopened(state, state.status == STALLED)
