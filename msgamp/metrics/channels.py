"""How far the channel estimates are from the truth."""

from __future__ import annotations

import math
from typing import Any

import numpy as np

from msgamp import kernels
from msgamp._support.arrays import shaped
from msgamp._support.types import Array
from msgamp.estimates import Estimate
from msgamp.metrics.registry import ON_REQUEST, Metric, measures
from msgamp.models.draw import Draw
from msgamp.problem import channels_shape

_COLUMNS = ("error", "energy", "frame_error", "frame_energy", "error_all")


def _comparable(estimated: Array, true: Array) -> tuple[Array, Array]:
    """Return both as (·, T, columns). If either differs between the L rows of y, those are L·M, scaled by 1/√L."""
    if estimated.ndim == true.ndim == 3:
        return estimated, true
    rows = (estimated if estimated.ndim == 4 else true).shape[1]

    def per_row(channels: Array) -> Array:
        count, window, antennas = len(channels), *channels.shape[-2:]
        spread = np.broadcast_to(channels if channels.ndim == 4 else channels[:, None], (count, rows, window, antennas))
        return np.ascontiguousarray(spread.swapaxes(1, 2) / np.float32(rows**0.5)).reshape(
            count, window, rows * antennas
        )

    return per_row(estimated), per_row(true)


def active_error(truth: Draw, rows: Array) -> float:
    """Return the squared error of the senders' `rows` on the active entries. If it is not finite, return that of 0."""
    shape = channels_shape(rows, (len(truth.senders), *truth.noise.shape))
    rows = shaped("an estimator's rows given to observe", rows, shape, np.complex64)
    return unchecked_active_error(truth, rows)


def unchecked_active_error(truth: Draw, rows: Array) -> float:
    """Do as `active_error` for `rows` that have the right shape, and are complex64 in C order."""
    error = kernels.scoring.squared_error(*_comparable(rows, truth.sender_channels), truth.sender_support)
    return error if math.isfinite(error) else unchecked_active_error(truth, np.zeros_like(rows))


@measures(
    Metric("nmse_db", "NMSE per symbol (dB)", "decibels", ("error", "energy")),
    Metric("nmse_frame_db", "NMSE per frame (dB)", "decibels", ("frame_error", "frame_energy")),
    Metric("nmse_all_db", "NMSE over all entries (dB)", "decibels", ("error_all", "energy")),
)
def channel_errors(truth: Draw, estimate: Estimate) -> dict[str, Any]:
    """Return Σ |Ĥ − H|² and Σ |H|² on the active entries and on complete frames, and the error on all entries.

    An estimate without channels has no NMSE, and all these are NaN.
    """
    if estimate.channels is None:
        return dict.fromkeys(_COLUMNS, math.nan)
    sums = np.zeros(len(_COLUMNS))
    estimated, true = _comparable(estimate.channels, truth.sender_channels)
    kernels.scoring.channel_sums(estimated, truth.senders, true, truth.sender_support, truth.sender_complete, sums)
    return dict(zip(_COLUMNS, sums.tolist(), strict=True))


@measures(
    Metric(
        "nmse_mean_db",
        "Mean of the trials' NMSEs (dB)",
        "decibels",
        ("nmse_of_trial", "nmse_is_defined"),
        given=ON_REQUEST,
        reserved=False,
    )
)
def nmse_of_trial(truth: Draw, estimate: Estimate) -> dict[str, Any]:
    """Return the trial's own NMSE over all entries, which some papers average. A silent trial is left out."""
    sums = channel_errors(truth, estimate)
    if sums["energy"] == 0:
        return {"nmse_of_trial": 0.0, "nmse_is_defined": 0}
    return {"nmse_of_trial": sums["error_all"] / sums["energy"], "nmse_is_defined": 1}
