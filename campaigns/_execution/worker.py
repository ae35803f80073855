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
from campaigns._cells.identity import installation
from campaigns._cells.metrics import described
from campaigns._plugins.attachments import path_outside, path_under, portable
from campaigns._plugins.session import session
from campaigns._plugins.sources import OUR_FOLDERS, is_installed
from campaigns._plugins.watching import FileLog, watching
from campaigns._plugins.workspace import Workspace
from campaigns._statistics.blocks import Block
from msgamp import Draw
from msgamp._types import Array
from msgamp.metrics import METRICS
from msgamp.problem import ModelWarning, named
from msgamp.threads import one_thread
from msgamp.trial import Receiver, run_together, run_trial

#: A batch holds about this many bytes of rows at most. The driver sizes batches so, and longer ones are summed here.
MOST_BYTES = 16 << 20


@dataclass(frozen=True)
class Batch:
    """Trials `start` … `stop` − 1 of some cells, by cell id, and the driver's code and installation.

    Of the cells in `summed`, only sums are returned. Without a `workspace`, plug-ins run in the present folder.
    """

    cells: dict[str, Cell]
    codes: dict[str, str]
    start: int
    stop: int
    summed: frozenset[str] = frozenset()
    workspace: Workspace | None = None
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
        warnings: The text of each `ModelWarning` that users' models gave.
        refusal: Why there are no results, if the worker's code or data is not the driver's.
    """

    rows: dict[str, dict[str, Array]] = field(default_factory=dict)
    blocks: dict[str, Block] = field(default_factory=dict)
    failures: dict[str, tuple[int, str]] = field(default_factory=dict)
    seconds: dict[str, float] = field(default_factory=dict)
    opened: dict[str, set[tuple[str, str]]] = field(default_factory=dict)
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
        if not outcome.refusal or workspace.fetch is None:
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
    cells = {name: cell.under(root) for name, cell in batch.cells.items()}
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
    with one_thread(), _collecting_warnings(outcome.warnings):
        for trial in range(batch.start, batch.stop):
            shared: dict[float | None, Draw] = {}
            for name, cell in batch.cells.items():
                if name in outcome.failures or (trial - batch.start) % cell.trials_per_call:
                    continue
                trials = range(trial, min(trial + cell.trials_per_call, batch.stop))
                try:
                    with watching(log, declared[name]) if name in declared else nullcontext():
                        new_rows, took = _timed_call(cell, trials, shared, receivers)
                except (Exception, SystemExit) as error:
                    outcome.failures[name] = (trial, _failure_text(error, cell))
                    continue
                rows[name] += [{"trial": number, **row} for number, row in zip(trials, new_rows, strict=True)]
                seconds[name] += took
                done[name] += len(trials)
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


def _timed_call(
    cell: Cell, trials: range, shared: dict[float | None, Draw], receivers: dict[str, Receiver]
) -> tuple[list[dict[str, Any]], float]:
    """Return the rows of the `trials` that one call of the estimator serves, and their wall time.

    If Numba compiled or loaded code meanwhile, they are run again.
    """
    from numba.core import event

    for _ in range(2):
        compiling: list[float] = []
        began = time.perf_counter()
        with event.install_timer("numba:compiler_lock", compiling.append):
            if len(trials) == 1:
                rows = [_one_trial(cell, trials[0], shared, receivers)]
            else:
                draws = [cell.draw(trial) for trial in trials]
                traced = [trial < cell.trace_trials for trial in trials]
                rows = run_together(draws, cell.snr, cell.receiver(trials[0], trials[1:]), traced)
        if not compiling:
            break
    return rows, time.perf_counter() - began


def _one_trial(
    cell: Cell, trial: int, shared: dict[float | None, Draw], receivers: dict[str, Receiver]
) -> dict[str, Any]:
    """Return a trial's row.

    `shared` holds the trial's draws that cells have made, by `Cell.moved_at`, and `receivers` those of the batch.
    """
    # A front end may use up random numbers, so each cell needs a fresh one.
    if cell.moved_at not in shared or shared[cell.moved_at].front_end:
        shared[cell.moved_at] = cell.draw(trial)
    if cell.key not in receivers or cell.has_random_receiver:
        receivers[cell.key] = cell.receiver(trial)
    _, row = run_trial(shared[cell.moved_at], cell.snr, receivers[cell.key], traced=trial < cell.trace_trials)
    return row


def _failure_text(error: BaseException, cell: Cell) -> str:
    """Return the traceback, cut down to the user's own lines, or to the check of ours that refused their result."""
    report = traceback.TracebackException.from_exception(error)
    theirs = [frame for frame in report.stack if not frame.filename.startswith(OUR_FOLDERS)]
    if theirs and not is_installed(Path(theirs[0].filename).parent):
        report.stack[:] = theirs
    elif isinstance(error, ValueError) and cell.plug_ins:
        del report.stack[:-1]
        own = ", ".join(named(function.load()) for function in cell.plug_ins.values())
        return f"{''.join(report.format()).rstrip()}; this cell runs your {own}"
    return "".join(report.format())
