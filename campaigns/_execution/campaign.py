"""One command from start to end: the lock, where the batches run, and MLflow."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from contextlib import ExitStack
from dataclasses import dataclass
from pathlib import Path

from campaigns._config.plan import Plan
from campaigns._errors import CampaignError
from campaigns._execution.cores import local_workers, sharing
from campaigns._execution.driver import Driver
from campaigns._execution.executors import InProcess
from campaigns._execution.ray import is_connected, ray_executor
from campaigns._storage.records import Record
from campaigns._storage.store import RESULTS, Store
from campaigns._terminal.console import Console, Progress
from campaigns._terminal.interrupt import Interrupt
from campaigns.tracking import tracking_uri
from campaigns.tracking._publisher import Publisher

# About what it costs to start Ray and its workers.
_RAY_SECONDS = 6.0
# A larger trial may take longer than that, so it is not tried here first.
_LIGHT_BYTES = 64 << 20


@dataclass(frozen=True, kw_only=True)
class Ending:
    """How a campaign ended.

    Attributes:
        records: Of the plan's cells.
        signal: The signal that stopped it, or 0.
        error: What else cut it short, or "".
        experiment_id: In MLflow, if that has everything.
    """

    records: list[Record]
    folder: Path
    signal: int
    error: str
    experiment_id: str | None


def execute(plan: Plan, console: Console, root: Path = RESULTS) -> Ending:
    """Run whatever of the plan is missing."""
    store = Store(plan.campaign, root, plan.shard)
    if not plan.shard:
        tracking_uri()  # one that can never work is refused before anything starts
    with console, store.locked(), Interrupt() as interrupt, Publisher(store, console) as publisher:
        driver, error = Driver(plan, store, console, interrupt), ""
        try:
            driver.resume()
            with ExitStack() as resources:
                for progress in _work(plan, driver, interrupt, console, resources):
                    console.progress(progress)
                    # Its imports would slow down the workers' own.
                    if not plan.shard and (progress.computed or progress.elapsed > 5):
                        publisher.start(driver.ledgers)
                console.doing("finishing")
        except CampaignError as fault:
            error = str(fault)
        except OSError as fault:
            error = f"cannot write {fault.filename or store.folder}: {fault.strerror or fault}"
        try:
            driver.close(failed=bool(error))
        except OSError as fault:
            error = error or f"cannot write {fault.filename}: {fault.strerror}"
        has_results = not plan.shard and any(record.trials or record.error for record in driver.records.values())
        experiment_id = publisher.finish(driver.ledgers, interrupt) if has_results else None
        return Ending(
            records=[driver.records[ledger.id] for ledger in driver.ledgers.values()],
            folder=store.folder,
            signal=interrupt.signal,
            error=error,
            experiment_id=experiment_id,
        )


def _work(
    plan: Plan, driver: Driver, interrupt: Interrupt, console: Console, resources: ExitStack
) -> Iterator[Progress]:
    """Compute in this process for as long as Ray would not repay its start, and then on Ray."""
    if not driver.goes_on:
        return
    if plan.workers == 0 or (plan.shard and plan.workers is None):
        yield from driver.run(InProcess(interrupt))
        return
    cores, part = plan.workers, None
    if cores is None and not plan.address and not is_connected():
        cores = local_workers(plan)
        part = resources.enter_context(sharing(cores))
        yield from _while_light(plan, driver, interrupt, part)
    if driver.goes_on:
        console.doing("joining the Ray cluster" if plan.address else "starting Ray")
        yield from driver.run(resources.enter_context(ray_executor(plan, cores, part, interrupt, console)))


def _while_light(plan: Plan, driver: Driver, interrupt: Interrupt, cores: Callable[[], int]) -> Iterator[Progress]:
    # A user's code may crash its process, which must then be a worker and not the driver.
    if all(job.cell.memory < _LIGHT_BYTES and not job.cell.has_plug_ins for job in plan.jobs):
        for progress in driver.run(InProcess(interrupt)):
            yield progress
            if (progress.seconds_left or 0) * (1 - 1 / cores()) > _RAY_SECONDS:
                return
