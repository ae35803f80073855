"""One trial's row: the columns from which all metrics are formed."""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import Any

import numpy as np

from msgamp._support.arrays import shaped
from msgamp.estimates import Estimate
from msgamp.metrics.channels import channel_errors
from msgamp.metrics.registry import METRICS, Metric
from msgamp.models.draw import Draw
from msgamp.problem import Problem, channels_shape


def score(
    truth: Draw, estimate: Estimate, threshold: float, further: Sequence[Metric] = (), problem: Problem | None = None
) -> dict[str, Any]:
    """Return a trial's columns for the metrics of every model, and for `further` ones, which may take the `problem`.

    A trial has diverged if its output is not finite; it then scores as the zero estimate. It has also diverged if its
    error over all entries exceeds that of the zero estimate by more than the energy of an average frame.
    """
    devices = len(truth.gain)
    rows, window, antennas = truth.noise.shape
    has_channels = estimate.channels is not None
    channels = None
    if has_channels:
        shape = channels_shape(estimate.channels, (devices, rows, window, antennas))
        channels = shaped("an estimator's channels", estimate.channels, shape, np.complex64)
        if channels.ndim < truth.sender_channels.ndim:  # so that a user's metric can subtract the two
            channels = channels[:, None].repeat(rows, axis=1)
    activity = shaped("an estimator's activity", estimate.activity, (devices, window), np.float32)
    estimate = estimate.replace(channels=channels, activity=activity, threshold=threshold)

    row = dict(channel_errors(truth, estimate))
    lowest = float(activity.min())
    highest = float(activity.max())
    if not math.isfinite(lowest + highest) or (has_channels and not math.isfinite(row["error_all"])):
        return score(truth, _zero_estimate(estimate), threshold, further, problem) | {"diverged": 1, "not_finite": 1}
    if lowest < 0 or highest > 1:
        raise ValueError(f"an estimator's activity must lie in [0, 1], not in [{lowest:g}, {highest:g}]")

    usual = [metric for metric in METRICS.values() if not metric.given]
    measures = {metric.measure: metric.takes_problem for metric in (*usual, *further)}
    for measure, takes_problem in measures.items():
        if measure is None or measure is channel_errors:
            continue
        row |= measure(truth, estimate, problem) if takes_problem else measure(truth, estimate)

    mean_gain = truth.gain.sum() / truth.gain.size  # on so few values, `mean` takes longer
    frame_energy = mean_gain * truth.traffic.frame_length * antennas
    row["diverged"] = int(has_channels and row["error_all"] > row["energy"] + frame_energy)
    row["not_finite"] = 0
    return row


def _zero_estimate(estimate: Estimate) -> Estimate:
    """Return the estimate that declares no device active, in the form of `estimate`."""
    zero = Estimate(activity=np.zeros_like(estimate.activity), extras=estimate.extras)
    return zero.replace(
        channels=None if estimate.channels is None else np.zeros_like(estimate.channels),
        frames=None if estimate.frames is None else estimate.frames[:0],
    )
