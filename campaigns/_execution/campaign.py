"""One run of a campaign from start to end: taking the lock, choosing where batches run, and logging to MLflow."""

from __future__ import annotations

import itertools
import math
import time
from collections.abc import Callable, Iterator
from concurrent.futures import Future
from contextlib import ExitStack
from dataclasses import dataclass, replace
from functools import cached_property
from pathlib import Path
from typing import Any

from campaigns._config.plan import Plan
from campaigns._config.search import SearchPlan
from campaigns._execution.cores import local_workers, sharing
from campaigns._execution.driver import Driver
from campaigns._execution.executors import Executor, InProcess
from campaigns._execution.ray import is_connected, ray_executor
from campaigns._execution.ray_tasks import RayExecutor
from campaigns._execution.searching import Searches
from campaigns._execution.stalls import Watched
from campaigns._storage.records import Record
from campaigns._storage.store import RESULTS, Store
from campaigns._support.errors import CampaignError
from campaigns._terminal.console import Console, Progress
from campaigns._terminal.interrupt import Interrupt
from campaigns.tracking import tracking_uri
from campaigns.tracking._publisher import Publisher
from msgamp import kernels

# Ray is started if it saves more than this time, which is about what its start and its end cost.
_RAY_SECONDS = 5.0
# While Ray starts, this process computes batches of this length, so that the workers need not wait long for their turn.
_INTERIM_BATCH_SECONDS = 0.5
# A machine that must first compile has the time to start Ray. It does so for this many trials, without timing them.
_MANY_TRIALS = 5000
# A trial that needs more memory may take longer than that, so it is not tried in this process first.
_SMALL_TRIAL_BYTES = 64 << 20
# MLflow's imports would slow down those of the workers, so with Ray they wait for a result, up to this time.
_PUBLISHER_DELAY_SECONDS = 5
_CHECKING = "checking that your code reproduces its stored trials"


@dataclass(frozen=True, kw_only=True)
class Ending:
    """How a campaign ended.

    Attributes:
        records: The records of the plan's cells.
        folder: The folder that holds the results.
        signal: The signal that stopped the campaign, or 0.
        error: The message of an error that stopped it, or "".
        experiment_id: The id of its experiment in MLflow, or None if MLflow is not up to date.
        required: If the campaign is a search, its row for each point.
    """

    records: list[Record]
    folder: Path
    signal: int
    error: str
    experiment_id: str | None
    required: list[dict[str, Any]] | None = None


def execute(plan: Plan, console: Console, root: Path = RESULTS, *, logs: bool = True) -> Ending:
    """Compute and store those trials of the plan that are not stored yet. Without `logs`, MLflow is left alone."""
    store = Store(plan.campaign, root, plan.shard)
    logs = logs and not plan.shard
    if logs:
        tracking_uri()  # this refuses an unusable address before anything starts
    with console, store.locked(), Interrupt() as interrupt, Publisher(store, console) as publisher:
        run = _Run(store, console, interrupt, publisher if logs else None)
        with ExitStack() as resources:
            executors = _Executors(plan, interrupt, console, resources)
            required = None
            if plan.search:
                required = run.search(plan, plan.search, executors)
            else:
                run.compute(plan, executors)
            if run.has_results and logs:  # MLflow catches up while Ray stops
                publisher.ask_to_finish()

        experiment_id = None
        if run.has_results and logs:
            experiment_id = publisher.finish(run.records, interrupt)
        return Ending(
            records=list(run.records.values()),
            folder=store.folder,
            signal=interrupt.signal,
            error=run.error,
            experiment_id=experiment_id,
            required=required,
        )


class _Run:
    """The plans that one command computes: a single one, or the rounds of a search.

    Attributes:
        records: The records of their cells, by id.
        error: The message of an error that has stopped the run, or "".
        has_results: Whether the campaign has any trial or failure.
    """

    def __init__(self, store: Store, console: Console, interrupt: Interrupt, publisher: Publisher | None) -> None:
        self._store = store
        self._console = console
        self._interrupt = interrupt
        self._publisher = publisher
        self.records: dict[str, Record] = {}
        self.error = ""
        self.has_results = False

    def compute(self, plan: Plan, executors: _Executors, search_round: int | None = None) -> list[Record]:
        """Compute a plan, store the final records, and return them."""
        driver = Driver(plan, self._store, self._console, self._interrupt)
        executors.names.update({job.cell.key: job.name for job in plan.jobs})
        try:
            driver.resume(executors.for_checking)
            for progress in _work(plan, driver, executors):
                self._console.progress(progress, search_round)
                workers_are_loading = executors.has_ray and not progress.computed
                if self._publisher and (not workers_are_loading or progress.elapsed > _PUBLISHER_DELAY_SECONDS):
                    self._publisher.start(driver.ledgers)
            self._console.doing("finishing")
        except CampaignError as fault:
            self.error = str(fault)
        except OSError as fault:
            self.error = f"cannot write {fault.filename or self._store.folder}: {fault.strerror or fault}"
        try:
            driver.close(failed=bool(self.error))
        except OSError as fault:
            self.error = self.error or f"cannot write {fault.filename}: {fault.strerror}"

        self.has_results = any(record.trials or record.error for record in driver.records.values())
        records = {cell_id: driver.records[cell_id] for cell_id in driver.ledgers}
        self.records |= records
        return list(records.values())

    def search(self, plan: Plan, search: SearchPlan, executors: _Executors) -> list[dict[str, Any]]:
        """Compute the rounds of a search, and return its rows."""
        searches = Searches(search, self._store)
        deadline = time.monotonic() + (plan.time_budget or math.inf)
        self._console.begin(f"Campaign {plan.campaign}, a search for {search.key}", len(search.points), stored=0)
        notes = plan.notes
        rounds = itertools.count(1)
        while (jobs := searches.jobs()) and time.monotonic() < deadline:
            # A user's code is checked against a cell's stored trials only when the search first comes to that cell.
            has_new_cell = any(job.cell.key not in executors.names for job in jobs)
            data_files = {path: checksum for job in jobs for path, checksum in job.cell.data_files.items()}
            round_plan = replace(
                plan,
                jobs=jobs,
                notes=notes,
                time_budget=plan.time_budget and max(deadline - time.monotonic(), 1e-9),
                check_seconds=plan.check_seconds if has_new_cell else 0,
                workspace=replace(plan.workspace, checksums=data_files),
            )
            notes = []
            records = self.compute(round_plan, executors, next(rounds))
            if self.error or self._interrupt.signal or not searches.advance(records):
                break
        if not self.error:
            searches.write()
        return searches.rows()


class _Executors:
    """The executors of one run. Each is started when it is first needed, and ends with the `resources`."""

    def __init__(self, plan: Plan, interrupt: Interrupt, console: Console, resources: ExitStack) -> None:
        self._plan = plan
        self._interrupt = interrupt
        self._console = console
        self._resources = resources
        #: The name of each cell that has been planned, by its key.
        self.names: dict[str, str] = {}
        #: Whether Ray would be a private one on this machine.
        self.is_local = not plan.address and not is_connected()

    @cached_property
    def in_process(self) -> Executor:
        return self._resources.enter_context(
            Watched(InProcess(self._interrupt), self._plan, self._console.note, self.names)
        )

    @cached_property
    def own_cores(self) -> Callable[[], int] | None:
        """If the run chooses its number of workers, the function that returns how many it may use at the moment."""
        if self._plan.workers is not None or not self.is_local:
            return None
        return self._resources.enter_context(sharing(local_workers(self._plan)))

    @cached_property
    def starting_ray(self) -> Future[RayExecutor]:
        plan = self._plan
        workers = local_workers(plan) if self.own_cores else plan.workers
        started = ray_executor(plan, workers, self.own_cores, self._interrupt, self._console)
        return self._resources.enter_context(started)

    @cached_property
    def ray(self) -> Executor:
        self._console.doing("joining the Ray cluster" if self._plan.address else "starting Ray")
        executor = self.starting_ray.result()
        self._interrupt.listen()
        return self._resources.enter_context(Watched(executor, self._plan, self._console.note, self.names))

    @property
    def has_ray(self) -> bool:
        """Whether Ray has been given work."""
        return "ray" in vars(self)

    def for_checking(self, will_compute: bool) -> Iterator[Executor]:
        """Yield the executors that check users' code. The last is the one that computes its trials.

        If nothing is to be computed, this process checks first, so that a local Ray need not start.
        """
        if not self._plan.uses_ray or (self.is_local and not will_compute):
            self._console.doing(_CHECKING)
            yield self.in_process
        if self._plan.uses_ray:
            executor = self.ray
            self._console.doing(_CHECKING)
            yield executor


def _work(plan: Plan, driver: Driver, executors: _Executors) -> Iterator[Progress]:
    """Compute in this process until Ray pays off and is ready, and then on Ray."""
    if not driver.should_continue:
        return
    if not plan.uses_ray:
        yield from driver.run(executors.in_process)
        return
    if executors.own_cores and _can_start_in_process(plan) and not executors.has_ray:
        yield from _work_until_ray_is_ready(driver, executors, executors.own_cores)
    if driver.should_continue:
        yield from driver.run(executors.ray)


def _can_start_in_process(plan: Plan) -> bool:
    """Return whether all trials are small and built in. A user's code might crash the driver, so it needs a worker."""
    if plan.trial_timeout:  # only a worker can be ended
        return False
    cells = [job.cell for job in plan.jobs]
    return all(cell.memory < _SMALL_TRIAL_BYTES and not cell.has_plug_ins and not cell.resources for cell in cells)


def _work_until_ray_is_ready(driver: Driver, executors: _Executors, own_cores: Callable[[], int]) -> Iterator[Progress]:
    """Compute in this process. Start Ray once it is clear that it pays off, and go on until a worker is ready."""
    for progress in driver.run(executors.in_process):
        yield progress
        if driver.should_continue and _ray_pays(progress, own_cores()):
            break
    else:
        return

    started = executors.starting_ray
    for progress in driver.run(executors.in_process, _INTERIM_BATCH_SECONDS):
        yield progress
        if started.done() and started.result().is_warm:
            return


def _ray_pays(progress: Progress, cores: int) -> bool:
    """Return whether using all `cores` would save more time than Ray costs."""
    if progress.seconds_left is None:
        return cores > 1 and progress.total - progress.counted >= _MANY_TRIALS and not kernels.jit.has_cached_code()
    parallel_seconds = progress.seconds_left / cores
    return progress.seconds_left - parallel_seconds > _RAY_SECONDS
