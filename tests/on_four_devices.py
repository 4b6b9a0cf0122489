"""Run by test_sharding.py, in a process that has four devices."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.sparse
from jax.sharding import AxisType, NamedSharding
from jax.sharding import PartitionSpec as P
from numpy.testing import assert_allclose
from sklearn.linear_model import LassoLars

import adasafe
from adasafe import losses, prox
from benchmarks.collectives import collectives
from benchmarks.optimality import least_l1_subgradient
from benchmarks.problems import lasso_batch, least_squares
from tests.common import regression

pytestmark = pytest.mark.unoptimised
SCALARS = 20
A, b = regression(400, 32)


@pytest.fixture(params=[AxisType.Auto, AxisType.Explicit], ids=["auto", "explicit"])
def mesh(request):
    assert jax.device_count() == 4
    return jax.make_mesh((4,), ("d",), (request.param,))


def split(mesh, *arrays):
    return jax.device_put(arrays, NamedSharding(mesh, P("d")))


def run(function, *args):
    compiled = jax.jit(function).lower(*args).compile()
    return compiled(*args), collectives(compiled)


def plain(A, b, strength):
    return adasafe.solve(least_squares, jnp.zeros(A.shape[1]), prox.L1(strength), args=(A, b))


def with_a_loss(A, b, strength):
    return adasafe.solve(losses.LeastSquares(A, b), jnp.zeros(A.shape[1]), prox.L1(strength))


def alone(strength):
    return LassoLars(strength / len(b), fit_intercept=False).fit(A, b).coef_


def slope(A, x):
    """Of Σx with respect to the strength."""
    on = np.asarray(x) != 0
    return -np.linalg.solve(A[:, on].T @ A[:, on], np.sign(np.asarray(x)[on])).sum()


@pytest.mark.parametrize("fit", [plain, with_a_loss])
def test_rows(mesh, fit):
    data = split(mesh, A, b)
    sol, sent = run(fit, *data, 5.0)
    assert_allclose(sol.x, alone(5.0), atol=1e-7)
    assert {c.kind for c in sent} == {"all-reduce"}
    assert 32 <= max(c.numbers for c in sent if c.in_loop) <= 32 + SCALARS
    assert max(c.numbers for c in sent) <= 2 * 32 + SCALARS

    with jax.set_mesh(mesh):
        gradient, sent = run(jax.grad(lambda *args: fit(*args).x.sum(), 2), *data, 5.0)
    assert_allclose(gradient, slope(A, alone(5.0)), rtol=1e-6)
    assert {c.kind for c in sent} == {"all-reduce"}
    assert max(c.numbers for c in sent) <= 4 * 32 + SCALARS


def test_rows_eagerly_with_weights_and_an_intercept(mesh):
    def fit(A, y, weights):
        loss = losses.Logistic(A, y, weights=weights, intercept=True)
        return adasafe.solve(loss, (np.zeros(32), 0.0), (prox.L1(1), None), tol=1e-8).x

    A_, y, weights = A + 1, b > 0, np.linspace(0, 1, 400)
    w, c = jax.device_get(fit(*split(mesh, A_, y, weights)))
    slopes = weights * (1 / (1 + np.exp(-A_ @ w - c)) - y)
    assert np.hypot(least_l1_subgradient(w, slopes @ A_, 1), slopes.sum()) <= 1e-8


def test_x(mesh):
    signal, scales = np.linspace(-2, 2, 4000), np.linspace(1, 9, 4000)

    def fit(signal, scales, strength):
        f = lambda x: jnp.sum(scales * (x - signal) ** 2) / 2
        return adasafe.solve(f, 0 * signal, prox.L1(strength)).x

    data = split(mesh, signal, scales)
    x, sent = run(fit, *data, 1.0)
    assert_allclose(x, np.sign(signal) * np.maximum(abs(signal) - 1 / scales, 0), atol=1e-6)
    assert x.sharding.spec == P("d")
    assert {c.kind for c in sent} == {"all-reduce"}
    assert max(c.numbers for c in sent) <= SCALARS

    with jax.set_mesh(mesh):
        gradient, sent = run(jax.grad(lambda *args: jnp.abs(fit(*args)).sum(), 2), *data, 1.0)
    assert_allclose(gradient, -np.sum((np.asarray(x) != 0) / scales), rtol=1e-6)
    assert max(c.numbers for c in sent) <= SCALARS


@pytest.mark.parametrize("fit", [plain, with_a_loss])
def test_batch(mesh, fit):
    A, b, strengths = lasso_batch(80, 30, 20, shared=True)

    def local(b, strengths):
        sol = jax.vmap(fit, (None, 0, 0))(A, b, strengths)
        return sol.x, sol.converged

    batch = jax.shard_map(local, mesh=mesh, in_specs=P("d"), out_specs=P("d"))
    (x, converged), sent = run(batch, *split(mesh, b, strengths))
    x = np.asarray(x)
    assert not sent
    assert np.all(converged)
    assert least_l1_subgradient(x, (x @ A.T - b) @ A, strengths[:, None]).max() < 1e-7


@pytest.mark.parametrize("differing", ["labels", "strengths"])
def test_a_batch_on_one_sparse_matrix(mesh, differing):
    A = scipy.sparse.random_array((80, 60), density=0.04, rng=0, format="csr")
    y, strengths = np.sign(np.random.default_rng(0).standard_normal((8, 80))), np.full(8, 0.1)
    if differing == "strengths":
        y, strengths = y[[0] * 8], np.linspace(0.05, 0.2, 8)

    def fit(own):
        labels, strength = (own, 0.1) if differing == "labels" else (y[0], own)
        return adasafe.solve(losses.Logistic(A, labels), np.zeros(60), prox.L1(strength)).x

    batch = jax.shard_map(jax.vmap(fit), mesh=mesh, in_specs=P("d"), out_specs=P("d"))
    x = np.asarray(run(batch, *split(mesh, y if differing == "labels" else strengths))[0])
    gradients = -y / (1 + np.exp(y * (x @ A.T))) @ A
    assert least_l1_subgradient(x, gradients, strengths[:, None]).max() < 1e-7


def test_folds_of_a_sparse_matrix_with_a_full_column(mesh):
    X = scipy.sparse.random_array((80, 60), density=0.01, rng=0).toarray()
    X[:, 0], y = 100 + np.cos(np.arange(80)), np.cos(np.arange(80)) + np.sin(np.arange(80) ** 2)
    A, folds = scipy.sparse.csr_array(X), 1.0 * (np.arange(80) % 8 != np.arange(8)[:, None])

    def fit(weights):
        loss = losses.LeastSquares(A, y, weights=weights, intercept=True)
        return adasafe.solve(loss, (np.zeros(60), 0.0), (prox.L1(0.1), None)).x

    batch = jax.shard_map(jax.vmap(fit), mesh=mesh, in_specs=P("d"), out_specs=P("d"))
    x, intercepts = map(np.asarray, run(batch, *split(mesh, folds))[0])
    slopes = folds * (x @ X.T + intercepts[:, None] - y)
    assert least_l1_subgradient(x, slopes @ X, 0.1).max() < 1e-6


def test_a_batch_that_differs_only_in_its_terms(mesh):
    y, strengths = np.cumsum(b[:20]), np.linspace(1, 9, 8)

    def fit(strength):
        term = adasafe.Term(prox.L1(1.0), lambda x: strength * jnp.diff(x))
        return adasafe.solve(lambda x: jnp.sum((x - y) ** 2) / 2, np.zeros(20), terms=[term]).x

    batch = jax.shard_map(jax.vmap(fit), mesh=mesh, in_specs=P("d"), out_specs=P("d"))
    x, sent = run(batch, *split(mesh, strengths))
    assert not sent
    assert_allclose(x, [prox.TotalVariation(strength)(y) for strength in strengths], atol=1e-5)


def test_the_gradient_of_a_batch(mesh):
    strengths = np.linspace(1, 9, 8)
    fits = jax.vmap(lambda strength: plain(A, b, strength).x)
    batch = jax.shard_map(fits, mesh=mesh, in_specs=P("d"), out_specs=P("d"))
    with jax.set_mesh(mesh):
        gradient, sent = run(jax.grad(lambda s: batch(s).sum()), *split(mesh, strengths))
    assert_allclose(gradient, [slope(A, alone(s)) for s in strengths], rtol=1e-6)
    assert not any(c.in_loop for c in sent)


def test_a_bare_vmap_over_a_sharded_batch_is_right_or_refused(mesh):
    A, b, strengths = lasso_batch(8, 30, 20, shared=True)
    fits, data = jax.vmap(lambda b, s: plain(A, b, s).x), split(mesh, b, strengths)
    with jax.set_mesh(mesh):
        if mesh.axis_types == (AxisType.Explicit,):
            with pytest.raises(ValueError, match="shard_map"):
                run(fits, *data)
            return
        x = np.asarray(run(fits, *data)[0])
    assert least_l1_subgradient(x, (x @ A.T - b) @ A, strengths[:, None]).max() < 1e-7
