"""The convergence of a trial: its error and its cost after each iteration."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from msgamp._support.clocks import thread_seconds
from msgamp._support.types import Array
from msgamp.metrics.channels import active_error, unchecked_active_error
from msgamp.models.draw import Draw
from msgamp.problem import Observer, Recorder, ignore

#: A trial is still moving if its error changed by more than this over the last two iterations.
MOVING_DB = 0.25


class Point(NamedTuple):
    """The squared error on the active entries after an iteration, and the cost up to then."""

    error: float
    node_updates: int
    flops: float


class _Window(Recorder):
    """The observer of one run of an estimator.

    Attributes:
        points: One for each iteration.
        seconds: The CPU time that measuring them took.
    """

    def __init__(self, truth: Draw) -> None:
        self._truth = truth
        self.devices = truth.senders
        self.points: list[Point] = []
        self.seconds = 0.0

    def __call__(self, rows: Callable[[Array], Array], node_updates: int, flops: float) -> None:
        began = thread_seconds()
        error = active_error(self._truth, rows(self.devices.copy()))
        self.points.append(Point(error, node_updates, flops))
        self.seconds += thread_seconds() - began

    def record(self, history: Array, costs: Sequence[tuple[int, float]]) -> None:
        began = thread_seconds()
        for rows, (node_updates, flops) in zip(history, costs, strict=True):
            error = unchecked_active_error(self._truth, rows)
            self.points.append(Point(error, node_updates, flops))
        self.seconds += thread_seconds() - began


class Trace:
    """The convergence of a trial."""

    def __init__(self, truth: Draw, is_on: bool) -> None:
        self._truth = truth
        self._is_on = is_on
        self._windows: list[_Window] = []

    @property
    def windows(self) -> list[list[Point]]:
        """For each window, a point for each iteration."""
        return [window.points for window in self._windows]

    @property
    def seconds(self) -> float:
        """The CPU time that measuring the points took. It is no part of the estimator's time."""
        return sum(window.seconds for window in self._windows)

    def observer(self, intervals: slice | None = None) -> Observer:
        """Return the observer of a run on the whole draw, or on some of its `intervals`."""
        if not self._is_on:
            return ignore
        truth = self._truth
        if intervals is not None:
            channels = truth.sender_channels[..., intervals, :].copy()
            support = truth.sender_support[:, intervals].copy()
            truth = replace(truth, sender_channels=channels, sender_support=support, noise=truth.noise[:, intervals])
        window = _Window(truth)
        self._windows.append(window)
        return window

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

    def columns(self, final: Point, length: int) -> dict[str, tuple[float, ...]]:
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
