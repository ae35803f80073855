"""One receiver on one draw: run, trace, time and score it."""

from __future__ import annotations

import time
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from msgamp.keys import key, number, one_of, whole
from msgamp.learning import learn
from msgamp.metrics import Metric, active_error, score
from msgamp.models.draw import Draw
from msgamp.problem import Array, Estimate, Estimator, Observer, Problem
from msgamp.receiver import cut_windows, find_frames

#: A trial is still moving if its error changed by more than this over the last two iterations.
MOVING_DB = 0.25
#: The values of `learn`, and the parameters that each leaves to the receiver.
LEARNED = {
    "none": (),
    "noise": ("noise_var",),
    "activity": ("activity",),
    "both": ("noise_var", "activity"),
    "gain": ("gain",),
    "all": ("noise_var", "activity", "gain"),
}


def _told(parameter: str) -> tuple[str, Callable[[Any], bool]]:
    return f"that {parameter} is not learned", lambda values: parameter not in LEARNED[values["learn"]]


@dataclass(frozen=True, kw_only=True)
class Receiver:
    """An estimator, and what it is told. `python -m campaigns.run --help` explains the fields that are keys.

    Attributes:
        estimator: A function of the problem alone.
        oracle: Whether it gets the true activity.
        trace_length: How many iterations are traced.
        unknown: The parameters that it must learn.
        sliding: (T, Δt) if the draw is a stream to be cut into windows.
        iteration_limit: The most iterations that it runs on a window, if it has such a limit.
        learns: Those of the unknown parameters that the estimator learns itself.
        metrics: What is measured, beyond what every trial measures.
    """

    estimator: Estimator
    oracle: bool = False
    trace_length: int = 10
    iteration_limit: int | None = None
    learns: tuple[str, ...] = ()
    metrics: tuple[Metric, ...] = ()
    threshold: float = key(0.9, number(0, 1, "()"), "activity above which a device is declared active", always=True)
    unknown: tuple[str, ...] = key(
        "none",
        one_of(LEARNED),
        "what the receiver must learn: " + ", ".join(LEARNED),
        name="learn",
        field=(),
        always=True,
        load=lambda settings: LEARNED[settings["learn"]],
    )
    noise_error_db: float = key(
        0.0, number(-60, 60), "it is told a noise variance this much too high", always=True, needs=_told("noise_var")
    )
    activity_factor: float = key(
        1.0, number(1e-6, 1e6), "it is told this multiple of rho", always=True, needs=_told("activity")
    )
    sliding: tuple[int, int] | None = key(
        None,
        whole(1),
        "slide the window over a stream in steps of this, and score frames",
        name="window_step",
        label=r"Window step $\Delta t$",
        load=lambda settings: (settings["T"], settings["window_step"]),
    )

    def solve(self, problem: Problem) -> Estimate:
        result = learn(self.estimator, problem, self.unknown, self.learns)
        return result if result.threshold == self.threshold else result.replace(threshold=self.threshold)


class _Trace:
    """Error and cost after each iteration of each window, and the CPU time that looking took."""

    def __init__(self, truth: Draw) -> None:
        self._truth, self.seconds = truth, 0.0
        self.windows: list[list[tuple[float, int, float]]] = []

    def observer(self, offset: int = 0, window: int | None = None) -> Observer:
        """For a run on the whole draw, or on the `window` intervals from `offset` on."""
        truth = self._truth
        if window is not None:
            part = np.s_[:, offset : offset + window]
            channels, support = truth.sender_channels[part].copy(), truth.sender_support[part].copy()
            truth = replace(truth, sender_channels=channels, sender_support=support)
        self.windows.append(points := [])

        def observe(rows: Callable[[Array], Array], node_updates: int, flops: float) -> None:
            began = time.thread_time()
            points.append((active_error(truth, rows(truth.senders.copy())), node_updates, flops))
            self.seconds += time.thread_time() - began

        return observe

    def unsettled(self, limit: int | None) -> float:
        """The share of the windows that were still moving at the iteration limit; NaN if none was traced."""
        if limit is None:
            return 0.0
        moving = []
        for points in filter(None, self.windows):
            before, last = points[-3][0] if len(points) > 2 else np.inf, points[-1][0]
            changed = max(before, last) > 10 ** (MOVING_DB / 10) * min(before, last)
            moving.append(len(points) >= limit and changed)
        return sum(moving) / len(moving) if moving else np.nan


def run_trial(truth: Draw, snr: float, receiver: Receiver) -> tuple[Estimate, dict[str, Any]]:
    """The estimate, and the trial's row of the per-trial table."""
    trace, exact = _Trace(truth), truth.problem(snr, oracle=receiver.oracle)
    problem = replace(
        exact,
        noise_var=exact.noise_var * 10 ** (receiver.noise_error_db / 10),
        activity=exact.activity * receiver.activity_factor,
        threshold=receiver.threshold,
        scored=bool(receiver.metrics),
    )
    began = time.thread_time()
    with np.errstate(all="ignore"):  # a trial that overflows is counted as diverged
        if receiver.sliding:
            result = _slide(problem, receiver, trace, *receiver.sliding)
        else:
            result = receiver.solve(replace(problem, observe=trace.observer()))
    if problem.waveform and result.frames is None:  # from a user's estimator, which need only give activities
        found = find_frames([(0, problem.y)], lambda *_: result, len(problem.pilots), problem.traffic.guard)
        result = result.replace(frames=np.array([(each.device, each.start) for each in found], int).reshape(-1, 2))
    seconds = time.thread_time() - began - trace.seconds

    row = score(truth, result, receiver.threshold, receiver.metrics)
    # A run that stops early keeps its last values, and every trace ends on the result itself.
    points = trace.windows[0][:-1][: receiver.trace_length - 1]
    points += [(row["error"], result.node_updates, result.flops)] * (receiver.trace_length - len(points))
    errors, node_updates, flops = zip(*points, strict=True)
    return result, {
        **row,
        "iterations": result.iterations,
        "unsettled": trace.unsettled(receiver.iteration_limit),
        "node_updates": result.node_updates,
        "flops": float(result.flops),
        "seconds": seconds,
        "trace_error": errors,
        "trace_node_updates": node_updates,
        "trace_flops": tuple(map(float, flops)),
    }


def _slide(problem: Problem, receiver: Receiver, trace: _Trace, window: int, step: int) -> Estimate:
    """Run the sliding window. The estimate holds the reported frames, and the cost of all windows."""
    devices, length, duration, antennas = problem.shape
    costs, broken = [], False

    def solve(offset: int, y: Array) -> Estimate:
        nonlocal broken
        support = None if problem.support is None else problem.support[:, offset : offset + window]
        part = replace(problem, y=np.ascontiguousarray(y), support=support, observe=trace.observer(offset, window))
        result = receiver.solve(part)
        costs.append((result.iterations, result.node_updates, result.flops))
        broken |= not np.isfinite(result.channels.sum() + result.activity.sum())
        return result

    channels = np.zeros((devices, duration, antennas), np.complex64)
    activity, found = np.zeros((devices, duration), np.float32), []
    for frame in find_frames(cut_windows([problem.y], window, step), solve, length, problem.traffic.guard):
        channels[frame.device, frame.start : frame.start + length] = frame.channels
        activity[frame.device, frame.start : frame.start + length] = frame.probability
        found.append((frame.device, frame.start))
    if broken:  # a window of NaN reports no frame, and must not pass for a silent one
        channels[:] = np.nan
    iterations, node_updates, flops = map(sum, zip(*costs, strict=True))
    return Estimate(
        channels=channels,
        activity=activity,
        iterations=iterations,
        node_updates=node_updates,
        flops=flops,
        threshold=receiver.threshold,
        frames=np.array(found, np.int64).reshape(-1, 2),
    )
