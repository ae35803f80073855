"""The work of one Ray task: it computes a range of trials, for several cells that share their draws."""

from __future__ import annotations

import os
import socket
import time
import traceback
import warnings
from collections.abc import Iterator
from contextlib import chdir, contextmanager, nullcontext
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any

import numpy as np

from campaigns._cells.cell import Cell
from campaigns._cells.digests import FIRST_TRIALS, Digests, row_digest
from campaigns._cells.identity import installation
from campaigns._cells.metrics import described
from campaigns._execution.marks import marking
from campaigns._plugins.attachments import path_outside, path_under, portable
from campaigns._plugins.matlab.process import MatlabError
from campaigns._plugins.session import session
from campaigns._plugins.sources import OUR_FOLDERS, is_installed
from campaigns._plugins.watching import FileLog, watching
from campaigns._plugins.workspace import Workspace
from campaigns._statistics.blocks import Block
from msgamp import Draw
from msgamp._support.clocks import expect_new_children
from msgamp._support.threads import one_thread
from msgamp._support.types import Array
from msgamp._trials.trial import Receiver, run_together, run_trial
from msgamp.metrics import METRICS
from msgamp.problem import ModelWarning, named

#: A batch holds about this many bytes of rows at most. The driver sizes batches so, and longer ones are summed here.
MOST_BYTES = 16 << 20
# The entry of a row that holds its digest, until the row is added to its table.
_DIGEST = "the digest"


@dataclass(frozen=True)
class Batch:
    """Trials `start` … `stop` − 1 of some cells, by cell id, and the driver's code and installation.

    Of the cells in `summed`, only sums are returned. Without a `workspace`, plug-ins run in the present folder.
    A batch that has a `ticket` shows under it which trial it is computing; see `marks`.
    """

    cells: dict[str, Cell]
    codes: dict[str, str]
    start: int
    stop: int
    summed: frozenset[str] = frozenset()
    workspace: Workspace | None = None
    ticket: str = ""
    installation: str = field(default_factory=installation)


@dataclass
class Outcome:
    """What came of a batch, by cell id.

    Attributes:
        rows: The per-trial tables. A failed cell's ends before the trial that failed.
        blocks: The sums of the cells that keep no rows for these trials.
        failures: The number of the trial at which a cell failed, and the traceback.
        seconds: Wall time per trial. The first cell's includes the drawing, which the others share.
        opened: The path and checksum of each local file that a cell's plug-ins have read, and did not declare.
        digests: For a cell with users' code, the digests of the first trials and of the batch's last.
        warnings: The text of each `ModelWarning` that users' models gave.
        refusal: Why there are no results, if the worker's code or data is not the driver's.
    """

    rows: dict[str, dict[str, Array]] = field(default_factory=dict)
    blocks: dict[str, Block] = field(default_factory=dict)
    failures: dict[str, tuple[int, str]] = field(default_factory=dict)
    seconds: dict[str, float] = field(default_factory=dict)
    opened: dict[str, set[tuple[str, str]]] = field(default_factory=dict)
    digests: dict[str, Digests] = field(default_factory=dict)
    warnings: set[str] = field(default_factory=set)
    refusal: str = ""


def run_batch(batch: Batch) -> Outcome:
    """Compute a batch. An exception in a trial fails its own cell and no other."""
    same_code = all(cell.code_here() == batch.codes[name] for name, cell in batch.cells.items())
    if not same_code or batch.installation != installation():
        return Outcome(
            refusal=f"a worker on {socket.gethostname()} has other code than the driver, and its batch was refused: "
            "install the same msgamp, NumPy and plug-in packages on every node"
        )
    workspace = batch.workspace
    if workspace is None:
        return _run_trials(batch, FileLog())

    state = session(workspace.session)
    if not state.needs_copies:
        outcome = _run_in_place(batch, workspace)
        if not outcome.refusal or not workspace.copies:
            return outcome
        state.needs_copies = True
    return _run_among_copies(batch, workspace)


def _run_in_place(batch: Batch, workspace: Workspace) -> Outcome:
    """Compute a batch in the driver's folder. Refuse it if a data file is not the driver's, before or afterwards."""
    has_folder = os.access(workspace.folder, os.X_OK)
    differing = workspace.differing_file()
    if workspace.checksums and not has_folder:
        differing = workspace.folder
    if differing is None:
        with chdir(workspace.folder) if has_folder else nullcontext():
            outcome = _run_trials(batch, session(workspace.session).log)
        differing = workspace.differing_file()
        if differing is None:
            return outcome
    return Outcome(
        refusal=f"{portable(differing)} has changed since the campaign began, or differs on {socket.gethostname()}. "
        "No trial that may have read it was kept: run the command again"
    )


def _run_among_copies(batch: Batch, workspace: Workspace) -> Outcome:
    """Compute a batch with copies of the driver's data files."""
    root = workspace.copy()
    cells = {name: cell.with_functions(lambda function: function.under(root)) for name, cell in batch.cells.items()}
    with chdir(path_under(root, workspace.folder)):
        outcome = _run_trials(replace(batch, cells=cells), session(workspace.session + root).log)
    for name, files in outcome.opened.items():
        outcome.opened[name] = {(path_outside(root, path), checksum) for path, checksum in files}
    return outcome


def _run_trials(batch: Batch, log: FileLog) -> Outcome:
    """Compute a batch here, and note in `log` the files that its plug-ins open."""
    declared = {name: _by_real_path(cell.data_files) for name, cell in batch.cells.items() if cell.has_plug_ins}
    outcome = Outcome()
    rows: dict[str, list[dict[str, Any]]] = {name: [] for name in batch.cells}
    seconds = dict.fromkeys(batch.cells, 0.0)
    done = dict.fromkeys(batch.cells, 0)
    receivers: dict[str, Receiver] = {}
    most_rows = max(MOST_BYTES // sum(cell.row_bytes for cell in batch.cells.values()), 1)
    with one_thread(), _collecting_warnings(outcome.warnings), marking(batch.ticket) as mark:
        for trial in range(batch.start, batch.stop):
            shared: dict[float | None, Draw] = {}
            for name, cell in batch.cells.items():
                if name in outcome.failures or (trial - batch.start) % cell.trials_per_call:
                    continue
                trials = range(trial, min(trial + cell.trials_per_call, batch.stop))
                digested = [
                    each for each in trials if name in declared and (each < FIRST_TRIALS or each == batch.stop - 1)
                ]
                mark(name, trials)
                with watching(log, declared[name]) if name in declared else nullcontext():
                    call = _Call(cell, bool(digested), shared, receivers)
                    new_rows, failure = call.rows_until_failure(trials)
                if failure:
                    outcome.failures[name] = failure
                for number, row in zip(trials, new_rows, strict=False):
                    digest = row.pop(_DIGEST, {})
                    if number in digested:
                        outcome.digests.setdefault(name, {})[str(number)] = digest | row_digest(row, {})
                    rows[name].append({"trial": number, **row})
                seconds[name] += call.seconds
                done[name] += len(new_rows)
                if name in batch.summed and len(rows[name]) >= most_rows:
                    _hand_over(rows[name], name, batch, outcome)
    for name, table in rows.items():
        if table:
            _hand_over(table, name, batch, outcome)
    outcome.seconds = {name: seconds[name] / count for name, count in done.items() if count}
    outcome.opened = {name: _undeclared_files(batch.cells[name], log, declared[name]) for name in declared}
    return outcome


@contextmanager
def _collecting_warnings(texts: set[str]) -> Iterator[None]:
    """Add each `ModelWarning` to `texts`, for the driver to show. Other warnings are shown here, as usual."""
    show_as_usual = warnings.showwarning

    def show(message: Warning | str, category: type[Warning], *place: Any) -> None:
        if issubclass(category, ModelWarning):
            texts.add(str(message))
        else:
            show_as_usual(message, category, *place)

    with warnings.catch_warnings(action="always", category=ModelWarning):
        warnings.showwarning = show  # type: ignore[assignment]
        yield


def _by_real_path(checksums: dict[str, str]) -> dict[str, str]:
    return {os.path.realpath(path): checksum for path, checksum in checksums.items()}


def _undeclared_files(cell: Cell, log: FileLog, declared: dict[str, str]) -> set[tuple[str, str]]:
    """Return (path, checksum) of the files that the cell's plug-ins have read, other than its data files."""
    opened = {file for function in cell.users_functions for file in log.read_by(function.usage.extents)}
    return {(path, checksum) for path, checksum in opened if declared.get(os.path.realpath(path)) != checksum}


def _hand_over(table: list[dict[str, Any]], name: str, batch: Batch, outcome: Outcome) -> None:
    """Move a cell's rows into the outcome, as they are or as sums."""
    rows = {column: _stacked(column, [row[column] for row in table]) for column in table[0]}
    table.clear()
    if name in batch.summed:
        listed = {each.name: each.description for each in batch.cells[name].listed}
        block = Block.of(rows, described(listed, on_disk=True))
        outcome.blocks[name] = outcome.blocks[name] + block if name in outcome.blocks else block
    else:
        outcome.rows[name] = rows


def _stacked(column: str, values: list[Any]) -> Array:
    """Return a column as an array. A histogram has a length of its own in each trial, and so is stored as objects."""
    is_histogram = any(metric.kind == "roc" and column in metric.columns for metric in METRICS.values())
    return np.fromiter(values, object) if is_histogram else np.array(values)


@dataclass
class _Call:
    """One call of a cell's estimator, with the drawing and the scoring of its trials.

    Attributes:
        with_digests: Whether each row also gets the digest of what the user's code has returned.
        shared: The draws of the present trial that cells have made, by `Cell.moved_at`.
        receivers: The receivers of the batch, by the cells' keys.
        seconds: The wall time of the trials that have given rows.
    """

    cell: Cell
    with_digests: bool
    shared: dict[float | None, Draw]
    receivers: dict[str, Receiver]
    seconds: float = 0.0

    def rows_until_failure(self, trials: range) -> tuple[list[dict[str, Any]], tuple[int, str] | None]:
        """Return the rows of the trials before the first that fails, and that one's number and traceback, if any."""
        try:
            return self._timed_rows(trials), None
        except (Exception, SystemExit) as error:
            message = _failure_text(error, self.cell)
        if len(trials) == 1:
            return [], (trials.start, message)

        rows: list[dict[str, Any]] = []
        for trial in trials:  # only one by one do they show which of them fails
            row, failure = self.rows_until_failure(range(trial, trial + 1))
            rows += row
            if failure:
                return rows, failure
        return [], (trials.start, f"trials {trials.start} to {trials[-1]} fail in one call, but none alone: {message}")

    def _timed_rows(self, trials: range) -> list[dict[str, Any]]:
        """Return the rows of the trials. If Numba compiled or loaded code meanwhile, they are run again."""
        from numba.core import event

        for _ in range(2):
            compiling: list[float] = []
            began = time.perf_counter()
            with event.install_timer("numba:compiler_lock", compiling.append):
                rows = self._rows(trials)
            if not compiling:
                break
        self.seconds += time.perf_counter() - began
        return rows

    def _rows(self, trials: range) -> list[dict[str, Any]]:
        cell = self.cell
        traced = [trial < cell.trace_trials for trial in trials]
        if cell.trials_per_call > 1:
            return run_together([cell.draw(trial) for trial in trials], cell.snr, self._receiver(trials), traced)
        # A function as a front end may use up random numbers, so each cell needs a fresh one.
        if cell.moved_at not in self.shared or any(map(callable, self.shared[cell.moved_at].front_end)):
            self.shared[cell.moved_at] = cell.draw(trials.start)
        _, row = run_trial(self.shared[cell.moved_at], cell.snr, self._receiver(trials), traced=traced[0])
        return [row]

    def _receiver(self, trials: range) -> Receiver:
        cell = self.cell
        if cell.key not in self.receivers:
            expect_new_children()  # loading a plug-in may start a program
        if cell.key not in self.receivers or cell.has_random_receiver:
            self.receivers[cell.key] = cell.receiver(trials.start, trials[1:])
        if not self.with_digests:
            return self.receivers[cell.key]
        return replace(self.receivers[cell.key], inspect=lambda *trial: {_DIGEST: cell.digest(*trial)})


def _failure_text(error: BaseException, cell: Cell) -> str:
    """Return the traceback, cut down to the user's own lines, or only the message if we refused their result."""
    if isinstance(error, MatlabError):  # it names the lines itself
        return f"{error}\n"
    report = traceback.TracebackException.from_exception(error)
    theirs = [frame for frame in report.stack if not frame.filename.startswith(OUR_FOLDERS)]
    if theirs and not is_installed(Path(theirs[0].filename).parent):
        report.stack[:] = theirs
    elif isinstance(error, ValueError) and cell.plug_ins:
        report.stack.clear()
        own = ", ".join(named(function.load()) for function in cell.plug_ins.values())
        return f"{''.join(report.format()).rstrip()}; this cell runs your {own}"
    return "".join(report.format())
