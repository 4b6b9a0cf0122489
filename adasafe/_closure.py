"""Make closed-over arrays explicit, as custom derivative and batching rules need."""

from collections.abc import Callable
from typing import Any

import jax
from jax.tree_util import Partial


def hoist(function: Callable[..., Any], *examples: Any) -> Partial:
    """`function` as a pytree whose leaves are all the arrays and tracers that it closes over.

    Unlike `jax.closure_convert`, this takes integer and batched values too.
    """
    traced, result = jax.make_jaxpr(function, return_shape=True)(*examples)
    program, structure = traced.jaxpr, jax.tree.structure(result)

    def call(constants: list[Any], *args: Any) -> Any:
        outputs = jax.core.eval_jaxpr(program, constants, *jax.tree.leaves(args))
        return jax.tree.unflatten(structure, outputs)

    return Partial(call, list(traced.consts))


def without_derivative(compute: Callable[[], Any]) -> Any:
    """The result of `compute()`, with no tangent ever entering it."""
    return jax.lax.stop_gradient(hoist(compute))()
