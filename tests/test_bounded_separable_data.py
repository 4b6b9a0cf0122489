"""Bounds give separable data a minimiser, even where the loss underflows long before it."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import optimize, sparse
from scipy.special import expit

import adasafe
from adasafe import Status, losses, prox
from adasafe._linear import newton
from tests.separable import (
    SIGNED,
    X,
    Y,
    assert_right_or_failed,
    minimiser,
    separable,
    widest_in_a_ball,
    widest_margin,
)

pytestmark = pytest.mark.usefixtures("single_precision")

BOUND, ORIGIN = 1e5, np.zeros(20, "float32")
BOX, EXPECTED = prox.Box(-BOUND, BOUND), minimiser(SIGNED, BOUND)


@pytest.mark.slow(after=1)
@pytest.mark.parametrize("shape", [(40, 300), (200, 60)])
@pytest.mark.parametrize("dtype", ["float32", "float64"])
def test_the_minimiser_is_found_in_a_box_of_any_size(dtype, shape):
    @jax.jit
    def fit(X, y, bound):
        box = prox.Box(-bound, bound)
        return adasafe.solve(losses.Logistic(X, y), jnp.zeros(shape[1], dtype), box)

    for seed in range(4):
        X, y, signed = separable(seed, shape, dtype)
        with jax.enable_x64(dtype == "float64"):
            sols = {bound: fit(X, y, float(bound)) for bound in (1, 8, 100, 1e4, 1e7, np.inf)}
        assert all(sol.num_iter < 600 for sol in sols.values())
        assert sols.pop(np.inf).status == Status.NONFINITE
        for bound, sol in sols.items():
            assert sol.converged
            assert_allclose(sol.x, minimiser(signed, bound), atol=1e-3 * bound)


def among_ignored_rows():
    A = sparse.vstack([sparse.csr_array(X), sparse.csr_array((3000, 20), dtype="float32")])
    return losses.Logistic(A, np.pad(Y, (0, 3000)), weights=np.pad(np.ones(200), (0, 3000)))


ALIKE = {
    "light rows": lambda: losses.Logistic(X, Y, weights=np.full(200, 1e-8)),
    "an offset that underflows": lambda: losses.Logistic(X, Y, offset=np.where(Y, 300.0, -300)),
    "sparse": among_ignored_rows,
    "Poisson": lambda: losses.Poisson(-SIGNED, np.zeros(200)),
    "negative binomial": lambda: losses.NegativeBinomial(-SIGNED, np.zeros(200), 50.0),
}


@pytest.mark.slow
@pytest.mark.parametrize("name", ALIKE)
def test_any_loss_with_the_same_tail_has_the_same_minimiser(name):
    sol = adasafe.solve(ALIKE[name](), ORIGIN, BOX)
    assert_allclose(sol.x, EXPECTED, atol=2e-4 * BOUND)


@pytest.mark.slow
@pytest.mark.parametrize("dtype", ["float32", "float64"])
def test_several_classes_reach_their_widest_margin_and_grow_with_the_box(dtype):
    labels, unit = (X @ np.random.default_rng(1).standard_normal((20, 3))).argmax(axis=1), np.eye(3)
    pairs = [(row, label, k) for row, label in zip(X, labels, strict=True) for k in range(3)]
    signed = np.array([np.kron(row, unit[y] - unit[k]) for row, y, k in pairs if k != y])
    widest = np.min(signed @ widest_margin(signed, -1, 1))

    def margins(bound):
        loss, box = losses.Multinomial(X, labels), prox.Box(-bound, bound)
        sol = adasafe.solve(loss, jnp.zeros((20, 3), dtype), box)
        return jnp.min(signed @ sol.x.ravel()), sol.converged

    for bound in (1e5, 1e7):
        with jax.enable_x64(dtype == "float64"):
            (least, converged), slope = jax.value_and_grad(margins, has_aux=True)(bound)
        assert converged
        assert_allclose([float(least) / bound, float(slope)], widest, rtol=1e-3)


@pytest.mark.slow
def test_margins_that_are_all_offset_do_not_end_the_stages_early():
    with jax.enable_x64(True):
        loss = losses.Logistic(X, Y, offset=np.where(Y, 1e9, -1e9))
        sol = adasafe.solve(loss, np.zeros(20), prox.Box(-300.0, 300.0))
    assert_allclose(sol.x, minimiser(SIGNED, 300.0, offset=1e3), atol=1e-3 * 300)


def test_tiny_rates_are_not_taken_for_a_loss_that_fades():
    z, one_event = jnp.full(200, -30.0), 1e-9 * (np.arange(200) == 7)
    assert losses.Poisson(X, 0 * one_event).least_margin(z) == 30
    assert losses.Poisson(X, one_event).least_margin(z) == -np.inf
    assert losses.NegativeBinomial(X, one_event, 2.0).least_margin(z) == -np.inf


@pytest.mark.slow
def test_a_start_where_the_loss_has_underflowed_is_not_taken_for_the_minimiser():
    start = (EXPECTED / 2).astype("float32")
    sol = adasafe.solve(losses.Logistic(X, Y), start, BOX)
    assert_allclose(sol.x, EXPECTED, atol=2e-4 * BOUND)


@pytest.mark.slow
def test_a_path_keeps_a_penalised_intercept_at_zero():
    loss, g = losses.Logistic(X, Y, intercept=True), (BOX, prox.L1(1.0))
    path = adasafe.solve_path(loss, (ORIGIN, 0.0), g, strengths=[1.0, 1e-3])
    assert_allclose(path.x[0], [EXPECTED] * 2, atol=2e-4 * BOUND)
    assert not path.x[1].any()


@pytest.mark.slow
@pytest.mark.parametrize("as_term", [False, True])
def test_a_strength_of_zero_leaves_the_intercept_free(as_term):
    loss, terms = losses.Logistic(X, Y, intercept=True), [adasafe.Term(BOX, lambda x: x[0])]
    g = None if as_term else BOX, prox.L1(0.0)
    sol = adasafe.solve(loss, (ORIGIN, 0.0), g, terms=terms * as_term)
    bounds = np.r_[np.full(20, BOUND), np.inf]
    expected = widest_margin(np.c_[SIGNED, np.where(Y, 1, -1)], -bounds, bounds)
    assert_allclose(np.r_[sol.x[0], sol.x[1]], expected, atol=4e-4 * BOUND)


@pytest.mark.slow
def test_there_is_no_minimiser_just_where_the_unbounded_columns_separate_the_rows():
    bounds = np.r_[1e4, np.full(19, np.inf)]
    fit = lambda y: adasafe.solve(losses.Logistic(X, y), ORIGIN, prox.Box(-bounds, bounds))
    needing, without = X.sum(axis=1) + 4 * X[:, 0] > 0, X[:, 1:].sum(axis=1) > 0
    sols = jax.jit(jax.vmap(fit))(np.stack([needing, without]))
    assert sols.status.tolist() == [Status.CONVERGED, Status.NONFINITE]
    expected = widest_margin(np.where(needing, 1, -1)[:, None] * X, -bounds, bounds)
    assert_allclose(sols.x[0], expected, atol=1e-3 * 1e4)


@pytest.mark.slow
def test_a_solve_that_is_cut_short_returns_a_point_where_the_loss_has_vanished():
    def fit(max_iter):
        return adasafe.solve(losses.Logistic(X, Y), ORIGIN, BOX, max_iter=max_iter)

    sols = jax.jit(jax.vmap(fit))(jnp.array([80, 100, 120]))
    assert (sols.status == Status.MAX_ITER).all() and sols.num_iter.tolist() == [80, 100, 120]
    assert (np.asarray(sols.x) @ SIGNED.T > 40).all()


@pytest.mark.slow
@pytest.mark.parametrize("within", [BOX, prox.L2Ball(BOUND)], ids=["box", "ball"])
def test_the_trace_and_the_counts_cover_every_stage(within):
    sol = adasafe.solve(losses.Logistic(X, Y), ORIGIN, within, trace=True, max_iter=400)
    objectives, last = np.asarray(sol.trace.objective), sol.num_iter - 1
    assert np.isfinite(objectives).sum() == sol.num_iter
    assert objectives[last] == sol.objective == sol.residual == 0
    vanished = objectives[np.argmax(objectives < 1e-4) : last]
    assert vanished.max() < 1e-3
    doublings = np.log2(BOUND) - 1  # each begins with a gradient of its own
    assert sol.trace.num_grad[last] == sol.num_grad > sol.num_iter + doublings


@pytest.mark.slow
def test_a_given_tol_is_met_for_as_long_as_the_loss_has_a_square():
    with jax.enable_x64(True):
        sol = adasafe.solve(losses.Logistic(X, Y), np.zeros(20), BOX, tol=1e-100)
    assert sol.converged
    assert np.linalg.norm(expit(-SIGNED @ np.asarray(sol.x)) @ SIGNED) <= 1e-100


@pytest.mark.slow
@pytest.mark.usefixtures("patched")
@pytest.mark.parametrize(("largest", "status"), [(8e4, Status.CONVERGED), (4e4, Status.STALLED)])
def test_a_stage_that_stalls_counts_only_if_the_last_was_all_but_close_enough(
    largest, status, monkeypatch
):
    def stalling(task, end, outcome=newton.outcome):
        stalls = jnp.max(jnp.abs(end.point.z)) > largest
        return outcome(
            task, end._replace(status=jnp.where(stalls, int(Status.STALLED), end.status))
        )

    monkeypatch.setattr(newton, "outcome", stalling)
    sol = jax.jit(lambda: adasafe.solve(losses.Logistic(X, Y), ORIGIN, prox.Box(-1e7, 1e7)))()
    assert sol.status == status
    assert_allclose(sol.x, 1e7 * widest_margin(SIGNED, -1, 1), atol=4e-4 * 1e7)


@pytest.mark.slow
def test_wide_fits_reach_the_widest_margin_of_their_weighted_rows():
    @jax.jit
    def fit(X, y, weights, offset, lower, upper):
        loss = losses.Logistic(X, y, intercept=True, weights=weights, offset=offset)
        return adasafe.solve(loss, (jnp.zeros(2500), 0.0), (prox.Box(lower, upper), None))

    for seed in (10, 40, 46, 64):
        rng = np.random.default_rng(seed)
        X = rng.standard_normal((60, 2500)).astype("float32")
        y = X @ rng.standard_normal(2500) > rng.standard_normal()
        bound = 10 ** rng.uniform(1, 10)
        lower, upper = rng.uniform(0.5, 1, (2, 2500)) * [[-1], [1]]
        weights = np.where(rng.random(60) < 0.1, 0, rng.uniform(0.1, 3, 60))
        sol = fit(X, y, weights, rng.standard_normal(60), bound * lower, bound * upper)
        signed = (np.where(y, 1, -1)[:, None] * np.c_[X, np.ones(60)])[weights > 0]
        expected = widest_margin(signed, np.r_[lower, -np.inf], np.r_[upper, np.inf])[:-1]
        assert sol.converged
        assert np.linalg.norm(sol.x[0] / bound - expected) < 4e-4 * np.linalg.norm(expected)


def widest_in_a_diamond(signed):
    """The shortest x in the ℓ1 norm with margins of 1, as a difference of positive parts."""
    rows, columns = signed.shape
    parts = optimize.linprog(np.ones(2 * columns), np.c_[-signed, signed], -np.ones(rows)).x
    return (parts[:columns] - parts[columns:]) / parts.sum()


@pytest.mark.slow
@pytest.mark.parametrize("dtype", ["float32", "float64"])
@pytest.mark.parametrize(
    ("ball", "widest"), [(prox.L2Ball, widest_in_a_ball), (prox.L1Ball, widest_in_a_diamond)]
)
def test_the_minimiser_is_found_in_a_ball(ball, widest, dtype):
    @jax.jit
    def fit(X, y, radius):
        return adasafe.solve(losses.Logistic(X, y), jnp.zeros(20, dtype), ball(radius))

    for seed in range(3):
        X, y, signed = separable(seed, (200, 20), dtype)
        with jax.enable_x64(dtype == "float64"):
            sols = {radius: fit(X, y, radius) for radius in (1e6, 1e12, np.inf)}
        assert sols.pop(np.inf).status == Status.NONFINITE
        for radius, sol in sols.items():
            assert sol.converged
            assert_allclose(np.asarray(sol.x) / radius, widest(signed), atol=2e-4)


@pytest.mark.slow
def test_an_accelerator_finds_the_minimiser_in_each_box_of_a_batch(patched):
    patched("on_cpu", lambda: False)
    fit = lambda bound: adasafe.solve(losses.Logistic(X, Y), ORIGIN, prox.LInfBall(bound))
    bounds = [3.0, 300.0, BOUND]
    sols = jax.jit(jax.vmap(fit))(jnp.array([*bounds, np.inf]))
    assert sols.status.tolist() == [Status.CONVERGED] * 3 + [Status.NONFINITE]
    for x, bound in zip(sols.x, bounds, strict=False):
        assert_allclose(x, minimiser(SIGNED, bound), atol=2e-4 * bound)


@pytest.mark.slow
def test_an_unbounded_set_gives_a_minimiser_if_it_bars_the_way_out():
    @jax.jit
    def fit(normal):
        loss = losses.Logistic(np.array([[1.0, 1.0], [1.0, -3.0]]), np.ones(2))
        return adasafe.solve(loss, jnp.zeros(2), prox.HalfSpace(normal, 1e3))

    barred = fit(jnp.array([1.0, 0.0]))
    assert barred.converged
    assert_allclose(barred.x, [1e3, -np.log(3) / 4], atol=1e-3)
    assert fit(jnp.array([-1.0, 0.0])).status == Status.NONFINITE


@pytest.mark.slow
@pytest.mark.parametrize(("dtype", "error"), [("float32", 3e-2), ("float64", 1e-3)])
def test_the_minimiser_in_a_ball_has_derivatives(dtype, error):
    change = np.random.default_rng(1).standard_normal(X.shape)

    def fit(t, radius):
        loss = losses.Logistic(X + t * change.astype(dtype), Y)
        return adasafe.solve(loss, jnp.zeros(20, dtype), prox.L2Ball(radius)).x

    moved = np.where(Y, 1e-6, -1e-6)[:, None] * change
    by_data = (widest_in_a_ball(SIGNED + moved) - widest_in_a_ball(SIGNED - moved)) / 2e-6
    with jax.enable_x64(dtype == "float64"):
        of_t, of_radius = map(np.asarray, jax.jit(jax.jacrev(fit, (0, 1)))(0.0, 1e7))
    assert_allclose(of_radius, widest_in_a_ball(SIGNED), atol=1e-4)
    assert_allclose(of_t / 1e7, by_data, atol=error * np.abs(by_data).max())


@pytest.mark.slow
@pytest.mark.parametrize("held", [prox.L1(0.1), prox.Ridge(0.1)], ids=["l1", "ridge"])
def test_the_minimiser_has_derivatives_where_the_loss_has_none_left(held):
    change = np.random.default_rng(1).standard_normal(X.shape)

    def fit(t, bound):
        loss = losses.Logistic(X + t * change.astype("float32"), Y, intercept=True)
        return adasafe.solve(loss, (ORIGIN, 0.0), (prox.Box(-bound, bound), held)).x

    moved = np.where(Y, 1e-6, -1e-6)[:, None] * change
    by_data = (widest_margin(SIGNED + moved, -1, 1) - widest_margin(SIGNED - moved, -1, 1)) / 2e-6
    derivatives = jax.jit(jax.jacrev(fit, (0, 1)))
    for bound in (1e6, 1e7, 1e12):
        (of_t, of_bound), of_intercept = derivatives(0.0, bound)
        assert_allclose(of_bound, widest_margin(SIGNED, -1, 1), atol=1e-3)
        assert_allclose(of_t / bound, by_data, atol=5e-3 * np.abs(by_data).max())
        assert not np.any(of_intercept)


@pytest.mark.slow
@pytest.mark.parametrize("within", [prox.LInfBall, prox.L2Ball])
def test_a_plain_f_within_distant_bounds_is_not_said_to_have_fled(within):
    signed = separable(0, (200, 60))[2].astype("float32")

    @jax.jit
    def fit(radius):
        f = lambda w: jnp.sum(jnp.logaddexp(0, -signed @ w))
        return adasafe.solve(f, jnp.zeros(60), within(radius))

    for radius in (1e4, 1e15):
        assert fit(radius).status in (Status.STALLED, Status.MAX_ITER)
    assert fit(np.inf).status == Status.NONFINITE


@pytest.mark.slow
@pytest.mark.parametrize("built_in", [False, True])
def test_a_large_free_intercept_does_not_hide_the_bounds_on_the_rest(built_in):
    raw, labels = 1e3 * (X + 3), Y.astype(int)

    def by_hand(x):
        return jnp.sum(jnp.logaddexp(0, (1 - 2 * labels) * (raw @ x[0] + x[1])))

    ends = [Status.CONVERGED] if built_in else [Status.STALLED, Status.MAX_ITER]
    f = losses.Multinomial(raw, labels, intercept=True) if built_in else by_hand
    x0 = (np.zeros((20, 2), "float32"), np.zeros(2, "float32")) if built_in else (ORIGIN, 0.0)
    assert jax.jit(lambda: adasafe.solve(f, x0, (BOX, None)))().status in ends


@pytest.mark.slow
@pytest.mark.parametrize("shape", [(200, 20), (40, 300), (200, 60)])
def test_a_plain_f_gives_the_minimiser_and_its_derivative_or_says_that_it_has_not(shape):
    def total(bound, signed):
        f = lambda w: jnp.sum(jnp.logaddexp(0, -signed @ w))
        sol = adasafe.solve(f, jnp.zeros(shape[1]), prox.Box(-bound, bound))
        return jnp.min(signed @ sol.x), sol

    fit, converged = jax.jit(jax.value_and_grad(total, has_aux=True)), 0
    for seed in range(2):
        signed = separable(seed, shape)[2]
        for bound in (0.5, 10.0, 100.0, 500.0, 2e3, 1e6):
            (_, sol), slope = fit(bound, signed.astype("float32"))
            converged += int(sol.converged)
            assert_right_or_failed(sol, slope, signed, bound)
    assert converged >= 2


@pytest.mark.slow
@pytest.mark.parametrize(
    "options", [{}, {"rule": adasafe.rules.AdaPG()}, {"max_iter": 5}, {"tol": 0.0}], ids=str
)
def test_a_bound_that_a_failed_solve_has_not_reached_has_no_derivative(options):
    def fit(bound):
        f = lambda w: jnp.sum(jnp.exp(-w))
        return adasafe.solve(f, jnp.zeros(2), prox.Box(-bound, bound), **options).x

    for mode in (jax.jacfwd, jax.jacrev):
        assert np.isnan(jax.jit(mode(fit))(1e4)).all()


@pytest.mark.slow
@pytest.mark.parametrize("as_term", [False, True])
def test_a_given_tol_is_not_met_by_the_underflow_of_a_square(as_term):
    within = {"terms": [adasafe.Term(BOX)]} if as_term else {"prox": BOX}
    sol = adasafe.solve(lambda w: jnp.sum(jnp.exp(-w)), jnp.zeros(2), tol=1e-30, **within)
    assert np.linalg.norm(np.exp(-np.asarray(sol.x, float))) <= sol.residual <= 1e-30


@pytest.mark.slow
def test_a_failed_solve_has_no_derivative_in_data_that_f_has_lost_sight_of():
    def fit(rate):
        f = lambda w: jnp.sum(jnp.exp(-rate * w))
        return adasafe.solve(f, jnp.full(2, 200.0), BOX, max_iter=0).x

    assert np.isnan(jax.jit(jax.jacfwd(fit))(1.0)).all()


@pytest.mark.slow
def test_an_exact_fit_that_stalls_keeps_its_derivative():
    def fit(target):
        f = lambda w: jnp.sum((w - target) ** 2)
        sol = adasafe.solve(f, jnp.zeros(2), prox.Box(-1.0, 1.0), tol=0.0)
        return sol.x, sol.status

    slopes, status = jax.jit(jax.jacrev(fit, has_aux=True))(jnp.array([0.3, -0.7]))
    assert status == Status.STALLED
    assert_allclose(slopes, np.eye(2), atol=1e-6)
