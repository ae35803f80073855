"""The sums behind a trial's metrics."""

from __future__ import annotations

import numpy as np

from msgamp._types import Array
from msgamp.kernels.jit import kernel

# Long enough to vectorise, and short enough that most chunks hold only silent devices.
_CHUNK = 128


@kernel
def squared_error(estimate: Array, truth: Array, mask: Array) -> float:
    """Return Σ |estimate − truth|² over (K, T, M), where `mask` (K, T) is set."""
    total = 0.0
    for k in range(mask.shape[0]):
        for t in range(mask.shape[1]):
            if mask[k, t]:
                for m in range(truth.shape[2]):
                    real = np.float64(estimate[k, t, m].real) - truth[k, t, m].real
                    imaginary = np.float64(estimate[k, t, m].imag) - truth[k, t, m].imag
                    total += real * real + imaginary * imaginary
    return total


@kernel
def row_energies(rows: Array, energies: Array) -> None:
    """Fill `energies` with Σ x² along each row of a float32 matrix, in float64."""
    for n in range(len(rows)):
        total = 0.0
        for c in range(rows.shape[1]):
            total += np.float64(rows[n, c]) * rows[n, c]
        energies[n] = total


@kernel
def count_above(values: Array, thresholds: Array, counts: Array) -> None:
    """Fill `counts` with how many of `values` lie above each of the ascending `thresholds`."""
    counts[:] = 0
    for first in range(0, len(values), _CHUNK):
        chunk = values[first : first + _CHUNK]
        for k in range(len(thresholds)):
            count = 0
            for i in range(len(chunk)):
                count += chunk[i] > thresholds[k]
            if count == 0:
                break
            counts[k] += count


@kernel
def count_runs(values: Array, bits: int) -> int:
    """Replace each run of equal `values` by value · 2^bits + its length, in place. Return the number of runs."""
    runs = 0
    previous = -1
    for index in range(len(values)):
        value = values[index]
        if value != previous:
            values[runs] = value << bits
            runs += 1
            previous = value
        values[runs - 1] += 1
    return runs
