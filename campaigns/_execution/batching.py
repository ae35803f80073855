"""The choice of the trials to run next, and of the size of a batch."""

from __future__ import annotations

import math
import sys
from collections import defaultdict, deque
from collections.abc import Mapping, Sequence

from campaigns._cells.cell import Cell
from campaigns._execution.chains import Chains
from campaigns._execution.ledger import Ledger, Span
from campaigns._execution.worker import MOST_BYTES, Batch
from campaigns._plugins.workspace import Workspace

# These are enough cells to make the shared draw cheap, and few enough that each one's file holds many trials.
_CELLS_PER_BATCH = 12
# A cell that has not been timed has at most this many trials in a batch.
_MAX_UNTIMED_TRIALS = 8
# It also has at most this many batches running, or a large cluster would flood the driver with tiny ones.
_MAX_UNTIMED_BATCHES = 8
# Towards the end of a campaign batches shrink, but not below this time.
_MIN_BATCH_SECONDS = 0.2
# A batch on a GPU may have to start a process and load its weights, so it should take at least this long.
_MIN_GPU_BATCH_SECONDS = 30
# A cell with a target wastes the trials beyond its stop, so a batch adds at most this fraction to its trials.
_MAX_GROWTH_WITH_TARGET = 0.25
# This many trials are always allowed, however.
_MIN_TRIALS_WITH_TARGET = 25

# With many workers, batches grow until handling them takes at most this fraction of the driver's time.
_MAX_DRIVER_LOAD = 0.3
# They do not grow beyond this time.
_MAX_GROWN_SECONDS = 120
# The driver's time per batch is a moving average over about this many submissions and results.
_OVERHEAD_WINDOW = 50


class Batcher:
    """Hands out batches in turn over all cells, so that they advance together.

    Cells that have the same random draws form bundles. A batch is a range of trials for the cells of one bundle.

    Args:
        size: The number of trials in a batch, or None to choose it from `seconds`.
        seconds: How long a batch should take.
    """

    def __init__(
        self,
        ledgers: Sequence[Ledger],
        cells: Mapping[str, Cell],
        chains: Chains,
        *,
        size: int | None,
        seconds: float,
        workspace: Workspace | None = None,
    ) -> None:
        self._cells = cells
        self._chains = chains
        self._size = size
        self._workspace = workspace
        self._requested_seconds = seconds
        self._target_seconds = seconds
        self._overhead_seconds = 0.0
        self._running: dict[str, set[Span]] = defaultdict(set)

        self._by_algo: dict[str, list[Ledger]] = defaultdict(list)
        by_draws = defaultdict(list)
        for ledger in ledgers:
            if not ledger.reason:
                cell = cells[ledger.id]
                # An estimator that takes lists needs long batches, and no other cell should wait for its resources.
                by_draws[cell.draws, cell.trials_per_call, tuple(sorted(cell.resources.items()))].append(ledger)
                self._by_algo[cell.settings["algo"]].append(ledger)
        self._bundles: deque[list[Ledger]] = deque()
        for group in by_draws.values():
            count = math.ceil(len(group) / _CELLS_PER_BATCH)
            self._bundles += [group[index::count] for index in range(count)]

    def take(self, max_seconds: float) -> Batch | None:
        """Return the next batch, which takes at most `max_seconds` if possible, or None if all are handed out."""
        for _ in range(len(self._bundles)):
            bundle = [ledger for ledger in self._bundles.popleft() if not ledger.reason]
            if not bundle:
                continue
            self._bundles.append(bundle)
            batch = self._take_from(bundle, max_seconds)
            if batch:
                return batch
        return None

    def _take_from(self, bundle: list[Ledger], max_seconds: float) -> Batch | None:
        """Return a batch of the earliest trials that a bundle lacks, for all of its cells that lack them."""
        gaps: dict[Ledger, Span] = {}
        for ledger in filter(self._may_have_more, bundle):
            gap = ledger.next_gap(self._running[ledger.id])
            if gap:
                gaps[ledger] = gap
        if not gaps:
            return None

        start = min(gap.start for gap in gaps.values())
        members = [ledger for ledger, gap in gaps.items() if gap.start == start]
        member_stops = [gaps[ledger].stop for ledger in members]
        # Ending where another cell's gap begins lets the two share their draws from there on.
        later_starts = [gap.start for gap in gaps.values() if gap.start > start]
        stop = min(start + self._trial_count(members, start, max_seconds), *member_stops, *later_starts)
        for ledger in members:
            self._running[ledger.id].add(Span(start, stop))

        cells = {ledger.id: self._cells[ledger.id] for ledger in members}
        codes = {cell_id: cell.code for cell_id, cell in cells.items()}
        summed = frozenset(ledger.id for ledger in members if start >= ledger.keep)
        workspace = self._workspace if any(cell.has_plug_ins for cell in cells.values()) else None
        return Batch(cells, codes, start, stop, summed, workspace)

    def _may_have_more(self, ledger: Ledger) -> bool:
        """Return whether a cell may get another batch now."""
        is_untimed = ledger.seconds is None and not self._size
        if is_untimed and len(self._running[ledger.id]) >= _MAX_UNTIMED_BATCHES:
            return False
        return self._chains.may_run(ledger)

    def give_back(self, batch: Batch) -> None:
        """Note that a batch is no longer running. Any of its trials that were not stored are handed out again."""
        for cell_id in batch.cells:
            self._running[cell_id].discard(Span(batch.start, batch.stop))

    def separate(self, batch: Batch) -> None:
        """Run the batch's cells apart from now on, to find the one that kills its worker."""
        remainders = []
        singles = []
        for bundle in self._bundles:
            remainders.append([ledger for ledger in bundle if ledger.id not in batch.cells])
            singles += [[ledger] for ledger in bundle if ledger.id in batch.cells]
        self._bundles = deque(remainders + singles)

    def adapt(self, busy_seconds: float, events: int, workers: int) -> None:
        """Lengthen the batches if the driver could not keep up with its `workers` otherwise.

        The driver has just spent `busy_seconds` on some `events`. Each batch makes two: its submission and its result.
        If a batch costs the driver c seconds and a worker T seconds, the driver's load is workers · c / T.
        """
        if events == 0:
            return
        latest_overhead = 2 * busy_seconds / events
        weight = min(events / _OVERHEAD_WINDOW, 1)
        self._overhead_seconds += weight * (latest_overhead - self._overhead_seconds)
        needed_seconds = min(workers * self._overhead_seconds / _MAX_DRIVER_LOAD, _MAX_GROWN_SECONDS)
        self._target_seconds = max(self._requested_seconds, needed_seconds)

    def _trial_count(self, members: list[Ledger], start: int, max_seconds: float) -> int:
        """Return the number of trials for a batch of these cells that begins at trial `start`."""
        limit = sys.maxsize
        row_bytes = sum(self._cells[ledger.id].row_bytes for ledger in members if start < ledger.keep)
        if row_bytes:
            limit = max(MOST_BYTES // row_bytes, 1)
        if self._size:
            return min(self._size, limit)

        one_call = min(self._cells[members[0].id].trials_per_call, limit)
        for ledger in members:
            if ledger.seconds is None:
                limit = min(limit, _MAX_UNTIMED_TRIALS)
            if ledger.rule.targets:
                surely_needed = ledger.rule.min_trials - start
                growth = int(start * _MAX_GROWTH_WITH_TARGET)
                limit = min(limit, max(surely_needed, growth, _MIN_TRIALS_WITH_TARGET))

        target_seconds = self._target_seconds
        if "GPU" in self._cells[members[0].id].resources:
            target_seconds = max(target_seconds, _MIN_GPU_BATCH_SECONDS)
        batch_seconds = min(target_seconds, max(max_seconds, _MIN_BATCH_SECONDS))
        trial_seconds = sum(self._seconds_per_trial(ledger) for ledger in members)
        fitting = int(batch_seconds / max(trial_seconds, 1e-6))
        return max(min(limit, fitting) // one_call, 1) * one_call

    def _seconds_per_trial(self, ledger: Ledger) -> float:
        """Return a cell's measured time per trial, or one scaled from another cell of its algorithm, or infinity."""
        cell = self._cells[ledger.id]
        for timed in (ledger, *self._by_algo[cell.settings["algo"]]):
            if timed.seconds:
                return timed.seconds * cell.memory / self._cells[timed.id].memory
        return math.inf
