"""Which of a cell's trials are counted, stored, or still to do."""

from __future__ import annotations

import bisect
from collections.abc import Callable, Iterable
from dataclasses import asdict, replace

from campaigns._code import digest
from campaigns._plan import Job, Plan
from campaigns._records import FAILED, FINISHED, INTERRUPTED, RUNNING, Record, versions
from campaigns._store import BatchFile, DamagedError, Store
from campaigns._tally import Rows, Tally

_OLD_RESULTS = "The old results are kept; accept_code_change=true goes on from them instead."


class Ledger:
    """One cell's progress. Trials are counted strictly in order; later batches wait on the disk."""

    def __init__(self, job: Job, record: Record, store: Store, note: Callable[[str], None]) -> None:
        self.cell, self.id, self.name = job.cell, record.id, job.name
        self._record, self._store, self._note = record, store, note
        # Trials that were counted once stay counted, whatever is asked for now.
        kept = record.trials
        self.rule = replace(job.rule, trials=max(job.rule.trials, kept), min_trials=max(job.rule.min_trials, kept))
        self.tally, self.reason = Tally(), ""
        #: Wall time per trial, once a worker has measured it.
        self.seconds: float | None = None
        self._failure: tuple[int, str] | None = None
        self._waiting = store.batches(record.id)

    @property
    def limit(self) -> int:
        """No trial from this one on is needed."""
        return (
            self.tally.trials if self.reason else min(self.rule.trials, self._failure[0] if self._failure else 1 << 62)
        )

    def next_gap(self, running: Iterable[tuple[int, int]]) -> tuple[int, int] | None:
        """The first range of needed trials that is neither stored nor among the `running` ranges."""
        position, limit = self.tally.trials, self.limit
        for start, stop in sorted([*running, *((batch.start, batch.stop) for batch in self._waiting), (limit, limit)]):
            if position >= limit:
                break
            if start > position:
                return position, start
            position = max(position, stop)
        return None

    def add(self, rows: Rows) -> None:
        """Store a batch's rows, and count them if it is their turn."""
        if not self.reason:
            batch = self._store.add(self.id, rows)
            bisect.insort(self._waiting, batch)
            self.count_stored({batch: rows})

    def fail(self, trial: int, message: str) -> None:
        """The cell fails at `trial`, unless it stops or fails before that one."""
        self._failure = min(self._failure or (trial, message), (trial, message))
        self.count_stored()

    def count_stored(self, at_hand: dict[BatchFile, Rows] | None = None) -> None:
        """Count whatever stored trials come next."""
        while not self.reason and self._waiting and self._waiting[0].start <= self.tally.trials:
            batch = self._waiting.pop(0)
            if batch.stop <= self.tally.trials:
                continue
            try:
                rows = (at_hand or {}).get(batch) or batch.read()
            except DamagedError as error:
                self._note(f"{error}; trials {batch.start} to {batch.stop - 1} of {self.name} will be computed again.")
                self._store.set_aside(batch)
                continue
            skip = self.tally.trials - batch.start
            prefixes = self.tally.prefixes({name: column[skip:] for name, column in rows.items()})
            index, self.reason = self.rule.first_stop(prefixes) or (-1, "")
            self.tally = prefixes.at(index)
        if not self.reason and self._failure and self.tally.trials >= self._failure[0]:
            self.reason = FAILED

    def record(self, early_end: str = "") -> Record:
        """The present state. `early_end` is why the campaign ends, should this cell not be done."""
        reason = self.reason or early_end
        complete = self.reason or (early_end == "time_budget" and self.tally.trials)
        status = FAILED if reason == FAILED else FINISHED if complete else INTERRUPTED if early_end else RUNNING
        return replace(
            self._record,
            rule=asdict(self.rule),
            status=status,
            stop_reason=reason,
            error="trial {}: {}".format(*self._failure) if self._failure and status == FAILED else "",
            results=self.tally.results(self.cell.scenario.traffic_model.frame_length),
            trace=self.tally.trace(),
        )


def match_records(
    plan: Plan, stored: dict[str, Record], note: Callable[[str], None]
) -> tuple[list[Record], list[Record]]:
    """For each job the record to go on from, and the stored records that those supersede."""
    by_key: dict[str, list[Record]] = {}
    for record in stored.values():
        by_key.setdefault(record.key, []).append(record)
    position = max((record.position for record in stored.values()), default=-1)
    chosen, superseded, restarted, mixed, added = [], [], 0, 0, 0
    for job in plan.jobs:
        cell, others = job.cell, by_key.get(job.cell.key, [])
        usable = others if plan.accept_code_change else [record for record in others if cell.code in record.codes]
        old = max(usable, key=lambda record: (record.trials, not record.superseded), default=None)
        position += old is None
        record = Record(
            id=old.id if old else digest(cell.key, cell.code),
            key=cell.key,
            codes=list(dict.fromkeys([*(old.codes if old else []), cell.code])),
            position=old.position if old else position,
            name=job.name,
            label=job.label,
            settings=cell.settings,
            options=job.options,
            variant=job.variant,
            recipe=cell.recipe(),
            rule=asdict(job.rule),
            command=plan.command,
            versions=versions(),
            results=old.results if old else {"trials": 0},
        )
        chosen.append(record)
        superseded += [replace(other, superseded=True) for other in others if other.id != record.id]
        restarted += old is None and any(other.trials for other in others)
        mixed += len(record.codes) > 1
        added += not others
    more = sum(record.trials > job.rule.trials for job, record in zip(plan.jobs, chosen, strict=True))
    for count, what in (
        (restarted, "the code has changed, so trials start again from 0. " + _OLD_RESULTS),
        (mixed, "trials from other code are included, as accepted with accept_code_change=true."),
        (added if stored else 0, "the settings are new, so trials start from 0. The stored cells are kept."),
        (more, "more trials are stored than asked for, and all of them count."),
    ):
        if count:
            note(f"In {count} of {len(chosen)} cells {what}")
    return chosen, superseded
