"""What a campaign would do, and roughly what it would cost. Nothing is written."""

from __future__ import annotations

import time
from dataclasses import replace

from campaigns._cells.cell import Cell
from campaigns._config.plan import Plan
from campaigns._execution.cores import local_workers, worker_bytes
from campaigns._execution.matching import match_records
from campaigns._execution.recognition import Recognition
from campaigns._execution.worker import Batch, run_batch
from campaigns._screen import aligned
from campaigns._storage.store import Store
from campaigns._terminal.console import duration

_PROBE_SECONDS = 3.0
# Larger trials are not run, but scaled up from smaller ones.
_PROBE_BYTES = 128 << 20
_DISK_BYTES_PER_TRIAL = 200


class _Timer:
    """Times a few real trials of each algorithm and size."""

    def __init__(self) -> None:
        self._measured: dict[str, dict[tuple[object, ...], float]] = {}
        self._spent = 0.0
        self.failures: dict[str, str] = {}

    def seconds(self, cell: Cell) -> float | None:
        settings = cell.settings
        known = self._measured.setdefault(settings["algo"], {})
        kind = tuple(value for key, value in settings.items() if key not in ("snr", "seed", "threshold"))
        if kind not in known and settings["algo"] not in self.failures and not (known and self._spent > _PROBE_SECONDS):
            probe = _shrunk(cell)
            for trials in (1, 5):  # the first may compile, which is not the probe's time
                began = time.perf_counter()
                outcome = run_batch(Batch({"": probe}, {"": probe.code}, 0, trials))
                if outcome.failures:
                    self.failures[settings["algo"]] = outcome.failures[""][1].strip().splitlines()[-1]
                    return None
                known[kind] = outcome.seconds[""] / probe.memory
                if outcome.seconds[""] > 0.05:
                    break
            self._spent += min(time.perf_counter() - began, outcome.seconds[""] * trials + 0.01)
        return known.get(kind, sum(known.values()) / len(known)) * cell.memory if known else None


def _shrunk(cell: Cell) -> Cell:
    """The cell with fewer devices, but as many of them active, if it is too large to try."""
    if cell.memory <= _PROBE_BYTES:
        return cell
    devices = cell.settings["N"]
    fewer = max(devices * _PROBE_BYTES // cell.memory, 1)
    active = min(devices * sum(cell.scenario.activity_range) / 2, 0.2 * fewer)
    smaller = {"N": fewer, "K": round(active)} if "K" in cell.settings else {"N": fewer, "active_devices": active}
    return replace(cell, settings=cell.settings | smaller | {"pilots": "unit_modulus"}, files={})


def describe(plan: Plan) -> str:
    """A line per cell, then the totals."""
    notes, timer = list(plan.notes), _Timer()
    store = Store(plan.campaign)
    stored = Recognition(plan, notes.append).upgraded(store, store.records(notes.append), write=False)
    records, _ = match_records(plan, stored, set(), notes.append)
    rows, work, trials = [["cell", "stored", "to run", "ms/trial", "MB/trial"]], 0.0, 0
    for job, record in zip(plan.jobs, records, strict=True):
        missing = max(job.rule.trials - record.trials, 0)
        seconds = record.results.get("seconds_per_trial") or timer.seconds(job.cell)
        work, trials = work + missing * (seconds or 0), trials + missing
        to_run = f"{'≤' if job.rule.targets or job.rule.after else ''}{missing}"
        rows.append(
            [
                job.name,
                str(record.trials),
                to_run,
                f"{seconds * 1e3:.1f}" if seconds else "?",
                f"{job.cell.memory / 1e6:.0f}",
            ]
        )
    kept = sum(max(min(j.rule.trials, j.rule.keep_trials) - r.kept, 0) for j, r in zip(plan.jobs, records, strict=True))
    workers = local_workers(plan) if plan.workers is None else max(plan.workers, 1)
    memory = worker_bytes(plan)
    notes += [f"{algo} fails on a trial: {message}" for algo, message in timer.failures.items()]
    return "\n".join(
        [
            aligned(rows),
            "",
            *notes,
            f"Campaign {plan.campaign}: {len(plan.jobs)} cells, {trials:,} trials to run.",
            f"Time: about {duration(work)} on one core like this one, {duration(work / workers)} on {workers}.",
            f"Memory: about {memory / 1e9:.1f} GB per worker.",
            f"Disk: about {kept * _DISK_BYTES_PER_TRIAL / 1e6:,.0f} MB, and as much again in MLflow.",
        ]
    )
