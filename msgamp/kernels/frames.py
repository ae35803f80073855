"""Exact sum-product over one device's asynchronous frames.

Relative to a silent window, a set of frames has the product of its frames' weights as its
probability, provided that their starts lie a period (frame plus guard) apart. So the posterior
of a start is: its weight × all sets that end before it × all sets that begin after it / all sets.
`AsynchronousTraffic.posterior_log_odds` states the recursion. This version drops unlikely starts.
Everything is float64, and in the log domain where need be: evidence reaches 1e10.
"""

from __future__ import annotations

import math
import threading
from functools import lru_cache
from typing import NamedTuple

import numpy as np

from msgamp._support.types import Array
from msgamp.kernels.elementary import exp, f32
from msgamp.kernels.jit import inlined
from msgamp.kernels.state import aligned_copy

#: A start is dropped if the signal makes it this much less likely than it was a priori. No start's
#: posterior exceeds its weight, so every probability is right to within (T + L + G) · q · DROPPED_ODDS.
DROPPED_ODDS = 1e-4
_LOG_DROPPED_ODDS = math.log(DROPPED_ODDS)
#: A start is also dropped if its likeliest set of frames is this many nats behind the likeliest of all.
DOMINATED_NATS = 20.0
# A term this many nats below another is lost in the float32 result.
_NEGLIGIBLE_NATS = 17.0
_MOST_PLAIN_STARTS = 1000
_TINY = 1e-20  # smaller probabilities would become float32 denormals
_LOG_TINY = math.log(_TINY) - 1


class FrameScratch(NamedTuple):
    """Scratch space for one device. From `starts` on, the arrays have an entry per start that is kept."""

    span: Array  # how many intervals of the window each start's period covers
    prefix: Array  # the cumulative sums of the evidence
    odds: Array  # ln w of every start
    starts: Array
    weights: Array  # w, or ln w
    before: Array  # the forward sums
    after: Array  # the backward sums
    posterior: Array


def frame_scratch(window: int, period: int) -> FrameScratch:
    """Return this thread's scratch space for a window of T = `window`."""
    return _scratch_of_thread(threading.get_ident(), window, period)


@lru_cache(maxsize=8)
def _scratch_of_thread(thread: int, window: int, period: int) -> FrameScratch:
    starts = np.arange(1.0 - period, window)
    spans = np.minimum(starts + period, window) - np.maximum(starts, 0)
    rows = aligned_copy(np.zeros((7, window + 2 * period)))
    return FrameScratch(spans, rows[0], rows[1], rows[2].view(np.int64), *rows[3:])


@inlined
def _plus(first: float, second: float, in_logs: bool) -> float:
    """Return the sum of two numbers. With `in_logs`, they and the result are logarithms."""
    if not in_logs:
        return first + second
    high = max(first, second)
    gap = abs(first - second)
    return high if gap > _NEGLIGIBLE_NATS else high + math.log(1.0 + math.exp(-gap))


@inlined
def _times(first: float, second: float, in_logs: bool) -> float:
    """Return the product of two numbers. With `in_logs`, they and the result are logarithms."""
    return first + second if in_logs else first * second


@inlined
def _weigh_starts(
    evidence: Array, log_start: float, log_stay: float, length: int, period: int, scratch: FrameScratch
) -> bool:
    """Fill `scratch.odds` with each start's log weight, and say whether any is above 0."""
    window = len(evidence)
    odds = scratch.odds
    # The sums are padded on both sides, so that a cut frame is a difference like any other.
    prefix = scratch.prefix
    inside = scratch.prefix[period:]
    beyond = scratch.prefix[period + window :]
    total = 0.0
    for t in range(0, window - 1, 2):  # in pairs, which halves the chain of dependent additions
        first = np.float64(evidence[np.uint64(t)])
        inside[np.uint64(t)] = total + first
        total += first + evidence[np.uint64(t + 1)]
        inside[np.uint64(t + 1)] = total
    if window % 2:
        total += evidence[window - 1]
        inside[window - 1] = total
    for t in range(length):
        beyond[t] = total
    later = prefix[length:]
    sends = False
    for k in range(len(scratch.span)):
        # Silence would have paid 1 − q for each interval that the frame's period covers.
        odds[k] = log_start + later[k] - prefix[k] - scratch.span[k] * log_stay
        sends |= odds[k] > 0
    return sends


@inlined
def _drop_dominated(period: int, scratch: FrameScratch) -> None:
    """Drop the starts whose best set is far behind the best of all: the recursion with max for sum."""
    odds = scratch.odds
    before = scratch.before
    after = scratch.after
    count = len(scratch.span)
    before[:period] = after[count : count + period] = 0.0
    best_before = best_after = 0.0
    for k in range(count):
        forward = np.uint64(k)
        backward = np.uint64(count - 1 - k)
        with_start = odds[forward] + before[forward]
        best_before = with_start if with_start > best_before else best_before
        before[np.uint64(k + period)] = best_before
        with_start = odds[backward] + after[np.uint64(count - 1 - k + period)]
        best_after = with_start if with_start > best_after else best_after
        after[backward] = best_after
    following = after[period:]
    for k in range(count):
        odds[k] = odds[k] if odds[k] + before[k] + following[k] > best_before - DOMINATED_NATS else -np.inf


@inlined
def start_posterior(
    evidence: Array, log_start: float, log_stay: float, length: int, period: int, scratch: FrameScratch
) -> int:
    """Fill `scratch.starts` and `scratch.posterior` for the starts worth keeping, and count them.

    `evidence` (T,) is the llr summed over antennas; `log_start` is ln q and `log_stay` ln(1 − q).
    """
    sends = _weigh_starts(evidence, log_start, log_stay, length, period, scratch)
    if sends:
        _drop_dominated(period, scratch)
    starts = scratch.starts
    weights = scratch.weights
    posterior = scratch.posterior
    before = scratch.before
    after = scratch.after
    count = 0
    for k in range(len(scratch.span)):
        if scratch.odds[k] > log_start + _LOG_DROPPED_ODDS:
            starts[count] = k + 1 - period
            weights[count] = scratch.odds[k]
            count += 1
    # A silent device has weights below 1, so the sum over all its sets is below 2^count and fits a
    # float64. Plain numbers then save two logarithms per start.
    in_logs = sends or count > _MOST_PLAIN_STARTS
    if not in_logs:
        for k in range(count):
            weights[k] = exp(f32(max(weights[k], _LOG_TINY)))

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
        posterior[k] = exp(f32(max(joint - before[count], _LOG_TINY))) if in_logs else joint / before[count]
    return count


@inlined
def cover(count: int, length: int, scratch: FrameScratch, activity: Array) -> None:
    """Set `activity` (T,) to the summed posterior of the frames that cover each interval."""
    for t in range(len(activity)):
        activity[t] = 0
    for k in range(count):
        if scratch.posterior[k] > _TINY:
            start = scratch.starts[k]
            share = np.float32(scratch.posterior[k])
            for t in range(max(start, 0), min(start + length, len(activity))):
                activity[np.uint64(t)] = min(activity[np.uint64(t)] + share, np.float32(1))
