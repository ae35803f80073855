"""Differences between two cells on their common trials, which share pilots, traffic, fading and noise."""

from __future__ import annotations

from itertools import product
from typing import Any

import numpy as np
import pandas as pd

from analysis._gather import NoTableError, common_trials, with_tables
from analysis._grouping import Cell, model, role, rows_of, usable, views
from campaigns import ConfigError
from campaigns.formats import FRAME_RATES, MEANS, RATIOS, SYMBOL_RATES
from campaigns.intervals import DB_PER_NEPER, Interval, quantile
from msgamp import checks
from msgamp.problem import Array

_RATES = {**SYMBOL_RATES, **FRAME_RATES}
#: What `difference` can compare.
METRICS = (*RATIOS, *_RATES, *MEANS)


def _columns(metric: str) -> list[str]:
    if metric in RATIOS:
        return list(RATIOS[metric])
    return [MEANS[metric]] if metric in MEANS else [name for pair in _RATES[metric] for name in pair]


def _linearised(table: dict[str, Array], metric: str) -> tuple[float, Array]:
    """A metric, and each trial's first-order part in its sampling error."""
    if metric in RATIOS:
        top, bottom = (table[name] for name in RATIOS[metric])
        return 10 * np.log10(top.sum() / bottom.sum()), DB_PER_NEPER * (top / top.sum() - bottom / bottom.sum())
    if metric in MEANS:
        values = table[MEANS[metric]]
        return values.mean(), (values - values.mean()) / len(values)
    pairs = [(table[errors], table[chances]) for errors, chances in _RATES[metric]]
    shares = [errors.sum() / chances.sum() for errors, chances in pairs]
    parts = [(errors - share * chances) / chances.sum() for (errors, chances), share in zip(pairs, shares, strict=True)]
    return sum(shares), np.sum(parts, axis=0)


@np.errstate(all="ignore")
def difference(first: Any, second: Any, metric: str = "nmse_db", confidence: float = 0.95) -> Interval:
    """`first` − `second` for two cells (rows of `gather`), by the delta method on their common trials.

    If neither has an error in a rate, there is nothing to go on, and the limits are NaN.
    """
    tables = common_trials([first, second], _columns(metric))
    (one, its_parts), (other, other_parts) = (_linearised(table, metric) for table in tables)
    count = len(its_parts)
    half = quantile(count, confidence) * np.sqrt(np.sum((its_parts - other_parts) ** 2) * count / np.float64(count - 1))
    half = np.nan if metric in _RATES and one == other == 0 else half
    return Interval(float(one - other), float(one - other - half), float(one - other + half))


def paired(cells: pd.DataFrame, first: str, second: str, metric: str = "nmse_db") -> pd.DataFrame:
    """`first` − `second`, with its 95 % interval, for each condition under which both algorithms ran.

    Name an algorithm by its `algo`, or as "msgamp:aud" with its scheduler. Below 0, `first` is the better.
    """
    cells = usable(cells)
    known = dict.fromkeys(name for cell in rows_of(cells) for name in (cell["method"], role(cell)))
    try:
        first, second = (checks.choice("algorithm", name, known) for name in (first, second))
        metric = checks.choice("metric", metric, METRICS)
    except ValueError as error:
        raise ConfigError(str(error)) from None

    def pairs_in(some: pd.DataFrame) -> list[tuple[Cell, Cell]]:
        sides = [[c for c in rows_of(some) if name in (c["method"], role(c))] for name in (first, second)]
        return [(a, b) for a, b in product(*sides) if model(a) == model(b) and a["run_id"] != b["run_id"]]

    # Like against like; only if there is none of that, each variant against each.
    pairs = [pair for view in views(cells, []) for pair in pairs_in(view.cells)] or pairs_in(cells)
    if not pairs:
        raise ConfigError(f"{first} and {second} never ran under the same conditions")
    ready, reasons = with_tables(cells[cells["run_id"].isin([cell["run_id"] for pair in pairs for cell in pair])])
    rows = {
        (a["run_id"], b["run_id"]): {
            "first": a["name"],
            "second": b["name"],
            "snr": a["snr"],
            "metric": metric,
            "trials": min(a["trials"], b["trials"]),
            **dict(zip(("difference", "low", "high"), difference(a, b, metric), strict=True)),
        }
        for a, b in pairs
        if {a["run_id"], b["run_id"]} <= set(ready["run_id"])
    }
    if not rows:
        raise NoTableError(reasons[0])
    return pd.DataFrame(list(rows.values()))
