"""Real campaigns in real processes, small enough for a test."""

import os
import re
import shutil
import signal
import socket
import subprocess
import sys
import time
import urllib.request
from contextlib import contextmanager, suppress
from pathlib import Path
from unittest import mock

import pandas as pd
import psutil
import pytest

from campaigns import run_campaign, tracking
from campaigns._execution import campaign as command
from campaigns._storage.parquet import to_rows
from campaigns._storage.store import Store
from campaigns.tracking import _publisher
from campaigns.tracking._mirror import Mirror

ROOT = Path(__file__).parent.parent
TINY = ("N=24", "L=8", "T=16", "rho=0.06")
PLUG_INS = ("--config-dir", str(ROOT / "tests" / "plugins"))
#: Four cells, of which two wait for PAUSE seconds in each trial, so that there is time to do harm.
SLOW = (*PLUG_INS, *TINY, "algo=slow,arbp", "snr=0,8", "trials=200", "batch_size=7")


class InProcessPublisher(_publisher.Publisher):
    """Logs to the real MLflow without a process of its own, which takes seconds to start."""

    def start(self, cells):
        pass

    def finish(self, cells, interrupt):
        return Mirror(self._store, tracking.tracking_uri(), self._note, wanted=cells).update(thorough=True)


def quietly(*words, **settings):
    """`run_campaign` in this process."""
    with mock.patch.object(command, "Publisher", InProcessPublisher):
        return run_campaign(*words, workers=0, quiet=True, **settings)


def campaign(*words, **settings):
    """The same on a tiny scenario."""
    return quietly(*TINY, *words, **settings)


def write(folder, name, content):
    (folder / name).parent.mkdir(parents=True, exist_ok=True)
    (folder / name).write_bytes(content if isinstance(content, bytes) else content.encode())


def snapshot(folder):
    return {path: path.read_bytes() for path in folder.rglob("*") if path.is_file()}


def compile_latex(path):
    """Run pdflatex on a document, or skip the rest of the test and name what this machine lacks."""
    if not shutil.which("pdflatex") or not shutil.which("kpsewhich"):
        pytest.skip("needs pdflatex")
    text = path.read_text()
    needed = [f"{name}.cls" for name in re.findall(r"\\documentclass\{(\w+)\}", text)]
    needed += [f"{name}.sty" for names in re.findall(r"\\usepackage\{([\w,]+)\}", text) for name in names.split(",")]
    if "IEEEtran.cls" in needed:
        needed.append("ptmr7t.tfm")  # its font
    missing = [name for name in needed if subprocess.run(["kpsewhich", name], capture_output=True).returncode]
    if missing:
        pytest.skip(f"TeX lacks {', '.join(missing)}")
    subprocess.run(["pdflatex", "-halt-on-error", path.name], cwd=path.parent, check=True, stdin=subprocess.DEVNULL)


def wait_for(condition, seconds=180, pause=0.02):
    deadline = time.monotonic() + seconds
    while not (found := condition()):
        assert time.monotonic() < deadline, "waited too long"
        time.sleep(pause)
    return found


def free_port():
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        return probe.getsockname()[1]


class Command:
    """`python -m ...` in its own process group. On exit, whatever it started is ended."""

    def __init__(self, folder, *arguments, wrapper=(), **environment):
        self._log = folder / f"log-{time.time_ns()}.txt"
        self._family = set()
        with self._log.open("w") as log:
            self.process = subprocess.Popen(
                [*wrapper, sys.executable, "-m", *arguments],
                cwd=folder,
                env={**os.environ, "PYTHONPATH": str(ROOT), **environment},
                stdout=log,
                stderr=log,
                start_new_session=True,
                preexec_fn=lambda: signal.signal(signal.SIGHUP, signal.SIG_DFL),  # the tests may run under nohup
            )

    def __enter__(self):
        return self

    def __exit__(self, *exception):
        for process in self.family():
            with suppress(psutil.Error):
                process.kill()
        self.process.wait()

    @property
    def output(self):
        return self._log.read_text()

    def family(self):
        """The process and every descendant seen so far, as far as they still run."""
        with suppress(psutil.Error):
            if self.process.poll() is None:
                own = psutil.Process(self.process.pid)
                self._family |= {own, *own.children(recursive=True)}
        alive = []
        for process in self._family:
            with suppress(psutil.Error):
                alive += [process] * (process.is_running() and process.status() != psutil.STATUS_ZOMBIE)
        return alive

    def until(self, condition):
        def met():
            found = condition()
            assert found or self.process.poll() is None, self.output
            return found

        return wait_for(met)

    def send(self, number, group=False):
        self.family()
        (os.killpg if group else os.kill)(self.process.pid, number)

    def kill(self):
        self.send(signal.SIGKILL)
        self.process.wait()

    def finish(self, status=0):
        assert self.process.wait(300) == status, self.output
        return self.output


def start(folder, *arguments, **environment):
    return Command(folder, "campaigns.run", *arguments, **environment)


def run(folder, *arguments, status=0, **environment):
    with start(folder, *arguments, **environment) as started:
        return started.finish(status)


def batch_files(folder, campaign="default"):
    return sorted(folder.glob(f"results/{campaign}/cells/*/*.parquet"))


def summary(folder, campaign="default"):
    return pd.read_csv(folder / "results" / campaign / "summary.csv")


def outcome(folder, campaign="default"):
    """Every number of a campaign that does not depend on the clock."""
    store, tables = Store(campaign, folder / "results"), {}
    for record in store.records(print).values():
        parts = [to_rows(table) for table in store.tables(record)]
        columns = [key for key in parts[0] if key != "seconds"] if parts else []
        tables[record.name] = {key: b"".join(row.tobytes() for p in parts for row in p[key]) for key in columns}
    return summary(folder, campaign).drop(columns="seconds_per_trial").to_csv(), tables


def client_of(folder, uri=None):
    return tracking.open_client(uri or f"sqlite:///{folder}/mlflow.db", create=False)


def runs_of(folder, campaign="default", uri=None):
    client = client_of(folder, uri)
    return tracking.all_runs(client, client.get_experiment_by_name(campaign).experiment_id)


def assert_logged(folder, campaign="default", uri=None):
    """MLflow has one finished run per cell, with the summary's numbers, its table and each step once."""
    client, runs, cells = client_of(folder, uri), runs_of(folder, campaign, uri), summary(folder, campaign)
    seen = [(r.info.run_name, r.info.status, r.data.metrics["trials"], r.data.metrics["nmse_db"]) for r in runs]
    assert sorted(seen) == sorted(
        (c.name, "FINISHED", c.trials, pytest.approx(c.nmse_db, rel=1e-14)) for c in cells.itertuples()
    )
    for logged in runs:
        assert [file.path for file in client.list_artifacts(logged.info.run_id)] == ["trials.parquet"]
        steps = [point.step for point in client.get_metric_history(logged.info.run_id, "trace/nmse_db")]
        assert sorted(steps) == list(range(1, int(logged.data.params.get("iterations", 1)) + 1))


@contextmanager
def mlflow_server(folder, port):
    """A real `mlflow server` on `folder`'s store."""
    arguments = ("--host", "127.0.0.1", "--port", str(port), "--workers", "1")

    def healthy():
        with suppress(OSError), urllib.request.build_opener(urllib.request.ProxyHandler({})).open(f"{uri}/health"):
            return True

    uri = f"http://127.0.0.1:{port}"
    with Command(
        folder, "mlflow", "server", "--backend-store-uri", f"sqlite:///{folder}/mlflow.db", *arguments
    ) as server:
        server.until(healthy)
        yield uri
