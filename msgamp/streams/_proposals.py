"""The frames that the scan proposes: their first shapes between the samples, and the choice among them."""

from __future__ import annotations

from dataclasses import replace

import numpy as np
import scipy

from msgamp._support.energy import power
from msgamp._support.types import Array
from msgamp.streams.bursts import Bursts
from msgamp.streams.fitting import Fit, Hypothesis
from msgamp.streams.window import Window

# Two taps are tried if they explain at least this fraction of the power under a pilot.
_CLEAR_FIT = 0.5
# An atom keeps at least this fraction of its energy beside the others, so that rounding errors are not amplified.
_LEAST_NEW_ENERGY = 1e-3


def with_best_lags(window: Window, residual: Array, frames: Bursts, lag_variance: float) -> Bursts:
    """Return the frames with a first timing offset, from the middle of each third of its range.

    A frame that lies midway between two samples matches either of them so badly that it would mask itself.
    """
    largest = min(np.sqrt(3 * lag_variance), 0.5)
    if not largest:
        return frames
    lags = largest * np.array([0, -2 / 3, 2 / 3])
    samples = residual[window.rows(frames)]
    explained = [_explained(window.shapes(frames.nudged(np.full(len(frames), lag))), samples) for lag in lags]
    return frames.nudged(lags[np.argmax(explained, axis=0)])


def with_second_taps(window: Window, residual: Array, proposed: Hypothesis) -> tuple[Array, Hypothesis]:
    """Return the indices of the frames that a second tap beside the first explains clearly, and those frames with it.

    A timing offset interpolates a band-limited pilot. Rectangular pulses between two samples give two taps instead.
    """
    if not proposed.reach:
        return np.zeros(0, int), proposed[:0]
    shapes = window.shapes(proposed.frames)
    samples = residual[window.rows(proposed.frames)]
    is_under = scipy.ndimage.maximum_filter1d(abs(shapes), 3, axis=1) > 0
    total = (power(samples) * is_under).sum(axis=1)
    main, early, late = (_explained(np.roll(shapes, delay, axis=1), samples) for delay in (0, -1, 1))

    clear = np.flatnonzero(main + np.maximum(early, late) > _CLEAR_FIT * total)
    delays = np.where(late > early, 1, -1)[clear]
    taps = proposed.taps[clear]
    taps[np.arange(len(clear)), proposed.reach + delays] = True
    return clear, replace(proposed[clear], taps=taps)


def own_signals(proposed: Hypothesis, shapes: Array, samples: Array) -> Array:
    """Return the least-squares fit of the `samples` under each frame by its taps, (K, S, M). `shapes` is (K, S)."""
    channels = (shapes.conj()[:, None] @ samples) / _atom_energies(shapes)[:, None, None]
    signals = shapes[:, :, None] * channels
    for frame in np.flatnonzero(proposed.taps.sum(axis=1) > 1):
        delays = np.flatnonzero(proposed.taps[frame]) - proposed.reach
        atoms = np.column_stack([np.roll(shapes[frame], delay) for delay in delays])
        signals[frame] = atoms @ np.linalg.lstsq(atoms, samples[frame])[0]
    return signals


def best_first(fit: Fit, frames: Bursts, statistic: Array, ridge: Array, least_odds: float) -> Array:
    """Choose among proposed frames one at a time, while the likeliest has log-odds above `least_odds`.

    Return the log-odds with which each was chosen, or −∞. With q = Bᴴ Σ⁻¹ y and G = Bᴴ Σ⁻¹ B, choosing frame k takes
    from the others what it explains:

        g = G[:, k] / (G[k, k] + Λ_k),        q ← q − g q[k],        G ← G − g G[k].

    A frame's `statistic` u is scaled as its match ‖q‖² / G changes, and its log-odds change by about as much as u.
    """
    rows = fit.window.rows(frames)
    shapes = fit.window.shapes(frames)
    correlations, diagonal, first_column = fit.further_atoms(rows, shapes)
    least_energy = _LEAST_NEW_ENERGY * _atom_energies(shapes)
    # The statistic rests on this estimate of G's diagonal, which ignores that Σ⁻¹ couples the samples.
    tested_energy = np.maximum((abs(shapes) ** 2 * fit.free[rows]).sum(axis=1), least_energy)
    tested_match = np.maximum(power(correlations) / tested_energy, np.finfo(float).tiny)

    chosen_odds = np.full(len(frames), -np.inf)
    updates: list[tuple[Array, Array]] = []  # g and G[k] of each choice so far
    for _ in range(len(frames)):
        energy = np.maximum(diagonal, least_energy)
        match = power(correlations) / energy
        odds = frames.odds + statistic * (match / tested_match - 1)
        odds[np.isfinite(chosen_odds)] = -np.inf
        best = odds.argmax()
        if odds[best] <= least_odds:
            break
        chosen_odds[best] = odds[best]
        column = first_column(int(best)) - sum(gain * row[best] for gain, row in updates)
        gain = column / (energy[best] + ridge[best])
        correlations -= np.outer(gain, correlations[best])
        diagonal -= (gain * column.conj()).real
        updates.append((gain, column.conj()))
    return chosen_odds


def _explained(shapes: Array, samples: Array) -> Array:
    """Return |aᴴy|² / ‖a‖² per antenna, for the atoms a, (K, S), and the `samples` y under each, (K, S, M)."""
    correlation = (shapes.conj()[:, None] @ samples)[:, 0]
    return power(correlation) / _atom_energies(shapes)


def _atom_energies(shapes: Array) -> Array:
    """Return ‖a‖² of each atom. That of an atom outside the window is raised above 0."""
    return np.maximum((abs(shapes) ** 2).sum(axis=1), np.finfo(np.float32).tiny)
