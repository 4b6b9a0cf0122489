"""The judge of the raw stress run, itself judged by CVXPY and scikit-learn."""

import itertools
import warnings

import cvxpy as cp
import numpy as np
import pytest
from sklearn.linear_model import ElasticNet

from benchmarks import reference_solver
from benchmarks.raw_problems import LOSSES, PENALTIES, SHAPES, Kind, draw
from benchmarks.reference_model import Model, Penalty


def by_cvxpy(model):
    """The solution in the raw variables, and CVXPY's own value of the objective."""
    varying = np.ptp(model.A, axis=0) > 0
    means, sds = model.A.mean(axis=0), np.where(varying, model.A.std(axis=0), 1)
    l1, l2, lower, upper = (np.broadcast_to(part, sds.shape) for part in model.penalty)
    # The variables are scaled by their whole curvature, since a penalty may dwarf the loss.
    scales = np.sqrt(sds**2 + l2 / len(model.b)) + l1 / len(model.b) / model.b.std()
    u, centred_intercept = cp.Variable(len(sds)), cp.Variable()
    z = varying * (model.A - means) / scales @ u + centred_intercept
    loss = {
        "squares": lambda: cp.sum_squares(z - model.b) / 2,
        "huber": lambda: cp.sum(cp.huber(z - model.b, model.delta)) / 2,
        "logistic": lambda: cp.sum(cp.logistic(z)) - model.b @ z,
        "poisson": lambda: cp.sum(cp.exp(z)) - model.b @ z,
    }[model.loss]()
    penalty = (l1 / scales) @ cp.abs(u) + (l2 / scales**2) @ cp.square(u) / 2
    bounds = [u >= lower * scales] if np.isfinite(lower).all() else []
    bounds += [u <= upper * scales] if np.isfinite(upper).all() else []
    problem = cp.Problem(cp.Minimize(loss + penalty), bounds)
    with warnings.catch_warnings(action="ignore"):  # it may fall a little short of these
        problem.solve(cp.CLARABEL, tol_gap_abs=1e-13, tol_gap_rel=1e-13, tol_feas=1e-13)
    w = np.clip(u.value / scales, lower, upper)
    return (w, centred_intercept.value - means @ w), problem.value


@pytest.mark.parametrize("loss", LOSSES)
@pytest.mark.parametrize("penalty", PENALTIES)
def test_cvxpy_agrees_and_finds_nothing_lower(loss, penalty):
    for seed, shape in enumerate(SHAPES):
        problem = draw(seed, Kind(loss, penalty, shape, "float64"))
        least = problem.reference.objective
        x, value = by_cvxpy(problem.model)
        assert value == pytest.approx(least, rel=1e-7)
        assert problem.model.objective(*x) >= least - 1e-12 * abs(least)


def test_raw_columns_give_scikit_learns_coefficients_for_standardised_ones():
    rng = np.random.default_rng(0)
    standard = rng.standard_normal((80, 10)) + rng.standard_normal((80, 1))
    b = standard[:, :3].sum(axis=1) + rng.standard_normal(80)
    expected = ElasticNet(0.1, l1_ratio=0.75, tol=1e-14, max_iter=10**5).fit(standard, b).coef_
    sds = np.logspace(-4, 4, 10)
    model = Model("squares", (standard + 1e3) * sds, b, Penalty(6 * sds, 2 * sds**2))
    np.testing.assert_allclose(reference_solver.solve(model).w * sds, expected, atol=1e-10)


def test_active_duplicates_are_unique_only_with_a_ridge():
    rng = np.random.default_rng(0)
    A = rng.standard_normal((20, 3))[:, [0, 0, 1, 2]]
    model = Model("squares", A, A[:, 0] + 0.1 * rng.standard_normal(20))
    assert not reference_solver.solve(model._replace(penalty=Penalty(1.0))).unique
    assert reference_solver.solve(model._replace(penalty=Penalty(1.0, 1.0))).unique


def test_an_unfinished_solve_raises(monkeypatch):
    model = draw(0, Kind("logistic", "l1", "wide", "float64")).model
    monkeypatch.setattr(reference_solver, "MAX_STEPS", 1)
    with pytest.raises(reference_solver.Unverified):
        reference_solver.solve(model)


def test_a_float32_problem_holds_only_float32_numbers():
    for seed, penalty in itertools.product(range(3), PENALTIES):
        problem = draw(seed, Kind("huber", penalty, "tall", "float32"))
        model = problem.model
        for part in (model.A, model.b, model.delta, *model.penalty, *problem.start):
            np.testing.assert_array_equal(np.float32(part).astype(float), part)
