"""What is drawn over our curves: theory, and other people's points."""

from __future__ import annotations

import json
from collections import defaultdict
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from matplotlib.axes import Axes

from analysis._data.grouping import Cell, curves, model, role, setting_keys
from analysis._data.published import read_points
from analysis._figures.drawing import axes_or_current, point
from analysis._figures.style import looks
from analysis._text import for_matplotlib
from campaigns.results import chosen, departures
from msgamp import theory
from msgamp.models.scenario import PILOTS

# The settings that state evolution accounts for, or that do not matter to it.
_IN_THEORY = {
    "snr",
    "N",
    "L",
    "T",
    "M",
    "K",
    "rho",
    "active_devices",
    "traffic",
    "guard",
    "pilots",
    "seed",
    "threshold",
}


def _colour(ax: Axes, label: str, cell: Cell) -> Any:
    """That of the curve `label`, if it is drawn already."""
    return next((line.get_color() for line in ax.lines if line.get_gid() == label), looks([role(cell)])[0]["color"])


def _renew_legend(ax: Axes) -> None:
    legend = ax.get_legend()
    ax.legend(title=(legend.get_title().get_text() or None) if legend else None)


def _predicted(cell: Cell) -> float | None:
    """State evolution's NMSE on active entries in dB, for the cells whose algorithm and model it describes."""
    random_pilots = cell["pilots"] in PILOTS and cell["pilots"] != "zadoff_chu"
    if role(cell) not in ("gamp", "mmv_amp") or departures(model(cell)).keys() - _IN_THEORY or not random_pilots:
        return None
    together = cell["M"] * (cell["T"] if cell["traffic"] == "synchronous" else 1)
    evolution = theory.state_evolution(
        devices=cell["N"],
        pilot_length=cell["L"],
        activity=float(np.mean(json.loads(str(cell["rho"])))),
        noise_var=10 ** (-cell["snr"] / 10),
        antennas=1 if role(cell) == "gamp" else together,
        pilot_energy=1 if cell["pilots"] == "unit_norm" else None,
        iterations=max(int(cell["iterations"]) - (role(cell) == "gamp"), 1),  # GAMP's first commits nothing
    )
    return float(10 * np.log10(evolution.nmse[-1]))


def plot_theory(cells: pd.DataFrame, x: str = "snr", *, ax: Axes | None = None, **keywords: Any) -> pd.DataFrame:
    """State evolution for the cells of `gamp` and `mmv_amp` with equal gains, to draw over their NMSE.

    Args:
        cells: From `gather`.
        x: A setting.
        ax: As for `plot_metric`, as are `keywords`.

    >>> from analysis import gather
    >>> plot_theory(gather("demo"))["curve"].tolist()
    ['GAMP, theory', 'GAMP, theory']
    """
    x, ax, points = chosen("key", x, setting_keys(cells)), axes_or_current(ax), []
    for label, members in curves(cells, x):
        predictions = [(cell[x], value, cell) for cell in members if (value := _predicted(cell)) is not None]
        if predictions and not any(isinstance(place, str) for place, _, _ in predictions):
            predictions.sort(key=lambda prediction: prediction[0])
            name = f"{label}, theory"
            points += [point(name, cell, place, (value, None, None)) for place, value, cell in predictions]
            places, values, _ = zip(*predictions, strict=True)
            look = {"color": _colour(ax, label, members[0]), "alpha": 0.3, "linewidth": 3, "zorder": 1}
            ax.plot(places, values, label=for_matplotlib(name), **look | keywords)
    if points:
        _renew_legend(ax)
    return pd.DataFrame(points).drop(columns="method", errors="ignore").rename(columns={"x": x, "value": "nmse_db"})


def plot_points(
    cells: pd.DataFrame,
    metric: str,
    x: str,
    points: Path | str | None = None,
    *,
    ax: Axes | None = None,
    **keywords: Any,
) -> pd.DataFrame:
    """Other people's values as filled marks, to draw over `plot_metric`. Each has the colour of its curve.

    Args:
        cells: From `gather`. Only points that have the settings of some of them, but for `x`, are drawn.
        metric: The column for y.
        x: A setting.
        points: A CSV file, as for `agreement`; by default the published values, within the range of the cells.
        ax: As for `plot_metric`, as are `keywords`.

    >>> from analysis import gather
    >>> _ = Path("measured.csv").write_text("algo,snr,aer\\narbp,4,0.02")
    >>> plot_points(gather("demo"), "aer", "snr", "measured.csv").to_numpy().tolist()
    [['measured', 4.0, 0.02]]
    """
    x, ax, ours = chosen("key", x, setting_keys(cells)), axes_or_current(ax), curves(cells, x)
    marks, swept = defaultdict(list), pd.to_numeric(cells[x], errors="coerce")
    for each in read_points(points, cells):
        fitting = [_colour(ax, label, members[0]) for label, members in ours if each.fits(members[0], but=x)]
        place = pd.to_numeric(each.settings.get(x, ""), errors="coerce")
        is_beside_ours = bool(points) or swept.min() <= place <= swept.max()
        if each.metric == metric and fitting and np.isfinite(place) and is_beside_ours:
            marks[each.source].append((float(place), each.value, fitting[0] if len(fitting) == 1 else "black"))
    for number, (source, own) in enumerate(marks.items()):
        look: dict[str, Any] = {
            "marker": "XP*dp"[number % 5],
            "markersize": 4.5,
            "markeredgewidth": 0,
            "linestyle": "none",
        }
        ax.plot([], [], **{"color": "black", "label": for_matplotlib(source), **look} | keywords)
        for place, value, colour in own:
            ax.plot([place], [value], **{"color": colour, **look} | keywords)
    if marks:
        _renew_legend(ax)
    rows = [(source, place, value) for source, own in marks.items() for place, value, _ in own]
    return pd.DataFrame(rows, columns=["curve", x, metric])
