"""`vmap` gives each instance its own solve, and spends nothing on the finished ones."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import adasafe
from adasafe import Status, prox
from adasafe.rules._default import DEFAULT_RULE
from benchmarks.optimality import least_l1_subgradient
from benchmarks.problems import lasso_batch, least_squares
from tests.common import distance, regression

pytestmark = pytest.mark.unoptimised


def fit(A, b, x0, strength, tol, rule=None):
    return adasafe.solve(least_squares, x0, prox.L1(strength), args=(A, b), tol=tol, rule=rule)


def error(x, A, b, strength):
    grad = np.einsum("...ij,...i->...j", A, np.einsum("...ij,...j->...i", A, x) - b)
    return least_l1_subgradient(np.asarray(x), grad, np.asarray(strength)[..., None])


@pytest.mark.parametrize("shared", [True, False])
def test_each_instance_matches_its_own_solve(shared):
    count = 150  # more than a pool
    A, b, strengths = lasso_batch(count, 30, 20, shared)
    x0 = np.random.default_rng(0).standard_normal((count, 20))
    tols = np.logspace(-1, -6, count)
    batch = jax.vmap(fit, (None if shared else 0, 0, 0, 0, 0))(A, b, x0, strengths, tols)
    assert batch.converged.all()
    assert np.all(error(batch.x, A, b, strengths) <= tols)
    for i in range(0, count, 7):
        # A batch takes plain steps first, and they suffice here.
        one = fit(A if shared else A[i], b[i], x0[i], strengths[i], tols[i], DEFAULT_RULE)
        assert (batch.num_iter[i], batch.num_grad[i]) == (one.num_iter, one.num_grad)
        np.testing.assert_allclose(batch.x[i], one.x, atol=1e-8)


@pytest.mark.parametrize("rows", [12, 600], ids=["merged", "one matrix at a time"])
def test_nested(rows):
    A, b, _ = lasso_batch(3, rows, 20, shared=False)
    strengths = np.linspace(0.02, 0.3, 9)
    inner = jax.vmap(fit, (None, None, None, 0, None))
    batch = jax.jit(jax.vmap(inner, (0, 0, None, None, None)))(A, b, np.zeros(20), strengths, 1e-8)
    assert batch.x.shape == (3, 9, 20)
    assert np.all(error(batch.x, A[:, None], b[:, None], strengths) <= 1e-8)


def test_finished_instances_cost_no_gradients():
    evaluated = []

    @jax.custom_batching.custom_vmap
    def counted(x):
        return x

    @counted.def_vmap
    def count(size, batched, x):
        jax.debug.callback(lambda: evaluated.append(size))
        return x, True

    A, b = regression(8, 8)
    f = lambda x: least_squares(x, A, b) + 0 * jnp.sum(counted(jax.lax.stop_gradient(x)))
    limits = np.r_[np.full(511, 16), 400]
    run = lambda x0, limit: adasafe.solve(f, x0, tol=0.0, max_iter=limit, rule=DEFAULT_RULE)
    batch = jax.block_until_ready(jax.jit(jax.vmap(run))(np.zeros((512, 8)), limits))
    jax.effects_barrier()
    assert batch.num_iter[-1] > 200
    assert batch.num_grad.sum() <= sum(evaluated) < 2.5 * batch.num_grad.sum()


def test_a_failure_stays_in_its_instance():
    A, b = regression()
    many = np.tile(b, (5, 1))
    many[1, 0] = np.nan
    strengths, tols = np.array([1, 1, -1, 1, 1.0]), np.array([1e-8, 1e-8, 1e-8, 0, -1])
    batch = jax.vmap(fit, (None, 0, None, 0, 0))(A, many, np.zeros(8), strengths, tols)
    assert [Status(int(code)).name for code in batch.status] == (
        ["CONVERGED", "NONFINITE", "NONFINITE", "STALLED", "NONFINITE"]
    )
    assert batch.num_iter[1] == 0
    assert error(batch.x[0], A, b, 1.0) <= 1e-8
    assert "NONFINITE (3 of 5): A NaN" in batch.message
    assert "STALLED × 1" in repr(batch)


def test_each_instance_has_its_own_trace():
    A, b = regression()
    run = lambda strength: adasafe.solve(
        least_squares, np.zeros(8), prox.L1(strength), args=(A, b), trace=True, max_iter=200
    )
    batch = jax.vmap(run)(np.array([0.1, 5.0, 500.0]))
    assert np.array_equal(np.sum(~np.isnan(batch.trace.residual), axis=1), batch.num_iter)
    np.testing.assert_allclose(batch.trace.stepsize[1, :4], run(5.0).trace.stepsize[:4])


def test_an_empty_batch():
    run = lambda target: adasafe.solve(distance, np.zeros(2), args=(target,)).x
    assert jax.vmap(run)(np.zeros((0, 2))).shape == (0, 2)
