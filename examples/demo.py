"""Fit sparse linear models to real data: by a hand-written f, by a loss, and under vmap."""

import argparse
import sys
import time
import zlib
from collections.abc import Callable
from pathlib import Path
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from sklearn.datasets import load_breast_cancer, load_svmlight_file
from sklearn.preprocessing import scale

import adasafe
from adasafe import losses, prox


class Data(NamedTuple):
    name: str
    A: Any
    y: np.ndarray
    features: Any  # their names


def breast_cancer() -> Data:
    bunch = load_breast_cancer()
    return Data("The same data, standardised", scale(bunch.data), bunch.target, bunch.feature_names)


def read_libsvm(path: Path) -> Data:
    A, y = load_svmlight_file(path)
    if not A.nnz:
        raise ValueError("no line has an index:value pair")
    if not (np.isfinite(A.data).all() and np.isfinite(y).all()):
        raise ValueError("it holds NaN or infinite values")
    if len(np.unique(y)) < 2:
        raise ValueError("every row has the same label")
    return Data(path.name, A, y, [f"column {j + 1}" for j in range(A.shape[1])])


def timed(run: Callable[[], adasafe.Solution]) -> tuple[adasafe.Solution, str]:
    seconds = []
    for _ in range(2):
        start = time.perf_counter()
        solution = jax.block_until_ready(run())
        seconds.append(time.perf_counter() - start)
    return (
        solution,
        f"{seconds[1] * 1e3:,.1f} ms (the first call, which compiles: {seconds[0]:.1f} s)",
    )


def fit_by_hand() -> None:
    X, benign = load_breast_cancer(return_X_y=True)

    def f(x: tuple[jax.Array, jax.Array]) -> jax.Array:
        z = X @ x[0] + x[1]
        return jnp.sum(jnp.logaddexp(0, z) - benign * z)

    solution, took = timed(lambda: adasafe.solve(f, (jnp.zeros(30), 0.0), (prox.L1(1.0), None)))
    coefficients, intercept = jax.device_get(solution.x)
    spreads, accuracy = X.std(axis=0), np.mean((X @ coefficients + intercept > 0) == benign)
    print(f"Wisconsin breast cancer, raw: spreads from {spreads.min():.1g} to {spreads.max():.0f}")
    print(f"\nA hand-written logistic loss with an ℓ1 penalty, in {intercept.dtype}: {took}")
    print(f"  {adasafe.Status(int(solution.status)).name} in {solution.num_grad} gradients")
    print(f"  objective {solution.objective:.3f}, training accuracy {accuracy:.1%}\n")


def fit_and_report(data: Data) -> None:
    labels = np.unique(data.y)
    is_binary = len(labels) == 2
    is_classes = is_binary or (len(labels) <= 30 and not np.any(labels % 1))
    target = data.y > labels.mean() if is_classes else data.y
    loss = (losses.Logistic if is_classes else losses.LeastSquares)(data.A, target, intercept=True)
    model = "ℓ1 logistic regression" if is_classes else "lasso"
    split = (
        f", labels above {labels.mean():g} against the rest" if is_classes and not is_binary else ""
    )
    print(f"{data.name}: {data.A.shape[0]:,} rows, {data.A.shape[1]:,} features; {model}{split}")

    def fit(loss: Any, strength: Any) -> adasafe.Solution:
        return adasafe.solve(loss, (jnp.zeros(data.A.shape[1]), 0.0), (prox.L1(strength), None))

    def score(coefficients: np.ndarray, intercept: np.ndarray) -> str:
        z = data.A @ coefficients + intercept
        if is_classes:
            return f"training accuracy {np.mean((z > 0) == target):.1%}"
        return f"training R² {1 - np.var(z - target) / np.var(target):.3f}"

    largest = np.abs(data.A.T @ (target - target.mean())).max()  # from here up, all are zero
    solution, took = timed(lambda: fit(loss, largest / 20))
    coefficients, intercept = jax.device_get(solution.x)
    print(f"\nOne solve, at strength {largest / 20:.3g}: {took}")
    print(f"  {adasafe.Status(int(solution.status)).name} in {solution.num_iter} iterations")
    print(
        f"  {np.count_nonzero(coefficients)} nonzero coefficients, {score(coefficients, intercept)}"
    )
    for j in np.argsort(-np.abs(coefficients))[: min(5, np.count_nonzero(coefficients))]:
        print(f"  {coefficients[j]:+10.4g}  {data.features[j]}")

    strengths = largest * np.geomspace(0.9, 0.01, 8)
    fit_each = jax.jit(jax.vmap(fit, (None, 0)))
    batch, took = timed(lambda: fit_each(loss, strengths))
    print(f"\n{len(strengths)} strengths under vmap: {took}")
    for strength, *x in zip(strengths, *jax.device_get(batch.x), strict=True):
        print(f"  strength {strength:9.3g}: {np.count_nonzero(x[0]):4} nonzero, {score(*x)}")
    print(batch.message)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("file", nargs="?", type=Path, help="a LIBSVM file, plain, .gz or .bz2")
    path = parser.parse_args().file
    if path is None:
        fit_by_hand()
    jax.config.update("jax_enable_x64", True)
    try:
        data = breast_cancer() if path is None else read_libsvm(path)
    except (OSError, EOFError) as error:
        sys.exit(f"Cannot read {path}: {getattr(error, 'strerror', None) or error}.")
    except (ValueError, OverflowError, zlib.error) as error:
        reason = " ".join(str(error).split())[:120].rstrip(".")
        sys.exit(
            f"Cannot use {path} as a LIBSVM file (ASCII lines of 'label index:value ...', each "
            f"ending in a line feed): {reason}."
        )
    fit_and_report(data)


if __name__ == "__main__":
    main()
