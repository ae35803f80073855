"""Differences between two cells on their common trials, which share pilots, traffic, fading and noise."""

from __future__ import annotations

import json
from collections.abc import Mapping
from itertools import product
from typing import Any

import pandas as pd

from analysis._data.gather import NoTableError, common_trials, metrics_of, with_tables
from analysis._data.grouping import OPTIONAL_COSTS, Cell, model, role, rows_of, usable, views
from analysis._text import warn
from campaigns import ConfigError, roc
from campaigns.intervals import Interval, paired_difference
from campaigns.results import chosen, frame_length
from msgamp.metrics import Metric


def difference(first: Any, second: Any, metric: str = "nmse_db", confidence: float = 0.95) -> Interval:
    """`first` − `second` for two cells (rows of `gather`), on their common trials.

    If fewer than 10 of those tell the two apart, there is too little to go on, and the limits are NaN.

    Args:
        first: A cell. It may differ from `second` in any setting: cells with one seed share their random numbers.
        second: Another.
        metric: Any but a count.
        confidence: Of the interval.

    >>> from analysis import gather
    >>> cells = gather("demo").set_index("name", drop=False)
    >>> gain = difference(*(cells.loc[f"genie snr={snr} N=24 L=8 T=16 rho=0.06"] for snr in (8, 0)))
    >>> bool(gain.high < 0)
    True
    """
    return _difference(first, second, metric, confidence)[0]


def _difference(first: Any, second: Any, name: str, confidence: float = 0.95) -> tuple[Interval, int]:
    metric = metrics_of(first)[chosen("metric", name, comparable(metrics_of(first)))]
    if len({json.loads(cell["metrics"]).get(metric.name, {}).get("code") for cell in (first, second)} - {None}) > 1:
        raise ConfigError(f"{first['name']} and {second['name']} have {metric.name} from different code")
    for cell in (first, second):
        if metric.name in OPTIONAL_COSTS and not cell[metric.name]:
            warn(f"{cell['name']} does not count its {metric.name}, so the difference takes them as 0")
    one, other = common_trials([first, second], ["trial", *metric.stored])
    if metric.kind == "roc":
        histograms = [roc.Histogram.of(table["trial"], table[metric.columns[0]]) for table in (one, other)]
        interval = roc.paired_difference(metric, histograms[0], histograms[1], first, frame_length(first), confidence)
    else:
        interval = paired_difference(metric, metric.of(one), metric.of(other), frame_length(first), confidence)
    return interval, len(one["trial"])


def comparable(metrics: Mapping[str, Metric]) -> list[str]:
    return [name for name, metric in metrics.items() if metric.kind != "count"]


def paired(cells: pd.DataFrame, first: str, second: str, metric: str = "nmse_db") -> pd.DataFrame:
    """`first` − `second`, with its 95 % interval, for each condition under which both algorithms ran.

    Name an algorithm by its `algo`, or as "msgamp:aud" with its scheduler. Below 0, `first` has the lower value.

    Args:
        cells: From `gather`.
        first: An algorithm.
        second: Another.
        metric: Any but a count.

    >>> from analysis import gather
    >>> table = paired(gather("demo"), "gamp", "genie")
    >>> table["snr"].tolist(), bool((table["difference"] > 0).all())
    ([0.0, 8.0], True)
    """
    cells = usable(cells)
    known = dict.fromkeys(name for cell in rows_of(cells) for name in (cell["method"], role(cell)))
    first, second = (chosen("algorithm", name, known) for name in (first, second))
    metric = chosen("metric", metric, comparable(metrics_of(cells)))

    def pairs_in(some: pd.DataFrame) -> list[tuple[Cell, Cell]]:
        sides = [[c for c in rows_of(some) if name in (c["method"], role(c))] for name in (first, second)]
        return [(a, b) for a, b in product(*sides) if model(a) == model(b) and a["run_id"] != b["run_id"]]

    # Like against like; only if there is none of that, each variant against each.
    pairs = [pair for view in views(cells, []) for pair in pairs_in(view.cells)] or pairs_in(cells)
    if not pairs:
        raise ConfigError(f"{first} and {second} never ran under the same conditions")
    ready, reasons = with_tables(cells[cells["run_id"].isin([cell["run_id"] for pair in pairs for cell in pair])])
    rows = {}
    for a, b in pairs:
        if {a["run_id"], b["run_id"]} <= set(ready["run_id"]):
            (value, low, high), trials = _difference(a, b, metric)
            about = {"first": a["name"], "second": b["name"], "snr": a["snr"], "metric": metric, "trials": trials}
            rows[a["run_id"], b["run_id"]] = {**about, "difference": value, "low": low, "high": high}
    if not rows:
        raise NoTableError(reasons[0])
    return pd.DataFrame(list(rows.values()))
