"""The priors of the frame search: the parameters that it knows, and those that it learns from the frames so far."""

from __future__ import annotations

from collections import deque
from collections.abc import Collection

import numpy as np
import scipy

from msgamp._types import Array
from msgamp.dictionaries import FrameStarts
from msgamp.problem import Problem
from msgamp.streams.bursts import Bursts

# Learned values follow this many of the latest windows, and of the latest frames.
_WINDOWS_KEPT = 16
_FRAMES_KEPT = 400
# Gains and offsets are learned once there are so many frames.
_LEAST_FRAMES = 8
# The first guess of the largest offsets, if they are unknown: in cycles per frame, and in samples.
_FIRST_GUESS_OF_OFFSETS = np.array([0.3, 0.5])
# The least standard deviation of a learned offset, so that a stream without offsets can still develop some.
_LEAST_OFFSET_DEVIATION = 0.02
# The weakest gain is estimated from this quantile of the frames' powers. It is at least such that β‖φ‖²/σ² is this.
_WEAK_QUANTILE = 0.25
_LEAST_SNR = 8.0
# The penalty in nats for fitting a frame's gain, as in Akaike's criterion.
_GAIN_PENALTY = 1.0


class Priors:
    """The priors of one stream. `problem` is that of its first window, and its `unknown` parameters are learned.

    Attributes:
        noise_var: σ². If it is learned, it is 0 until a window has been seen.
        spreads: The variances of a frame's frequency offset and of its timing offset.
    """

    def __init__(self, problem: Problem) -> None:
        assert isinstance(problem.dictionary, FrameStarts)
        self._problem = problem
        self.unknown = problem.unknown
        self.noise_var = 0.0 if "noise_var" in self.unknown else problem.noise_var

        largest = (problem.dictionary.frequency_offset, problem.dictionary.fractional_delay)
        self._learns_spread = np.array([each is None for each in largest])
        assumed = np.where(self._learns_spread, _FIRST_GUESS_OF_OFFSETS, [each or 0 for each in largest])
        self.spreads = assumed**2 / 3  # of a uniform distribution

        self._pilot_energy = float(problem.pilot_energies.mean())
        self._noise_vars: deque[float] = deque(maxlen=_WINDOWS_KEPT)
        # The frames and the possible starts of each window. The first guess is one frame in a frame's length.
        self._counts: deque[tuple[int, int]] = deque([(1, len(problem.pilots))], maxlen=4 * _WINDOWS_KEPT)
        self._powers = np.empty(0)
        self._squared_offsets = np.empty((0, 2))
        self._weakest_gain = 0.0

    def of(self, frames: Bursts, noise_var: float) -> tuple[Array, Array, Array]:
        """Return the least and the greatest gain of each of `frames`, and its prior log-odds."""
        problem = self._problem
        count = len(frames)
        if "activity" in self.unknown:
            found, starts = np.sum(self._counts, axis=0)
            odds = np.full(count, np.log(max(found, 1) / (starts * problem.pilots.shape[1])))
        else:
            odds = np.log(problem.traffic.start_probability(problem.activity[frames.device]))
        if "gain" not in self.unknown:
            return problem.gain[frames.device], problem.gain[frames.device], odds
        weakest = max(self._weakest_gain, _LEAST_SNR * noise_var / self._pilot_energy)
        return np.full(count, weakest), np.full(count, np.inf), odds - _GAIN_PENALTY

    def learn(self, frames: Bursts, doubts: Array, noise_var: float, samples: int) -> None:
        """Learn from a window.

        Args:
            frames: The complete frames that were found in it.
            doubts: The posterior variances of their two offsets, (K, 2).
            noise_var: The noise variance that was measured in it.
            samples: The number of starts that a complete frame could have in it.
        """
        if "noise_var" in self.unknown:
            self._noise_vars.append(noise_var)
            self.noise_var = float(np.median(self._noise_vars))
        self._counts.append((len(frames), samples))

        powers = (abs(frames.channels) ** 2).mean(axis=1)
        squared_offsets = np.column_stack([frames.turns, frames.lag]) ** 2 + doubts
        self._powers = np.concatenate([self._powers, powers])[-_FRAMES_KEPT:]
        self._squared_offsets = np.concatenate([self._squared_offsets, squared_offsets])[-_FRAMES_KEPT:]
        if len(self._powers) < _LEAST_FRAMES:
            return

        # Under Rayleigh fading, a frame's power is β times a Gamma(M) / M variable.
        antennas = frames.channels.shape[1]
        quantile_of_fading = scipy.special.gammaincinv(antennas, _WEAK_QUANTILE) / antennas
        self._weakest_gain = float(np.quantile(self._powers, _WEAK_QUANTILE) / quantile_of_fading)
        measured = self._squared_offsets.mean(axis=0).clip(_LEAST_OFFSET_DEVIATION**2)
        self.spreads = np.where(self._learns_spread, measured, self.spreads)

    def learned(self, names: Collection[str]) -> dict[str, float]:
        """Return the present values of those of "noise_var", "activity" and "gain" that are in `names`."""
        found, starts = np.sum(self._counts, axis=0)
        length, devices = self._problem.pilots.shape
        values = {
            "noise_var": self.noise_var,
            "activity": float(found * length / (starts * devices)),
            "gain": float(self._powers.mean()) if len(self._powers) else np.nan,
        }
        return {name: values[name] for name in names}
