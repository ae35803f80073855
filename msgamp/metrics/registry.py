"""What a metric is: its per-trial columns, and how they combine."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field, replace
from functools import reduce
from operator import add
from typing import Any, Literal

from msgamp.keys import Key

#: A function of a trial's draw and estimate that returns some columns of its row; see also `Metric.takes_problem`.
Measure = Callable[..., Mapping[str, Any]]
#: The value of `Metric.given` for a metric that no model measures unasked.
ON_REQUEST = "on request"


@dataclass(frozen=True)
class Metric:
    """A result of a cell.

    Attributes:
        kind: A "ratio" is Σ first column / Σ second, and "decibels" is that in dB. A "rate" of errors adds such a
            ratio for each pair of columns. A "mean" is per trial, and a "count" is of the trials in which the column
            is not 0. An "roc" is read off the histograms of all scores.
        columns: Of the per-trial table. "a+b" is the sum of two.
        per_frame: Whether a rate counts frames or trials, and not symbols.
        bounded: Whether each of a rate's ratios is at most 1.
        complement: Whether it is 1 less its rate.
        rises: Whether a higher value is better, although it is no complement.
        is_fraction: Whether a "ratio" lies between 0 and 1, so that it gets the interval of a rate.
        given: The trait of the models that measure it unasked; "" is all. Elsewhere `metrics=` asks for it.
        read: For an "roc", a function of (false-alarm rates, missed rates, the values of `keys`).
        keys: Keys that change how it is read, and no trial.
        measure: The function that gives its columns; None if the trial itself does.
        takes_problem: Whether `measure` gets the trial's `Problem` as a third argument.
        reserved: Whether its name is refused for a user's metric. A new metric must not be reserved, because users
            may have taken its name. Theirs then replaces it.
    """

    name: str
    label: str
    kind: Literal["ratio", "decibels", "rate", "mean", "count", "roc"]
    columns: tuple[str, ...]
    per_frame: bool = False
    bounded: bool = True
    complement: bool = False
    given: str = ""
    read: Callable[..., float] | None = None
    keys: Mapping[str, Key] = field(default_factory=dict)
    measure: Measure | None = None
    takes_problem: bool = False
    reserved: bool = True
    rises: bool = False
    is_fraction: bool = False

    @property
    def pairs(self) -> list[tuple[str, str]]:
        """The numerator and the denominator of each of its ratios."""
        return list(zip(self.columns[::2], self.columns[1::2], strict=True))

    @property
    def stored(self) -> list[str]:
        """The columns of the per-trial table that it rests on."""
        return list(dict.fromkeys(part for column in self.columns for part in column.split("+")))

    @property
    def counts_errors(self) -> bool:
        """Whether it is the rate of something rare: 0 then means only that none was seen."""
        return self.kind in ("rate", "roc") and not self.complement

    @property
    def result_columns(self) -> list[str]:
        """Its value, its limits if they are stored, and the number of trials that it rests on."""
        if self.kind == "count":
            endings = [""]
        elif self.kind == "mean":
            endings = ["", "_trials"]
        else:
            endings = ["", "_low", "_high", "_trials"]
        return [*(self.name + ending for ending in endings), *self.keys]

    def of(self, rows: Mapping[str, Any]) -> dict[str, Any]:
        """Return its `columns`, given the stored ones."""
        return {column: reduce(add, (rows[part] for part in column.split("+"))) for column in self.columns}


METRICS: dict[str, Metric] = {}


def measures(*metrics: Metric) -> Callable[[Measure], Measure]:
    """Return a decorator that registers `metrics`, whose columns the decorated function gives."""

    def register(measure: Measure) -> Measure:
        METRICS.update({metric.name: replace(metric, measure=measure) for metric in metrics})
        return measure

    return register


def with_counts(results: Mapping[str, Any], metrics: Mapping[str, Metric] = METRICS) -> dict[str, Any]:
    """Return `results` with each metric's number of trials. That is stored only if it differs from the cell's."""
    completed = dict(results)
    for name, metric in metrics.items():
        if metric.kind == "count":
            continue
        has_value = results.get(name) is not None
        completed[f"{name}_trials"] = int(results.get(f"{name}_trials", results["trials"])) if has_value else 0
    return completed
