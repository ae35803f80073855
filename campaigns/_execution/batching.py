"""Which trials to run next, and how many at once."""

from __future__ import annotations

import math
from collections import defaultdict, deque
from collections.abc import Mapping, Sequence

from campaigns._cells.cell import Cell
from campaigns._execution.chains import Chains
from campaigns._execution.ledger import Ledger
from campaigns._execution.worker import MOST_BYTES, Batch
from campaigns._plugins.workspace import Workspace

# Enough cells to make the shared draw cheap, few enough that each one's file holds many trials.
_CELLS_PER_BATCH = 12
# Until a cell has been timed its batches are tiny, and a large cluster would bury the driver in those.
_MOST_PROBES, _MOST_GUESSED = 8, 8
_SHORTEST_SECONDS = 0.2


class Batcher:
    """Hands out batches in turn over all cells, so that they advance together."""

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
        self._cells, self._chains, self._size = cells, chains, size
        self._workspace = workspace
        #: How long a batch should take.
        self.seconds = seconds
        self._running: dict[str, set[tuple[int, int]]] = defaultdict(set)
        self._by_algo: dict[str, list[Ledger]] = defaultdict(list)
        by_draws = defaultdict(list)
        for ledger in ledgers:
            if not ledger.reason:
                by_draws[cells[ledger.id].draws].append(ledger)
                self._by_algo[cells[ledger.id].settings["algo"]].append(ledger)
        self._bundles: deque[list[Ledger]] = deque()
        for group in by_draws.values():
            count = math.ceil(len(group) / _CELLS_PER_BATCH)
            self._bundles += [group[index::count] for index in range(count)]

    def take(self, longest: float) -> Batch | None:
        """The next batch, of at most `longest` seconds if that can be helped; None if all are handed out."""
        for _ in range(len(self._bundles)):
            bundle = [ledger for ledger in self._bundles.popleft() if not ledger.reason]
            if not bundle:
                continue
            self._bundles.append(bundle)
            ready = filter(self._may_have_more, bundle)
            gaps = [(gap, ledger) for ledger in ready if (gap := ledger.next_gap(self._running[ledger.id]))]
            if not gaps:
                continue
            start = min(gap[0] for gap, _ in gaps)
            members = [ledger for gap, ledger in gaps if gap[0] == start]
            # Ending where another cell's gap begins lets the two share their draws from there on.
            stop = min(gap[1] if gap[0] == start else gap[0] for gap, _ in gaps)
            stop = min(stop, start + self._trials(members, start, longest))
            for ledger in members:
                self._running[ledger.id].add((start, stop))
            cells = {ledger.id: self._cells[ledger.id] for ledger in members}
            summed = frozenset(ledger.id for ledger in members if start >= ledger.keep)
            codes = {name: cell.code for name, cell in cells.items()}
            workspace = self._workspace if any(cell.has_plug_ins for cell in cells.values()) else None
            return Batch(cells, codes, start, stop, summed, workspace)
        return None

    def _may_have_more(self, ledger: Ledger) -> bool:
        probing = ledger.seconds is None and not self._size
        return self._chains.may_run(ledger) and not (probing and len(self._running[ledger.id]) >= _MOST_PROBES)

    def give_back(self, batch: Batch) -> None:
        """The batch is no longer running. What of it was not stored will be handed out again."""
        for name in batch.cells:
            self._running[name].discard((batch.start, batch.stop))

    def separate(self, batch: Batch) -> None:
        """Run the batch's cells apart from now on, to find the one that kills its worker."""
        bundles = list(self._bundles)
        self._bundles = deque([ledger for ledger in bundle if ledger.id not in batch.cells] for bundle in bundles)
        self._bundles += [[ledger] for bundle in bundles for ledger in bundle if ledger.id in batch.cells]

    def _trials(self, members: list[Ledger], start: int, longest: float) -> int:
        row_bytes = sum(self._cells[ledger.id].row_bytes for ledger in members if start < ledger.keep)
        most = max(MOST_BYTES // row_bytes, 1) if row_bytes else 1 << 62
        if self._size:
            return min(self._size, most)
        each = sum(map(self._seconds_of, members))
        if any(ledger.seconds is None for ledger in members):
            most = min(most, _MOST_GUESSED)
        for ledger in members:
            if ledger.rule.targets:  # trials past the stop are wasted
                most = min(most, max(ledger.rule.min_trials - start, start // 4, 25))
        seconds = min(self.seconds, max(longest, _SHORTEST_SECONDS))
        return max(1, min(most, int(seconds / max(each, 1e-6))))

    def _seconds_of(self, ledger: Ledger) -> float:
        """Per trial: as measured, or guessed from another cell of its algorithm, or else infinity."""
        cell = self._cells[ledger.id]
        timed = next((each for each in (ledger, *self._by_algo[cell.settings["algo"]]) if each.seconds), None)
        return timed.seconds * cell.memory / self._cells[timed.id].memory if timed and timed.seconds else math.inf
