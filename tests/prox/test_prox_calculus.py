"""Conjugates, the adapters, and proxes of a user's own."""

import jax
import jax.numpy as jnp
import jaxopt
import numpy as np
import optax
import pytest

from adasafe import prox

pytestmark = pytest.mark.unoptimised
V = np.array([[2.0, -0.3, 0.9], [-1.7, 0.1, 3.0]])


@pytest.mark.parametrize(
    "g",
    [
        prox.L1(0.5),
        prox.NonNegative(),
        prox.Ridge(np.array([2.0, 0.0, 1.0])),
        prox.L1Ball(2.0),
        prox.L2Ball(2.0),
        prox.LInfBall(1.0),
        prox.Box(-np.inf, 0.4),
        prox.Simplex(2.0),
        prox.Simplex([1.0, 2.0], axis=1),
        prox.Translated(prox.Scaled(prox.Ridge(2.0), 3.0), 0.4),
        prox.Conjugate(prox.L2Ball(1.0)),
    ],
)
def test_conjugates_meet_moreau_and_fenchel(g):
    @jax.jit
    def run(g):
        dual = prox.Conjugate(g)
        x, y = g(V, 0.7), dual(V / 0.7, 1 / 0.7)
        return x, y, g.value(x) + dual.value(y)

    x, y, values = jax.device_get(run(g))
    np.testing.assert_allclose(x + 0.7 * y, V, atol=1e-14)
    np.testing.assert_allclose(values, np.vdot(x, y), atol=1e-13)


@pytest.mark.parametrize(
    "g",
    [
        prox.NonNegativeL1(1.0),
        prox.Simplex(),
        prox.Conjugate(prox.L2(1.0)),
        prox.Conjugate(prox.Ridge(0.0)),
        prox.Scaled(prox.Translated(prox.L2Ball(), 5.0), 2.0),
        prox.Projection(optax.projections.projection_non_negative),
    ],
)
def test_value_is_infinite_outside_the_domain(g):
    assert float(jax.jit(g.value)(V)) == np.inf


def test_a_small_set_far_away_contains_its_projections():
    g = prox.Translated(prox.L2Ball(1e-3), 1e3)
    assert float(jax.jit(lambda v: g.value(g(v)))(V.astype(np.float32))) == 0


def halve(v, stepsize):
    return v / (1 + stepsize)


@pytest.mark.parametrize(
    ("g", "expected"),
    [
        (prox.Scaled(halve, 3.0), V / 4),
        (prox.Translated(halve, 1.0), (V + 1) / 2),
        (prox.Conjugate(halve), V / 2),
        (prox.FromJaxopt(jaxopt.prox.prox_ridge, 3.0), V / 4),
        (prox.Conjugate(prox.ElasticNet(0.0, 3.0)), 3 * V / 4),
    ],
)
def test_maps_without_a_value(g, expected):
    np.testing.assert_allclose(jax.jit(lambda g: g(V, 1.0))(g), expected)
    with pytest.raises(NotImplementedError, match="value"):
        g.value(V)


@pytest.mark.parametrize(
    ("adapted", "built_in"),
    [
        (lambda c: prox.Projection(optax.projections.projection_l2_ball, c), prox.L2Ball),
        (
            lambda c: prox.FromJaxopt(
                jaxopt.prox.prox_lasso, c, value=lambda x, c: c * jnp.abs(x).sum()
            ),
            prox.L1,
        ),
    ],
)
def test_adapters_match_built_ins_and_keep_float32(adapted, built_in):
    def run(make):
        def loss(parameter):
            g = make(parameter)
            x = g(V.astype(np.float32), 0.7)
            assert x.dtype == g.value(x).dtype == np.float32
            return jnp.sum(x**3) + g.value(x)

        return jax.jit(jax.value_and_grad(loss))(np.float64(0.8))

    np.testing.assert_allclose(run(adapted), run(built_in), 1e-5)


class Linear(prox.Prox):
    slope: float

    def __call__(self, v, stepsize=1.0):
        return v - stepsize * self.slope


@pytest.mark.parametrize(
    "make",
    [
        Linear,
        lambda c: prox.Scaled(halve, c),
        lambda c: prox.Projection(optax.projections.projection_box, -c, c),
        lambda c: prox.GroupLasso(c, [0, 0, 1, 1, 1, int(c > 1)]),
        lambda c: prox.Affine(np.full((1, 6), c), [c]),
    ],
)
def test_new_numbers_do_not_recompile(make):
    traces = []

    @jax.jit
    def run(g):
        traces.append(g)
        return g(V, 1.0)

    run(make(0.5)), run(make(2.0))
    assert len(traces) == 1
