"""Which algorithm is best under each condition, by how much, and at what cost."""

from __future__ import annotations

from collections import defaultdict
from typing import Any

import numpy as np
import pandas as pd

from analysis._data.gather import NoTableError, metrics_of
from analysis._data.grouping import Cell, is_oracle, method_label, model, rows_of, usable, variant, words
from analysis._judging.paired import comparable, difference
from campaigns.results import chosen, departures

# The first of these that a cell has is what its model is about.
_MAIN = ("missed_frames", "missed_top_k", "nmse_all_db", "false_alarm")


def main_metric(cell: Cell) -> str:
    return next((name for name in _MAIN if cell[name] is not None), "nmse_all_db")


def _title(cell: Cell) -> str:
    return ", ".join(filter(None, [method_label(cell), words(variant(cell))]))


def winners(cells: pd.DataFrame, metric: str | None = None) -> pd.DataFrame:
    """For each condition under which several algorithms ran, the best and the second best. Oracles do not compete.

    The columns are `conditions`, `metric`, `best` and its `value`, `second` and its `second_value`, their paired
    `difference` with `low` and `high`, whether that is `clear`, and `cpu_ratio`, the best one's time over the second's.

    Args:
        cells: From `gather`.
        metric: Lower is better, except for `exact_recovery`. By default it is `missed_frames` where frames are
            reported, `missed_top_k` in a slot, and else `nmse_all_db`.

    >>> from analysis import gather
    >>> winners(gather("demo").query("algo != 'hygamp'"), "aer")[["conditions", "best", "clear"]].to_numpy().tolist()
    [['snr=0', 'MSGAMP-ARBP', True], ['snr=8', 'MSGAMP-ARBP', True]]
    """
    metrics, groups = metrics_of(cells), defaultdict(list)
    metric = metric and chosen("metric", metric, comparable(metrics))
    for cell in rows_of(usable(cells)):
        if not is_oracle(cell):
            groups[tuple(model(cell).items())].append(cell)
    varying = {key for group in groups for key, value in group if any(dict(other)[key] != value for other in groups)}
    rows: list[tuple[Any, ...]] = []
    for conditions, group in groups.items():
        name = metric or main_metric(group[0])
        ranked = sorted(
            (c for c in group if c[name] is not None), key=lambda c: c[name], reverse=metrics[name].complement
        )
        if len(ranked) > 1:
            best, second = ranked[:2]
            try:
                value, low, high = difference(best, second, name)
            except NoTableError:
                value, low, high = best[name] - second[name], np.nan, np.nan
            telling = {"snr", *departures(dict(conditions))}
            where = words({key: setting for key, setting in conditions if key in varying & telling}) or "defaults"
            ratio = best["seconds_per_trial"] / second["seconds_per_trial"] if second["seconds_per_trial"] else np.nan
            found = (_title(best), best[name], _title(second), second[name], value, low, high, bool(low * high > 0))
            rows.append((where, name, *found, ratio))
    names = ["conditions", "metric", "best", "value", "second", "second_value", "difference", "low", "high", "clear"]
    return pd.DataFrame(rows, columns=[*names, "cpu_ratio"])
