"""What users' functions get in place of our own objects: copies that they may write to, and no way to the truth."""

from __future__ import annotations

import copy
import dataclasses
import itertools
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import partial
from typing import Any, TypeVar

import numpy as np

from msgamp._support.arrays import shaped
from msgamp._support.types import Array
from msgamp.problem import Observer, Problem, channels_shape, ignore

Value = TypeVar("Value")

_IMMUTABLE = (type(None), bool, int, float, complex, str, np.generic)
# The observers of the estimators that are running. An estimator's problem holds only the number of its observer.
_observers: dict[int, Observer] = {}
_observer_numbers = itertools.count()


def private_copy(value: Value) -> Value:
    """Return a deep copy of `value` whose arrays are writable. Functions are not copied.

    In-place NumPy such as `r = problem.y; r -= ...` then changes nothing else.

    >>> original = {"y": np.zeros(2)}
    >>> private_copy(original)["y"] += 1
    >>> original
    {'y': array([0., 0.])}
    """
    copied: Any = value
    if isinstance(copied, _IMMUTABLE) or (callable(copied) and not dataclasses.is_dataclass(copied)):
        return value
    if isinstance(copied, np.ndarray) and not copied.dtype.hasobject:
        copied = copied.copy(order="K")
    elif type(copied) is dict:
        copied = {name: private_copy(item) for name, item in copied.items()}
    elif type(copied) in (list, tuple):
        copied = type(copied)(private_copy(item) for item in copied)
    elif dataclasses.is_dataclass(value) and not isinstance(value, type) and hasattr(value, "__dict__"):
        copied = copy.copy(value)
        vars(copied).update(private_copy(vars(value)))
    else:
        copied = copy.deepcopy(value)
    return copied


def is_built_in(function: Any) -> bool:
    """Return whether `function`, or the function of a partial, is ours. Ours never write to their arguments."""
    function = getattr(function, "func", function)
    return str(getattr(function, "__module__", "")).startswith("msgamp.")


@contextmanager
def private_problem(problem: Problem) -> Iterator[Problem]:
    """Give a private copy of `problem` for a user's estimator.

    The real observer holds the true channels, and asks only for the rows of the active devices. So the copy's
    observer holds no reference to it, and asks for the rows of all devices.
    """
    if not problem.is_traced:
        yield private_copy(problem)
        return
    number = next(_observer_numbers)
    _observers[number] = problem.observe
    try:
        yield private_copy(dataclasses.replace(problem, observe=partial(_relay, number, problem.shape)))
    finally:
        del _observers[number]


def _relay(
    number: int, shape: tuple[int, int, int, int], rows: Callable[[Array], Array], node_updates: int, flops: float
) -> None:
    """Pass on an iteration of a user's estimator to the observer `number`."""

    def some_rows(devices: Array) -> Array:
        given = rows(np.arange(shape[0]))
        all_rows = shaped("an estimator's rows given to observe", given, channels_shape(given, shape), np.complex64)
        return all_rows[devices]

    _observers.get(number, ignore)(some_rows, node_updates, flops)
