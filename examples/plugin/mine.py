import numpy as np
from scipy.special import expit, logit

import msgamp


def matched_filter(problem: msgamp.Problem, level: float = 0.4) -> msgamp.Estimate:
    """Correlate with each pilot, and keep what is stronger than `level` times the device's gain."""
    channels = np.tensordot((problem.pilots / problem.pilot_energies).conj().T, problem.y, 1)
    active = (abs(channels) ** 2).mean(axis=2) > level * problem.gain[:, None]
    return msgamp.Estimate(channels=channels * active[:, :, None], activity=active)


def weakest_first(beliefs: msgamp.Beliefs):
    """ARBP in reverse. Each `yield` is one pass: a list of blocks of devices."""
    while True:
        yield [[n] for n in beliefs.by_residual(np.flatnonzero(beliefs.detected))[::-1]]
        yield [beliefs.everyone]


def tempered(llr: np.ndarray, devices: np.ndarray, problem: msgamp.Problem) -> np.ndarray:
    """From the llr (B, T, M) to probabilities (B, T), believing half of the evidence."""
    return expit(logit(problem.activity[devices])[:, None] + llr.sum(axis=2) / 2)
