"""The real driver and store against a thousand simulated workers. Ray's own cost per task is not in it."""

from __future__ import annotations

import heapq
import itertools
import pickle
import tempfile
import time
from collections import deque
from collections.abc import Iterator
from dataclasses import replace
from pathlib import Path

import numpy as np
import psutil

from campaigns._config.overrides import split_overrides
from campaigns._config.plan import make_plan
from campaigns._execution.driver import Driver
from campaigns._execution.executors import Lost
from campaigns._execution.worker import Batch, Outcome, run_batch
from campaigns._storage.store import Store
from campaigns._terminal.console import Console
from campaigns._terminal.interrupt import Interrupt
from campaigns.benchmark import Measure

_WORKERS = 1000
# The number of real trials whose results the simulated workers repeat.
_SAMPLE = 200


class _Fleet:
    """Workers that take as long as real ones would, and then return copies of one real batch's results."""

    workers = _WORKERS

    def __init__(self) -> None:
        self._real: list[Outcome] = []
        self._queued: deque[tuple[float, Batch]] = deque()
        self._running: list[tuple[float, int, Batch]] = []
        self._ended: list[Batch] = []
        self._idle = [0.0] * _WORKERS  # since when each worker has been idle
        self._order = itertools.count()
        self._rng = np.random.default_rng(0)
        #: When each batch began and ended.
        self.spans: list[tuple[float, float]] = []

    @property
    def room(self) -> int:
        return 2 * _WORKERS - len(self._queued) - len(self._running) - len(self._ended)

    def submit(self, batch: Batch) -> None:
        if not self._real:
            kinds = (frozenset[str](), frozenset(batch.cells))
            self._real = [run_batch(replace(batch, start=0, stop=_SAMPLE, summed=summed)) for summed in kinds]
        pickle.dumps(batch)
        self._queued.append((time.monotonic(), batch))

    def collect(self) -> list[tuple[Batch, Outcome | Lost]]:
        time.sleep(0.01)
        self._advance(time.monotonic())
        ended = self._ended
        self._ended = []
        return [(batch, pickle.loads(pickle.dumps(self._outcome(batch)))) for batch in ended]

    def _advance(self, now: float) -> None:
        """Workers go on to queued batches whether or not the driver is looking."""
        while True:
            if self._queued and self._idle:
                submitted, batch = self._queued.popleft()
                began = max(submitted, heapq.heappop(self._idle))
                each = sum(self._real[0].seconds[name] for name in batch.cells) * self._rng.uniform(0.8, 1.2)
                self.spans.append((began, began + each * (batch.stop - batch.start)))
                heapq.heappush(self._running, (self.spans[-1][1], next(self._order), batch))
            elif self._running and self._running[0][0] <= now:
                end, _, batch = heapq.heappop(self._running)
                heapq.heappush(self._idle, end)
                self._ended.append(batch)
            else:
                return

    def _outcome(self, batch: Batch) -> Outcome:
        rows, sums = self._real
        trials = np.arange(batch.start, batch.stop)
        outcome = Outcome(seconds={name: rows.seconds[name] for name in batch.cells})
        for name in batch.cells:
            if name in batch.summed:
                outcome.blocks[name] = replace(sums.blocks[name], start=batch.start, stop=batch.stop)
            else:
                outcome.rows[name] = {key: v[trials % _SAMPLE] for key, v in rows.rows[name].items()}
                outcome.rows[name]["trial"] = trials
        return outcome

    def busy_fraction(self, start: float, stop: float) -> float:
        return float(np.diff(np.clip(self.spans, start, stop)).sum() / (stop - start) / _WORKERS)


def thousand_workers(seconds: float) -> Iterator[Measure]:
    plan = make_plan(split_overrides(["algo=arbp", "snr=0,4,8", "trials=1e9"]))
    fleet = _Fleet()
    with tempfile.TemporaryDirectory(dir=".", prefix=".msgamp-benchmark-") as name:
        store = Store("fleet", Path(name))
        memory = []
        with store.locked():
            driver = Driver(plan, store, Console(quiet=True), Interrupt())
            driver.resume()
            for progress in driver.run(fleet):
                memory.append((time.monotonic(), psutil.Process().memory_info().rss, time.process_time()))
                if fleet.spans and time.monotonic() > fleet.spans[0][0] + seconds:
                    counted = progress.counted
                    break
            driver.close(failed=False)
        files = len(list(store.folder.glob("cells/*/*.parquet"))) / len(plan.jobs)
    began, _ = fleet.spans[0]
    times, resident, cpu = np.array(memory).T
    thirds = [resident[(times - began) // (seconds / 3) == third].max() for third in (1, 2)]
    detail = f"{counted:,} trials counted in {seconds:.0f} s, the start included"
    busy = 100 * fleet.busy_fraction(began, began + seconds)
    yield Measure(f"{_WORKERS} simulated workers of arbp: busy, %", busy, 90, detail, at_least=True)
    yield Measure("  length of the latest batches, s", float(np.diff(fleet.spans[-_WORKERS:]).mean()))
    yield Measure("  the driver's CPU use, % of one core", 100 * (cpu[-1] - cpu[0]) / (times[-1] - times[0]))
    yield Measure("  its memory, last third / second third", thirds[1] / thirds[0], 1.1, f"{thirds[1] / 1e6:.0f} MB")
    yield Measure("  Parquet files per cell", files, 2)
