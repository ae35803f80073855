"""Batches as Ray tasks."""

from __future__ import annotations

import time
from collections.abc import Callable, Mapping
from contextlib import suppress
from dataclasses import replace
from functools import partial
from typing import Any

from campaigns._errors import CampaignError
from campaigns._execution.executors import Lost
from campaigns._execution.worker import Batch, Outcome, run_batch
from campaigns._plugins.workspace import Workspace
from campaigns._terminal.console import duration
from campaigns.tracking import first_line

# Below this a trial's memory is not worth Ray's accounting.
_NOTABLE_BYTES = 256 << 20
# A cluster that scales is asked for this many cores at first. The batches that wait for a core then make it grow.
_FIRST_REQUEST = 8


def _fetch(reference: Any) -> Mapping[str, bytes]:
    import ray

    return ray.get(reference)


class RayExecutor:
    """Keeps two batches per CPU in flight, and follows the cluster as it grows and shrinks.

    Args:
        most: Gives the most batches that may run at once, or None for no limit.
        patience: How long to wait for a node, in seconds.
        note: Gets what the user should know.
    """

    def __init__(self, most: Callable[[], int | None], patience: float, note: Callable[[str], None]) -> None:
        import ray

        self._ray, self._read_most, self._patience, self._note = ray, most, patience, note
        self._task = ray.remote(num_cpus=1, max_retries=0)(run_batch)  # the driver hands a lost batch out again
        self._flying: dict[Any, Batch] = {}
        self._nodes: list[dict[str, float]] = []
        self._most: int | None = None
        self._looked = -1.0e9
        self._waiting_since: float | None = None
        self._sent: dict[str, Workspace] = {}

    def _resources(self) -> list[dict[str, float]]:
        """Of each node that has a CPU."""
        if time.monotonic() - self._looked > 2:
            try:
                nodes = [node["Resources"] for node in self._ray.nodes() if node["Alive"]]
            except self._ray.exceptions.RayError as error:
                raise CampaignError(f"lost the Ray cluster: {first_line(error)}") from None
            self._nodes = [node for node in nodes if node.get("CPU", 0) >= 1]
            self._most, self._looked = self._read_most(), time.monotonic()
        return self._nodes

    @property
    def workers(self) -> int:
        cpus = int(sum(node["CPU"] for node in self._resources()))
        return min(cpus, self._most or cpus)

    @property
    def room(self) -> int:
        return min(2 * max(self.workers, 1), self._most or 1 << 30) - len(self._flying)

    def submit(self, batch: Batch) -> None:
        # A task that asks for more than any node has would wait for ever; it gets a node to itself instead.
        largest = max((node.get("memory", 0) for node in self._resources()), default=0)
        memory = int(min(max(cell.memory for cell in batch.cells.values()), largest))
        task = self._task.options(memory=memory) if memory > _NOTABLE_BYTES else self._task
        if batch.workspace:
            batch = replace(batch, workspace=self._with_copies(batch.workspace))
        self._flying[task.remote(batch)] = batch

    def _with_copies(self, workspace: Workspace) -> Workspace:
        """Return the workspace with a way to fetch its data files, which are put into Ray's object store once."""
        if workspace.session not in self._sent:
            contents = workspace.contents()
            fetch = partial(_fetch, self._ray.put(contents)) if contents else None
            self._sent[workspace.session] = replace(workspace, fetch=fetch)
        return self._sent[workspace.session]

    def collect(self) -> list[tuple[Batch, Outcome | Lost]]:
        self._await_nodes()
        references = list(self._flying)
        if not self._ray.wait(references, timeout=0.2)[0]:
            return []
        ready, _ = self._ray.wait(references, num_returns=len(references), timeout=0)
        return [(self._flying.pop(reference), self._result(reference)) for reference in ready]

    def _await_nodes(self) -> None:
        """While the cluster has no CPU, ask its autoscaler for some; but not for ever."""
        if self._resources():
            self._withdraw_request()
        elif self._waiting_since is None:
            self._waiting_since, cpus = time.monotonic(), self._most or _FIRST_REQUEST
            self._request(cpus)
            self._note(f"The cluster has no node with a CPU: asked for {cpus}, and waiting {duration(self._patience)}.")
        elif time.monotonic() - self._waiting_since > self._patience:
            raise CampaignError(
                f"no node with a CPU has joined the Ray cluster in {duration(self._patience)}: "
                "start workers, look at `ray status` for why its autoscaler does not, or raise ray.patience"
            )

    def _request(self, cpus: int) -> None:
        from ray.autoscaler.sdk import request_resources

        with suppress(Exception):  # not every cluster has an autoscaler; the waiting tasks say the same
            request_resources(num_cpus=cpus)

    def _withdraw_request(self) -> None:
        if self._waiting_since is not None:
            self._waiting_since = None
            self._request(0)

    def _result(self, reference: Any) -> Outcome | Lost:
        errors = self._ray.exceptions
        try:
            return self._ray.get(reference)
        except (errors.RayTaskError, errors.RaySystemError) as error:
            cause = str(error).strip().splitlines()[-1]
            raise CampaignError(f"a worker cannot run a batch ({cause}); every node needs this same msgamp") from None
        except (errors.RuntimeEnvSetupError, errors.TaskUnschedulableError, errors.LocalRayletDiedError) as error:
            lines = str(error).strip().splitlines()
            raise CampaignError(f"Ray cannot run a batch: {' … '.join(dict.fromkeys([lines[0], lines[-1]]))}") from None
        except errors.RayError as error:
            crashed = isinstance(error, errors.WorkerCrashedError | errors.OutOfMemoryError)
            return Lost(
                type(error).__name__ + ("" if crashed else f": {first_line(error).split(', node ID')[0]}"), crashed
            )

    def cancel(self) -> None:
        self._withdraw_request()
        for reference in self._flying:
            with suppress(Exception):
                self._ray.cancel(reference, force=True)
