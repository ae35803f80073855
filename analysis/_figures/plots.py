"""Plot one column of the cells against another, or each algorithm's gap to `genie`.

Each function draws on the caller's axes, and returns the data that it drew.
"""

from __future__ import annotations

from collections.abc import Sequence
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
from analysis._data.curves import Curve, companions, curves, levels, swept_keys, with_derived_keys
from analysis._data.expressions import column_named, evaluate, is_expression
from analysis._data.genie import genie_name, is_genie_a_bound
from analysis._data.trial_tables import NoTableError, trial_columns, with_tables
from analysis._figures.axes import axes_or_current, draw_horizontal_rule, label_of, set_up_x_axis
from analysis._figures.drawing import NothingToDrawError, Point, draw, point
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
    metric: str | Sequence[str] = "nmse_db",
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
        metric: The column for y. Several, as a list or as "missed,false_alarm", share the axis. Rates get a
            logarithmic axis, below which a shaded row holds the cells without any error.
        x: A setting, a result such as "flops" or "seconds_per_trial", or an expression of these such as "K/L".
        ax: The axes to draw on; by default, pyplot's current axes.
        along: If x is no setting, the setting that varies along each curve; by default the one that is swept most.
        styles: Matplotlib's keywords for single curves, by algorithm or by label: {"arbp": {"color": "k"}}.
        **keywords: Matplotlib's keywords for all curves, such as `linewidth`.

    Returns:
        A row for each point, with its curve, x, y, the limits `low` and `high`, whether it is `flagged`,
        and the cell that it comes from. With several metrics, y is in the column `value` and its name in `metric`.

    >>> from analysis import gather
    >>> data = plot_metric(gather("demo"), "aer", "snr", styles={"arbp": {"color": "k"}}, markersize=3)
    >>> data["curve"].unique().tolist()
    ['GAMP', 'HyGAMP', 'MSGAMP-ARBP', 'Genie bound']
    """
    metrics = metrics_of(cells)
    settings = setting_keys(cells)
    columns = dict.fromkeys([*metrics, *settings, *cells.select_dtypes("number")])
    measured = [name for name in metrics if name in cells and cells[name].notna().any()]
    asked = metric.split(",") if isinstance(metric, str) else metric
    names = list(dict.fromkeys(column_named("metric", name.strip(), columns, measured) for name in asked))
    for name in names:
        if name in metrics and metrics[name].given and name not in measured:
            raise NothingToDrawError(f"no cell has {name}: run the campaign again with metrics={name}")
    if along:
        along = chosen("key", along, settings)

    varied = [key for key in settings if cells[key].nunique() > 1 and key != "method"]
    likely = [*varied, "results such as flops", "and expressions such as K/L"]
    if is_expression(x, columns):
        values, used = evaluate(x, cells, columns, likely)
        along = along or next((key for key in swept_keys(cells) if key in used), None)
        cells = cells.assign(**{x: values})
    else:
        x = column_named("key", x, columns, likely)
    x_is_result = x not in settings
    all_curves = _parametric_curves(cells, along) if x_is_result else _curves_and_levels(cells, x)
    points = [each for curve in all_curves for name in names for each in _points(curve, x, name, cells, len(names) > 1)]

    ax = axes_or_current(ax)
    are_rates = all(name in metrics and metrics[name].counts_errors for name in names)
    if all(name in metrics and metrics[name].kind in ("mean", "ratio") for name in names):
        smallest, largest = _value_range(points)
        if smallest > 0 and largest > _LOG_Y_RATIO * smallest:
            ax.set_yscale("log")
    data = draw(ax, points, styles, keywords, rates=are_rates, in_order=x_is_result)
    set_up_x_axis(ax, x, data["x"], label_of(cells, x) if x_is_result else "")
    others = [] if x_is_result else [key for key in companions(cells, x) if key not in with_derived_keys(cells, [x])]
    if others:
        ax.set_xlabel(f"{ax.get_xlabel()}, varied together with {for_matplotlib(', '.join(others))}")
    y_label = "Error rate" if are_rates and len(names) > 1 else label_of(cells, ",".join(names))
    ax.set_ylabel(for_matplotlib(y_label))
    y = names[0] if len(names) == 1 else "value"
    data = data.drop(columns=[x, *names], errors="ignore")  # x or y may be a column that every point has
    return data.rename(columns={"x": x, "value": y})


def _points(curve: Curve, x: str, metric: str, cells: pd.DataFrame, is_one_of_several: bool) -> list[Point]:
    """Return the points of one metric on a curve."""
    label = curve.label
    more = {}
    if is_one_of_several:
        label = f"{curve.label}, {label_of(cells, metric)}"
        more = {"metric": metric, "family": curve.label}
    members = [cell for cell in curve.cells if cell[metric] is not None and cell[x] is not None]
    return [
        point(label, cell, cell[x], _interval(cell, metric), flagged=is_flagged(cell, metric), **more)
        for cell in members
    ]


def _curves_and_levels(cells: pd.DataFrame, x: str) -> list[Curve]:
    """Return the curves against the setting x, and a horizontal one for each of the `levels`."""
    found = curves(cells, x)
    values = {cell[x] for curve in found for cell in curve.cells}
    if len(values) < 2 or any(isinstance(value, str) for value in values):
        return found
    for label, (cell,) in levels(cells, x):
        found.append(Curve(label, [{**cell, x: end} for end in (min(values), max(values))]))
    return found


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

    smallest, largest = _value_range(points)
    beats_genie = smallest < 0 and not is_genie_a_bound(drawn_cells)
    if not beats_genie and largest > _LOG_GAP_RATIO * max(smallest, _LINEAR_GAP_DB):
        ax.set_yscale("symlog", linthresh=_LINEAR_GAP_DB, linscale=0.6)
        ax.yaxis.set_major_formatter("{x:g}")
    data = draw(ax, points, styles, keywords)
    if beats_genie:
        draw_horizontal_rule(ax, 0)
    set_up_x_axis(ax, x, data["x"])
    ax.set_ylabel(f"NMSE above the {genie_name(drawn_cells)} (dB)")
    return data.rename(columns={"x": x, "value": "gap_db"})


def _value_range(points: list[Point]) -> tuple[float, float]:
    """Return the smallest and the largest value of the points, or NaN if none has a value."""
    values = pd.Series([each["value"] for each in points], dtype=float)
    return values.min(), values.max()


def _conditions_key(cell: Cell) -> tuple[Any, ...]:
    return tuple(conditions_of(cell).values())
