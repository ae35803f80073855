"""One cell as a run in MLflow."""

from __future__ import annotations

import json
import tempfile
import time
import zlib
from collections.abc import Iterable
from contextlib import suppress
from pathlib import Path
from typing import Any

from campaigns._cells.metrics import described
from campaigns._hashing import digest
from campaigns._keys import effective
from campaigns._storage.records import FAILED, FINISHED, FORMAT, INTERRUPTED, RUNNING, SKIPPED, Record
from campaigns._storage.store import Store
from campaigns.tracking import SETTING_METRIC, TAG, TRIALS_ARTIFACT, checksum, fetch_table, log_files
from msgamp.algorithms import REGISTRY

_STATUS = {RUNNING: "RUNNING", FINISHED: "FINISHED", FAILED: "FAILED", INTERRUPTED: "KILLED", SKIPPED: "FINISHED"}
_MOST_METRICS, _MOST_TAG_CHARACTERS = 800, 5000
_FIRST_TRACE = TAG + "first_trace_trials"
_COLOUR = "mlflow.runColor"
_SPARE_COLOURS = ("#661100", "#117733", "#6699CC", "#AA4499", "#44AA99", "#DDCC77", "#CC6677")


def is_retired(run: Any) -> bool:
    return TAG + "retired" in run.data.tags


def retire(client: Any, run: Any) -> None:
    """Delete a run, with a mark that keeps it out of all results should anyone restore it."""
    if not is_retired(run):
        if run.info.lifecycle_stage != "active":
            client.restore_run(run.info.run_id)  # a deleted run takes no tag
        client.set_tag(run.info.run_id, TAG + "retired", "true")
    elif run.info.lifecycle_stage != "active":
        return
    client.delete_run(run.info.run_id)


def trace_prefix(run: Any, record: Record) -> str:
    """Where the record's trace is logged. MLflow cannot replace a step, so an extended run's has a name of its own."""
    first = int(run.data.tags.get(_FIRST_TRACE, record.trials))
    return "trace/" if first == record.trials else f"trace_of_{record.trials}_trials/"


def _colour(algo: str) -> str:
    """One colour for all runs of an algorithm, so that its points can be told apart in MLflow's charts."""
    if algo in REGISTRY and (style := REGISTRY[algo].style):
        return style[0]
    return _SPARE_COLOURS[zlib.crc32(algo.encode()) % len(_SPARE_COLOURS)]


class RunWriter:
    """Brings a run in line with a record. `origin` tells the folders apart that log to one server."""

    def __init__(self, client: Any, uri: str, store: Store, record: Record, origin: str) -> None:
        self._client, self._uri, self._store, self._record = client, uri, store, record
        self._settings = effective(record.settings)
        self._tags, self._has_table = _tags(record, origin), record.status in (FINISHED, FAILED) and record.trials > 0
        self._results = {name: value for name, value in record.results.items() if value is not None}

    def can_update(self, run: Any) -> bool:
        """Whether logging can make `run` true. MLflow lets no parameter change, and no metric go or step back."""
        logged, trials = run.data.metrics, self._record.trials
        if any(run.data.params.get(name, str(value)) != str(value) for name, value in self._settings.items()):
            return False
        columns = {c for metric in described(self._record.metrics).values() for c in metric.result_columns}
        gone = {name for name in logged.keys() & columns if not name.endswith("_trials")} - self._results.keys()
        if logged.get("trials", 0) > trials or gone:
            return False
        # As many trials with another CPU time are other trials, whose trace cannot replace the logged one.
        return logged.get("trials") != trials or logged.get("seconds_per_trial") == self._results.get(
            "seconds_per_trial"
        )

    def create(self, experiment_id: str) -> Any:
        first_trace = {_FIRST_TRACE: str(self._record.trials)} if self._has_table else {}
        return self._client.create_run(experiment_id, tags=self._tags | first_trace, run_name=self._record.name)

    def update(self, run: Any, *, check_table: bool) -> bool:
        """Log what `run` lacks, in as few calls as can be, and return whether it lacked anything."""
        from mlflow.entities import Param, RunTag

        client, record, run_id = self._client, self._record, run.info.run_id
        has_table = self._has_table
        # The state and then the status are set last, so they mark a run whose logging was not cut short.
        state = digest(json.dumps([self._tags, self._results]))
        tags = [RunTag(name, value) for name, value in self._tags.items() if run.data.tags.get(name) != value]
        if _COLOUR not in run.data.tags:  # the user may have chosen another
            tags.append(RunTag(_COLOUR, _colour(record.settings["algo"])))
        params = [Param(name, str(value)) for name, value in self._settings.items() if name not in run.data.params]
        metrics = self._changed_metrics(run)
        complete = run.data.tags.get(TAG + "state") == state and run.info.status == _STATUS[record.status]
        if complete and not (tags or params or metrics) and not (check_table and has_table and self._lacks_table(run)):
            return False

        if has_table:
            metrics = self._trace(run) + metrics
            tags.append(RunTag(TAG + "table", self._log_table(run)))
        if run.info.run_name == run.data.tags.get(TAG + "name") != record.name:  # unless the user has renamed it
            client.update_run(run_id, name=record.name)
        while len(metrics) > _MOST_METRICS:
            client.log_batch(run_id, metrics[:_MOST_METRICS])
            del metrics[:_MOST_METRICS]
        client.log_batch(run_id, metrics, params, [*tags, RunTag(TAG + "state", state)])
        if record.status != RUNNING:
            client.set_terminated(run_id, _STATUS[record.status])
        elif run.info.status != "RUNNING":
            client.update_run(run_id, status="RUNNING")
        return True

    def _changed_metrics(self, run: Any) -> list[Any]:
        logged, trials, now = run.data.metrics, self._record.trials, int(time.time() * 1000)
        # A metric's own count of trials is left out where it is the cell's, but one that was logged must follow.
        counts = {
            name: trials for name in logged if name.endswith("_trials") and name.removesuffix("_trials") in logged
        }
        results = {**counts, **self._results}
        grown = logged.get("trials") != trials
        points = [(name, value, now, trials) for name, value in results.items() if grown or logged.get(name) != value]
        # Parameters sort as text in the UI, so numbers are logged as metrics too.
        numbers = {SETTING_METRIC + key: float(v) for key, v in self._settings.items() if type(v) in (int, float)}
        return _metrics([*points, *((name, v, now, 0) for name, v in numbers.items() if logged.get(name) != v)])

    def _lacks_table(self, run: Any) -> bool:
        with tempfile.TemporaryDirectory(prefix="msgamp-table-") as folder, suppress(Exception):
            fetch_table(self._uri, run.info.run_id, Path(folder))
            return checksum(Path(folder, TRIALS_ARTIFACT)) != run.data.tags.get(TAG + "table")
        return True

    def _trace(self, run: Any) -> list[Any]:
        """The points of the record's convergence trace."""
        record = self._record
        if _FIRST_TRACE not in run.data.tags:
            self._client.set_tag(run.info.run_id, _FIRST_TRACE, record.trials)
        prefix = trace_prefix(run, record)
        # With a fixed time stamp, MLflow takes a repeated point for the same one.
        return _metrics(
            (prefix + name, value, run.info.start_time, iteration)
            for name, curve in record.trace.items()
            for iteration, value in enumerate(curve, 1)
        )

    def _log_table(self, run: Any) -> str:
        """Returns the table's checksum."""
        from campaigns._storage.parquet import write_all

        with tempfile.TemporaryDirectory(prefix="msgamp-table-") as folder:
            write_all(self._store.tables(self._record), path := Path(folder, TRIALS_ARTIFACT))
            log_files(self._uri, run, [path])
            return checksum(path)


def _metrics(points: Iterable[tuple[str, Any, int, int]]) -> list[Any]:
    from mlflow.entities import Metric

    return [Metric(name, value, when, step) for name, value, when, step in points if value is not None]


def _tags(record: Record, origin: str) -> dict[str, str]:
    tags = {
        "format": str(FORMAT),
        "cell": record.id,
        "key": record.key,
        "origin": origin,
        "position": str(record.position),
        "name": record.name,
        "label": record.label,
        "settings": json.dumps(record.settings),
        "options": json.dumps(record.options),
        "variant": json.dumps(record.variant),
        "metrics": json.dumps(
            {name: {k: about[k] for k in ("label", "kind", "code")} for name, about in record.metrics.items() if about}
        ),
        "code": ",".join(record.codes),
        "latest_code": record.code,
        "superseded": str(record.superseded).lower(),
        "summed": str(record.summed),
        "status": record.status,
        "stop_reason": record.stop_reason,
        "error": record.error[-_MOST_TAG_CHARACTERS:],
        "warning": record.warning,
        "command": record.command,
        **{f"version.{name}": version for name, version in record.versions.items()},
    }
    return {TAG + name: value[:_MOST_TAG_CHARACTERS] for name, value in tags.items()}
