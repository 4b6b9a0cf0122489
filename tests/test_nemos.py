"""The adapter in examples/ against NeMoS's own fit."""

import warnings

import numpy as np
import pytest
from numpy.testing import assert_allclose

with warnings.catch_warnings(action="ignore"):
    import nemos

    from benchmarks import neural
    from examples import nemos_solver

pytestmark = pytest.mark.unoptimised
nemos_solver.register()


@pytest.mark.slow
@pytest.mark.parametrize("name", ["Lasso", "GroupLasso"])
def test_the_fit_is_that_of_nemos(name):
    X, y = neural.spike_history(neurons=3, bins=1000, bumps=4)
    options = {"mask": np.repeat(np.eye(3), 4, axis=1)} if name == "GroupLasso" else {}

    def fit(solver, **settings):
        return nemos.glm.GLM(
            regularizer=getattr(nemos.regularizer, name)(**options),
            regularizer_strength=0.1,
            solver_name=solver,
            solver_kwargs=settings,
        ).fit(X, y)

    ours = fit(nemos_solver.NAME)
    with warnings.catch_warnings(action="ignore"):  # its own solver never reaches so small a tol
        theirs = fit("ProximalGradient", tol=1e-11, maxiter=20_000)
    assert 0 < np.count_nonzero(theirs.coef_) < 12
    assert_allclose(ours.coef_, theirs.coef_, atol=1e-6)
    assert_allclose(ours.intercept_, theirs.intercept_, atol=1e-6)


@pytest.mark.slow
def test_nemos_accepts_the_solver_and_its_single_steps():
    nemos.solvers.validate_solver_class(nemos_solver.Solver, True, True)
    f = lambda x, target: ((x - target) ** 2).sum() / 2
    solver = nemos_solver.Solver(f, nemos.regularizer.Lasso(), 1.0, False, np.zeros(2))
    x, target = np.zeros(2), np.array([3.0, 0.5])
    state = solver.init_state(x, target)
    for _ in range(30):
        x, state, _ = solver.update(x, state, target)
    assert_allclose(x, [2, 0], atol=1e-4)
