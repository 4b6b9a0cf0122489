"""What was stored in formats 1 and 2 opens in every release, and behaves as it did then.

The files hold objects from those releases, beside what they computed from them.
Never regenerate them: a change that breaks them needs a migration.
"""

import pickle
from functools import partial
from pathlib import Path

import chex
import jax
import numpy as np
import optax
import pytest
from numpy.testing import assert_allclose

import adasafe
from adasafe import losses, prox, rules
from benchmarks.problems import least_squares
from tests.common import regression

pytestmark = pytest.mark.unoptimised
FOLDER = Path(__file__).parent / "stored"
STORED = pickle.loads((FOLDER / "format1-objects.pickle").read_bytes())
DATA, X0, PENALTY = regression(), np.zeros(8), prox.L1(1.0)


def kind(entry):
    return type(next(iter(entry.values()))).__name__


def step(state, rule=None):
    return adasafe.step(least_squares, state, PENALTY, args=DATA, rule=rule)


@jax.jit
def train(params, state, rule=None):
    value, grad = jax.value_and_grad(least_squares)(params, *DATA)
    updates, state = adasafe.as_optax(PENALTY, rule).update(grad, state, params, value=value)
    return optax.apply_updates(params, updates), state


@pytest.mark.slow(after=3)
@pytest.mark.parametrize("name", STORED["states"])
def test_a_state_gives_the_same_next_iterates(name):
    entry = STORED["states"][name]
    rule, options = entry["rule"], entry["options"]
    fresh = adasafe.init(least_squares, X0, PENALTY, args=DATA, rule=rule, **options)
    rebuilt = [
        s.unflatten(entry["leaves"]) for s in (jax.tree.structure(fresh), entry["structure"])
    ]
    solution = adasafe.solve(least_squares, X0, PENALTY, args=DATA).x
    for state in (entry["state"], *rebuilt):
        assert isinstance(state, adasafe.State)
        for expected in entry["later"]:
            state = step(state, rule)
            assert_allclose([*state.x, state.stepsize, state.residual, state.num_iter], expected)
        while not state.done:
            state = step(state, rule)
        assert state.status == adasafe.Status.CONVERGED
        if "tol" in options:
            assert state.num_iter == entry["done_at"]
        else:
            assert_allclose(state.x, solution, atol=1e-7)


@pytest.mark.parametrize("name", STORED["optax"])
def test_an_optax_state_gives_the_same_next_iterates(name):
    entry = STORED["optax"][name]
    structure = jax.tree.structure((X0, adasafe.as_optax(PENALTY, entry["rule"]).init(X0)))
    for params, state in (entry["state"], structure.unflatten(entry["leaves"])):
        for expected in entry["later"]:
            params, state = train(params, state, entry["rule"])
            assert_allclose([*params, state.stepsize, state.residual], expected)


@pytest.mark.parametrize("file", ["format1.pickle", "format1.npz"])
def test_states_on_the_host_resume_like_an_unbroken_run(file):
    def advance(states, count):
        for _ in range(count):
            states = {"state": step(states["state"]), "optax": train(*states["optax"])}
        return states

    state = adasafe.init(least_squares, X0, PENALTY, args=DATA)
    fresh = {"state": state, "optax": (X0, adasafe.as_optax(PENALTY).init(X0))}
    if file.endswith(".npz"):
        with np.load(FOLDER / file) as leaves:
            states = jax.tree.unflatten(jax.tree.structure(fresh), leaves.values())
    else:
        states = pickle.loads((FOLDER / file).read_bytes())
    assert states["state"].num_iter == 5
    assert_allclose(advance(states, 4)["state"].x, advance(fresh, 9)["state"].x)
    assert_allclose(advance(states, 80)["optax"][0], advance(fresh, 85)["optax"][0], atol=1e-7)


@pytest.mark.parametrize("entry", STORED["proxes"], ids=kind)
def test_a_prox(entry):
    g = entry["prox"]
    assert_allclose(jax.jit(type(g).__call__)(g, entry["input"], 0.7), entry["output"], atol=1e-12)
    if entry["value"] is not None:
        assert jax.jit(type(g).value)(g, entry["output"]) == pytest.approx(entry["value"])


@pytest.mark.parametrize("entry", STORED["losses"], ids=kind)
def test_a_loss(entry):
    loss = entry["loss"]
    assert jax.jit(type(loss).__call__)(loss, entry["input"]) == pytest.approx(entry["value"])


@pytest.mark.parametrize("entry", STORED["results"], ids=kind)
def test_a_result(entry):
    result = entry["result"]
    assert type(result) is getattr(adasafe, kind(entry))
    for name, value in entry["fields"].items():
        chex.assert_trees_all_equal(*map(jax.tree.leaves, (getattr(result, name), value)))
    assert adasafe.Status(int(result.status.max())).name in result.message


@pytest.mark.slow
def test_format_2():
    stored = pickle.loads((FOLDER / "format2.pickle").read_bytes())
    fresh = adasafe.init(least_squares, X0, PENALTY, args=DATA)
    for state in (stored["state"], jax.tree.structure(fresh).unflatten(stored["leaves"])):
        assert_allclose(step(state).x, stored["next"])
    assert_allclose(train(*stored["optax"])[0], stored["trained"])
    for loss, terms, solution in stored["fits"]:
        rebuilt = stored["structures"][type(loss)].unflatten(jax.tree.leaves(loss))
        assert rebuilt(solution.x) == loss(solution.x)
        assert_allclose(adasafe.solve(loss, prox=PENALTY, terms=terms).x, solution.x, atol=1e-6)


def test_the_other_public_objects():
    assert STORED["status"] is adasafe.Status.STALLED
    assert type(STORED["warning"]) is adasafe.ConvergenceWarning
    assert (type(STORED["secant"]), STORED["secant"].sy) == (rules.Secant, 3)
    for name, stored in STORED["names"].items():
        assert stored is getattr(adasafe, name)
    again = pickle.loads(pickle.dumps(partial(adasafe.solve, losses.LeastSquares(*DATA))))
    assert again.func is adasafe.solve
