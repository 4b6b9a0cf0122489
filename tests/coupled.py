"""Proxes that couple coordinates: each from a parameter and a size, and the same for CVXPY."""

import cvxpy as cp
import jax.numpy as jnp
import numpy as np

from adasafe import prox


def thirds(n):
    return np.arange(n) * 3 // n


def group_norms(x):
    return sum(cp.norm2(x[thirds(x.size) == group]) for group in range(3))


def equations(n):
    """The last follows from the others."""
    return np.stack([np.ones(n), thirds(n), 1 + thirds(n)])


def falling(n):
    return np.linspace(1, 0.2, n)


COUPLED = {
    "L2": (lambda c, n: prox.L2(c), lambda x, c: (c * cp.norm2(x), [])),
    "L2Ball": (lambda c, n: prox.L2Ball(c), lambda x, c: (0, [cp.norm2(x) <= c])),
    "L1Ball": (lambda c, n: prox.L1Ball(c), lambda x, c: (0, [cp.norm1(x) <= c])),
    "LInf": (lambda c, n: prox.LInf(c), lambda x, c: (c * cp.norm_inf(x), [])),
    "Simplex": (lambda c, n: prox.Simplex(c), lambda x, c: (0, [x >= 0, cp.sum(x) == c])),
    "GroupLasso": (
        lambda c, n: prox.GroupLasso(c, thirds(n)),
        lambda x, c: (c * group_norms(x), []),
    ),
    "SparseGroupLasso": (
        lambda c, n: prox.SparseGroupLasso(c / 3, c, thirds(n)),
        lambda x, c: (c * group_norms(x) + c / 3 * cp.norm1(x), []),
    ),
    "SortedL1": (
        lambda c, n: prox.SortedL1(c * falling(n)),
        lambda x, c: (c * cp.dotsort(cp.abs(x), falling(x.size)), []),
    ),
    "TotalVariation": (lambda c, n: prox.TotalVariation(c), lambda x, c: (c * cp.tv(x), [])),
    "Hyperplane": (
        lambda c, n: prox.Hyperplane(falling(n), c),
        lambda x, c: (0, [falling(x.size) @ x == c]),
    ),
    "HalfSpace": (
        lambda c, n: prox.HalfSpace(falling(n), -c),
        lambda x, c: (0, [falling(x.size) @ x <= -c]),
    ),
    "Affine": (
        lambda c, n: prox.Affine(equations(n), c * jnp.array([1.0, 1.0, 2.0])),
        lambda x, c: (0, [equations(x.size)[:2] @ x == c]),
    ),
    "BoxSection": (
        lambda c, n: prox.BoxSection(-c, c, falling(n), c),
        lambda x, c: (0, [cp.abs(x) <= c, falling(x.size) @ x == c]),
    ),
    "derived": (
        lambda c, n: prox.Translated(prox.Scaled(prox.L2(1.0), c), 1e-4),
        lambda x, c: (c * cp.norm2(x - 1e-4), []),
    ),
}
