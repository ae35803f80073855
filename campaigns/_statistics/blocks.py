"""Ranges of trials of which only sums are kept. The sums are exact, so it does not matter how a range was cut."""

from __future__ import annotations

import math
from collections import defaultdict
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from campaigns._statistics.tally import Rows, Tally, terms_of
from campaigns.intervals import Sums
from campaigns.roc import Histogram
from msgamp.metrics import Metric

#: A block keeps this many of the trials that add most to each metric.
WORST = 5
_COUNT = "#"


def exact_sum(values: Iterable[float]) -> list[float]:
    """A few floats that add up to exactly what `values` do. The first is that sum, correctly rounded.

    >>> exact_sum([1e20, 0.5, 1.0])
    [1e+20, 1.5]
    """
    rest, parts = list(values), list[float]()
    try:
        while (part := math.fsum(rest)) and math.isfinite(part):
            parts.append(part)
            rest.append(-part)
    except (OverflowError, ValueError):
        part = sum(rest)
    return [part] if part else parts or [0.0]


def checkpoint_after(trial: int) -> int:
    """The next count with two significant digits. Beyond the kept trials, stop rules are checked at these.

    >>> checkpoint_after(100_000), checkpoint_after(2_345_678)
    (110000, 2400000)
    """
    step = 10 ** max(len(str(trial)) - 2, 0)
    return (trial // step + 1) * step


def _group(name: str, metrics: Mapping[str, Metric]) -> str:
    """What a metric's sums are stored under. A user's metric goes by its column, which names its code."""
    return metrics[name].columns[0] if name in metrics and "@" in metrics[name].columns[0] else name


@dataclass(frozen=True)
class Block:
    """Trials `start` … `stop` − 1.

    Attributes:
        sums: By metric or trace, and then by term, the parts of an exact sum.
        worst: The rows of the worst trials, with the columns that hold one number.
        ranked_by: For each metric, the columns whose sum makes a trial bad.
    """

    start: int
    stop: int
    sums: Mapping[str, Mapping[str, list[float]]]
    scores: Histogram
    worst: Sequence[Mapping[str, float]]
    ranked_by: Sequence[Sequence[str]]

    @classmethod
    def of(cls, rows: Rows, metrics: Mapping[str, Metric]) -> Block:
        sums = {}
        for name, present, terms in terms_of(rows, metrics):
            if name in metrics:
                columns = {"*".join(term) if isinstance(term, tuple) else term: v for term, v in terms.items()}
            else:  # a trace has a term for each iteration
                columns = {str(iteration): values for iteration, values in enumerate(terms[name].T)}
            columns[_COUNT] = present
            sums[_group(name, metrics)] = {term: exact_sum(values.tolist()) for term, values in columns.items()}
        scores = Histogram.of(rows["trial"], rows["score_counts"]) if "score_counts" in rows else Histogram()
        measured = [m for name, m in metrics.items() if _group(name, metrics) in sums and m.kind != "mean"]
        ranked_by = sorted({tuple("+".join(metric.columns[::2]).split("+")) for metric in measured})
        numbers = {name: column for name, column in rows.items() if column.ndim == 1 and column.dtype != object}
        worst = [{name: column[row].item() for name, column in numbers.items()} for row in _worst(rows, ranked_by)]
        return cls(int(rows["trial"][0]), int(rows["trial"][-1]) + 1, sums, scores, worst, ranked_by)

    def __add__(self, later: Block) -> Block:
        assert later.start == self.stop
        sums = {**self.sums, **later.sums}
        for group in self.sums.keys() & later.sums.keys():
            theirs = later.sums[group]
            sums[group] = {term: exact_sum(parts + theirs[term]) for term, parts in self.sums[group].items()}
        ranked_by = sorted({*map(tuple, self.ranked_by), *map(tuple, later.ranked_by)})
        both = replace(self, worst=[*self.worst, *later.worst])
        worst = [both.worst[row] for row in _worst(both.worst_rows({n for by in ranked_by for n in by}), ranked_by)]
        return Block(self.start, later.stop, sums, self.scores + later.scores, worst, ranked_by)

    def worst_rows(self, columns: Iterable[str] | None = None) -> dict[str, Any]:
        """`worst` as a per-trial table."""
        names = {name for row in self.worst for name in row} if columns is None else columns
        return {name: np.array([row.get(name, np.nan) for row in self.worst]) for name in names}

    def renamed(self, columns: Mapping[str, str]) -> Block:
        """Return the block with new names for the `columns` of a user's metric."""

        def new(name: str) -> str:
            return "*".join(columns.get(factor, factor) for factor in name.split("*"))

        sums = {new(group): {new(term): parts for term, parts in terms.items()} for group, terms in self.sums.items()}
        worst = [{new(name): value for name, value in row.items()} for row in self.worst]
        ranked_by = [[new(name) for name in names] for names in self.ranked_by]
        return replace(self, sums=sums, worst=worst, ranked_by=ranked_by)

    def has(self, name: str, metrics: Mapping[str, Metric]) -> bool:
        """Whether all its trials were measured with the metric `name`."""
        counted = self.sums.get(_group(name, metrics), {}).get(_COUNT, [0])[0]
        return (self.scores.trials if metrics[name].kind == "roc" else counted) == self.stop - self.start

    def after(self, rows: Tally) -> Tally:
        """The tally of the kept `rows`, and then of this block."""
        sums = dict(rows.sums)
        for name in [*rows.metrics, *(group for group in self.sums if group.startswith("trace_"))]:
            totals: dict[Any, Any] = {t: v[0] for t, v in self.sums.get(_group(name, rows.metrics), {}).items()}
            if not totals:
                continue
            count, before = int(totals.pop(_COUNT)), rows.sums.get(name, Sums(0, {}))
            if name in rows.metrics:
                totals = {tuple(term.split("*")) if "*" in term else term: np.float64(v) for term, v in totals.items()}
            else:
                totals = {name: np.array(list(totals.values()))}
            sums[name] = Sums(before.trials + count, {t: before.totals.get(t, 0) + v for t, v in totals.items()})
        return Tally(rows.metrics, self.stop, sums, rows.scores + self.scores)


def _worst(rows: Rows, ranked_by: Sequence[Sequence[str]]) -> list[int]:
    """The places of the rows that rank among the worst in any way. Of equal ones the earlier is taken."""
    chosen: set[int] = set()
    for columns in ranked_by:
        badness = np.nan_to_num(np.sum([rows[name] for name in columns], axis=0, dtype=float), nan=-np.inf)
        chosen.update(np.argsort(-badness, kind="stable")[:WORST].tolist())
    return sorted(chosen)


def longest_chain(blocks: Iterable[Block], start: int) -> list[Block]:
    """Blocks that follow each other from `start` on, as far as any do. Overlapping ones cannot be cut to fit."""
    leading_to: dict[int, Block | None] = {start: None}
    for block in sorted(blocks, key=lambda block: block.start):
        if block.start in leading_to:
            leading_to.setdefault(block.stop, block)
    chain, position = [], max(leading_to)
    while last := leading_to[position]:
        chain.append(last)
        position = last.start
    return chain[::-1]


def coalesced(blocks: Iterable[Block]) -> list[Block]:
    """Each block once, with neighbours joined unless a checkpoint lies between them or they measure other things."""
    distinct = {(block.start, block.stop, *block.sums): block for block in blocks}
    ending_at: dict[tuple[Any, ...], list[Block]] = defaultdict(list)
    for _, block in sorted(distinct.items()):
        earlier = ending_at[block.start, *block.sums]
        if earlier and checkpoint_after(block.start - 1) != block.start:
            block = earlier.pop() + block
        ending_at[block.stop, *block.sums].append(block)
    return [block for group in ending_at.values() for block in group]
