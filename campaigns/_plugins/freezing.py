"""A snapshot of a function in memory, with the present values of all that it reads, for workers to run."""

from __future__ import annotations

import builtins
import io
import marshal
import sys
import types
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from functools import partial
from typing import Any

import cloudpickle

from campaigns._plugins import namespaces
from campaigns._plugins.bytecode import ImportStatement
from campaigns._plugins.inventory import Inventory, cell_values
from campaigns._plugins.namespaces import Binding, Namespace
from campaigns._plugins.usage import Usage
from campaigns._plugins.wrappers import recipe_of

_FUNCTION_ATTRIBUTES = ("__defaults__", "__kwdefaults__", "__qualname__", "__module__", "__dict__")
_IMPORTS = "__frozen_imports__"


@dataclass(frozen=True)
class Frozen:
    """How to get a function's pickle, which is never stored, and what the function uses."""

    fetch: Callable[[], bytes]
    usage: Usage


def freeze(function: Callable[..., Any], inventory: Inventory) -> Frozen:
    """Return a snapshot of `function`, whose `inventory` has no obstacles."""
    file = io.BytesIO()
    with _classes_by_value(inventory.classes):
        _Pickler(file).dump(function)
    return Frozen(file.getvalue, inventory.usage)


@contextmanager
def _classes_by_value(classes: list[type]) -> Iterator[None]:
    """Make cloudpickle copy these classes. Otherwise it would name them, and a worker would import their files."""
    names = {kind.__module__ for kind in classes} - cloudpickle.list_registry_pickle_by_value()
    modules = [sys.modules[name] for name in names if name in sys.modules]
    for module in modules:
        cloudpickle.register_pickle_by_value(module)
    try:
        yield
    finally:
        for module in modules:
            cloudpickle.unregister_pickle_by_value(module)


@dataclass(eq=False)
class _ModuleCopy:
    """In a pickle, this stands for the copy of one of the user's modules. It starts empty."""

    name: str


class _Pickler(cloudpickle.Pickler):
    """Copies the user's modules with only the names that are read, and wrappers without their caches."""

    def __init__(self, file: io.BytesIO) -> None:
        super().__init__(file)
        self._copies: dict[int, _ModuleCopy] = {}

    def reducer_override(self, value: Any) -> Any:
        if isinstance(value, _ModuleCopy):
            return _empty_module, (value.name,)
        if isinstance(value, types.CodeType):  # cloudpickle would drop the name of its file
            return marshal.loads, (marshal.dumps(value),)
        if isinstance(value, types.CellType):
            return _empty_cell, (), cell_values(value), None, None, _fill_cell
        if namespaces.is_own_module(value):
            assignments = self._assignments(namespaces.all_bindings(value))
            return _same, (self._copy_of(vars(value)),), assignments, None, None, _assign
        if (recipe := recipe_of(value)) and not namespaces.is_importable(value):
            return tuple(recipe)
        if namespaces.is_own_class(value):
            return _as_new_class(super().reducer_override(value))
        if isinstance(value, types.FunctionType) and not namespaces.is_importable(value):
            return self._reduce_function(value)
        return super().reducer_override(value)

    def _copy_of(self, namespace: Namespace) -> _ModuleCopy:
        return self._copies.setdefault(id(namespace), _ModuleCopy(namespace.get("__name__") or "__main__"))

    def _assignments(self, bindings: list[Binding]) -> list[tuple[_ModuleCopy, str, Any]]:
        return [
            (self._copy_of(each.namespace), each.name, self._copy_of(vars(each.value)) if each.is_path else each.value)
            for each in bindings
        ]

    def _reduce_function(self, function: types.FunctionType) -> tuple[Any, ...]:
        """Pickle a function in two steps, the code and then the values, because a value may refer to the function."""
        home: Any = self._copy_of(function.__globals__)
        bindings: list[Binding] = []
        imports = {}
        if namespaces.is_own_namespace(function.__globals__):
            bindings += namespaces.bindings_of(function)
            for statement, module in namespaces.own_imports(function):
                bindings += namespaces.imported_bindings(statement, module)
                imports[statement] = self._copy_of(vars(module))
        else:
            home = sys.modules[function.__globals__["__name__"]]
        arguments = (function.__code__, home, function.__name__, function.__closure__)
        attributes = {name: getattr(function, name) for name in _FUNCTION_ATTRIBUTES}
        return _bare_function, arguments, (attributes, self._assignments(bindings), imports), None, None, _complete


def _as_new_class(reduced: Any) -> Any:
    """Remove the id of a class from cloudpickle's recipe, in which it is the last argument but one.

    With the id, unpickling in this process would return the user's own class, and overwrite its methods.
    """
    if reduced is NotImplemented:
        return reduced
    build, arguments, *rest = reduced
    return build, (*arguments[:-2], None, arguments[-1]), *rest


# The functions below run when the snapshot is unpickled.


def _same(value: Any) -> Any:
    return value


def _empty_cell() -> types.CellType:
    return types.CellType()


def _fill_cell(cell: types.CellType, values: tuple[Any, ...]) -> None:
    if values:
        cell.cell_contents = values[0]


def _empty_module(name: str) -> types.ModuleType:
    module = types.ModuleType(name)
    imports: dict[ImportStatement, types.ModuleType] = {}
    vars(module)[_IMPORTS] = imports
    vars(module)["__builtins__"] = {**vars(builtins), "__import__": partial(_import, imports)}
    return module


def _import(
    imports: dict[ImportStatement, types.ModuleType],
    name: str,
    globals: Any = None,
    locals: Any = None,
    fromlist: Any = (),
    level: int = 0,
) -> Any:
    """Run an import statement, for which the copies of local modules come first."""
    copy = imports.get(ImportStatement(name, tuple(fromlist or ()), level))
    return copy or builtins.__import__(name, globals, locals, fromlist, level)


def _assign(_: Any, assignments: list[tuple[types.ModuleType, str, Any]]) -> None:
    for module, name, value in assignments:
        setattr(module, name, value)


def _bare_function(code: types.CodeType, home: types.ModuleType, name: str, closure: Any) -> types.FunctionType:
    return types.FunctionType(code, vars(home), name, None, closure)


def _complete(function: types.FunctionType, state: tuple[Any, Any, Any]) -> None:
    attributes, assignments, imports = state
    for name, value in attributes.items():
        setattr(function, name, value)
    _assign(function, assignments)
    if imports:
        function.__globals__[_IMPORTS].update(imports)
