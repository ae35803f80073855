"""Checks of the arrays that users give: the signal, the pilots, values per device, and what their code returns.

Each check returns its arrays in the shape that the algorithms expect, or raises a ValueError that says what is wrong.
"""

from __future__ import annotations

from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from msgamp._support.types import Array

# A product such as h · h* in single precision has an imaginary part of less than this, relative to its real part.
_IMAGINARY_ROUNDING = 1e-6


def shaped(name: str, values: Any, shape: tuple[int, ...], dtype: type) -> Array:
    """Return `values` as a C-ordered array of `dtype`. Raise ValueError if that, or `shape`, does not fit them."""
    if np.shape(values) != shape:
        raise ValueError(f"{name} must have shape {shape}, not {np.shape(values)}")
    if isinstance(values, np.ndarray) and values.dtype == dtype and values.flags.carray:
        return values
    if np.dtype(dtype).kind != "c":
        values = real_part(name, values)
    with np.errstate(over="ignore"):  # what float32 cannot hold becomes infinite
        return np.array(values, dtype, order="C")


def real_part(name: str, values: Any) -> Array:
    """Return real `values` as an array. Raise ValueError if their imaginary part is more than rounding."""
    values = np.asarray(values)
    if values.dtype.kind != "c":
        return values
    finite = values[np.isfinite(values)]
    if abs(finite.imag).max(initial=0) > _IMAGINARY_ROUNDING * abs(finite.real).max(initial=0):
        raise ValueError(f"{name} must be real, not complex: take its magnitude or its real part, whichever you mean")
    return values.real


def finite_array(name: str, values: ArrayLike) -> Array:
    """Return `values` as an array, which must hold finite numbers and not be empty. `name` is for messages."""
    array = np.asarray(values)
    if array.dtype.kind not in "biufc":
        raise ValueError(f"{name} must hold numbers, not {array.dtype}")
    if array.size == 0:
        raise ValueError(f"{name} is empty: its shape is {array.shape}")
    # The sum of squares is a fast test. It can also overflow, so the values are checked singly if it fails.
    if array.dtype.kind in "fc" and not np.isfinite(np.vdot(array, array)):
        is_finite = np.isfinite(array)
        if not is_finite.all():
            index = np.unravel_index(is_finite.argmin(), array.shape)
            raise ValueError(f"{name} holds NaN or infinity, first at index {tuple(map(int, index))}")
    return array


def signal_arrays(y: ArrayLike, pilots: ArrayLike, max_delay: int = 0) -> tuple[Array, Array]:
    """Return the checked signal as (L + D, T, M) and the checked pilots as (L, N), where D is `max_delay`."""
    y = finite_array("y", y)
    pilots = finite_array("pilots", pilots)
    if y.ndim not in (2, 3) or pilots.ndim != 2 or len(y) != len(pilots) + max_delay:
        rows = f"L + {max_delay}" if max_delay else "L"
        raise ValueError(
            f"y must be ({rows}, T, M) and pilots (L, N) with the same L, not {y.shape} and {pilots.shape}"
        )
    # Only a pilot that begins with zero can be all zero, so the others need not be read.
    candidates = np.flatnonzero(pilots[0] == 0)
    all_zero = candidates[~pilots[:, candidates].any(axis=0)]
    if len(all_zero):
        raise ValueError(f"the pilot of device {all_zero[0]} (counted from 0) is all zero")
    return np.atleast_3d(y), pilots


def per_device(name: str, values: ArrayLike, devices: int) -> Array:
    """Return a positive scalar, or a vector with a positive value for each device, as an array (N,)."""
    plain = np.asarray(values)
    if plain.dtype == float and plain.shape in ((), (devices,)) and 0 < plain.min() <= plain.max() < np.inf:
        return np.full(devices, plain)  # the usual case, at a third of the cost
    array = np.squeeze(finite_array(name, values))
    if array.shape not in ((), (devices,)):
        raise ValueError(f"{name} must be a scalar or have one value per device ({devices}), not {array.shape}")
    if array.imag.any() or (array.real <= 0).any():
        raise ValueError(f"{name} must be real and above 0")
    return np.full(devices, array.real, np.float64)


def per_link(values: ArrayLike, devices: int, access_points: int | None) -> Array:
    """Return the large-scale fading β as (N,), or as (N, A) if there are A > 1 access points.

    If `access_points` is None, A is the length of the second axis of `values`. A scalar, or one value for each device,
    applies to all access points.
    """
    shape = np.shape(values)
    is_matrix = len(shape) == 2 and shape[0] == devices and shape[1] > 1
    if is_matrix and access_points in (None, shape[1]):
        links = devices * shape[1]
        return per_device("gain", np.ravel(values), links).reshape(shape)
    gain = per_device("gain", values, devices)
    if access_points is None or access_points == 1:
        return gain
    return np.repeat(gain[:, None], access_points, axis=1)
