"""Which names from outside a function's code reads, and which it writes to."""

import ast
import dis
import inspect
import textwrap
from collections.abc import Iterator
from contextlib import suppress
from itertools import pairwise
from types import CodeType, FunctionType
from typing import Any

_LOGGERS = {"append", "appendleft", "extend", "write"}
_WRITERS = {*_LOGGERS, "add", "insert", "update", "clear", "fill", "put"}
_MUTATORS = {*_WRITERS, "pop", "setdefault"}
_LOADS = ("LOAD_GLOBAL", "LOAD_NAME", "LOAD_DEREF")


def _instructions(code: CodeType) -> Iterator[dis.Instruction]:
    yield from dis.get_instructions(code)
    for constant in code.co_consts:
        if isinstance(constant, CodeType):
            yield from _instructions(constant)


def _method(step: dis.Instruction) -> str | None:
    return step.argval if step.opname in ("LOAD_METHOD", "LOAD_ATTR") else None


def _written_part(node: ast.AST) -> ast.AST | None:
    """The x of `x[k] = …`, `x.a = …` or `out=x`."""
    if isinstance(node, ast.Subscript | ast.Attribute) and isinstance(node.ctx, ast.Store):
        return node.value
    return node.value if isinstance(node, ast.keyword) and node.arg == "out" else None


class Code:
    def __init__(self, function: FunctionType) -> None:
        self._function = function
        self._steps = list(_instructions(function.__code__))
        self._tree: ast.AST | None = None
        if function.__name__ != "<lambda>":  # whose source is the whole statement around it
            with suppress(OSError, SyntaxError):
                self._tree = ast.parse(textwrap.dedent(inspect.getsource(function.__code__)))
        self._nodes = list(ast.walk(self._tree)) if self._tree else []

    def text(self) -> Any:
        """The source without comments and layout, or else the bytecode."""
        if self._tree:
            return ast.unparse(self._tree)
        return [(step.opname, None if isinstance(step.argval, CodeType) else step.argval) for step in self._steps]

    def outside_values(self) -> dict[str, Any]:
        """The global and enclosing values that it names."""
        function = self._function
        named = {step.argval for step in self._steps if step.opname in ("LOAD_GLOBAL", "LOAD_NAME")}
        values = {name: function.__globals__[name] for name in named & function.__globals__.keys()}
        for name, cell in zip(function.__code__.co_freevars, function.__closure__ or ()):
            with suppress(ValueError):  # not assigned yet
                values[name] = cell.cell_contents
        return values

    def written_names(self) -> set[str]:
        """Its logs, counters, caches and scratch arrays."""
        names = {step.argval for step in self._steps if step.opname in ("STORE_GLOBAL", "STORE_DEREF")}
        names |= {step.argval for step, following in pairwise(self._steps) if _method(following) in _MUTATORS}
        for part in filter(None, map(_written_part, self._nodes)):
            names |= {each.id for each in ast.walk(part) if isinstance(each, ast.Name)}
        return names

    def read_names(self) -> set[str]:
        """Those whose content may reach the result, unlike a log's."""
        if not self._tree:
            pairs = pairwise(self._steps)
            return {step.argval for step, then in pairs if step.opname in _LOADS and _method(then) not in _LOGGERS}
        only_written = set()
        for node in self._nodes:
            match node:
                case ast.Expr(ast.Call(ast.Attribute(receiver, method))) if method in _WRITERS:
                    only_written.add(receiver)
                case ast.Subscript(receiver, ctx=ast.Store()) | ast.Attribute(receiver, ctx=ast.Store()):
                    only_written.add(receiver)
        names = (node for node in self._nodes if isinstance(node, ast.Name) and isinstance(node.ctx, ast.Load))
        return {node.id for node in names if node not in only_written}
