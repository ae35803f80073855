"""How the trials of a cell are sampled: plainly, or by importance sampling."""

from __future__ import annotations

from dataclasses import dataclass

from msgamp.keys import Settings, key, one_of
from msgamp.sampling.importance import (
    FEWEST_TRIALS_TO_STOP,
    PLAIN_FRACTION,
    REVISION,
    check_scenario,
    importance_sample,
)
from msgamp.sampling.tails import RAREST_RATE

#: The column of the per-trial table that holds the weights. Plain trials do not have it.
WEIGHT = "sampling_weight"


@dataclass(frozen=True)
class Sampling:
    """The key `sampling`."""

    sampling: str = key(
        "plain", one_of(("plain", "importance")), "plain Monte Carlo, or importance sampling: plain, importance"
    )


def is_weighted(settings: Settings) -> bool:
    """Return whether the trials under these settings have weights."""
    return settings.get("sampling") == "importance"


__all__ = [
    "FEWEST_TRIALS_TO_STOP",
    "PLAIN_FRACTION",
    "RAREST_RATE",
    "REVISION",
    "WEIGHT",
    "Sampling",
    "check_scenario",
    "importance_sample",
    "is_weighted",
]
