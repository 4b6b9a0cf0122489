"""Leaves of x0 that are no numbers pass through every way of running the method."""

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

import adasafe
from adasafe import Term, prox
from tests.common import distance

pytestmark = pytest.mark.unoptimised


class Model(eqx.Module):
    weight: object
    bias: object
    activation: object = jax.nn.relu
    name: object = "first"
    frozen: object = True
    key: object = None

    def __call__(self, target):
        assert self.name == "first" and self.frozen is True
        return distance(self.weight, self.activation(target)) + distance(self.bias, target)


def f(model, target=3.0):
    return model(target)


def start(**fields):
    return Model(jnp.zeros(2), jnp.zeros(()), **fields)


def assert_model(model, weight, bias):
    assert (model.activation, model.name, model.frozen) == (jax.nn.relu, "first", True)
    assert_allclose(model.weight, weight, atol=1e-7)
    assert_allclose(model.bias, bias, atol=1e-7)


def test_one_layer_is_penalised_and_the_rest_comes_back():
    model = start(key=jax.random.key(0))
    g = jax.tree.map(lambda leaf: prox.L1(1.0) if leaf is model.weight else None, model)
    solved = adasafe.solve(f, model, g).x
    assert_model(solved, 2, 3)
    assert solved.key is model.key


@pytest.mark.slow
def test_a_prox_for_all_leaves_with_a_batch_of_derivatives():
    def fit(strength):
        return adasafe.solve(
            f, start(), jax.tree.map(lambda _: prox.Ridge(strength), start())
        ).x.bias

    assert_allclose(jax.vmap(jax.grad(fit))(jnp.array([1.0, 2.0])), [-3 / 4, -3 / 9])


@pytest.mark.slow
def test_a_path_a_state_and_a_term():
    assert_model(adasafe.solve_path(f, start(), strengths=[1.0]).x, 2, 2)
    state = adasafe.init(f, start(), tol=1e-9)
    while not state.done:
        state = adasafe.step(f, state)
    assert_model(state.x, 3, 3)
    terms = [Term(prox.Box(0, 1), lambda model: model.weight * model.activation(1.0))]
    assert_model(eqx.filter_jit(adasafe.solve)(f, start(), terms=terms).x, 1, 3)


def test_a_change_inside_a_function_leaf_is_seen():
    scale = np.ones(())
    model = start(activation=lambda target: scale * target)
    for scale[...] in (1, 2):
        assert_allclose(adasafe.solve(f, model).x.weight, 3 * scale)
