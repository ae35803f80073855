"""The top-level statements of a user's module, with the names that each one reads and writes."""

from __future__ import annotations

import ast
import copy
import symtable
from collections.abc import Iterator
from dataclasses import dataclass
from functools import lru_cache

from campaigns._plugins.sources import Extent, Source, absolute_module, outline

#: A name with its attributes. `helper.LEVEL` is ("helper", "LEVEL").
Dotted = tuple[str, ...]

_DEFINITIONS = (ast.FunctionDef, ast.AsyncFunctionDef)
_IMPORTS = (ast.Import, ast.ImportFrom)
# Code that uses one of these can reach any name of its module.
_REFLECTIVE = frozenset({"globals", "locals", "vars", "eval", "exec", "__import__"})


@dataclass(frozen=True, eq=False)
class Statement:
    """One top-level statement, such as a whole function definition.

    Attributes:
        module: The name of its module.
        meaning: Its syntax, without comments, docstrings and layout.
        extent: Its lines.
        binds: The global names that it assigns while the module is imported.
        modifies: The names whose objects it changes or calls for their effect, as in `x[0] = 1` and `x.sort()`.
        reads: The global and imported names that it reads, also within function bodies.
        evaluates: Those of `reads` that may be read while the module is imported, by a call or an in-place operation.
        imports: For each import within it, the local name and what that stands for. The name "*" is a star import.
        declares_global: The names in its `global` statements.
        is_constant: Whether all that it binds is immutable: functions, modules and literal numbers or strings.
        is_reflective: Whether it can reach names that it does not spell out, as with `globals()`.
    """

    module: str
    meaning: str
    extent: Extent
    binds: frozenset[str]
    modifies: frozenset[str]
    reads: frozenset[Dotted]
    evaluates: frozenset[Dotted]
    imports: tuple[tuple[str, Dotted], ...]
    declares_global: frozenset[str]
    is_constant: bool
    is_reflective: bool


@lru_cache(maxsize=4096)
def statements_of(source: Source) -> tuple[Statement, ...]:
    """Return the statements that run when the module is imported. `import a, b` counts as two."""
    nodes = [part for node in ast.parse(source.text, source.path).body for part in _effective_parts(node)]
    return tuple(_analysed(node, source) for node in nodes)


def _effective_parts(node: ast.stmt) -> Iterator[ast.stmt]:
    """Yield the parts of a statement that can affect a result."""
    if isinstance(node, _IMPORTS):
        for alias in node.names:
            single = copy.copy(node)
            single.names = [alias]
            yield single
    elif isinstance(node, ast.If) and ast.unparse(node.test) in ("__name__ == '__main__'", "'__main__' == __name__"):
        for alternative in node.orelse:
            yield from _effective_parts(alternative)
    elif outline(node) and not _is_plain_print(node):
        yield node


def _is_plain_print(node: ast.stmt) -> bool:
    """Return whether the statement is a `print` whose arguments call nothing."""
    calls = [ast.unparse(each.func) for each in ast.walk(node) if isinstance(each, ast.Call)]
    return isinstance(node, ast.Expr) and calls == ["print"]


def _analysed(node: ast.stmt, source: Source) -> Statement:
    imports = tuple(_imports(node, source))
    table = symtable.symtable(ast.unparse(node), source.path, "exec")
    binds = {each.get_name() for each in table.get_symbols() if each.is_assigned() or each.is_imported()}
    visible = set(_global_names(table)) | {name for name, _ in imports}

    reads = {dotted for dotted in _dotted_names(node) if dotted[0] in visible}
    immediate = list(_run_on_import(node))
    evaluates = {dotted for part in _active_parts(node, immediate) for dotted in _dotted_names(part)} & reads
    declared = {name for each in ast.walk(node) if isinstance(each, ast.Global) for name in each.names}
    first_line = min(each.lineno for each in (node, *getattr(node, "decorator_list", ())))
    return Statement(
        module=source.name,
        meaning=outline(node),
        extent=Extent(source.path, range(first_line, (node.end_lineno or node.lineno) + 1)),
        binds=frozenset(binds),
        modifies=frozenset(_modified_names(immediate)) & visible,
        reads=frozenset(reads),
        evaluates=frozenset(evaluates),
        imports=imports,
        declares_global=frozenset(declared),
        is_constant=_is_constant(node),
        is_reflective=any(dotted[0] in _REFLECTIVE or dotted[:2] == ("sys", "modules") for dotted in reads),
    )


def _global_names(table: symtable.SymbolTable) -> Iterator[str]:
    """Yield the names that may refer to globals, in a scope and in those within it."""
    for symbol in table.get_symbols():
        # A class body reads the global in `LEVEL = LEVEL`.
        if symbol.is_global() or table.get_type() != "function":
            yield symbol.get_name()
    for child in table.get_children():
        yield from _global_names(child)


def _dotted_names(node: ast.AST) -> Iterator[Dotted]:
    """Yield each name that the node reads or modifies, with the longest chain of attributes that follows it."""
    attributes: list[str] = []
    root = node
    while isinstance(root, ast.Attribute):
        attributes.insert(0, root.attr)
        root = root.value
    if isinstance(root, ast.Name):
        if attributes or isinstance(root.ctx, ast.Load):
            yield (root.id, *attributes)
        return
    if isinstance(root, ast.AugAssign) and isinstance(root.target, ast.Name):
        yield (root.target.id,)
    for child in ast.iter_child_nodes(root):
        yield from _dotted_names(child)


def _run_on_import(node: ast.AST) -> Iterator[ast.AST]:
    """Yield the node and all nodes within it, except for the bodies of functions."""
    yield node
    children: list[ast.AST] = list(ast.iter_child_nodes(node))
    if isinstance(node, _DEFINITIONS):
        children = [*node.decorator_list, node.args]
    for child in children:
        yield from _run_on_import(child)


def _active_parts(node: ast.stmt, immediate: list[ast.AST]) -> list[ast.AST]:
    """Return the parts of a statement that may change other objects while the module is imported."""
    if not isinstance(node, (*_DEFINITIONS, ast.ClassDef, ast.Assign, ast.AnnAssign)):
        return [node]
    if any(_modified_names(immediate)):
        return [node]
    parts: list[ast.AST] = [each for each in immediate if isinstance(each, ast.Call)]
    for each in immediate:
        parts += getattr(each, "decorator_list", ())
        parts += getattr(each, "bases", ())  # a base class may register its subclasses
    return parts


def _modified_names(immediate: list[ast.AST]) -> Iterator[str]:
    for node in immediate:
        is_store = isinstance(node, ast.Attribute | ast.Subscript) and not isinstance(node.ctx, ast.Load)
        is_bare_call = isinstance(node, ast.Expr) and isinstance(node.value, ast.Call)
        if is_store or is_bare_call:
            while isinstance(node, ast.Expr | ast.Attribute | ast.Subscript | ast.Call):
                node = node.func if isinstance(node, ast.Call) else node.value
            if isinstance(node, ast.Name):
                yield node.id


def _imports(node: ast.stmt, source: Source) -> Iterator[tuple[str, Dotted]]:
    for each in ast.walk(node):
        if isinstance(each, ast.Import):
            for alias in each.names:
                parts = tuple(alias.name.split("."))
                yield (alias.asname, parts) if alias.asname else (parts[0], parts[:1])
        elif isinstance(each, ast.ImportFrom) and (module := absolute_module(each, source)) is not None:
            for alias in each.names:
                yield ("*", tuple(module)) if alias.name == "*" else (alias.asname or alias.name, (*module, alias.name))


def _is_constant(node: ast.stmt) -> bool:
    if isinstance(node, ast.Assign | ast.AnnAssign):
        literal_parts = (ast.Constant, ast.Tuple, ast.UnaryOp, ast.BinOp, ast.operator, ast.unaryop, ast.Load)
        return node.value is None or all(isinstance(each, literal_parts) for each in ast.walk(node.value))
    return isinstance(node, (*_DEFINITIONS, *_IMPORTS))
