"""The cost of single trials."""

from __future__ import annotations

import time
import tracemalloc
from collections.abc import Callable, Iterator
from concurrent.futures import ThreadPoolExecutor
from functools import partial
from typing import Any

import numpy as np
from scipy.special import expit, logit

from campaigns.benchmark import Measure
from msgamp import Problem, Scenario, receive
from msgamp._support.types import Array
from msgamp.algorithms import REGISTRY
from msgamp.problem import Estimator

_TARGETS = {"hygamp": 1.5, "arbp": 1.0, "gamp": 2.0, "rbp": 2.0, "aud": 2.0}
_ROUNDS = 15
# A longer window has more active devices, so the arithmetic itself grows by 14 and 19; see docs/performance.md.
_GROWTH_TARGETS = {("hygamp", "T"): 15, ("arbp", "T"): 23}


def _estimator(name: str) -> Estimator:
    """Return an algorithm with its defaults, but for a tolerance of 0, so that it runs all 10 iterations."""
    return REGISTRY[name].bind(REGISTRY[name].arguments(name, {"tolerance": 0}))


def plain_gamp(problem: Problem, damping: float = 0.8) -> Array:
    """Return Ĥ after ten iterations of GAMP in vectorised float64 NumPy, as a baseline for the kernels."""
    pilots = problem.pilots.astype(complex)
    y = problem.y.reshape(len(problem.y), -1)
    power = abs(pilots) ** 2
    gain = problem.gain[:, None]
    prior = logit(problem.activity)[:, None]

    mean = np.zeros((len(gain), y.shape[1]), complex)
    variance = problem.activity[:, None] * gain + mean.real
    onsager = np.zeros(y.shape, complex)
    for _ in range(9):  # the first of the ten commits nothing
        output_variance = power @ variance + problem.noise_var
        score = (y - pilots @ mean + onsager) / output_variance
        tau = 1 / (power.T @ (1 / output_variance))
        r = mean + tau * (pilots.conj().T @ score)
        k = gain / (gain + tau)
        p = expit(prior + np.log(1 - k) + abs(r) ** 2 * k / tau)
        new_variance = p * k * (tau + (1 - p) * k * abs(r) ** 2)
        onsager += damping * (power @ new_variance * score - onsager)
        mean += damping * (p * k * r - mean)
        variance += damping * (new_variance - variance)
    return mean


def dense_products() -> Estimator:
    """Return a function that computes the matrix products of ten iterations alone: twenty of 128 × 32 × 192."""
    problem = Scenario().draw().problem(10)
    pilots = np.array(problem.pilots)
    y = problem.y.reshape(32, 192)
    adjoint = np.ascontiguousarray(pilots.conj().T)
    rows = adjoint @ y
    columns = y.copy()

    def products(unused: Problem) -> Any:
        for _ in range(10):
            np.matmul(adjoint, y, out=rows)
            np.matmul(pilots, rows, out=columns)

    return products


def timed(runs: dict[str, tuple[Callable[[Problem], Any], list[Problem]]], rounds: int) -> dict[str, Array]:
    """Return the CPU seconds per problem in each round. The runs take turns, so that a drift cancels in ratios."""
    seconds = {name: np.empty(rounds) for name in runs}
    for function, problems in runs.values():
        function(problems[0])
    for turn in range(rounds):
        for name, (function, problems) in runs.items():
            began = time.thread_time()
            for problem in problems:
                function(problem)
            seconds[name][turn] = (time.thread_time() - began) / len(problems)
    return seconds


def against_dense_products() -> Iterator[Measure]:
    problems = [Scenario().draw(0, trial).problem(4 * (trial % 3)) for trial in range(90)]
    runs = {"products": (dense_products(), problems), **{name: (_estimator(name), problems) for name in _TARGETS}}
    seconds = timed({**runs, "plain NumPy gamp": (plain_gamp, problems[:6])}, _ROUNDS)
    products = seconds.pop("products")
    yield Measure("the matrix products alone, ms", 1e3 * float(np.median(products)))
    for name, times in seconds.items():
        ratio = float(np.median(times / products))
        yield Measure(f"{name} trial / the products", ratio, _TARGETS.get(name), f"{1e3 * np.median(times):.2f} ms")
    yield Measure("arbp trial / hygamp trial", float(np.median(seconds["arbp"] / seconds["hygamp"])), 1.0)


def peak_bytes(work: Callable[[], Any]) -> int:
    """Return the peak memory of `work`. It runs in a new thread, which has no workspace from an earlier run."""
    tracemalloc.start()
    try:
        with ThreadPoolExecutor(1) as pool:
            pool.submit(work).result()
        return tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()


def scaling() -> Iterator[Measure]:
    scenarios = {
        "": Scenario(),
        "N": Scenario(devices=1280, activity=(0.001, 0.005)),  # as many active, or nothing could be recovered
        "T": Scenario(window=960),
        "M": Scenario(antennas=20),
    }
    problems = {key: [each.draw(0, trial).problem(10) for trial in range(10)] for key, each in scenarios.items()}
    for name in ("hygamp", "arbp"):
        run = _estimator(name)
        seconds = timed({key: (run, some * (1 if key else 5)) for key, some in problems.items()}, 7)
        peaks = {key: peak_bytes(partial(run, some[0])) for key, some in problems.items()}
        for key in "NTM":
            growth = float(np.median(seconds[key] / seconds[""]))
            yield Measure(f"{name} time at 10 × {key}", growth, _GROWTH_TARGETS.get((name, key), 12))
            yield Measure(f"{name} memory at 10 × {key}", peaks[key] / peaks[""], 12)


def stream_memory() -> Iterator[Measure]:
    truth = Scenario(window=640, cut_frames=False).draw()  # ten steps of the window
    piece = truth.problem(10).y

    def listen(windows: int) -> int:
        return sum(1 for _ in receive((piece for _ in range(windows // 10)), truth.pilots, 0.1))

    listen(10)
    short, long = (peak_bytes(partial(listen, windows)) for windows in (100, 1000))
    yield Measure("receiver's memory, 1000 windows / 100", long / short, 1.1, f"{long / 1e6:.1f} MB")
