"""The inner code of unsourced random access: all users share one codebook, and the receiver lists the messages.

From A. Fengler, S. Haghighatshoar, P. Jung and G. Caire, "Non-Bayesian activity detection, large-scale fading
coefficient estimation, and unsourced random access with a massive MIMO receiver", IEEE Transactions on Information
Theory 67(5), 2021. The N pilots are the codewords, and K is the number of users.
"""

import numpy as np

import msgamp


def unsourced(draw: msgamp.Draw, rng: np.random.Generator) -> msgamp.Draw:
    """Return a slot in which each user draws a message. The channels of users with the same message add up."""
    users = len(draw.senders)
    messages = rng.integers(len(draw.gain), size=users)
    support = np.zeros_like(draw.support)
    support[messages] = True
    channels = np.zeros_like(draw.channels)
    np.add.at(channels, messages, draw.sender_channels)
    return draw.replace(support=support, channels=channels, truth={"messages": messages}, side_info={"users": users})


def list_decoder(problem: msgamp.Problem, detector: str = "covariance", spare: int = 0) -> msgamp.Estimate:
    """List the likeliest codewords, `spare` more than there are users. No channels are estimated."""
    result = msgamp.estimate(
        problem.y, problem.pilots, problem.noise_var, detector, activity=problem.activity, traffic=problem.traffic
    )
    ranked = np.argsort(-result.score[:, 0])
    listed = ranked[: problem.side_info["users"] + spare]
    return msgamp.Estimate(activity=result.activity, score=result.score, flops=result.flops, extras={"list": listed})


def per_user_error(draw: msgamp.Draw, estimate: msgamp.Estimate) -> tuple[int, int]:
    """Return the number of users whose message is not on the list, and the number of all users."""
    is_listed = np.isin(draw.truth["messages"], estimate.extras["list"])
    return np.sum(~is_listed), len(is_listed)
