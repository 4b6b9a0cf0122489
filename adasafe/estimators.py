"""scikit-learn estimators over the built-in losses and proxes. They compute in float64."""

import functools
import math
from collections.abc import Callable
from typing import Any, Self

import jax
import numpy as np
import scipy.sparse
import scipy.special

try:
    from sklearn.base import BaseEstimator, ClassifierMixin, RegressorMixin, is_classifier
    from sklearn.model_selection import check_cv
    from sklearn.utils import check_array, check_consistent_length
    from sklearn.utils.metaestimators import available_if
    from sklearn.utils.multiclass import check_classification_targets
    from sklearn.utils.validation import check_is_fitted, validate_data
except ImportError as error:
    raise ImportError(
        "adasafe.estimators needs scikit-learn 1.6 or later; install adasafe's `sklearn` extra."
    ) from error

from adasafe import losses, prox
from adasafe._api.path import solve_path
from adasafe._api.solve import solve
from adasafe._jax import tables
from adasafe._jax.node import labels_in
from adasafe.losses import _design as design
from adasafe.losses._base import Loss

__all__ = ["Classifier", "Regressor"]

STRENGTHS, MIN_RATIO = 50, 1e-3  # of a path that starts where all coefficients are zero


class _LinearModel(BaseEstimator):
    """Minimises the mean loss plus `strength` times the penalty, with a free intercept.

    Args:
        strength: scikit-learn's `alpha`. None chooses it by cross-validation.
        penalty: A prox at strength 1. None is `prox.L1(1.0)`.
        loss: A class from `adasafe.losses`, or a `functools.partial` of one.
        fit_intercept: Whether there is an intercept.
        cv: The number of folds, a splitter, or pairs of indices.

    After `fit` it has `coef_`, `intercept_`, `strength_` and `n_iter_`.
    """

    def __init__(
        self,
        strength: float | None = None,
        *,
        penalty: Any = None,
        loss: Callable[..., Loss] | None = None,
        fit_intercept: bool = True,
        cv: Any = 5,
    ) -> None:
        self.strength = strength
        self.penalty = penalty
        self.loss = loss
        self.fit_intercept = fit_intercept
        self.cv = cv

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        tags.input_tags.sparse = True
        return tags

    def _validated(self, X: Any, y: Any, sample_weight: Any) -> tuple[Any, np.ndarray, np.ndarray]:
        named = {"X": X, "y": y, "sample_weight": sample_weight}
        tables.require_aligned(*(tables.labels_of(*pair) for pair in named.items()))
        tables.require_aligned(tables.labels_of("X", X, "columns"), *labels_in(self.penalty))
        X, y, sample_weight = (_unmasked(*pair) for pair in named.items())
        is_numeric = not is_classifier(self)
        X, y = validate_data(self, X, y, accept_sparse="csr", dtype=float, y_numeric=is_numeric)
        weights = np.ones(len(y)) if sample_weight is None else sample_weight
        weights = check_array(weights, ensure_2d=False, dtype=float, input_name="sample_weight")
        check_consistent_length(y, weights)
        if weights.ndim != 1 or weights.min() < 0 or not weights.any():
            raise ValueError("`sample_weight` must be a vector, neither negative nor all zero.")
        return X, y, weights

    def _fit(self, kind: Callable[..., Loss], X: Any, y: np.ndarray, weights: np.ndarray) -> Any:
        """The coefficients and the intercept."""
        if not (self.strength is None or 0 <= self.strength < np.inf):
            raise ValueError(f"`strength` must be None, or 0 or more; got {self.strength!r}.")
        if isinstance(kind, Loss) or not callable(kind):
            raise TypeError("`loss` must be a class from adasafe.losses, such as losses.Poisson.")
        with jax.enable_x64(True):
            g: Any = prox.Scaled(prox.L1(1.0) if self.penalty is None else self.penalty, 1.0)
            mean_loss = _mean_loss(functools.partial(kind, intercept=self.fit_intercept), X, y)
            loss = mean_loss(np.ones(len(y)))  # of every row, so that no class is left out
            x0 = loss.zeros()
            if self.strength is not None or g.is_set:
                self.strength_ = 1.0 if self.strength is None else float(self.strength)
                g = prox.Scaled(g.prox, self.strength_) if self.strength_ or g.is_set else None
                solution = solve(mean_loss(weights), x0, self._beside_intercept(g))
                x, num_iter = jax.device_get((solution.x, solution.num_iter))
            else:
                self.strength_, x, num_iter = self._cross_validated(mean_loss, x0, g, X, y, weights)
        self.n_iter_, self._has_log_link = int(num_iter), loss.has_log_link
        return x if self.fit_intercept else (x, np.zeros(x.shape[1:]))

    def _beside_intercept(self, g: Any) -> Any:
        return (g, None) if self.fit_intercept else g

    def _cross_validated(
        self,
        mean_loss: Callable[..., Loss],
        x0: Any,
        g: Any,
        X: Any,
        y: np.ndarray,
        weights: np.ndarray,
    ) -> tuple[float, Any, Any]:
        """The strength of least held-out loss, with its solution and its iterations.

        Each fold has a grid of its own, and its losses are interpolated, as glmnet does.
        """
        path = functools.partial(
            solve_path,
            x0=x0,
            prox=self._beside_intercept(g),
            strengths=None if g.reaches_zero else _ridge_grid(X, weights),
            num_strengths=STRENGTHS,
            min_ratio=MIN_RATIO,
        )
        whole, total = jax.device_get(path(mean_loss(weights))), np.zeros(STRENGTHS)
        for rows in check_cv(self.cv, y, classifier=is_classifier(self)).split(X, y):
            train, test = (weights * np.bincount(part, minlength=len(y)) for part in rows)
            if train.any() and test.any():
                fits = jax.device_get(path(mean_loss(train)))
                held_out = np.asarray(_losses_along(mean_loss(test), fits.x)) * test.sum()
                total += np.interp(-np.log(whole.strengths), -np.log(fits.strengths), held_out)
        best = int(np.nanargmin(total))
        x = jax.tree.map(lambda leaf: leaf[best].copy(), whole.x)
        return float(whole.strengths[best]), x, whole.num_iter[best]

    def _linear(self, X: Any) -> np.ndarray:
        check_is_fitted(self)
        X = validate_data(self, _unmasked("X", X), accept_sparse="csr", dtype=float, reset=False)
        return X @ self.coef_.T + self.intercept_


class Regressor(RegressorMixin, _LinearModel):
    """A penalised linear or generalised linear model; by default, the lasso.

    >>> Regressor(0.5).fit([[-1.0], [1.0]], [1.0, 5.0]).predict([[2.0]]).round(6).tolist()
    [6.0]
    """

    def fit(self, X: Any, y: Any, sample_weight: Any = None) -> Self:
        X, y, weights = self._validated(X, y, sample_weight)
        kind = losses.LeastSquares if self.loss is None else self.loss
        coefficients, intercept = self._fit(kind, X, y.astype(float), weights)
        self.coef_, self.intercept_ = np.array(coefficients), float(intercept)
        return self

    def predict(self, X: Any) -> np.ndarray:
        """The mean of the target."""
        z = self._linear(X)
        return np.exp(z) if self._has_log_link else z


class Classifier(ClassifierMixin, _LinearModel):
    """A penalised linear classifier; by default, ℓ1 logistic or multinomial regression."""

    def fit(self, X: Any, y: Any, sample_weight: Any = None) -> Self:
        X, y, weights = self._validated(X, y, sample_weight)
        check_classification_targets(y)
        self.classes_, classes = np.unique(y, return_inverse=True)
        if len(np.unique(classes[weights > 0])) < 2:
            raise ValueError("`y` has only one class; a classifier needs at least two.")
        is_binary = len(self.classes_) == 2
        kind = self.loss or (losses.Logistic if is_binary else losses.Multinomial)
        coefficients, intercept = self._fit(kind, X, classes.astype(float), weights)
        if is_binary and coefficients.ndim == 2:
            coefficients, intercept = np.diff(coefficients), np.diff(intercept)
        self.coef_ = np.array(coefficients.T, ndmin=2)
        self.intercept_ = np.array(
            intercept if is_binary else intercept - intercept.mean(), ndmin=1
        )
        return self

    def decision_function(self, X: Any) -> np.ndarray:
        """A score for each class; with two, that of the second."""
        z = self._linear(X)
        return z[:, 0] if len(self.classes_) == 2 else z

    def predict(self, X: Any) -> np.ndarray:
        best = self._scores(X).argmax(axis=1)
        return self.classes_[best]

    @available_if(lambda self: getattr(self.loss, "func", self.loss) is not losses.SquaredHinge)
    def predict_proba(self, X: Any) -> np.ndarray:
        """In the order of `classes_`."""
        return scipy.special.softmax(self._scores(X), axis=1)

    def _scores(self, X: Any) -> np.ndarray:
        z = self.decision_function(X)
        return z if z.ndim == 2 else np.c_[np.zeros(len(z)), z]


def _unmasked(name: str, values: Any) -> Any:
    """scikit-learn would drop a mask, and take the codes of a categorical for quantities."""
    is_coded = (
        name == "X" and hasattr(values, "iloc") and "category" in map(str, np.ravel(values.dtypes))
    )
    if is_coded or isinstance(values, np.ma.MaskedArray):
        return tables.as_array(name, values)
    return values


def _rounded_up(count: int) -> int:
    """To a power of √2, so that the folds of a search share one compiled program."""
    return math.ceil(2 ** (math.ceil(2 * math.log2(max(count, 64))) / 2))


def _mean_loss(kind: Callable[..., Loss], X: Any, y: np.ndarray) -> Callable[..., Loss]:
    """As a function of the rows' weights. The rows that are added have none."""
    more = _rounded_up(len(y)) - len(y)
    if scipy.sparse.issparse(X):
        longer = scipy.sparse.vstack([X, scipy.sparse.csr_array((more, X.shape[1]))], "csr")
        A: Any = design.from_scipy(longer, _rounded_up)
    else:
        A = np.pad(X, [(0, more), (0, 0)])
    A, y = design.on_device(A), np.pad(y, (0, more), "edge")
    return lambda weights: kind(A, y, weights=np.pad(weights / weights.sum(), (0, more)))


def _ridge_grid(X: Any, weights: np.ndarray) -> np.ndarray:
    """From where a ridge leaves little of any column to where it takes little from most."""
    shares = weights / weights.sum()
    if scipy.sparse.issparse(X):
        variances = shares @ X.multiply(X) - (shares @ X) ** 2
    else:
        variances = shares @ (X - shares @ X) ** 2
    variances = variances[variances > 0] if np.any(variances > 0) else np.ones(1)
    return np.geomspace(1e2 * variances.max(), 1e-5 * np.median(variances), STRENGTHS)


@jax.jit
def _losses_along(loss: Loss, path: Any) -> jax.Array:
    return jax.lax.map(loss, path)
