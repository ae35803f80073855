"""One calling convention for built-in sparsity updates and users' own."""

from __future__ import annotations

from collections.abc import Callable
from functools import partial, reduce

import numpy as np

from msgamp import kernels
from msgamp.algorithms.cost import sparsity_flops
from msgamp.isolation import private_copy
from msgamp.models.traffic import Traffic
from msgamp.problem import Array, Problem, log_odds

#: A user's update: (llr (B, T, M), devices (B,), problem) → probabilities (B, T) or (B, T, M).
SparsityFunction = Callable[[Array, Array, Problem], Array]


class SparsityUpdate:
    """A sparsity update, by name or as a function, bound to a problem.

    Attributes:
        compiled: Whether it is a built-in one, which kernels can run.
        prior: What those need.
        flops: The cost per device.
    """

    def __init__(self, rule: str | SparsityFunction, problem: Problem) -> None:
        _, length, window, antennas = problem.shape
        self._rule, self._problem = rule, problem
        self.compiled = isinstance(rule, str)
        self._users_problem = problem if self.compiled else private_copy(problem)
        self.prior = kernels.sparsity.Prior.of(rule if isinstance(rule, str) else "none", problem)
        self.flops = sparsity_flops(
            rule, length=length, window=window, antennas=antennas, synchronous=problem.traffic.synchronous
        )

    def __call__(self, devices: Array, llr: Array, probability: Array, activity: Array) -> None:
        """From `llr` (B, M, T) fill `probability` (B, M, T) and the rows `devices` of `activity` (N, T)."""
        if isinstance(self._rule, str):
            kernels.sparsity.apply_sparsity(self.prior, devices, llr, probability, activity)
            return
        given = llr[: len(devices)].transpose(0, 2, 1).astype(np.float64)
        result = np.asarray(self._rule(given.copy(), devices.copy(), self._users_problem))
        if result.shape not in (given.shape, given.shape[:2]):
            raise ValueError(
                f"a sparsity update must return shape {given.shape[:2]} or {given.shape}, not {result.shape}"
            )
        if (result < 0).any() or (result > 1).any():
            raise ValueError("a sparsity update must return probabilities, from 0 to 1")
        result = np.atleast_3d(result)
        probability[: len(devices)] = result.transpose(0, 2, 1)
        activity[devices] = result.mean(axis=2)
        if self._problem.scored:
            self.prior.evidence[devices] = given.sum(axis=2)

    def score(self, activity: Array) -> Callable[[], Array] | None:
        """For `Estimate.score`: the log-odds behind the latest `activity`, beyond what float32 holds of them."""
        problem, evidence = self._problem, self.prior.evidence
        if not problem.scored:
            return None
        if self._rule == "frame" and problem.traffic.synchronous:
            return partial(_slot_log_odds, evidence, problem.prior_log_odds)
        if self._rule == "frame":
            return partial(frame_log_odds, evidence, problem.activity, problem.traffic)
        if self._rule == "antenna":
            return partial(np.add, evidence, problem.prior_log_odds[:, None])
        return partial(_unsaturated, activity, evidence)


def _slot_log_odds(evidence: Array, prior: Array) -> Array:
    return np.broadcast_to((prior + evidence.sum(axis=1, dtype=np.float64))[:, None], evidence.shape)


def _unsaturated(activity: Array, evidence: Array) -> Array:
    """The log-odds of `activity`; where that has reached 0 or 1, the evidence goes on ranking."""
    lowest, highest = 1e-13, 1 - 1e-7
    beyond = np.where(activity > highest, evidence.clip(min=0), np.where(activity < lowest, evidence.clip(max=0), 0))
    return log_odds(activity.astype(np.float64).clip(lowest, highest)) + beyond


def frame_log_odds(evidence: Array, activity: Array, traffic: Traffic) -> Array:
    """The exact log-odds (N, T) of being in an asynchronous frame, given each interval's llr (N, T) and ρ (N,).

    This is the recursion of `kernels.frames`, with no start dropped, and with silence summed as well as activity.
    """
    (devices, window), length = evidence.shape, traffic.frame_length
    period, rate = length + traffic.guard, traffic.start_probability(activity)
    starts = np.arange(1 - period, window)
    sums = np.pad(evidence.T.cumsum(axis=0, dtype=np.float64), ((1, 0), (0, 0)))
    seen = sums[(starts + length).clip(0, window)] - sums[starts.clip(0)]
    span = (starts + period).clip(max=window) - starts.clip(0)
    weights = np.log(rate) + seen - span[:, None] * np.log1p(-rate)

    # before[k] sums the sets of frames that have ended by start k, after[k] those from start k on.
    before, after = np.zeros((2, len(starts) + period, devices))
    for k, back in enumerate(reversed(range(len(starts)))):
        before[k + period] = np.logaddexp(before[k + period - 1], weights[k] + before[k])
        after[back] = np.logaddexp(after[back + 1], weights[back] + after[back + period])
    joint = weights + before[: len(starts)] + after[period:]
    by_age = [joint[period - 1 - age :][:window] for age in range(period)]  # of the frame that began `age` ago
    free = before[period - 1 :][:window] + after[period:][:window]
    return (reduce(np.logaddexp, by_age[:length]) - reduce(np.logaddexp, by_age[length:], free)).T
