"""What an estimator is given: a `Problem`, and the `Dictionary` that says how its signal is composed."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from pathlib import Path
from typing import Any, ClassVar, NamedTuple

import numpy as np

from msgamp._structure.channel_prior import ChannelPrior
from msgamp._structure.quantiser import Quantiser
from msgamp._support.energy import energy
from msgamp._support.released import also_accepting
from msgamp._support.types import Array, Named
from msgamp.estimates import Estimate
from msgamp.traffic import Traffic

#: The thresholds at which every trial also counts its misses and false alarms.
ROC_THRESHOLDS = (0.001, 0.003, 0.01, 0.03, 0.1, 0.3, 0.5, 0.7, 0.9, 0.97, 0.99, 0.997, 0.999)

#: A function of a `Problem` and keyword options.
Estimator = Callable[..., Estimate]

#: Called after each iteration with `rows`, the node updates so far and the flops so far.
#: `rows(devices)` returns the present channel estimates of those devices, (len(devices), T, M).
Observer = Callable[[Callable[[Array], Array], int, float], None]


def ignore(rows: Callable[[Array], Array], node_updates: int, flops: float) -> None:
    """Do nothing. This is the observer of a problem whose convergence is not traced."""


class Recorder(ABC):
    """An `Observer` that always reads the rows of the same `devices`, so that a compiled loop can collect them."""

    devices: Array

    @abstractmethod
    def __call__(self, rows: Callable[[Array], Array], node_updates: int, flops: float) -> None:
        """Take one iteration."""

    @abstractmethod
    def record(self, history: Array, costs: Sequence[tuple[int, float]]) -> None:
        """Take I iterations: the rows after each, (I, K, T, M) in complex64, and the node updates and flops so far."""


class Transmission(NamedTuple):
    """The noiseless signal (rows of y, T, M), and the draw's `truth` that goes with it."""

    signal: Array
    truth: Named


class Misfit(ValueError):
    """Some features of a study do not combine. The message gives the reason."""


class ModelWarning(UserWarning):
    """A user's model or estimator may not do what its author meant. A campaign shows each such warning once."""


@dataclass(frozen=True)
class Dictionary:
    """The atoms of a model, and how results for each atom become results for each device.

    An *atom* is one of the signals that a device may send, as the receiver sees it: for example its pilot at one
    delay. The algorithms work on atoms alone, and the model supplies the dictionary. In this base class, each
    device has one atom, which is its pilot. For several, see `Alternatives`.
    """

    #: What an algorithm must be able to take; see `Algorithm.takes`.
    traits: ClassVar[frozenset[str]] = frozenset({"pilots"})
    #: Whether a receiver can tell which device has sent what it finds. If not, no errors in the activity are counted.
    names_devices: ClassVar[bool] = True

    @property
    def atoms_per_device(self) -> int:
        """S. The atoms of device n have the numbers nS … nS + S − 1, and at most one of them is active."""
        return 1

    @property
    def pilots_per_device(self) -> int:
        """The number of consecutive columns of `pilots` that belong to each device."""
        return 1

    @property
    def atom_delays(self) -> Array:
        """By how many samples each of a device's atoms is late, (S,). The device's data are as late."""
        return np.zeros(self.atoms_per_device, np.int64)

    def atoms(self, pilots: Array) -> Array:
        """Return all atoms as the columns of a matrix, (rows of y, N·S).

        S is `atoms_per_device`, and atom s of device n is column n·S + s. With delays, s is the delay.
        """
        return pilots

    def rows(self, pilot_length: int, devices: int) -> int:
        """Return the length of an atom, which is the number of rows of y."""
        return pilot_length

    def draw_truth(self, generator: Callable[[str], np.random.Generator], devices: int) -> dict[str, Any]:
        """Return what a draw's `truth` must hold to say which atoms are sent. `generator` is `Draw.generator`."""
        return {}

    def transmit(self, pilots: Array, senders: Array, channels: Array, truth: Named) -> Transmission:
        """Return the signal that the K `senders` give through their `channels`, (K, T, M) or (K, L, T, M)."""
        if channels.ndim == 4:
            return Transmission(np.einsum("lk,kltm->ltm", self.sent_atoms(pilots, senders, truth), channels), truth)
        count, window, antennas = channels.shape
        signal = self.sent_atoms(pilots, senders, truth) @ channels.reshape(count, window * antennas)
        return Transmission(signal.reshape(-1, window, antennas), truth)

    def select(self, pilots: Array, devices: Array, indices: Array) -> Array:
        """Return atom number `indices[k]` of device `devices[k]` as column k."""
        return np.asarray(self.atoms(pilots), np.complex64)[:, devices * self.atoms_per_device + indices]

    def sent_indices(self, senders: Array, truth: Named) -> Array:
        """Return which of its atoms each of the K `senders` uses, from 0 to S − 1, (K,)."""
        return np.zeros(len(senders), np.int64)

    def estimated_indices(self, estimate: Estimate) -> Array:
        """Return the index of the likeliest atom of each device, (N,)."""
        return np.zeros(len(estimate.activity), np.int64)

    def with_indices(self, estimate: Estimate, indices: Array) -> Estimate:
        """Return `estimate` with the index of the likeliest atom of each device."""
        return estimate

    def sent_atoms(self, pilots: Array, senders: Array, truth: Named) -> Array:
        """Return the atom that each of the K `senders` uses, (rows of y, K)."""
        return pilots[:, senders]

    def estimated_atoms(self, pilots: Array, estimate: Estimate) -> Array:
        """Return the atom that `estimate` holds likeliest for each device, (rows of y, N)."""
        return pilots

    def has_right_atom(self, estimate: Estimate, senders: Array, truth: Named) -> Array:
        """Return for each of the K `senders` whether `estimate` chose the atom that it sent."""
        return np.ones(len(senders), bool)

    def has_right_delay(self, estimate: Estimate, senders: Array, truth: Named) -> Array:
        """Return for each of the K `senders` whether `estimate` has its delay. By default, that is its atom."""
        return self.has_right_atom(estimate, senders, truth)

    def prior_log_odds(self, activity: Array) -> Array:
        """Return the log-odds of each entry of `activity` against the silence of its device."""
        return np.log(activity / (1 - activity))

    def solve(self, estimator: Estimator, problem: Problem, combine: np.ufunc = np.logaddexp) -> Estimate:
        """Run an estimator that works on atoms, and return its results for each device.

        `combine` makes a device's score of the scores of its atoms: logaddexp suits log-odds, and maximum powers.
        """
        return estimator(problem)

    def solve_on_true_atoms(self, estimator: Estimator, problem: Problem) -> Estimate:
        """Do as `solve` for an oracle, which needs only those atoms that were sent."""
        return self.solve(estimator, problem)

    def as_estimate(self, result: Any, problem: Problem) -> Any:
        """Return what a user's estimator has returned as an `Estimate`, if this model allows for a simpler form."""
        return result

    def completed(self, estimate: Estimate, problem: Problem) -> Estimate:
        """Return `estimate` with whatever this model's metrics need and an estimator may leave out."""
        return estimate

    def as_recorded(self, y: Array) -> Array:
        """Return y in the layout of a recording of this model."""
        return y


@also_accepting(max_delay=0, delays=None, siblings=1, waveform=None)
@dataclass(frozen=True, kw_only=True)
class Problem:
    """One window of Y = ΦH + W, equation (2), and what the receiver knows about it.

    Attributes:
        y: The received signal, (L, T, M) complex64. With delays it has L + D rows, and as a waveform one row.
            With A access points it has A·M columns, those of one access point together.
        pilots: Φ, (L, N) complex64.
        noise_var: σ². Behind a quantiser, y and σ² are those of its Bussgang model.
        activity: ρ, each device's probability of being active in a symbol interval, (N,).
        gain: β, each device's mean channel power, (N,); with several access points, (N, A).
        traffic: The traffic model, with the prior of the activity.
        dictionary: The atoms that the pilots give rise to.
        side_info: Any further information that the model gives the receiver, by name.
        observations: Further received signals, by name. They have noise of the same variance as y.
        threshold: The activity above which a device is declared active.
        support: The true activity ξ, (N, T) bool. Only oracles get it.
        truth: The draw's `truth`. Only oracles get it; for all other receivers it is empty.
        observe: An iterative estimator calls this after each iteration, to have its convergence traced.
        scored: Whether anyone will read the estimate's `score`. If not, an estimator may save the memory.
        unknown: Those of "noise_var", "activity" and "gain" that are only a guess, common to all devices.
        channel_prior: The `ChannelPrior` in `side_info`, or None.
        quantiser: The `Quantiser` in `side_info`, or None.
        shape: (N, L, T, M), where L is the number of rows of y.
        pilot_energies: ‖φ‖² of each pilot, (N,).

    >>> from msgamp import Scenario
    >>> problem = Scenario().draw().problem(snr=10)
    >>> problem.shape, problem.noise_var
    ((128, 32, 96, 2), 0.1)
    """

    y: Array
    pilots: Array
    noise_var: float
    activity: Array
    gain: Array
    traffic: Traffic
    dictionary: Dictionary = field(default_factory=Dictionary)
    side_info: Named = field(default_factory=dict)
    observations: Named = field(default_factory=dict)
    threshold: float = 0.9
    support: Array | None = None
    truth: Named = field(default_factory=dict)
    observe: Observer = ignore
    scored: bool = True
    unknown: tuple[str, ...] = ()

    @property
    def shape(self) -> tuple[int, int, int, int]:
        """(N, L, T, M): the number of devices, and the shape of y."""
        length, window, antennas = self.y.shape
        per_device = self.dictionary.pilots_per_device
        devices = self.pilots.shape[1] // per_device if per_device else len(self.gain)
        return devices, length, window, antennas

    @property
    def channel_prior(self) -> ChannelPrior | None:
        """What the receiver knows of the channels besides their gains."""
        prior = self.side_info.get("channel_prior")
        return prior if isinstance(prior, ChannelPrior) else None

    @property
    def quantiser(self) -> Quantiser | None:
        """The quantiser through which y has passed."""
        quantiser = self.side_info.get("quantiser")
        return quantiser if isinstance(quantiser, Quantiser) else None

    def check_channel_prior(self) -> None:
        """Raise ValueError if the arrays of the `channel_prior` do not fit this problem."""
        if self.channel_prior is not None:
            devices, rows, _, columns = self.shape
            self.channel_prior.check_shapes(devices, rows, self.access_points, columns // self.access_points)

    @property
    def is_traced(self) -> bool:
        """Whether the calls of `observe` are recorded. If not, an estimator may save the work."""
        return self.observe is not ignore

    @property
    def access_points(self) -> int:
        """A, the number of access points."""
        return 1 if self.gain.ndim == 1 else self.gain.shape[1]

    @property
    def traits(self) -> set[str]:
        """What an algorithm must be able to take; see `Scenario.traits`."""
        traits = {*self.dictionary.traits, *self.traffic.all_traits(self.y.shape[1])}
        if self.access_points > 1:
            traits.add("access_points")
        return traits

    @property
    def prior_log_odds(self) -> Array:
        """The log-odds of each device being active, ln(ρ / (1 − ρ)), (N,)."""
        return self.dictionary.prior_log_odds(np.asarray(self.activity, np.float64))

    @property
    def pilot_energies(self) -> Array:
        """‖φ‖² of each column of `pilots`."""
        return energy(self.pilots).sum(axis=0, dtype=np.float64)

    @cached_property
    def power(self) -> float:
        """The mean of |y|²."""
        return float(np.vdot(self.y, self.y).real) / self.y.size

    @property
    def rounding_noise(self) -> float:
        """The least σ² that float32 arithmetic on y can resolve: 110 dB below the signal."""
        return 1e-11 * (self.power or 1e-9)

    def above_rounding(self) -> Problem:
        """Return this problem, with σ² raised to `rounding_noise` if it is below that."""
        if self.noise_var >= self.rounding_noise:
            return self
        return replace(self, noise_var=self.rounding_noise)

    def true_support(self) -> Array:
        """Return the true activity, or raise ValueError if this is not an oracle's problem."""
        if self.support is None:
            raise ValueError("an oracle needs the true activity: pass support=, an (N, T) array of booleans")
        return self.support


def mean_pilot_energies(pilots: Array, devices: int) -> Array:
    """Return each device's ‖φ‖², averaged over its pilots, (N,). Without pilots of its own, it sends with power 1."""
    if not pilots.size:
        return np.full(devices, float(len(pilots)))
    return (abs(pilots.astype(complex)) ** 2).sum(axis=0).reshape(devices, -1).mean(axis=1)


def channels_shape(channels: Any, shape: tuple[int, ...]) -> tuple[int, ...]:
    """Return the shape that `channels` must have, given (N, L, T, M). With four axes, they differ between the rows."""
    devices, _, window, antennas = shape
    return shape if np.ndim(channels) == 4 else (devices, window, antennas)


def like_channels(values: Array, channels: Array) -> Array:
    """Return `values` (K, T or 1, M or 1) with an axis for the rows of y, if `channels` have one."""
    return values[:, None] if channels.ndim > values.ndim else values


def named(function: Any) -> str:
    """Return the name, file and line of a user's function, for a message."""
    function = getattr(function, "func", function)  # of a partial
    code = getattr(function, "__code__", None)
    place = f" ({Path(code.co_filename).name}, line {code.co_firstlineno})" if code else ""
    return getattr(function, "__name__", type(function).__name__) + place
