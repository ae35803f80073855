"""Copies for users' functions, so that in-place NumPy such as `r = problem.y; r -= ...` changes nothing else."""

from __future__ import annotations

import copy
import dataclasses
from typing import Any, TypeVar

import numpy as np

Value = TypeVar("Value")


def private_copy(value: Value) -> Value:
    """Return `value` with a writable copy of each array in it, at any depth of dataclasses, dicts, lists and tuples.

    >>> original = {"y": np.zeros(2)}
    >>> private_copy(original)["y"] += 1
    >>> original
    {'y': array([0., 0.])}
    """
    copied: Any = value
    if isinstance(copied, np.ndarray):
        copied = copied.copy(order="K")
    elif type(copied) is dict:
        copied = {name: private_copy(item) for name, item in copied.items()}
    elif type(copied) in (list, tuple):
        copied = type(copied)(private_copy(item) for item in copied)
    elif dataclasses.is_dataclass(value) and not isinstance(value, type) and hasattr(value, "__dict__"):
        copied = copy.copy(value)
        vars(copied).update(private_copy(vars(value)))
    return copied


def is_built_in(function: Any) -> bool:
    """Whether `function`, or the function of a partial, is one of ours. Those never write to their arguments."""
    function = getattr(function, "func", function)
    return str(getattr(function, "__module__", "")).startswith("msgamp.")
