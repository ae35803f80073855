"""The gain of one algorithm over another: the difference between the values that they require.

Each search has an interval of its own. These are combined by the method of variance estimates recovery, with the
correlation that arises where the two searches have used the same trials.

Source: G. Y. Zou and A. Donner, "Construction of confidence limits about effect measures: a general approach",
Statistics in Medicine 27(10), 2008.
"""

from __future__ import annotations

import json
import math

import numpy as np
import pandas as pd

from analysis._data.cells import Cell, StoredInterval, metrics_of, rows_of, stored_interval, usable
from analysis._data.required import NAME, required
from analysis._data.trial_tables import NoTableError, trials
from analysis._judging.paired import pairs_of
from campaigns.results import Target, crossing_errors


def gains(cells: pd.DataFrame, first: str, second: str, *, key: str = "algo") -> pd.DataFrame:
    """Return the gain of `first` over `second`, with its 95 % interval, for each search that both have finished.

    The gain is in the units of the searched key. It is above 0 if `first` meets the target more easily: at a lower
    SNR, or with more active devices. It is NaN if one of the searches has found no value, or if their
    curves cross the target in opposite directions.

    Args:
        cells: The result of `gather`.
        first: An algorithm, named as for `paired`.
        second: Another algorithm.
        key: As for `paired`.
    """
    pairs = pairs_of(usable(required(cells)), first, second, key)
    rows = {(one["run_id"], other["run_id"]): gain(one, other, cells) for one, other in pairs}
    return pd.DataFrame(list(rows.values()))


def gain(first: Cell, second: Cell, cells: pd.DataFrame) -> Cell:
    """Return the row of `gains` for two rows of `required(cells)`."""
    finding = json.loads(first["finding"])
    ends = [stored_interval(row, NAME) for row in ((second, first) if finding["is_met_above"] else (first, second))]
    correlation = _correlation(_errors(first, cells), _errors(second, cells))
    value, low, high = recovered_difference(ends[0], ends[1], correlation)
    if isinstance(finding[NAME], int):
        low, high = np.floor(low), np.ceil(high)
    remarks = [f"{row['label']}: {row['search_status']}" for row in (first, second) if row["remark"]]
    if not math.isnan(value) and finding["is_met_above"] != json.loads(second["finding"])["is_met_above"]:
        value = low = high = math.nan
        remarks.append("one meets the target above its value, and the other below")
    return {
        "first": first["name"],
        "second": second["name"],
        **{name: first[f"search.{name}"] for name in ("key", "metric", "target")},
        "gain": value,
        "low": low,
        "high": high,
        "correlation": correlation,
        "remark": "; ".join(remarks),
    }


def recovered_difference(one: StoredInterval, other: StoredInterval, correlation: float) -> tuple[float, float, float]:
    """Return `one` minus `other`, and its limits.

    If the limits that matter for one side lie a and b from their values, the difference's lies √(a² + b² − 2rab) away.

    >>> recovered_difference(StoredInterval(10, 7, 16), StoredInterval(2, -6, 6), correlation=0)
    (8.0, 3.0, 18.0)
    """
    value, low, high = np.array(one, float).tolist()
    other_value, other_low, other_high = np.array(other, float).tolist()

    def combined(a: float, b: float) -> float:
        return math.sqrt(max(a**2 + b**2 - 2 * correlation * a * b, 0))

    difference = value - other_value
    below = combined(value - low, other_high - other_value)
    above = combined(high - value, other_value - other_low)
    return difference, difference - below, difference + above


def _errors(row: Cell, cells: pd.DataFrame) -> pd.Series:
    """Return by trial the terms of the error of a required value, or none if its trials are not to be had."""
    finding = json.loads(row["finding"])
    nothing = pd.Series(dtype=float)
    pair = finding.get("pair")
    if pair is None:
        return nothing
    candidates = rows_of(cells[cells["campaign"].eq(row["campaign"]) & cells["key"].isin(pair["keys"])])
    by_key = {cell["key"]: cell for cell in candidates if cell["latest_code"] == row["latest_code"]}
    if len(by_key) < 2:
        return nothing
    try:
        tables = [trials(by_key[key])[pair["start"] : pair["stop"]] for key in pair["keys"]]
    except NoTableError:
        return nothing
    target = Target(metrics_of(row)[finding["metric"]], finding["target"])
    at_low, at_high = (target.sample({name: table[name].to_numpy() for name in table}) for table in tables)
    if at_low is None or at_high is None:
        return nothing
    return pd.Series(crossing_errors(pair["low"], pair["high"], at_low, at_high), tables[0].index)


def _correlation(one: pd.Series, other: pd.Series) -> float:
    """Return the correlation of two sums of independent terms, of which only those of the same trial are related."""
    deviations = math.sqrt((one**2).sum() * (other**2).sum())
    return float((one * other).sum() / deviations) if deviations else 0.0
