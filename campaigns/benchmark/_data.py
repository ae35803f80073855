"""The time of the data detectors, relative to that of the activity detector before them."""

from __future__ import annotations

import time
from collections import defaultdict
from collections.abc import Iterator

from campaigns._config.plan import make_plan
from campaigns.benchmark import Measure
from msgamp.data import DATA_DETECTORS

_TRIALS = 300


def data_detectors() -> Iterator[Measure]:
    """Yield the ratios in `scenario=data`, at two SNRs. All detectors take turns on the same trials."""
    for snr in (0, 4):
        cell = make_plan({"scenario": "data", "snr": snr}).jobs[0].cell
        receiver = cell.receiver(0)
        seconds: dict[str, float] = defaultdict(float)
        for trial in range(-1, _TRIALS):
            problem = cell.draw(max(trial, 0)).problem(snr)
            began = time.thread_time()
            estimate = receiver.solve(problem)
            seconds["activity"] += time.thread_time() - began
            for name in ("lmmse", "ep", "joint"):
                began = time.thread_time()
                DATA_DETECTORS[name](problem, estimate)
                seconds[name] += time.thread_time() - began
            if trial < 0:  # this one has loaded the kernels
                seconds.clear()

        activity = seconds.pop("activity")
        for name, total in seconds.items():
            what = f"data_detector={name} / ep's activity detection, at {snr} dB"
            yield Measure(what, total / activity, 5 if name == "joint" else None, f"{1e3 * total / _TRIALS:.1f} ms")
