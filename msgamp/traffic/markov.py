"""Markov traffic: each interval is a slot, and an active device tends to stay active in the next.

A device's activity is a chain of two states, independent of all other devices. An active device stays active with the
probability a, and a silent one becomes active with the probability b = ρ (1 − a) / (1 − ρ). The chain is then
stationary at ρ. The fading is independent from slot to slot.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from msgamp._types import Array
from msgamp.keys import check_later_keys, key, number
from msgamp.traffic.base import Traffic


@dataclass(frozen=True)
class MarkovTraffic(Traffic, name="markov"):
    """Activity that is a Markov chain over the slots. `stay` is a, the probability that an active device stays active.

    >>> prior = MarkovTraffic(stay=0.75).prior_log_odds(np.array([[50.0, 0.0]]), activity=np.array([0.1]))
    >>> round(float(np.exp(prior[0, 1])), 3)  # the odds of the second slot, once the first is certainly active
    3.0
    """

    stay: float = key(
        0.75,
        number(0, 1, "()"),
        "the probability that an active device is active in the next slot too",
        name="stay_probability",
        label="Probability of staying active",
    )

    def __post_init__(self) -> None:
        super().__post_init__()
        check_later_keys(self)

    @property
    def highest_activity(self) -> float:
        """The ρ at which b = 1."""
        return 1 / (2 - self.stay)

    def start_probability(self, activity: Array) -> Array:
        """Return b."""
        return activity * (1 - self.stay) / (1 - activity)

    def draw(self, rng: np.random.Generator, activity: Array, window: int, count: int | None = None) -> Array:
        """Return a frame of one interval for each active (device, slot). The first slot is stationary."""
        uniform = rng.random((len(activity), window))
        start = self.start_probability(activity)
        is_active = np.empty(uniform.shape, bool)
        is_active[:, 0] = uniform[:, 0] < activity
        for slot in range(1, window):
            is_active[:, slot] = uniform[:, slot] < np.where(is_active[:, slot - 1], self.stay, start)
        return np.argwhere(is_active)

    def prior_log_odds(self, llr: Array, activity: Array) -> Array:
        """Return F + B of the forward–backward recursion, which is exact.

        F_t is the log-odds of slot t given the earlier slots, and B_t the log-likelihood ratio of the later ones. From
        F_0 = ln(ρ / (1 − ρ)) and B_(T−1) = 0, with x = exp(F_t + llr_t) and z = exp(B_t + llr_t),

            F_(t+1) = ln((a x + b) / ((1 − a) x + 1 − b)),        B_(t−1) = ln((a z + 1 − a) / (b z + 1 − b)).
        """
        # An activity that is being learned may exceed what the chain can produce.
        start = np.minimum(self.start_probability(activity), 1 - 1e-9)
        log_stay = np.log(self.stay)
        log_stop = np.log1p(-self.stay)
        log_start = np.log(start)
        log_rest = np.log1p(-start)

        slots = llr.shape[1]
        forward = np.empty(llr.shape)
        forward[:, 0] = np.log(activity / (1 - activity))
        for slot in range(slots - 1):
            log_x = forward[:, slot] + llr[:, slot]
            forward[:, slot + 1] = np.logaddexp(log_stay + log_x, log_start) - np.logaddexp(log_stop + log_x, log_rest)

        backward = np.zeros(llr.shape)
        for slot in range(slots - 1, 0, -1):
            log_z = backward[:, slot] + llr[:, slot]
            backward[:, slot - 1] = np.logaddexp(log_stay + log_z, log_stop) - np.logaddexp(log_start + log_z, log_rest)
        return forward + backward

    def prior_flops(self, window: int) -> int:
        # Each slot costs four additions of logarithms (24), eight sums, and its probability (4).
        return 36 * window
