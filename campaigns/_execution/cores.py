"""How many of this machine's cores a campaign takes."""

from __future__ import annotations

import os
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress

import psutil

from campaigns._config.plan import Plan
from campaigns._hashing import digest
from msgamp import host

#: Roughly a worker's memory before its first trial.
PROCESS_BYTES = 300 << 20


def worker_bytes(plan: Plan) -> int:
    """Roughly the memory of one worker while it runs the plan's largest trial."""
    return max(job.cell.memory for job in plan.jobs) + PROCESS_BYTES


def workers_that_fit(cores: int, bytes_each: int) -> int:
    """One worker per core, or as many as fit into our memory beside the driver or Ray's own processes."""
    return max(min(cores, (host.memory() - PROCESS_BYTES) // bytes_each), 1)


def local_workers(plan: Plan) -> int:
    """The number of workers that this machine, or this job's part of it, has room for."""
    return workers_that_fit(host.cpus(), worker_bytes(plan))


@contextmanager
def sharing(cores: int) -> Iterator[Callable[[], int]]:
    """Gives a function that tells this campaign's part of the `cores`, while the user's others want them too."""
    folder = host.private_folder("campaigns")
    if folder is None:
        yield lambda: cores
        return
    allowed = sorted(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else []
    pool = digest(str(allowed), os.environ.get("SLURM_JOB_ID", ""))
    own = folder / f"{pool}-{os.getpid()}"

    def part() -> int:
        running = []
        for ticket in sorted(folder.glob(f"{pool}-*")):
            with suppress(OSError):
                if _is_alive(int(ticket.name.rpartition("-")[2]), ticket.stat().st_mtime):
                    running.append(ticket)
                else:
                    ticket.unlink()
        place = running.index(own) if own in running else 0
        return max(len(range(place, cores, max(len(running), 1))), 1)

    own.touch()
    try:
        yield part
    finally:
        own.unlink(missing_ok=True)


def _is_alive(pid: int, since: float) -> bool:
    """A process that began later has only inherited the number."""
    with suppress(psutil.Error):
        process = psutil.Process(pid)
        return process.create_time() < since + 2 and process.status() != psutil.STATUS_ZOMBIE
    return False
