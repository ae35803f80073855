"""Wrappers that remember old results or old machine code, and how to build each one afresh around its function."""

from __future__ import annotations

import functools
import sys
import types
import uuid
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

_CachedFunction = type(functools.cache(len))
_METHODS = (types.FunctionType, property, staticmethod)
# Since Python 3.13 a class statement adds these, and Numba expects them.
_COMPILERS_NOTES = ("__firstlineno__", "__static_attributes__")


class Recipe(NamedTuple):
    """`build(*arguments)` gives an equivalent of an object, as in a `__reduce__` method."""

    build: Callable[..., Any]
    arguments: tuple[Any, ...]


def recipe_of(value: Any) -> Recipe | None:
    """Return how to build a wrapper without what it has cached or compiled; None for any other value."""
    if isinstance(value, _CachedFunction):
        return Recipe(_cached, (value.__wrapped__, value.cache_parameters()))
    if isinstance(value, functools.cached_property):
        return Recipe(functools.cached_property, (value.func,))
    if isinstance(value, staticmethod | classmethod):
        return Recipe(type(value), (value.__func__,))
    if isinstance(value, property):
        return Recipe(property, (value.fget, value.fset, value.fdel))
    if isinstance(value, types.MethodType):
        return Recipe(types.MethodType, (value.__func__, value.__self__))
    if isinstance(value, np.vectorize):
        return Recipe(np.vectorize, (value.pyfunc, value.otypes, None, value.excluded, value.cache, value.signature))
    if "numba" in sys.modules and isinstance(value, sys.modules["numba"].core.serialize.ReduceMixin):
        return Recipe(_compiled, (type(value), _numba_state(value)))
    if type(value).__name__ == "JitClassType":
        members = {name: each for kind in reversed(value.__mro__[1:]) for name, each in vars(kind).items()}
        methods: dict[str, Any] = {name: each for name, each in members.items() if isinstance(each, _METHODS)}
        methods |= {name: () for name in _COMPILERS_NOTES if name in members}
        fields = {name: _field_type(kind) for name, kind in value.class_type.struct.items()}
        return Recipe(_jitclass, (value.__name__, methods, fields))
    return None


def _field_type(kind: Any) -> Any:
    """Return a field's jitclass, or else its type as text. The type's own pickle differs between processes."""
    registered = sys.modules["numba"].extending.as_numba_type.lookup
    return next(each for each in registered if registered[each] == kind) if hasattr(kind, "class_type") else repr(kind)


def _jitclass(name: str, members: dict[str, Any], fields: dict[str, Any]) -> Any:
    import numba.experimental

    spec = {}
    for key, kind in fields.items():
        spec[key] = eval(kind, vars(numba.types)) if isinstance(kind, str) else kind.class_type.instance_type
    return numba.experimental.jitclass(type(name, (), members), spec)


def _cached(function: Callable[..., Any], parameters: dict[str, Any]) -> Any:
    return functools.lru_cache(**parameters)(function)


def _numba_state(value: Any) -> dict[str, Any]:
    """Return what Numba would pickle of a compiled function, less what depends on its earlier calls.

    Numba's own pickle has an id, by which a process finds the code that it compiled with the globals of that time.
    """
    state = dict(value._reduce_states())
    if "uuid" in state:
        state["uuid"] = None
    if "cache" in state:
        state["cache"] = False
    if "siglist" in state and not state["frozen"]:
        state["siglist"] = []
    if state.get("is_dynamic"):
        state["typesigs"] = []
    return state


def _compiled(kind: Any, state: dict[str, Any]) -> Any:
    if "uuid" in state:
        state = state | {"uuid": str(uuid.uuid4())}
    return kind._rebuild(**state)
