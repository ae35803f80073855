"""Which of a cell's trials are counted, stored, or still to do."""

from __future__ import annotations

import bisect
from collections.abc import Callable, Collection, Iterable
from contextlib import suppress
from dataclasses import asdict, replace

import numpy as np

from campaigns._cells.metrics import described
from campaigns._keys import frame_length
from campaigns._statistics.blocks import Block, checkpoint_after, coalesced, longest_chain
from campaigns._statistics.convergence import convergence_warning
from campaigns._statistics.stopping import StopRule
from campaigns._statistics.tally import Rows, Tally
from campaigns._storage.files import BatchFile, DamagedError, read_trials
from campaigns._storage.records import FAILED, FINISHED, INTERRUPTED, RUNNING, SKIPPED, Record, with_versions
from campaigns._storage.store import Store


class Ledger:
    """One cell's progress. Trials are counted strictly in order, and later ones wait.

    The first `keep` trials are stored as rows, and the others as blocks of sums. Stored trials that lack one of the
    `wanted` metrics are computed again, and keep all columns that they have. A shard's ledger has a `share` of the
    trials, and follows no other rule.
    """

    def __init__(
        self,
        record: Record,
        store: Store,
        note: Callable[[str], None],
        wanted: Collection[str] = (),
        share: range | None = None,
    ) -> None:
        self.id, self.name, self.key = record.id, record.name, record.key
        self._record, self._store, self._note, self._is_share = record, store, note, share is not None
        # Trials that were counted once stay counted, whatever is asked for now.
        rule, counted = StopRule(**record.rule), record.trials
        self.rule = replace(rule, trials=max(rule.trials, counted), min_trials=max(rule.min_trials, counted))
        self.first, self.reason = 0, ""
        if share is not None:
            self.rule, self.first, self.reason = StopRule(trials=share.stop), share.start, "" if share else "trials"
        self.tally = self._row_tally = Tally(described(record.metrics, on_disk=True), self.first)
        #: Wall time per trial, once a worker has measured it.
        self.seconds: float | None = None
        self._failure: tuple[int, str] | None = None

        columns = {column for name in wanted for column in self.tally.metrics[name].stored}
        batches, blocks = store.batches(record.id), store.blocks(record.id, self._set_aside)
        self._lacking = [batch for batch in batches if columns and not columns <= batch.columns()]
        self._waiting = [batch for batch in batches if batch not in self._lacking]
        # Sums cannot be cut, so once there are any, the rows end where they begin.
        starts = [block.start for block in blocks if block.start >= counted]
        self.keep = record.kept if record.summed else min([max(rule.keep_trials, counted), *starts])
        self._blocks: list[Block] = []
        self._idle: list[Block] = []
        for block in blocks:
            complete = all(block.has_metric(self.tally.metrics[name]) for name in wanted)
            (self._blocks if complete and block.stop <= self.rule.trials else self._idle).append(block)
        self._summed: list[Block] = []
        self._unsaved = False

    @property
    def behind(self) -> int:
        """How many trials were counted once, and are being computed again for a metric that they lack."""
        return max(self._record.trials - self.tally.trials, 0) if self._lacking or self._idle else 0

    @property
    def has_begun(self) -> bool:
        return self._record.trials > 0

    @property
    def limit(self) -> int:
        """No trial from this one on is needed."""
        return (
            self.tally.trials if self.reason else min(self.rule.trials, self._failure[0] if self._failure else 1 << 62)
        )

    @property
    def stored(self) -> int:
        """How many of the needed trials are stored, even if they wait for earlier ones before they count."""
        return self.limit - self.first - sum(stop - start for start, stop in self.gaps())

    def gaps(self, running: Iterable[tuple[int, int]] = ()) -> Iterable[tuple[int, int]]:
        """The ranges of needed trials that are neither stored nor among the `running` ranges."""
        position, limit = self.tally.trials, self.limit
        stored = [(batch.start, min(batch.stop, self.keep)) for batch in self._waiting if batch.start < self.keep]
        stored += [(block.start, block.stop) for block in self._blocks]
        for start, stop in sorted([*running, *stored, (limit, limit)]):
            if position >= limit:
                break
            if start > position:
                yield position, start
                position = start
            if start == position or start < self.keep:  # sums are of no use from their middle on
                position = max(position, stop)

    def next_gap(self, running: Iterable[tuple[int, int]]) -> tuple[int, int] | None:
        """The first of the `gaps`, as far as one batch may reach."""
        for start, stop in self.gaps(running):
            return start, min(stop, self.keep if start < self.keep else checkpoint_after(start))
        return None

    def add(self, result: Rows | Block) -> None:
        """Take a batch's result, and count it if it is its turn. Rows are stored at once, and sums by `save_sums`."""
        if self.reason:
            return
        self._credit_code()
        if isinstance(result, Block):
            self._blocks.append(result)
            self._unsaved = True
            self.count_stored()
        else:
            rows = self._with_older_columns(result)
            bisect.insort(self._waiting, batch := self._store.add(self.id, rows))
            self.count_stored({batch: rows})

    def save_sums(self) -> None:
        if self._unsaved:
            self._blocks = coalesced(self._blocks)
            spare = [] if self.reason not in ("", FAILED, "stop_below") else [*self._blocks, *self._idle]
            if blocks := [*self._summed, *spare]:
                self._store.save_blocks(self.id, blocks)
            self._unsaved = False

    def compact(self) -> None:
        """Leave a cell that has ended one file of rows. A file that is damaged is dealt with when it is needed."""
        is_finished = self.reason not in ("", FAILED, "stop_below") and not self._is_share
        with suppress(DamagedError):
            self._store.compact(self.id, is_finished=is_finished)

    def _with_older_columns(self, rows: Rows) -> Rows:
        """`rows`, with the values that are stored for the same trials wherever there are any."""
        start, stop = int(rows["trial"][0]), int(rows["trial"][-1]) + 1
        with suppress(DamagedError):
            if older := list(read_trials([*self._lacking, *self._waiting], start, stop) if self._lacking else ()):
                from campaigns._storage.parquet import overlay

                return overlay(rows, older)
        return rows

    def _credit_code(self) -> None:
        """Record that this code and these versions have computed trials, before the first of them is stored."""
        old, self._record = self._record, with_versions(self._record, [self._record.code])
        if self._record != old:
            self.save_sums()
            self._store.save(self.record())

    @property
    def opened(self) -> dict[str, str]:
        """The checksums of the undeclared files that the cell's trials have read."""
        return self._record.opened

    def credit_files(self, checksums: dict[str, str]) -> None:
        """Record that the cell's trials read these files, before the first of those trials is stored."""
        if not checksums.items() <= self.opened.items():
            self._record = replace(self._record, opened=self.opened | checksums)
            self.save_sums()
            self._store.save(self.record())

    def fail(self, trial: int, message: str) -> None:
        """The cell fails at `trial`, unless it stops or fails before that one."""
        self._failure = min(self._failure or (trial, message), (trial, message))

    def _set_aside(self, batch: BatchFile, error: DamagedError) -> None:
        self._note(f"{error}; trials {batch.start} to {batch.stop - 1} of {self.name} will be computed again.")
        batch.set_aside()

    def count_stored(self, at_hand: dict[BatchFile, Rows] | None = None) -> None:
        """Count whatever stored trials come next."""
        while not self.reason and self._waiting and self._waiting[0].start <= self.tally.trials < self.keep:
            batch = self._waiting.pop(0)
            if at_hand and batch in at_hand:
                skip = self.tally.trials - batch.start
                self._count_rows({name: column[skip:] for name, column in at_hand[batch].items()})
            elif batch.stop > self.tally.trials:
                self._count_file(batch)
        if self._blocks and self.tally.trials >= self.keep:
            for block in longest_chain(self._blocks, self.tally.trials):
                if not self.reason:
                    self._count_block(block)
            self._blocks = [block for block in self._blocks if block.start >= self.tally.trials]
        if not self.reason and self._failure and self.tally.trials >= self._failure[0]:
            self.reason = FAILED

    def _count_file(self, batch: BatchFile) -> None:
        from campaigns._storage.parquet import to_rows

        try:
            for table in batch.tables(self.tally.trials, min(batch.stop, self.keep)):
                if not self.reason:
                    self._count_rows(to_rows(table))
        except DamagedError as error:
            self._set_aside(batch, error)

    def _count_rows(self, rows: Rows) -> None:
        if len(rows["trial"]):
            prefixes = self.tally.prefixes(rows)
            index, self.reason = self.rule.first_stop(prefixes, frame_length(self._record.settings)) or (-1, "")
            self.tally = self._row_tally = prefixes.at(index)

    def _count_block(self, block: Block) -> None:
        self._unsaved = True
        if self._is_share:  # the merge must be able to stop at any checkpoint
            self._summed[-1:] = coalesced([*self._summed[-1:], block])
            self.tally = replace(self.tally, trials=block.stop)
        else:
            self._summed = [self._summed[0] + block if self._summed else block]
            self.tally = self._summed[0].added_to(self._row_tally)
        if block.stop in (checkpoint_after(block.stop - 1), self.rule.trials):
            now = replace(self.tally, trials=np.array([block.stop]))
            self.reason = (self.rule.first_stop(now, frame_length(self._record.settings)) or (0, ""))[1]

    def record(self, early_end: str = "") -> Record:
        """The present state. `early_end` is why the campaign ends, should this cell not be done."""
        old, reason = self._record, self.reason or early_end
        complete = self.reason or (early_end == "time_budget" and self.tally.trials and not self._is_share)
        status = FAILED if reason == FAILED else FINISHED if complete else INTERRUPTED if early_end else RUNNING
        error = "trial {}: {}".format(*self._failure) if self._failure and status == FAILED else ""
        if self._is_share:  # its trials count from the merge on
            return replace(old, status=status, stop_reason=reason, error=error)
        results, trace = self.tally.results(frame_length(old.settings), old.reading), self.tally.trace()
        summed = self.tally.trials - self._row_tally.trials
        if self.behind:
            results, trace, summed = old.results, old.trace, old.summed
        return replace(
            old,
            rule=asdict(self.rule),
            status=SKIPPED if status == FINISHED and not results["trials"] else status,
            stop_reason=reason,
            error=error,
            warning=convergence_warning(old.settings, results, trace),
            results=results,
            trace=trace,
            summed=summed,
        )
