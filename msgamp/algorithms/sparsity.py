"""The sparsity update, which turns each entry's log-likelihood ratio (llr) into a probability of being active.

The built-in updates are compiled, and `kernels.sparsity` states them. The update `frame` uses the traffic model's
prior. If that prior has no compiled version, the kernels use fixed prior log-odds for each atom and block, and
`SparsityUpdate.refresh` renews those before each iteration. This is the schedule of HyGAMP (S. Rangan et al., "Hybrid
approximate message passing", IEEE Transactions on Signal Processing 65(17), 2017).
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace
from functools import partial

import numpy as np
import scipy

from msgamp import kernels
from msgamp._calls.isolation import private_copy
from msgamp._support.arrays import shaped
from msgamp._support.types import Array
from msgamp.algorithms.common import per_interval
from msgamp.algorithms.cost import update_flops
from msgamp.estimates import log_odds
from msgamp.problem import Problem, ignore

#: A user's update: (llr (B, T, M), devices (B,), problem) → probabilities (B, T) or (B, T, M).
SparsityFunction = Callable[[Array, Array, Problem], Array]

# A prior that rules something out has infinite log-odds. This stands for them, and their differences stay finite.
_CERTAIN = 1e30
# The probabilities between which a float32 activity still tells its log-odds.
_LOWEST_RESOLVED = 1e-13
_HIGHEST_RESOLVED = 1 - 1e-7


class SparsityUpdate:
    """A sparsity update, given by name or as a function, for one problem.

    Attributes:
        compiled: Whether it is a built-in one, which the kernels can run.
        prior: What the kernels need to run it.
        flops: Its cost per device.
    """

    def __init__(self, rule: str | SparsityFunction, problem: Problem) -> None:
        _, _, window, antennas = problem.shape
        self._rule = rule
        self._problem = problem
        self.compiled = isinstance(rule, str)
        self._users_problem = problem if self.compiled else private_copy(replace(problem, observe=ignore))
        self.prior = kernels.sparsity.Prior.of(rule if isinstance(rule, str) else "none", problem)
        self.flops = update_flops(rule, problem.traffic, window=window, antennas=antennas)

    def __call__(self, devices: Array, llr: Array, probability: Array, activity: Array) -> None:
        """From `llr` (B, M, T), fill `probability` (B, M, T) and the rows `devices` of `activity` (N, T)."""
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
        points = self._problem.access_points if result.shape[2] > 1 else 1
        activity[devices] = result.reshape(*result.shape[:2], points, -1).mean(axis=3).max(axis=2)
        if self._problem.scored:
            self.prior.evidence[devices] = given.sum(axis=2)

    def refresh(self) -> None:
        """Renew the prior log-odds of each atom and block from the latest evidence, unless the prior is compiled."""
        if self.prior.needs_refresh:
            llr = _sum_blocks(self.prior.evidence, self.prior.block_log_odds.shape[1])
            self.prior.block_log_odds[:] = prior_of_atoms(self._problem, llr)

    def learned(self) -> dict[str, float]:
        """Return the parameters that the traffic model learns from the latest evidence."""
        if not self.prior.needs_refresh:
            return {}
        return learned_by_prior(self._problem, _sum_blocks(self.prior.evidence, self.prior.block_log_odds.shape[1]))

    def score(self, activity: Array) -> Callable[[], Array] | None:
        """Return the function for `Estimate.score`: the log-odds of `activity`, beyond what float32 holds of them."""
        problem = self._problem
        evidence = self.prior.evidence
        if not problem.scored:
            return None
        if self._rule == "frame":
            return partial(_posterior_log_odds, problem, evidence)
        if self._rule == "antenna":
            return partial(np.add, evidence, problem.prior_log_odds[:, None])
        return partial(_unsaturated_log_odds, activity, evidence)


def prior_of_atoms(problem: Problem, llr: Array) -> Array:
    """Return the traffic model's prior log-odds of each atom against its device's silence, given all other evidence.

    `llr` and the result are (n, G). A device sends each of its S atoms with probability 1/S, so its llr is
    ln(Σ_k exp(llr_k) / S), and each atom gets the device's prior log-odds less ln S.
    """
    count = problem.dictionary.atoms_per_device
    llr_of_devices, activity = _of_devices(problem, llr)
    returned = problem.traffic.prior_log_odds(llr_of_devices.copy(), activity)
    name = f"the result of {type(problem.traffic).__name__}.prior_log_odds"
    prior = shaped(name, returned, llr_of_devices.shape, np.float64)
    if np.isnan(prior).any() and np.isfinite(llr).all():
        raise ValueError(f"{name} holds NaN")
    return prior.clip(-_CERTAIN, _CERTAIN).repeat(count, axis=0) - np.log(count)


def learned_by_prior(problem: Problem, llr: Array) -> dict[str, float]:
    """Return the parameters that the traffic model learns from the `llr` (n, G) of the atoms."""
    return problem.traffic.learned(*_of_devices(problem, llr))


def _of_devices(problem: Problem, llr: Array) -> tuple[Array, Array]:
    """Return the llr (N, G) and ρ (N,) of the devices, from those of their atoms."""
    count = problem.dictionary.atoms_per_device
    if count > 1:
        llr = scipy.special.logsumexp(llr.reshape(-1, count, llr.shape[1]), axis=1) - np.log(count)
    return llr, problem.activity[::count] * np.float64(count)


def _sum_blocks(evidence: Array, blocks: int) -> Array:
    """Return the llr of each block, (n, G), from that of each interval, (n, T)."""
    return evidence.reshape(len(evidence), blocks, -1).sum(axis=2, dtype=np.float64)


def _posterior_log_odds(problem: Problem, evidence: Array) -> Array:
    """Return the log-odds (n, T) under the traffic model's prior, given the llr of each interval."""
    window = evidence.shape[1]
    llr = _sum_blocks(evidence, window // problem.traffic.block_length(window))
    return per_interval(prior_of_atoms(problem, llr) + llr, window)


def _unsaturated_log_odds(activity: Array, evidence: Array) -> Array:
    """Return the log-odds of `activity`. Where that has reached 0 or 1, the evidence is added to continue the order."""
    above = np.where(activity > _HIGHEST_RESOLVED, evidence.clip(min=0), 0)
    below = np.where(activity < _LOWEST_RESOLVED, evidence.clip(max=0), 0)
    resolved = activity.astype(np.float64).clip(_LOWEST_RESOLVED, _HIGHEST_RESOLVED)
    return log_odds(resolved) + (above + below)
