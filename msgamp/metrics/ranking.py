"""How well the score ranks the devices, whatever the threshold."""

from __future__ import annotations

from typing import Any

import numpy as np

from msgamp import kernels
from msgamp._support.arrays import shaped
from msgamp._support.types import Array
from msgamp.estimates import Estimate
from msgamp.keys import Key, number
from msgamp.metrics.decisions import has_right_atom
from msgamp.metrics.registry import Metric, measures
from msgamp.models.draw import Draw

#: A trial's histogram is a list of (2 · bin + active) · 2^COUNT_BITS + count.
COUNT_BITS = 32
_SIGN = 1 << 15


def _scores(truth: Draw, estimate: Estimate) -> Array:
    score = shaped("an estimator's score", estimate.score, estimate.activity.shape, np.float64)
    if np.isnan(score).any():
        raise ValueError("an estimator's score holds NaN")
    return score


@measures(
    Metric("missed_top_k", "Missed-detection rate (top K)", "rate", ("top_k_misses", "active_symbols"), given="slot"),
    Metric(
        "exact_recovery", "Exact recovery", "rate", ("inexact", "ranked"), per_frame=True, complement=True, given="slot"
    ),
)
def top_k(truth: Draw, estimate: Estimate) -> dict[str, Any]:
    """Count the active devices that are not among the K highest scores of their interval. K is their true number."""
    score = _scores(truth, estimate)
    support = truth.support
    lowest_active_score = score.min(axis=0, where=support, initial=np.inf)
    is_contender = score >= lowest_active_score  # no other device can be among the K

    if np.count_nonzero(is_contender) == np.count_nonzero(
        support
    ):  # no silent device reaches an active one, as in most trials
        is_right = truth.dictionary.has_right_atom(estimate, truth.senders, truth.truth)
        misses = int(np.count_nonzero(truth.sender_support[~is_right]))
        return {"top_k_misses": misses, "inexact": int(misses > 0), "ranked": 1}

    devices, intervals = np.nonzero(is_contender)
    tie_breaker = truth.generator("ties").random(len(score))
    order = np.lexsort((tie_breaker[devices], -score[devices, intervals], intervals))
    devices = devices[order]
    intervals = intervals[order]
    rank = np.arange(len(order)) - np.searchsorted(intervals, intervals)
    is_chosen = rank < support.sum(axis=0)[intervals]

    hits = support[devices[is_chosen], intervals[is_chosen]] & has_right_atom(truth, estimate)[devices[is_chosen]]
    misses = int(support.sum() - hits.sum())
    return {"top_k_misses": misses, "inexact": int(misses > 0), "ranked": 1}


def bins_of(score: Array) -> Array:
    """Return each score's bin on a fixed grid of 128 to an octave: the first 16 bits of its float32, in order."""
    with np.errstate(over="ignore"):
        bits = (score.astype(np.float32) + np.float32(0)).view(np.uint32).astype(np.int64) >> 16  # −0 is 0
    return np.where(bits < _SIGN, bits + _SIGN, 2 * _SIGN - 1 - bits)


def edges_of(bins: Array) -> Array:
    """Return the least score of each bin, to within a bin's width below 0.

    >>> edges_of(bins_of(np.array([-3.0, 0, 1.004]))).tolist()
    [-3.0, 0.0, 1.0]
    """
    bits = np.where(bins >= _SIGN, bins - _SIGN, 2 * _SIGN - 1 - bins)
    return (bits << 16).astype(np.uint32).view(np.float32)


def equal_error(false_alarm: Array, missed: Array) -> float:
    """Return the rate at which the two cross. Along the curve `false_alarm` rises from 0 to 1, and `missed` falls."""
    return float(np.interp(0, false_alarm - missed, missed))


def missed_at(false_alarm: Array, missed: Array, target_pfa: float) -> float:
    """Return the missed-detection rate at a false-alarm rate."""
    return float(np.interp(target_pfa, false_alarm, missed))


_TARGET = Key(1e-3, number(0, 1, "()"), "the false-alarm rate of missed_at_pfa", sweeps=False)


@measures(
    Metric("equal_error", "Equal-error rate", "roc", ("score_counts",), given="slot", read=equal_error),
    Metric(
        "missed_at_pfa",
        "Missed-detection rate at a fixed false-alarm rate",
        "roc",
        ("score_counts",),
        given="slot",
        read=missed_at,
        keys={"target_pfa": _TARGET},
    ),
)
def score_counts(truth: Draw, estimate: Estimate) -> dict[str, Any]:
    """Return the histograms of the active and the silent devices' scores, without their empty bins."""
    score = _scores(truth, estimate)
    is_right = has_right_atom(truth, estimate)
    if not is_right.all():  # a wrong atom is a miss at any threshold
        score = np.where(is_right[:, None], score, -np.inf)
    places = np.sort(2 * bins_of(score) + truth.support, axis=None)
    return {"score_counts": places[: kernels.scoring.count_runs(places, COUNT_BITS)].copy()}
