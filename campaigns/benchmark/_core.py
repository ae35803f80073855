"""The cost of the covariance methods, through the public call."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from campaigns.benchmark import Measure
from campaigns.benchmark._trials import dense_products, peak_bytes, timed
from msgamp import Estimate, Problem, Scenario, estimate
from msgamp.metrics.ranking import top_k

_SLOT = Scenario(
    devices=1000,
    pilot_length=64,
    window=1,
    antennas=20,
    traffic="synchronous",
    active_count=50,
    pilots="qpsk",
    gain_spread_db=15,
)
_SNR = -7.5
# The flops of ep themselves grow by about 12; see docs/performance.md.
_GROWTH_TARGETS = {"covariance, 15 sweeps": 12, "ep": 14, "ep, 5 iterations": 14}


def _call(problem: Problem, **options: Any) -> Estimate:
    known: dict[str, Any] = {"activity": problem.activity, "gain": problem.gain, "traffic": problem.traffic.kind}
    return estimate(problem.y, problem.pilots, problem.noise_var, **known | options)


def _ratio(times: Any, reference: Any) -> float:
    return float(np.median(times / reference))


def core() -> Iterator[Measure]:
    draws = [_SLOT.draw(0, trial) for trial in range(300)]
    problems = [draw.problem(_SNR) for draw in draws]
    larger = [replace(_SLOT, devices=10_000).draw(0, trial).problem(_SNR) for trial in range(3)]
    square = np.array(problems[0].pilots[:, :64])
    wide = np.array(problems[0].pilots)
    product = np.empty_like(wide)
    calls = {
        "covariance, 15 sweeps": (partial(_call, algo="covariance", iterations=15, tolerance=0), 25),
        "ep": (partial(_call, algo="ep"), 25),
        "ep, 5 iterations": (partial(_call, algo="ep", iterations=5, tolerance=0), None),
        "ep, unknown gains": (partial(_call, algo="ep", gain=None), None),
        "clmp": (partial(_call, algo="clmp"), None),
    }
    for scheduler in ("ranked", "arbp", "parallel"):
        calls[f"ep, scheduler={scheduler}"] = (partial(_call, algo="ep", scheduler=scheduler), None)
    runs: dict[str, Any] = {"product": (lambda _: np.matmul(square, wide, out=product), problems[:100])}
    runs |= {name: (call, problems[:20]) for name, (call, _) in calls.items()}
    runs |= {f"{name} at 10 × N": (calls[name][0], larger) for name in _GROWTH_TARGETS}
    seconds = timed(runs, 9)
    yield Measure("one 64 × 64 × 1000 matrix product, ms", 1e3 * float(np.median(seconds["product"])))
    for name, (_, target) in calls.items():
        yield Measure(f"{name} / the product", _ratio(seconds[name], seconds["product"]), target)
        if name in _GROWTH_TARGETS:
            growth = _ratio(seconds[f"{name} at 10 × N"], seconds[name])
            yield Measure(f"{name}: time at 10 × N", growth, _GROWTH_TARGETS[name])
    misses = [
        top_k(draw, _call(problem, algo="ep"))["top_k_misses"] for draw, problem in zip(draws, problems, strict=True)
    ]
    yield Measure("ep: missed among the top K, %", 100 * float(np.mean(misses)) / 50, 4.5, f"{len(draws)} trials")

    massive = replace(_SLOT, devices=100_000, pilot_length=128, antennas=64).draw().problem(_SNR)
    yield Measure(
        "ep at N = 100,000, L = 128, M = 64: memory, GB", peak_bytes(partial(_call, massive, algo="ep")) / 1e9, 2
    )

    windows = [Scenario().draw(0, trial).problem(4 * (trial % 3)) for trial in range(90)]
    seconds = timed(
        {"products": (dense_products(), windows), "arbp": (partial(_call, algo="arbp", tolerance=0), windows)}, 15
    )
    yield Measure("arbp through msgamp.estimate / the products", _ratio(seconds["arbp"], seconds["products"]), 1.2)
