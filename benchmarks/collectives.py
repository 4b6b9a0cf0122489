"""Read what a compiled program sends between devices."""

import math
import re
from typing import Any, NamedTuple

_KINDS = "all-reduce|all-gather|all-to-all|collective-permute|reduce-scatter"
_COLLECTIVE = re.compile(rf"= (.*?) ({_KINDS})(?:-start)?\(")
_ARRAY = re.compile(r"[a-z]+(\d*)\[([\d,]*)\]")


class Collective(NamedTuple):
    kind: str
    numbers: int  # in its result
    bytes: int
    in_loop: bool


def collectives(compiled: Any) -> list[Collective]:
    text = compiled.as_text()
    computations = dict(
        re.findall(r"^(?:ENTRY )?(%[\w.-]+) \([^\n]*\{\n(.*?)^\}", text, re.M | re.S)
    )
    looped, pending = set(), re.findall(r"(?:body|condition)=(%[\w.-]+)", text)
    while pending:
        if (name := pending.pop()) in computations and name not in looped:
            looped.add(name)
            pending += re.findall(r"%[\w.-]+", computations[name])
    found = []
    for name, body in computations.items():
        for result, kind in _COLLECTIVE.findall(body):
            arrays = [
                (math.prod(int(size) for size in shape.split(",") if size), int(bits or 8) // 8)
                for bits, shape in _ARRAY.findall(result)
            ]
            numbers, size = sum(n for n, _ in arrays), sum(n * width for n, width in arrays)
            found.append(Collective(kind, numbers, size, name in looped))
    return found
