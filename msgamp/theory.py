"""State evolution: what AMP with the MMSE denoiser achieves as N and L grow at a fixed ratio.

A device is active with probability ρ, and then has a CN(0, β I) channel to its M antennas. M = 1 is the
Bernoulli–Gaussian prior. AMP turns Y = ΦH + W into r = h + CN(0, τ² I) for each device, with

    τ² ← σ² / ‖φ‖² + (N / L) · mmse(τ²).
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from scipy import optimize, special

from msgamp import checks
from msgamp.problem import Array

_NODES, _WEIGHTS = np.polynomial.legendre.leggauss(24)


def _over_active(level: float, activity: float, gain: float, dimensions: float) -> tuple[Array, Array, Array]:
    """Quadrature over an active device's ‖r‖², which is gamma distributed: ‖r‖², weights and 1 − π."""
    slope = gain / (level * (gain + level))
    offset = special.logit(activity) - dimensions * np.log1p(gain / level)
    # Panels follow the distribution's quantiles, and crowd where π turns from 0 to 1.
    quantiles = (gain + level) * special.gammaincinv(dimensions, special.expit(np.linspace(-30, 30, 41)))
    turn = (np.linspace(-40, 40, 21) - offset) / slope
    # In ‖r‖ rather than ‖r‖² the density of a real scalar has no pole.
    edges = np.sqrt(np.unique(np.clip([0, *quantiles, *turn], 0, quantiles[-1])))
    half = np.diff(edges)[:, None] / 2
    norm = edges[:-1, None] + half * (1 + _NODES)
    scaled = norm**2 / (gain + level)
    density = 2 / norm * np.exp(dimensions * np.log(scaled) - scaled - special.gammaln(dimensions))
    return norm**2, density * half * _WEIGHTS, special.expit(-offset - slope * norm**2)


def errors(level: float, activity: float, gain: float = 1.0, dimensions: float = 1) -> tuple[float, float]:
    """The denoiser's mean squared error per entry at τ² = `level`: over all devices, and over active ones.

    `dimensions` is the number of complex entries that share one activity; a real scalar counts as ½.
    """
    power, weights, doubt = _over_active(level, activity, gain, dimensions)
    shrink = gain / (gain + level)
    known_support, lost = shrink * level, shrink**2 * power / dimensions * weights
    return float(activity * (known_support + np.sum(doubt * lost))), float(known_support + np.sum(doubt**2 * lost))


@dataclass(frozen=True)
class Evolution:
    """Predictions after iterations 1, 2, …

    Attributes:
        level: τ², the noise variance at the denoiser's input.
        nmse: NMSE on active entries.
        nmse_all: NMSE over all entries.
    """

    level: Array
    nmse: Array
    nmse_all: Array


def state_evolution(
    *,
    devices: int,
    pilot_length: int,
    activity: float,
    noise_var: float,
    antennas: int = 1,
    gain: float = 1.0,
    pilot_energy: float | None = None,
    iterations: int = 50,
) -> Evolution:
    """Predict undamped AMP. `pilot_energy` is ‖φ‖², by default L as for unit-modulus pilots.

    >>> result = state_evolution(devices=128, pilot_length=32, activity=0.03, noise_var=0.1, antennas=2)
    >>> round(float(10 * np.log10(result.nmse[-1])), 1)
    -24.5
    """
    checks.number("activity", activity, 0, 1, "()")
    checks.number("noise_var", noise_var, 0, ends="(]")
    floor, load = noise_var / (pilot_energy or pilot_length), devices / pilot_length
    rows, error = [], activity * gain
    for _ in range(checks.whole("iterations", iterations, low=1)):
        level = floor + load * error
        error, on_active = errors(level, activity, gain, antennas)
        rows.append((level, on_active / gain, error / (activity * gain)))
    return Evolution(*np.array(rows).T)


def noiseless_threshold(activity: float, *, antennas: int = 1, real: bool = False) -> float:
    """The least L/N at which state evolution reaches zero error without noise: sup mmse(τ²) / τ².

    >>> round(noiseless_threshold(0.1, real=True), 3)
    0.208
    """
    checks.number("activity", activity, 0, 1, "()")

    def negated(log_level: float) -> float:
        level = float(np.exp(log_level))
        return -errors(level, activity, 1.0, antennas / 2 if real else antennas)[0] / level

    grid = np.linspace(-16, 4, 81)
    best = grid[np.argmin([negated(point) for point in grid])]
    return -float(optimize.minimize_scalar(negated, bounds=(best - 0.25, best + 0.25)).fun)
