"""This depends on rounding, so unlike the other derivatives it runs with XLA's optimisations."""

import jax
import numpy as np
from numpy.testing import assert_allclose
from sklearn.linear_model import LassoLars

import adasafe
from adasafe import prox
from benchmarks.problems import least_squares
from tests.test_derivatives import A, b, lasso_derivatives


def test_float32():
    expected, _ = lasso_derivatives(LassoLars(1 / len(b), fit_intercept=False).fit(A, b).coef_)
    data = A.astype("float32"), b.astype("float32")

    def total(strength, scale):
        f = lambda x: scale * least_squares(x, *data)
        return adasafe.solve(f, np.zeros(30), prox.L1(scale * strength)).x.sum()

    with jax.enable_x64(False):
        gradient = jax.jit(jax.grad(total))
        for scale in (1.0, 1e-4, 1e4):
            assert_allclose(gradient(1.0, scale), expected.sum(), rtol=1e-3)
