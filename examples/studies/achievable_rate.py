"""The achievable sum rate after activity detection and channel estimation.

From L. Liu and W. Yu, "Massive connectivity with massive MIMO, part II: achievable rate characterization", IEEE
Transactions on Signal Processing 66(11), 2018. A metric with a third parameter gets the problem, and so σ².
"""

import numpy as np

import msgamp


def sum_rate(
    draw: msgamp.Draw,
    estimate: msgamp.Estimate,
    problem: msgamp.Problem,
    coherence: int = 1000,
    beamformer: str = "mmse",
) -> float:
    """Return (1 − L / coherence) Σ_k log₂(1 + SINR_k) in bit/s/Hz, over the active devices that were detected.

    With the beamformer w of device k, and the estimation errors e_n = h_n − ĥ_n counted as noise,

        SINR_k = |wᴴĥ_k|² / (Σ_(n≠k) |wᴴĥ_n|² + Σ_n |wᴴe_n|² + σ² ‖w‖²).

    A missed device has ĥ = 0, so it gets no rate and still interferes. `beamformer` is "mmse" or "mrc".
    """
    _, pilot_length, _, antennas = problem.shape
    believed = estimate.channels[:, 0].astype(complex) * estimate.active[:, :1]  # (N, M)
    estimates = believed[draw.senders]
    errors = draw.sender_channels[:, 0] - estimates
    served = np.flatnonzero(estimates.any(axis=1))

    covariance = believed.T @ believed.conj() + problem.noise_var * np.eye(antennas)
    inverted = {"mmse": covariance, "mrc": np.eye(antennas)}[beamformer]
    beams = np.linalg.solve(inverted, estimates[served].T).T  # (served, M)

    received = abs(beams.conj() @ estimates.T) ** 2  # (served, K)
    signal = received[np.arange(len(served)), served]
    interference = received.sum(axis=1) - signal
    estimation_noise = (abs(beams.conj() @ errors.T) ** 2).sum(axis=1)
    thermal_noise = problem.noise_var * (abs(beams) ** 2).sum(axis=1)
    sinr = signal / (interference + estimation_noise + thermal_noise)
    return (1 - pilot_length / coherence) * np.log2(1 + sinr).sum()
