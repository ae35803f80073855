"""The joint least-squares fit of a window's frames.

Each frame has a *main atom*, which is its pilot at its start with its frequency and timing offsets. It may also have
*echoes*, which are the same atom some whole samples earlier or later. With all atoms as the columns of A, and with Λ as
the noise variance over each atom's gain,

    C = (AᴴA + Λ)⁻¹,        Ĥ = C Aᴴ y,        r = y − AĤ.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import scipy

from msgamp._support.energy import LEAST_ATOM_ENERGY, LEAST_ENERGY, power
from msgamp._support.types import Array
from msgamp.streams.bursts import Bursts
from msgamp.streams.window import Window

#: The parts of a pilot that a signal may match, as ranges of its cumulative energy: all of it, or some half.
PARTS = np.array([[0, 1], [0, 0.5], [0.125, 0.625], [0.25, 0.75], [0.375, 0.875], [0.5, 1]])
#: The number of the part that is the whole pilot.
WHOLE = 0

# Λ is at least this fraction of an atom's energy, so that atoms which are nearly the same do not cancel each other.
_LEAST_RIDGE = 1e-4
# The longest step of an offset, in cycles per frame and in samples. The linearisation holds no further.
_LONGEST_STEP = 0.3
# The step in samples of the finite difference that gives an atom's derivative by its timing offset.
_LAG_STEP = 0.02
# The probability with which noise passes for a given echo.
_FALSE_ECHO = 1e-4


@dataclass(frozen=True)
class Hypothesis:
    """K frames that may be present.

    Attributes:
        frames: Their devices, starts and offsets.
        part: Which of `PARTS` of its pilot each matches, (K,). One that is not `WHOLE` is some other signal. It is
            subtracted, but never reported.
        taps: Whether each has an atom at each delay from −D to D, (K, 2D + 1). The middle one is the main atom.
    """

    frames: Bursts
    part: Array
    taps: Array

    @classmethod
    def of(cls, frames: Bursts, reach: int) -> Hypothesis:
        """Return whole frames without echoes, which may later get some up to `reach` samples away."""
        taps = np.zeros((len(frames), 2 * reach + 1), bool)
        taps[:, reach] = True
        return cls(replace(frames, channels=frames.channels[:, :0]), np.full(len(frames), WHOLE), taps)

    def __len__(self) -> int:
        return len(self.frames)

    def __getitem__(self, which: Any) -> Hypothesis:
        return Hypothesis(self.frames[which], self.part[which], self.taps[which])

    def joined(self, other: Hypothesis) -> Hypothesis:
        parts = np.concatenate([self.part, other.part])
        return Hypothesis(self.frames.joined(other.frames), parts, np.concatenate([self.taps, other.taps]))

    @property
    def reach(self) -> int:
        """D."""
        return self.taps.shape[1] // 2


def in_parts(shapes: Array) -> Array:
    """Return whether each sample of `shapes` (K, S) lies in each of `PARTS`, (K, parts, S)."""
    energies = shapes.real**2 + shapes.imag**2
    middle = (energies.cumsum(axis=1) - energies / 2) / np.maximum(energies.sum(axis=1, keepdims=True), LEAST_ENERGY)
    inside = (middle[:, None] >= PARTS[:, :1]) & (middle[:, None] <= PARTS[:, 1:])
    inside[:, WHOLE] = True
    return inside


class Fit:
    """The fit of a hypothesis. `ridge` (K,) is Λ of each frame's atoms.

    Attributes:
        residual: r, with one more row of zeros for all samples outside the window, (T + 1, M).
        free: The fraction of each sample's noise that stays in the residual, 1 − diag(A C Aᴴ), (T + 1,).
        rows: The samples of each main atom, (K, S).
        whole_shapes: Its values there.
        shapes: The same, cut to the part that matches.
        channels: Ĥ by frame and delay, (K, 2D + 1, M).
        own_signal: What each frame adds to y at its `rows`, (K, S, M).
        energy: s = aᴴ Σ⁻¹ a of each main atom a, where Σ holds the other frames in units of the noise, (K,).
        matched: aᴴ Σ⁻¹ y / √s, (K, M). Without the frame, it is distributed like the noise of one sample.
    """

    def __init__(self, window: Window, hypothesis: Hypothesis, ridge: Array) -> None:
        self.window = window
        self.hypothesis = hypothesis
        samples, columns = window.y.shape
        self.rows = window.rows(hypothesis.frames)
        self.whole_shapes = window.shapes(hypothesis.frames)
        self._is_in_part = in_parts(self.whole_shapes)[np.arange(len(hypothesis)), hypothesis.part]
        self.shapes = self.whole_shapes * self._is_in_part

        owners, taps = np.nonzero(hypothesis.taps)
        is_main = taps == hypothesis.reach
        rows, values = self._delayed(owners, taps - hypothesis.reach)
        atoms = np.zeros((len(owners), samples + 1), np.complex64)
        atoms[np.arange(len(owners))[:, None], rows] = values

        precision = (atoms.conj() @ atoms.T).astype(complex)
        ridge = np.maximum(ridge[owners], _LEAST_RIDGE * precision.diagonal().real + LEAST_ATOM_ENERGY)
        covariance = np.linalg.inv(precision + np.diag(ridge))
        filters = covariance.astype(np.complex64) @ atoms.conj()
        y = np.vstack([window.y, np.zeros((1, columns), np.complex64)])
        channels = covariance @ (atoms.conj() @ y)

        self._atoms = atoms
        self._filters = filters
        self.residual = y - atoms.T @ channels.astype(np.complex64)
        self.free = (1 - np.einsum("kt,kt->t", atoms, filters).real).clip(0) * window.recorded
        self.flops = 8.0 * len(owners) * (2 * samples * (len(owners) + columns) + len(owners) ** 2)
        self.channels = np.zeros((*hypothesis.taps.shape, columns), complex)
        self.channels[owners, taps] = channels
        self._strengths = np.zeros(hypothesis.taps.shape)  # the energy that only this atom explains
        self._strengths[owners, taps] = (abs(channels) ** 2).sum(axis=1) / covariance.diagonal().real

        # For one frame's atoms G, C_GG⁻¹ − Λ is their Gram matrix given the other frames, and C_GG⁻¹ Ĥ_G their match.
        own_precision = 1 / covariance.diagonal().real[is_main]
        match = own_precision[:, None] * channels[is_main]
        self.own_signal = self.shapes[:, :, None] * channels[is_main, None].astype(np.complex64)
        for frame in np.unique(owners[~is_main]):
            own = np.flatnonzero(owners == frame)
            main_precision = np.linalg.inv(covariance[np.ix_(own, own)])[is_main[own]][0]
            own_precision[frame] = main_precision[is_main[own]][0].real
            match[frame] = main_precision @ channels[own]
            self.own_signal[frame] = atoms[np.ix_(own, self.rows[frame])].T @ channels[own]
        self.energy = np.maximum(own_precision - ridge[is_main], LEAST_ATOM_ENERGY)
        self.matched = match / np.sqrt(self.energy)[:, None]

    def _delayed(self, owners: Array, delays: Array) -> tuple[Array, Array]:
        """Return the rows and the values of the atoms of the frames `owners` at these `delays`."""
        if not delays.any():
            return self.rows[owners], self.shapes[owners]
        frames = self.hypothesis.frames[owners]
        frames = replace(frames, start=frames.start + delays)
        return self.window.rows(frames), self.window.shapes(frames) * self._is_in_part[owners]

    def further_atoms(self, rows: Array, shapes: Array) -> tuple[Array, Array, Callable[[int], Array]]:
        """Return Bᴴ Σ⁻¹ y, (K, M), the diagonal of G = Bᴴ Σ⁻¹ B, (K,), and a function that gives a column of G.

        The atoms B are not in the fit, and have the values `shapes` at their `rows`. Σ⁻¹ = I − A C Aᴴ, and so Σ⁻¹ y is
        the residual. Few columns are ever needed.
        """
        adjoint = np.zeros((len(rows), len(self.residual)), np.complex64)  # Bᴴ
        adjoint[np.arange(len(rows))[:, None], rows] = shapes.conj()
        overlaps = adjoint @ self._atoms.T  # Bᴴ A
        explained = (adjoint @ self._filters.conj().T).conj()  # (C Aᴴ B)ᵀ
        diagonal = (abs(shapes) ** 2).sum(axis=1) - (overlaps * explained).sum(axis=1).real

        def column(k: int) -> Array:
            return (adjoint @ adjoint[k].conj() - overlaps @ explained[k]).astype(complex)

        return (adjoint @ self.residual).astype(complex), diagonal.astype(np.float64), column

    def _noise_levels(self) -> Array:
        """Return the noise variance that the residual shows under each frame, (K,)."""
        weights = abs(self.shapes) ** 2
        residual_energy = (weights * power(self.residual)[self.rows]).sum(axis=1)
        return np.maximum(
            residual_energy / np.maximum((weights * self.free[self.rows]).sum(axis=1), LEAST_ENERGY), LEAST_ENERGY
        )

    def refined(self, spreads: Array) -> tuple[Hypothesis, Array, float]:
        """Take a Gauss–Newton step on the offsets. Return the result, their variances (K, 2), and the most nats gained.

        An offset θ has the prior N(0, P), with P from `spreads`. With the gradient D and the Fisher information J of
        the log-likelihood, its step is (PD − θ) / (1 + PJ), and its posterior variance is P / (1 + PJ).
        """
        frames = self.hypothesis.frames
        if not spreads.any() or not len(frames):
            return self.hypothesis, np.zeros((len(frames), 2)), 0.0
        window = self.window
        by_turns = 1j * window.phase_per_turn(frames).astype(np.float32) * self.shapes
        by_lag = np.zeros_like(by_turns)
        if spreads[1]:
            later = window.shapes(frames.nudged(np.full(len(frames), _LAG_STEP)))
            by_lag = (later * self._is_in_part - self.shapes) / np.float32(_LAG_STEP)
        slopes = np.stack([by_turns, by_lag])
        # What a slope has in common with the atom is a change of the channel, which the fit has made already.
        common = (slopes * self.shapes.conj()).sum(axis=2) / np.maximum(
            (abs(self.shapes) ** 2).sum(axis=1), LEAST_ENERGY
        )
        slopes -= common[:, :, None] * self.shapes

        # Echoes can stand in for any part of the main atom, so its strength is taken from the frame's whole signal.
        channels = np.einsum("ks,ksm->km", self.shapes.conj(), self.own_signal)
        channels /= np.maximum((abs(self.shapes) ** 2).sum(axis=1, keepdims=True), LEAST_ENERGY)
        combined = np.einsum("ksm,km->ks", self.residual[self.rows], channels.conj())
        levels = self._noise_levels()
        gradient = 2 * (slopes.conj() * combined).sum(axis=2).real / levels
        information = 2 * (abs(slopes) ** 2).sum(axis=2) * (abs(channels) ** 2).sum(axis=1) / levels

        offsets = np.stack([frames.turns, frames.lag])
        prior = spreads[:, None]
        step = ((prior * gradient - offsets) / (1 + prior * information)).clip(-_LONGEST_STEP, _LONGEST_STEP)
        turns, lag = offsets + step
        whole_samples = lag.round().astype(int)
        moved = replace(frames, start=frames.start + whole_samples, turns=turns, lag=lag - whole_samples)
        variances = prior / (1 + prior * information)
        return replace(self.hypothesis, frames=moved), variances.T, float((step**2 * information).max() / 2)

    def absorbed_noise(self, spreads: Array) -> Array:
        """Return the power per antenna that the fit takes from each sample beyond what `free` allows for, (T + 1,).

        A frame is noise with the probability 1 − p, and the fit then takes all its signal from that noise. An offset
        with the prior variance P and the posterior variance V takes (1 − V/P)/2 of one value of the noise.
        """
        doubt = scipy.special.expit(-self.hypothesis.frames.odds)
        absorbed = doubt[:, None] * power(self.own_signal)
        if spreads.any():
            _, variances, _ = self.refined(spreads)
            fitted_values = (1 - variances[:, spreads > 0] / spreads[spreads > 0]).sum(axis=1) / 2
            energies = abs(self.shapes) ** 2
            fractions = energies / np.maximum(energies.sum(axis=1, keepdims=True), LEAST_ENERGY)
            absorbed = absorbed + (fitted_values * self._noise_levels() / self.residual.shape[1])[:, None] * fractions
        return np.bincount(self.rows.ravel(), absorbed.ravel(), len(self.residual)) * self.window.recorded

    def significant_taps(self) -> Array:
        """Return the `Hypothesis.taps` without the echoes that explain too little, and with those in the residual."""
        hypothesis = self.hypothesis
        if not hypothesis.reach:
            return hypothesis.taps
        levels = self._noise_levels()
        threshold = scipy.special.gammainccinv(self.residual.shape[1], _FALSE_ECHO)
        # Neighbouring echoes can stand in for each other, so only a frame's weakest one is dropped at a time.
        is_echo = hypothesis.taps & (np.arange(2 * hypothesis.reach + 1) != hypothesis.reach)
        strengths = np.where(is_echo, self._strengths, np.inf)
        is_dropped = (strengths < threshold * levels[:, None]) & (strengths == strengths.min(axis=1, keepdims=True))
        found = hypothesis.taps & ~is_dropped

        owners, taps = np.nonzero(~hypothesis.taps)
        rows, values = self._delayed(owners, taps - hypothesis.reach)
        matched = (values.conj()[:, None] @ self.residual[rows])[:, 0]
        variance = (abs(values) ** 2 * self.free[rows]).sum(axis=1) * levels[owners]
        found[owners, taps] = (abs(matched) ** 2).sum(axis=1) > threshold * variance
        return found
