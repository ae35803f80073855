"""Plot the least value of a setting that reaches a target, such as the antennas needed for an error rate of 1 %.

The campaign must sweep that setting. The value is interpolated between the two cells on either side of the target.
"""

from __future__ import annotations

from collections import defaultdict
from typing import Any

import numpy as np
import pandas as pd
from matplotlib.axes import Axes

from analysis._data.cells import Cell, can_have, metrics_of, setting_keys
from analysis._data.curves import curves
from analysis._figures.axes import axes_or_current, label_of, set_up_x_axis
from analysis._figures.drawing import NothingToDrawError, draw, has_any_value, point
from analysis._figures.style import Styles
from analysis._text import for_matplotlib
from campaigns.intervals import Interval
from campaigns.results import chosen, show
from msgamp.metrics import Metric


def plot_least(
    cells: pd.DataFrame,
    key: str,
    metric: str,
    target: float,
    x: str,
    *,
    ax: Axes | None = None,
    styles: Styles | None = None,
    **keywords: Any,
) -> pd.DataFrame:
    """Plot the least value of `key` at which `metric` falls to `target`, against the setting `x`.

    The value is interpolated between the two cells around the target; a rate is interpolated in its logarithm. The
    interval runs between the values at which the lower and the upper limits cross the target, and is cut off at the
    ends of the sweep. Where the sweep of `key` does not bracket the target, no point is drawn and the value is NaN.

    Args:
        cells: The result of `gather`, with sweeps of both `key` and `x`.
        key: The setting that must be large enough, such as "L", "M", "snr" or "tx_power_dbm".
        metric: A metric that has an interval, and that falls as `key` rises.
        target: The value that the metric must reach.
        x: Another setting.
        ax: As for `plot_metric`, as are `styles` and `keywords`.

    >>> from analysis import gather
    >>> data = plot_least(gather("demo").query("algo == 'genie'"), "snr", "nmse_db", -12, x="M")
    >>> bool(data["low"][0] < data["least_snr"][0] < data["high"][0])
    True
    """
    key = chosen("key", key, setting_keys(cells))
    x = chosen("key", x, setting_keys(cells))
    with_intervals = {name: definition for name, definition in metrics_of(cells).items() if f"{name}_high" in cells}
    metric = chosen("metric", metric, with_intervals)
    ax = axes_or_current(ax)

    points = []
    for curve in curves(cells, x, also_free=key):
        sweeps = defaultdict(list)
        for cell in curve.cells:
            if can_have(cell, metric):
                sweeps[cell[x]].append(cell)
        for x_value, sweep in sweeps.items():
            least = _least(sweep, key, with_intervals[metric], target)
            points.append(point(curve.label, sweep[0], x_value, least))
    if not has_any_value(points):
        raise NothingToDrawError(f"no sweep of {key} brackets {metric}={show(target)}")

    data = draw(ax, points, styles, keywords)
    set_up_x_axis(ax, x, data["x"])
    ax.set_ylabel(for_matplotlib(f"{label_of(cells, key)} for {metric} ≤ {show(target)}"))
    data = data.drop(columns=["cell", "trials", "diverged"])  # a point comes from several cells
    return data.rename(columns={"x": x, "value": f"least_{key}"})


def _least(sweep: list[Cell], key: str, metric: Metric, target: float) -> Interval:
    """Return the value of `key` at which the metric crosses `target`, with the crossings of its two limits."""
    sweep = [cell for cell in sweep if cell[f"{metric.name}_high"] is not None]
    sweep.sort(key=lambda cell: cell[key])
    positions = [cell[key] for cell in sweep]

    def crossing_of(column: str) -> float:
        return _crossing(positions, [cell[column] for cell in sweep], target, logarithmic=metric.counts_errors)

    value = crossing_of(metric.name)
    if not np.isfinite(value):
        return Interval(np.nan, np.nan, np.nan)
    low = crossing_of(f"{metric.name}_low")
    high = crossing_of(f"{metric.name}_high")

    # If the cell after the crossing had no error at all, the crossing may lie anywhere between the two cells.
    position_before = max(position for position in positions if position < value)
    if metric.counts_errors:
        cell_after = sweep[positions.index(position_before) + 1]
        if not cell_after[metric.name]:
            low = min(low, position_before)
    return Interval(value, max(low, positions[0]), min(high, positions[-1]))


def _crossing(positions: list[float], values: list[float], target: float, *, logarithmic: bool) -> float:
    """Return where a falling curve first reaches `target`: −inf if it starts there, and inf if it never does."""
    reached = next((index for index, value in enumerate(values) if value <= target), None)
    if reached is None:
        return np.inf
    if reached == 0:
        return -np.inf
    before = values[reached - 1]
    after = values[reached]
    if not logarithmic:
        fraction = (before - target) / (before - after)
    elif after > 0:
        fraction = np.log(before / target) / np.log(before / after)
    else:
        return positions[reached]
    return float(positions[reached - 1] + fraction * (positions[reached] - positions[reached - 1]))
