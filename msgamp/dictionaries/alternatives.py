"""Dictionaries in which an active device sends exactly one of its S atoms."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, ClassVar

import numpy as np

from msgamp._support.arrays import shaped
from msgamp._support.types import Array, Named
from msgamp.estimates import Estimate
from msgamp.problem import Dictionary, Estimator, Observer, Problem


@dataclass(frozen=True)
class Alternatives(Dictionary):
    """Each device has S atoms, and an active one sends one of them, each with probability 1/S.

    A subclass defines `atoms_per_device` and `atoms`. The atom that each device sends, from 0 to S − 1, is
    `draw.truth["atom"]`, and the likeliest one is `estimate.extras["atom"]`; both are (N,). An active device whose
    atom is estimated wrongly counts as missed.
    """

    traits: ClassVar[frozenset[str]] = frozenset({"pilots", "atoms"})

    def rows(self, pilot_length: int, devices: int) -> int:
        return len(self.atoms(np.ones((pilot_length, devices * self.pilots_per_device), np.complex64)))

    def draw_truth(self, generator: Callable[[str], np.random.Generator], devices: int) -> dict[str, Any]:
        return {"atom": generator("delays").integers(0, self.atoms_per_device, devices)}

    def sent_indices(self, senders: Array, truth: Named) -> Array:
        return true_indices(truth, "atom", self.atoms_per_device, senders)

    def sent_atoms(self, pilots: Array, senders: Array, truth: Named) -> Array:
        return self.select(pilots, senders, self.sent_indices(senders, truth))

    def estimated_indices(self, estimate: Estimate) -> Array:
        if "atom" not in estimate.extras:
            raise ValueError('with several atoms per device, an estimate needs extras={"atom": …}, an (N,) array')
        return shaped("an estimator's atom", estimate.extras["atom"], np.shape(estimate.activity)[:1], np.int64)

    def with_indices(self, estimate: Estimate, indices: Array) -> Estimate:
        return estimate.replace(extras={**estimate.extras, "atom": indices})

    def estimated_atoms(self, pilots: Array, estimate: Estimate) -> Array:
        indices = self.estimated_indices(estimate)
        return self.select(pilots, np.arange(len(indices)), indices)

    def has_right_atom(self, estimate: Estimate, senders: Array, truth: Named) -> Array:
        return self.estimated_indices(estimate)[senders] == self.sent_indices(senders, truth)

    def expanded(self, problem: Problem) -> Problem:
        """Return the problem whose N·S "devices" are the atoms. Each has the activity ρ/S and its device's gain."""
        count = self.atoms_per_device
        devices, rows, _, _ = problem.shape
        atoms = shaped("a dictionary's atoms", self.atoms(problem.pilots), (rows, devices * count), np.complex64)
        return replace(
            problem,
            pilots=atoms,
            activity=problem.activity.repeat(count) / count,
            gain=problem.gain.repeat(count, axis=0),
            dictionary=Expanded(count),
            support=None if problem.support is None else self._support_of_atoms(problem),
            observe=partial(_observe_devices, problem.observe, count) if problem.is_traced else problem.observe,
            scored=True,  # the scores choose among a device's atoms
        )

    def _support_of_atoms(self, problem: Problem) -> Array:
        support = problem.true_support()
        senders = np.flatnonzero(support.any(axis=1))
        atom_support = np.zeros((len(support) * self.atoms_per_device, support.shape[1]), bool)
        atom_support[senders * self.atoms_per_device + self.sent_indices(senders, problem.truth)] = support[senders]
        return atom_support

    def solve(self, estimator: Estimator, problem: Problem, combine: np.ufunc = np.logaddexp) -> Estimate:
        """Run the estimator on all atoms. A device's channel and activity are the sums over its atoms."""

        def by_device(values: Array) -> Array:
            return np.reshape(values, (-1, self.atoms_per_device, *values.shape[1:]))

        atom_estimate = estimator(self.expanded(problem))
        scores = by_device(atom_estimate.score)
        device_estimate = atom_estimate.replace(
            channels=None if atom_estimate.channels is None else by_device(atom_estimate.channels).sum(axis=1),
            activity=by_device(atom_estimate.activity).sum(axis=1).clip(max=1),
            score=combine.reduce(scores, axis=1),
        )
        block_length = problem.traffic.block_length(problem.y.shape[1])
        best_scores = scores[:, :, ::block_length].max(axis=2)
        return self.with_indices(device_estimate, best_scores.argmax(axis=1))


@dataclass(frozen=True)
class Expanded(Dictionary):
    """The dictionary that an algorithm sees: each column of `pilots` is an atom, and a device has `count`."""

    count: int

    @property
    def atoms_per_device(self) -> int:
        return self.count

    def prior_log_odds(self, activity: Array) -> Array:
        return np.log(activity / (1 - self.count * activity))


def true_indices(truth: Named, name: str, count: int, senders: Array) -> Array:
    """Return which of `count` alternatives the `senders` use according to `truth[name]`, or raise ValueError."""
    if name not in truth:
        raise ValueError("an oracle needs the true delays too: pass delays=, an (N,) array")
    indices = np.asarray(truth[name])[senders]
    if indices.dtype.kind not in "iu" or (indices < 0).any() or (indices >= count).any():
        raise ValueError(f'truth["{name}"] must hold whole numbers from 0 to {count - 1}')
    return indices


def _observe_devices(
    observe: Observer, count: int, atom_rows: Callable[[Array], Array], node_updates: int, flops: float
) -> None:
    """Pass on an iteration to `observe`, with the channel estimates summed over each device's `count` atoms."""

    def device_rows(devices: Array) -> Array:
        total = atom_rows(devices * count)
        for index in range(1, count):
            total = total + atom_rows(devices * count + index)
        return total

    observe(device_rows, node_updates, flops)
