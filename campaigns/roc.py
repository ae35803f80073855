"""The receiver operating characteristic (ROC): the missed-detection rate against the false-alarm rate.

Each trial gives a histogram of the activity scores of its active and its silent devices. The sum of these histograms
gives both rates at every threshold. The confidence interval of a metric that is read off the curve comes from a
jackknife: the trials are dealt into groups, and the metric is computed again without each group in turn.
"""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np

from campaigns.intervals import FEWEST_DIFFERING, Interval, gamma_interval, quantile
from msgamp._types import Array
from msgamp.metrics import Metric
from msgamp.metrics.ranking import COUNT_BITS, edges_of

#: The number of groups of the jackknife. Trial i belongs to group i mod GROUPS. It is part of the stored format.
GROUPS = 32
# Each bin of the scores has a count for the silent devices of each group, and one for the active devices.
_PLACES_PER_BIN = 2 * GROUPS
_COUNT_MASK = (1 << COUNT_BITS) - 1


class _Jackknife(NamedTuple):
    """A metric of all trials, the same metric without each group in turn, and the number of active scores."""

    value: float
    without_each_group: Array
    active_scores: float


@dataclass(frozen=True)
class Histogram:
    """A sparse histogram of activity scores. Histograms can be added, and their sum is exact.

    Attributes:
        trials: The number of trials that it covers.
        places: The occupied places in ascending order. A place is (2 · bin + active) · GROUPS + group.
        counts: The number of scores at each of those places.

    >>> from msgamp.metrics.ranking import bins_of
    >>> scores, active = np.array([0.1, 0.2, 0.3, 0.4]), np.array([0, 1, 0, 1])
    >>> one = ((2 * bins_of(scores) + active) << COUNT_BITS) + 1
    >>> _, false_alarm, missed = Histogram.of([0], [one]).curve()
    >>> false_alarm.tolist(), missed.tolist()
    ([0.0, 0.0, 0.5, 0.5, 1.0], [1.0, 0.5, 0.5, 0.0, 0.0])
    """

    trials: int = 0
    places: Array = field(default_factory=lambda: np.zeros(0, np.int64))
    counts: Array = field(default_factory=lambda: np.zeros(0, np.int64))

    @classmethod
    def of(cls, trials: Any, column: Any) -> Histogram:
        """Return the histogram of some trials, from their numbers and their column `score_counts`.

        Trials without a value in that column are left out.
        """
        histograms = []
        groups = []
        for trial, histogram in zip(trials, column, strict=True):
            if histogram is not None and len(histogram):
                histograms.append(histogram)
                groups.append(int(trial) % GROUPS)
        if not histograms:
            return cls()
        entries = np.concatenate(histograms)
        entry_groups = np.repeat(groups, [len(histogram) for histogram in histograms])
        places = (entries >> COUNT_BITS) * GROUPS + entry_groups
        return cls._merged(len(histograms), places, entries & _COUNT_MASK)

    @classmethod
    def _merged(cls, trials: int, places: Array, counts: Array) -> Histogram:
        """Return the histogram in which the counts of equal places are added up."""
        distinct_places, index = np.unique(places, return_inverse=True)
        return cls(trials, distinct_places, np.bincount(index, counts).astype(np.int64))

    def __add__(self, other: Histogram) -> Histogram:
        if not other.trials:
            return self
        places = np.concatenate([self.places, other.places])
        counts = np.concatenate([self.counts, other.counts])
        return self._merged(self.trials + other.trials, places, counts)

    def above(self) -> tuple[Array, Array]:
        """Return the thresholds in descending order from infinity, and the number of scores that reach each.

        The counts have the shape (2, GROUPS, thresholds), with the silent devices first and the active ones second.
        """
        bins = self.places // _PLACES_PER_BIN
        negated_bins, index = np.unique(-bins, return_inverse=True)
        thresholds = np.append(np.inf, edges_of(-negated_bins))
        counts = np.zeros((_PLACES_PER_BIN, len(thresholds)))
        counts[self.places % _PLACES_PER_BIN, index + 1] = self.counts
        return thresholds, counts.cumsum(axis=1).reshape(2, GROUPS, -1)

    def curve(self) -> tuple[Array, Array, Array]:
        """Return the thresholds, and the false-alarm rate and the missed-detection rate at each."""
        thresholds, counts = self.above()
        false_alarm, missed = _rates(counts.sum(axis=1))
        return thresholds, false_alarm, missed

    def read(self, metric: Metric, reading: Mapping[str, Any], frame_length: int) -> Interval:
        """Return a metric of the kind "roc" with its interval. `reading` has the values of the metric's keys."""
        value, without_each_group, active_scores = self._jackknife(metric, reading)
        if np.isnan(value):
            return Interval(np.nan, np.nan, np.nan)
        variance = _jackknife_variance(without_each_group)
        burst = frame_length / active_scores
        return gamma_interval(value, variance, units=len(without_each_group), burst=burst, most=1)

    def _jackknife(self, metric: Metric, reading: Mapping[str, Any]) -> _Jackknife:
        """Compute a metric from all trials, and again without each group that has scores."""
        _, counts = self.above()
        total = counts.sum(axis=1)
        # Every score reaches the last threshold, so the last counts are the numbers of silent and active scores.
        occupied_groups = np.flatnonzero(counts[:, :, -1].any(axis=0))
        without_each = [_read_off(metric, reading, total - counts[:, group]) for group in occupied_groups]
        return _Jackknife(_read_off(metric, reading, total), np.array(without_each), total[1, -1])


def _read_off(metric: Metric, reading: Mapping[str, Any], counts: Array) -> float:
    """Return a metric of the curve that `counts` give, or NaN if there are no silent or no active scores."""
    assert metric.read
    if not counts[:, -1].all():
        return np.nan
    false_alarm, missed = _rates(counts)
    key_values = [reading[key] for key in metric.keys]
    return metric.read(false_alarm, missed, *key_values)


def _rates(counts: Array) -> tuple[Array, Array]:
    """Return the false-alarm and missed-detection rates, from the numbers of scores that reach each threshold."""
    silent, active = counts
    with np.errstate(invalid="ignore"):
        return silent / silent[-1], 1 - active / active[-1]


def _jackknife_variance(without_each_group: Array) -> float:
    """Return (n − 1) / n · Σ (θ_g − mean θ)², where θ_g is the estimate without group g of n."""
    return float((len(without_each_group) - 1) * without_each_group.var())


def paired_difference(
    metric: Metric,
    first: Histogram,
    second: Histogram,
    reading: Mapping[str, Any],
    frame_length: int,
    confidence: float = 0.95,
) -> Interval:
    """Return a metric of `first` minus that of `second`, with its interval. Both are histograms of the same trials.

    The limits are NaN if there are too few groups, or if the two together have too few missed frames.
    """
    one = first._jackknife(metric, reading)
    other = second._jackknife(metric, reading)
    difference = one.value - other.value
    groups = len(one.without_each_group)
    burst = frame_length / max(one.active_scores, 1)  # what one missed frame adds to the rate
    missed_frames = (one.value + other.value) / burst
    if np.isnan(missed_frames) or missed_frames < FEWEST_DIFFERING or groups < FEWEST_DIFFERING:
        return Interval(difference, np.nan, np.nan)
    variance = _jackknife_variance(one.without_each_group - other.without_each_group)
    margin = quantile(groups, confidence) * variance**0.5 + burst
    return Interval(difference, float(difference - margin), float(difference + margin))
