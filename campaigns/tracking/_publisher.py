"""The driver's one link to MLflow: a child process that mirrors the campaign's folder.

In a process of its own, a slow import or a server that hangs cannot hold up the batches, nor Ctrl-C.
On its standard input it is told the cells, and later to finish; it ends at once if that closes.
It reports on its standard output.
"""

from __future__ import annotations

import os
import socket
import subprocess
import sys
import threading
import time
from collections.abc import Collection
from contextlib import suppress
from pathlib import Path

from campaigns._hashing import digest
from campaigns._storage.store import Store
from campaigns._terminal.console import Console
from campaigns._terminal.interrupt import Interrupt
from campaigns.tracking import database_file, first_line, shown, tracking_uri
from campaigns.tracking._sqlite import fingerprint

_PAUSE_SECONDS = 4.0
_GRACE_SECONDS = 2.0
_DONE, _NOTE, _COUNT = "done ", "note ", "count "
# Holds the state of folder and store when the two last agreed, and the experiment's id.
_AGREED = ".logged"


def _state(store: Store) -> str | None:
    database = database_file(tracking_uri())
    logged = database and fingerprint(database, store.campaign)
    place = (socket.gethostname(), str(store.folder.resolve()), str(database))
    return digest(logged, *place, *(path.read_text() for path in store.record_files())) if logged else None


class Publisher:
    """The driver's side."""

    def __init__(self, store: Store, console: Console) -> None:
        self._store, self._console, self._note = store, console, console.note
        self._is_awaited = False
        self._process: subprocess.Popen[str] | None = None
        self._listener = threading.Thread(target=self._listen, daemon=True)
        self._experiment_id: str | None = None

    def __enter__(self) -> Publisher:
        return self

    def __exit__(self, *exception: object) -> None:
        if self._process:
            self._process.kill()
            self._listener.join()
            with suppress(OSError), self._process:
                pass

    def start(self, cells: Collection[str]) -> None:
        """`cells` are those that the command asks for, whose runs come back if they were deleted."""
        if self._process is None:
            self._process = subprocess.Popen(
                [sys.executable, "-m", __name__, str(self._store.folder.absolute()), self._store.campaign],
                stdin=subprocess.PIPE,
                stdout=subprocess.PIPE,
                stderr=subprocess.DEVNULL,
                encoding="utf-8",
                env={**os.environ, "PYTHONPATH": os.pathsep.join(sys.path), "PYTHONIOENCODING": "utf-8"},
                start_new_session=True,  # Ctrl-C is for the driver to handle
            )
            self._listener.start()
            with suppress(OSError):
                print(*cells, file=self._process.stdin, flush=True)

    def finish(self, cells: Collection[str], interrupt: Interrupt) -> str | None:
        """Wait for MLflow to catch up, but only briefly after a signal. Returns the experiment's id if it did."""
        self._is_awaited = True
        self._console.doing("logging to MLflow")
        with suppress(OSError, ValueError):
            agreed, experiment_id = (self._store.folder / _AGREED).read_text().split()
            if not self._process and agreed == _state(self._store):
                return experiment_id
        if self._process or not interrupt.signal:
            self.start(cells)
            assert self._process and self._process.stdin
            with suppress(OSError):
                print("finish", file=self._process.stdin, flush=True)
            while self._listener.is_alive() and not interrupt.signal:
                self._listener.join(0.1)
            self._listener.join(_GRACE_SECONDS)
        return self._experiment_id

    def _listen(self) -> None:
        assert self._process and self._process.stdout
        for line in self._process.stdout:
            if line.startswith(_NOTE):
                self._note(line.removeprefix(_NOTE).rstrip())
            elif line.startswith(_COUNT) and self._is_awaited:
                done, total = map(int, line.split()[1:])
                self._console.doing(f"logging to MLflow: {done}/{total} cells", done / total)
            elif line.startswith(_DONE):
                self._experiment_id = line.removeprefix(_DONE).strip()


def _serve(store: Store) -> None:
    # On Windows, loading a library such as BLAS hangs while a thread waits on standard input itself.
    orders = os.fdopen(os.dup(0))
    os.dup2(os.open(os.devnull, os.O_RDONLY), 0)
    wanted = set(orders.readline().split())  # first, or a long line would hold the driver up
    from campaigns.tracking._mirror import Mirror

    finishing = threading.Event()

    def watch_driver() -> None:
        for _ in orders:
            finishing.set()
        os._exit(1)

    def note(message: str) -> None:
        print(_NOTE + message, flush=True)

    threading.Thread(target=watch_driver, daemon=True).start()
    uri, failing, last_tries = tracking_uri(), False, 0
    mirror = Mirror(store, uri, note, wanted=wanted, count=lambda *numbers: print(_COUNT, *numbers, flush=True))
    # Opening the store for each call would take a quarter of the time. A connection must not outlive a deleted file.
    os.environ.setdefault("MLFLOW_SQLALCHEMYSTORE_POOLCLASS", "QueuePool")
    os.environ.setdefault("MLFLOW_SQLALCHEMYSTORE_POOL_RECYCLE", "1")
    with suppress(Exception):  # a short campaign is then logged once, when it is over
        mirror.connect()
    finishing.wait(_PAUSE_SECONDS)
    while last_tries < 2:
        last, began = finishing.is_set(), time.monotonic()
        try:
            experiment_id = mirror.update(thorough=True) if last else mirror.update(enough=finishing.is_set)
        except Exception as error:  # whatever MLflow's trouble is, the results are safe in the folder
            if not failing:
                note(f"Cannot log to MLflow at {shown(uri)} ({first_line(error)}); results are still being stored.")
            failing, last_tries = True, last_tries + finishing.is_set()
        else:
            if last and mirror.faults:
                last_tries += 1
                if last_tries == 2:
                    note(f"{len(mirror.faults)} cells are not logged to MLflow: {next(iter(mirror.faults.values()))}.")
            elif last:
                with suppress(OSError):
                    if not mirror.deleted and (state := _state(store)):
                        (store.folder / _AGREED).write_text(f"{state} {experiment_id}")
                print(_DONE + experiment_id, flush=True)
                return
            if failing:
                note("MLflow is back, and has caught up.")
            failing = False
        # Logging may take a fifth of one core.
        finishing.wait(min(max(_PAUSE_SECONDS, 4 * (time.monotonic() - began)), 4 * _PAUSE_SECONDS))


if __name__ == "__main__":
    _serve(Store(sys.argv[2], Path(sys.argv[1]).parent))
    os._exit(0)  # the watching thread holds standard input
