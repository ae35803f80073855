"""Plot one column of the cells against another, or each algorithm's gap to `genie`.

Each function draws on the caller's axes, and returns the data that it drew.
"""

from __future__ import annotations

from typing import Any

import pandas as pd
from matplotlib.axes import Axes

from analysis._data.cells import (
    Cell,
    StoredInterval,
    algorithm_of,
    can_have,
    conditions_of,
    is_flagged,
    metrics_of,
    rows_of,
    setting_keys,
    stored_interval,
    usable,
)
from analysis._data.curves import Curve, curves, swept_keys
from analysis._data.genie import genie_name, is_genie_a_bound
from analysis._data.trial_tables import NoTableError, trial_columns, with_tables
from analysis._figures.axes import axes_or_current, draw_horizontal_rule, label_of, set_up_x_axis
from analysis._figures.drawing import NothingToDrawError, draw, point
from analysis._figures.style import Styles
from analysis._judging.paired import difference
from analysis._text import for_matplotlib
from campaigns.intervals import of_mean
from campaigns.results import chosen
from msgamp.metrics import METRICS

# The following values are empirical choices.
# An axis of means or ratios is logarithmic if its largest value is more than this many times its smallest.
_LOG_Y_RATIO = 20
# The same for the gaps to `genie`.
_LOG_GAP_RATIO = 30
# A logarithmic axis of gaps is linear within this many dB of zero, so that it can show zero.
_LINEAR_GAP_DB = 1e-3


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
    """Plot any column against any other, with 95 % intervals. Cells that differ in another setting get separate curves.

    Args:
        cells: The result of `gather`.
        metric: The column for y. A rate gets a logarithmic axis, below which "none" marks cells without any error.
        x: A setting, or a result such as "flops" or "seconds_per_trial".
        ax: The axes to draw on; by default, pyplot's current axes.
        along: If x is a result, the setting that varies along each curve; by default the one that is swept most.
        styles: Matplotlib's keywords for single curves, by algorithm or by label: {"arbp": {"color": "k"}}.
        **keywords: Matplotlib's keywords for all curves, such as `linewidth`.

    Returns:
        A row for each point, with its curve, x, y, the limits `low` and `high`, whether it is `flagged`,
        and the cell that it comes from.

    >>> from analysis import gather
    >>> data = plot_metric(gather("demo"), "aer", "snr", styles={"arbp": {"color": "k"}}, markersize=3)
    >>> data["curve"].unique().tolist()
    ['GAMP', 'HyGAMP', 'MSGAMP-ARBP', 'Genie bound']
    """
    metrics = metrics_of(cells)
    settings = setting_keys(cells)
    columns = dict.fromkeys([*metrics, *settings, *cells.select_dtypes("number")])
    metric = chosen("metric", metric, columns)
    x = chosen("key", x, columns)
    ax = axes_or_current(ax)
    definition = metrics.get(metric)
    if definition and definition.given and cells[metric].isna().all():
        raise NothingToDrawError(f"no cell has {metric}: run the campaign again with metrics={metric}")
    if along:
        along = chosen("key", along, settings)

    x_is_result = x not in settings
    all_curves = _parametric_curves(cells, along) if x_is_result else curves(cells, x)
    points = []
    for curve in all_curves:
        for cell in curve.cells:
            if cell[metric] is not None and cell[x] is not None:
                interval = _interval(cell, metric)
                points.append(point(curve.label, cell, cell[x], interval, flagged=is_flagged(cell, metric)))

    is_rate = definition is not None and definition.counts_errors
    data = draw(ax, points, styles, keywords, rates=is_rate, in_order=x_is_result)
    if definition and definition.kind in ("mean", "ratio"):
        smallest = data["value"].min()
        if smallest > 0 and data["value"].max() > _LOG_Y_RATIO * smallest:
            ax.set_yscale("log")
    set_up_x_axis(ax, x, data["x"], label_of(cells, x) if x_is_result else "")
    ax.set_ylabel(for_matplotlib(label_of(cells, metric)))
    data = data.drop(columns=[x, metric], errors="ignore")  # x or y may be a column that every point has
    return data.rename(columns={"x": x, "value": metric})


def _parametric_curves(cells: pd.DataFrame, along: str | None) -> list[Curve]:
    """Return the curves for a plot of one result against another, each sorted by the setting `along`."""
    if not along:
        swept = swept_keys(cells)
        along = swept[0] if swept else None
    found = curves(cells, along, keep_cells_without_x=True)
    if along:
        for curve in found:
            curve.cells.sort(key=lambda cell: (isinstance(cell[along], str), cell[along]))  # numbers before text
    return found


def _interval(cell: Cell, metric: str) -> StoredInterval:
    """Return the cell's value with its limits. Those of a mean are not stored, so they come from its trials."""
    is_mean = metric in METRICS and METRICS[metric].kind == "mean"
    if not is_mean or cell["trials"] < 2:
        return stored_interval(cell, metric)
    value = cell[metric]
    column = METRICS[metric].columns[0]
    try:
        table = trial_columns(cell, [column])
    except NoTableError:
        return StoredInterval(value, None, None)
    # The table may keep fewer trials than the mean rests on, so its interval is moved to the stored mean.
    kept = of_mean(table, column)
    return StoredInterval(value, value + kept.low - kept.value, value + kept.high - kept.value)


def plot_gap(
    cells: pd.DataFrame,
    metric: str = "nmse_frame_db",
    x: str = "snr",
    *,
    ax: Axes | None = None,
    styles: Styles | None = None,
    **keywords: Any,
) -> pd.DataFrame:
    """Plot each algorithm's paired gap in NMSE to `genie`, the LMMSE estimate on the true support.

    If the gaps differ widely, the axis is logarithmic beyond 0.001 dB on either side of zero. Under a model of your
    own, `genie` is not a bound. If an algorithm beats it there, the axis is linear and has a line at zero.

    The arguments are those of `plot_metric`, but `metric` must be one of the NMSEs and `x` must be a setting.

    >>> from analysis import gather
    >>> bool(plot_gap(gather("demo"), "nmse_db")["gap_db"].max() > 1)
    True
    """
    x = chosen("key", x, setting_keys(cells))
    ax = axes_or_current(ax)
    cells = with_tables(usable(cells))
    genies = {_conditions_key(cell): cell for cell in rows_of(cells) if algorithm_of(cell) == "genie"}
    points = []
    drawn_cells = []
    for curve in curves(cells, x):
        for cell in curve.cells:
            genie = genies.get(_conditions_key(cell))
            if genie is not None and algorithm_of(cell) != "genie" and can_have(cell, metric):
                points.append(point(curve.label, cell, cell[x], difference(cell, genie, metric)))
                drawn_cells.append(cell)

    data = draw(ax, points, styles, keywords)
    smallest = data["value"].min()
    if smallest < 0 and not is_genie_a_bound(drawn_cells):
        draw_horizontal_rule(ax, 0)
    elif data["value"].max() > _LOG_GAP_RATIO * max(smallest, _LINEAR_GAP_DB):
        ax.set_yscale("symlog", linthresh=_LINEAR_GAP_DB, linscale=0.6)
        ax.yaxis.set_major_formatter("{x:g}")
        ax.autoscale_view()
    set_up_x_axis(ax, x, data["x"])
    ax.set_ylabel(f"NMSE above the {genie_name(drawn_cells)} (dB)")
    return data.rename(columns={"x": x, "value": "gap_db"})


def _conditions_key(cell: Cell) -> tuple[Any, ...]:
    return tuple(conditions_of(cell).values())
