"""`init` and `step` in a loop of one's own."""

import pickle

import chex
import jax
import numpy as np
import pytest

import adasafe
from adasafe import Status, prox, rules
from adasafe.rules._default import DEFAULT_RULE
from benchmarks.problems import least_squares
from tests.common import regression

pytestmark = pytest.mark.unoptimised
PROBLEM = {"prox": prox.L1(1.0), "args": regression()}


def steps(state, count):
    for _ in range(count):
        state = adasafe.step(least_squares, state, **PROBLEM)
    return state


def test_stepping_until_done_is_solve():
    sol = adasafe.solve(least_squares, np.zeros(8), trace=True, rule=DEFAULT_RULE, **PROBLEM)
    state, stepsizes = adasafe.init(least_squares, np.zeros(8), **PROBLEM), []
    while not state.done:
        state = steps(state, 1)
        stepsizes.append(state.stepsize)
    assert (state.status, state.num_iter, state.num_grad) == (0, sol.num_iter, sol.num_grad)
    np.testing.assert_allclose(stepsizes, sol.trace.stepsize[: sol.num_iter], rtol=1e-5)
    np.testing.assert_allclose(state.x, sol.x, atol=1e-12)
    assert steps(state, 10).residual < sol.residual


def test_resuming_gives_the_iterates_of_an_unbroken_run():
    first = adasafe.init(least_squares, np.zeros(8), **PROBLEM)
    stored = pickle.dumps(jax.device_get(steps(first, 5)))
    chex.assert_trees_all_equal(steps(pickle.loads(stored), 7), steps(first, 12))


def test_a_failed_state_stays_failed():
    state = steps(adasafe.init(least_squares, np.full(8, np.nan), **PROBLEM), 2)
    assert (state.status, state.num_grad) == (Status.NONFINITE, 1)


def test_mistakes():
    state = adasafe.init(least_squares, np.zeros(8), **PROBLEM)
    with pytest.raises(ValueError, match="`rule` does not fit"):
        adasafe.step(least_squares, state, rule=rules.AdaPG(), **PROBLEM)
    with pytest.raises(TypeError, match="`state`"):
        adasafe.step(least_squares, np.zeros(8), **PROBLEM)
