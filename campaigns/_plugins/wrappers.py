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
    return None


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
