"""The speed of `training_batches`, against drawing as many random normals as a batch holds real numbers."""

from __future__ import annotations

import time
from collections.abc import Iterator
from statistics import median

import numpy as np

from campaigns._api import training_batches
from campaigns.benchmark import Measure

_ROUNDS = 15
_SIZE = 128


def training() -> Iterator[Measure]:
    """Yield the ratio for three scenarios. The count is that of the real numbers in y, the pilots and the channels."""
    rng = np.random.default_rng(0)
    for scenario, target in (("alarms", 4.5), ("crowded_slot", 3), ("paper", 3)):
        batches = training_batches(scenario=scenario, size=_SIZE)
        first = next(batches)
        count = 2 * sum(first[name].size for name in ("y", "pilots", "channels"))
        ratios = []
        speeds = []
        for _ in range(_ROUNDS):
            began = time.thread_time()
            next(batches)
            drawn = time.thread_time()
            rng.standard_normal(count, np.float32)
            ratios.append((drawn - began) / (time.thread_time() - drawn))
            speeds.append(_SIZE / (drawn - began))
        detail = f"{median(speeds):,.0f} draws per second"
        yield Measure(f"training batch of {scenario} / as many random normals", median(ratios), target, detail)
