"""Make closed-over arrays explicit, as custom derivative and batching rules need."""

import dataclasses
from collections.abc import Callable
from typing import Any

import jax
from jax.custom_derivatives import SymbolicZero

from adasafe._jax import tree
from adasafe._jax.node import STATIC, Node
from adasafe._jax.tree import PyTree

NO_DERIVATIVE = NotImplementedError, TypeError, ValueError  # how JAX says that it has no rule


@dataclasses.dataclass(frozen=True, eq=False)
class Body:
    traced: Any  # a jaxpr of the constants, then the arguments
    output_structure: Any


class Hoisted(Node):
    """A function whose leaves are all the arrays and tracers that it closed over."""

    constants: list[Any]
    body: Body = dataclasses.field(metadata=STATIC)
    holds_function = True

    def __call__(self, *args: Any) -> Any:
        traced, inputs = self.body.traced, jax.tree.leaves((self.constants, args))
        results = jax.core.eval_jaxpr(traced.jaxpr, traced.consts, *inputs)
        return self.body.output_structure.unflatten(results)


def hoist(function: Callable[..., Any], *examples: Any) -> Hoisted:
    """Unlike `jax.closure_convert`, this takes integer and batched values too."""
    # A new function each time, since JAX would reuse its trace of an old one.
    traced, result = jax.make_jaxpr(lambda *args: function(*args), return_shape=True)(*examples)
    constants = list(traced.consts)
    is_ref = [isinstance(constant, jax.Ref) for constant in constants]
    if any(is_ref) and any("Read" not in type(effect).__name__ for effect in traced.effects):
        raise TypeError(
            "`f` and the prox may read a Ref, but not write one or have other effects beside it: "
            "the method calls them at points of its own. Return the result as `aux` instead."
        )

    def run(values: list[Any], *args: Any) -> list[Any]:
        values = [jax.new_ref(v) if ref else v for v, ref in zip(values, is_ref, strict=True)]
        return jax.core.eval_jaxpr(traced.jaxpr, values, *args)

    constants = [c[...] if ref else c for c, ref in zip(constants, is_ref, strict=True)]
    explicit = jax.make_jaxpr(run)(constants, *jax.tree.leaves(examples)) if constants else traced
    return Hoisted(constants, Body(explicit, jax.tree.structure(result)))


def jit_is_off() -> bool:
    """Under `jax.disable_jit` a function may branch on its values, so it must not be traced."""
    return bool(jax.config.values["jax_disable_jit"])


def frozen(values: PyTree) -> PyTree:
    """`values` with no derivative. Leaves that are not traced stay as they are."""
    return jax.tree.map(lambda v: jax.lax.stop_gradient(v) if tree.is_traced(v) else v, values)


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
