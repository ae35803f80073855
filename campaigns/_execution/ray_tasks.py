"""The executor that runs each batch as a Ray task."""

from __future__ import annotations

import math
import signal
import threading
import time
import uuid
from collections.abc import Callable, Sequence
from contextlib import suppress
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from campaigns._config.resources import task_options
from campaigns._execution.executors import Lost
from campaigns._execution.marks import Mark, read_marks
from campaigns._execution.worker import Batch, Outcome, run_batch
from campaigns._plugins.function import Function
from campaigns._plugins.workspace import Fetch
from campaigns._support.errors import CampaignError
from campaigns._terminal.console import duration
from campaigns.tracking import first_line
from msgamp import Estimate, Scenario
from msgamp.metrics import active_error, score

# A task reserves memory with Ray only if a trial needs more than this.
_MIN_RESERVED_BYTES = 256 << 20
# A cluster that scales is asked for this many cores at first. The batches that wait for a core then make it grow.
_INITIAL_CPU_REQUEST = 8
# Each CPU has one batch running and one queued, so that it does not wait for the driver.
_BATCHES_PER_CPU = 2
# How often the list of the cluster's nodes is read.
_NODE_REFRESH_SECONDS = 2
# How long `collect` waits for a batch to end.
_WAIT_SECONDS = 0.2
# How long the nodes have to tell what their batches are doing. Each must first start a process for that.
_MARK_SECONDS = 30


def _fetch(reference: Any) -> bytes:
    import ray

    return ray.get(reference)


def _run_batch_in_worker(batch: Batch) -> Outcome:
    """Do as `run_batch`, but let SIGTERM end the worker, so that the batch is lost and is run again.

    Ray's own handler would raise SystemExit within a trial, which would then count as a failure of its cell.
    """
    handler = signal.signal(signal.SIGTERM, signal.SIG_DFL)
    try:
        return run_batch(batch)
    finally:
        signal.signal(signal.SIGTERM, handler)


def _run_batch_once(batch: Batch) -> Outcome:
    """Run a batch in a worker that ends after it. This is a second function, since Ray ties `max_calls` to each."""
    return _run_batch_in_worker(batch)


def _score_empty_estimate() -> None:
    """Load the libraries that every batch needs, and on a new machine compile the scoring."""
    draw = Scenario().draw()
    silent = Estimate(channels=np.zeros_like(draw.channels), activity=np.zeros(draw.support.shape))
    score(draw, silent, silent.threshold)
    active_error(draw, silent.channels[draw.senders])


class RayExecutor:
    """Keeps two batches per CPU in flight, and follows the cluster as it grows and shrinks.

    Args:
        batch_limit: Returns the largest number of batches that may run at once, or None for no limit.
        patience: How long to wait for a node, in seconds.
        note: Receives the messages for the user.
        shared_folder: If all workers are on this machine, an empty folder through which they get large values.
    """

    def __init__(
        self,
        batch_limit: Callable[[], int | None],
        patience: float,
        note: Callable[[str], None],
        shared_folder: Path | None = None,
    ) -> None:
        import ray

        self._ray = ray
        self._read_limit = batch_limit
        self._patience = patience
        self._note = note
        self._shared_folder = shared_folder
        # The driver hands a lost batch out again. Workers are kept, so that they keep what they have loaded.
        self._task = ray.remote(num_cpus=1, max_retries=0, max_calls=0)(_run_batch_in_worker)
        self._task_in_new_worker = ray.remote(num_cpus=1, max_retries=0, max_calls=1)(_run_batch_once)
        self._in_flight: dict[Any, Batch] = {}
        self._warm_ups: list[Any] = []
        self._nodes: list[dict[str, float]] = []
        self._limit: int | None = None
        self._last_refresh_time = -math.inf
        self._waiting_since: float | None = None
        # What workers fetch when they need it: the data files by their checksums, and functions by their fingerprints.
        self._sent_files: dict[str, Fetch] | None = None
        self._sent_functions: dict[str, Fetch] = {}

    def warm_up(self) -> None:
        """Let each worker of a new Ray load its libraries, without waiting for it."""
        task = self._ray.remote(num_cpus=1, max_retries=0)(_score_empty_estimate)
        self._warm_ups = [task.remote() for _ in range(self.workers)]

    @property
    def is_warm(self) -> bool:
        """Whether a worker is done with `warm_up`."""
        ready, waiting = self._ray.wait(self._warm_ups, timeout=0)
        return bool(ready) or not waiting

    def _node_resources(self) -> list[dict[str, float]]:
        """Return the resources of each node that has a CPU. Every few seconds, read them and the limit again."""
        if time.monotonic() - self._last_refresh_time > _NODE_REFRESH_SECONDS:
            try:
                nodes = [node["Resources"] for node in self._ray.nodes() if node["Alive"]]
            except self._ray.exceptions.RayError as error:
                raise CampaignError(f"lost the Ray cluster: {first_line(error)}") from None
            self._nodes = [node for node in nodes if node.get("CPU", 0) >= 1]
            self._limit = self._read_limit()
            self._last_refresh_time = time.monotonic()
        return self._nodes

    @property
    def workers(self) -> int:
        cpus = int(sum(node["CPU"] for node in self._node_resources()))
        return min(cpus, self._limit) if self._limit else cpus

    @property
    def room(self) -> int:
        capacity = _BATCHES_PER_CPU * max(self.workers, 1)
        if self._limit:
            capacity = min(capacity, self._limit)
        return capacity - len(self._in_flight)

    def submit(self, batch: Batch) -> None:
        needed_memory = max(cell.memory for cell in batch.cells.values())
        # A task that asks for more than any node has would wait for ever, so it gets a node to itself instead.
        largest_node = max((node.get("memory", 0) for node in self._node_resources()), default=0)
        memory = int(min(needed_memory, largest_node))
        options = {"memory": memory} if memory > _MIN_RESERVED_BYTES else {}
        for cell in batch.cells.values():
            options |= task_options(cell.resources)
        self._check_resources(batch)
        # Ray may give a worker another GPU for each task, but a process stays with the first one that it has used.
        has_choice_of_gpus = any(node.get("GPU", 0) > 1 for node in self._node_resources())
        task = self._task_in_new_worker if "num_gpus" in options and has_choice_of_gpus else self._task
        if options:
            task = task.options(**options)
        self._in_flight[task.remote(self._without_large_values(batch))] = batch

    def _check_resources(self, batch: Batch) -> None:
        """Raise a `CampaignError` if none of the cluster's nodes has all that a batch asks for."""
        for cell in batch.cells.values():
            if not cell.resources:
                continue
            nodes = self._node_resources()
            fitting = [node for node in nodes if all(node.get(name, 0) >= n for name, n in cell.resources.items())]
            if nodes and not fitting:
                asked = ", ".join(f"{name}={amount:g}" for name, amount in cell.resources.items())
                most = ", ".join(f"{name}={max(node.get(name, 0) for node in nodes):g}" for name in cell.resources)
                raise CampaignError(
                    f"algo={cell.settings['algo']} asks for the resources {asked}, which no Ray node has (at most "
                    f"{most}): add such a node, or change `resources` in the algorithm's file"
                )

    def _without_large_values(self, batch: Batch) -> Batch:
        """Return the batch with ways to fetch its data files and its frozen functions, which are sent only once."""
        if batch.workspace is None:
            return batch
        if self._sent_files is None:
            self._sent_files = batch.workspace.send_files(self._send)
        workspace = replace(batch.workspace, copies=self._sent_files)
        cells = {name: cell.with_functions(self._with_sent_snapshot) for name, cell in batch.cells.items()}
        return replace(batch, cells=cells, workspace=workspace)

    def _with_sent_snapshot(self, function: Function) -> Function:
        if function.frozen is None:
            return function
        if function.fingerprint not in self._sent_functions:
            self._sent_functions[function.fingerprint] = self._send(function.frozen.fetch())
        return replace(function, frozen=replace(function.frozen, fetch=self._sent_functions[function.fingerprint]))

    def _send(self, content: bytes) -> Fetch:
        """Put `content` where the workers can get it, and return the function with which they do."""
        if self._shared_folder:  # the object store of a local Ray is small
            path = self._shared_folder / uuid.uuid4().hex
            with suppress(OSError):
                path.write_bytes(content)
                return path.read_bytes
        return partial(_fetch, self._ray.put(content))

    def marks(self, tickets: Sequence[str], closing: threading.Event) -> dict[str, Mark]:
        if self._shared_folder:
            return read_marks(tickets)
        from ray.util.scheduling_strategies import NodeAffinitySchedulingStrategy

        ray = self._ray
        marks: dict[str, Mark] = {}
        with suppress(ray.exceptions.RayError):
            read = ray.remote(num_cpus=0, max_retries=0)(read_marks)
            nodes = [node["NodeID"] for node in ray.nodes() if node["Alive"] and node["Resources"].get("CPU")]
            places = [NodeAffinitySchedulingStrategy(node, soft=False) for node in nodes]
            waiting = [read.options(scheduling_strategy=place).remote(tickets) for place in places]
            deadline = time.monotonic() + _MARK_SECONDS
            while waiting and not closing.is_set() and time.monotonic() < deadline:
                ready, waiting = ray.wait(waiting, timeout=_WAIT_SECONDS)
                for answer in ray.get(ready):
                    marks |= answer
        return marks

    def abort(self, ticket: str) -> None:
        for reference, batch in self._in_flight.items():
            if batch.ticket == ticket:
                self._ray.cancel(reference, force=True)

    def collect(self) -> list[tuple[Batch, Outcome | Lost]]:
        self._await_nodes()
        for batch in self._in_flight.values():  # the only node with some resource may have left
            self._check_resources(batch)
        references = list(self._in_flight)
        first_ready, _ = self._ray.wait(references, timeout=_WAIT_SECONDS)
        if not first_ready:
            return []
        all_ready, _ = self._ray.wait(references, num_returns=len(references), timeout=0)
        return [(self._in_flight.pop(reference), self._result(reference)) for reference in all_ready]

    def _await_nodes(self) -> None:
        """While the cluster has no CPU, ask its autoscaler for some. Raise a `CampaignError` if none comes in time."""
        if self._node_resources():
            self._withdraw_request()
        elif self._waiting_since is None:
            self._waiting_since = time.monotonic()
            cpus = self._limit or _INITIAL_CPU_REQUEST
            self._request(cpus)
            self._note(f"The cluster has no node with a CPU: asked for {cpus}, and waiting {duration(self._patience)}.")
        elif time.monotonic() - self._waiting_since > self._patience:
            raise CampaignError(
                f"no node with a CPU has joined the Ray cluster in {duration(self._patience)}: "
                "start workers, look at `ray status` for why its autoscaler does not, or raise ray.patience"
            )

    def _request(self, cpus: int) -> None:
        from ray.autoscaler.sdk import request_resources

        with suppress(Exception):  # not every cluster has an autoscaler, and waiting tasks also signal the demand
            request_resources(num_cpus=cpus)

    def _withdraw_request(self) -> None:
        if self._waiting_since is not None:
            self._waiting_since = None
            self._request(0)

    def _result(self, reference: Any) -> Outcome | Lost:
        """Return the result of a task that has ended. Raise a `CampaignError` if running it again would not help."""
        errors = self._ray.exceptions
        try:
            return self._ray.get(reference)
        except (errors.RayTaskError, errors.RaySystemError) as error:
            cause = str(error).strip().splitlines()[-1]
            raise CampaignError(f"a worker cannot run a batch ({cause}); every node needs this same msgamp") from None
        except (errors.RuntimeEnvSetupError, errors.TaskUnschedulableError, errors.LocalRayletDiedError) as error:
            lines = str(error).strip().splitlines()
            cause = lines[0] if lines[0] == lines[-1] else f"{lines[0]} … {lines[-1]}"
            raise CampaignError(f"Ray cannot run a batch: {cause}") from None
        except (errors.WorkerCrashedError, errors.OutOfMemoryError) as error:
            return Lost(type(error).__name__, crashed=True)
        except errors.RayError as error:
            message, _, _ = first_line(error).partition(", node ID")
            return Lost(f"{type(error).__name__}: {message}", crashed=False)

    def cancel(self) -> None:
        """Stop all batches that are in flight, and withdraw any request for nodes."""
        self._withdraw_request()
        for reference in self._in_flight:
            with suppress(Exception):  # the cluster may be gone already
                self._ray.cancel(reference, force=True)
