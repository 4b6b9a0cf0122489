"""Run by test_sharding.py, once as process 0 and once as process 1."""

import sys

import jax
import numpy as np
import pytest
from jax.sharding import AxisType, NamedSharding, PartitionSpec

import adasafe
from adasafe import losses, prox, rules
from tests.common import regression

jax.config.update("jax_enable_x64", True)
ADDRESS = "127.0.0.1:29500"
jax.distributed.initialize(
    ADDRESS,
    2,
    int(sys.argv[1]),
    coordinator_bind_address=ADDRESS,
    cluster_detection_method="deactivate",
)
by_rows = NamedSharding(jax.make_mesh((2,), ("rows",), (AxisType.Auto,)), PartitionSpec("rows"))


def spread(array):
    return jax.make_array_from_callback(array.shape, by_rows, lambda index: array[index])


A, b = regression(60, 4)
weights, classes = np.linspace(0, 2, 60), np.sort(np.arange(60) % 3)  # process 0 lacks a class
for kind, target, more, outputs in [
    (losses.LeastSquares, b, (), ()),
    (losses.Huber, b, (1.0,), ()),
    (losses.Logistic, b > 0, (), ()),
    (losses.Poisson, classes, (), ()),
    (losses.Multinomial, classes, (), (3,)),
]:
    x0, penalty = np.zeros((4, *outputs)), prox.ElasticNet(0.5, 1.0)
    whole = kind(A, target, *more, weights=weights)
    split = kind(spread(A), spread(target), *more, weights=spread(weights))
    expected = adasafe.solve(whole, x0, penalty, rule=rules.AdaPG(), tol=1e-9).x
    got = adasafe.solve(split, x0, penalty).x
    np.testing.assert_allclose(got, expected, atol=1e-6)
    print(kind.__name__, "agrees")

with pytest.raises(ValueError, match="`weights` must not be negative"):
    losses.Poisson(spread(A), spread(classes), weights=spread(1.5 - weights))
with pytest.raises(ValueError, match="`y` must hold the labels"):
    losses.Logistic(spread(A), spread(classes))
