"""From points to curves with their intervals, on Matplotlib's axes."""

from __future__ import annotations

import re
from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.ticker import FixedLocator, LogLocator, NullFormatter, NullLocator

from analysis._data.grouping import Cell, method_label, role
from analysis._figures.style import Styles, looks, overridden
from analysis._text import for_matplotlib
from campaigns import ConfigError
from campaigns.results import KEYS, MODEL_PREFIX, OPTION_PREFIX, show
from msgamp.metrics import METRICS

#: Marks the line that sets the row of zeros apart from the logarithmic axis above it.
ZERO_ROW = "zero row"
_MOST_MARKERS = 12
# On a logarithmic axis a lower limit near zero would stretch it over empty decades.
_DEEPEST_BAR = 30
_PREFIX = re.compile(rf"\b({re.escape(MODEL_PREFIX)}|{re.escape(OPTION_PREFIX)})(?=\w+=)")


class NothingToDrawError(ConfigError):
    """No cell has a value for the figure."""


def point(label: str, cell: Cell, x: Any, interval: Any, **more: Any) -> dict[str, Any]:
    value, low, high = (np.nan if end is None else float(end) for end in interval)
    source = {key: cell[key] for key in ("trials", "diverged", "status", "campaign", "cell")}
    about = {"curve": label, "algo": role(cell), "method": method_label(cell)}
    return {**about, "x": x, "value": value, "low": low, "high": high, **more, **source}


def axes_or_current(ax: Axes | None) -> Axes:
    if ax is None:
        import matplotlib.pyplot as plt  # it picks a backend, which callers with their own axes do not need

        return plt.gca()
    return ax


def draw(
    ax: Axes,
    points: list[dict[str, Any]],
    styles: Styles | None = None,
    keywords: Mapping[str, Any] | None = None,
    *,
    rates: bool = False,
    in_order: bool = False,
) -> pd.DataFrame:
    """Draw the points as curves, along x unless they are `in_order`. `rates` get a logarithmic axis.

    A rate of zero has no place on that axis, and at its upper limit it would pass for a measurement. So it stands
    in a row of its own below the axis, and is joined to nothing.
    """
    if all(np.isnan(each["value"]) for each in points):
        raise NothingToDrawError("no cell has a value for this figure")
    data = pd.DataFrame(points)
    data["upper_limit"] = rates & (data["value"] == 0)
    shown = data.assign(place=_places(ax, data["x"]), value=data["value"].mask(data["upper_limit"]))
    shown["low"] = shown["low"].clip(lower=shown["value"] / _DEEPEST_BAR) if rates else shown["low"]
    zero, edge = _zero_row(ax, shown) if rates else (np.nan, np.nan)
    has_categories = any(isinstance(x, str) for x in data["x"])
    curves = list(shown.groupby("curve", sort=False))
    # A method that all curves share heads the legend.
    title = data["method"][0] if data["method"].nunique() == 1 and data["method"][0] not in set(data["curve"]) else ""
    for (label, curve), look in zip(curves, looks([curve["algo"].iloc[0] for _, curve in curves]), strict=True):
        curve = curve if in_order else curve.sort_values("place", kind="stable")
        name = str(label).removeprefix(f"{title}, ") + (
            "" if (curve["status"] == "finished").all() else " (unfinished)"
        )
        in_legend = _PREFIX.sub("", name)
        look |= {"label": for_matplotlib(in_legend), "markevery": max(1, len(curve) // _MOST_MARKERS)}
        look |= {"linestyle": "none"} if len(curve) == 1 or has_categories else {}
        known_as = (curve["algo"].iloc[0], in_legend, name, str(label))
        look = overridden(look, keywords, *map((styles or {}).get, known_as))
        (line,) = ax.plot(curve["place"], curve["value"], **look)
        line.set_gid(str(label))
        bars = curve[:: look["markevery"] if isinstance(look["markevery"], int) else 1].dropna(subset="value")
        drawn = ax.vlines(bars["place"], bars["low"], bars["high"], color=line.get_color(), linewidth=0.5)
        if rates:  # the axis has its limits now, and a longer bar runs off it
            lows = np.fmax(data["low"][bars.index].clip(lower=bars["value"] * 1e-6), edge).mask(bars["low"].isna())
            ends = zip(bars["place"], lows, bars["high"], strict=True)
            drawn.set_segments([[(place, low), (place, high)] for place, low, high in ends])
        if len(zeros := curve["place"][curve["upper_limit"]]):
            look.update(linestyle="none", label=None, markevery=None)
            ax.plot(zeros, [zero] * len(zeros), **look)
    if rates and np.isnan(zero):
        ax.set_ylim(at_least_a_decade(*ax.get_ylim()), auto=None)  # what is drawn over it may yet widen it
    ax.legend(title=for_matplotlib(title) or None)
    return data.drop(columns="method")


def at_least_a_decade(low: float, high: float) -> tuple[float, float]:
    """The limits of an axis of rates. A narrower one would make much of a small difference."""
    top = min(high * max(10 * low / high, 1) ** 0.5, max(high, 1))
    return min(low, top / 10), top


def _places(ax: Axes, values: pd.Series) -> pd.Series:
    """Numbers as they are; anything else at 0, 1, 2, … with its name on the axis."""
    numbers = pd.to_numeric(values, errors="coerce")
    if numbers.notna().all():
        return numbers.astype(float)
    names = values.map(show)
    order = list(dict.fromkeys(names[numbers.sort_values(kind="stable").index]))
    ax.set_xticks(range(len(order)), map(for_matplotlib, order), rotation=30 * (len("".join(order)) > 45))
    return names.map(order.index)


def _zero_row(ax: Axes, shown: pd.DataFrame) -> tuple[float, float]:
    """Make the axis logarithmic, with a row for zeros if there are any. Returns the heights of it and of its edge."""
    ax.set_yscale("log")
    if not shown["upper_limit"].any():
        return np.nan, np.nan
    measured = shown.dropna(subset="value")
    if len(measured):
        least, most = measured[["low", "value"]].min(axis=None), measured[["high", "value"]].max(axis=None)
    else:
        least, most = shown["high"].min(), 100 * shown["high"].max()
    most = max(most, 10 * least)
    step = (most / least) ** 0.055
    edge, zero = least / step, least / step**2
    ax.axhline(edge, color="0.4", linewidth=0.5, gid=ZERO_ROW)
    ax.set_ylim(zero / step, most * step)
    decades, between = (LogLocator(subs=subs).tick_values(edge, most) for subs in ((1,), range(2, 10)))
    ticks = [float(tick) for tick in decades if least / step**0.5 <= tick <= most * step]
    ax.set_yticks([zero, *ticks], ["none", *(f"$10^{{{np.log10(tick):.0f}}}$" for tick in ticks)])
    ax.yaxis.set_minor_locator(FixedLocator([tick for tick in between if tick > edge]))
    ax.yaxis.set_minor_formatter(NullFormatter())
    return float(zero), float(edge)


def label_x(ax: Axes, key: str, values: pd.Series, label: str = "") -> None:
    """Name the x axis, and give it the scale and the ticks that suit its values."""
    ax.set_xlabel(for_matplotlib(label or (KEYS[key].label if key in KEYS else "") or key.rpartition(".")[2]))
    numbers = np.unique(pd.to_numeric(values, errors="coerce").astype(float))
    if np.isnan(numbers).any():
        return
    in_decibels = key == "snr" or key.endswith(("_db", "_dbm"))
    if not in_decibels and numbers[-1] >= 16 * numbers[0] > 0:
        ax.set_xscale("log")
    elif key in METRICS and METRICS[key].kind == "mean":
        ax.set_xlim(0, 1.08 * numbers[-1])
        ax.locator_params(axis="x", nbins=5)  # labels such as 0.0125 would touch
    if not label and len(numbers) <= 7 and (numbers[-1] < 1e4 or ax.get_xscale() != "log"):
        ax.set_xticks(numbers, [f"{number:g}".replace("-", "−") for number in numbers])
        ax.xaxis.set_minor_locator(NullLocator())
