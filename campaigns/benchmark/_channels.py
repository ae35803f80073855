"""The cost of `ep` on structured channels, against `ep` with a flat prior on the same signals."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from campaigns.benchmark import Measure
from campaigns.benchmark._trials import peak_bytes, timed
from msgamp import ADC, Estimate, FrequencyOffset, LocalScattering, Multipath, Problem, Scenario, estimate

_SLOT = Scenario(traffic="synchronous", window=1, pilots="qpsk", devices=200, active_count=16, antennas=8)
_MULTIPATH = replace(_SLOT, pilot_length=72, antennas=4, active_count=20, parts=[Multipath("tdl_c300")])
_SCATTERING = replace(_SLOT, devices=100, pilot_length=8, antennas=16, parts=[LocalScattering(10)])
# The scenarios of these names, each with its SNR, its form and its target.
_CASES = {
    "multipath": (_MULTIPATH, 5, None, 6),
    "scattering": (_SCATTERING, 0, "subspace", 32),
    "scattering, on beams": (_SCATTERING, 0, "beams", None),
    "one_bit": (replace(_SLOT, pilot_length=40, parts=[ADC(1)]), 15, None, None),
    "offsets": (replace(_SLOT, pilot_length=48, parts=[FrequencyOffset(1)]), 0, None, None),
}


def _ep(problem: Problem, **options: Any) -> Estimate:
    known: dict[str, Any] = {"activity": problem.activity, "gain": problem.gain, "traffic": "synchronous"}
    known |= {"channel_prior": problem.channel_prior, "quantiser": problem.quantiser}
    return estimate(problem.y, problem.pilots, problem.noise_var, "ep", **known | options)


def _problems(scenario: Scenario, snr: float, count: int, *, flat: bool = False) -> list[Problem]:
    return [scenario.draw(0, trial).problem(snr, flat=flat) for trial in range(count)]


def channels() -> Iterator[Measure]:
    for name, (scenario, snr, form, target) in _CASES.items():
        runs: dict[str, Any] = {
            "matched": (partial(_ep, form=form), _problems(scenario, snr, 10)),
            "flat": (_ep, _problems(scenario, snr, 10, flat=True)),
        }
        seconds = timed(runs, 5)
        ratio = float(np.median(seconds["matched"] / seconds["flat"]))
        yield Measure(f"{name}: ep / flat ep", ratio, target, f"{1e3 * np.median(seconds['matched']):.1f} ms")

    yield from _growth("multipath, 10 × N", _MULTIPATH, replace(_MULTIPATH, devices=2000), None, 15)
    yield from _growth("scattering, 10 × N", _SCATTERING, replace(_SCATTERING, devices=1000), "subspace", 12)
    few, many = replace(_SCATTERING, antennas=32), replace(_SCATTERING, antennas=256)
    yield from _growth("beams, from M = 32 to 256", few, many, "beams", 9.6)


def _growth(name: str, small: Scenario, large: Scenario, form: str | None, target: float) -> Iterator[Measure]:
    """Compare five passes at two sizes."""
    call = partial(_ep, form=form, iterations=5, tolerance=0)
    runs: dict[str, Any] = {"small": (call, _problems(small, 0, 3)), "large": (call, _problems(large, 0, 3))}
    seconds = timed(runs, 3)
    peaks = {size: peak_bytes(partial(call, problems[0])) for size, (_, problems) in runs.items()}
    yield Measure(f"{name}: time", float(np.median(seconds["large"] / seconds["small"])), target)
    yield Measure(f"{name}: memory", peaks["large"] / peaks["small"], target)
