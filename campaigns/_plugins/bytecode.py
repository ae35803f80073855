"""What a function in memory does and reads, from its bytecode. Its source file may have been edited since."""

from __future__ import annotations

import dis
from collections.abc import Iterator
from itertools import takewhile
from types import CodeType
from typing import Any, NamedTuple

from campaigns._plugins.sources import Extent
from campaigns._plugins.statements import Dotted

# Instructions that depend on the layout of the source, and compute nothing.
_PADDING = ("NOP", "EXTENDED_ARG")
_ATTRIBUTE_LOADS = ("LOAD_ATTR", "LOAD_METHOD")


class ImportStatement(NamedTuple):
    """`import module`, or `from module import names` with `level` leading dots."""

    module: str
    names: tuple[str, ...]
    level: int


def behaviour(code: CodeType) -> list[Any]:
    """Return the signature and the instructions of `code`, without its docstring, name, file and line numbers."""
    steps = _instructions(code)

    def position(offset: int) -> int:
        return sum(step.offset < offset for step in steps)

    described: list[Any] = [code.co_argcount, code.co_posonlyargcount, code.co_kwonlyargcount, code.co_varnames]
    described.append([name for bit, name in dis.COMPILER_FLAG_NAMES.items() if code.co_flags & bit and "VAR" in name])
    for step in steps:
        is_jump = step.opcode in dis.hasjrel
        described.append((step.opname, position(step.argval) if is_jump else step.argval))
        if step.opname == "KW_NAMES" and step.arg is not None:  # Python 3.11 does not resolve this argument
            described[-1] = (step.opname, code.co_consts[step.arg])
    for entry in getattr(dis.Bytecode(code), "exception_entries", ()):
        described.append((position(entry.start), position(entry.end), position(entry.target)))
    return described


def global_reads(code: CodeType) -> set[Dotted]:
    """Return the global names that `code` reads, each with the attributes that it reads of them directly."""
    reads = set()
    for each in _nested(code):
        steps = _instructions(each)
        for index, step in enumerate(steps):
            if step.opname in ("LOAD_GLOBAL", "LOAD_NAME"):
                attributes = takewhile(lambda later: later.opname in _ATTRIBUTE_LOADS, steps[index + 1 :])
                reads.add((step.argval, *(later.argval for later in attributes)))
    return reads


def import_statements(code: CodeType) -> Iterator[ImportStatement]:
    """Yield the imports within the body of a function."""
    for each in _nested(code):
        steps = _instructions(each)
        for index, step in enumerate(steps):
            if step.opname == "IMPORT_NAME":
                yield ImportStatement(step.argval, names=steps[index - 1].argval or (), level=steps[index - 2].argval)


def extent(code: CodeType) -> Extent:
    """Return the lines of `code`."""
    lines = [line for each in _nested(code) for _, _, line in each.co_lines() if line]
    return Extent(code.co_filename, range(code.co_firstlineno, max(lines, default=0) + 1))


def _instructions(code: CodeType) -> list[dis.Instruction]:
    return [step for step in dis.get_instructions(code) if step.opname not in _PADDING]


def _nested(code: CodeType) -> Iterator[CodeType]:
    yield code
    for constant in code.co_consts:
        if isinstance(constant, CodeType):
            yield from _nested(constant)
