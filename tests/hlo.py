"""Reading the communication out of a compiled program."""

import math
import re
from typing import NamedTuple

_KINDS = "all-reduce|all-gather|all-to-all|collective-permute|collective-broadcast|reduce-scatter"


class Collective(NamedTuple):
    kind: str
    size: int  # the entries of its largest array
    in_loop: bool


def collectives(compiled):
    text = compiled.as_text()
    bodies = dict(re.findall(r"^(?:ENTRY )?(%[\w.-]+) [^\n]*\{\n(.*?)^\}", text, re.M | re.S))
    pending, looped = re.findall(r"(?:body|condition)=(%[\w.-]+)", text), set()
    while pending:
        name = pending.pop()
        if name in bodies and name not in looped:
            looped.add(name)
            pending += re.findall(r"%[\w.-]+", bodies[name])
    return [
        Collective(kind, max(map(_size, re.findall(r"\[([\d,]*)\]", result))), name in looped)
        for name, body in bodies.items()
        for result, kind in re.findall(rf" = (.*?) ({_KINDS})(?:-start)?\(", body)
    ]


def _size(shape):
    return math.prod(int(length) for length in shape.split(",") if length)
