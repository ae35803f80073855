"""Makes MLflow agree with a campaign's folder. Every step can be repeated, so any can be interrupted."""

from __future__ import annotations

import socket
from collections import defaultdict
from collections.abc import Callable, Collection
from pathlib import Path
from typing import Any

from campaigns._errors import ConfigError
from campaigns._hashing import digest
from campaigns._storage.records import FAILED, FINISHED, Record
from campaigns._storage.store import Store, read_record
from campaigns.tracking import TAG, VIEW_TAG, all_runs, database_file, first_line, open_client, open_experiment
from campaigns.tracking._runs import RunWriter, is_retired, retire, trace_prefix
from campaigns.tracking._view import saved_view


class Mirror:
    """One campaign's experiment, with one run per cell.

    Args:
        store: The campaign's folder.
        uri: MLflow's store.
        note: Gets what the user should know.
        wanted: The cells whose runs are restored if someone has deleted them in MLflow; None is all.
        check_tables: Fetch each run's table, and log it again if it is lost or changed.
        name: The experiment's, if not the folder's.
        count: Is told how many of how many cells have been seen to.

    Attributes:
        faults: For each record that could not be logged, why.
        deleted: The names of the cells whose runs someone has deleted, and which stay so.
    """

    def __init__(
        self,
        store: Store,
        uri: str,
        note: Callable[[str], None],
        *,
        wanted: Collection[str] | None = (),
        check_tables: bool = False,
        name: str | None = None,
        count: Callable[[int, int], None] = lambda done, total: None,
    ) -> None:
        self._store, self._uri, self._note, self._name = store, uri, note, name or store.campaign
        self._wanted, self._check_tables, self._count = wanted, check_tables, count
        self._origin = digest(socket.gethostname(), str(store.folder.resolve().parent))
        self._client: Any = None
        self._experiment_id = ""
        self._runs: dict[str, list[Any]] = {}
        self._outdated: set[str] = set()  # the ids of those that have been logged to since they were fetched
        self._seen: dict[Path, tuple[int, int]] = {}
        self._records: dict[str, Record] = {}  # as they were last logged
        self._retired = self._restored = 0
        self.faults: dict[Path, str] = {}
        self.deleted: set[str] = set()

    def update(self, *, thorough: bool = False, enough: Callable[[], bool] = lambda: False) -> str:
        """Log the records that changed, until `enough` says so, and return the experiment's id.

        With `thorough`, or after an error, nothing is assumed about what MLflow holds.
        """
        try:
            if thorough or self._client is None:
                self.connect()
            for done, path in enumerate(paths := self._store.record_files()):
                if enough():
                    break
                self._count(done, len(paths))
                state = path.stat()
                if self._seen.get(path) != (stamp := (state.st_ino, state.st_mtime_ns)):
                    self._try_to_log(path)
                    self._seen[path] = stamp
            if thorough:
                self._retire_strays()
            self._save_view()
        except Exception:
            self._client = None
            raise
        self._tell()
        return self._experiment_id

    def connect(self) -> None:
        """Fetch what MLflow holds."""
        client = open_client(self._uri, create=True)
        self._experiment_id = open_experiment(client, self._uri, self._name)
        runs = all_runs(client, self._experiment_id, deleted_too=True)
        self._client, self._runs = client, defaultdict(list)
        for run in runs:
            self._runs[run.data.tags.get(TAG + "cell")].append(run)
        self._runs.pop(None, None)  # type: ignore[call-overload]  # runs of the user's own
        self._seen.clear()
        self._records.clear()
        self._outdated.clear()
        self.faults.clear()

    def _try_to_log(self, path: Path) -> None:
        """A cell that cannot be logged must not hold up the others."""
        try:
            self._log(record := read_record(path))
            self._records[record.id] = record
            self.faults.pop(path, None)
        except ConfigError:
            raise
        except Exception as error:
            self._client.get_experiment(self._experiment_id)  # raises if the trouble is with MLflow as a whole
            self.faults[path] = first_line(error)
            self._runs[path.parent.name] = all_runs(
                self._client, self._experiment_id, deleted_too=True, cell=path.parent.name
            )

    def _log(self, record: Record) -> None:
        writer = RunWriter(self._client, self._uri, self._store, record, self._origin)
        runs = [
            self._client.get_run(run.info.run_id) if run.info.run_id in self._outdated else run
            for run in self._runs[record.id]
        ]
        # Restoring an experiment restores all its runs, also those that were deleted or replaced before.
        for run in runs:
            if is_retired(run) and run.info.lifecycle_stage == "active":
                retire(self._client, run)
        candidates = [run for run in runs if not is_retired(run)]
        run = max(candidates, key=lambda r: (r.info.lifecycle_stage == "active", r.info.start_time), default=None)
        for twin in candidates:
            if twin is not run:
                retire(self._client, twin)
        self._runs[record.id] = [run] if run else []
        if run and run.info.lifecycle_stage != "active":
            if self._wanted is not None and record.id not in self._wanted:
                self.deleted.add(record.name)
                return
            self._client.restore_run(run.info.run_id)
            self._runs[record.id] = [run := self._client.get_run(run.info.run_id)]
            self._restored += 1
        if run and not writer.can_update(run):
            retire(self._client, run)
            self._runs[record.id], run = [], None
            self._retired += 1
        if run or record.trials or record.status == FAILED:
            run = run or writer.create(self._experiment_id)
            self._runs[record.id] = [run]
            if writer.update(run, check_table=self._check_tables):
                self._outdated.add(run.info.run_id)

    def _save_view(self) -> None:
        """Keep the experiment's saved view in line with the keys and metrics that its cells have."""
        records = sorted(self._records.values(), key=lambda record: record.position)
        finished = [record for record in records if record.status == FINISHED and not record.superseded]
        prefixes = {trace_prefix(run, record) for record in finished for run in self._runs[record.id]}
        view = saved_view(records, prefixes)
        if self._client.get_experiment(self._experiment_id).tags.get(VIEW_TAG) != view:
            self._client.set_experiment_tag(self._experiment_id, VIEW_TAG, view)

    def _retire_strays(self) -> None:
        """Runs whose cells the folder no longer has. On a shared store, those from other folders are left alone."""
        database, present = database_file(self._uri), self._store.cell_ids()
        own_store = database is not None and database.parent.resolve() == self._store.folder.resolve().parent.parent
        for cell in self._runs.keys() - present:
            for run in self._runs.pop(cell):
                ours = own_store or run.data.tags.get(TAG + "origin") == self._origin
                if run.info.lifecycle_stage == "active" and (ours or is_retired(run)):
                    retire(self._client, run)
                    self._retired += not is_retired(run)

    def _tell(self) -> None:
        if self._retired:
            self._note(
                f"MLflow had {self._retired} runs whose numbers are not those in {self._store.folder}; "
                "they are now among its deleted runs."
            )
        if self._restored:
            self._note(
                f"Restored {self._restored} runs that were deleted in MLflow; "
                "to remove cells for good, use python -m campaigns.manage drop."
            )
        self._retired = self._restored = 0
