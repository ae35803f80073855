"""The one writer: hands out batches, stores what comes back, and keeps the records current."""

from __future__ import annotations

import time
from collections import Counter
from collections.abc import Iterator
from contextlib import nullcontext, suppress
from dataclasses import replace

from campaigns._cells.cell import Cell
from campaigns._config.plan import Plan
from campaigns._errors import CampaignError
from campaigns._execution.batching import Batcher
from campaigns._execution.chains import Chains
from campaigns._execution.executors import Executor, Lost
from campaigns._execution.ledger import Ledger
from campaigns._execution.matching import match_records, present_files, share_left
from campaigns._execution.recognition import Recognition
from campaigns._execution.worker import Batch, Outcome
from campaigns._plugins.attachments import portable
from campaigns._storage.records import INTERRUPTED, Record
from campaigns._storage.store import Store
from campaigns._storage.summary import write_summary
from campaigns._terminal.console import Console, Progress, abridged
from campaigns._terminal.interrupt import Interrupt

_SAVE_SECONDS = 2.0
# A batch whose process dies this often is split into its cells; a lone cell fails at twice as many.
_CRASHES = 3
# One that the cluster loses this often in other ways ends the campaign.
_LOSSES = 8
# With many workers, batches grow until they take at most this share of the driver's time.
_BUSY_SHARE, _LONGEST_SECONDS = 0.3, 120
_UNDECLARED_FILES = (
    "Warning: your code in {cell} opens {files}, which is not sent to workers. "
    "Name it in an option, or list it under `files:` in the YAML file."
)
_CHANGED_FILE = (
    "{file} has changed while the campaign ran, or differs between nodes, so the trials that read it since were not "
    "kept. Run the command again, and name the file in an option or under `files:` so that it is sent to workers."
)


class Driver:
    """The state of one run of a campaign."""

    def __init__(self, plan: Plan, store: Store, console: Console, interrupt: Interrupt) -> None:
        self._plan, self._store, self._console, self._interrupt = plan, store, console, interrupt
        self._began = time.monotonic()
        self.records = store.records(console.note)
        self.ledgers: dict[str, Ledger] = {}
        self._cells: dict[str, Cell] = {}
        self._chains = Chains([])
        self._changed: set[str] = set()
        self._crashes: Counter[tuple[str, int]] = Counter()
        self._losses: Counter[tuple[str, int]] = Counter()
        self._told_of_files: set[str] = set()
        self._computed, self._told_of_loss = 0, -1e9

    @property
    def goes_on(self) -> bool:
        """Whether a cell needs trials, there is time left, and no signal has come."""
        is_open = any(not ledger.reason for ledger in self.ledgers.values())
        return is_open and not self._interrupt.signal and self._seconds_left > 0

    @property
    def _seconds_left(self) -> float:
        return (self._plan.time_budget or float("inf")) - (time.monotonic() - self._began)

    def resume(self) -> None:
        """Count what is stored, and bring the records in line with it."""
        self._store.mark_abandoned(self.records)
        plan, store = self._plan, self._store
        recognition = Recognition(plan, self._console.note)
        self.records = recognition.upgraded(store, self.records, write=True)
        merged = {}
        if plan.shard:
            whole = store.whole()
            merged = recognition.upgraded(whole, whole.records(lambda message: None), write=False)
        chosen, superseded = match_records(plan, self.records, store.cell_ids(), self._console.note)
        for record in superseded:
            self._save(record)
        will_be_merged = bool(plan.shard or store.shards())
        for job, record in zip(plan.jobs, chosen, strict=True):
            record = replace(record, aliases=recognition.aliases(record.key))
            if will_be_merged:  # a merge keeps the code that was asked for last
                record = replace(record, chosen_at=time.time())
            share = None
            if plan.shard:
                share = share_left(plan.shard, job, merged.values())
                record = replace(record, opened=present_files(job.cell, merged.values()) | record.opened)
            wanted = [each.name for each in job.cell.listed]
            self.ledgers[record.id] = Ledger(record, self._store, self._console.note, wanted, share)
            self._cells[record.id] = job.cell
        self._chains = Chains(self.ledgers.values())
        with self._interrupt.abandonable():
            self._chains.resume()
        if self._interrupt.signal:  # what is half counted must not replace the records
            self.ledgers.clear()
            return
        self._changed = set(self.ledgers)
        self._save_changed()
        self._tell_of_stored()

    def _tell_of_stored(self) -> None:
        ledgers, note = self.ledgers.values(), self._console.note
        if behind := sum(ledger.behind for ledger in ledgers):
            note(f"{behind:,} stored trials lack a metric that is new or edited, and are computed again for it.")
        if any(self.records[each.id].summed and each.keep < each.rule.keep_trials for each in ledgers):
            note("Cells that have sums already keep as many rows as they have, whatever keep_trials says.")
        if self._store.shards() and self.goes_on:
            note("This campaign has shards, whose trials count only after python -m campaigns.merge.")
        for ledger in ledgers:
            self._warn_of_files(ledger)
        for message in self._plan.notes:
            self._console.note(message)
        title = f"Campaign {self._plan.campaign}"
        if self._plan.shard:
            title += f", shard {self._plan.shard}"
        self._console.begin(title, len(self._plan.jobs), sum(ledger.stored for ledger in ledgers))

    def run(self, executor: Executor) -> Iterator[Progress]:
        """Work until all cells have stopped, the time is up, or a signal comes."""
        plan = self._plan
        ledgers = list(self.ledgers.values())
        batcher = Batcher(
            ledgers,
            self._cells,
            self._chains,
            size=plan.batch_size,
            seconds=plan.batch_seconds,
            workspace=plan.workspace,
        )
        next_save, cost = time.monotonic() + _SAVE_SECONDS, 0.0
        yield (progress := self._progress(executor.workers))
        while self.goes_on:
            # Asked here and not after the wait: a signal that ends the cluster too would leave the question hanging.
            workers = executor.workers
            # Batches shrink towards the end, so that all workers finish together.
            longest = min(self._seconds_left / 2, (progress.seconds_left or 1e9) / 3)
            began, handled = time.monotonic(), 0
            while executor.room > 0 and (batch := batcher.take(longest)):
                executor.submit(batch)
                handled += 1
            busy, ended = time.monotonic() - began, executor.collect()
            began = time.monotonic()
            for batch, result in ended:
                batcher.give_back(batch)
                if isinstance(result, Lost):
                    self._lose(batch, result, batcher)
                else:
                    self._receive(batch, result)
            if handled := handled + len(ended):  # each batch is handled twice: on its way out, and back
                latest = 2 * (busy + time.monotonic() - began) / handled
                cost += (latest - cost) * min(handled / 50, 1)
                batcher.seconds = max(plan.batch_seconds, min(workers * cost / _BUSY_SHARE, _LONGEST_SECONDS))
            self._changed |= {ledger.id for ledger in self._chains.settle()}
            if (began := time.monotonic()) > next_save:
                self._save_changed()
                next_save = time.monotonic() + max(_SAVE_SECONDS, min(10 * (time.monotonic() - began), 60))
            yield (progress := self._progress(workers))

    def close(self, *, failed: bool) -> None:
        """Write the final records and the summary."""
        on_time = not failed and not self._interrupt.signal
        final = [ledger.record("time_budget" if on_time else INTERRUPTED) for ledger in self.ledgers.values()]
        unsaved = [record for record in final if record != self.records.get(record.id)]
        self.records |= {record.id: record for record in final}
        for ledger in self.ledgers.values():
            ledger.save_sums()
            if on_time:
                ledger.compact()
        for record in unsaved:
            self._store.save(record, durable=not self._interrupt.signal)
        with suppress(OSError) if failed else nullcontext():
            if not self._plan.shard:
                write_summary(self._store, self.records.values())

    def _save(self, record: Record) -> None:
        if record != self.records.get(record.id):
            self._store.save(record)
            self.records[record.id] = record

    def _save_changed(self) -> None:
        for ledger in (each for name, each in self.ledgers.items() if name in self._changed):
            ledger.save_sums()
            if ledger.reason:  # before its record tells MLflow's mirror to read the files
                ledger.compact()
            self._save(ledger.record())
        self._changed.clear()

    def _receive(self, batch: Batch, outcome: Outcome) -> None:
        if outcome.refusal:
            raise CampaignError(outcome.refusal)
        spoilt = {name for name, files in outcome.opened.items() if not self._accept_files(name, files, batch.start)}
        for name, result in (outcome.rows | outcome.blocks).items():
            if name in spoilt:
                continue
            ledger, seconds = self.ledgers[name], outcome.seconds[name]
            ledger.add(result)
            ledger.seconds = seconds if ledger.seconds is None else (ledger.seconds + seconds) / 2
            self._computed += len(result["trial"]) if isinstance(result, dict) else result.stop - result.start
        for name, (trial, message) in outcome.failures.items():
            self._fail(name, trial, message)
        self._changed |= set(outcome.seconds)

    def _accept_files(self, name: str, files: set[tuple[str, str]], start: int) -> bool:
        """Record the undeclared `files` that a batch has read. Fail the cell if its other trials read other content."""
        ledger = self.ledgers[name]
        declared = {portable(path): checksum for path, checksum in self._cells[name].data_files.items()}
        opened = dict(ledger.opened)
        for path, checksum in sorted(files):
            file = portable(path)
            if file in declared or opened.setdefault(file, checksum) != checksum:
                self._fail(name, start, _CHANGED_FILE.format(file=file))
                return False
        ledger.credit_files(opened)
        self._warn_of_files(ledger)
        return True

    def _warn_of_files(self, ledger: Ledger) -> None:
        if files := sorted(ledger.opened.keys() - self._told_of_files):
            self._told_of_files.update(files)
            self._console.note(_UNDECLARED_FILES.format(cell=ledger.name, files=abridged(files)))

    def _fail(self, name: str, trial: int, message: str) -> None:
        self.ledgers[name].fail(trial, message)
        self.ledgers[name].count_stored()
        self._changed.add(name)

    def _lose(self, batch: Batch, lost: Lost, batcher: Batcher) -> None:
        if self._interrupt.signal:
            return
        self._losses[place := (min(batch.cells), batch.start)] += not lost.crashed
        if self._losses[place] >= _LOSSES:
            raise CampaignError(f"the cluster has lost the same batch {_LOSSES} times: {lost.cause}")
        # A node takes many batches with it.
        if time.monotonic() - self._told_of_loss > 5:
            self._told_of_loss = time.monotonic()
            self._console.note(f"Lost trials from {batch.start} on ({lost.cause}); they will be run again.")
        for name in batch.cells if lost.crashed else ():
            self._crashes[name, batch.start] += 1
            if len(batch.cells) > 1 and self._crashes[name, batch.start] >= _CRASHES:
                batcher.separate(batch)
            elif self._crashes[name, batch.start] >= 2 * _CRASHES:
                message = f"its worker keeps dying between here and trial {batch.stop - 1} ({lost.cause})"
                self._fail(name, batch.start, message)

    def _progress(self, workers: int) -> Progress:
        ledgers = self.ledgers.values()
        known = [ledger.seconds for ledger in ledgers if ledger.seconds is not None]
        left = None
        if known:
            usual = sum(known) / len(known)
            work = sum((ledger.limit - ledger.tally.trials) * (ledger.seconds or usual) for ledger in ledgers)
            left = min(work / max(workers, 1), self._seconds_left)
        return Progress(
            counted=sum(ledger.tally.trials - ledger.first for ledger in ledgers),
            total=sum(ledger.limit - ledger.first for ledger in ledgers),
            computed=self._computed,
            cells_done=sum(bool(ledger.reason) for ledger in ledgers),
            cells=len(ledgers),
            workers=workers,
            elapsed=time.monotonic() - self._began,
            seconds_left=left,
        )
