"""Figures of single cells, from their per-trial tables: convergence, and the ROC."""

from __future__ import annotations

from collections.abc import Iterator
from typing import Any

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.ticker import MaxNLocator, NullFormatter

from analysis._data.gather import NoTableError, common_trials, with_tables
from analysis._data.grouping import Cell, curves, role, usable
from analysis._figures.drawing import axes_or_current, draw, point
from analysis._figures.style import Styles
from campaigns.intervals import Interval, Sums, rate, ratio_db
from campaigns.results import chosen, frame_length
from campaigns.roc import Histogram
from msgamp.metrics import METRICS
from msgamp.problem import ROC_THRESHOLDS, Array

_ROC_POINTS = 120


def plot_convergence(
    cells: pd.DataFrame, x: str = "iteration", *, ax: Axes | None = None, styles: Styles | None = None, **keywords: Any
) -> pd.DataFrame:
    """NMSE per symbol after each iteration; a curve per cell. `genie` is a level line.

    Args:
        cells: From `gather`.
        x: "iteration", "flops" or "node_updates".
        ax: As for `plot_metric`, as are `styles` and `keywords`.

    >>> from analysis import gather
    >>> plot_convergence(gather("demo").query("algo == 'arbp' and snr == 8"))["iteration"].tolist()
    [1, 2, 3, 4, 5, 6, 7, 8, 9, 10]
    """
    x, ax = chosen("axis", x, ("iteration", "flops", "node_updates")), axes_or_current(ax)
    points, levels = [], []
    for label, (cell, *_) in curves(with_tables(usable(cells))[0], None):
        table = common_trials([cell], ["energy", "trace_error", "trace_flops", "trace_node_updates"])[0]
        errors = table["trace_error"]
        curve = ratio_db(Sums.of({"error": errors, "energy": table["energy"][:, None]}), "error", "energy")
        places = np.arange(1, errors.shape[1] + 1) if x == "iteration" else table[f"trace_{x}"].mean(axis=0)
        has_curve = errors.shape[1] > 1 if x == "iteration" else cell[x] is not None
        if role(cell) == "genie":
            levels.append((label, cell, next(zip(*curve, strict=True))))
        elif has_curve:
            points += [point(label, cell, *each) for each in zip(places, zip(*curve, strict=True), strict=True)]
    span = [pick(each["x"] for each in points) for pick in (min, max)] if points else []
    points += [point(label, cell, end, level) for label, cell, level in levels for end in span]
    data = draw(ax, points, styles, keywords)
    if x == "iteration":
        ax.xaxis.set_major_locator(MaxNLocator(integer=True))
    elif data["x"].max() > 30 * data["x"].min() > 0:
        ax.set_xscale("log")
        ax.xaxis.set_minor_formatter(NullFormatter())
    ax.set(xlabel="Iteration" if x == "iteration" else METRICS[x].label, ylabel=METRICS["nmse_db"].label)
    return data.rename(columns={"x": x, "value": "nmse_db"})


def _rates(errors: Array, chances: Array, cell: Cell) -> Iterator[Interval]:
    """From errors (trial, threshold) and chances (trial,), a rate for each threshold."""
    sums = Sums.of({"errors": errors, "chances": np.broadcast_to(chances[:, None], errors.shape)})
    return map(Interval._make, zip(*rate(sums, [("errors", "chances")], frame_length(cell)), strict=True))


def _roc_points(
    label: str, cell: Cell, column: str, thresholds: Any, counts: tuple[Array, ...]
) -> list[dict[str, Any]]:
    misses, active, alarms, silent = counts
    points = []
    for at, missed, false in zip(thresholds, _rates(misses, active, cell), _rates(alarms, silent, cell), strict=True):
        more = {"false_alarm": false.value, "false_alarm_low": false.low, "false_alarm_high": false.high}
        points.append(point(label, cell, false.value, missed, **{column: at}, **more))
    return points


def _by_score(label: str, cell: Cell) -> list[dict[str, Any]]:
    """The fine ROC, thinned to points that lie evenly along it on logarithmic axes."""
    try:
        table = common_trials([cell], ["trial", "score_counts"])[0]
    except NoTableError:
        return []
    thresholds, above = Histogram.of(table["trial"], table["score_counts"]).above()
    alarms, found = above[:, above[:, :, -1].any(axis=0)]
    misses = found[:, -1:] - found
    way = np.log1p(alarms.sum(axis=0)) - np.log1p(misses.sum(axis=0))
    kept = np.unique(np.searchsorted(way, np.linspace(way[0], way[-1], _ROC_POINTS)).clip(max=len(way) - 1))
    return _roc_points(
        label, cell, "score", thresholds[kept], (misses[:, kept], found[:, -1], alarms[:, kept], alarms[:, -1])
    )


def plot_roc(
    cells: pd.DataFrame, *, ax: Axes | None = None, styles: Styles | None = None, **keywords: Any
) -> pd.DataFrame:
    """Missed against false-alarm rate; a curve per cell. Points at which either rate is 0 are not drawn.

    Every cell has points at 13 thresholds on its activity, with the column `threshold`. A cell with the metric
    `equal_error`, as any on synchronous traffic, also has a fine curve with the column `score`, which is then drawn.
    Only the decision varies: the schedulers' groups were formed at the cell's own `threshold`.

    Args:
        cells: From `gather`.
        ax: As for `plot_metric`, as are `styles` and `keywords`.

    >>> from analysis import gather
    >>> data = plot_roc(gather("demo").query("algo == 'gamp' and snr == 0"))
    >>> len(data), data["missed"].is_monotonic_increasing
    (13, True)
    """
    ax, points, drawn = axes_or_current(ax), [], []
    for label, (cell, *_) in curves(with_tables(usable(cells))[0], None):
        table = common_trials([cell], ["roc_misses", "active_symbols", "roc_false_alarms", "silent_symbols"])[0]
        coarse = _roc_points(label, cell, "threshold", ROC_THRESHOLDS, tuple(table.values()))
        fine = _by_score(label, cell)
        points += coarse + fine
        drawn += [each for each in fine or coarse if each["x"] > 0 and each["value"] > 0]
    draw(ax, drawn, styles, keywords, rates=True, in_order=True)
    ax.set(xscale="log", xlabel=METRICS["false_alarm"].label, ylabel=METRICS["missed"].label)
    return pd.DataFrame(points).drop(columns=["x", "method"]).rename(columns={"value": "missed"})
