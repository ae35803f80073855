"""AMP with the vector MMSE denoiser.

L. Liu and W. Yu, "Massive connectivity with massive MIMO, part I: device activity detection and
channel estimation", IEEE Transactions on Signal Processing 66(11), 2018.
"""

from __future__ import annotations

import numpy as np
from scipy.special import expit

from msgamp.baselines.common import Symbols, energy, product, settled
from msgamp.problem import Array, Estimate, Problem


def denoise(pseudo: Array, level: Array, gain: Array, log_odds: Array) -> tuple[Array, Array, Array]:
    """The posterior mean of a row r = h + CN(0, τ² I) is f(‖r‖²) r. Returns its activity, f and f′.

    `pseudo` is r (N, G, W) and `level` is τ² (G,). The results are (N, G).
    """
    shrink = gain / (gain + level)
    llr = energy(pseudo).sum(axis=2) * shrink / level - pseudo.shape[2] * np.log1p(gain / level)
    activity = expit(log_odds + llr)
    activity[activity < 1e-15] = 0  # or the float32 products below turn denormal
    return activity, activity * shrink, activity * (1 - activity) * shrink**2 / level


def _onsager(residual: Array, pseudo: Array, factor: Array, slope: Array) -> Array:
    """R Σ_n η′(r_n) / L for each symbol, where the Jacobian of a row is f I + f′ rᴴr."""
    length, _, width = residual.shape
    rows, left = pseudo.transpose(1, 0, 2), residual.transpose(1, 0, 2)
    weighted = (rows.conj() * slope.T[:, :, None].astype(np.float32)).transpose(0, 2, 1)
    outer = left @ (weighted @ rows) if width <= length else (left @ weighted) @ rows
    return (residual * factor.sum(axis=0, dtype=np.float32)[:, None] + outer.transpose(1, 0, 2)) / length


def mmv_amp(problem: Problem, *, iterations: int, damping: float, tolerance: float) -> Estimate:
    """Run AMP on all symbols at once. Each symbol measures its own τ² from its residual."""
    symbols = Symbols.of(problem, np.complex64)
    y, pilots, adjoint = symbols.y, symbols.pilots, symbols.pilots.conj().T
    (length, groups, width), devices = y.shape, pilots.shape[1]
    jacobian = 8 * width * (devices + length) if width <= length else 16 * length * devices
    flops = groups * (width * (16 * length * devices + jacobian + 16 * (devices + length)) + 18 * devices)

    channels = np.zeros((devices, groups, width), np.complex64)
    onsager, residual = np.zeros_like(y), y
    for done in range(1, iterations + 1):
        level = np.maximum(energy(residual).mean(axis=(0, 2), dtype=np.float64), problem.noise_var)
        pseudo = channels + product(adjoint, residual)
        activity, factor, slope = denoise(pseudo, level, symbols.gain, symbols.log_odds)
        old, channels = (
            channels,
            (1 - damping) * channels + (damping * factor.astype(np.float32))[..., None] * pseudo,
        )
        onsager += damping * (_onsager(residual, pseudo, factor, slope) - onsager)
        residual = y - product(pilots, channels) + onsager
        symbols.observe(channels, done, done * flops)
        if settled(old, channels, tolerance):
            break
    return symbols.estimate(channels, activity, done, done * flops)
