"""Signals that arrive a whole number of samples late."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from msgamp._support.arrays import shaped
from msgamp._support.types import Array, Named
from msgamp.dictionaries.alternatives import Alternatives, true_indices
from msgamp.estimates import Estimate
from msgamp.problem import Dictionary


@dataclass(frozen=True)
class Delays(Alternatives):
    """The atoms of another dictionary, each d = 0 … D samples late. y has D more rows, and d is `estimate.delay`.

    Atom s·(D + 1) + d of a device is atom s of `inner` at the delay d. By default `inner` has just the pilots, and
    d is then `draw.truth["atom"]`. If it has several atoms per device, s keeps that name, and d is `truth["delay"]`.

    >>> from msgamp import SeveralPilots
    >>> Delays(2, inner=SeveralPilots(4)).atoms(np.ones((8, 10 * 4))).shape
    (10, 120)
    """

    max_delay: int
    inner: Dictionary = field(default_factory=Dictionary, kw_only=True)

    @property
    def traits(self) -> frozenset[str]:  # type: ignore[override]
        return self.inner.traits | {"delays"}

    @property
    def truth_name(self) -> str:
        """The name under which a draw's `truth` has the delays."""
        return "delay" if isinstance(self.inner, Alternatives) else "atom"

    @property
    def atoms_per_device(self) -> int:
        return self.inner.atoms_per_device * (self.max_delay + 1)

    @property
    def pilots_per_device(self) -> int:
        return self.inner.pilots_per_device

    @property
    def atom_delays(self) -> Array:
        return (self.inner.atom_delays[:, None] + np.arange(self.max_delay + 1)).ravel()

    def rows(self, pilot_length: int, devices: int) -> int:
        return self.inner.rows(pilot_length, devices) + self.max_delay

    def draw_truth(self, generator: Callable[[str], np.random.Generator], devices: int) -> dict[str, Any]:
        stream = "delays" if self.truth_name == "atom" else "delays of atoms"  # `inner` has drawn from the first
        delays = generator(stream).integers(0, self.max_delay + 1, devices)
        return {**self.inner.draw_truth(generator, devices), self.truth_name: delays}

    def atoms(self, pilots: Array) -> Array:
        punctual = np.asarray(self.inner.atoms(pilots))
        delays = np.tile(np.arange(self.max_delay + 1), punctual.shape[1])
        return delayed(punctual.repeat(self.max_delay + 1, axis=1), delays, self.max_delay)

    def select(self, pilots: Array, devices: Array, indices: Array) -> Array:
        inner_indices, delays = np.divmod(indices, self.max_delay + 1)
        return delayed(self.inner.select(pilots, devices, inner_indices), delays, self.max_delay)

    def sent_indices(self, senders: Array, truth: Named) -> Array:
        delays = true_indices(truth, self.truth_name, self.max_delay + 1, senders)
        return self.inner.sent_indices(senders, truth) * (self.max_delay + 1) + delays

    def estimated_indices(self, estimate: Estimate) -> Array:
        return self.inner.estimated_indices(estimate) * (self.max_delay + 1) + _estimated_delays(estimate)

    def with_indices(self, estimate: Estimate, indices: Array) -> Estimate:
        inner_indices, delays = np.divmod(indices, self.max_delay + 1)
        return self.inner.with_indices(estimate, inner_indices).replace(delay=delays)

    def has_right_atom(self, estimate: Estimate, senders: Array, truth: Named) -> Array:
        return self.inner.has_right_atom(estimate, senders, truth) & self.has_right_delay(estimate, senders, truth)

    def has_right_delay(self, estimate: Estimate, senders: Array, truth: Named) -> Array:
        return _estimated_delays(estimate)[senders] == np.asarray(truth[self.truth_name])[senders]


def _estimated_delays(estimate: Estimate) -> Array:
    return shaped("an estimator's delay", estimate.delay, np.shape(estimate.activity)[:1], np.int64)


def delayed(pilots: Array, delays: Array, max_delay: int) -> Array:
    """Return each column of `pilots` (L, K) shifted down by its delay, (L + D, K).

    >>> delayed(np.array([[1, 3], [2, 4]]), np.array([0, 1]), max_delay=1).tolist()
    [[1, 0], [2, 3], [0, 4]]
    """
    length, count = pilots.shape
    shifted = np.zeros((length + max_delay, count), pilots.dtype)
    shifted[np.arange(length)[:, None] + delays, np.arange(count)] = pilots
    return shifted
