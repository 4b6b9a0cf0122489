"""States saved in format 1, after five steps on one lasso, must resume in every release.

Never regenerate these files: a change that breaks them needs a migration.
"""

import pickle
from pathlib import Path

import jax
import numpy as np
import optax
import pytest

import adasafe
from adasafe import prox
from benchmarks.problems import least_squares
from tests.common import regression

FOLDER = Path(__file__).parent / "stored"
DATA, X0 = regression(), np.zeros(8)
OPTIMISER = adasafe.as_optax(prox.L1(1.0))


@jax.jit
def advance(states):
    x, opt_state = states["optax"]
    updates, opt_state = OPTIMISER.update(jax.grad(least_squares)(x, *DATA), opt_state, x)
    state = adasafe.step(least_squares, states["state"], prox.L1(1.0), args=DATA)
    return {"state": state, "optax": (optax.apply_updates(x, updates), opt_state)}


@pytest.mark.parametrize("file", ["format1.pickle", "format1.npz"])
def test_a_stored_state_resumes(file):
    state = adasafe.init(least_squares, X0, prox.L1(1.0), args=DATA)
    fresh = {"state": state, "optax": (X0, OPTIMISER.init(X0))}
    if file.endswith(".npz"):
        with np.load(FOLDER / file) as leaves:
            states = jax.tree.unflatten(jax.tree.structure(fresh), leaves.values())
    else:
        states = pickle.loads((FOLDER / file).read_bytes())
    assert states["state"].num_iter == 5
    for _ in range(80):
        states = advance(states)
    solution = adasafe.solve(least_squares, X0, prox.L1(1.0), args=DATA).x
    np.testing.assert_allclose(states["state"].x, solution, atol=1e-7)
    np.testing.assert_allclose(states["optax"][0], solution, atol=1e-7)
