"""Ray for real: a private local one, and a cluster of two nodes on loopback."""

import ipaddress
import os
import re
import shutil
import subprocess
from contextlib import suppress

import platformdirs
import psutil
import pytest
from matplotlib.figure import Figure

import analysis
from tests.campaigns.own_code.levels import project
from tests.support import (
    ROOT,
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
    start,
    summary,
    write,
)


def is_loopback(address):
    parsed = ipaddress.ip_address(address)
    return (getattr(parsed, "ipv4_mapped", None) or parsed).is_loopback


def test_two_workers_equal_one_process_and_stay_on_loopback(folder):
    grid = ("-m", "snr=0,8", "algo=gamp,hygamp,aud,arbp,vamp", "trials=30", "pilots=unit_modulus,gaussian")
    addresses, commands = set(), set()

    def look():
        for process in command.family():
            with suppress(psutil.Error):
                commands.add(" ".join(process.cmdline()))
                addresses.update(
                    end.ip for each in process.net_connections() for end in (each.laddr, each.raddr) if end
                )
        return command.process.poll() is not None

    (home := folder / "home").mkdir()
    with start(
        folder, *grid, "workers=2", "batch_size=4", HOME=str(home), XDG_CACHE_HOME=platformdirs.user_cache_dir()
    ) as command:
        command.until(look)
        output = command.finish()
    assert addresses
    assert all(map(is_loopback, addresses)), addresses
    # That process is the one that asks cloud metadata addresses.
    assert not any("dashboard/dashboard.py" in line for line in commands)
    assert not list(home.iterdir())
    assert not re.search(r"INFO|WARNING|Warning|\x1b", output)
    quietly(*grid[1:], campaign="single")
    assert outcome(folder) == outcome(folder, "single")
    assert_logged(folder)


def without_port_probes(calls):
    """Older Rays look for a free port by binding a TCP socket to 0.0.0.0, which they close without listening on it."""
    kept, probes = [], {}
    for line in calls.splitlines():
        call = re.match(r"(\d+) +(bind|listen)\((\d+),", line)
        if call and call[2] == "listen":
            kept.append(probes.get((call[1], call[3]), ""))
        elif call and '"0.0.0.0"' in line:
            probes[call[1], call[3]] = line
        else:
            probes.pop((call[1], call[3]) if call else None, None)
            kept.append(line)
    return "\n".join(kept)


def test_a_port_probe_is_told_from_a_server():
    bind = '7 bind(5, {sa_family=AF_INET, sin_addr=inet_addr("0.0.0.0")}, 16) = 0'
    assert "0.0.0.0" not in without_port_probes(bind)
    assert "0.0.0.0" in without_port_probes(f"{bind}\n7 listen(5, 128) = 0")


@pytest.mark.slow
def test_no_system_call_names_an_outside_address(folder):
    if not shutil.which("strace") or subprocess.run(["strace", "-o", os.devnull, "true"], check=False).returncode:
        pytest.skip("needs strace")
    tracer = ["strace", "-f", "--seccomp-bpf", "-e", "trace=connect,bind,listen,sendto,sendmsg", "-o", "calls.txt"]
    run(folder, *TINY, "algo=genie", "trials=3", "workers=1", wrapper=tracer)
    calls = without_port_probes((folder / "calls.txt").read_text())
    addresses = set(re.findall(r'(?:inet_addr\(|AF_INET6, )"([^"]+)"', calls))
    assert addresses
    assert all(map(is_loopback, addresses)), addresses


WITH_DATA = """
import pathlib, time

def own(problem, weights="w.txt"):
    time.sleep(0.1)
    return constant(problem, np.loadtxt(weights) + np.loadtxt(pathlib.Path(__file__).parent / "tables" / "more.txt"))
"""


@pytest.mark.slow
def test_a_cluster_with_a_plug_in_a_lost_node_and_a_late_one(folder, new_folder, undisturbed):
    nodes, elsewhere = new_folder(), new_folder()
    shutil.copytree(ROOT / "tests" / "plugins", folder / "plugins")
    shared = {
        "RAY_ENABLE_WINDOWS_OR_OSX_CLUSTER": "0",
        "RAY_AUTH_MODE": "token",
        "RAY_AUTH_TOKEN": os.urandom(16).hex(),
    }
    hold = nodes / "hold"
    # An older Ray attaches the driver to any node with its address. It must not be the one that is removed.
    node_settings = {"PAUSE": "0.05", "WITNESS": str(nodes), "HOLD": str(hold), "SECOND_ON_ORDER": "1"}

    def order(name):
        (nodes / name).touch()
        cluster.until((nodes / f"{name}.done").exists)

    with (
        Command(nodes, "tests.cluster", **node_settings, **shared) as cluster,
        mlflow_server(new_folder(), free_port()) as uri,
    ):
        address = cluster.until(lambda: (nodes / "address").exists() and (nodes / "address").read_text())
        arguments = ("--config-dir", "plugins", *SLOW[2:])
        with start(folder, *arguments, RAY_ADDRESS=address, MLFLOW_TRACKING_URI=uri, **shared) as driver:
            driver.until(lambda: any(folder.glob("results/*/cells/*/cell.json")))
            shutil.rmtree(folder / "plugins")  # the workers must do without the file
            driver.until(lambda: (nodes / "head").exists() and batch_files(folder))
            hold.touch()
            order("add-second")
            driver.until((nodes / "second").exists)
            order("remove")
            order("add")
            hold.unlink()
            assert "will be run again" in driver.finish()
        assert (nodes / "late").exists()
        assert outcome(folder) == undisturbed
        assert_logged(folder, uri=uri)

        # Analysis needs the server and nothing else.
        cells = analysis.gather("default", tracking_uri=uri)
        assert analysis.paired(cells, "arbp", "slow")["high"].max() < 0

        shutil.copytree(ROOT / "examples" / "models", folder / "examples")
        own = ("--config-dir", "examples", "model=correlated,rician,adc", "metrics=antenna_0_error", "campaign=own")
        words = (*own, *TINY, "algo=genie", "trials=12", "batch_size=2", f"ray.address={address}")
        with start(folder, *words, MLFLOW_TRACKING_URI=uri, **shared) as driver:
            driver.until(lambda: any(folder.glob("results/own/cells/*/cell.json")))
            shutil.rmtree(folder / "examples")
            driver.finish()
        drawn = analysis.plot_metric(
            analysis.gather("own", tracking_uri=uri), "antenna_0_error", "model", ax=Figure().gca()
        )
        assert drawn["antenna_0_error"].tolist() == pytest.approx(summary(folder, "own")["antenna_0_error"].tolist())

        # Data files reach nodes that do not have them.
        (study := new_folder() / "study").mkdir()
        project(study, WITH_DATA, "files: [tables/]")
        write(study, "w.txt", "0.25")
        write(study, "tables/more.txt", "0.5")
        words = ("--config-dir", ".", *TINY, "algo=own", "metrics=level", "trials=40", "batch_size=2")
        with start(study, *words, f"ray.address={address}", MLFLOW_TRACKING_URI=uri, **shared) as driver:
            driver.until(lambda: batch_files(study))
            shutil.rmtree(study / "tables")
            (study / "w.txt").unlink()
            assert "Warning" not in driver.finish()
        assert summary(study)[["trials", "level"]].to_numpy().tolist() == [[40, 0.75]]

        # A driver whose msgamp is not the workers'.
        for package in ("msgamp", "campaigns", "conf"):
            shutil.copytree(ROOT / package, elsewhere / "edited" / package)
        with (elsewhere / "edited" / "msgamp" / "trial.py").open("a") as source:
            source.write("EDITED = True\n")
        output = run(
            elsewhere, *TINY, f"ray.address={address}", status=1, PYTHONPATH=str(elsewhere / "edited"), **shared
        )
        assert "other code than the driver" in output
        assert not batch_files(elsewhere)
        order("stop")


@pytest.mark.parametrize("by_key", [True, False])
def test_an_unreachable_cluster_is_an_error(folder, by_key):
    address = f"127.0.0.1:{free_port()}"
    arguments, environment = ([f"ray.address={address}"], {}) if by_key else ([], {"RAY_ADDRESS": address})
    assert f"cannot reach the Ray cluster at {address}" in run(folder, *TINY, *arguments, status=1, **environment)
    assert summary(folder).trials.sum() == 0


# Ray as a caller has set it up: without a CPU, and with workers that can never start.
SESSIONS = """
from campaigns import CampaignError, run_campaign
from campaigns._execution.ray import loopback_only, start_local
with loopback_only():
    import ray
    for cpus, options in ((0, {}), (1, {"runtime_env": {"working_dir": "file:///none.zip"}})):
        start_local(cpus, **options)
        try:
            run_campaign("ray.patience=1s", N=8, L=4, algo="genie", trials=2)
        except CampaignError as error:
            print(error)
        ray.shutdown()
"""


@pytest.mark.slow
def test_a_cluster_that_can_never_work_is_given_up_with_the_cause(folder):
    (folder / "sessions.py").write_text(SESSIONS)
    with Command(folder, "sessions", RAY_AUTH_TOKEN=os.urandom(16).hex()) as command:
        output = command.finish()
    assert "asked for 8" in output
    assert "no node with a CPU has joined the Ray cluster in 0:01" in output
    assert re.search("Ray cannot run a batch.*none.zip", output)
