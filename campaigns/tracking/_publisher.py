"""The driver's only link to MLflow: a child process that mirrors the campaign's folder.

In a separate process, a slow import or a server that hangs cannot hold up the batches or Ctrl-C.

The child reads two lines on its standard input: first the ids of the cells, and later the request to finish. It exits
at once if that input closes. Each line of its standard output starts with `_NOTE`, `_COUNT` or `_DONE`.
"""

from __future__ import annotations

import gc
import os
import socket
import subprocess
import sys
import threading
import time
from collections.abc import Collection
from contextlib import suppress
from pathlib import Path
from typing import TYPE_CHECKING, TextIO

from campaigns._storage.store import Store
from campaigns._support.hashing import digest
from campaigns._terminal.console import Console
from campaigns._terminal.interrupt import Interrupt
from campaigns.tracking import database_file, first_line, shown, tracking_uri
from campaigns.tracking._sqlite import fingerprint
from msgamp._support.clocks import OUR_PROCESSES

if TYPE_CHECKING:
    from campaigns.tracking._mirror import Mirror

# After an update the child pauses for four times as long as it took, so that logging uses a fifth of one core.
_PAUSE_RATIO = 4
_MIN_PAUSE_SECONDS = 4.0
_MAX_PAUSE_SECONDS = 16.0
# How long the driver still waits for the child after a signal.
_GRACE_SECONDS = 2.0
# How often the child tries the final update before it gives up.
_FINAL_ATTEMPTS = 2

_NOTE = "note "  # followed by a message for the user
_COUNT = "count "  # followed by the number of cells handled, and the total
_DONE = "done "  # followed by the experiment's id

# This file in the campaign's folder holds `_state` as it was when folder and store last agreed, and the experiment id.
_AGREED_FILE = ".logged"


def _state(store: Store) -> str | None:
    """Return a hash of the campaign's records and its experiment, or None if that is not in a readable SQLite store."""
    database = database_file(tracking_uri())
    if database is None:
        return None
    logged = fingerprint(database, store.campaign)
    if logged is None:
        return None
    location = (socket.gethostname(), str(store.folder.resolve()), str(database))
    records = [path.read_text() for path in store.record_files()]
    return digest(logged, *location, *records)


class Publisher:
    """The driver's handle on the child process. Leaving its context kills the child."""

    def __init__(self, store: Store, console: Console) -> None:
        self._store = store
        self._console = console
        self._note = console.note
        self._is_awaited = False
        self._process: subprocess.Popen[str] | None = None
        self._listener = threading.Thread(target=self._listen, daemon=True)
        self._experiment_id: str | None = None

    def __enter__(self) -> Publisher:
        return self

    def __exit__(self, *exception: object) -> None:
        if self._process:
            OUR_PROCESSES.discard(self._process.pid)
            self._process.kill()
            self._listener.join()
            with suppress(OSError), self._process:  # closes the pipes and reaps the child
                pass

    def start(self, cells: Collection[str]) -> None:
        """Start the child, unless it is running. Deleted runs are restored if their cells' ids are in `cells`."""
        if self._process is not None:
            return
        self._process = subprocess.Popen(
            [sys.executable, "-m", __name__, str(self._store.folder.absolute()), self._store.campaign],
            stdin=subprocess.PIPE,
            stdout=subprocess.PIPE,
            stderr=subprocess.DEVNULL,
            encoding="utf-8",
            env={**os.environ, "PYTHONPATH": os.pathsep.join(sys.path), "PYTHONIOENCODING": "utf-8"},
            start_new_session=True,  # Ctrl-C is for the driver to handle
        )
        OUR_PROCESSES.add(self._process.pid)
        self._listener.start()
        self._send(" ".join(cells))

    def ask_to_finish(self) -> None:
        """Let a running child begin its final update. The records must not change afterwards."""
        if self._process is not None:
            self._send("finish")

    def finish(self, cells: Collection[str], interrupt: Interrupt) -> str | None:
        """Wait for MLflow to catch up, but only briefly after a signal. Return the experiment's id if it did."""
        self._is_awaited = True
        self._console.doing("logging to MLflow")
        if self._process is None:
            with suppress(OSError, ValueError):
                agreed_state, experiment_id = (self._store.folder / _AGREED_FILE).read_text().split()
                if agreed_state == _state(self._store):
                    return experiment_id
            if interrupt.signal:
                return None
            self.start(cells)
        self.ask_to_finish()
        while self._listener.is_alive() and not interrupt.signal:
            self._listener.join(0.1)
        self._listener.join(_GRACE_SECONDS)
        return self._experiment_id

    def _send(self, line: str) -> None:
        """Write a line to the child, if it is still alive."""
        assert self._process and self._process.stdin
        with suppress(OSError):
            print(line, file=self._process.stdin, flush=True)

    def _listen(self) -> None:
        """Handle the child's output until it closes."""
        assert self._process and self._process.stdout
        for line in self._process.stdout:
            if line.startswith(_NOTE):
                self._note(line.removeprefix(_NOTE).rstrip())
            elif line.startswith(_COUNT) and self._is_awaited:
                done, total = map(int, line.split()[1:])
                self._console.doing(f"logging to MLflow: {done}/{total} cells", done / total)
            elif line.startswith(_DONE):
                self._experiment_id = line.removeprefix(_DONE).strip()


def _send_note(message: str) -> None:
    print(_NOTE + message, flush=True)


def _send_count(done: int, total: int) -> None:
    print(_COUNT, done, total, flush=True)


def _watch_driver(from_driver: TextIO, finishing: threading.Event) -> None:
    """Set `finishing` when the driver asks to finish, and end this process when the driver is gone."""
    for _ in from_driver:
        finishing.set()
    os._exit(1)


def _serve(store: Store) -> None:
    """Do the work of the child process."""
    # On Windows, loading a library such as BLAS hangs while a thread waits on standard input itself.
    from_driver = os.fdopen(os.dup(0))
    os.dup2(os.open(os.devnull, os.O_RDONLY), 0)
    # The driver blocks on a long line until it is read, so this comes before the slow import.
    wanted = set(from_driver.readline().split())
    from campaigns.tracking._mirror import Mirror

    finishing = threading.Event()
    threading.Thread(target=_watch_driver, args=(from_driver, finishing), daemon=True).start()
    uri = tracking_uri()
    mirror = Mirror(store, uri, _send_note, wanted=wanted, count=_send_count)
    # Opening the store for each call would take a quarter of the time. A connection must not outlive a deleted file.
    os.environ.setdefault("MLFLOW_SQLALCHEMYSTORE_POOLCLASS", "QueuePool")
    os.environ.setdefault("MLFLOW_SQLALCHEMYSTORE_POOL_RECYCLE", "1")
    with suppress(Exception):  # the first update reports any error
        mirror.connect()
    finishing.wait(_MIN_PAUSE_SECONDS)  # so a short campaign is logged only once, when it is over

    experiment_id = _update_until_finished(mirror, uri, finishing)
    if experiment_id is None:
        return
    if not mirror.deleted:
        with suppress(OSError):
            if state := _state(store):
                (store.folder / _AGREED_FILE).write_text(f"{state} {experiment_id}")
    print(_DONE + experiment_id, flush=True)


def _update_until_finished(mirror: Mirror, uri: str, finishing: threading.Event) -> str | None:
    """Update MLflow periodically, and thoroughly once `finishing` is set.

    Return the experiment's id if every cell was logged in the end, and otherwise None.
    """
    is_failing = False
    failed_final_attempts = 0
    while failed_final_attempts < _FINAL_ATTEMPTS:
        is_final = finishing.is_set()
        began = time.monotonic()
        try:
            experiment_id = mirror.update(thorough=True) if is_final else mirror.update(enough=finishing.is_set)
        except Exception as error:  # whatever MLflow's trouble is, the results are safe in the folder
            if not is_failing:
                cause = first_line(error)
                _send_note(f"Cannot log to MLflow at {shown(uri)} ({cause}); results are still being stored.")
            is_failing = True
            if finishing.is_set():
                failed_final_attempts += 1
        else:
            if is_final:
                if not mirror.faults:
                    return experiment_id
                failed_final_attempts += 1
                if failed_final_attempts == _FINAL_ATTEMPTS:
                    cause = next(iter(mirror.faults.values()))
                    _send_note(f"{len(mirror.faults)} cells are not logged to MLflow: {cause}.")
            if is_failing:
                _send_note("MLflow is back, and has caught up.")
            is_failing = False
        pause = max(_PAUSE_RATIO * (time.monotonic() - began), _MIN_PAUSE_SECONDS)
        finishing.wait(min(pause, _MAX_PAUSE_SECONDS))
    return None


if __name__ == "__main__":
    gc.set_threshold(100_000)  # at Python's 700, a quarter of MLflow's import goes to the garbage collector
    campaign_folder, campaign_name = sys.argv[1:]
    _serve(Store(campaign_name, Path(campaign_folder).parent))
    os._exit(0)  # the watching thread holds standard input
