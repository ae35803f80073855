"""The driver, which is the only process that writes: it hands out batches, and stores and counts their results."""

from __future__ import annotations

import math
import os
import time
from collections.abc import Callable, Iterable, Iterator
from dataclasses import replace

from campaigns._cells.cell import Cell
from campaigns._config.plan import Plan
from campaigns._execution.batching import Batcher
from campaigns._execution.chains import Chains
from campaigns._execution.checking import Check
from campaigns._execution.executors import Executor, InProcess, Lost
from campaigns._execution.ledger import Ledger
from campaigns._execution.losses import Losses
from campaigns._execution.matching import Findings, match_records, present_files, remaining_range
from campaigns._execution.recognition import Recognition
from campaigns._execution.worker import Batch, Outcome
from campaigns._plugins.attachments import portable
from campaigns._statistics.blocks import Block
from campaigns._storage.records import INTERRUPTED, TIME_BUDGET, Record, with_snr_warnings
from campaigns._storage.sources import keep_sources
from campaigns._storage.store import Store
from campaigns._storage.summary import write_summary
from campaigns._support.errors import CampaignError
from campaigns._terminal.console import Console, Progress, abridged
from campaigns._terminal.interrupt import Interrupt

# The pause between two savings of the records is this many times as long as the last one took, within these limits.
_PAUSE_PER_SAVE_TIME = 10
_MIN_SAVE_PAUSE_SECONDS = 2.0
_MAX_SAVE_PAUSE_SECONDS = 60.0

_UNDECLARED_FILES = (
    "Warning: your code in {cell} opens {files}, which is not sent to workers. "
    "Name it in an option, or list it under `files:` in the YAML file."
)
_TOO_LARGE = "The results folder keeps no copy of {files}, for its size. Keep it yourself, to recompute cells later."
_CHANGED_FILE = (
    "{file} has changed while the campaign ran, or differs between nodes, so the trials that read it since were not "
    "kept. Run the command again, and name the file in an option or under `files:` so that it is sent to workers."
)


class Driver:
    """One run of a campaign. Call `resume`, then `run` with one executor after another, and then `close`.

    Attributes:
        records: The records of all stored cells by id, including those that are not in the plan.
        ledgers: The ledgers of the plan's cells by id.
    """

    def __init__(self, plan: Plan, store: Store, console: Console, interrupt: Interrupt) -> None:
        self._plan = plan
        self._store = store
        self._console = console
        self._interrupt = interrupt
        self._start_time = time.monotonic()
        self.records = store.records(console.note)
        self.ledgers: dict[str, Ledger] = {}
        self._cells: dict[str, Cell] = {}
        self._chains = Chains([])
        self._losses = Losses(console.note, self._fail)
        self._changed_ids: set[str] = set()
        self._reported_files: set[str] = set()
        self._reported_warnings: set[str] = set()
        self._computed_trials = 0

    @property
    def should_continue(self) -> bool:
        """Whether a cell needs trials, there is time left, and no signal has come."""
        needs_trials = any(not ledger.reason for ledger in self.ledgers.values())
        return needs_trials and not self._interrupt.signal and self._budget_left > 0

    @property
    def _elapsed(self) -> float:
        return time.monotonic() - self._start_time

    @property
    def _budget_left(self) -> float:
        """The seconds that are left of the time budget, or infinity if there is none."""
        return (self._plan.time_budget or math.inf) - self._elapsed

    def resume(self, executors: Callable[[bool], Iterable[Executor]] | None = None) -> None:
        """Count the trials that are stored, and bring the records in line with them.

        `executors` returns where users' code is checked, given whether trials of that code will be computed anyway.
        By default that is this process.
        """
        self._store.mark_abandoned(self.records)
        self._open_ledgers(executors or (lambda will_compute: [InProcess(self._interrupt)]))
        self._chains = Chains(self.ledgers.values())
        with self._interrupt.abandonable():
            self._chains.resume()
        if self._interrupt.signal:  # an unfinished count must not replace the records
            self.ledgers.clear()
            return
        self._changed_ids = set(self.ledgers)
        self._save_changed()
        self._announce()

    def _open_ledgers(self, executors: Callable[[bool], Iterable[Executor]]) -> None:
        """Find or create the record of each of the plan's cells, and open a ledger on it."""
        plan = self._plan
        store = self._store
        note = self._console.note
        recognition = Recognition(plan)
        self.records = recognition.upgraded(store, self.records, write=True)
        merged_records = {}
        if plan.shard:
            whole = store.whole()
            merged_records = recognition.upgraded(whole, whole.records(lambda message: None), write=False)

        stored = [*self.records.values(), *merged_records.values()]
        check = Check(plan, stored, self._interrupt, recognition.doubtful_keys)
        findings = check.run(executors(check.will_compute), note)
        if self._interrupt.signal:
            return

        chosen, superseded = match_records(plan, self.records, store.cell_ids(), self._console.note_once, findings)
        for record in superseded:
            self._save(record)

        sources, too_large = keep_sources(store.whole().folder, (job.cell for job in plan.jobs), plan.config_files)
        if too_large:
            note(_TOO_LARGE.format(files=abridged(too_large)))

        will_be_merged = bool(plan.shard or store.shards())
        for job, record in zip(plan.jobs, chosen, strict=True):
            record = replace(record, aliases=recognition.aliases(record.key), sources=sources)
            if will_be_merged:  # a merge keeps the code that was asked for last
                record = replace(record, chosen_at=time.time())
            shard_range = None
            if plan.shard:
                found = findings.get(record.key, Findings())
                shard_range = remaining_range(plan.shard, job, merged_records.values(), found)
                known_files = present_files(job.cell, merged_records.values())
                record = replace(record, opened=known_files | record.opened)
            wanted = [metric.name for metric in job.cell.listed]
            self.ledgers[record.id] = Ledger(record, store, note, wanted, shard_range)
            self._cells[record.id] = job.cell

    def _announce(self) -> None:
        """Print the notes on what is stored, and then the campaign's title."""
        ledgers = self.ledgers.values()
        note = self._console.note
        repeated = sum(ledger.trials_to_repeat for ledger in ledgers)
        if repeated:
            note(f"{repeated:,} stored trials lack a metric that is new or edited, and are computed again for it.")
        if any(self.records[ledger.id].summed and ledger.keep < ledger.rule.keep_trials for ledger in ledgers):
            note("The new keep_trials does not apply to cells that have already stored sums.")
        if self._store.shards() and self.should_continue:
            note("This campaign has shards, whose trials count only after python -m campaigns.merge.")
        for ledger in ledgers:
            self._warn_of_files(ledger)
        for message in self._plan.notes:
            note(message)

        if self._plan.search:
            return
        title = f"Campaign {self._plan.campaign}"
        if self._plan.shard:
            title += f", shard {self._plan.shard}"
        self._console.begin(title, len(self._plan.jobs), sum(ledger.stored for ledger in ledgers))

    def run(self, executor: Executor, longest_seconds: float = math.inf) -> Iterator[Progress]:
        """Work until all cells have stopped, the time is up, or a signal comes. Yield the progress after each step.

        No batch is planned to take more than `longest_seconds`.
        """
        batcher = Batcher(
            list(self.ledgers.values()),
            self._cells,
            self._chains,
            size=self._plan.batch_size,
            seconds=self._plan.batch_seconds,
            workspace=self._plan.workspace,
        )
        next_save_time = time.monotonic() + _MIN_SAVE_PAUSE_SECONDS
        progress = self._progress(executor.workers)
        yield progress
        while self.should_continue:
            # This is asked before the wait, because it would hang after a signal that has ended the cluster too.
            workers = executor.workers
            # Batches shrink towards the end, so that all workers finish together and within the time budget.
            max_seconds = min(longest_seconds, self._budget_left / 2, (progress.seconds_left or math.inf) / 3)
            self._exchange_batches(executor, batcher, workers, max_seconds)
            self._changed_ids |= {ledger.id for ledger in self._chains.settle()}

            now = time.monotonic()
            if now > next_save_time:
                self._save_changed()
                next_save_time = time.monotonic() + _save_pause(time.monotonic() - now)
            progress = self._progress(workers)
            yield progress

    def _exchange_batches(self, executor: Executor, batcher: Batcher, workers: int, max_seconds: float) -> None:
        """Submit as many batches as there is room for, wait briefly, and take in those that have ended."""
        submit_start = time.monotonic()
        submitted = 0
        while executor.room > 0:
            batch = batcher.take(max_seconds)
            if batch is None:
                break
            executor.submit(batch)
            submitted += 1
        busy_seconds = time.monotonic() - submit_start

        ended = executor.collect()

        receive_start = time.monotonic()
        for batch, result in ended:
            batcher.give_back(batch)
            if not isinstance(result, Lost):
                self._receive(batch, result)
            elif not self._interrupt.signal:
                self._losses.handle(batch, result, batcher)
        busy_seconds += time.monotonic() - receive_start
        batcher.adapt(busy_seconds, submitted + len(ended), workers)

    def close(self, *, failed: bool) -> None:
        """Write the final records and the summary. `failed` tells whether an error has ended the run."""
        is_regular_end = not failed and not self._interrupt.signal
        # After a regular end, only the time budget can have left a cell unfinished.
        early_end = TIME_BUDGET if is_regular_end else INTERRUPTED
        final_records = [ledger.record(early_end) for ledger in self.ledgers.values()]
        final_records = with_snr_warnings(final_records, self.records.values())
        unsaved = [record for record in final_records if record != self.records.get(record.id)]
        self.records |= {record.id: record for record in final_records}

        for ledger in self.ledgers.values():
            ledger.save_sums()
            if is_regular_end:
                ledger.compact()
        for record in unsaved:
            self._store.save(record, durable=not self._interrupt.signal)
        if not self._plan.shard:
            try:
                write_summary(self._store, self.records.values())
            except OSError:
                if not failed:  # otherwise the first error is the one to report
                    raise

    def _save(self, record: Record) -> None:
        if record != self.records.get(record.id):
            self._store.save(record)
            self.records[record.id] = record

    def _save_changed(self) -> None:
        """Store the sums and the records of the cells that have changed since the last call."""
        for cell_id, ledger in self.ledgers.items():
            if cell_id not in self._changed_ids:
                continue
            ledger.save_sums()
            if ledger.reason:  # compact before the record tells MLflow's mirror to read the files
                ledger.compact()
            self._save(ledger.record())
        self._changed_ids.clear()

    def _receive(self, batch: Batch, outcome: Outcome) -> None:
        """Pass the results and failures of a batch to the ledgers of its cells."""
        if outcome.refusal:
            raise CampaignError(outcome.refusal)
        for warning in sorted(outcome.warnings - self._reported_warnings):
            self._console.note(warning)
        self._reported_warnings |= outcome.warnings

        rejected_ids = set()
        for cell_id, files in outcome.opened.items():
            if not self._accept_files(cell_id, files, batch.start):
                rejected_ids.add(cell_id)

        for cell_id, result in (outcome.rows | outcome.blocks).items():
            if cell_id in rejected_ids:
                continue
            ledger = self.ledgers[cell_id]
            if cell_id in outcome.digests and not ledger.reason:
                ledger.record_digests(outcome.digests[cell_id])
            ledger.add(result)
            seconds = outcome.seconds[cell_id]
            ledger.seconds = seconds if ledger.seconds is None else (ledger.seconds + seconds) / 2
            if isinstance(result, Block):
                self._computed_trials += result.stop - result.start
            else:
                self._computed_trials += len(result["trial"])

        for cell_id, (trial, message) in outcome.failures.items():
            self._fail(cell_id, trial, message)
        self._changed_ids |= set(outcome.seconds)

    def _accept_files(self, cell_id: str, files: set[tuple[str, str]], start: int) -> bool:
        """Record the paths and checksums of the undeclared `files` that a batch has read, and return True.

        If the cell's other trials have read other content, let it fail at trial `start` and return False.
        """
        ledger = self.ledgers[cell_id]
        declared = {portable(path) for path in self._cells[cell_id].data_files}
        opened = dict(ledger.opened)
        for path, checksum in sorted(files):
            file = portable(path)
            # A worker reports a declared file only if its content is not the declared one.
            if file in declared or opened.get(file, checksum) != checksum:
                self._fail(cell_id, start, _CHANGED_FILE.format(file=file))
                return False
            opened[file] = checksum
        ledger.record_files(opened)
        self._warn_of_files(ledger)
        return True

    def _warn_of_files(self, ledger: Ledger) -> None:
        """Warn of the undeclared files that a cell reads, but only once of each file."""
        files = sorted(filter(os.path.exists, ledger.opened.keys() - self._reported_files))
        if files:
            self._reported_files.update(files)
            self._console.note(_UNDECLARED_FILES.format(cell=ledger.name, files=abridged(files)))

    def _fail(self, cell_id: str, trial: int, message: str) -> None:
        ledger = self.ledgers[cell_id]
        ledger.fail(trial, message)
        ledger.count_stored()
        self._changed_ids.add(cell_id)

    def _progress(self, workers: int) -> Progress:
        ledgers = self.ledgers.values()
        return Progress(
            counted=sum(ledger.tally.trials - ledger.first for ledger in ledgers),
            total=sum(ledger.limit - ledger.first for ledger in ledgers),
            computed=self._computed_trials,
            cells_done=sum(1 for ledger in ledgers if ledger.reason),
            cells=len(ledgers),
            workers=workers,
            elapsed=self._elapsed,
            seconds_left=self._estimated_seconds_left(workers),
        )

    def _estimated_seconds_left(self, workers: int) -> float | None:
        """Return the time to the end, or None if no cell has been timed. An untimed cell counts as an average one."""
        measured = [ledger.seconds for ledger in self.ledgers.values() if ledger.seconds is not None]
        if not measured:
            return None
        average = sum(measured) / len(measured)
        work_seconds = 0.0
        for ledger in self.ledgers.values():
            trials_left = ledger.limit - ledger.tally.trials
            work_seconds += trials_left * (ledger.seconds or average)
        return min(work_seconds / max(workers, 1), self._budget_left)


def _save_pause(save_seconds: float) -> float:
    """Return the seconds until the records are saved again, after saving them has taken `save_seconds`."""
    pause = _PAUSE_PER_SAVE_TIME * save_seconds
    return max(_MIN_SAVE_PAUSE_SECONDS, min(pause, _MAX_SAVE_PAUSE_SECONDS))
