"""Exact sum-product over one device's asynchronous frames.

Relative to a silent window, a set of frames has the product of its frames' weights as its
probability, provided that their starts lie a period (frame plus guard) apart. So the posterior
of a start is: its weight × all sets that end before it × all sets that begin after it / all sets.
Everything is float64, and in the log domain where need be: evidence reaches 1e10.
"""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np

from msgamp.kernels.jit import kernel
from msgamp.problem import Array

#: A start is dropped if the signal makes it this much less likely than it was a priori. No start's
#: posterior exceeds its weight, so every probability is right to within (T + L + G) · q · DROPPED_ODDS.
DROPPED_ODDS = 1e-4
_LOG_DROPPED_ODDS = math.log(DROPPED_ODDS)
# A term this many nats below another is lost in the float32 result.
_UNSEEN = 17.0
_LOG_LARGEST = 700.0
_TINY = 1e-20  # smaller probabilities would become float32 denormals


class FrameScratch(NamedTuple):
    """Room for one device. From `starts` on, the arrays have an entry per start that is kept."""

    span: Array  # how many intervals of the window each start's period covers
    prefix: Array
    odds: Array
    starts: Array
    weights: Array
    before: Array
    after: Array
    posterior: Array


def frame_scratch(window: int, period: int) -> FrameScratch:
    starts = np.arange(1.0 - period, window)
    span = np.minimum(starts + period, window) - np.maximum(starts, 0)
    prefix, odds, *rest = np.zeros((6, window + 2 * period))
    return FrameScratch(span, prefix, odds, np.zeros(len(odds), np.int64), *rest)


@kernel
def _plus(first: float, second: float, in_logs: bool) -> float:
    if not in_logs:
        return first + second
    high, gap = max(first, second), abs(first - second)
    return high if gap > _UNSEEN else high + math.log(1.0 + math.exp(-gap))


@kernel
def _times(first: float, second: float, in_logs: bool) -> float:
    return first + second if in_logs else first * second


@kernel
def _weigh_starts(
    evidence: Array, log_start: float, log_stay: float, length: int, period: int, scratch: FrameScratch
) -> tuple[int, float]:
    """List the starts worth keeping and their log weights. Returns their count, and the highest."""
    window, odds = len(evidence), scratch.odds
    # The sums are padded on both sides, so that a cut frame is a difference like any other.
    prefix, inside, beyond = scratch.prefix, scratch.prefix[period:], scratch.prefix[period + window :]
    total = 0.0
    for t in range(window):
        total += evidence[t]
        inside[t] = total
    for t in range(length):
        beyond[t] = total
    later = prefix[length:]
    for k in range(len(scratch.span)):
        # Silence would have paid 1 − q for each interval that the frame's period covers.
        odds[k] = later[k] - prefix[k] - scratch.span[k] * log_stay
    count, highest = 0, -np.inf
    for k in range(len(scratch.span)):
        if odds[k] > _LOG_DROPPED_ODDS:
            scratch.starts[count], scratch.weights[count] = k + 1 - period, odds[k] + log_start
            count, highest = count + 1, max(highest, odds[k] + log_start)
    return count, highest


@kernel
def start_posterior(
    evidence: Array, log_start: float, log_stay: float, length: int, period: int, scratch: FrameScratch
) -> int:
    """Fill `scratch.starts` and `scratch.posterior` for the starts worth keeping, and count them.

    `evidence` (T,) is the llr summed over antennas; `log_start` is ln q and `log_stay` ln(1 − q).
    """
    count, highest = _weigh_starts(evidence, log_start, log_stay, length, period, scratch)
    starts, weights, posterior = scratch.starts, scratch.weights, scratch.posterior
    before, after = scratch.before, scratch.after
    # The sum over all sets is below (1 + e^highest)^count. For a silent device that fits a float64,
    # and plain numbers save it two logarithms per start.
    in_logs = count * (max(highest, 0.0) + 1) > _LOG_LARGEST
    if not in_logs:
        for k in range(count):
            weights[k] = math.exp(weights[k])

    # before[k] sums the sets drawn from the first k starts, after[k] those from start k on.
    before[0] = after[count] = 0.0 if in_logs else 1.0
    ended = 0
    for k in range(count):
        while starts[ended] + period <= starts[k]:
            ended += 1
        posterior[k] = _times(weights[k], before[ended], in_logs)
        before[k + 1] = _plus(before[k], posterior[k], in_logs)
    following = count
    for k in range(count - 1, -1, -1):
        while starts[following - 1] >= starts[k] + period:
            following -= 1
        after[k] = _plus(after[k + 1], _times(weights[k], after[following], in_logs), in_logs)
        joint = _times(posterior[k], after[following], in_logs)
        if not in_logs:
            posterior[k] = joint / before[count]
        elif joint - before[count] > log_start - _UNSEEN:
            posterior[k] = math.exp(joint - before[count])
        else:
            posterior[k] = 0
    return count


@kernel
def cover(count: int, length: int, scratch: FrameScratch, activity: Array) -> None:
    """Set `activity` (T,) to the summed posterior of the frames that cover each interval."""
    for t in range(len(activity)):
        activity[t] = 0
    for k in range(count):
        if scratch.posterior[k] > _TINY:
            start, share = scratch.starts[k], np.float32(scratch.posterior[k])
            for t in range(max(start, 0), min(start + length, len(activity))):
                activity[np.uint64(t)] = min(activity[np.uint64(t)] + share, np.float32(1))
