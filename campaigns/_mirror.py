"""Makes MLflow agree with a campaign's folder. Every step can be repeated, so any can be interrupted."""

from __future__ import annotations

import json
import tempfile
import time
from collections.abc import Callable
from pathlib import Path
from typing import Any

from campaigns._code import digest
from campaigns._records import FAILED, FINISHED, FORMAT, INTERRUPTED, RUNNING, Record
from campaigns._store import DamagedError, Store, read_record
from campaigns.tracking import SETTING_METRIC, TAG, TRIALS_ARTIFACT, all_runs, open_client, open_experiment

_STATUS = {RUNNING: "RUNNING", FINISHED: "FINISHED", FAILED: "FAILED", INTERRUPTED: "KILLED"}
_MOST_METRICS, _MOST_TAG_CHARACTERS = 800, 5000


class Mirror:
    """One campaign's experiment, with a run per cell. With `check_tables`, lost artifacts are logged again."""

    def __init__(self, store: Store, uri: str, warn: Callable[[str], None], *, check_tables: bool = False) -> None:
        self._check_tables = check_tables
        self._store, self._uri, self._warn = store, uri, warn
        self._client: Any = None
        self._experiment_id = ""
        self._runs: dict[str, Any] = {}
        self._seen: dict[Path, tuple[int, int]] = {}

    def update(self, *, thorough: bool = False, enough: Callable[[], bool] = lambda: False) -> str:
        """Log the records that changed, until `enough` says so, and return the experiment's id.

        With `thorough`, or after an error, nothing is assumed about what MLflow holds.
        """
        try:
            if thorough or self._client is None:
                self._connect()
            for path in self._store.record_files():
                if enough():
                    break
                state = path.stat()
                stamp = (state.st_ino, state.st_mtime_ns)
                if self._seen.get(path) != stamp:
                    try:
                        self._log(read_record(path))
                    except DamagedError as error:
                        self._warn(f"Not logged to MLflow: {error}.")
                    self._seen[path] = stamp
        except Exception:
            self._client = None
            raise
        return self._experiment_id

    def _connect(self) -> None:
        self._client = open_client(self._uri, create=True)
        self._experiment_id = open_experiment(self._client, self._uri, self._store.campaign)
        self._runs = {run.data.tags.get(TAG + "cell"): run for run in all_runs(self._client, self._experiment_id)}
        self._seen.clear()

    def _log(self, record: Record) -> None:
        from mlflow.entities import Param, RunTag

        client, tags, run = self._client, _tags(record), self._runs.get(record.id)
        state = digest(json.dumps([tags, record.trials]))
        if run is None:
            if not record.trials and record.status != FAILED:
                return
            run = client.create_run(self._experiment_id, tags=tags, run_name=record.name)
        run_id, logged_trials = run.info.run_id, run.data.metrics.get("trials", 0)
        # A run with more trials than the folder, which may have been deleted, is worth more than this record.
        ahead = logged_trials > record.trials and run.info.status == "FINISHED"
        ended = record.status in (FINISHED, FAILED) and record.trials > 0
        if run.data.tags.get(TAG + "state") == state or (ahead and not record.superseded):
            self._runs[record.id] = run
            if self._check_tables and ended and not ahead and not client.list_artifacts(run_id):
                self._log_table(record, run)
            return

        metrics = [] if run.data.params else _setting_metrics(record, run)
        if record.trials > logged_trials:
            now = int(time.time() * 1000)
            metrics += _metrics((name, value, now, record.trials) for name, value in record.results.items())
        params = [] if run.data.params else [Param(key, str(value)) for key, value in record.settings.items()]
        client.log_batch(run_id, metrics, params, [RunTag(*item) for item in tags.items()])
        if ended and not ahead:
            self._log_trace(record, run)
            self._log_table(record, run)
        if record.status == RUNNING:
            client.update_run(run_id, status="RUNNING")
        else:
            client.set_terminated(run_id, _STATUS[record.status])
        client.set_tag(run_id, TAG + "state", state)
        self._runs[record.id] = client.get_run(run_id)

    def _log_trace(self, record: Record, run: Any) -> None:
        """MLflow cannot replace a step, so the trace of an extended run goes under a name of its own."""
        first = int(run.data.tags.get(TAG + "first_trace_trials", record.trials))
        self._client.set_tag(run.info.run_id, TAG + "first_trace_trials", first)
        prefix = "trace/" if first == record.trials else f"trace_of_{record.trials}_trials/"
        # With a fixed time stamp, MLflow takes a repeated point for the same one.
        points = _metrics(
            (prefix + name, value, run.info.start_time, iteration)
            for name, curve in record.trace.items()
            for iteration, value in enumerate(curve, 1)
        )
        for start in range(0, len(points), _MOST_METRICS):
            self._client.log_batch(run.info.run_id, points[start : start + _MOST_METRICS])

    def _log_table(self, record: Record, run: Any) -> None:
        from campaigns._parquet import write_all

        with tempfile.TemporaryDirectory(prefix="msgamp-table-") as folder:
            write_all(self._store.tables(record), Path(folder, TRIALS_ARTIFACT))
            self._client.log_artifact(run.info.run_id, str(Path(folder, TRIALS_ARTIFACT)))


def _metrics(points: Any) -> list[Any]:
    from mlflow.entities import Metric

    return [Metric(name, value, when, step) for name, value, when, step in points if value is not None]


def _setting_metrics(record: Record, run: Any) -> list[Any]:
    """Parameters sort as text in the UI, so numbers are logged as metrics too."""
    numbers = {key: value for key, value in record.settings.items() if type(value) in (int, float)}
    return _metrics((SETTING_METRIC + key, float(value), run.info.start_time, 0) for key, value in numbers.items())


def _tags(record: Record) -> dict[str, str]:
    tags = {
        "format": str(FORMAT),
        "cell": record.id,
        "key": record.key,
        "position": str(record.position),
        "name": record.name,
        "label": record.label,
        "settings": json.dumps(record.settings),
        "options": json.dumps(record.options),
        "variant": json.dumps(record.variant),
        "code": ",".join(record.codes),
        "superseded": str(record.superseded).lower(),
        "status": record.status,
        "stop_reason": record.stop_reason,
        "error": record.error[-_MOST_TAG_CHARACTERS:],
        "command": record.command,
        **{f"version.{name}": version for name, version in record.versions.items()},
    }
    return {TAG + name: value[:_MOST_TAG_CHARACTERS] for name, value in tags.items()}
