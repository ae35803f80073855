"""A cell's running sums over its trials, and the results that follow from them."""

from __future__ import annotations

import math
from collections.abc import Iterator, Mapping
from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple

import numpy as np

from campaigns.intervals import Sums, Term, of_metric, sum_terms
from campaigns.roc import Histogram
from msgamp._types import Array
from msgamp.metrics import METRICS, Metric

#: A per-trial table: columns of equal length, with one row per trial. An absent column, or NaN, is a missing value.
Rows = Mapping[str, Array]

#: The term of a metric that is 1 in a trial with an error and 0 in any other. Its name is part of the stored format.
HAS_ERROR = "erring"
#: The traces, which are the columns that hold one value for each iteration.
TRACES = ("trace_error", "trace_node_updates", "trace_flops")
# For each kind of metric, the highest moment of its columns that its confidence interval needs.
_HIGHEST_MOMENT = {"ratio": 4, "decibels": 4, "rate": 2, "mean": 1, "count": 1}


class TrialTerms(NamedTuple):
    """What each trial of a table adds to the sums of one metric or trace.

    Attributes:
        name: The name of the metric or trace.
        present: For each trial, whether it has a value.
        terms: For each term, its value in each trial. It is 0 in a trial that has no value.
    """

    name: str
    present: Array
    terms: dict[Term, Array]


def terms_of(rows: Rows, metrics: Mapping[str, Metric]) -> Iterator[TrialTerms]:
    """Yield the terms of each trace, and of each metric whose columns are in `rows`."""
    for name in TRACES:
        present = np.ones(len(rows[name]), bool)
        yield TrialTerms(name, present, sum_terms({name: rows[name]}, []))
    for name, metric in metrics.items():
        if metric.kind == "roc" or not all(column in rows for column in metric.stored):
            continue
        columns = metric.of(rows)
        numerators = metric.columns[::2]
        has_error = np.any([columns[numerator] != 0 for numerator in numerators], axis=0)
        present = ~np.isnan(sum(columns.values()))
        terms = sum_terms({**columns, HAS_ERROR: has_error}, [list(columns)], _HIGHEST_MOMENT[metric.kind])
        if not present.all():
            terms = {term: np.where(present, values, 0) for term, values in terms.items()}
        yield TrialTerms(name, present, terms)


@dataclass(frozen=True)
class Tally:
    """The sums over trials 0 … `trials` − 1 of a cell. Each metric is summed over the trials that have its columns.

    Rows are added one by one in trial order, so the sums are the same to the bit however the trials were batched.
    `tally.prefixes(rows).at(-1)` is the tally with all of `rows` added. There are two steps so that a stop rule can
    look at the state after every row, and choose an earlier one.

    Attributes:
        sums: The sums of each metric and each trace, by name.
        scores: The histogram of the activity scores.
    """

    metrics: Mapping[str, Metric] = field(default_factory=lambda: METRICS)
    trials: Any = 0
    sums: Mapping[str, Sums] = field(default_factory=dict)
    scores: Histogram = field(default_factory=Histogram)
    _rows: Rows = field(default_factory=dict)

    def prefixes(self, rows: Rows) -> Tally:
        """Return the tallies after each of `rows`, as one tally whose numbers are arrays with an entry per row.

        The histogram of the scores is not updated here, but by `at`.
        """
        count = len(rows["trial"])
        if not np.array_equal(rows["trial"], np.arange(self.trials, self.trials + count)):
            raise ValueError(f"rows must go on from trial {self.trials} without a gap")
        sums = {name: _repeated(before, count) for name, before in self.sums.items()}
        for name, present, terms in terms_of(rows, self.metrics):
            before = self.sums.get(name, Sums(0, {}))
            values = np.stack(list(terms.values()))  # (term, trial)
            if before.totals:
                # Adding the earlier totals first keeps the order of the additions, and so their rounding.
                values[:, 0] += list(before.totals.values())
            totals = dict(zip(terms, values.cumsum(axis=1), strict=True))
            sums[name] = Sums(before.trials + present.cumsum(), totals)
        return replace(self, trials=rows["trial"] + 1, sums=sums, _rows=rows)

    def at(self, index: int) -> Tally:
        """Return the tally after row `index`, from a result of `prefixes`. The index may be negative."""
        sums = {}
        for name, running in self.sums.items():
            totals = {term: total[index].copy() for term, total in running.totals.items()}
            sums[name] = Sums(int(running.trials[index]), totals)
        scores = self.scores
        if "score_counts" in self._rows:
            count = index % len(self.trials) + 1
            scores += Histogram.of(self._rows["trial"][:count], self._rows["score_counts"][:count])
        return Tally(self.metrics, int(self.trials[index]), sums, scores)

    def results(self, frame_length: int, reading: Mapping[str, Any] | None = None) -> dict[str, Any]:
        """Return the cell's results, as the columns of the summary. Undefined values are left out.

        `reading` has the values of the keys that metrics are read with. A metric gets a column NAME_trials only if it
        rests on fewer trials than the cell has.
        """
        reading = reading or {}
        results: dict[str, Any] = {"trials": self.trials}
        for name, metric in self.metrics.items():
            source = self.scores if metric.kind == "roc" else self.sums.get(name)
            if source is None or not source.trials:
                continue
            key_values = {key: reading.get(key, declared.default) for key, declared in metric.keys.items()}
            if isinstance(source, Histogram):
                interval = source.read(metric, key_values, frame_length)
            elif metric.kind == "count":
                results[name] = int(source.totals[HAS_ERROR])
                continue
            else:
                interval = of_metric(metric, source, frame_length)
            columns = {name: interval.value, f"{name}_low": interval.low, f"{name}_high": interval.high, **key_values}
            results |= {column: float(value) for column, value in columns.items() if math.isfinite(value)}
            if name in results and source.trials < self.trials:
                results[f"{name}_trials"] = source.trials
        return results

    def trace(self) -> dict[str, list[float | None]]:
        """Return the NMSE in dB and the mean cost after each iteration, with None for an undefined value."""
        if not self.trials:
            return {}
        error, node_updates, flops = (self.sums[name].totals[name] for name in TRACES)
        energy = self.sums["nmse_db"].totals["energy"]
        with np.errstate(all="ignore"):
            nmse_db = 10 * np.log10(error / energy)
        return {
            "nmse_db": _finite_or_none(nmse_db),
            "node_updates": _finite_or_none(node_updates / self.trials),
            "flops": _finite_or_none(flops / self.trials),
        }


def _finite_or_none(values: Array) -> list[float | None]:
    return [float(value) if math.isfinite(value) else None for value in values]


def _repeated(sums: Sums, count: int) -> Sums:
    """Return the running sums over `count` further trials that add nothing to `sums`."""
    totals = {term: np.broadcast_to(total, (count, *np.shape(total))) for term, total in sums.totals.items()}
    return Sums(np.full(count, sums.trials), totals)
