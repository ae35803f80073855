"""The cost of whole campaigns, run as users run them, in a temporary folder."""

from __future__ import annotations

import csv
import os
import subprocess
import sys
import tempfile
import time
from collections.abc import Iterator, Sequence
from contextlib import contextmanager, suppress
from pathlib import Path
from statistics import median

import psutil

from campaigns import CampaignError
from campaigns._config.overrides import split_overrides
from campaigns._config.plan import make_plan
from campaigns._execution.ledger import Ledger
from campaigns._execution.matching import match_records
from campaigns._execution.worker import Batch, run_batch
from campaigns._storage.store import Store
from campaigns.benchmark import Measure
from msgamp._support import host

GRID = ("snr=0,4,8", "algo=gamp,hygamp,arbp")
RUN = ("-m", "campaigns.run")
_BARE_RAY = """
from campaigns._execution.ray import loopback_only, start_local
with loopback_only():
    import ray
    start_local(None)
    ray.get(ray.remote(lambda: 0).remote())
    open("done", "w").close()
"""
_BARE_LOOP = """
import sys
from campaigns.benchmark._campaigns import loop_rate
print(loop_rate(float(sys.argv[1])))
"""


def own_environment() -> dict[str, str]:
    """Return an environment without the user's cluster and tracking server."""
    kept = {k: v for k, v in os.environ.items() if k not in ("RAY_ADDRESS", "MLFLOW_TRACKING_URI")}
    return kept | {
        "PYTHONPATH": os.pathsep.join(map(os.path.abspath, sys.path)),
        "RAY_AUTH_TOKEN": os.urandom(32).hex(),
    }


@contextmanager
def _process(*arguments: str) -> Iterator[tuple[subprocess.Popen[str], Path]]:
    """Run Python with `arguments` in a folder of its own."""
    with tempfile.TemporaryDirectory(prefix="msgamp-benchmark-") as name, Path(name, "log").open("w") as log:
        process = subprocess.Popen(
            [sys.executable, *arguments], cwd=name, env=own_environment(), stdout=log, stderr=log, text=True
        )
        try:
            yield process, Path(name)
            if process.poll():
                raise CampaignError(f"a benchmark process failed:\n{Path(name, 'log').read_text()[-2000:]}")
        finally:
            process.terminate()
            process.wait()


def _summary(folder: Path) -> list[dict[str, str]]:
    with (folder / "results" / "default" / "summary.csv").open() as file:
        return list(csv.DictReader(file))


def _grid_batch(trials: int) -> Batch:
    cells = {job.cell.key: job.cell for job in make_plan(split_overrides(GRID)).jobs}
    return Batch(cells, {name: cell.code for name, cell in cells.items()}, 0, trials)


def overhead() -> Iterator[Measure]:
    began = time.perf_counter()
    make_plan(split_overrides(["snr=range(0,25)", "M=1,2,4,8", "algo=gamp,hygamp,aud,rbp,arbp", "L=16,32"]))
    yield Measure("planning 1000 cells, s", time.perf_counter() - began, 5)

    plan = make_plan(split_overrides(GRID))
    run_batch(_grid_batch(1))
    began = time.thread_time()  # the clock that times the estimators
    outcome = run_batch(_grid_batch(200))
    working = time.thread_time() - began
    with (
        tempfile.TemporaryDirectory(dir=".", prefix=".msgamp-benchmark-") as name,
        (store := Store("b", Path(name))).locked(),
    ):
        costs = []
        for record, job in zip(match_records(plan, {}, set(), print)[0], plan.jobs, strict=True):
            ledger = Ledger(record, store, print)
            store.save(record)
            began = time.perf_counter()
            ledger.add(outcome.rows[job.cell.key])
            store.save(ledger.record())
            costs.append(time.perf_counter() - began)
    storing = median(costs) * len(costs)  # the first pays for imports
    estimating = sum(rows["seconds"].sum() for rows in outcome.rows.values())
    yield Measure(
        "drawing, scoring and storing in a 3 × 3 grid, % of time", 100 * (1 - estimating / (working + storing)), 23
    )
    yield Measure(
        "driver's time to store and count one such batch, ms", 1e3 * storing, detail=f"of {working:.1f} s of work"
    )


def _seconds_until(pattern: str, *arguments: str) -> float:
    with _process(*arguments) as (process, folder):
        began = time.perf_counter()
        while process.poll() is None and not any(folder.glob(pattern)):
            time.sleep(0.02)
        took = time.perf_counter() - began
        if pattern == "done":
            process.wait()
    return took


def start_up() -> Iterator[Measure]:
    run_batch(_grid_batch(1))
    pairs = [
        (
            _seconds_until("results/*/cells/*/*.parquet", *RUN, *GRID, f"workers={host.cpus()}"),
            _seconds_until("done", "-c", _BARE_RAY),
        )
        for _ in range(5)
    ]
    ours, bare = map(median, zip(*pairs, strict=True))
    yield Measure(
        "start-up to first batch / bare ray.init and one task", ours / bare, 1.5, f"{ours:.1f} s and {bare:.1f} s"
    )


def loop_rate(seconds: float) -> float:
    """Return the trials per second of the 3 × 3 grid in a plain loop that stores nothing."""
    batch = _grid_batch(50)
    done = 0
    run_batch(_grid_batch(1))
    began = time.perf_counter()
    while time.perf_counter() - began < seconds:
        run_batch(Batch(batch.cells, batch.codes, done, done + 50))
        done += 50
    return done * len(batch.cells) / (time.perf_counter() - began)


def two_workers(seconds: float) -> Iterator[Measure]:
    before = loop_rate(seconds / 6)
    with _process("-c", _BARE_LOOP, str(seconds / 6)) as (process, folder):
        together = loop_rate(seconds / 6)
        process.wait()
        together += float((folder / "log").read_text().split()[-1])
    with _process(*RUN, *GRID, "workers=2", "trials=1e9", f"time_budget={seconds}") as (process, folder):
        process.wait()
        rate = sum(int(row["trials"]) for row in _summary(folder)) / seconds
    alone = (before + loop_rate(seconds / 6)) / 2  # a shared machine's speed drifts
    detail = f"{rate:.0f} and {alone:.0f} trials/s"
    yield Measure("campaign on 2 workers / twice a bare loop", rate / (2 * alone), 0.85, detail, at_least=True)
    yield Measure(
        "two bare loops at once / twice a bare loop", together / (2 * alone), detail="what this machine allows"
    )
    yield Measure("campaign on 2 workers / two bare loops at once", rate / together)


def _peak_memory(arguments: Sequence[str]) -> tuple[int, int, list[dict[str, str]]]:
    """Return a campaign's peak resident bytes in the driver and in any other process, and its summary."""
    peaks: dict[int, int] = {}
    with _process(*RUN, *arguments) as (process, folder):
        while process.poll() is None:
            with suppress(psutil.Error, OSError, IndexError):
                driver = psutil.Process(process.pid)
                for each in (driver, *driver.children(recursive=True)):
                    peaks[each.pid] = max(peaks.get(each.pid, 0), _high_water(each))
            time.sleep(0.25)
        return peaks.pop(process.pid), max(peaks.values()), [] if process.returncode else _summary(folder)


def _high_water(process: psutil.Process) -> int:
    if sys.platform != "linux":
        return process.memory_info().rss
    return 1024 * int(Path(f"/proc/{process.pid}/status").read_text().split("VmHWM:")[1].split()[0])


def driver_memory() -> Iterator[Measure]:
    tiny = ("algo=gamp", "N=4", "L=2", "T=1", "M=1", "traffic=synchronous", "iterations=1", "rho=0.3")
    small, large = (_peak_memory([*tiny, f"trials={trials}"])[0] for trials in (10**5, 10**6))
    yield Measure("driver's memory, 10⁶ trials / 10⁵", large / small, 1.1, f"{large / 1e6:.0f} MB")


def massive() -> Iterator[Measure]:
    _, worker, (arbp, genie) = _peak_memory(["algo=arbp,genie", "N=300000", "active_devices=4", "trials=20"])
    seconds = float(arbp["seconds_per_trial"])
    yield Measure("N = 300,000: a worker's memory, GB", worker / 1e9, 2, f"{seconds:.1f} s per trial")
    gap = float(arbp["nmse_db"]) - float(genie["nmse_db"])
    yield Measure("N = 300,000: arbp above genie, dB", gap, 0.5, f"{float(arbp['nmse_db']):.2f} dB, 20 trials")
