"""Whatever happens on the way, the result is that of the undisturbed run."""

import os
import random
import shutil
import signal
import subprocess
import time
from contextlib import chdir, suppress

import pandas as pd
import psutil
import pytest

from msgamp._support import host
from tests.support import (
    PLUG_INS,
    SLOW,
    TINY,
    Command,
    assert_logged,
    batch_files,
    free_port,
    mlflow_server,
    outcome,
    quietly,
    run,
    runs_of,
    start,
    summary,
    wait_for,
)


def assert_whole(folder, undisturbed, campaign="default", uri=None):
    assert outcome(folder, campaign) == undisturbed
    assert_logged(folder, campaign, uri)


def under_way(folder, campaign="default"):
    return lambda: len(batch_files(folder, campaign)) >= 8


@pytest.mark.slow
@pytest.mark.parametrize(
    ("number", "workers"),
    [
        (signal.SIGINT, 2),
        *(
            pytest.param(*each, marks=pytest.mark.slow)
            for each in [(signal.SIGTERM, 2), (signal.SIGINT, 0), (signal.SIGHUP, 1)]
        ),
    ],
)
def test_a_signal_stops_it_and_leaves_no_process(folder, undisturbed, number, workers):
    with start(folder, *SLOW, f"workers={workers}", PAUSE="0.03", HOLD=str(folder / "hold")) as command:
        command.until(under_way(folder))
        (folder / "hold").touch()  # running batches never end, so it cannot be waiting for them
        time.sleep(0.3)
        command.send(number, group=number != signal.SIGTERM)
        output = command.finish(128 + number)
        wait_for(lambda: not command.family(), 5)
    assert "Traceback" not in output
    assert "SIGTERM received" not in output  # Ray's report of a crash
    assert set(summary(folder).status) == {"interrupted"}
    # Not the summary's count, which is 0 if the worker with the first batch was slow to start.
    stored = sum(len(pd.read_parquet(file)) for file in batch_files(folder))
    assert f", {stored} trials already stored" in run(folder, *SLOW, "workers=0")
    assert_whole(folder, undisturbed)


SIGNALLED_AROUND_RAY = """
import signal, time
from campaigns._execution.ray import ray_executor
from campaigns._terminal.console import Console
from campaigns._terminal.interrupt import Interrupt
from campaigns.run import plan_of

with Interrupt() as interrupt:
    with ray_executor(plan_of([]), 1, None, interrupt, Console()) as started:
        started.result()
        signal.raise_signal(signal.SIGTERM)
        time.sleep(4)  # longer than Ray lets a process live after a crash
    signal.raise_signal(signal.SIGTERM)
print(interrupt.count, "signals")
"""


@pytest.mark.slow
def test_sigterm_just_after_the_start_or_the_end_of_ray_leaves_time_to_stop(folder):
    (folder / "signalled.py").write_text(SIGNALLED_AROUND_RAY)
    with Command(folder, "signalled") as command:
        assert "2 signals" in command.finish()


@pytest.mark.slow
@pytest.mark.skipif(host.cpus() < 2, reason="one core never starts Ray by itself")
@pytest.mark.parametrize("moment", ["Ray starts", "Ray computes"])
def test_the_driver_computes_until_ray_is_ready_and_can_be_stopped_at_any_time(folder, new_folder, tmp_path, moment):
    def has_come():
        if moment == "Ray computes":
            return "on 2 workers" in command.output
        with suppress(psutil.Error):
            return any(process.name() == "gcs_server" for process in command.family())

    cells = (*TINY, "algo=arbp,hygamp")
    # Without its own pool of cores, it would share them with the campaigns of other tests.
    two_cores = {"SLURM_JOB_ID": str(os.getpid()), "SLURM_CPUS_PER_TASK": "2"}
    quietly(*cells, "trials=1", "campaign=compiles")
    with start(folder, *cells, "trials=1e9", **two_cores) as command:
        command.until(has_come)
        assert batch_files(folder)
        command.send(signal.SIGINT, group=True)
        output = command.finish(128 + signal.SIGINT)
        wait_for(lambda: not command.family(), 5)
    assert "Traceback" not in output

    trials = f"trials={summary(folder).trials.max() + 50}"
    quietly(*cells, trials)
    with chdir(alone := new_folder()):
        quietly(*cells, trials)
    assert outcome(folder) == outcome(alone)


@pytest.mark.slow
def test_batches_that_came_before_their_turn_are_told_of_and_used(folder, undisturbed):
    with start(folder, *SLOW, "workers=0", PAUSE="0.03", HOLD=str(folder / "hold")) as command:
        command.until(lambda: len(batch_files(folder)) >= 12)
        (folder / "hold").touch()
        command.kill()
    for file in folder.glob("results/default/cells/*/000000000-*.parquet"):
        file.unlink()
    assert (stored := 7 * len(batch_files(folder)))
    assert f", {stored} trials already stored" in run(folder, *SLOW, "workers=0")
    assert_whole(folder, undisturbed)


@pytest.mark.slow
def test_kills_of_the_driver_from_the_making_of_the_store_on(tmp_path, undisturbed):
    with start(tmp_path, *SLOW, "workers=0", PAUSE="0.05") as command:
        command.until(lambda: any(tmp_path.glob("mlflow.db.new/*.db")))
        command.kill()
        wait_for(lambda: not command.family(), 10)
    assert not (tmp_path / "mlflow.db").exists()
    before = len(batch_files(tmp_path))
    with start(tmp_path, *SLOW, "workers=2", PAUSE="0.01") as command:
        command.until(lambda: len(batch_files(tmp_path)) > before)
        command.kill()
    with start(tmp_path, *SLOW, "workers=0") as command:
        command.until(lambda: any(tmp_path.glob("mlartifacts/*/artifacts/*")))
        command.kill()
    run(tmp_path, *SLOW, "workers=0")
    assert_whole(tmp_path, undisturbed)


@pytest.mark.skipif("MSGAMP_KILLS" not in os.environ, reason="takes minutes; set MSGAMP_KILLS=20")
def test_kills_at_random_moments(tmp_path, undisturbed):
    rng, kills, campaigns = random.Random(0), 0, 0
    while kills < int(os.environ["MSGAMP_KILLS"]):
        (folder := tmp_path / str(campaigns := campaigns + 1)).mkdir()
        while True:
            with start(folder, *SLOW, "workers=2", PAUSE="0.05") as command:
                with suppress(subprocess.TimeoutExpired):
                    assert command.process.wait(rng.uniform(0.3, 12)) == 0, command.output
                    break
                command.kill()
            kills += 1
        assert_whole(folder, undisturbed)
    print(f"{kills} kills in {campaigns} campaigns")


@pytest.mark.slow
@pytest.mark.parametrize("number", [signal.SIGKILL, signal.SIGTERM])
def test_a_killed_worker(folder, undisturbed, number):
    (witness := folder / "witness").mkdir()
    with start(folder, *SLOW, "workers=2", PAUSE="0.02", WITNESS=str(witness), HOLD=str(folder / "hold")) as command:
        command.until(under_way(folder))
        (folder / "hold").touch()
        time.sleep(0.5)
        for file in list(witness.iterdir()):
            psutil.Process(int(file.name)).send_signal(number)
        (folder / "hold").unlink()
        assert "will be run again" in command.finish()
    assert_whole(folder, undisturbed)


@pytest.mark.slow
def test_a_full_disk(folder, undisturbed):
    if not shutil.which("unshare") or subprocess.run(["unshare", "-rm", "true"], check=False).returncode:
        pytest.skip("needs a mount namespace for its small file system")
    (folder / "results").mkdir()
    script = 'mount -t tmpfs -o size=200k none results && "$@"; status=$?; cp -r results kept; exit $status'
    output = run(folder, *SLOW, "workers=0", status=1, wrapper=["unshare", "-rm", "sh", "-c", script, "sh"])
    assert "No space left on device" in output
    assert "Traceback" not in output
    (folder / "kept").replace(folder / "results")
    assert batch_files(folder)
    assert "damaged" not in run(folder, *SLOW, "workers=0")
    assert_whole(folder, undisturbed)


def test_damaged_files_are_named_and_made_again(folder, undisturbed, capsys):
    quietly(*SLOW[2:-1], config_dir=SLOW[1])
    flipped, cut, lost, moved = batch_files(folder)
    data = bytearray(flipped.read_bytes())
    data[100] ^= 1
    flipped.write_bytes(data)
    cut.write_bytes(cut.read_bytes()[:50])
    lost.unlink()
    moved.replace(flipped.parent / moved.name)
    (cut.parent / "cell.json").write_text("{")
    quietly(*SLOW[2:-1], config_dir=SLOW[1])
    output = capsys.readouterr().err
    assert all(name in output for name in (flipped.name, cut.name, "cell.json is damaged"))
    healed, expected = outcome(folder), undisturbed
    assert healed[1] == expected[1]
    # The cell that lost its record has moved to the end of the summary.
    assert sorted(line.split(",", 1)[1] for line in healed[0].splitlines()) == sorted(
        line.split(",", 1)[1] for line in expected[0].splitlines()
    )
    assert_logged(folder)


@pytest.mark.slow
def test_a_server_that_is_down_is_caught_up_later(folder, new_folder, undisturbed):
    uri = f"http://127.0.0.1:{(port := free_port())}"
    output = run(folder, *SLOW, "workers=0", MLFLOW_TRACKING_URI=uri)
    assert "Cannot log to MLflow" in output
    assert "python -m campaigns.sync default" in output
    with (
        mlflow_server(new_folder(), port),
        Command(folder, "campaigns.sync", "default", MLFLOW_TRACKING_URI=uri) as sync,
    ):
        sync.finish()
        assert_whole(folder, undisturbed, uri=uri)


@pytest.mark.slow
def test_runs_show_progress_and_a_deleted_store_is_made_again(folder, undisturbed):
    def in_progress():
        try:
            return any(
                r.info.status == "RUNNING" and 0 < r.data.metrics.get("trials", 0) < 200 for r in runs_of(folder)
            )
        except AttributeError:  # no experiment yet
            return False

    with start(folder, *SLOW, "workers=0", PAUSE="0.04", HOLD=str(folder / "hold")) as command:
        command.until(lambda: len(batch_files(folder)) >= 28)
        (folder / "hold").touch()
        command.until(in_progress)
        (folder / "mlflow.db").unlink()
        (folder / "hold").unlink()
        command.finish()
    assert_whole(folder, undisturbed)


@pytest.mark.slow
def test_two_campaigns_at_once_work_and_the_same_one_twice_is_refused(tmp_path, undisturbed):
    (hold := tmp_path / "hold").touch()
    with (
        start(tmp_path, *SLOW, "workers=1", "campaign=one", HOLD=str(hold)) as one,
        start(tmp_path, *SLOW, "workers=1", "campaign=two", HOLD=str(hold)) as two,
    ):
        one.until(lambda: any(tmp_path.glob("results/one/cells/*/cell.json")))
        assert "already running" in run(tmp_path, *SLOW, "campaign=one", status=1)
        hold.unlink()
        one.finish()
        two.finish()
    for campaign in ("one", "two"):
        assert_whole(tmp_path, undisturbed, campaign)


@pytest.mark.parametrize(
    ("fault", "workers", "told"),
    [
        ("raise", 0, ["trial 13", "Traceback", "faulty.py", "as planned"]),
        pytest.param("crash", 1, ["trial 13", "keeps dying"], marks=pytest.mark.slow),
    ],
)
def test_a_faulty_algorithm_fails_alone(folder, fault, workers, told):
    grid = (
        *PLUG_INS,
        *TINY,
        "algo=faulty,slow",
        f"options.fault={fault}",
        "trials=20",
        f"batch_size={1 if workers else 6}",
    )
    output = run(folder, *grid, f"workers={workers}", status=1)
    assert all(words in output for words in told)
    assert summary(folder)[["status", "trials"]].to_numpy().tolist() == [["failed", 13], ["finished", 20]]
    failed = {logged.info.status: logged for logged in runs_of(folder)}["FAILED"]
    assert told[-1] in failed.data.tags["msgamp.error"]
