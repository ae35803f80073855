"""The cost of a campaign in a small slot, and what importance sampling saves there."""

from __future__ import annotations

import time
from collections.abc import Iterator
from dataclasses import replace
from statistics import median

import numpy as np

from campaigns._config.overrides import split_overrides
from campaigns._config.plan import make_plan
from campaigns._execution.worker import Batch, Outcome, run_batch
from campaigns.benchmark import Measure
from msgamp.sampling import WEIGHT

_ROUNDS = 15
_TRIALS_PER_ROUND = 50
_WEIGHTED_TRIALS = 10_000
# For a 95 % interval of ±20 %, the mean of the trials must have this relative variance.
_WANTED_VARIANCE = (0.2 / 1.96) ** 2


def _batch(words: str, start: int, count: int) -> Batch:
    jobs = make_plan(split_overrides(["scenario=rare_slot", *words.split()])).jobs
    cells = {job.cell.key: job.cell for job in jobs}
    return Batch(cells, {key: cell.code for key, cell in cells.items()}, start, start + count)


def _timed(batch: Batch) -> tuple[Outcome, float]:
    """Return the outcome of a batch, and its CPU seconds per trial."""
    began = time.thread_time()
    outcome = run_batch(batch)
    return outcome, (time.thread_time() - began) / (batch.stop - batch.start)


def tracing() -> Iterator[Measure]:
    """Yield what is gained by not tracing a trial, and how much of an untraced trial the estimators take."""
    untraced = _batch("algo=ep,covariance", 2000, _TRIALS_PER_ROUND)
    traced = replace(untraced, start=0, stop=_TRIALS_PER_ROUND)
    run_batch(traced)
    ratios = []
    fractions = []
    for _ in range(_ROUNDS):
        _, with_trace = _timed(traced)
        outcome, without_trace = _timed(untraced)
        ratios.append(with_trace / without_trace)
        fractions.append(sum(rows["seconds"].mean() for rows in outcome.rows.values()) / without_trace)
    yield Measure("ep and covariance in rare_slot: traced / untraced trial", median(ratios))
    yield Measure("  the estimators' part of an untraced trial, %", 100 * median(fractions))


def importance() -> Iterator[Measure]:
    """Yield the CPU time to measure a missed-detection rate to ±20 %, plainly and by importance sampling.

    The plain time is derived. It assumes that misses are independent, which favours plain sampling.
    """
    plain = _batch("algo=ep M=48", 2000, 10 * _TRIALS_PER_ROUND)
    weighted = _batch("algo=ep M=48 sampling=importance", 2000, _WEIGHTED_TRIALS)
    for batch in (plain, weighted):
        run_batch(replace(batch, stop=batch.start + 1))
    plain_seconds = _timed(plain)[1]
    outcome, weighted_seconds = _timed(weighted)
    plain_seconds = (plain_seconds + _timed(plain)[1]) / 2  # a shared machine's speed drifts

    [rows] = outcome.rows.values()
    misses = rows["misses"] * rows[WEIGHT]
    weighted_time = weighted_seconds * np.var(misses) / np.mean(misses) ** 2 / _WANTED_VARIANCE
    plain_time = plain_seconds / np.mean(misses) / _WANTED_VARIANCE
    rate = np.mean(misses / rows["active_symbols"])
    detail = f"{plain_time / 3600:.0f} h and {weighted_time:.0f} s for a rate of {rate:.1e}"
    yield Measure(
        "time to ±20 % at M = 48: plain / importance sampling", plain_time / weighted_time, 2000, detail, True
    )
