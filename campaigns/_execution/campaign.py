"""One run of a campaign from start to end: taking the lock, choosing where batches run, and logging to MLflow."""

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

# The approximate time that starting Ray and its workers takes.
_RAY_START_SECONDS = 6.0
# A trial that needs more memory may take longer than that, so it is not tried in this process first.
_SMALL_TRIAL_BYTES = 64 << 20
# MLflow's imports would slow down those of the workers, so logging starts with the first result or after this time.
_PUBLISHER_DELAY_SECONDS = 5


@dataclass(frozen=True, kw_only=True)
class Ending:
    """How a campaign ended.

    Attributes:
        records: The records of the plan's cells.
        folder: The folder that holds the results.
        signal: The signal that stopped the campaign, or 0.
        error: The message of an error that stopped it, or "".
        experiment_id: The id of its experiment in MLflow, or None if MLflow is not up to date.
    """

    records: list[Record]
    folder: Path
    signal: int
    error: str
    experiment_id: str | None


def execute(plan: Plan, console: Console, root: Path = RESULTS) -> Ending:
    """Compute and store those trials of the plan that are not stored yet."""
    store = Store(plan.campaign, root, plan.shard)
    if not plan.shard:
        tracking_uri()  # this refuses an unusable address before anything starts
    with console, store.locked(), Interrupt() as interrupt, Publisher(store, console) as publisher:
        driver = Driver(plan, store, console, interrupt)
        error = ""
        try:
            driver.resume()
            with ExitStack() as resources:
                for progress in _work(plan, driver, interrupt, console, resources):
                    console.progress(progress)
                    if not plan.shard and (progress.computed or progress.elapsed > _PUBLISHER_DELAY_SECONDS):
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

        experiment_id = None
        has_results = any(record.trials or record.error for record in driver.records.values())
        if has_results and not plan.shard:
            experiment_id = publisher.finish(driver.ledgers, interrupt)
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
    """Compute in this process for as long as starting Ray would not pay off, and then on Ray."""
    if not driver.should_continue:
        return
    if plan.workers == 0 or (plan.shard and plan.workers is None):
        yield from driver.run(InProcess(interrupt))
        return

    workers = plan.workers
    own_cores = None
    if workers is None and not plan.address and not is_connected():
        workers = local_workers(plan)
        own_cores = resources.enter_context(sharing(workers))
        if _can_start_in_process(plan):
            yield from _work_until_ray_pays(driver, interrupt, own_cores)
    if driver.should_continue:
        console.doing("joining the Ray cluster" if plan.address else "starting Ray")
        executor = resources.enter_context(ray_executor(plan, workers, own_cores, interrupt, console))
        yield from driver.run(executor)


def _can_start_in_process(plan: Plan) -> bool:
    """Return whether all trials are small and built in. A user's code might crash the driver, so it needs a worker."""
    cells = [job.cell for job in plan.jobs]
    return all(cell.memory < _SMALL_TRIAL_BYTES and not cell.has_plug_ins and not cell.resources for cell in cells)


def _work_until_ray_pays(driver: Driver, interrupt: Interrupt, own_cores: Callable[[], int]) -> Iterator[Progress]:
    """Compute in this process until it is clear that using all cores would save more time than starting Ray takes."""
    for progress in driver.run(InProcess(interrupt)):
        yield progress
        serial_seconds = progress.seconds_left or 0
        parallel_seconds = serial_seconds / own_cores()
        if serial_seconds - parallel_seconds > _RAY_START_SECONDS:
            return
