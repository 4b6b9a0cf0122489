"""The problems and the reference method behind docs/paper.md, against independent answers."""

import jax
import numpy as np
import pytest
import scipy.sparse
from numpy.linalg import norm
from scipy.special import expit
from sklearn.datasets import dump_svmlight_file
from sklearn.linear_model import Lasso

from benchmarks import problems
from benchmarks.paper import __main__ as command
from benchmarks.paper import experiments, figures, held_out, methods, runner, tables
from benchmarks.paper.fista import fista


@pytest.fixture(scope="module")
def data():
    """Binary features, so that many rows repeat."""
    rng = np.random.default_rng(0)
    A, y = 1.0 * (rng.uniform(size=(80, 5)) < 0.4), rng.choice([-1.0, 1.0], 80)
    built = experiments.Classification(scipy.sparse.csr_array(A), y)
    return built, np.hstack([A, np.ones((80, 1))]), y


@pytest.mark.parametrize(
    ("build", "shape", "p"),
    [
        (experiments.lasso, (20, 40), 2),
        (experiments.lasso, (60, 30), 2),
        (experiments.holder, (20, 40), 1.5),
    ],
)
def test_the_planted_point_is_optimal(build, shape, p):
    case, x = build(*shape, 1), problems.planted_lasso(*shape, 1, p=p).x
    grad = np.asarray(jax.jit(jax.grad(case.f))(x, *case.args))
    assert np.count_nonzero(x) == shape[1] // 10
    np.testing.assert_allclose(grad[x != 0], -0.1 * np.sign(x[x != 0]), atol=1e-9)
    assert np.abs(grad).max() <= 0.1 + 1e-9
    assert case.holder == p - 1


@pytest.mark.parametrize("scale", [1, 1e3])
def test_the_sparse_logistic_loss_is_the_dense_one(data, scale):
    built, A, y = data
    x = scale * np.random.default_rng(1).standard_normal(6)
    value, grad = jax.jit(jax.value_and_grad(built.loss))(x)
    np.testing.assert_allclose(value, np.logaddexp(0, -y * (A @ x)).mean())
    np.testing.assert_allclose(grad, -A.T @ (y * expit(-y * (A @ x))) / len(y), atol=1e-14)


def test_the_cubic_problem_expands_the_logistic_loss_at_zero(data):
    built, A, y = data
    zero, x = np.zeros(6), np.arange(6.0)
    q = jax.jit(jax.grad(problems.mean_logistic))(zero, A, y)
    Q = jax.jit(jax.hessian(problems.mean_logistic))(zero, A, y)
    case = built.cubic(0)
    gradient = jax.jit(jax.grad(case.f))
    np.testing.assert_allclose(gradient(x, *case.args), Q @ x + q + 0.01 / 2 * norm(x) * x)
    np.testing.assert_allclose(gradient(zero, *case.args), q, atol=1e-15)
    np.testing.assert_allclose(built.logistic(None, 0).prox.strength, norm(Q, 2) / len(y))


def test_fista_finds_scikit_learns_lasso_solution_and_certifies_it():
    case = held_out.batch_lasso(0, 20, 50)
    (A, b), strength = case.args, case.prox.strength
    end = fista(case.f, case.x0, case.prox, case.args, case.lipschitz, 1e-9, 5000)
    peer = Lasso(strength / len(b), fit_intercept=False, tol=1e-13, max_iter=10**5).fit(A, b)
    np.testing.assert_allclose(end.x, peer.coef_, atol=1e-7)
    x = np.asarray(end.x)
    grad = A.T @ (A @ x - b)
    least = np.where(x != 0, grad + strength * np.sign(x), np.maximum(abs(grad) - strength, 0))
    assert norm(least) <= end.residual + 1e-13 <= 1e-9


def test_fista_needs_about_the_root_of_the_condition_number():
    def iterations(condition):
        Q = np.diag(np.geomspace(1 / condition, 1, 20))
        end = fista(experiments.quadratic, np.zeros(20), None, (Q, np.ones(20)), 1.0, 1e-8, 10**4)
        return int(end.num_iter)

    # Without momentum, or without restarts, the second count would pass the limit.
    assert 7 < iterations(1e4) / iterations(1e2) < 14


@pytest.mark.unoptimised
def test_runs_become_tables_and_figures(tmp_path):
    chosen = {name: methods.PAPER[name] for name in (methods.DEFAULT, methods.FISTA)}
    case = experiments.lasso(20, 40, 0)
    posed = {"lasso": lambda _: case, "Hölder": lambda _: case._replace(lipschitz=None)}
    results = runner.run_all(posed, chosen, lambda _: 1, tmp_path / "cache")
    costs = tables.median_costs(results)
    assert all(run.residual[-1] <= case.tol for (run,) in results["lasso"].values())
    assert tables.counts(costs, list(chosen)).endswith("| no L |\n")
    figures.draw_all(results, costs, tmp_path)
    assert len(list(tmp_path.glob("paper-*.png"))) == 3

    cached = runner.run_all(dict.fromkeys(posed), chosen, lambda _: 1, tmp_path / "cache")
    assert tables.median_costs(cached) == costs


def test_missing_data_is_skipped_and_spares_the_committed_figures(data, tmp_path):
    _, A, y = data
    dump_svmlight_file(A, y, str(tmp_path / "phishing"), zero_based=False)
    names = set(experiments.collect(experiments.load(tmp_path))) - set(experiments.collect({}))
    assert len(names) == 4 and all("phishing" in name for name in names)
    assert "docs" not in command.figure_folder(complete=False).relative_to(command.ROOT).parts
