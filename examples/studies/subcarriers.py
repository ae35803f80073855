"""OFDM access in which each device has a different pilot on each subcarrier.

The first subcarrier is the standard draw, so the built-in algorithms show what one subcarrier achieves. The model
adds the other subcarriers as an observation, and tells the receiver their pilots as side information.
"""

import numpy as np
from scipy.special import expit, logit

import msgamp

# Prior log-odds are kept within this range, so that no subcarrier is certain before it has looked.
LIMIT = 10.0


def subcarriers(draw: msgamp.Draw, rng: np.random.Generator, count: int = 4) -> msgamp.Draw:
    """Return a slot on `count` subcarriers, which have independent pilots and fading, and the same active devices."""
    length, devices = draw.pilots.shape
    senders, _, antennas = draw.sender_channels.shape
    pilots = np.exp(2j * np.pi * rng.random((count - 1, length, devices)))
    fading = rng.normal(scale=0.5**0.5, size=(count - 1, senders, antennas, 2)) @ [1, 1j]
    channels = np.sqrt(draw.gain[draw.senders, None]) * fading
    signals = pilots[:, :, draw.senders] @ channels  # (count − 1, L, M)
    return draw.replace(side_info={"pilots": pilots}, observations={"subcarriers": signals})


def turbo_ep(problem: msgamp.Problem, rounds: int = 3) -> msgamp.Estimate:
    """Run EP on one subcarrier after another. Each takes the evidence of all others as its prior."""
    signals = [problem.y, *problem.observations["subcarriers"][:, :, None]]
    pilots = [problem.pilots, *problem.side_info["pilots"]]
    prior = logit(problem.activity)
    llr = np.zeros((len(signals), len(prior)))
    known = {"noise_var": problem.noise_var, "gain": problem.gain, "traffic": problem.traffic}

    for _ in range(rounds):
        for index in reversed(range(len(signals))):
            extrinsic = (prior + llr.sum(axis=0) - llr[index]).clip(-LIMIT, LIMIT)
            result = msgamp.estimate(signals[index], pilots[index], algo="ep", activity=expit(extrinsic), **known)
            llr[index] = result.score[:, 0] - extrinsic

    # The last run was on the first subcarrier, whose channels the NMSE measures.
    log_odds = (prior + llr.sum(axis=0))[:, None]
    return msgamp.Estimate(channels=result.channels, activity=expit(log_odds), score=log_odds)
