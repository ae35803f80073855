"""The time of the data detectors, relative to that of the activity detector before them."""

from __future__ import annotations

import time
from collections import defaultdict
from collections.abc import Iterator, Sequence

from campaigns._config.plan import make_plan
from campaigns.benchmark import Measure
from msgamp.data import DATA_DETECTORS
from msgamp.data._decoding import with_messages

_TRIALS = 300


def _seconds(scenario: str, snr: float, detectors: Sequence[str]) -> dict[str, float]:
    """Return the time of the "activity" detector, and of each data detector with any decoder. They take turns."""
    cell = make_plan({"scenario": scenario, "snr": snr}).jobs[0].cell
    receiver = cell.receiver(0)
    seconds: dict[str, float] = defaultdict(float)
    for trial in range(-1, _TRIALS):
        problem = cell.draw(max(trial, 0)).problem(snr)
        began = time.thread_time()
        estimate = receiver.solve(problem)
        seconds["activity"] += time.thread_time() - began
        for name in detectors:
            began = time.thread_time()
            with_messages(problem, DATA_DETECTORS[name](problem, estimate))
            seconds[name] += time.thread_time() - began
        if trial < 0:  # this one has loaded the kernels
            seconds.clear()
    return seconds


def data_detectors() -> Iterator[Measure]:
    """Yield the ratios in `scenario=data` at two SNRs, and that of `turbo` to `joint` in `scenario=coded`."""
    for snr, target in ((0, 11), (4, 8)):
        seconds = _seconds("data", snr, ("lmmse", "ep", "joint"))
        activity = seconds.pop("activity")
        for name, total in seconds.items():
            what = f"data_detector={name} / ep's activity detection, at {snr} dB"
            detail = f"{1e3 * total / _TRIALS:.1f} ms"
            yield Measure(what, total / activity, target if name == "joint" else None, detail)

    seconds = _seconds("coded", -4, ("joint", "turbo"))
    turbo, joint = (seconds["activity"] + seconds[name] for name in ("turbo", "joint"))
    yield Measure("a trial with turbo / with joint, at -4 dB", turbo / joint, 1.5, f"{1e3 * turbo / _TRIALS:.1f} ms")
