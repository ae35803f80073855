"""One trial's score: the sums from which NMSE and error rates are formed."""

from __future__ import annotations

import math
from dataclasses import replace
from typing import Any

import numpy as np

from msgamp.kernels.scoring import count_above, row_energies, squared_error
from msgamp.problem import ROC_THRESHOLDS, Array, Estimate
from msgamp.scenario import Draw

_ROC = np.array(ROC_THRESHOLDS, np.float32)


def active_error(truth: Draw, rows: Array) -> float:
    """The squared error on active entries, from the senders' rows; that of a zero estimate if not finite."""
    rows = _shaped("rows given to observe", rows, truth.sender_channels.shape, np.complex64)
    error = squared_error(rows, truth.sender_channels, truth.sender_support)
    return error if math.isfinite(error) else active_error(truth, np.zeros_like(rows))


def score(truth: Draw, estimate: Estimate, threshold: float) -> dict[str, Any]:
    """Compare an estimate with the truth.

    A trial has diverged if its output is not finite, and it then scores as the zero estimate; or if
    its error over all entries exceeds the zero estimate's by more than the energy of a mean frame.
    """
    devices, (_, window, antennas) = len(truth.gain), truth.signal.shape
    channels = _shaped("channels", estimate.channels, (devices, window, antennas), np.complex64)
    activity = _shaped("activity", estimate.activity, (devices, window), np.float32)
    energies = np.empty(devices)
    row_energies(channels.view(np.float32).reshape(devices, -1), energies)
    lowest, highest = float(activity.min()), float(activity.max())
    if not math.isfinite(energies.sum() + lowest + highest):
        zero = replace(estimate, channels=np.zeros_like(channels), activity=np.zeros_like(activity))
        return {**score(truth, zero, threshold), "diverged": 1}
    if lowest < 0 or highest > 1:
        raise ValueError(f"an estimator's activity must lie in [0, 1], not in [{lowest:g}, {highest:g}]")

    rows, true_rows, support = channels[truth.senders], truth.sender_channels, truth.sender_support
    energies[truth.senders] = 0
    nothing = np.zeros_like(rows)
    error, energy = squared_error(rows, true_rows, support), squared_error(nothing, true_rows, support)
    error_all = error + squared_error(rows, true_rows, ~support) + float(energies.sum())
    on_active = activity[truth.senders][support]
    declared, found = np.empty((2, len(_ROC)), np.int64)
    count_above(activity.reshape(-1), _ROC, declared)
    count_above(on_active, _ROC, found)
    hits = np.count_nonzero(on_active > threshold)
    return {
        "error": error,
        "energy": energy,
        "frame_error": squared_error(rows, true_rows, truth.sender_complete),
        "frame_energy": squared_error(nothing, true_rows, truth.sender_complete),
        "error_all": error_all,
        "active_symbols": len(on_active),
        "silent_symbols": activity.size - len(on_active),
        "misses": len(on_active) - hits,
        "false_alarms": np.count_nonzero(activity > threshold) - hits,
        "diverged": int(error_all > energy + truth.gain.mean() * truth.traffic.frame_length * antennas),
        "roc_misses": len(on_active) - found,
        "roc_false_alarms": declared - found,
    }


def _shaped(name: str, values: Array, shape: tuple[int, ...], dtype: type) -> Array:
    if np.shape(values) != shape:
        raise ValueError(f"an estimator's {name} must have shape {shape}, not {np.shape(values)}")
    if isinstance(values, np.ndarray) and values.dtype == dtype and values.flags.carray:
        return values
    with np.errstate(over="ignore"):  # what float32 cannot hold has diverged
        return np.array(values, dtype, order="C")
