"""Which modules in memory are the user's own, and which of their values a function reads."""

from __future__ import annotations

import sys
import types
from collections.abc import Iterator
from contextlib import suppress
from functools import lru_cache
from pathlib import Path
from typing import Any, NamedTuple, cast

from campaigns._plugins import bytecode
from campaigns._plugins.sources import OURS, is_installed, local_home

#: A module's dictionary of global names.
Namespace = dict[str, Any]


class Binding(NamedTuple):
    """A global name that a function reads. With `is_path`, its value is a module of which only attributes are read."""

    namespace: Namespace
    name: str
    is_path: bool

    @property
    def value(self) -> Any:
        return self.namespace[self.name]


def is_own_namespace(namespace: Namespace) -> bool:
    """Return whether these are the globals of a notebook, a script or a local module, which workers may lack."""
    name = namespace.get("__name__") or "__main__"
    if name == "__main__" or getattr(sys.modules.get(name), "__dict__", None) is not namespace:
        return True
    top = name.partition(".")[0]
    if top in OURS or top in sys.stdlib_module_names:
        return False
    package = vars(sys.modules.get(top, sys.modules[name]))
    file = namespace.get("__file__") or package.get("__file__")
    if file:
        return file.endswith(".py") and not _is_installed_file(file, name.count("."))
    return not any(_is_installed_file(folder, 0) for folder in package.get("__path__", ()))


@lru_cache(maxsize=4096)
def _is_installed_file(file: str, depth: int) -> bool:
    """Return whether a module that lies `depth` packages deep belongs to an installed distribution."""
    path = Path(file).parent if Path(file).name == "__init__.py" else Path(file)
    return is_installed(path.parents[min(depth, len(path.parents) - 1)]) if path.parents else False


def is_own_module(value: Any) -> bool:
    return isinstance(value, types.ModuleType) and is_own_namespace(vars(value))


def is_importable(value: Any, name: str | None = None) -> bool:
    """Return whether a worker finds this very function, class or object by its name, in an installed package."""
    found = sys.modules.get(getattr(value, "__module__", None) or "")
    if found is None or is_own_module(found):
        return False
    for part in (name or getattr(value, "__qualname__", "")).split("."):
        found = getattr(found, part, None)
    return found is value


def is_own_class(value: Any) -> bool:
    """Return whether `value` is a class of a notebook, a script or a local module."""
    return isinstance(value, type) and (
        value.__module__ not in sys.modules or is_own_module(sys.modules[value.__module__])
    )


def all_bindings(module: types.ModuleType) -> list[Binding]:
    """Return all names of a module that is used as an object."""
    return [Binding(vars(module), name, is_path=False) for name in sorted(vars(module)) if not name.startswith("__")]


def bindings_of(function: types.FunctionType) -> Iterator[Binding]:
    """Yield the names in the user's modules that `function` reads: both `params` and `LEVEL` for `params.LEVEL`."""
    for dotted in sorted(bytecode.global_reads(function.__code__)):
        yield from _along(function.__globals__, dotted)


def _along(namespace: Namespace, dotted: tuple[str, ...]) -> Iterator[Binding]:
    name, *attributes = dotted
    if name not in namespace:
        if "__getattr__" in namespace:
            yield Binding(namespace, "__getattr__", is_path=False)
        return
    is_path = bool(attributes) and attributes[0] != "__dict__" and is_own_module(namespace[name])
    yield Binding(namespace, name, is_path)
    if is_path:
        yield from _along(namespace[name].__dict__, tuple(attributes))


def own_imports(function: types.FunctionType) -> Iterator[tuple[bytecode.ImportStatement, types.ModuleType]]:
    """Yield each import of a local module in the body of `function`, with the module that the statement gives."""
    for statement in bytecode.import_statements(function.__code__):
        top = statement.module.partition(".")[0]
        if statement.level == 0 and top not in sys.modules and not _is_local(top, function):
            continue
        with suppress(ImportError):  # the function may expect that
            run_import = cast(Any, function).__builtins__["__import__"]
            module = run_import(statement.module, function.__globals__, None, statement.names, statement.level)
            if is_own_module(module):
                yield statement, module


def _is_local(top: str, function: types.FunctionType) -> bool:
    return local_home(top, Path(function.__globals__.get("__file__") or "here").absolute().parent) is not None


def imported_bindings(statement: bytecode.ImportStatement, module: types.ModuleType) -> list[Binding]:
    """Return the names of `module` that an import statement within a function makes available."""
    if not statement.names:
        return all_bindings(module)
    return [Binding(vars(module), name, is_path=False) for name in statement.names if name in vars(module)]
