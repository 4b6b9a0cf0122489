"""A traced function with its data taken out: what is left can be compared, hashed and run."""

import dataclasses
from collections.abc import Callable, Hashable, Iterator, Sequence
from typing import Any, NamedTuple

import jax
import numpy as np


@dataclasses.dataclass(frozen=True)
class Keyed:
    """A value that compares by its key alone."""

    key: Hashable
    value: Any = dataclasses.field(compare=False, repr=False)


Operand = int | Keyed  # a slot, or a number that is part of the code


class Instruction(NamedTuple):
    primitive: Any
    params: Keyed
    context: Any
    inputs: tuple[Operand, ...]
    outputs: tuple[int, ...]
    has_effect: bool
    bodies: tuple["Block", ...] = ()  # of a loop or a branch; they may read the slots around them


class Block(NamedTuple):
    inputs: tuple[int, ...]
    instructions: tuple[Instruction, ...]
    outputs: tuple[Operand, ...]

    def run(self, around: dict[int, Any], inputs: Sequence[Any]) -> list[Any]:
        slots = around | dict(zip(self.inputs, inputs, strict=True))

        def read(operands: Sequence[Operand]) -> list[Any]:
            return [each.value if isinstance(each, Keyed) else slots[each] for each in operands]

        def as_function(body: Block) -> Callable[..., list[Any]]:
            return lambda *inputs: body.run(slots, inputs)

        for primitive, params, context, operands, outputs, _, bodies in self.instructions:
            with context.manager:
                if bodies:
                    rebuild = CONTROL_FLOW[primitive.name]
                    results = rebuild(read(operands), *map(as_function, bodies), **params.value)
                else:
                    results = primitive.bind(
                        *read(operands), **primitive.get_bind_params(params.value)
                    )
            results = results if primitive.multiple_results else [results]
            slots.update(zip(outputs, results, strict=True))
        return read(self.outputs)

    def pruned(self, needed: set[Operand]) -> "Block":
        """Without the instructions that nothing depends on. Adds what it reads to `needed`."""
        needed.update(self.outputs)
        kept = []
        for each in reversed(self.instructions):
            if each.has_effect or not needed.isdisjoint(each.outputs):
                needed.update(each.inputs)
                kept.append(each._replace(bodies=tuple(b.pruned(needed) for b in each.bodies)))
        return self._replace(instructions=tuple(reversed(kept)))

    def primitives(self) -> Iterator[str]:
        for each in self.instructions:
            yield each.primitive.name
            for body in each.bodies:
                yield from body.primitives()


def fingerprint(array: Any) -> Hashable:
    """Equal only for equal arrays. A NumPy array can change in place, so it counts by content."""
    if isinstance(array, jax.Array):
        return Keyed(id(array), array)
    array = np.asarray(array)
    return array.dtype, array.shape, array.tobytes()


def _scan(
    operands: list[Any], body: Callable[..., list[Any]], fixed: int, carried: int, **options: Any
) -> list[Any]:
    def step(carry: list[Any], slices: list[Any]) -> tuple[list[Any], list[Any]]:
        results = body(*operands[:fixed], *carry, *slices)
        return results[:carried], results[carried:]

    first, sequences = operands[fixed : fixed + carried], operands[fixed + carried :]
    last, stacked = jax.lax.scan(step, first, sequences, **options)
    return [*last, *stacked]


def _while(
    operands: list[Any],
    running: Callable[..., list[Any]],
    body: Callable[..., list[Any]],
    cond_nconsts: int,
    body_nconsts: int,
) -> list[Any]:
    fixed = cond_nconsts + body_nconsts
    return jax.lax.while_loop(
        lambda carry: running(*operands[:cond_nconsts], *carry)[0],
        lambda carry: body(*operands[cond_nconsts:fixed], *carry),
        operands[fixed:],
    )


CONTROL_FLOW: dict[str, Callable[..., list[Any]]] = {
    "scan": _scan,
    "while": _while,
    "cond": lambda operands, *branches: jax.lax.switch(operands[0], branches, *operands[1:]),
    "remat2": lambda operands, body, **options: jax.checkpoint(body, **options)(*operands),
}
