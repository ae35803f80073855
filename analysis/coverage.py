"""How often the 95 % intervals hold the truth: python -m analysis.coverage CAMPAIGN

A cell's stored trials stand in for all that there could be, so its own results are the truth. Small campaigns are
drawn from them with replacement, and get their intervals from the code that gives the real ones.
"""

from __future__ import annotations

import sys
from argparse import Namespace
from collections.abc import Callable, Iterator, Sequence
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from tqdm import tqdm

from analysis._command import cells_for, command_parser
from analysis._data.gather import common_trials
from analysis._data.grouping import Cell, role, rows_of, usable, views
from analysis._judging.claims import iterations_apart
from analysis._tables import markdown, write_csv
from campaigns import ConfigError, exit_status, intervals, roc
from campaigns.intervals import Interval, Sums
from campaigns.results import frame_length
from msgamp.metrics import METRICS
from msgamp.problem import Array

_SIZES = (30, 100, 1000)
_KINDS = {"decibels": "NMSE", "rate": "rate", "mean": "mean cost", "roc": "read off the ROC"}
_CHECKED = (
    "nmse_db",
    "nmse_frame_db",
    "nmse_all_db",
    "missed",
    "false_alarm",
    "aer",
    "missed_frames",
    "false_frames",
    "flops",
    "missed_top_k",
    "exact_recovery",
    "equal_error",
    "missed_at_pfa",
)
# A case counts only if this many of its samples got an interval.
_FEWEST_GIVEN = 100

#: From the numbers of some trials to their interval.
Method = Callable[[Array], Interval]


def _take(table: dict[str, Array], picks: Array) -> dict[str, Array]:
    return {name: column[picks] for name, column in table.items()}


def _histogram(table: dict[str, Array], picks: Array) -> roc.Histogram:
    return roc.Histogram.of(range(len(picks)), table["score_counts"][picks])


def _single(cell: Cell, name: str) -> Method:
    metric = METRICS[name]
    table = metric.of(common_trials([cell], metric.stored)[0])
    if metric.kind == "roc":
        return lambda picks: _histogram(table, picks).read(metric, cell, frame_length(cell))
    if metric.kind == "mean":
        return lambda picks: intervals.mean(table[metric.columns[0]][picks])
    return lambda picks: intervals.of_metric(metric, Sums.of(_take(table, picks)), frame_length(cell))


def _paired(first: Cell, second: Cell, name: str) -> Method:
    one, other = common_trials([first, second], METRICS[name].columns)
    length = frame_length(first)
    if METRICS[name].kind == "roc":
        return lambda picks: roc.paired_difference(
            METRICS[name], _histogram(one, picks), _histogram(other, picks), first, length
        )
    return lambda picks: intervals.paired_difference(METRICS[name], _take(one, picks), _take(other, picks), length)


def _convergence(first: Cell, second: Cell) -> Method:
    one, other = (table["trace_error"] for table in common_trials([first, second], ["trace_error"]))
    return lambda picks: iterations_apart(one[picks], other[picks], 0.95, resamples=400)


def _stopped(cell: Cell, size: int) -> Method:
    """NMSE as `target_width_db` leaves it, with a target that is met after about `size` trials."""
    table = common_trials([cell], ["error", "energy"])[0]

    def after_each(picks: Array) -> Interval:
        terms = intervals.sum_terms(_take(table, picks), [["error", "energy"]])
        sums = Sums(np.arange(1, len(picks) + 1), {name: term.cumsum() for name, term in terms.items()})
        return intervals.ratio_db(sums, "error", "energy")

    samples = [after_each(picks) for picks in np.random.default_rng(1).integers(0, cell["trials"], (25, size))]
    target = np.median([each.high[-1] - each.low[-1] for each in samples])

    def method(picks: Array) -> Interval:
        value, low, high = after_each(picks)
        met = high - low <= target
        met[: size // 3], met[-1] = False, True  # min_trials, and trials
        return Interval(value[met.argmax()], low[met.argmax()], high[met.argmax()])

    return method


def _cases(cells: pd.DataFrame) -> Iterator[tuple[str, str, int, Method]]:
    """(kind of interval, case, stored trials, method). Each cell is paired with the first of its conditions."""
    for view in views(cells, []):
        first, *others = members = rows_of(view.cells)
        for name in _CHECKED:
            kind = _KINDS[METRICS[name].kind]
            for cell in members:
                if cell[name] and not (role(cell) == "genie" and kind != "NMSE"):
                    yield kind, f"{name}: {cell['name']}", cell["trials"], _single(cell, name)
            for cell in others:
                if cell[name] is not None and first[name] is not None:
                    case, trials = f"{name}: {cell['name']} − {role(first)}", min(cell["trials"], first["trials"])
                    yield f"paired {kind}", case, trials, _paired(cell, first, name)
        for cell in others:
            if cell["iterations"] and first["iterations"] and not cell["window_step"]:
                trials = min(cell["trials"], first["trials"])
                yield "paired iterations", f"{cell['name']} − {role(first)}", trials, _convergence(cell, first)


def _check(method: Method, truth: float, samples: Array) -> dict[str, float]:
    _, low, high = np.array([method(picks) for picks in samples], float).T
    given = np.isfinite(low + high)
    slack = 1e-9 * abs(truth)  # a cost that never varies has an interval without width
    covered = (low - slack <= truth) & (truth <= high + slack)
    enough = given.sum() >= min(_FEWEST_GIVEN, len(samples))
    return {
        "given": given.mean(),
        "coverage": covered[given].mean() if enough else np.nan,
        "width": np.median((high - low)[given]) if enough else np.nan,
    }


def measure(cells: pd.DataFrame, samples: int = 400) -> pd.DataFrame:
    """A row per case and size: the share of `samples` that got an interval, and the share of those that covered."""
    cells, rng = usable(cells), np.random.default_rng(0)
    if cells["trials"].min() < 5 * max(_SIZES):
        raise ConfigError(f"every cell needs {5 * max(_SIZES)} trials to stand in for the truth")
    rows: list[dict[str, Any]] = []
    for kind, case, trials, method in tqdm(list(_cases(cells)), disable=None, leave=False):
        truth = method(np.arange(trials)).value
        for size in _SIZES:
            found = _check(method, truth, rng.integers(0, trials, (samples, size)))
            rows.append({"interval": kind, "case": case, "trials": size, **found})
    for cell in rows_of(cells):
        for size in _SIZES:
            found = _check(_stopped(cell, size), cell["nmse_db"], rng.integers(0, cell["trials"], (samples, 4 * size)))
            rows.append({"interval": "NMSE, stopped on its width", "case": cell["name"], "trials": size, **found})
    return pd.DataFrame(rows)


def _summary(measured: pd.DataFrame) -> pd.DataFrame:
    def text(cases: pd.DataFrame) -> str:
        coverage, given = 100 * cases["coverage"].dropna(), 100 * cases["given"].mean()
        if coverage.empty:
            return "none given"
        share = f"; {given:.0f} % given" if given < 99.5 else ""
        low = f"{(coverage < 93).sum()} of {len(coverage)} below 93"
        return f"{coverage.mean():.1f} (least {coverage.min():.0f}, {low}{share})"

    return pd.DataFrame(
        {"interval": kind} | {f"{size} trials": text(cases) for size, cases in sizes.groupby("trials")}
        for kind, sizes in measured.groupby("interval", sort=False)
    )


def _coverage(arguments: Namespace) -> None:
    measured = measure(cells_for(arguments), arguments.samples)
    print(markdown(_summary(measured)), end="")
    if arguments.csv:
        write_csv(measured, arguments.csv)


def main(argv: Sequence[str] | None = None) -> int:
    parser = command_parser("coverage", "Measure, in %, how often each kind of 95 % interval holds the truth.")
    parser.add_argument("--samples", type=int, default=400, help="campaigns drawn per case and size (default: 400)")
    parser.add_argument("--csv", type=Path, metavar="FILE", help="write every case here")
    arguments = parser.parse_args(argv)
    return exit_status(lambda: _coverage(arguments))


if __name__ == "__main__":
    sys.exit(main())
