"""Find the sweeps that a report draws: the keys for the x axes, and for each key the views with curves along it."""

from __future__ import annotations

from collections.abc import Sequence

import pandas as pd

from analysis._data.cells import is_oracle, rows_of
from analysis._data.curves import curves, swept_keys
from analysis._data.views import View, views

# These limits keep a report short. `python -m analysis.plot` draws any other figure.
_MOST_KEYS = 5
_MOST_VIEWS_PER_KEY = 3
# A figure that is one column wide is hard to read with more curves.
_MOST_CURVES = 8


def by_importance(candidates: Sequence[View]) -> list[View]:
    """Return the views with the most cells first. Among equals, the one nearest to the defaults comes first."""
    return sorted(candidates, key=lambda view: (-len(view.cells), view.departures.count("=")))


def without_oracles(view: View) -> View:
    """Return the view without the oracles, whose error rates are zero by construction."""
    return view.subset([not is_oracle(cell) for cell in rows_of(view.cells)])


def on_curves(view: View, key: str, fewest_points: int) -> View:
    """Return the cells that lie on a curve of several points along `key`, or none if no curve has `fewest_points`."""
    lines = [curve.cells for curve in curves(view.cells, key) if len(curve.cells) > 1]
    runs = []
    if any(len(members) >= fewest_points for members in lines):
        runs = [cell["run_id"] for members in lines for cell in members]
    return view.subset(view.cells["run_id"].isin(runs))


def is_small_family(view: View, key: str, family_key: str) -> bool:
    """Return whether half of the methods have several values of `family_key`, and one figure can hold all curves."""
    has_several = view.cells.groupby("method")[family_key].nunique() > 1
    return has_several.mean() >= 0.5 and len(curves(view.cells, key)) <= _MOST_CURVES


def _views_along(cells: pd.DataFrame, key: str, swept: Sequence[str], fewest_points: int) -> list[View]:
    """Return the most important views with curves along `key`.

    A small family of curves over one of the other `swept` keys makes a single view.
    """
    found = []
    shown_runs: set[str] = set()
    family_keys = [other for other in swept if other != key]
    for family_key in family_keys[:_MOST_KEYS]:
        for whole_view in views(cells, [key, family_key]):
            view = on_curves(whole_view, key, fewest_points)
            runs = set(view.cells["run_id"])
            if runs and runs.isdisjoint(shown_runs) and is_small_family(view, key, family_key):
                found.append(view)
                shown_runs |= runs
    for whole_view in views(cells, [key]):
        view = on_curves(whole_view, key, fewest_points)
        runs = set(view.cells["run_id"])
        if runs - shown_runs:
            found.append(view)
            shown_runs |= runs
    with_detectors = [view for view in found if len(without_oracles(view).cells)]
    return by_importance(with_detectors or found)[:_MOST_VIEWS_PER_KEY]


def sweeps(cells: pd.DataFrame) -> dict[str, list[View]]:
    """Return the views to draw against each key. The SNR comes first.

    Two values make a poor curve. So a key with only two gets a figure if it is the SNR, or if no other key gets one.
    """
    swept = [key for key in swept_keys(cells) if key != "seed"]
    numeric = [key for key in swept if pd.to_numeric(cells[key], errors="coerce").nunique() > 1]
    snr_first = sorted(numeric, key=lambda key: key != "snr")
    views_by_key = {}
    for key in snr_first[:_MOST_KEYS]:
        found = _views_along(cells, key, swept, fewest_points=2 if key == "snr" else 3)
        if found:
            views_by_key[key] = found
    if swept and not views_by_key:
        key = numeric[0] if numeric else swept[0]
        views_by_key[key] = _views_along(cells, key, swept, fewest_points=2)
    return views_by_key
