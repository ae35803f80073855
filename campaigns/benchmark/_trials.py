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
from msgamp._types import Array
from msgamp.algorithms import REGISTRY
from msgamp.problem import Estimator

_TARGETS = {"hygamp": 1.5, "arbp": 1.0, "gamp": 2.0, "rbp": 2.0, "aud": 2.0}
_ROUNDS = 15


def _estimator(name: str) -> Estimator:
    """With its defaults, and all 10 iterations."""
    return REGISTRY[name].bind(REGISTRY[name].arguments(name, {"tolerance": 0}))


def plain_gamp(problem: Problem, damping: float = 0.8) -> Array:
    """The baseline: ten iterations of GAMP in vectorised float64 NumPy."""
    pilots, y = problem.pilots.astype(complex), problem.y.reshape(len(problem.y), -1)
    power, gain, prior = abs(pilots) ** 2, problem.gain[:, None], logit(problem.activity)[:, None]
    mean, onsager = np.zeros((len(gain), y.shape[1]), complex), np.zeros(y.shape, complex)
    variance = problem.activity[:, None] * gain + mean.real
    for _ in range(9):  # the first of the ten commits nothing
        level = power @ variance + problem.noise_var
        score = (y - pilots @ mean + onsager) / level
        spread = 1 / (power.T @ (1 / level))
        pseudo, shrink = mean + spread * (pilots.conj().T @ score), gain / (gain + spread)
        share = expit(prior + np.log(1 - shrink) + abs(pseudo) ** 2 * shrink / spread)
        new_variance = share * shrink * (spread + (1 - share) * shrink * abs(pseudo) ** 2)
        onsager += damping * (power @ new_variance * score - onsager)
        mean += damping * (share * shrink * pseudo - mean)
        variance += damping * (new_variance - variance)
    return mean


def floor() -> Estimator:
    """Twenty complex64 products of 128 × 32 × 192."""
    problem = Scenario().draw().problem(10)
    pilots, y = np.array(problem.pilots), problem.y.reshape(32, 192)
    adjoint = np.ascontiguousarray(pilots.conj().T)
    rows, columns = adjoint @ y, y.copy()

    def products(unused: Problem) -> Any:
        for _ in range(10):
            np.matmul(adjoint, y, out=rows)
            np.matmul(pilots, rows, out=columns)

    return products


def timed(runs: dict[str, tuple[Callable[[Problem], Any], list[Problem]]], rounds: int) -> dict[str, Array]:
    """CPU seconds per problem in each round. The runs take turns, so a drift in speed cancels in their ratios."""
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


def against_the_floor() -> Iterator[Measure]:
    problems = [Scenario().draw(0, trial).problem(4 * (trial % 3)) for trial in range(90)]
    runs = {"floor": (floor(), problems), **{name: (_estimator(name), problems) for name in _TARGETS}}
    seconds = timed({**runs, "plain NumPy gamp": (plain_gamp, problems[:6])}, _ROUNDS)
    unit = seconds.pop("floor")
    yield Measure("dense floor, ms", 1e3 * float(np.median(unit)))
    for name, times in seconds.items():
        ratio = float(np.median(times / unit))
        yield Measure(f"{name} trial / floor", ratio, _TARGETS.get(name), f"{1e3 * np.median(times):.2f} ms")
    yield Measure("arbp trial / hygamp trial", float(np.median(seconds["arbp"] / seconds["hygamp"])), 1.0)


def peak_bytes(work: Callable[[], Any]) -> int:
    """In a new thread, which has no workspace left over from an earlier run."""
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
            yield Measure(f"{name} time at 10 × {key}", float(np.median(seconds[key] / seconds[""])), 12)
            yield Measure(f"{name} memory at 10 × {key}", peaks[key] / peaks[""], 12)


def stream_memory() -> Iterator[Measure]:
    truth = Scenario(window=640, cut_frames=False).draw()  # ten steps of the window
    piece = truth.problem(10).y

    def listen(windows: int) -> int:
        return sum(1 for _ in receive((piece for _ in range(windows // 10)), truth.pilots, 0.1))

    listen(10)
    short, long = (peak_bytes(partial(listen, windows)) for windows in (100, 1000))
    yield Measure("receiver's memory, 1000 windows / 100", long / short, 1.1, f"{long / 1e6:.1f} MB")
