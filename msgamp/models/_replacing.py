"""Checks of what users' models put into a draw."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

import numpy as np

from msgamp._support.arrays import shaped
from msgamp._support.types import Array, Named


def checked_array(name: str, values: Any, model: Array) -> Array:
    """Return a copy of a user's array, or raise ValueError unless it is finite and fits `model` in shape and type."""
    if np.iscomplexobj(values) and model.dtype.kind != "c":
        raise ValueError(f"{name} must be real")
    array = shaped(name, values, model.shape, model.dtype.type).copy()
    if not np.isfinite(array).all():
        raise ValueError(f"{name} holds NaN or infinity")
    return array


def named_values(argument: str, values: Any) -> Named:
    """Return a user's named values, or raise ValueError if they are not a dictionary with names as its keys."""
    if values is None:
        return {}
    if not isinstance(values, Mapping) or not all(isinstance(name, str) for name in values):
        raise ValueError(f'{argument} must be a dictionary of values by name, such as {{"bits": bits}}')
    return values


def named_signals(observations: Any) -> dict[str, Array]:
    """Return a user's observations as checked complex64 arrays."""
    signals = {}
    for name, values in named_values("observations", observations).items():
        if np.asarray(values).dtype.kind not in "biufc":
            raise ValueError(f"observations[{name!r}] must be an array of numbers; other values belong in side_info")
        signals[name] = checked_array(f"observations[{name!r}]", values, np.empty(np.shape(values), np.complex64))
    return signals
