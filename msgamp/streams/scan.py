"""The search over devices, starts and frequencies, by correlation with the FFT.

For the pilot φ_n at the start t and the frequency f, with the residual r (T, M), the *score* is

    ‖Σ_i φ_n*[i] exp(−2πj f i) r[t + i]‖² / (‖φ_n‖² · the power of r under the pilots).

For noise it is about M, whatever the local power is. The scores only propose frames; `significance` judges them.
"""

from __future__ import annotations

import numpy as np
import scipy

from msgamp._support.energy import power
from msgamp._support.types import Array
from msgamp.streams.bursts import Bursts
from msgamp.streams.window import Window

#: The spacing of the frequencies, in cycles per frame. Midway between two, a frame loses 0.9 dB.
BIN_SPACING = 0.5
# An FFT covers about this many frame lengths, and at least so many samples.
_FRAMES_PER_FFT = 4
_SHORTEST_FFT = 256
# The number of correlations that are computed at once, so that they stay in the processor's cache.
_OUTPUTS_AT_ONCE = 1 << 16
# Starts are scanned again if the residual's power has changed somewhere by this fraction.
_NOTABLE_CHANGE = 0.01


class Correlator:
    """The pilots' spectra, and the frequencies up to `largest_offset` cycles per frame.

    Attributes:
        size: The length of an FFT.
        hop: The number of starts that one FFT covers.
        turns: The frequencies, in cycles per frame.
        envelope: The pilots' mean power at each of their samples. It adds up to 1.
        outputs: The number of correlations so far, with one for each column.
    """

    def __init__(self, pilots: Array, largest_offset: float, periodic: bool) -> None:
        length = len(pilots)
        unit_pilots = pilots / np.linalg.norm(pilots, axis=0)
        self.size = length if periodic else scipy.fft.next_fast_len(max(_FRAMES_PER_FFT * length, _SHORTEST_FFT))
        self.hop = length if periodic else self.size - length + 1
        bins = int(np.ceil(largest_offset / BIN_SPACING - 0.5))
        self.turns = BIN_SPACING * np.arange(-bins, bins + 1)
        self.envelope = power(unit_pilots)
        self.outputs = 0
        self._spectra = scipy.fft.fft(unit_pilots.T, self.size).conj().astype(np.complex64)
        self._envelope_spectrum = scipy.fft.fft(self.envelope.astype(np.float64), self.size).conj()
        self._mixers = np.exp(-2j * np.pi * np.outer(self.turns, np.arange(self.size)) / length).astype(np.complex64)

    @property
    def flops(self) -> float:
        """The flops so far: for each output a product, its part of an inverse FFT, and its energy."""
        return self.outputs * (10 + 5 * np.log2(self.size))

    def best(self, segment: Array, is_barred: Array) -> tuple[Array, Array, Array]:
        """Return the best score, its device and its frequency, at each of the first `hop` starts of a segment.

        `segment` is (size, M). The devices and starts at which `is_barred` (N, hop) are left out.
        """
        columns = segment.shape[1]
        starts = np.arange(self.hop)
        energy = np.zeros(self.hop, np.float32)
        device = np.zeros(self.hop, np.int64)
        turns = np.zeros(self.hop)
        devices_at_once = max(_OUTPUTS_AT_ONCE // (self.size * columns), 1)
        has_barred = np.asarray(is_barred.any(axis=1))
        for frequency, mixer in zip(self.turns, self._mixers, strict=True):
            spectrum = scipy.fft.fft(segment.T * mixer)
            for first in range(0, len(self._spectra), devices_at_once):
                some = slice(first, first + devices_at_once)
                outputs = scipy.fft.ifft(self._spectra[some, None] * spectrum, overwrite_x=True).view(np.float32)
                squares = np.einsum("nmt,nmt->nt", outputs, outputs)
                energies = squares[:, 0 : 2 * self.hop : 2] + squares[:, 1 : 2 * self.hop : 2]
                if has_barred[some].any():
                    energies[is_barred[some]] = 0
                is_better = starts[energies.max(axis=0) > energy]
                winners = energies[:, is_better].argmax(axis=0)
                energy[is_better] = energies[winners, is_better]
                device[is_better] = first + winners
                turns[is_better] = frequency
        self.outputs += len(self.turns) * self._spectra.size * columns

        powers = power(segment).astype(np.float64)
        local_power = scipy.fft.ifft(scipy.fft.fft(powers) * self._envelope_spectrum).real[: self.hop]
        return energy / np.maximum(local_power, 1e-9 * powers.max() + 1e-60), device, turns


class Scan:
    """The best score at each start of one window. It is kept up to date as the residual changes."""

    def __init__(self, window: Window, correlator: Correlator) -> None:
        self._window = window
        self._correlator = correlator
        self._first_start = 0 if window.periodic else 1 - window.length
        segments = -(-(len(window.y) - self._first_start) // correlator.hop)
        self._scanned: list[Array | None] = [None] * segments
        self._score = np.zeros((segments, correlator.hop))
        self._device = np.zeros((segments, correlator.hop), np.int64)
        self._turns = np.zeros((segments, correlator.hop))

    def candidates(self, residual: Array, barred: Bursts, reach: Array) -> Bursts:
        """Return the best few peaks within each frame length.

        No device is proposed within `reach` (K,) samples of one of its `barred` frames.
        """
        self._renew(_spatially_white(residual), barred, reach)
        window = self._window
        score = self._score.ravel()
        device = self._device.ravel()
        is_peak = (score == scipy.ndimage.maximum_filter1d(score, 3)) & (score > residual.shape[1])
        peaks = np.flatnonzero(is_peak)
        # Long pilots can tell more frames apart at once.
        per_frame_length = max(5, window.length // 256)
        most = per_frame_length * (len(score) // window.length + 1)
        peaks = peaks[np.argsort(-score[peaks])[: 8 * most]].astype(np.int32)

        distance = window.distance(peaks[:, None], peaks)
        is_near = distance <= window.length // 2
        is_rival = (distance < window.length) & (device[peaks, None] == device[peaks])
        crowding = np.zeros(len(peaks), np.int64)
        chosen = []
        for index in range(len(peaks)):
            if crowding[index] < per_frame_length:
                chosen.append(peaks[index])
                crowding += is_near[index] + per_frame_length * is_rival[index]
        places = np.array(chosen, np.int64)
        return Bursts.at(device[places], self._first_start + places, 0, turns=self._turns.ravel()[places])

    def _renew(self, residual: tuple[Array, Array], barred: Bursts, reach: Array) -> None:
        """Scan those segments again in which the residual has changed. It is given as it is, and whitened."""
        correlator = self._correlator
        window = self._window
        padding = ((-self._first_start, 0 if window.periodic else correlator.size + correlator.hop), (0, 0))
        plain, white = (np.pad(each, padding) for each in residual)
        for number, before in enumerate(self._scanned):
            samples = slice(number * correlator.hop, number * correlator.hop + correlator.size)
            if before is not None and not _has_changed(before, plain[samples], window.length):
                continue
            self._scanned[number] = plain[samples]
            starts = self._first_start + samples.start + np.arange(correlator.hop)
            is_barred = np.zeros((window.pilots.shape[1], correlator.hop), bool)
            np.logical_or.at(is_barred, barred.device, window.distance(barred.start[:, None], starts) < reach[:, None])
            self._score[number], self._device[number], self._turns[number] = correlator.best(white[samples], is_barred)


def _has_changed(before: Array, after: Array, length: int) -> bool:
    """Return whether a residual has changed notably within any frame length."""
    change, level = scipy.ndimage.uniform_filter1d([power(after - before), power(after)], length)
    return bool((change > _NOTABLE_CHANGE * level + 1e-12 * level.max()).any())


def _spatially_white(residual: Array) -> tuple[Array, Array]:
    """Return the residual, and the same with uncorrelated columns of equal power, if it is long enough to tell."""
    samples, columns = residual.shape
    if columns == 1 or samples < 8 * columns or not residual.any():
        return residual, residual
    values, vectors = np.linalg.eigh(residual.conj().T.astype(complex) @ residual / samples)
    whitener = vectors / np.sqrt(np.maximum(values, 1e-6 * values[-1]))
    return residual, residual @ whitener.astype(np.complex64)
