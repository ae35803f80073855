"""Settings with rare errors whose true rates are known, and the simple detectors that they use.

Given the pilots and the gains, the mean power of a matched filter's M outputs is v · Gamma(M) / M, where v is their
variance. The closed forms average the resulting error probability over the distribution of v.
"""

from typing import NamedTuple

import numpy as np
from scipy import signal, special, stats

import msgamp


def _matched_power(problem):
    outputs = np.tensordot((problem.pilots / problem.pilot_energies).conj().T, problem.y, 1)
    return (abs(outputs) ** 2).mean(axis=2)


def fixed(problem, level=0.4):
    """A matched filter with a fixed threshold."""
    return msgamp.Estimate(activity=_matched_power(problem) > level)


def relative(problem, level=0.4):
    """A matched filter with a threshold relative to the device's gain, as in examples/plugin."""
    return msgamp.Estimate(activity=_matched_power(problem) > level * problem.gain[:, None])


def strongest(problem):
    """The strongest matched filter, which is the Bayes test for one active device. The first device wins a tie."""
    power = _matched_power(problem)
    winner = np.argmax(power > (1 - 1e-5) * power.max())
    return msgamp.Estimate(activity=np.arange(len(power))[:, None] == winner)


class Distribution(NamedTuple):
    values: np.ndarray
    probabilities: np.ndarray


def _on_grid(density, low, high, points=2000):
    values = low + (high - low) * (np.arange(points) + 0.5) / points
    return Distribution(values, density(values) * (high - low) / points)


def _gains(spread_db=0, shadowing_db=0):
    if shadowing_db:
        decibels, probabilities = _on_grid(stats.norm(0, shadowing_db).pdf, -9 * shadowing_db, 9 * shadowing_db)
        return Distribution(10 ** (decibels / 10), probabilities)
    places, probabilities = _on_grid(np.ones_like, -0.5, 0.5)
    return Distribution(10 ** (spread_db * places / 10), probabilities)


def _missed(antennas, threshold, variance):
    return special.gammainc(antennas, antennas * threshold / variance)


def _false_alarm(antennas, threshold, variance):
    return special.gammaincc(antennas, antennas * threshold / variance)


def orthogonal(detector, snr, level=None, **gains):
    """The rates for 2 of 8 orthogonal pilots and 16 antennas. The filter's noise has the variance τ = σ²/L."""
    beta, probabilities = _gains(**gains)
    tau = 10 ** (-snr / 10) / 8
    if detector == "ep":
        threshold = tau * (1 + tau / beta) * (np.log1p(beta / tau) + np.log(3) / 16)
    else:
        threshold = level * (beta if detector is relative else np.ones_like(beta))
    return {
        "missed": probabilities @ _missed(16, threshold, beta + tau),
        "false_alarm": probabilities @ _false_alarm(16, threshold, tau),
    }


def gaussian_pilots(length, count, antennas, snr, level):
    """The rates of `fixed`. With ‖φ‖² ~ Gamma(L), k other devices add Gamma(k) / ‖φ‖² to the variance."""
    energy, energy_probabilities = _on_grid(stats.gamma(length).pdf, 0, 4 * length, 1000)

    def rate(error, own_gain, others):
        leakage, probabilities = _on_grid(stats.gamma(others).pdf, 0, 80, 1000)
        variance = own_gain + (leakage[:, None] + 10 ** (-snr / 10)) / energy
        return probabilities @ error(antennas, level, variance) @ energy_probabilities

    return {"missed": rate(_missed, 1, count - 1), "false_alarm": rate(_false_alarm, 0, count)}


def _qpsk_correlations(length):
    """P(|φᴴφ′|² = 0, 1, … L²). Turned by 45°, the correlation's two parts are independent sums of L signs."""
    sums = 2 * np.arange(length + 1) - length
    probabilities = stats.binom.pmf(np.arange(length + 1), length, 0.5)
    squares = (sums[:, None] ** 2 + sums**2) // 2
    return np.bincount(squares.ravel(), np.outer(probabilities, probabilities).ravel())


def qpsk_pilots(devices, length, rho, antennas, snr, level):
    """The rates of `fixed` when the number of other active devices is binomial."""
    leakage = np.ones(1)  # the distribution of Σ |φᴴφ′|² over the others
    rates = {"missed": 0, "false_alarm": 0}
    for others in range(20):
        variance = np.arange(len(leakage)) / length**2 + 10 ** (-snr / 10) / length
        probability = stats.binom.pmf(others, devices - 1, rho)
        rates["missed"] += probability * leakage @ _missed(antennas, level, 1 + variance)
        rates["false_alarm"] += probability * leakage @ _false_alarm(antennas, level, variance)
        leakage = signal.convolve(leakage, _qpsk_correlations(length), method="direct")[: 4 * length**2]
    return rates


def one_active(pilots, devices, length, antennas, snr):
    """The missed-detection rate of `strongest`, as the sum over the silent devices of their chances to win.

    Two of them hardly ever win at once, because each needs a rare pilot. With the squared sine u between two pilots
    and g = L/σ², the difference of the two powers is a Gamma(M) − b Gamma(M), where a − b = gu and ab = (1 + g) u.
    """
    if pilots == "qpsk":
        probabilities = _qpsk_correlations(length)
        sines_squared = 1 - np.arange(len(probabilities)) / length**2
    else:
        sines_squared, probabilities = _on_grid(stats.beta(length - 1, 1).pdf, 0, 1, 20_000)
    g = length * 10 ** (snr / 10)
    u = np.maximum(sines_squared, 1e-30)
    total = np.sqrt((g * u) ** 2 + 4 * (1 + g) * u)
    wins = special.betainc(antennas, antennas, (1 - g * u / total) / 2)
    return {"missed": (devices - 1) * probabilities @ wins}


class Case(NamedTuple):
    """A detector in a setting. Without `truth`, a long plain run gives the true rates."""

    setting: str
    detector: object
    level: float | None = None
    truth: dict | None = None

    @property
    def name(self):
        return getattr(self.detector, "__name__", self.detector)


def _orthogonal_cases(words, snr, levels, **gains):
    setting = f"N=8 L=8 K=2 M=16 pilots=zadoff_chu snr={snr} {words}".strip()
    return [Case(setting, each, level, orthogonal(each, snr, level, **gains)) for each, level in levels.items()]


OVERLOADED = "N=64 L=12 rho=0.03 M=4 snr=5"
CASES = [
    *_orthogonal_cases("", 3, {"ep": None, fixed: 0.25}),
    *_orthogonal_cases("gain_spread_db=20", 10, {"ep": None, relative: 0.4}, spread_db=20),
    *_orthogonal_cases("shadowing_db=8", 30, {"ep": None, fixed: 3.525e-4, relative: 0.2}, shadowing_db=8),
    Case("N=50 L=64 K=3 M=16 pilots=gaussian snr=0", fixed, 0.4, gaussian_pilots(64, 3, 16, 0, 0.4)),
    Case("N=50 L=64 rho=0.02 M=32 snr=0", fixed, 0.4, qpsk_pilots(50, 64, 0.02, 32, 0, 0.4)),
    Case("N=32 L=12 K=1 M=32 snr=-1", strongest, None, one_active("qpsk", 32, 12, 32, -1)),
    Case("N=16 L=6 K=1 M=32 pilots=gaussian_equal_norm snr=5", strongest, None, one_active("gaussian", 16, 6, 32, 5)),
    Case(OVERLOADED, "ep"),
    Case(OVERLOADED, "covariance"),
]
