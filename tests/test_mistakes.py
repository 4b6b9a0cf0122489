"""A mistake gets a sentence with the argument's name and a remedy, or a failed solve if traced."""

import jax
import jax.numpy as jnp
import jaxopt
import numpy as np
import optax
import pytest

import adasafe
from adasafe import Status, prox, rules
from tests.common import distance

pytestmark = pytest.mark.unoptimised


def solve(f=distance, x0=np.zeros(3), prox=None, args=(1.0,), **options):  # noqa: B008
    return adasafe.solve(f, x0, prox, args=args, **options)


@pytest.mark.parametrize(
    ("mistake", "message"),
    [
        (lambda: solve(lambda x, _: x**2), r"`f` must return a scalar, not shape \(3,\); sum"),
        (lambda: solve(lambda x, _: (x.sum(), x)), "`f`.*has_aux=True"),
        (lambda: solve(lambda x, _: None), "`f` must return a scalar, not NoneType"),
        (lambda: solve(lambda x, _: 1j * x.sum()), "`f` must return a real"),
        (lambda: solve(has_aux=True), "`has_aux`.*pair"),
        (lambda: solve(f=3.0), "`f` must be a function"),
        (lambda: solve(prox=lambda v, _: v[:2]), "`prox` must return.*like x0"),
        (lambda: solve(prox=lambda v, _: (v, v)), "`prox` must return.*like x0"),
        (lambda: solve(prox=(prox.L1(1), None)), "`prox` has structure.*each part"),
        (lambda: solve(prox=prox.NonNegative), "`prox` is the class.*call it"),
        (lambda: solve(prox=jaxopt.prox.prox_lasso), "`prox` is prox_lasso.*FromJaxopt"),
        (lambda: solve(prox=optax.projections.projection_simplex), "`prox`.*prox.Projection"),
        (lambda: prox.Scaled(jaxopt.prox.prox_lasso, 2), "`prox`.*FromJaxopt"),
        (lambda: solve(prox=0.1), "`prox` must be None, a callable"),
        (lambda: solve(prox=prox.L1(np.ones(2))), "`strength` has shape.*scalar"),
        (lambda: solve(prox=prox.L1(np.ones((2, 3)))), "`strength` has shape.*vmap"),
        (lambda: prox.L1(-1), "`strength` must not be negative"),
        (lambda: prox.Box(1, 0), "`lower` must be at most `upper`"),
        (lambda: solve(args=np.ones(3)), r"`args` must be a tuple.*\(value,\)"),
        (lambda: solve(args=[1.0]), "`args` must be a tuple"),
        (lambda: rules.AdaPG(0.9), r"`pi` must lie in \[1, 2\]"),
        (lambda: rules.Safeguard(rules.BBLong(), 2.1), r"`pi` must lie in \[1, 2\]"),
        (lambda: rules.Safeguard(rules.AdaPG()), "`oracle` must be"),
        (lambda: rules.Safeguard(rules.BBLong), "`oracle` must be"),
        (lambda: rules.Anderson(memory=0), "`memory`"),
        (lambda: rules.BBShort(holder=1.5), "`holder`"),
        (lambda: rules.Fixed(0), "`stepsize` must be positive"),
        (lambda: solve(rule=rules.BBLong()), r"`rule` is the oracle.*Safeguard\(BBLong"),
        (lambda: solve(rule=rules.AdaPG), "`rule` is the class"),
        (lambda: solve(rule="adapg"), "`rule` must be one of"),
        (lambda: solve(tol=-1), "`tol` must not be negative"),
        (lambda: solve(tol=np.nan), "`tol` must not be negative or NaN"),
        (lambda: solve(tol=np.ones(2)), "`tol` must be a scalar"),
        (lambda: solve(initial_stepsize=0), "`initial_stepsize` must be positive"),
        (lambda: solve(max_iter=-1), "`max_iter`"),
        (lambda: solve(max_iter=2.5), "`max_iter`"),
        (lambda: solve(precondition=np.zeros(3)), "`precondition` must be positive"),
        (lambda: solve(precondition=np.ones(2)), "`precondition` has shape"),
        (lambda: solve(x0=np.zeros(3, np.float16)), "`x0` is float16.*float32"),
        (lambda: solve(x0=jnp.zeros(3, jnp.bfloat16)), "`x0` is bfloat16.*float32"),
        (lambda: solve(x0=None), "`x0` holds no arrays"),
        (lambda: solve(x0="zeros"), "`x0` must be a number or an array"),
        (lambda: jax.jit(lambda: solve(tol=-1.0))(), "`tol` must not be negative"),
    ],
)
def test_the_sentence(mistake, message):
    with pytest.raises((TypeError, ValueError), match=message):
        mistake()


def test_a_bad_traced_value_fails_the_solve():
    @jax.jit
    def run(strength, lower, pi, tol, first, diagonal):
        return solve(
            lambda x, target: distance(x[0], target) + distance(x[1], target),
            (np.zeros(2), np.zeros(2)),
            (prox.L1(strength), prox.Box(lower, 1)),
            rule=rules.AdaPG(pi),
            tol=tol,
            initial_stepsize=first,
            precondition=diagonal,
        ).status

    good, bad = [0.1, 0.0, 1.2, 1e-6, 1.0, 1.0], [-0.1, 2.0, 2.5, -1.0, -1.0, -1.0]
    assert run(*good) == Status.CONVERGED
    for i in range(len(good)):
        for wrong in (bad[i], np.nan):
            assert run(*good[:i], wrong, *good[i + 1 :]) == Status.NONFINITE
