"""Make closed-over arrays explicit, as custom derivative and batching rules need."""

import functools
from collections.abc import Callable
from typing import Any

import jax
from jax.custom_derivatives import SymbolicZero
from jax.tree_util import Partial


def hoist(function: Callable[..., Any], *examples: Any) -> Partial:
    """`function` as a pytree whose leaves are all the arrays and tracers that it closes over.

    Unlike `jax.closure_convert`, this takes integer and batched values too.
    """
    traced, result = jax.make_jaxpr(function, return_shape=True)(*examples)
    program: Any = traced.jaxpr
    structure = jax.tree.structure(result)
    constants, own = list(traced.consts), None
    if program is traced:  # newer JAX keeps the constants in the program, where tracers would leak
        run = functools.partial(jax.core.eval_jaxpr, traced.jaxpr)
        explicit = jax.make_jaxpr(run)(constants, *jax.tree.leaves(examples))
        program, own = explicit.jaxpr, explicit.consts

    def call(constants: list[Any], *args: Any) -> Any:
        inputs = [constants] if own is None else [own, *constants]
        outputs = jax.core.eval_jaxpr(program, *inputs, *jax.tree.leaves(args))
        return jax.tree.unflatten(structure, outputs)

    return Partial(call, constants)


def without_derivative(compute: Callable[[], Any]) -> Any:
    """The result of `compute()`, with no tangent ever entering it."""
    return jax.lax.stop_gradient(hoist(compute))()


def jvp_of_varied(function: Callable[[Any], Any], primal: Any, tangent: Any) -> Any:
    """The tangent of `function(primal)`, inside a `custom_jvp` rule that takes symbolic zeros.

    Leaves that do not vary are left out: a zero tangent of the data would cost a product with a
    matrix of zeros, and would turn an infinite bound into NaN.
    """
    structure: Any
    leaves, structure = jax.tree.flatten(primal)
    changes = structure.flatten_up_to(tangent)
    varied = [i for i, change in enumerate(changes) if not isinstance(change, SymbolicZero)]

    def restricted(*values: Any) -> Any:
        replaced = dict(zip(varied, values, strict=True))
        return function(structure.unflatten(replaced.get(i, v) for i, v in enumerate(leaves)))

    return jax.jvp(restricted, [leaves[i] for i in varied], [changes[i] for i in varied])[1]
