"""The energy and the power of signals."""

from __future__ import annotations

import numpy as np

from msgamp._support.types import Array

#: A floor for a divisor that is 0 where a signal is absent. It is far below any energy of samples that are scaled to
#: about 1, and float32 can hold both it and its inverse.
LEAST_ENERGY = 1e-30
#: The same for an energy whose inverse is then multiplied by further large factors in float32.
LEAST_ATOM_ENERGY = 1e-20
#: The least probability whose logarithm is taken. It is just within the range of float64.
LEAST_PROBABILITY = 1e-300


def energy(values: Array, axis: int | None = None) -> Array:
    """Return |values|² of each entry, or its sum along `axis`, for which the values must be complex.

    >>> energy(np.array([3 + 4j, 1j])).tolist(), energy(np.array([3 + 4j, 1j]), axis=0).item()
    ([25.0, 1.0], 26.0)
    """
    if axis is None:
        return values.real**2 + values.imag**2
    # A product of the real and imaginary parts with themselves needs no array of the squares, and is much faster.
    parts = np.ascontiguousarray(values).view(values.real.dtype)
    axes = list(range(values.ndim))
    kept = [each for each in axes if each != axes[axis]]
    sums = np.einsum(parts, axes, parts, axes, kept)
    return sums if axes[axis] == axes[-1] else sums[..., ::2] + sums[..., 1::2]


def power(values: Array) -> Array:
    """Return the mean of |values|² along the last axis."""
    if values.shape[-1] == 1:  # NumPy's mean over a short axis is slow
        return energy(values[..., 0])
    return energy(values).mean(axis=-1)
