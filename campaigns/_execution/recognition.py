"""Recognising the plug-ins of cells that were stored in formats 1 and 2, whose fingerprints were made otherwise.

An alias maps the code of a cell, or the mark of a metric, from an earlier format to today's. Usually the earlier
fingerprint proves that nothing has changed. Where it cannot, some stored trials are repeated and compared.
"""

from __future__ import annotations

from collections.abc import Callable, Mapping
from contextlib import suppress
from itertools import islice
from typing import Any, NamedTuple

import numpy as np

from campaigns._cells import format1, format2
from campaigns._cells.cell import Cell
from campaigns._config.plan import Plan
from campaigns._execution.worker import Batch, run_batch
from campaigns._keys import is_option
from campaigns._plugins.function import Function
from campaigns._statistics.names import MarkedName
from campaigns._storage.files import DamagedError
from campaigns._storage.records import Record, with_aliases
from campaigns._storage.store import Store
from msgamp.trial import LEARNED

_REPEATED_TRIALS = 10
# Another machine's rounding, after many iterations in single precision.
_RELATIVE_TOLERANCE = 1e-4


class _Aliases(NamedTuple):
    """A cell's aliases: those that its earlier fingerprints prove, and those that need a check."""

    proven: dict[str, str]
    doubtful: dict[str, str]


class Recognition:
    """The aliases of one plan's cells."""

    def __init__(self, plan: Plan, note: Callable[[str], None]) -> None:
        self._workspace = plan.workspace
        self._note = note
        self._cells = {job.cell.key: job.cell for job in plan.jobs if job.cell.has_plug_ins}
        self._aliases = {key: _aliases_of(cell) for key, cell in self._cells.items()}
        self._confirmed: dict[str, dict[str, str]] = {key: {} for key in self._cells}
        # What is proven holds for stored cells outside the plan too, as at another SNR.
        self._proven: dict[tuple[Any, ...], dict[str, str]] = {}
        for key, cell in self._cells.items():
            self._proven.setdefault(_texts_in(cell.settings), {}).update(self._aliases[key].proven)

    def aliases(self, key: str) -> dict[str, str]:
        """Return the aliases that are known to hold for the plan's cell with this key."""
        return self._aliases[key].proven | self._confirmed[key] if key in self._cells else {}

    def upgraded(self, store: Store, records: Mapping[str, Record], *, write: bool) -> dict[str, Record]:
        """Return the `records` of `store` with today's codes and marks. With `write`, store them so too."""
        present = {(record.key, record.code) for record in records.values()}
        upgraded = {}
        for name, record in records.items():
            aliases = dict(self._proven.get(_texts_in(record.settings), {}))
            if cell := self._cells.get(record.key):
                has_restarted = record.code != cell.code and (cell.key, cell.code) in present
                if not has_restarted:
                    aliases |= self._confirm(store, record, cell)
            upgraded[name] = with_aliases(record, aliases)
            if write and upgraded[name] != record:
                store.rename_marks(record, aliases)
                store.save(upgraded[name])
        return upgraded

    def _confirm(self, store: Store, record: Record, cell: Cell) -> dict[str, str]:
        """Return those of the record's doubtful aliases under which its stored trials come out again."""
        proven, doubtful = self._aliases[cell.key]
        marks = [about["code"] for about in record.metrics.values() if about]
        asked = {old: doubtful[old] for old in (record.code, *marks) if old in doubtful}
        if not asked or record.code not in (cell.code, *proven, *doubtful):
            return {}
        differing_marks = self._differing_marks(store, record, cell, proven | doubtful)
        if "" in differing_marks:
            self._note(f"The present code and files do not reproduce the stored trials of {record.name}.")
            return {}
        confirmed = {old: new for old, new in asked.items() if new not in differing_marks}
        self._confirmed[cell.key] |= confirmed
        return confirmed

    def _differing_marks(self, store: Store, record: Record, cell: Cell, aliases: Mapping[str, str]) -> set[str]:
        """Repeat some trials, and return the marks of the columns that differ. Our own columns have the mark ""."""
        differing = set()
        for stored in _some_rows(store, record):
            trial = int(stored["trial"])
            outcome = run_batch(Batch({"": cell}, {"": cell.code}, trial, trial + 1, workspace=self._workspace))
            if not outcome.rows:
                return {""}
            for column, value in stored.items():
                name, mark = MarkedName.parse(column)
                mark = aliases.get(mark, mark)
                repeated = outcome.rows[""].get(str(MarkedName(name, mark)))
                is_comparable = repeated is not None and name != "seconds" and np.ndim(value) == 0
                if is_comparable and not _agree(value, repeated[0]):  # type: ignore[index]
                    differing.add(mark)
        return differing


def _agree(stored: float, repeated: float) -> bool:
    return bool(np.isnan(stored) or np.isclose(stored, repeated, rtol=_RELATIVE_TOLERANCE, atol=0))


def _aliases_of(cell: Cell) -> _Aliases:
    """Return the codes and marks that earlier formats would have given a cell, each with today's."""
    aliases = _Aliases({}, {})
    if cell.plug_ins:
        # In earlier formats, what an estimator wrote into its problem reached the rounds of learning that followed.
        could_leak = not cell.builtin and bool(LEARNED[cell.settings["learn"]])
        # Earlier releases ignored that a model's support may not fit the traffic, and so gave wrong results.
        could_misfit = "model_function" in cell.plug_ins and cell.scenario.traffic_model.is_constant
        is_doubtful = could_leak or could_misfit or any(map(_has_uncovered_inputs, cell.plug_ins.values()))
        found = aliases.doubtful if is_doubtful else aliases.proven
        for code in (format2.code_of(cell), *format1.earlier_forms(cell).values()):
            found[code] = cell.code
    for metric in cell.listed:
        if metric.function:
            found = aliases.doubtful if _has_uncovered_inputs(metric.function) else aliases.proven
            found[format2.mark_of(metric)] = metric.description["code"]
    return _Aliases(*({old: new for old, new in each.items() if old != new} for each in aliases))


def _has_uncovered_inputs(function: Function) -> bool:
    """Return whether a function has data files or values in memory, which earlier fingerprints did not cover."""
    return bool(function.attachments or function.frozen)


def _texts_in(settings: Mapping[str, Any]) -> tuple[Any, ...]:
    """Return the settings that decide whether an alias is doubtful, among them the options that may name files."""
    options = {key: value for key, value in settings.items() if is_option(key)}
    texts = sorted((key, value) for key, value in options.items() if isinstance(value, str))
    return (settings["algo"], settings["learn"], settings["traffic"], *texts)


def _some_rows(store: Store, record: Record) -> list[Mapping[str, Any]]:
    """Return a cell's first stored rows, or else the worst rows of its sums."""
    from campaigns._storage.parquet import to_rows

    found: list[Mapping[str, Any]] = []
    for batch in store.batches(record.id):
        stop = min(batch.stop, batch.start + _REPEATED_TRIALS - len(found))
        with suppress(DamagedError):
            for rows in map(to_rows, batch.tables(batch.start, stop)):
                found += [dict(zip(rows, values, strict=True)) for values in zip(*rows.values(), strict=True)]
        if len(found) >= _REPEATED_TRIALS:
            break
    if found:
        return found
    blocks = store.blocks(record.id, lambda file, error: None)
    return list(islice((row for block in blocks for row in block.worst.rows), _REPEATED_TRIALS))
