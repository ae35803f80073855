"""On the real Slurm that `make test-slurm` starts. The tests share it, and the last one takes a host away."""

import os
import re
import signal
import subprocess
from pathlib import Path

import pytest

from tests.support import SLOW, Command, assert_logged, outcome, summary, wait_for

pytestmark = pytest.mark.skipif("MSGAMP_SLURM" not in os.environ, reason="make test-slurm runs these")
BOTH_HOSTS = ("--nodes=2", "-c", "1", "-p", "compute")


def slurm(*words):
    return subprocess.run(words, capture_output=True, text=True, check=True).stdout


def submit(folder, *options, status=0, **environment):
    (long := folder / ("a-long-name-" * 8)).mkdir(exist_ok=True)
    (folder / "witness").mkdir(exist_ok=True)
    environment = {"TMPDIR": str(long), "WITNESS": str(folder / "witness"), "HOLD": str(folder / "hold"), **environment}
    with Command(folder, "campaigns.slurm", *options, *SLOW, **environment) as command:
        return command.finish(status)


def log(folder):
    return "".join(path.read_text() for path in sorted(folder.glob("results/default/logs/*")))


def until(folder, condition, seconds=240):
    def met():
        is_queued, found = slurm("squeue", "--noheader"), condition()
        assert found or is_queued, log(folder)
        return found

    return wait_for(met, seconds, pause=0.5)


def assert_whole(folder, undisturbed):
    until(folder, lambda: not slurm("squeue", "--noheader"))
    print(log(folder))
    assert outcome(folder) == undisturbed
    assert_logged(folder)
    assert not re.search(r"Traceback|\x1b|\r", log(folder))
    assert len(list(folder.glob("results/default/**/*.parquet"))) == 4


def hold_once_both_work(folder):
    until(folder, lambda: {"host1", "host2"} <= {path.name for path in (folder / "witness").iterdir()})
    until(folder, lambda: any(folder.glob("results/**/*.parquet")))
    (folder / "hold").touch()


def test_a_refused_job_names_the_cause(folder):
    assert "invalid partition" in submit(folder, "--partition=nowhere", status=1).lower()


def test_a_job_on_one_node(folder, undisturbed):
    submit(folder, "--cpus-per-task=2")
    assert_whole(folder, undisturbed)
    assert len({path.name for path in (folder / "witness").iterdir()}) == 1


def test_memory_limits_the_workers_of_each_node(folder, undisturbed):
    submit(folder, "--nodes=2", "--cpus-per-task=2", "--mem=800M", PAUSE="0.1")
    assert_whole(folder, undisturbed)
    assert "host1 uses 1 of 2 cores" in log(folder)
    assert "host2 uses 1 of 2 cores" in log(folder)
    assert "on 2 workers" in log(folder)
    assert not re.search("on [34] workers", log(folder))


def test_each_node_takes_its_own_part_of_the_jobs_gpus(folder, undisturbed):
    submit(folder, *BOTH_HOSTS, "--gpus=3", PAUSE="0.1")
    assert_whole(folder, undisturbed)
    assert {path.name for path in (folder / "witness").iterdir()} == {"host1", "host2"}


def test_the_merge_asks_for_no_gpu(folder, undisturbed):
    shards, merge = re.findall(r"job (\d+)", submit(folder, "--array=2", "--gpus=1"))
    assert "gpu" in slurm("scontrol", "show", "job", shards).replace(str(folder), "")
    assert "gpu" not in slurm("scontrol", "show", "job", merge).replace(str(folder), "")
    assert_whole(folder, undisturbed)


def test_a_refused_step_is_reported(folder, undisturbed):
    # srun takes this variable for an option, and no node has such a resource.
    submit(folder, *BOTH_HOSTS, SLURM_GRES="nothing:1", SLURM_GPUS_PER_TASK="1")
    assert_whole(folder, undisturbed)
    assert "for host2, so its 1 cores are idle" in log(folder)
    assert "had to do without host2" in log(folder)


def test_a_ray_job_that_is_cancelled_and_submitted_again(folder, undisturbed):
    job = re.findall(r"job (\d+)", submit(folder, *BOTH_HOSTS, PAUSE="0.1"))[0]
    hold_once_both_work(folder)
    slurm("scancel", job)
    until(folder, lambda: not slurm("squeue", "--noheader"))
    assert set(summary(folder).status) == {"interrupted"}
    (folder / "hold").unlink()
    submit(folder, *BOTH_HOSTS)
    assert_whole(folder, undisturbed)
    assert "trials already stored" in log(folder)


@pytest.mark.parametrize("options", [BOTH_HOSTS, ("--array=2", "--cpus-per-task=2", "workers=0")])
def test_the_time_limit_requeues(folder, undisturbed, options):
    submit(folder, *options, "--time=2", PAUSE="0.1")
    hold_once_both_work(folder)
    until(folder, lambda: log(folder).count("back into the queue") == (2 if "--array=2" in options else 1))
    (folder / "hold").unlink()
    assert_whole(folder, undisturbed)
    assert "run 2" in log(folder)


def test_an_array_with_a_cancelled_shard(folder, undisturbed):
    job = re.findall(r"job (\d+)", submit(folder, "--array=3%1"))[0]
    slurm("scancel", f"{job}_2")
    until(folder, lambda: not slurm("squeue", "--noheader"))
    assert "trials 66 to 132 (shard 2/3)" in log(folder)
    submit(folder, "--array=3")
    assert_whole(folder, undisturbed)


def test_a_lost_host(folder, undisturbed):
    submit(folder, *BOTH_HOSTS, PAUSE="0.1")
    hold_once_both_work(folder)
    os.kill(int(Path(os.environ["MSGAMP_SLURM"], "host2.plug").read_text()), signal.SIGKILL)
    (folder / "hold").unlink()
    assert_whole(folder, undisturbed)
    assert "will be run again" in log(folder)
