"""DataFrames of numbers as tables of text, rounded for reading."""

from __future__ import annotations

import math
from typing import Any

import pandas as pd

from analysis._data.gather import metrics_of
from analysis._data.grouping import Cell, rows_of
from analysis._judging.claims import CLAIMS, VERDICTS
from campaigns.results import show, without
from msgamp.metrics import METRICS, Metric


def _number(value: float | None, form: str) -> str:
    if value is None or math.isnan(value):
        return "–"
    return "never" if math.isinf(value) else format(value, form).replace("-", "−")


def with_interval(value: float, low: float, high: float) -> str:
    """
    >>> with_interval(-0.01234, -0.02, 0.0041)
    '−0.0123 (−0.02 to +0.0041)'
    >>> with_interval(1e-5, math.nan, math.nan)
    '+1e−05 (no interval: too few trials differ)'
    """
    if math.isnan(low):
        return f"{_number(value, '+.3g')} (no interval: too few trials differ)"
    return f"{_number(value, '+.3g')} ({_number(low, '+.3g')} to {_number(high, '+.3g')})"


def costs(table: pd.DataFrame, columns: dict[str, tuple[str, float, str]]) -> pd.DataFrame:
    """Rows of `complexity`. `columns` maps a heading to (column, scale, format); ratios to HyGAMP go in brackets."""

    def text(row: Cell, name: str, scale: float, form: str) -> str:
        value, ratio = row[name], row[f"{name}_relative"]
        known = ratio is not None and math.isfinite(ratio)
        if value is None:
            return "–"
        return _number(value * scale, form) + (f" ({ratio:.2f})" if known else "")

    return pd.DataFrame(
        {"SNR (dB)": show(row["snr"]).replace("-", "−"), "algorithm": row["algorithm"]}
        | {heading: text(row, *how) for heading, how in columns.items()}
        for row in rows_of(table)
    )


def verdicts(judged: pd.DataFrame) -> pd.DataFrame:
    """Claims down, conditions across. Where a claim's parts differ, or some are missing, they are named."""
    table: dict[Any, dict[str, str]] = {}
    for (claim, conditions), parts in judged.groupby(["claim", "conditions"], sort=False):
        named = {verdict: ", ".join(parts["part"][parts["verdict"] == verdict]) for verdict in VERDICTS[::-1]}
        whole = parts["verdict"].nunique() == 1 and len(parts) == len(CLAIMS[claim][1])
        word = "against" if claim == 2 else "for"
        text = "; ".join(f"{verdict} {word} {names}" for verdict, names in named.items() if names)
        table.setdefault(claim, {"claim": f"{claim}. {CLAIMS[claim][0]}"})[conditions] = (
            parts["overall"].iloc[0] if whole else text
        )
    return pd.DataFrame([table[claim] for claim in sorted(table)]).fillna("–")


def evidence(judged: pd.DataFrame) -> pd.DataFrame:
    return pd.DataFrame(
        {
            "claim": str(row["claim"]),
            "verdict": row["verdict"],
            "least favourable comparison": row["quantity"],
            "difference (interval)": with_interval(
                *(math.nan if row[end] is None else row[end] for end in ("value", "low", "high"))
            ),
        }
        for row in rows_of(judged)
    )


def _estimate(cell: Cell, metric: Metric) -> str:
    """A value with its interval; a rate without any error, as its upper limit."""
    value, low, high = (cell.get(metric.name + end) for end in ("", "_low", "_high"))
    if metric.counts_errors and value == 0:
        return "< " + _number(high, ".1e")
    form = ".2f" if metric.kind == "decibels" else ".1e" if metric.counts_errors else ".3g"
    limits = "" if high is None or low is None else f" ({_number(low, form)} to {_number(high, form)})"
    return _number(value, form) + limits


def results(cells: pd.DataFrame) -> pd.DataFrame:
    metrics, several = metrics_of(cells), cells["campaign"].nunique() > 1
    names = ["nmse_db", "missed", "false_alarm", "missed_top_k", "equal_error", "missed_frames", "false_frames"]
    names = [name for name in (*names, *(n for n in metrics if n not in METRICS)) if cells[name].notna().any()]
    return pd.DataFrame(
        {"cell": f"{cell['campaign']}: {cell['name']}" if several else cell["name"], "trials": str(cell["trials"])}
        | {name: _estimate(cell, metrics[name]) for name in names}
        | {"diverged": str(cell["diverged"]), "status": cell["status"]}
        for cell in rows_of(cells)
    )


def best(winners: pd.DataFrame) -> pd.DataFrame:
    return pd.DataFrame(
        {
            "conditions": row["conditions"],
            "best": row["best"] + " (not clearly)" * (not row["clear"]),
            "by": f"{row['metric']} = {_number(row['value'], '.3g')}",
            "second": row["second"],
            "best − second (95 %)": with_interval(row["difference"], row["low"], row["high"]),
            "CPU time, best / second": _number(row["cpu_ratio"], ".2f"),
        }
        for row in winners.to_dict("records")
    )


def agreement(compared: pd.DataFrame) -> pd.DataFrame:
    """Each cell is named by what sets it apart from the others of its source."""
    rows = []
    for row in rows_of(compared):
        siblings = compared["name"][compared["source"] == row["source"]]
        shared = set.intersection(*(set(name.split()[1:]) for name in siblings))
        limits = f"{_number(row['low'], '.3g')} to {_number(row['high'], '.3g')}"
        rows.append(
            {
                "source": row["source"],
                "cell": without(list(shared), row["name"]),
                "metric": row["metric"],
                "ours (95 %)": f"{_number(row['ours'], '.3g')} ({limits})",
                "theirs": _number(row["theirs"], ".3g"),
                "verdict": row["verdict"],
            }
        )
    return pd.DataFrame(rows)
