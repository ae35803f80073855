"""Compute the difference of a metric between two cells, on the trials that both have.

Trial i of two cells with the same seed has the same pilots, traffic, fading and noise. Most of the randomness
therefore cancels in their difference, and its interval is much narrower than those of the two cells.
"""

from __future__ import annotations

import json
import re
from collections import defaultdict
from collections.abc import Iterable, Mapping
from itertools import product
from typing import Any, NamedTuple

import pandas as pd

from analysis._data.cells import (
    OPTIONAL_COSTS,
    Cell,
    algorithm_of,
    can_have,
    conditions_of,
    metrics_of,
    rows_of,
    setting_keys,
    stage_suffix,
    usable,
)
from analysis._data.curves import curves
from analysis._data.trial_tables import NoTableError, check_tables, common_trials, with_metric
from analysis._data.views import views
from analysis._text import warn
from campaigns import ConfigError, roc
from campaigns.intervals import Interval, paired_difference
from campaigns.results import chosen, frame_length, is_value
from msgamp.metrics import Metric
from msgamp.sampling import WEIGHT


class _Difference(NamedTuple):
    """A paired difference, and the number of trials that it rests on."""

    interval: Interval
    trials: int


def comparable(metrics: Mapping[str, Metric]) -> list[str]:
    """Return the names of the metrics that have a paired difference. These are all except the counts."""
    return [name for name, metric in metrics.items() if metric.kind != "count"]


def difference(first: Any, second: Any, metric: str = "nmse_db", confidence: float = 0.95) -> Interval:
    """Return the metric of `first` minus that of `second`, with its interval, on the trials that both cells have.

    If the two cells differ in fewer than 10 of these trials, the limits are NaN.

    Args:
        first: A cell, which is a row of the result of `gather`. It may differ from `second` in any setting, because
            cells with the same seed share their random numbers.
        second: Another cell.
        metric: Any metric except a count.
        confidence: The confidence level of the interval.

    >>> from analysis import gather
    >>> cells = gather("demo").set_index("name", drop=False)
    >>> gain = difference(*(cells.loc[f"genie snr={snr} N=24 L=8 T=16 rho=0.06"] for snr in (8, 0)))
    >>> bool(gain.high < 0)
    True
    """
    return _difference(first, second, metric, confidence).interval


def _difference(first: Any, second: Any, metric_name: str, confidence: float = 0.95) -> _Difference:
    """Return what `difference` does, together with the number of common trials."""
    metrics = metrics_of(first)
    metric = metrics[chosen("metric", metric_name, comparable(metrics))]
    _check_comparable(first, second, metric.name)
    first_table, second_table = common_trials([first, second], ["trial", *metric.stored])
    length = frame_length(first)
    if metric.kind == "roc":
        scores = metric.columns[0]
        first_histogram = roc.Histogram.of(first_table["trial"], first_table[scores], first_table.get(WEIGHT))
        second_histogram = roc.Histogram.of(second_table["trial"], second_table[scores], second_table.get(WEIGHT))
        interval = roc.paired_difference(metric, first_histogram, second_histogram, first, length, confidence)
    else:
        first_columns = with_metric(first_table, metric)
        second_columns = with_metric(second_table, metric)
        interval = paired_difference(metric, first_columns, second_columns, length, confidence)
    return _Difference(interval, len(first_table["trial"]))


def _check_comparable(first: Any, second: Any, metric: str) -> None:
    """Raise an error if the two cells' values of the metric cannot be compared, and warn of an uncounted cost."""
    codes = {json.loads(cell["metrics"]).get(metric, {}).get("code") for cell in (first, second)}
    if len(codes - {None}) > 1:
        raise ConfigError(f"{first['name']} and {second['name']} have {metric} from different code")
    for cell in (first, second):
        if not can_have(cell, metric):
            raise ConfigError(
                f"{cell['name']} has no {metric}, because its estimator returns no channels: "
                "choose another metric, such as aer"
            )
        if metric in OPTIONAL_COSTS and not cell[metric]:
            warn(f"{cell['name']} does not count its {metric}, so the difference takes them as 0")


def _algorithm_names(cell: Cell) -> tuple[str, str]:
    """Return the names by which a user can refer to the cell's algorithm."""
    return cell["method"], algorithm_of(cell) + stage_suffix(cell)


def _pairs_within(cells: pd.DataFrame, first: str, second: str) -> list[tuple[Cell, Cell]]:
    """Return each pair of a cell of algorithm `first` and a cell of `second` under the same conditions."""
    rows = rows_of(cells)
    first_cells = [cell for cell in rows if first in _algorithm_names(cell)]
    second_cells = [cell for cell in rows if second in _algorithm_names(cell)]
    return [
        (one, other)
        for one, other in product(first_cells, second_cells)
        if conditions_of(one) == conditions_of(other) and one["run_id"] != other["run_id"]
    ]


def pairs_of(cells: pd.DataFrame, first: str, second: str, key: str = "algo") -> list[tuple[Cell, Cell]]:
    """Return the pairs of cells to compare, given two values of a `key`.

    For two algorithms, these are the cells with the same options or, if there are none, all combinations.
    """
    if key != "algo":
        return _pairs_between(cells, key, first, second)
    known = dict.fromkeys(name for cell in rows_of(cells) for name in _algorithm_names(cell))
    first = chosen("algorithm", first, known)
    second = chosen("algorithm", second, known)
    pairs = []
    for view in views(cells, []):
        pairs += _pairs_within(view.cells, first, second)
    if not pairs:
        pairs = _pairs_within(cells, first, second)
    if not pairs:
        raise ConfigError(f"{first} and {second} never ran under the same conditions")
    for name, side in zip((first, second), zip(*pairs, strict=True), strict=True):
        _warn_of_mixed_code(name, side)
    return pairs


def _pairs_between(cells: pd.DataFrame, key: str, first: str, second: str) -> list[tuple[Cell, Cell]]:
    """Return each pair of cells that differ only in that `key` is `first` in the one and `second` in the other."""
    key = chosen("key", key, setting_keys(cells))
    pairs: list[tuple[Cell, Cell]] = []
    for curve in curves(cells, key, keep_cells_without_x=True):
        sides = ([cell for cell in curve.cells if is_value(cell[key], str(value))] for value in (first, second))
        pairs += [(one, other) for one, other in product(*sides) if one is not other]
    if not pairs:
        raise ConfigError(f"no two cells differ only in {key}={first} and {key}={second}")
    return pairs


def _warn_of_mixed_code(name: str, cells: Iterable[Cell]) -> None:
    """Warn if a file was edited, and only some of an algorithm's cells have run again."""
    versions: dict[str, set[str]] = defaultdict(set)
    for cell in cells:
        for function, version in re.findall(r"(\S+)@(\w+)", cell["latest_code"]):
            versions[function].add(version)
    if any(len(each) > 1 for each in versions.values()):
        warn(f"the results of {name} come from different versions of the code: run all of its cells again")


def _with_metric(pairs: list[tuple[Cell, Cell]], metric: str) -> list[tuple[Cell, Cell]]:
    """Return the pairs in which both cells can have the metric."""
    measured = [(one, other) for one, other in pairs if can_have(one, metric) and can_have(other, metric)]
    if not measured:
        _check_comparable(*pairs[0], metric)  # raises the error that explains why
    return measured


def paired(cells: pd.DataFrame, first: str, second: str, metric: str = "nmse_db", *, key: str = "algo") -> pd.DataFrame:
    """Return `first` minus `second`, with its 95 % interval, for each condition under which both algorithms ran.

    Name an algorithm by its `algo`, or together with its scheduler as in "msgamp:aud". With data, add the data
    detector, as in "ep+joint". A difference below 0 means that `first` has the lower value. It is `flagged` if
    so few trials carry it that its interval is unreliable.

    Args:
        cells: The result of `gather`.
        first: An algorithm.
        second: Another algorithm.
        metric: Any metric except a count.
        key: With another key, such as "channel_prior", `first` and `second` are two of its values.

    >>> from analysis import gather
    >>> table = paired(gather("demo"), "gamp", "genie")
    >>> table["snr"].tolist(), bool((table["difference"] > 0).all())
    ([0.0, 8.0], True)
    """
    cells = usable(cells)
    metric = chosen("metric", metric, comparable(metrics_of(cells)))
    pairs = _with_metric(pairs_of(cells, first, second, key), metric)
    paired_runs = [cell["run_id"] for pair in pairs for cell in pair]
    tables = check_tables(cells[cells["run_id"].isin(paired_runs)])
    runs_with_tables = set(tables.cells["run_id"])
    rows = {}  # keyed by the runs, because a pair can appear in several views
    for one, other in pairs:
        runs = (one["run_id"], other["run_id"])
        if runs_with_tables.issuperset(runs):
            interval, trials = _difference(one, other, metric)
            rows[runs] = {
                "first": one["name"],
                "second": other["name"],
                "snr": one["snr"],
                "metric": metric,
                "trials": trials,
                "difference": interval.value,
                "low": interval.low,
                "high": interval.high,
                "flagged": bool(interval.is_flagged),
            }
    if not rows:
        raise NoTableError(tables.reasons[0])
    return pd.DataFrame(list(rows.values()))
