"""What a wrong prior costs: the receiver assumes other Markov traffic than the one that the devices follow."""

import numpy as np

import msgamp


def assumed_stay(draw: msgamp.Draw, rng: np.random.Generator, stay: float = 0.75) -> msgamp.Draw:
    """Leave the signal as it is, and tell the receiver that devices stay active with the probability `stay`."""
    return draw.replace(traffic=msgamp.MarkovTraffic(stay=stay))
