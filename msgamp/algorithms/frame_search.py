"""The search for frames in a waveform, on the covariance core.

Model: y[t, m] = Σ_frames a(t) h_m + noise, where the atom a is a pilot with a start and with the offsets of
`Bursts`, and h ~ CN(0, βI). The search looks for the set of frames with the greatest posterior probability.

A window is searched in rounds of three steps:

1. The matched filters on the whitened residual name the candidates for missing frames.
2. The core adds and removes frames among the candidates and the present ones; see `kernels.greedy.search`.
3. A Gauss–Newton step refines each frame's frequency offset and timing offset.

The noise level that a round assumes at sample t is σ² + λ u(t), where u is the local power of the first residual.
The *noise inflation* λ shrinks from round to round. So a strong frame is refined before its misfit can pass for weak
frames. The method is this project's own, and its constants are empirical.
"""

from __future__ import annotations

from dataclasses import replace
from typing import NamedTuple

import numpy as np
import scipy

from msgamp import kernels
from msgamp._types import Array
from msgamp.algorithms.core import Core
from msgamp.algorithms.frame_priors import Priors
from msgamp.algorithms.registry import algorithm
from msgamp.estimates import Estimate
from msgamp.problem import Problem
from msgamp.streams.bursts import Bursts, phase_per_turn
from msgamp.streams.correlation import bank, energies
from msgamp.streams.reporting import as_estimate, each_frame_once
from msgamp.traffic import SynchronousTraffic


class _Inflation(NamedTuple):
    """λ in the first round, and the factor by which it shrinks in each."""

    first: float
    decay: float


# Frames with offsets fit poorly at first, so they need more inflation. Offsets count from this standard deviation on.
_INFLATION = _Inflation(first=0.1, decay=0.2)
_INFLATION_WITH_OFFSETS = _Inflation(first=0.7, decay=0.35)
_NOTABLE_OFFSET = 0.05
_MOST_ROUNDS = 24
_MOST_CANDIDATES = 48
# The first window is searched so often if parameters are learned, because they change what is found in it.
_SEARCHES_OF_FIRST_WINDOW = 3
# Up to this fraction of the frames' power may be a misfit of their shapes, and then counts as noise.
_MOST_MISFIT = 0.06
# σ² is at least this fraction of a window's power, or rounding errors would pass for frames.
_LEAST_NOISE = 1e-7
# So many zeros in a row are a gap in the recording; fewer may come from a coarse converter. The noise level in a gap
# is this multiple of the signal's power, so that the gap has no influence.
_LEAST_GAP = 8
_GAP_NOISE = 1e4
# The longest step of an offset, and the rise of the log-likelihood in nats below which the offsets have converged.
_LONGEST_STEP = 0.3
_CONVERGED_RISE = 1.0
# The step in samples of the finite difference that gives a shape's derivative by its timing offset.
_LAG_STEP = 0.02
# The other starts with which a candidate is compared, in frame lengths from its own.
_PROBES = np.array([-0.5, -0.35, -0.2, 0.2, 0.35, 0.5])


class Search:
    """The search through one stream. Each call takes the next window, and starts from the frames of the last one.

    Attributes:
        rounds: The number of rounds so far.
        looks: The number of atoms that were matched so far.
        flops: The flops so far.
    """

    def __init__(self, problem: Problem) -> None:
        self.priors = Priors(problem)
        self.rounds = 0
        self.looks = 0
        self.flops = 0.0
        self._pilots = problem.pilots
        self._unit_pilots = problem.pilots / np.sqrt(problem.pilot_energies, dtype=np.float32)
        self._held = Bursts.at([], [], problem.y.shape[2])
        self._is_first_window = True

    def __call__(self, offset: int, y: Array) -> Bursts:
        """Return the frames in the window y (time, M), which begins at sample `offset` of the stream."""
        length = len(self._pilots)
        frames = self._held.shifted(-offset)
        if not y.any():
            return frames[:0]
        frames = frames[frames.start > -length]
        searches = _SEARCHES_OF_FIRST_WINDOW if self.priors.unknown and self._is_first_window else 1
        for _ in range(searches):
            frames, offset_variances, noise_var = self._search(y, frames)
            is_whole = (frames.start >= 0) & (frames.start + length <= len(y))
            self.priors.learn(frames[is_whole], offset_variances[is_whole], noise_var, len(y) - length + 1)
        self._is_first_window = False
        # Near the window's end, false frames stand in for cut ones. They would hide those from the next window.
        self._held = frames[frames.start < len(y) - 2 * length].shifted(offset)
        return frames.shifted(offset)

    def _search(self, y: Array, frames: Bursts) -> tuple[Bursts, Array, float]:
        """Return the frames, the variances (K, 2) of their offsets, and the noise variance that they leave."""
        residual = y - frames.signal(self._pilots, len(y))
        free = np.ones(len(y))  # diag Σ⁻¹, the fraction of each sample's noise that stays in the residual
        power = self._local_mean(_power(y))
        unexplained = self._local_mean(_power(residual))
        is_recorded = _is_recorded(y)
        least_noise = _LEAST_NOISE * power.mean()
        noise_var = max(self.priors.noise_var or unexplained[is_recorded].mean() / 2, least_noise)
        has_offsets = self.priors.spreads.max() > _NOTABLE_OFFSET**2
        noise_inflation, decay = _INFLATION_WITH_OFFSETS if has_offsets else _INFLATION

        for _ in range(_MOST_ROUNDS):
            level = noise_var + noise_inflation * unexplained
            if self.priors.spreads.any():
                misfit = self._power_along(y - residual, residual) / self._local_mean(free) - noise_var / 2
                level = np.maximum(level, np.minimum(misfit, _MOST_MISFIT * y.shape[1] * power))
            level = np.where(is_recorded, level, _GAP_NOISE * power.max())

            previous = frames
            candidates = self._candidates(frames, residual / level[:, None].astype(np.float32), free / level)
            frames, residual, free = self._choose(y, frames, candidates, level, noise_var)
            residual = residual * is_recorded[:, None]
            is_same = np.array_equal(previous.device, frames.device) and np.array_equal(previous.start, frames.start)
            frames, offset_variances, rise = self._refine(frames, residual, level)

            measured = max(float(_power(residual).sum() / max(free[is_recorded].sum(), 1)), least_noise)
            if "noise_var" in self.priors.unknown:  # the stream's level holds unless this window's is clearly another
                usual = self.priors.noise_var
                noise_var = usual if usual / 1.5 < measured < 1.5 * usual else min(measured, noise_var * 4)
            if is_same and rise < _CONVERGED_RISE and noise_inflation * unexplained.max() < noise_var / 4:
                break
            noise_inflation *= decay
        return frames, offset_variances, measured

    def _local_mean(self, values: Array) -> Array:
        """Return the mean of `values` over a frame's length around each sample."""
        return scipy.ndimage.uniform_filter1d(values, len(self._pilots)).clip(1e-30)

    def _power_along(self, fitted: Array, residual: Array) -> Array:
        """Return the residual's local power in the spatial direction of the fitted frames, where their misfit lies."""
        along = abs(np.einsum("tm,tm->t", residual, fitted.conj(), dtype=complex)) ** 2
        fitted_energy = self._local_mean(_power(fitted)) * fitted.shape[1]
        return self._local_mean(along) / (fitted_energy + 1e-12 * along.max() ** 0.5)

    def _candidates(self, frames: Bursts, whitened: Array, weights: Array) -> Bursts:
        """Step 1: return the atoms with the greatest ‖q‖²/s. Here s is approximated from `weights`, diag Σ⁻¹."""
        length, devices = self._pilots.shape
        antennas = whitened.shape[1]
        q = bank(self._unit_pilots, whitened)
        s = np.convolve(weights, np.full(length, 1 / length))
        match = energies(q) / s[:, None].astype(np.float32)
        for device, start in zip(frames.device.tolist(), frames.start.tolist(), strict=True):
            match[max(start + length - 2, 0) : start + length + 1, device] = 0  # a present frame and its neighbours
        self.rounds += 1
        self.looks += match.size
        self.flops += 8.0 * q.size * (length + 0.5)

        # For noise, the match is a Gamma(M) variable, which exceeds this in about one atom of a thousand.
        strong = np.flatnonzero(match > antennas + 3 * antennas**0.5 + 3)
        ranked = strong[np.argsort(-match.ravel()[strong])]
        # The best few usually suffice, and save time. But at a high SNR, the edges of a missing frame match
        # hundreds of atoms better than the frame matches its own.
        for shortlist in (ranked[: 4 * _MOST_CANDIDATES], ranked):
            peaks = shortlist[_stand_out(match, shortlist, length, antennas)][:_MOST_CANDIDATES]
            if len(peaks) == _MOST_CANDIDATES or len(shortlist) == len(ranked):
                break
        place, device = np.divmod(peaks, devices)
        candidates = Bursts.at(device, place + 1 - length, antennas)
        if self.priors.spreads[1] < 0.1**2:
            return candidates
        return replace(candidates, lag=_interpolated_lag(q, place, device))

    def _choose(
        self, y: Array, held: Bursts, new: Bursts, level: Array, noise_var: float
    ) -> tuple[Bursts, Array, Array]:
        """Step 2: return the frames that the core keeps of the `held` and the `new`, their residual, and diag Σ⁻¹."""
        length = len(self._pilots)
        frames = held.joined(new)
        atoms = np.zeros((len(y) + 1, len(frames)), np.complex64)
        atoms[frames.places(length, len(y)), np.arange(len(frames))[:, None]] = frames.shapes(self._pilots)
        atoms = atoms[:-1]
        is_in_window = abs(atoms).max(axis=0) > 1e-3 * abs(self._pilots[:, frames.device]).max(axis=0)
        frames = frames[is_in_window]
        if not len(frames):
            return frames, y, np.ones(len(y))

        lowest, highest, prior = self.priors.of(frames, noise_var)
        deviation = np.sqrt(level, dtype=np.float32)[:, None]
        whitened = Problem(
            y=(y / deviation)[:, None],
            pilots=atoms[:, is_in_window] / deviation,
            noise_var=1.0,
            activity=np.exp(prior),
            gain=lowest,
            traffic=SynchronousTraffic(),
        )
        core = Core(whitened, whole=True)
        unit = core.scale**2
        held_count = np.count_nonzero(is_in_window[: len(held)])
        rule = kernels.greedy.Candidates(
            lowest=lowest / unit,
            highest=highest / unit,
            prior=prior,
            device=frames.device,
            start=frames.start,
            length=length,
            held=(_power(frames.channels).clip(lowest, highest) / unit)[:held_count],
            odds=np.empty(len(frames)),
        )
        kernels.greedy.search(core.arrays, core.devices, rule)
        self.flops += core.flops

        channels, residual, free = core.fit_of_the_tile()
        is_kept = core.arrays.variance[0] > 0
        return replace(frames, channels=channels, odds=rule.odds)[is_kept], residual * deviation, free

    def _refine(self, frames: Bursts, residual: Array, level: Array) -> tuple[Bursts, Array, float]:
        """Step 3: return the frames with new offsets, the offsets' variances (K, 2), and the greatest rise in nats.

        An offset θ has the prior N(0, P). With the gradient D and the Fisher information J of the log-likelihood, its
        step is (PD − θ) / (1 + PJ), and its posterior variance is P / (1 + PJ).
        """
        if not self.priors.spreads.any() or not len(frames):
            return frames, np.zeros((len(frames), 2)), 0.0
        length = len(self._pilots)
        places = frames.places(length, len(residual))
        weights = np.append(1 / level, 0)[places]
        padded = np.vstack([residual, residual[:1]])  # the last row stands for all samples outside, of weight 0
        combined = np.einsum("klm,km->kl", padded[places], frames.channels.conj())

        thrice = frames.joined(frames, frames).nudged(np.repeat([-_LAG_STEP, 0, _LAG_STEP], len(frames)))
        earlier, shapes, later = np.split(thrice.shapes(self._pilots), 3)
        slopes = np.stack([1j * phase_per_turn(length) * shapes, (later - earlier) / (2 * _LAG_STEP)])
        # What a slope has in common with the shape is a change of the channel, which the core has made already.
        common = (slopes * shapes.conj() * weights).sum(axis=2) / (abs(shapes) ** 2 * weights).sum(axis=1)
        slopes -= common[:, :, None] * shapes
        gradient = 2 * (slopes.conj() * combined * weights).sum(axis=2).real
        information = 2 * (abs(slopes) ** 2 * weights).sum(axis=2) * (abs(frames.channels) ** 2).sum(axis=1)
        self.flops += 8.0 * shapes.size * (60 + residual.shape[1])

        offsets = np.stack([frames.turns, frames.lag])
        prior = self.priors.spreads[:, None]
        step = ((prior * gradient - offsets) / (1 + prior * information)).clip(-_LONGEST_STEP, _LONGEST_STEP)
        turns, lag = offsets + step
        whole_samples = lag.round().astype(int)
        moved = replace(frames, start=frames.start + whole_samples, turns=turns, lag=lag - whole_samples)
        variances = prior / (1 + prior * information)
        return moved, variances.T, float((step**2 * information).max() / 2)


def _interpolated_lag(q: Array, place: Array, device: Array) -> Array:
    """Return the timing offsets of peaks in q. A frame between two samples shows in both as lag : (1 − lag)."""
    own = q[place, :, device]

    def relative(step: int) -> Array:
        neighbour = q[(place + step).clip(0, len(q) - 1), :, device]
        return (neighbour * own.conj()).real.sum(axis=1) / (abs(own) ** 2).sum(axis=1)

    early = relative(-1)
    late = relative(1)
    ratio = np.maximum(np.maximum(early, late), 0)
    return np.sign(late - early) * ratio / (1 + ratio)


def _stand_out(match: Array, atoms: Array, length: int, antennas: int) -> Array:
    """Return which `atoms` match at their own start alone. A tone, or a strong frame's tail, matches nearby too."""
    place, device = np.divmod(atoms, match.shape[1])
    probes = (place[:, None] + (length * _PROBES).astype(int)).clip(0, len(match) - 1)
    median = np.sort(match[probes, device[:, None]])[:, len(_PROBES) // 2]
    return match[place, device] - antennas > 3 * (median - antennas)


def _is_recorded(y: Array) -> Array:
    """Return which samples lie in no long run of zeros. Such a run is padding or a dropout, and no sign of silence."""
    is_zero = np.count_nonzero(y, axis=1) == 0
    if not is_zero.any():
        return ~is_zero
    return ~scipy.ndimage.binary_opening(is_zero, np.ones(_LEAST_GAP))


def _power(values: Array) -> Array:
    """Return the mean of |values|² over the antennas."""
    return (values.real**2 + values.imag**2).mean(axis=1, dtype=float)


@algorithm(
    "frame_search",
    label="Frame search",
    style=("#882255", "h", 0),
    cost="about 8LNM per sample and round, twice over, and 8(6L)² per frame that is weighed or moved",
    learns=("noise_var", "activity", "gain"),
    takes=("waveform",),
    entry_bytes=24,
)
def frame_search(problem: Problem) -> Estimate:
    """Report the set of frames that no single addition or removal improves."""
    search = Search(problem)
    found = list(each_frame_once([problem.y], search, len(problem.pilots)))
    return as_estimate(
        problem,
        found,
        learned=search.priors.learned(problem.unknown),
        iterations=search.rounds,
        node_updates=search.looks,
        flops=search.flops,
    )
