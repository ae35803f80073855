"""One receiver on one draw: run, trace, time and score it."""

from __future__ import annotations

import time
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np

from msgamp._types import Array
from msgamp.estimates import Estimate
from msgamp.keys import Condition, Settings, key, number, one_of, whole
from msgamp.learning import learn
from msgamp.metrics import Metric, active_error, score
from msgamp.models.draw import Draw
from msgamp.problem import Estimator, Observer, Problem, ignore
from msgamp.sampling import WEIGHT
from msgamp.streams.frames import find_frames
from msgamp.traffic import TRAFFIC, IndependentTraffic, SynchronousTraffic, Traffic
from msgamp.windows import cut_windows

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


def _is_known(parameter: str) -> Condition:
    return Condition(f"that {parameter} is not learned", lambda values: parameter not in LEARNED[values["learn"]])


def _has_correlated_slots(values: Settings) -> bool:
    given = values["traffic"]
    traffic = type(given) if isinstance(given, Traffic) else TRAFFIC.get(given, Traffic)
    return "slot" in traffic.traits and traffic.prior_log_odds is not Traffic.prior_log_odds


@dataclass(frozen=True, kw_only=True)
class Receiver:
    """An estimator, and what it knows. `python -m campaigns.run --help` explains the fields that are keys.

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
        0.0,
        number(-60, 60),
        "it is told a noise variance this much too high",
        always=True,
        needs=_is_known("noise_var"),
    )
    activity_factor: float = key(
        1.0, number(1e-6, 1e6), "it is told this multiple of rho", always=True, needs=_is_known("activity")
    )
    prior: str = key(
        "matched",
        one_of(("matched", "learned", "independent")),
        "matched to the traffic; learned: its parameters are unknown; or independent: all correlation is ignored",
        needs=Condition("traffic with correlated activity, such as markov or events", _has_correlated_slots),
    )
    sliding: tuple[int, int] | None = key(
        None,
        whole(1),
        "slide the window over a stream in steps of this, and score frames",
        name="window_step",
        label=r"Window step $\Delta t$",
        load=lambda settings: (settings["T"], settings["window_step"]),
    )

    def assumed_traffic(self, traffic: Traffic) -> Traffic:
        """Return the traffic model that the receiver assumes, given the true one."""
        if self.prior == "matched":
            return traffic
        if self.prior == "learned":
            return traffic.with_unknown_parameters()
        return SynchronousTraffic(frame_length=traffic.frame_length) if traffic.is_constant else IndependentTraffic()

    def solve(self, problem: Problem) -> Estimate:
        """Run the estimator, after learning the unknown parameters."""
        result = learn(self.estimator, problem, self.unknown, self.learns)
        return result if result.threshold == self.threshold else result.replace(threshold=self.threshold)


class _Point(NamedTuple):
    """The squared error on the active entries after an iteration, and the cost up to then."""

    error: float
    node_updates: int
    flops: float


class _Trace:
    """The convergence of a trial.

    Attributes:
        windows: For each window, a point for each iteration.
        seconds: The CPU time that measuring the points took. It is no part of the estimator's time.
    """

    def __init__(self, truth: Draw, is_on: bool) -> None:
        self._truth = truth
        self._is_on = is_on
        self.windows: list[list[_Point]] = []
        self.seconds = 0.0

    def observer(self, intervals: slice | None = None) -> Observer:
        """Return the observer of a run on the whole draw, or on some of its `intervals`."""
        if not self._is_on:
            return ignore
        truth = self._truth
        if intervals is not None:
            channels = truth.sender_channels[:, intervals].copy()
            support = truth.sender_support[:, intervals].copy()
            truth = replace(truth, sender_channels=channels, sender_support=support)
        points: list[_Point] = []
        self.windows.append(points)

        def observe(rows: Callable[[Array], Array], node_updates: int, flops: float) -> None:
            began = time.thread_time()
            error = active_error(truth, rows(truth.senders.copy()))
            points.append(_Point(error, node_updates, flops))
            self.seconds += time.thread_time() - began

        return observe

    def unsettled(self, limit: int | None) -> float:
        """Return the fraction of the windows that were still moving at the iteration limit; NaN if none was traced."""
        if limit is None:
            return 0.0
        moving = []
        for points in filter(None, self.windows):
            earlier = points[-3].error if len(points) > 2 else np.inf
            last = points[-1].error
            has_changed = max(earlier, last) > 10 ** (MOVING_DB / 10) * min(earlier, last)
            moving.append(len(points) >= limit and has_changed)
        return sum(moving) / len(moving) if moving else np.nan

    def columns(self, final: _Point, length: int) -> dict[str, tuple[float, ...]]:
        """Return the first window's trace as columns of `length` points. The last ones are the `final` result."""
        if not self._is_on:
            return dict.fromkeys(("trace_error", "trace_node_updates", "trace_flops"), (np.nan,) * length)
        points = self.windows[0][:-1][: length - 1]
        points += [final] * (length - len(points))
        return {
            "trace_error": tuple(point.error for point in points),
            "trace_node_updates": tuple(float(point.node_updates) for point in points),
            "trace_flops": tuple(float(point.flops) for point in points),
        }


def run_trial(truth: Draw, snr: float, receiver: Receiver, *, traced: bool = True) -> tuple[Estimate, dict[str, Any]]:
    """Return the receiver's estimate, and the trial's row of the per-trial table. Untraced, its traces are NaN."""
    exact = truth.problem(snr, oracle=receiver.oracle)
    assumed = replace(
        exact,
        noise_var=exact.noise_var * 10 ** (receiver.noise_error_db / 10),
        activity=exact.activity * receiver.activity_factor,
        traffic=receiver.assumed_traffic(exact.traffic),
        threshold=receiver.threshold,
        scored=bool(receiver.metrics),
    )

    trace = _Trace(truth, traced)
    began = time.thread_time()
    with np.errstate(all="ignore"):  # a trial that overflows is counted as diverged
        if receiver.sliding:
            result = _slide(assumed, receiver, trace, *receiver.sliding)
        else:
            result = receiver.solve(replace(assumed, observe=trace.observer()))
    result = assumed.dictionary.completed(result, assumed)
    seconds = time.thread_time() - began - trace.seconds

    row = score(truth, result, receiver.threshold, receiver.metrics, exact)
    if truth.weight is not None:
        row[WEIGHT] = truth.weight
    return result, {
        **row,
        "iterations": result.iterations,
        "unsettled": trace.unsettled(receiver.iteration_limit),
        "node_updates": result.node_updates,
        "flops": float(result.flops),
        "seconds": seconds,
        **trace.columns(_Point(row["error"], result.node_updates, result.flops), receiver.trace_length),
    }


def _slide(problem: Problem, receiver: Receiver, trace: _Trace, window: int, step: int) -> Estimate:
    """Run the sliding window. The estimate holds the frames that were reported, and the cost of all windows."""
    devices, length, duration, antennas = problem.shape
    costs = []
    has_channels = True
    has_diverged = False

    def solve(offset: int, y: Array) -> Estimate:
        nonlocal has_channels, has_diverged
        intervals = slice(offset, offset + window)
        support = None if problem.support is None else problem.support[:, intervals]
        part = replace(problem, y=np.ascontiguousarray(y), support=support, observe=trace.observer(intervals))
        result = receiver.solve(part)
        costs.append((result.iterations, result.node_updates, result.flops))
        has_channels &= result.channels is not None
        has_diverged |= not np.isfinite(result.activity.sum())
        has_diverged |= has_channels and not np.isfinite(result.channels.sum())
        return result

    frames = list(find_frames(cut_windows([problem.y], window, step), solve, length, problem.traffic.guard))
    channels: Any = np.zeros((devices, duration, antennas), np.complex64) if has_channels else None
    activity = np.zeros((devices, duration), np.float32)
    for frame in frames:
        intervals = slice(frame.start, frame.start + length)
        activity[frame.device, intervals] = frame.probability
        if has_channels:
            channels[frame.device, intervals] = frame.channels
    if has_diverged:  # a window of NaN reports no frame, and must not pass for a silent one
        (channels if has_channels else activity)[:] = np.nan

    iterations, node_updates, flops = map(sum, zip(*costs, strict=True))
    return Estimate(
        channels=channels,
        activity=activity,
        iterations=iterations,
        node_updates=node_updates,
        flops=flops,
        threshold=receiver.threshold,
        frames=np.array([(frame.device, frame.start) for frame in frames], np.int64).reshape(-1, 2),
    )
