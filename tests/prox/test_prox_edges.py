"""Long and degenerate inputs, complex derivatives, and diagonal metrics."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy.optimize import isotonic_regression

from adasafe import prox

apply = jax.jit(lambda g, v, stepsize=1.0: g(v, stepsize))
EPS32 = 2.0**-23


@pytest.fixture(autouse=True)
def strict():
    with jax.numpy_dtype_promotion("strict"), jax.numpy_rank_promotion("raise"):
        yield


def signals(n):
    rng = np.random.default_rng(0)
    ramp, noise = np.linspace(-1, 1, n), rng.normal(size=n)
    return [noise, 1000 + noise, ramp, ramp**2, noise.cumsum(), noise.round(), np.ones(n)]


def test_total_variation_is_optimal():
    for v in signals(3000):
        v = v.astype(np.float32).astype(float)
        for strength in (1e-9, 0.5, 30.0, 1e9):
            x = np.asarray(apply(prox.TotalVariation(strength), v))
            dual, jumps = np.cumsum(x - v), np.sign(np.diff(x))
            slack = 1e-15 * (np.abs(v).sum() + np.abs(dual).sum())  # the rounding of cumsum
            assert abs(dual[-1]) <= slack
            assert np.all(np.abs(dual) <= strength + slack)
            clear = np.abs(np.diff(x)) > slack
            np.testing.assert_allclose(dual[:-1][clear], strength * jumps[clear], 0, slack)
            single = np.asarray(apply(prox.TotalVariation(strength), v.astype(np.float32)))
            assert np.linalg.norm(single - x) <= 4 * EPS32 * np.linalg.norm(v)


def test_sorted_l1_matches_isotonic_regression():
    n = 3000
    for v in signals(n):
        for strengths in (np.linspace(2, 0, n), np.full(n, 0.3), 50.0 * (np.arange(n) < 3)):
            order, expected = np.argsort(-np.abs(v)), np.empty(n)
            expected[order] = isotonic_regression(np.abs(v)[order] - strengths, increasing=False).x
            expected = np.sign(v) * np.maximum(expected, 0)
            for dtype, ulps in ((np.float64, n), (np.float32, 8)):  # SciPy loses up to n ulps
                x = np.asarray(apply(prox.SortedL1(strengths), v.astype(dtype)))
                bound = ulps * np.finfo(dtype).eps * np.linalg.norm(v)
                assert np.linalg.norm(x - expected) <= bound


def test_long_float32_groups_keep_their_digits():
    v = np.full(30_000, 0.1, np.float32)
    v[0] = 1
    g = prox.GroupLasso(1.0, np.zeros(len(v)))
    np.testing.assert_allclose(jax.jit(g.value)(v), np.linalg.norm(v.astype(float)), 4 * EPS32)


def test_many_float32_groups_keep_their_digits_when_compiled():
    g = prox.GroupLasso(1.0, np.arange(5000) // 5)
    for v in np.random.default_rng(0).normal(size=(100, 1000, 5)).astype("float32"):
        norms = np.linalg.norm(v.astype(float), axis=1, keepdims=True)
        got = np.asarray(apply(g, v.ravel())).reshape(v.shape)
        assert abs(got - v * np.maximum(1 - 1 / norms, 0)).max() < 8 * EPS32


def test_long_float32_projections_keep_their_totals():
    n = 3000
    for v in (*signals(n), np.r_[0.5, np.zeros(n - 1)]):
        for size in (1e-3, 1.0, 1e6):
            for g in (prox.Simplex(), prox.BoxSection(0.0, 0.7, np.ones(n), 1.0)):
                x = np.asarray(apply(g, (size * v).astype(np.float32)), float)
                assert x.min() >= 0
                assert abs(x.sum() - 1) <= 16 * EPS32


def test_box_section_is_optimal_on_degenerate_problems():
    rng = np.random.default_rng(0)
    for _ in range(150):
        v, normal, inside = rng.integers(-2, 3, (3, 5)) * np.array([[1.7], [0.3], [0.1]])
        normal[0] = 1.0
        lower, upper = inside + rng.choice([0, 0, 0.1, 1, np.inf], (2, 5)) * [[-1], [1]]
        x = np.asarray(apply(prox.BoxSection(lower, upper, normal, normal @ inside), v))
        low, high = -1e3, 1e3
        for _ in range(70):
            shift = (low + high) / 2
            expected = np.clip(v - shift * normal, lower, upper)
            low, high = (shift, high) if normal @ expected > normal @ inside else (low, shift)
        np.testing.assert_allclose(x, expected, atol=1e-12)


@pytest.mark.parametrize(
    ("g", "v"),
    [
        (prox.BoxSection(0.0, 0.1, np.ones(5), 0.3), [5.0, 5.0, 5.0, -5.0, -5.0]),
        (prox.BoxSection(0.0, 1.0, np.ones(5), 5.0), [0.0, 0.0, 0.0, 0.0, 0.0]),
        (prox.Simplex(0.0), [1.0, 1.0, 0.0]),
        (prox.L1Ball(0.0), [0.0, 0.0, 0.0]),
        (prox.L2Ball(0.0), [0.0, 0.0, 0.0]),
    ],
)
def test_a_pinned_point_does_not_follow_v(g, v):
    np.testing.assert_allclose(jax.jit(jax.jacfwd(apply, 1))(g, np.array(v)), 0, atol=1e-15)


@pytest.mark.parametrize(
    ("g", "expected"),
    [
        *((make(np.inf), 0) for make in (prox.L1, prox.Ridge, prox.L2, prox.LInf, prox.Nuclear)),
        (prox.GroupLasso(np.inf, axis=0), 0),
        (prox.TotalVariation(np.inf, axis=0), 0),
        *((make(np.inf), 1) for make in (prox.L1Ball, prox.L2Ball, prox.LInfBall)),
    ],
)
def test_infinite_parameters(g, expected):
    v = np.array([[1.0, 0.0], [-1.0, 0.0]])

    @jax.jit
    def run(v):
        x, pull_back = jax.vjp(g, v)
        return x, g.value(x), pull_back(v)

    x, value, gradient = jax.device_get(run(v))
    np.testing.assert_allclose(x, expected * v, atol=1e-15)
    assert value == 0
    assert np.isfinite(gradient).all()


@pytest.mark.parametrize(
    "g",
    [
        prox.ElasticNet(1.0, 1.0),
        prox.L2(1.0),
        prox.LInf(1.0),
        prox.L1Ball(),
        prox.L2Ball(),
        prox.GroupLasso(1.0, axis=0),
        prox.SortedL1(np.zeros(0)),
        prox.TotalVariation(1.0),
        prox.Nuclear(1.0),
        prox.PSDCone(),
        prox.SecondOrderCone(),
    ],
)
def test_empty_x(g):
    x, value = jax.jit(lambda v: (g(v), g.value(v)))(np.zeros((0, 0)))
    assert x.shape == (0, 0)
    assert float(value) == 0


@pytest.mark.parametrize(
    ("g", "expected"),
    [
        (prox.L2(1.0), 2),
        (prox.LInf(1), 2),
        (prox.Simplex(), 1),
        (prox.SortedL1([1]), 2),
        (prox.GroupLasso(1.0, [4]), 2),
        (prox.Hyperplane(2, 1), 0.5),
        (prox.Affine([[2]], [1]), 0.5),
        (prox.Affine(np.zeros((0, 1)), np.zeros(0)), 3),
    ],
)
def test_scalar_integer_x(g, expected):
    np.testing.assert_allclose(apply(g, 3), expected, strict=False)


def test_no_intermediate_is_nan_at_zero():
    with jax.debug_nans():  # which sees each operation only outside jit
        for g in (prox.L2(1.0), prox.L2Ball(0.0)):
            g.value(g(jnp.zeros(2)))


def complex_normal(seed, *shape):
    return np.random.default_rng(seed).normal(size=(*shape, 2)).view(complex)[..., 0]


def svd_threshold(v):
    left, values, right = np.linalg.svd(v, full_matrices=False)
    return (left * np.maximum(values - 2, 0)[..., None, :]) @ right


def eigenvalue_clip(v):
    values, vectors = np.linalg.eigh((v + v.conj().T) / 2)
    return (vectors * np.maximum(values, 0)) @ vectors.conj().T


B, ROW = complex_normal(2, 2), complex_normal(3, 4)


@pytest.mark.parametrize(
    ("function", "expected", "shape"),
    [
        (prox.Nuclear(2.0), svd_threshold, (2, 3, 4)),
        (prox.PSDCone(), eigenvalue_clip, (3, 3)),
        (prox.L1(1.0), lambda v: v * np.maximum(1 - 1 / np.abs(v), 0), (4,)),
        (
            lambda A: prox.Affine(A, B)(ROW),
            lambda A: ROW - np.linalg.pinv(A) @ (A @ ROW - B),
            (2, 4),
        ),
        (
            prox.Hyperplane(ROW, 1.0),
            lambda v: v - ROW * (np.vdot(ROW, v).real - 1) / np.vdot(ROW, ROW),
            (4,),
        ),
        (
            lambda z: prox.SecondOrderCone()((z, 0.0))[0],
            lambda z: z / 2,
            (4,),
        ),
    ],
)
def test_complex_maps_and_their_derivatives(function, expected, shape):
    v, dv = complex_normal(4, *shape), complex_normal(5, *shape)
    w = complex_normal(6, *expected(v).shape)

    @jax.jit
    def run(v):
        return *jax.jvp(function, (v,), (dv,)), *jax.vjp(function, v)[1](w)

    x, dx, pulled = jax.device_get(run(v))
    np.testing.assert_allclose(x, expected(v), atol=1e-13)
    difference = (expected(v + 1e-6 * dv) - expected(v - 1e-6 * dv)) / 2e-6
    np.testing.assert_allclose(dx, difference, atol=1e-7)
    np.testing.assert_allclose(np.sum(pulled * dv).real, np.sum(w * dx).real)


def test_affine_keeps_rows_of_any_scale_and_is_differentiable_as_a_pytree():
    matrix, b = np.array([[1e-20, 0, 0], [0, 1e20, 0]]), np.array([1e-20, 2e20])
    np.testing.assert_allclose(apply(prox.Affine(matrix, b), np.full(3, 3.0)), [1, 2, 3])
    # Orthonormal rows repeat a singular value.
    g = prox.Affine(np.eye(2, 3), np.ones(2))
    gradient = jax.jit(jax.grad(lambda g: g(np.full(3, 3.0))[0]))(g)
    np.testing.assert_allclose(gradient.A, [[-1, -1, -3], [0, 0, 0]], atol=1e-15)
    np.testing.assert_allclose(gradient.b, [1, 0], atol=1e-15)


def test_a_plane_through_zero_contains_the_projection_of_its_normal():
    g = prox.Hyperplane(np.ones(3), 0.0)
    value = jax.jit(lambda v: g.value(g(v)))
    assert all(float(value(np.full(3, size))) == 0 for size in np.linspace(0.1, 9, 30))


def test_group_labels_become_ranks():
    g = prox.GroupLasso([1.0, 2.0, 3.0], ["z", "a", "z", "k"])
    assert (g.groups.tolist(), g.num_groups, g.axis) == ([2, 0, 2, 1], 3, None)
    v, expected = np.array([3.0, 4.0, 4.0, 1.0]), [1.2, 3.0, 1.6, 0.0]
    np.testing.assert_allclose(apply(g, v), expected)
    traced = jax.jit(lambda labels: prox.GroupLasso(g.strength, labels)(v))
    np.testing.assert_allclose(traced(np.array([9, -1, 9, 4])), expected)


@pytest.mark.parametrize(
    ("g", "scales"),
    [
        (prox.ElasticNet(0.5, 1.0), [[1, 3], [4, 8]]),
        (prox.Conjugate(prox.Ridge(2.0)), [[1, 3], [4, 8]]),
        (prox.GroupLasso(1.0, [[0, 0], [1, 1]]), [[2, 2], [6, 6]]),
        (prox.SparseGroupLasso(0.5, 1.0, axis=1), [[2, 2], [6, 6]]),
        (prox.Translated(prox.Scaled(prox.GroupLasso(1.0, axis=1), 2.0), 0.3), [[2, 2], [6, 6]]),
        (prox.Scaled(prox.L2(1.0), 2.0), 4),
    ],
)
def test_maps_are_right_in_their_coarsened_metric(g, scales):
    v = {"w": np.array([[3.0, -2.0], [1.5, 2.5]])}

    @jax.jit
    def run(metric):
        d = g.coarsen_metric(metric)
        x = g(v, jax.tree.map(lambda d: 0.7 / d, d))
        return d, x, jax.grad(g.value)(x)

    d, x, slope = (
        np.asarray(*jax.tree.leaves(each)) for each in run({"w": np.array([[1.0, 3], [4, 8]])})
    )
    np.testing.assert_allclose(d, scales)
    np.testing.assert_allclose(d * (v["w"] - x) / 0.7, slope)


@pytest.mark.parametrize(
    ("g", "slope"),
    [
        (prox.L1([np.inf, 1]), -1),
        (prox.Ridge([np.inf, 1]), -3 / 1.5**2),
        (prox.ElasticNet([np.inf, 1], [np.inf, 0]), -1),
        (prox.NonNegativeL1([np.inf, 1]), -1),
        (prox.GroupLasso([np.inf, 1], [0, 1]), -1),
        (prox.L2(np.inf), 0),
        (prox.LInf(np.inf), 0),
    ],
    ids=lambda value: type(value).__name__,
)
def test_an_infinite_strength_leaves_the_derivative_in_the_stepsize_finite(g, slope):
    total = lambda factor: prox.Scaled(g, factor)(jnp.array([2.0, 3.0])).sum()
    assert jax.jit(jax.grad(total))(0.5) == pytest.approx(slope)


def test_sorted_l1_pools_long_runs_in_float32():
    n = 100_000
    v = (10 + np.random.default_rng(0).random(n)).astype("float32")
    strengths, order = np.linspace(1, 0, n).astype("float32"), np.argsort(-v)
    expected = isotonic_regression(v[order].astype(float) - strengths, increasing=False).x
    np.testing.assert_allclose(prox.SortedL1(strengths)(v)[order], expected, atol=5e-6)
