"""Each mistake gets a sentence if it can be known, and fails the requirements if it is traced."""

import jax
import numpy as np
import pytest

from adasafe import prox
from adasafe._jax.node import requirements_hold

pytestmark = pytest.mark.unoptimised
ONES = np.ones(3)
ROWS = np.ones((2, 3))

# How to build the prox from one number, a good number, a bad one, and a word of the message.
BAD_VALUES = [
    *(
        (make, 1.0, -1.0, "strength")
        for make in (prox.Ridge, prox.NonNegativeL1, prox.L2, prox.LInf, prox.Nuclear)
    ),
    *((make, 1.0, np.nan, "radius") for make in (prox.L1Ball, prox.L2Ball, prox.LInfBall)),
    (prox.TotalVariation, 1.0, -1.0, "strength"),
    (prox.Simplex, 0.0, np.inf, "total"),
    (lambda c: prox.ElasticNet(1.0, c), 0.0, -1.0, "l2"),
    (lambda c: prox.Box(c, np.inf), 0.0, np.inf, "lower"),
    (lambda c: prox.GroupLasso(c, axis=0), 0.0, -1.0, "strength"),
    (lambda c: prox.SparseGroupLasso(c, 1.0, [0, 1]), 0.0, -1.0, "l1"),
    (lambda c: prox.SortedL1(5 - c * np.arange(3.0)), 1.0, -1.0, "largest first"),
    (lambda c: prox.Hyperplane((0 * ONES, c), 1.0), 1.0, 0.0, "normal"),
    (lambda c: prox.HalfSpace(ONES, c), 1.0, np.nan, "offset"),
    (lambda c: prox.Affine(ROWS, c ** np.arange(2.0)), 1.0, 2.0, "No x solves"),
    (lambda c: prox.Affine(c * ROWS, np.ones(2)), 1.0, np.inf, "`A` must be finite"),
    (lambda c: prox.BoxSection(0.0, 0.7, ONES, c), 2.1, 2.2, "empty"),
    (lambda c: prox.BoxSection(0.0, np.inf, c * ONES, 1.0), 1.0, -1.0, "empty"),
    (lambda c: prox.Scaled(prox.L1(1.0), c), 1.0, 0.0, "factor"),
    (lambda c: prox.Translated(prox.L1(1.0), c), 1.0, np.inf, "shift"),
    (lambda c: prox.Conjugate(prox.L1(c)), 1.0, -1.0, "strength"),
]


@pytest.mark.parametrize(("make", "good", "bad", "word"), BAD_VALUES)
def test_bad_values(make, good, bad, word):
    make(good)
    with pytest.raises(ValueError, match=word):
        jax.eval_shape(lambda: make(bad))  # known values raise inside a trace too
    with jax.numpy_dtype_promotion("strict"), jax.numpy_rank_promotion("raise"):
        valid = jax.jit(lambda c: requirements_hold(make(c)))
        assert valid(np.float64(good))
        assert not valid(np.float64(bad))


def test_a_replaced_matrix_is_noticed():
    g = prox.Affine(ROWS, np.ones(2))
    leaves, structure = jax.tree.flatten(g)
    assert not jax.jit(requirements_hold)(jax.tree.unflatten(structure, [2 * ROWS, *leaves[1:]]))


def test_traced_labels_must_match_the_strengths():
    valid = jax.jit(lambda labels: requirements_hold(prox.GroupLasso(np.ones(2), labels)))
    assert valid(np.array([5, 3, 5]))
    assert not valid(np.array([5, 3, 4]))


@pytest.mark.parametrize(
    ("call", "words"),
    [
        (lambda: prox.Ridge(np.ones(2))(ONES), "`strength` has shape"),
        (lambda: prox.Ridge((1.0, 2.0))(ONES), "`strength` has structure"),
        (lambda: prox.L2(ONES)(ONES), "`strength`.*pass a scalar"),
        (lambda: prox.L2(1.0)(ONES, ONES), "`stepsize`.*pass a scalar"),
        (lambda: prox.Simplex(ONES, axis=1)(ROWS), "`total`.*without axis"),
        (lambda: prox.Simplex(axis=1)(ONES), "`axis` is 1"),
        (lambda: prox.Simplex(axis=1.5), "`axis` is 1.5"),
        (lambda: prox.Simplex()(ONES[:0]), "empty"),
        (lambda: prox.Simplex()(1j * ONES), "complex"),
        (lambda: prox.GroupLasso(1.0), "either `groups`"),
        (lambda: prox.GroupLasso(1.0, [0], axis=0), "either `groups`"),
        (lambda: prox.GroupLasso(ONES, [0, 0, 1]), "2 groups"),
        (lambda: prox.GroupLasso(1.0, [[0, 1], [2]]), "not lists of indices"),
        (lambda: prox.GroupLasso(1.0, ROWS.T)(ROWS), "`groups` has shape"),
        (lambda: prox.SortedL1(1.0), "`strengths` must be a vector"),
        (lambda: prox.SortedL1([1.0])(ONES), "`strengths` has shape"),
        (lambda: prox.TotalVariation(1.0, axis=(0, 1)), "one integer"),
        (lambda: prox.TotalVariation(1.0)(1j * ONES), "complex"),
        (lambda: prox.Nuclear(1.0)(ONES), "matrices"),
        (lambda: prox.PSDCone()(ROWS), "square"),
        (lambda: prox.SecondOrderCone()(1j * ONES), "real t"),
        (lambda: prox.Hyperplane(1.0, 1.0)(ONES), "`normal` has shape"),
        (lambda: prox.Hyperplane(1j * ONES, 1.0)(ONES), "`normal` is complex"),
        (lambda: prox.Affine(ROWS, ONES), "`b` has shape"),
        (lambda: prox.Affine(ROWS, np.ones(2))(ROWS), "3 columns"),
        (lambda: prox.BoxSection(np.zeros(2), 1.0, ONES, 1.0), "`lower` has shape"),
        (lambda: prox.BoxSection(0.0, 1.0, ONES, ONES), "`offset`.*pass a scalar"),
        (lambda: prox.Scaled(prox.L1, 1.0), "the class L1"),
        (lambda: prox.Scaled((prox.L1(1.0), None), 1.0), "`prox` is a tuple"),
        (lambda: prox.Projection(1.0), "`project`"),
        (lambda: prox.Projection(lambda v: v[0])(ONES), "must return the structure and shapes"),
    ],
)
def test_wrong_shapes_and_types(call, words):
    with pytest.raises((ValueError, TypeError), match=words):
        jax.eval_shape(call)
