"""A cell's running sums, and the results that follow from them."""

from __future__ import annotations

import math
from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from campaigns.formats import FRAME_RATES, MEANS, RATIOS, SYMBOL_RATES
from campaigns.intervals import Sums, rate, ratio_db, sum_terms
from msgamp.problem import Array

#: A per-trial table: columns of equal length, with one row per trial.
Rows = Mapping[str, Array]

_GROUPS = [*RATIOS.values(), sum(SYMBOL_RATES["aer"], ()), ("frames", "frames_missed", "frames_false")]


@dataclass(frozen=True)
class Tally(Sums):
    """The sums over trials 0 … `trials` − 1.

    Rows are added one by one in trial order, so the sums are the same to the bit however they were batched.
    """

    trials: Any = 0
    totals: Mapping[Any, Any] = field(default_factory=dict)

    def prefixes(self, rows: Rows) -> Tally:
        """The tallies after each of `rows`, as one tally of arrays."""
        count = len(rows["trial"])
        if not np.array_equal(rows["trial"], np.arange(self.trials, self.trials + count)):
            raise ValueError(f"rows must go on from trial {self.trials} without a gap")
        columns = {name: rows[name] for name in rows if name != "trial" and not name.startswith("roc_")}
        columns["error_trials"] = rows["misses"] + rows["false_alarms"] > 0
        totals = {}
        for name, term in sum_terms(columns, _GROUPS).items():
            running = term.copy()
            running[0] += self.totals.get(name, 0.0)
            totals[name] = np.cumsum(running, axis=0, out=running)
        return Tally(rows["trial"] + 1, totals)

    def at(self, index: int) -> Tally:
        """One of `prefixes`."""
        return Tally(int(self.trials[index]), {name: total[index].copy() for name, total in self.totals.items()})

    def results(self, frame_length: int) -> dict[str, Any]:
        """The summary's columns. What is undefined is None."""
        if not self.trials:
            return {"trials": 0}
        intervals = {name: ratio_db(self, *pair) for name, pair in RATIOS.items()}
        intervals |= {name: rate(self, pairs, frame_length) for name, pairs in SYMBOL_RATES.items()}
        if self.totals["frames"]:
            intervals |= {name: rate(self, pairs, 1) for name, pairs in FRAME_RATES.items()}
        results: dict[str, Any] = {"trials": self.trials}
        for name, interval in intervals.items():
            results |= {name + end: _plain(value) for end, value in zip(("", "_low", "_high"), interval, strict=True)}
        results |= {name: _plain(self.totals[column] / self.trials) for name, column in MEANS.items()}
        return results | {name: int(self.totals[name]) for name in ("diverged", "error_trials")}

    def trace(self) -> dict[str, list[float | None]]:
        """NMSE and mean cost after each iteration."""
        if not self.trials:
            return {}
        with np.errstate(all="ignore"):
            curves = {"nmse_db": 10 * np.log10(self.totals["trace_error"] / self.totals["energy"])}
        curves |= {name: self.totals[f"trace_{name}"] / self.trials for name in ("node_updates", "flops")}
        return {name: [_plain(value) for value in curve] for name, curve in curves.items()}


def _plain(value: Any) -> float | None:
    return float(value) if math.isfinite(value) else None
