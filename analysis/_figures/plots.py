"""One column against another. Each function draws on the caller's axes, and returns the data that it drew."""

from __future__ import annotations

from collections import defaultdict
from typing import Any

import numpy as np
import pandas as pd
from matplotlib.axes import Axes

from analysis._data.gather import NoTableError, common_trials, metrics_of, with_tables
from analysis._data.grouping import Cell, curves, model, role, rows_of, setting_keys, swept_keys, usable
from analysis._figures.drawing import NothingToDrawError, axes_or_current, draw, label_x, point
from analysis._figures.style import Styles
from analysis._judging.paired import difference
from analysis._text import for_matplotlib
from campaigns.intervals import mean
from campaigns.results import KEYS, chosen, show
from msgamp.metrics import METRICS


def label_of(cells: pd.DataFrame, column: str) -> str:
    """A column's name on an axis."""
    metric = metrics_of(cells).get(column)
    if metric is None:
        return (KEYS[column].label if column in KEYS else "") or column
    fixed = [f"{key}={show(cells[key].dropna().iloc[0])}" for key in metric.keys if cells[key].nunique() == 1]
    return f"{metric.label} ({', '.join(fixed)})" if fixed else metric.label


def _column(cells: pd.DataFrame, kind: str, name: str) -> str:
    return chosen(kind, name, dict.fromkeys([*metrics_of(cells), *setting_keys(cells), *cells.select_dtypes("number")]))


def _interval(cell: Cell, metric: str) -> Any:
    """The stored interval; for a mean, one from the per-trial table if that is there."""
    is_mean = metric in METRICS and METRICS[metric].kind == "mean"
    if not is_mean or cell["trials"] < 2:
        return cell[metric], cell.get(f"{metric}_low"), cell.get(f"{metric}_high")
    try:
        column = METRICS[metric].columns[0]
        values = common_trials([cell], [column])[0][column]
    except NoTableError:
        return cell[metric], None, None
    around = mean(values)  # of the kept trials, which may be fewer than the mean rests on
    return cell[metric], *(cell[metric] + limit - around.value for limit in around[1:])


def plot_metric(
    cells: pd.DataFrame,
    metric: str = "nmse_db",
    x: str = "snr",
    *,
    ax: Axes | None = None,
    along: str | None = None,
    styles: Styles | None = None,
    **keywords: Any,
) -> pd.DataFrame:
    """Any column against any other, with 95 % intervals. Cells that differ in another setting get their own curves.

    Args:
        cells: From `gather`.
        metric: The column for y. A rate gets a logarithmic axis, below which "none" marks cells without any error.
        x: A setting, or a result such as "flops" or "seconds_per_trial".
        ax: By default, pyplot's current axes.
        along: If x is a result, the setting that varies along each curve; by default the one that is swept most.
        styles: Matplotlib's keywords for single curves, by algorithm or by label: {"arbp": {"color": "k"}}.
        **keywords: Matplotlib's keywords for all curves, such as `linewidth`.

    Returns:
        A row per point: its curve, x, y, `low`, `high`, and the cell that it comes from.

    >>> from analysis import gather
    >>> data = plot_metric(gather("demo"), "aer", "snr", styles={"arbp": {"color": "k"}}, markersize=3)
    >>> data["curve"].unique().tolist()
    ['GAMP', 'HyGAMP', 'MSGAMP-ARBP', 'Genie bound']
    """
    metric, x, ax = _column(cells, "metric", metric), _column(cells, "key", x), axes_or_current(ax)
    record, is_result = metrics_of(cells).get(metric), x not in setting_keys(cells)
    if record and record.given and cells[metric].isna().all():
        raise NothingToDrawError(f"no cell has {metric}: run the campaign again with metrics={metric}")
    along = (
        chosen("key", along, setting_keys(cells)) if along else next(iter(swept_keys(cells) if is_result else ()), None)
    )
    points = [
        point(label, cell, cell[x], _interval(cell, metric))
        for label, members in curves(cells, along if is_result else x, everyone=is_result)
        for cell in (sorted(members, key=lambda c: _sortable(c[along])) if is_result and along else members)
        if cell[metric] is not None and cell[x] is not None
    ]
    data = draw(ax, points, styles, keywords, rates=bool(record and record.counts_errors), in_order=is_result)
    if record and record.kind in ("mean", "ratio") and data["value"].max() > 20 * data["value"].min() > 0:
        ax.set_yscale("log")
    label_x(ax, x, data["x"], label_of(cells, x) if is_result else "")
    ax.set_ylabel(for_matplotlib(label_of(cells, metric)))
    return data.drop(columns=[x, metric], errors="ignore").rename(columns={"x": x, "value": metric})


def _sortable(value: Any) -> tuple[bool, Any]:
    return isinstance(value, str), value


def plot_gap(
    cells: pd.DataFrame,
    metric: str = "nmse_frame_db",
    x: str = "snr",
    *,
    ax: Axes | None = None,
    styles: Styles | None = None,
    **keywords: Any,
) -> pd.DataFrame:
    """Each algorithm's paired gap to `genie`. Where gaps differ widely, the axis is logarithmic above 0.001 dB.

    The arguments are those of `plot_metric`; `metric` is one of the NMSEs, and `x` a setting.

    >>> from analysis import gather
    >>> bool(plot_gap(gather("demo"), "nmse_db")["gap_db"].max() > 1)
    True
    """
    x, ax, cells = chosen("key", x, setting_keys(cells)), axes_or_current(ax), with_tables(usable(cells))[0]
    bounds = {tuple(model(cell).values()): cell for cell in rows_of(cells) if role(cell) == "genie"}
    points = [
        point(label, cell, cell[x], difference(cell, bound, metric))
        for label, members in curves(cells, x)
        for cell in members
        if (bound := bounds.get(tuple(model(cell).values()))) and role(cell) != "genie"
    ]
    data = draw(ax, points, styles, keywords)
    if data["value"].max() > 30 * max(data["value"].min(), 1e-3):
        ax.set_yscale("symlog", linthresh=1e-3, linscale=0.6)
        ax.yaxis.set_major_formatter("{x:g}")
        ax.autoscale_view()
    label_x(ax, x, data["x"])
    ax.set_ylabel("NMSE above the genie bound (dB)")
    return data.rename(columns={"x": x, "value": "gap_db"})


def _crossing(places: list[float], values: list[float], target: float, in_logs: bool) -> float:
    """Where a falling curve is first at or below `target`: −inf if from its start, inf if never."""
    reached = next((index for index, value in enumerate(values) if value <= target), None)
    if not reached:
        return np.inf if reached is None else -np.inf
    before, after = values[reached - 1 : reached + 1]
    if in_logs and after <= 0:
        return places[reached]
    share = np.log(before / target) / np.log(before / after) if in_logs else (before - target) / (before - after)
    return float(places[reached - 1] + share * (places[reached] - places[reached - 1]))


def _least(members: list[Cell], key: str, metric: str, target: float, in_logs: bool) -> tuple[float, float, float]:
    """The crossing, and those of the curve's lower and upper limits, cut off at the ends of the sweep."""
    members = sorted((cell for cell in members if cell[f"{metric}_high"] is not None), key=lambda cell: cell[key])
    places = [cell[key] for cell in members]
    value, low, high = (
        _crossing(places, [cell[metric + end] for cell in members], target, in_logs) for end in ("", "_low", "_high")
    )
    if not np.isfinite(value):
        return np.nan, np.nan, np.nan
    # Without any error at the next point, all that is known is that the crossing lies between the two.
    before = max(place for place in places if place < value)
    unseen = in_logs and not members[places.index(before) + 1][metric]
    return value, max(min(low, before) if unseen else low, places[0]), min(high, places[-1])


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
    """The least value of `key` at which `metric` falls to `target`, against the setting `x`.

    The value is interpolated between the two cells around the target, a rate in its logarithm. Its interval runs
    between where the lower and the upper limits cross the target, and ends where the sweep does. Where the sweep
    of `key` does not bracket the target there is no point, and the returned value is NaN.

    Args:
        cells: From `gather`, with sweeps of both `key` and `x`.
        key: What must be large enough: "L", "M", "snr" or "tx_power_dbm", for instance.
        metric: One that has an interval, and falls as `key` rises.
        target: The value that it must reach.
        x: Another setting.
        ax: As for `plot_metric`, as are `styles` and `keywords`.

    >>> from analysis import gather
    >>> data = plot_least(gather("demo").query("algo == 'genie'"), "snr", "nmse_db", -12, x="M")
    >>> bool(data["low"][0] < data["least_snr"][0] < data["high"][0])
    True
    """
    key, x = (chosen("key", each, setting_keys(cells)) for each in (key, x))
    metrics = {name: each for name, each in metrics_of(cells).items() if f"{name}_high" in cells}
    record, ax, points = metrics[chosen("metric", metric, metrics)], axes_or_current(ax), []
    for label, members in curves(cells, x, also_free=key):
        by_place = defaultdict(list)
        for cell in members:
            by_place[cell[x]].append(cell)
        for place, sweep in by_place.items():
            points.append(point(label, sweep[0], place, _least(sweep, key, record.name, target, record.counts_errors)))
    if all(np.isnan(each["value"]) for each in points):
        raise NothingToDrawError(f"no sweep of {key} brackets {record.name}={show(target)}")
    data = draw(ax, points, styles, keywords)
    label_x(ax, x, data["x"])
    ax.set_ylabel(for_matplotlib(f"{label_of(cells, key)} for {record.name} ≤ {show(target)}"))
    return data.drop(columns=["cell", "trials", "diverged"]).rename(columns={"x": x, "value": f"least_{key}"})
