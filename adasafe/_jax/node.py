"""The base of proxes, rules and losses: frozen dataclasses that are pytrees."""

import dataclasses
from collections.abc import Callable, Iterator
from typing import Any, ClassVar, NamedTuple, dataclass_transform

import jax
import numpy as np

from adasafe._jax import sharding, tables, tree
from adasafe._jax.tree import PyTree, is_array

STATIC = {"static": True}
"""Field metadata for a setting that shapes the program, and so is no leaf."""
LAST = {"last": True}
"""Field metadata for a child that comes after all others, as stored structures lack it."""


class Requirement(NamedTuple):
    """A condition on parameters that raises if they are known, and fails the solve if traced."""

    holds: Callable[..., Any]  # entry by entry; written with operators, to suit NumPy and JAX
    values: tuple[PyTree, ...]
    message: str

    def evaluate(self) -> list[Any]:
        finest = max(self.values, key=lambda value: len(jax.tree.leaves(value)))
        columns = [jax.tree.leaves(tree.spread(value, finest)) for value in self.values]
        with jax.numpy_dtype_promotion("standard"), jax.numpy_rank_promotion("allow"):
            return [self.holds(*leaves) for leaves in zip(*columns, strict=True)]

    def enforce(self) -> None:
        if tree.is_traced(self.values):
            return
        known = self._replace(values=sharding.within_reach(self.values))
        if not all(np.all(entries) for entries in known.evaluate()):
            raise ValueError(self.message)


def non_negative(name: str, value: PyTree) -> Requirement:
    message = f"`{name}` must not be negative or NaN; pass a value of 0 or more."
    return Requirement(lambda v: v >= 0, (value,), message)


def positive(name: str, value: PyTree) -> Requirement:
    message = f"`{name}` must be positive and finite; pass a value above 0."
    return Requirement(lambda v: (v > 0) & (v < np.inf), (value,), message)


def as_numbers(name: str, value: PyTree) -> PyTree:
    """A parameter with lists of numbers made arrays, and Python integers made floats."""

    def is_number_list(node: Any) -> bool:
        return isinstance(node, list) and all(
            isinstance(item, int | float | complex | np.number) or is_number_list(item)
            for item in node
        )

    def convert(leaf: Any) -> Any:
        if isinstance(leaf, list):
            return np.asarray(leaf) * 1.0
        if isinstance(leaf, int):
            return float(leaf)
        if isinstance(leaf, float | complex | jax.Array):
            return leaf
        if hasattr(leaf, "__array__"):
            values = tables.as_array(name, leaf) if tables.is_table(leaf) else np.asarray(leaf)
            return tables.without_wide_integers(values)
        raise TypeError(f"`{name}` must be a number or an array, not {type(leaf).__name__}.")

    return jax.tree.map(convert, value, is_leaf=lambda node: node is None or is_number_list(node))


@dataclass_transform(frozen_default=True, eq_default=False, field_specifiers=(dataclasses.field,))
class Node:
    """Subclasses list their fields; those not marked `STATIC` are the pytree's children."""

    holds_function: ClassVar[bool] = False  # a user's, in a static field
    _matrix: ClassVar[str | None] = None  # the field whose columns, and not rows, stand for x
    _labels_of_x: ClassVar[tables.Labels | None] = None  # of x, from pandas; flattening drops them

    def __init_subclass__(cls) -> None:
        dataclasses.dataclass(frozen=True, eq=False)(cls)
        fields = dataclasses.fields(cls)  # type: ignore[arg-type]
        fields = tuple(sorted(fields, key=lambda field: "last" in field.metadata))
        static = [field.name for field in fields if field.metadata.get("static")]
        dynamic = [field.name for field in fields if field.name not in static]

        def flatten(node: Node) -> tuple[list[Any], tuple[Any, ...]]:
            children = [(jax.tree_util.GetAttrKey(name), getattr(node, name)) for name in dynamic]
            return children, tuple(getattr(node, name) for name in static)

        def unflatten(settings: tuple[Any, ...], children: Any) -> Node:
            # JAX rebuilds pytrees around placeholders, which the constructor's checks would refuse.
            # A stored structure may lack the last fields, which then have their defaults.
            node = object.__new__(cls)
            vars(node).update(zip(static + dynamic, (*settings, *children), strict=False))
            return node

        jax.tree_util.register_pytree_with_keys(cls, flatten, unflatten)

    def __post_init__(self) -> None:
        self._read_labels()
        self._prepare()
        for requirement in self.parameter_requirements():
            requirement.enforce()

    def _read_labels(self) -> None:
        indexes = [tables.labels_of(*field) for field in vars(self).items()]
        tables.require_aligned(*indexes)
        if self._matrix is not None:
            indexes = [tables.labels_of(self._matrix, getattr(self, self._matrix), "columns")]
        if any(indexes):
            self._set(
                _labels_of_x=max(filter(None, indexes), key=lambda labels: len(labels.values))
            )

    def _prepare(self) -> None:
        """Bring the constructor's arguments to their stored form, with `_set` or `_set_numbers`."""

    def parameter_requirements(self) -> Iterator[Requirement]:
        yield from ()

    def _set(self, **fields: Any) -> None:
        vars(self).update(fields)

    def _set_numbers(self, *names: str) -> None:
        self._set(**{name: as_numbers(name, getattr(self, name)) for name in names})


def is_plain_data(root: PyTree) -> bool:
    """Whether a pytree holds only arrays and our own classes: no code that a user may change."""
    return all(map(is_array, jax.tree.leaves(root))) and all(
        type(node).__module__.startswith("adasafe.") and not node.holds_function
        if isinstance(node, Node)
        else not callable(node)
        for node in tree.subtrees(root)
    )


def labels_in(root: PyTree) -> list[tables.Labels | None]:
    """Those that the nodes of a pytree have for x."""
    return [node._labels_of_x for node in tree.subtrees(root) if isinstance(node, Node)]


def requirements_hold(root: PyTree) -> jax.Array:
    """Whether every `Node` in a pytree has valid parameters."""
    nodes = (node for node in tree.subtrees(root) if isinstance(node, Node))
    requirements = (each for node in nodes for each in node.parameter_requirements())
    return tree.all_of(entries for each in requirements for entries in each.evaluate())
