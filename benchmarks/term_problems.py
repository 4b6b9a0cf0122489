"""Problems with terms h(Lx), each written twice: for adasafe, and for CVXPY as the judge."""

import warnings
from collections.abc import Callable
from typing import Any, NamedTuple

import cvxpy as cp
import jax
import jax.numpy as jnp
import numpy as np
import scipy.ndimage
import scipy.sparse

import adasafe
from adasafe import Term, losses, prox

TAPS = np.array([1, 4, 6, 4, 1]) / 16


class Problem(NamedTuple):
    f: Any
    x0: Any
    prox: Any
    terms: list[Term]
    variable: cp.Variable  # x, flattened
    objective: Any
    constraints: tuple[Any, ...] = ()

    def solve(self, **options: Any) -> adasafe.Solution:
        return adasafe.solve(self.f, self.x0, self.prox, terms=self.terms, **options)

    def reference(self) -> tuple[np.ndarray, float]:
        judge = cp.Problem(cp.Minimize(self.objective), list(self.constraints))
        for tol in (1e-10, 1e-9, 1e-8):  # the finest that the judge reaches
            with warnings.catch_warnings(action="ignore", category=UserWarning):
                judge.solve(cp.CLARABEL, tol_gap_abs=tol, tol_gap_rel=tol, tol_feas=tol)
            if judge.status == cp.OPTIMAL:
                break
        assert judge.status == cp.OPTIMAL
        return self.variable.value.copy(), float(self.objective.value)

    def at(self, x: Any) -> tuple[float, float]:
        """The objective and the worst violation of a constraint."""
        parts = x if isinstance(x, tuple) else (x,)
        self.variable.value = np.concatenate([np.ravel(part) for part in parts]).astype(float)
        violations = [np.max(constraint.violation()) for constraint in self.constraints]
        return float(self.objective.value), float(max(violations, default=0))


def _near(target: np.ndarray) -> Callable[[Any], Any]:
    return lambda x: jnp.sum((x - target) ** 2) / 2


def differences(length: int, order: int) -> scipy.sparse.csr_array:
    return scipy.sparse.csr_array(np.diff(np.eye(length), order, axis=0))


def fused_lasso_on_a_graph(seed: int = 0, n: int = 100) -> Problem:
    rng = np.random.default_rng(seed)
    places = rng.random((n, 2))
    distances = np.linalg.norm(places[:, None] - places, axis=2)
    ends = np.argwhere(np.triu(distances < 1.5 / n**0.5, 1))
    L = scipy.sparse.csr_array(np.eye(n)[ends[:, 0]] - np.eye(n)[ends[:, 1]])
    A = rng.standard_normal((n, n))
    b = A @ (1.0 * (places[:, 0] < 0.3) - (places[:, 1] > 0.7)) + rng.standard_normal(n)
    x = cp.Variable(n)
    objective = cp.sum_squares(A @ x - b) / 2 + 2 * cp.norm1(x) + 5 * cp.norm1(L @ x)
    f = losses.LeastSquares(A, b)
    return Problem(f, np.zeros(n), prox.L1(2.0), [Term(prox.L1(5.0), L)], x, objective)


def noisy_curves(count: int, n: int, seed: int = 0) -> np.ndarray:
    rng, t = np.random.default_rng(seed), np.linspace(0, 1, n)
    speeds, phases = rng.uniform(4, 12, (2, count, 1))
    return abs(np.sin(speeds * t + phases)) + 0.2 * rng.standard_normal((count, n))


def trend_filter(order: int, seed: int = 0, n: int = 200) -> Problem:
    """Piecewise polynomials of that degree."""
    (y,), strength, x = noisy_curves(1, n, seed), (n / 40) ** order, cp.Variable(n)
    objective = cp.sum_squares(x - y) / 2 + strength * cp.norm1(differences(n, order + 1) @ x)
    term = Term(prox.L1(strength), lambda x: jnp.diff(x, order + 1))
    return Problem(_near(y), np.zeros(n), None, [term], x, objective)


def portfolio(seed: int = 0, n: int = 60) -> Problem:
    rng = np.random.default_rng(seed)
    factors, returns = 0.1 * rng.standard_normal((n, 5)), rng.uniform(0.02, 0.12, n)
    covariance = factors @ factors.T + np.diag(rng.uniform(0.01, 0.05, n))
    sectors = 1.0 * (rng.integers(6, size=n) == np.arange(6)[:, None])
    equalities, targets = np.stack([np.ones(n), returns]), np.array([1, 0.1])
    terms = [Term(prox.Box(targets, targets), equalities), Term(prox.Box(0.1, 0.2), sectors)]
    x = cp.Variable(n)
    constraints = x >= 0, equalities @ x == targets, sectors @ x >= 0.1, sectors @ x <= 0.2
    risk = cp.quad_form(x, covariance)
    return Problem(
        lambda x: x @ covariance @ x, np.zeros(n), prox.NonNegative(), terms, x, risk, constraints
    )


def overlapping_groups(seed: int = 0, n: int = 83) -> Problem:
    rng = np.random.default_rng(seed)
    groups = np.arange(0, n - 7, 5)[:, None] + np.arange(8)
    A = rng.standard_normal((60, n))
    b, x = A[:, 10:25].sum(axis=1) + rng.standard_normal(60), cp.Variable(n)
    objective = cp.sum_squares(A @ x - b) / 2 + 20 * sum(cp.norm2(x[group]) for group in groups)
    term = Term(prox.GroupLasso(20.0, axis=1), lambda x: x[groups])
    return Problem(lambda x: _near(b)(A @ x), np.zeros(n), None, [term], x, objective)


def least_absolute_deviations(seed: int = 0, n: int = 15) -> Problem:
    rng = np.random.default_rng(seed)
    A = rng.standard_normal((200, n))
    b, x = A @ rng.standard_normal(n) + rng.standard_t(2, 200), cp.Variable(n)
    term = Term(prox.Translated(prox.L1(1.0), b), A)
    return Problem(None, np.zeros(n), None, [term], x, cp.norm1(A @ x - b))


def hinge_svm(seed: int = 0, n: int = 20) -> Problem:
    rng = np.random.default_rng(seed)
    A = rng.standard_normal((200, n))
    y, x = np.sign(A[:, :3].sum(axis=1) + 0.5 + rng.standard_normal(200)), cp.Variable(n + 1)
    objective = cp.sum_squares(x[:n]) / 2 + cp.sum(cp.pos(1 - cp.multiply(y, A @ x[:n] + x[n])))
    hinge = prox.Translated(prox.Conjugate(prox.Box(-1.0, 0.0)), 1.0)
    term = Term(hinge, lambda x: y * (A @ x[0] + x[1]))
    return Problem(lambda x: x[0] @ x[0] / 2, (np.zeros(n), 0.0), None, [term], x, objective)


def basis_pursuit(seed: int = 0, n: int = 150) -> Problem:
    rng = np.random.default_rng(seed)
    A = rng.standard_normal((50, n))
    b, x = A[:, :10] @ rng.standard_normal(10), cp.Variable(n)
    terms = [Term(prox.Box(b, b), A)]
    return Problem(None, np.zeros(n), prox.L1(1.0), terms, x, cp.norm1(x), (A @ x == b,))


def sparse_plus_low_rank(seed: int = 0, n: int = 12) -> Problem:
    rng = np.random.default_rng(seed)
    M = rng.standard_normal((n, 2)) @ rng.standard_normal((2, n))
    M += 5 * rng.standard_normal((n, n)) * (rng.random((n, n)) < 0.1)
    x = cp.Variable(2 * n * n)
    low, sparse = (cp.reshape(part, (n, n), order="C") for part in (x[: n * n], x[n * n :]))
    objective = cp.normNuc(low) + n**-0.5 * cp.sum(cp.abs(sparse))
    g, terms = (prox.Nuclear(1.0), prox.L1(n**-0.5)), [Term(prox.Box(M, M), sum)]
    return Problem(None, (0 * M, 0 * M), g, terms, x, objective, (low + sparse == M,))


def blur(x: Any) -> Any:
    """A 5 × 5 binomial kernel, with zeros past the edge. It is its own adjoint."""
    if isinstance(x, np.ndarray):
        x = scipy.ndimage.convolve1d(x, TAPS, 0, mode="constant")
        return scipy.ndimage.convolve1d(x, TAPS, 1, mode="constant")
    x = jax.scipy.signal.convolve2d(x, TAPS[:, None], "same")
    return jax.scipy.signal.convolve2d(x, TAPS[None], "same")


def blurred_photograph(n: int, seed: int = 0) -> np.ndarray:
    from sklearn.datasets import load_sample_image

    grey = load_sample_image("china.jpg").mean(axis=2)[100 : 100 + n, 150 : 150 + n] / 255
    return blur(grey) + 0.02 * np.random.default_rng(seed).standard_normal((n, n))


def deblurring(seed: int = 0, n: int = 32, strength: float = 0.005) -> Problem:
    b, x = blurred_photograph(n, seed), cp.Variable(n * n)
    one = scipy.sparse.diags_array(TAPS, offsets=range(-2, 3), shape=(n, n))
    step = scipy.sparse.vstack([differences(n, 1), scipy.sparse.csr_array((1, n))])
    down, across = (scipy.sparse.kron(*pair) for pair in ((step, np.eye(n)), (np.eye(n), step)))
    variation = cp.sum(cp.norm(cp.vstack([down @ x, across @ x]), axis=0))
    misfit = cp.sum_squares(scipy.sparse.kron(one, one) @ x - b.ravel()) / 2
    f, terms = lambda x: _near(b)(blur(x)), [Term.total_variation(strength)]
    return Problem(f, 0 * b, prox.NonNegative(), terms, x, misfit + strength * variation, (x >= 0,))


PROBLEMS: dict[str, Callable[..., Problem]] = {
    "fused lasso on a graph": fused_lasso_on_a_graph,
    **{f"trend filter, order {k}": lambda seed=0, k=k: trend_filter(k, seed) for k in (1, 2, 3)},
    "portfolio": portfolio,
    "overlapping groups": overlapping_groups,
    "least absolute deviations": least_absolute_deviations,
    "hinge-loss SVM": hinge_svm,
    "basis pursuit": basis_pursuit,
    "sparse plus low rank": sparse_plus_low_rank,
    "deblurring": deblurring,
}
