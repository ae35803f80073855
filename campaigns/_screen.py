"""Results as they are shown on the screen."""

from __future__ import annotations

import math
import shlex
import sys
from collections.abc import Sequence
from pathlib import Path
from typing import Any

from campaigns._cells.metrics import described
from campaigns._storage.records import FINISHED, Record
from campaigns._values import shared_words, without
from campaigns.tracking import runs_page, tracking_uri
from msgamp.metrics import Metric

_MOST_SHOWN, _MOST_WARNINGS = 200, 3
_HEADLINES = {
    "aer": "AER",
    "missed_top_k": "top-K missed",
    "missed_frames": "missed frames",
    "false_frames": "false frames",
}


def aligned(rows: Sequence[Sequence[str]], left: Sequence[int] = (0,)) -> str:
    """Rows of text as columns, right-aligned but for those in `left`."""
    widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
    return "\n".join(
        "  ".join(
            text.ljust(width) if index in left else text.rjust(width)
            for index, (text, width) in enumerate(zip(row, widths, strict=True))
        ).rstrip()
        for row in rows
    )


def _brief(metric: Metric, results: dict[str, Any]) -> str:
    value = results.get(metric.name)
    if value is None or not metric.counts_errors:
        return "-" if value is None else f"{value:.4g}"
    return f"{value:.1e}" if value else f"<{results.get(f'{metric.name}_high', math.nan):.1e}"


def results_table(records: Sequence[Record], *, everything: bool = False) -> str:
    """The main results. A rate with no errors is shown as its upper limit."""
    metrics = described({name: about for record in records for name, about in record.metrics.items()})
    listed = [name for record in records for name in record.metrics]
    extra = [name for name in dict.fromkeys([*_HEADLINES, *listed]) if any(name in r.results for r in records)]
    extra = [name for name in extra if name != "nmse_db"]
    headings = [_HEADLINES.get(name, name) for name in extra]
    rows = [["cell", "trials", "NMSE dB", "95 %", *headings, "iter", "nodes", "ms", ""]]
    shared = shared_words([record.name for record in records])
    for record in records if everything else records[:_MOST_SHOWN]:
        results = record.results

        def number(name: str, form: str, scale: float = 1, results: dict[str, Any] = results) -> str:
            return "-" if results.get(name) is None else format(results[name] * scale, form)

        high = results.get("nmse_db_high")
        remarks = [f"{results['diverged']} diverged"] if results.get("diverged") else []
        remarks += ["not converged"] if record.warning else []
        for name in record.metrics:
            if f"{name}_trials" in results:
                remarks.append(f"{name} from only {results[f'{name}_trials']} trials")
        remarks += ["older code"] if record.superseded else []
        remarks += [record.status] if record.status != FINISHED else []
        remarks += [record.stop_reason] if record.stop_reason not in ("", "trials", record.status) else []
        rows.append(
            [
                without(shared, record.name),
                str(record.trials),
                number("nmse_db", ".2f"),
                "" if high is None else f"±{(high - results['nmse_db_low']) / 2:.2f}",
                *(_brief(metrics[name], results) for name in extra),
                number("iterations_mean", ".1f"),
                number("node_updates", ".0f"),
                number("seconds_per_trial", ".2f", 1e3),
                ", ".join(remarks),
            ]
        )
    hidden = len(records) - len(rows) + 1
    lines = [aligned(rows, (0, len(rows[0]) - 1)), *([f"… and {hidden} more in summary.csv"] if hidden else [])]
    warnings = [
        f"Warning: {without(shared, r.name)} is {r.warning}." for r in records if r.warning and not r.superseded
    ]
    if len(warnings) > _MOST_WARNINGS:
        warnings[_MOST_WARNINGS:] = [f"… and {len(warnings) - _MOST_WARNINGS} more: see `warning` in summary.csv"]
    lines = [f"In all cells: {' '.join(shared)}", ""] * bool(shared) + lines
    return "\n".join([*lines, *([""] if warnings else []), *warnings])


def tell_results(campaign: str, folder: Path, records: Sequence[Record], experiment_id: str | None) -> None:
    """Print the results, where to look next, and any failures."""
    name, uri = shlex.quote(campaign), tracking_uri()
    if any(record.trials or record.error for record in records):
        print(f"\n{results_table(records)}\n\nResults: {folder / 'summary.csv'}")
        if experiment_id is None:
            print(f"MLflow:  not up to date; catch up with: python -m campaigns.sync {name}")
        else:
            print(f"Report:  python -m analysis.report {name}")
            local = f"python -m campaigns.ui {name}\n         which serves {runs_page(experiment_id)}"
            print(f"MLflow:  {runs_page(experiment_id, uri) if uri.startswith('http') else local}")
    tell_failures(records)


def tell_failures(records: Sequence[Record]) -> None:
    sys.stdout.flush()
    for message in dict.fromkeys(record.error for record in records if record.error):
        names = "; ".join(record.name for record in records if record.error == message)
        print(f"\nFailed: {names}\n{message.rstrip()}", file=sys.stderr)
