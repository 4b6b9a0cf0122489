"""The user's terms, checked and joined into one."""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.tree_util import Partial

from adasafe._api import checks
from adasafe._api.posing import apply, captured_blocks, hoisted
from adasafe._jax import cache, inert, sharding, tree
from adasafe._jax.node import Node, as_numbers, is_plain_data, requirements_hold
from adasafe._jax.program import capture, with_derivative
from adasafe._jax.tree import PyTree
from adasafe._jax.vector import Vector
from adasafe._method.problem import Blocks
from adasafe._term import Term
from adasafe._terms.lagrangian import Terms
from adasafe.prox._arguments import as_floats


class PosedTerms(NamedTuple):
    terms: Terms
    duals: PyTree
    valid: Callable[[], Array]


def as_tuple(terms: Any, rule: Any, duals: Any) -> tuple[Term, ...]:
    terms = () if terms is None else (terms,) if isinstance(terms, Term) else terms
    if not (isinstance(terms, tuple | list) and all(isinstance(term, Term) for term in terms)):
        raise TypeError("`terms` must be a list of adasafe.Term, such as [Term(prox.L1(1.0), L)].")
    if terms and rule is not None:
        raise ValueError("A `rule` is the paper's iteration, which has no `terms`; leave it out.")
    if duals is not None and not (isinstance(duals, tuple | list) and len(duals) == len(terms)):
        raise ValueError("`initial_duals` needs an entry for each term; pass a solution's `duals`.")
    return tuple(terms)


class _Operators(Node):
    each: tuple[Any, ...]

    def __call__(self, x: PyTree) -> PyTree:
        return tuple(
            x if L is None else as_floats(inert.hidden(L(inert.shown(x)))) for L in self.each
        )


def _adjoint(operators: Callable[..., PyTree], duals: PyTree, like: PyTree) -> PyTree:
    origin = sharding.vary_like(jax.tree.map(jnp.zeros_like, like), (duals, like))
    return tree.conj(jax.vjp(operators, origin)[1](tree.conj(duals))[0])


def _blocks(terms: Sequence[Term], image: PyTree) -> Blocks:
    pairs = zip(terms, image, strict=True)
    return Blocks(tuple(checks.blocks(term.prox, v, "Lx").parts for term, v in pairs))


def outputs(terms: Sequence[Term], duals: Any, x: PyTree) -> PyTree:
    """Arrays that depend on everything in the terms."""
    image = _Operators(tuple(term.operator for term in terms))(x)
    nearest = _blocks(terms, image)(image, jnp.ones((), tree.real_dtype(x)))
    return image, nearest, tree.split_arrays(duals)[0]


def pose_terms(terms: Sequence[Term], duals: Any, x: PyTree) -> tuple[PosedTerms, Terms]:
    """For a compiled route; and with all their derivatives, as `pose` gives f and g."""
    with sharding.in_mesh_of((x, terms)):
        operators = hoisted(_Operators(tuple(term.operator for term in terms)), x)
        forward, adjoint = Partial(apply, operators), Partial(_adjoint, operators)
        image = jax.eval_shape(forward, x)
        zeros = sharding.vary_like(jax.tree.map(_zeros, image), x)
        h = _blocks(terms, zeros)
        captured, live = captured_blocks(h, zeros, may_scale=True)
        own = Terms(
            with_derivative(capture(apply, operators, x), forward, x),
            with_derivative(capture(_adjoint, operators, zeros, x), adjoint, zeros, x),
            captured,
        )
        if not is_plain_data(operators):
            _require_linear(own.forward, x)
        first = sharding.vary_like(_duals(duals, zeros), x)
        posed = PosedTerms(own, first, capture(requirements_hold, h))
    return posed, Terms(forward, adjoint, live)


def _zeros(like: jax.ShapeDtypeStruct) -> Any:
    """In NumPy, where it can be, which takes neither memory nor a program."""
    is_symbolic = any(map(jax.export.is_symbolic_dim, like.shape))
    return (jnp if is_symbolic else np).broadcast_to(np.zeros((), like.dtype), like.shape)


def _duals(duals: Any, zeros: PyTree) -> PyTree:
    if duals is None:
        return zeros
    duals = tuple(
        z if d is None else as_numbers("initial_duals", d)
        for d, z in zip(duals, zeros, strict=True)
    )
    given, needed = (jax.tree.map(np.shape, each) for each in (duals, zeros))
    if jax.tree.flatten(given) != jax.tree.flatten(needed):
        raise ValueError(
            f"`initial_duals` has shapes {given}, but the terms' Lx have {needed}; pass those."
        )
    return tree.cast(duals, zeros)


def _require_linear(forward: Callable[..., PyTree], x: PyTree) -> None:
    """By trying it, with arbitrary numbers for those of its arrays that are traced."""
    if sharding.is_manual() or jax.export.is_symbolic_dim(sum(map(np.size, jax.tree.leaves(x)))):
        return

    def known(leaf: Any) -> Any:
        return jax.ShapeDtypeStruct(leaf.shape, leaf.dtype) if tree.is_traced(leaf) else leaf

    shapes = jax.tree.map(lambda leaf: jax.ShapeDtypeStruct(leaf.shape, leaf.dtype), x)
    with jax.core.eval_context():
        faults = np.asarray(cache.call(_nonlinear, jax.tree.map(known, forward), shapes))
    if faults.any():
        raise ValueError(
            f"The operator of `terms[{faults.argmax()}]` is not linear; for h(Lx − b), write "
            "Term(prox.Translated(h, b), L), and put anything that curves into f or h."
        )


def _nonlinear(forward: Any, shapes: PyTree) -> Array:
    def filled(leaf: Any) -> Any:
        return jnp.ones(leaf.shape, leaf.dtype) if isinstance(leaf, jax.ShapeDtypeStruct) else leaf

    forward, like = jax.tree.map(filled, (forward, shapes))
    u, v = Vector(like).noise(1), Vector(like).noise(2)
    points = u, v, u * -1e3 + v * 700, u.zeros()

    def is_off(*images: PyTree) -> Array:
        u, v, both, origin = map(Vector, images)
        error = tree.norm(both + u * 1e3 - v * 700) / 1e3
        allowed = tree.epsilon(u) ** 0.5 * (tree.norm(u) + tree.norm(v))
        return (tree.norm(origin) > 0) | (error > allowed)

    return jnp.stack(list(map(is_off, *(forward(point.leaves) for point in points))))
