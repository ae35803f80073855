"""What runs inside a job: `ray WORDS`, `shards=N WORDS` or `merge NAME`, where the words are campaigns.run's."""

from __future__ import annotations

import os
import signal
import socket
import subprocess
import sys
import time
from collections.abc import Sequence
from pathlib import Path

from campaigns import merge, run
from campaigns._errors import CampaignError, exit_status
from campaigns._execution.cores import local_workers, worker_bytes
from campaigns._slurm.nodes import allocation, cluster
from campaigns._storage.store import Store

# A job that has stored nothing in this many runs is not requeued again.
_FRUITLESS_RUNS = 3


def _compute(mode: str, words: Sequence[str]) -> int:
    if mode == "merge":
        return merge.main(["--", *words])
    os.environ.pop("RAY_ADDRESS", None)
    if mode.startswith("shards="):
        shard = f"shard={os.environ['SLURM_ARRAY_TASK_ID']}/{mode.removeprefix('shards=')}"
        plan = run.plan_of(words)
        if plan.workers is None and (workers := local_workers(plan)) > 1:
            return run.main([*words, shard, f"workers={workers}"])
        return run.main([*words, shard])
    nodes = allocation()
    if len(nodes) == 1:  # the tasks of one node are all this process's
        os.environ.pop("SLURM_CPUS_PER_TASK", None)
        return run.main(words)
    with cluster(nodes, worker_bytes(run.plan_of(words))):
        return run.main(words)


def _is_stuck(mode: str, words: Sequence[str], began: float) -> bool:
    """Whether several runs in a row have stored nothing, as when one trial takes longer than the time limit."""
    folder = Store(words[0] if mode == "merge" else run.plan_of(words).campaign).folder
    task = os.environ.get("SLURM_ARRAY_TASK_ID")
    files = folder.glob(f"shards/{task}-of-*/cells/*/*.parquet" if task else "cells/*/*.parquet")
    strikes = Path(folder, f".fruitless-{os.environ['SLURM_JOB_ID']}")
    if any(path.stat().st_mtime > began for path in files):
        strikes.unlink(missing_ok=True)
        return False
    folder.mkdir(parents=True, exist_ok=True)
    with strikes.open("a") as file:
        file.write("x")
    return strikes.stat().st_size >= _FRUITLESS_RUNS


def _job(mode: str, words: Sequence[str]) -> int:
    job, began, warned = os.environ["SLURM_JOB_ID"], time.time(), list[int]()

    def on_warning(number: int, frame: object) -> None:
        warned.append(number)
        signal.raise_signal(signal.SIGTERM)

    signal.signal(signal.SIGTERM, signal.default_int_handler)
    signal.signal(signal.SIGUSR1, on_warning)
    attempt = int(os.environ.get("SLURM_RESTART_COUNT", 0)) + 1
    print(f"== {time.strftime('%Y-%m-%d %H:%M:%S')}: job {job}, run {attempt}, on {socket.gethostname()}")
    status = exit_status(lambda: _compute(mode, words))
    if warned and status > 128:
        if _is_stuck(mode, words, began):
            raise CampaignError(f"nothing was stored in {_FRUITLESS_RUNS} runs of this job: give it a longer --time")
        print("== The time limit is near, so the job goes back into the queue.")
        signal.signal(signal.SIGTERM, signal.SIG_IGN)  # which that sends
        task = os.environ.get("SLURM_ARRAY_TASK_ID")  # one task has the id of the whole array
        which = f"{os.environ['SLURM_ARRAY_JOB_ID']}_{task}" if task else job
        if subprocess.run(["scontrol", "requeue", which], check=False).returncode:
            raise CampaignError("Slurm refused to requeue the job; submitting the same command again resumes it")
    return status


if __name__ == "__main__":
    sys.exit(exit_status(lambda: _job(sys.argv[1], sys.argv[2:])))
