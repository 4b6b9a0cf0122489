"""Newton steps speed the default route up, and nothing that they propose can stop it."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.optimize
from numpy.testing import assert_allclose

import adasafe
from adasafe import prox
from adasafe._jax import cache, tree
from adasafe._jax.vector import Vector
from adasafe._method import accelerate, newton
from adasafe._method.curvature import Curvature
from adasafe._method.face import Anchor
from adasafe._method.problem import Blocks, Problem
from adasafe.rules._default import DEFAULT_RULE
from benchmarks.problems import gaussian_regression, least_squares, planted_lasso
from tests.common import distance, regression

pytestmark = pytest.mark.unoptimised


def test_hostile_proposals_cannot_prevent_convergence(monkeypatch):
    """Each lies that it is an improvement, so only the bound on its residual holds it back."""
    honest = newton.step

    def hostile(curvature, point, anchor, old, aim, wanted):
        jump, memory = honest(curvature, point, anchor, old, aim, jnp.array(False))
        # The objective is a constant to them, and the iteration's progress is thrown away.
        noise, size = anchor.x.noise(old.products), aim.budget.astype(float) / 1e6
        z = tree.where(size > 1.5, anchor.x * jnp.nan, noise * (100 * (size > 0.5)))
        x = curvature.prox(z, anchor.stepsizes)
        end = anchor._replace(x=x, subgradient=(z - x) / anchor.stepsizes)
        evidence = jump.evidence._replace(judged=wanted & False, idle=old.idle)
        lie = newton.Jump(curvature.problem.evaluate(x.leaves), end, jump.gain, wanted, evidence)
        return lie, old._replace(products=memory.products + 1, metric=old.metric.ones() * 0.05)

    monkeypatch.setattr(newton, "step", hostile)
    monkeypatch.setattr(accelerate, "BOUND_FROM", 50)
    cache._compiled.cache_clear()
    A, b, strength, solution = planted_lasso(30, 20)
    try:
        for max_iter in (40_000, 100_000, 200_000):  # also picks the lie: zero, noise or NaN
            sol = adasafe.solve(
                least_squares,
                np.ones(20),
                prox.L1(strength),
                args=(A, b),
                tol=1e-9,
                max_iter=max_iter,
            )
            assert_allclose(sol.x, solution, atol=1e-6)
    finally:
        cache._compiled.cache_clear()


@pytest.mark.slow(after=1)
@pytest.mark.parametrize(
    "g", [prox.Box(-0.3, 0.3), prox.L2Ball(2.0), prox.GroupLasso(0.1, np.arange(60) // 3)], ids=str
)
def test_an_ill_conditioned_problem_takes_far_fewer_gradients(g):
    data = gaussian_regression(90, 60, 0.98)
    fast, plain = (
        adasafe.solve(least_squares, np.zeros(60), g, args=data, tol=1e-7, rule=r, max_iter=10**6)
        for r in (None, DEFAULT_RULE)
    )
    assert_allclose(fast.x, plain.x, atol=1e-5)
    assert fast.num_grad < plain.num_grad / 2


def test_every_gradient_and_product_is_counted():
    calls = []
    A, b = regression()

    def outside(x):
        calls.append(1)
        return A.T @ (A @ x - b)

    f = jax.custom_vjp(lambda x: least_squares(x, A, b))
    f.defvjp(
        lambda x: (least_squares(x, A, b), jax.pure_callback(outside, x, x)), lambda g, c: (c * g,)
    )
    sol = adasafe.solve(f, np.zeros(8))
    assert_allclose(sol.x, np.linalg.lstsq(A, b)[0], atol=1e-8)
    assert sol.num_grad == len(calls) > sol.num_iter + 4


@pytest.mark.slow
@pytest.mark.parametrize("dtype", ["float32", "float64"])
def test_a_gradient_and_a_prox_from_outside_jax_on_unscaled_data(dtype):
    A, b = regression(60, 8)
    scales = np.logspace(-2, 2, 8)
    A = (A + 1) * scales
    call = lambda function, x, *more: jax.pure_callback(
        lambda *args: function(*map(np.asarray, args)).astype(dtype), x, x, *more
    )
    f = jax.custom_vjp(lambda x: least_squares(x, A, b))
    f.defvjp(
        lambda x: (least_squares(x, A, b), call(lambda x: A.T @ (A @ x - b), x)),
        lambda grad, cotangent: ((cotangent * grad).astype(dtype),),
    )
    g = lambda v, stepsize: call(lambda v, _: np.maximum(v, 0), v, stepsize)
    with jax.enable_x64(dtype == "float64"):
        sol = adasafe.solve(f, np.zeros(8), g)
    assert_allclose(sol.x * scales, scipy.optimize.nnls(A, b)[0] * scales, atol=1e-3)


@pytest.mark.slow
def test_a_gradient_whose_derivative_is_stopped():
    f = jax.custom_jvp(lambda x: distance(x, 3))
    f.defjvps(lambda change, _, x: change @ jax.lax.stop_gradient(x - 3))
    assert_allclose(adasafe.solve(f, np.zeros(2), prox.L1(1.0)).x, 2)


@pytest.mark.slow
def test_a_holder_gradient_with_a_pinned_coordinate_on_its_kink():
    f = lambda x: jnp.sum(jnp.abs(x) ** 1.5) / 1.5 - x @ np.array([2.0, -1.0, 0.5])
    assert_allclose(adasafe.solve(f, np.zeros(3), prox.NonNegative()).x, [4, 0, 0.25], atol=1e-7)


def test_an_overstated_subgradient_bears_no_verdict():
    """It makes the sphere look so curved that no step along it could gain anything."""
    solution, elsewhere = np.array([[0.6, 0.64, 0.48], [0.48, 0.6, 0.64]], "f4")
    ball = prox.Projection(lambda v: v / jnp.maximum(jnp.linalg.norm(v), 1))
    problem = Problem.of(lambda x: (distance(x, 2 * solution), None), Blocks(ball))

    @jax.jit
    def is_judged(x, pull):
        ones, yes = Vector(x).ones(), jnp.array(True)
        anchor = Anchor(Vector(x), Vector(pull * x), ones / 100)
        memory = newton.begin(ones, yes)._replace(on_one_face=yes, radius=jnp.float32(100))
        aim = newton.Aim(None, jnp.float32(0), jnp.int32(100), False)
        jump, _ = newton.step(
            Curvature.of(problem, x), problem.evaluate(x), anchor, memory, aim, yes
        )
        return jump.evidence.judged

    with jax.enable_x64(False):
        assert is_judged(solution, 1.0) and not is_judged(elsewhere, 1e7)
