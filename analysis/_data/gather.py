"""Cells and their per-trial tables, from MLflow alone."""

from __future__ import annotations

import json
import math
import shlex
import tempfile
from collections.abc import Sequence
from functools import cache
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import pyarrow.parquet as pq

from campaigns import CampaignError, ConfigError, tracking
from campaigns.results import (
    FORMAT,
    KEYS,
    RESULT_COLUMNS,
    SETTING_COLUMNS,
    code_of_run,
    described,
    effective,
    read_table,
)
from campaigns.tracking import TAG, talking_to
from msgamp import checks
from msgamp.metrics import Metric, with_counts
from msgamp.problem import Array

_TAGS = ("status", "stop_reason", "name", "label", "cell", "key", "code", "options", "variant", "command", "error")


class NoTableError(CampaignError):
    """A cell's per-trial table is not to be had."""


def gather(*campaigns: str, tracking_uri: str | None = None, superseded: bool = False) -> pd.DataFrame:
    """A row per cell of the campaigns, with the columns of summary.csv and more.

    Failed and unfinished cells are included, with their `status`; the other functions leave out failed ones.

    Args:
        *campaigns: Their names.
        tracking_uri: By default MLFLOW_TRACKING_URI, else mlflow.db in the working folder.
        superseded: Also include cells that were computed again by newer code.

    >>> cells = gather("demo")
    >>> cells[cells.algo == "arbp"][["snr", "trials"]].to_numpy().tolist()
    [[0.0, 40.0], [8.0, 40.0]]
    """
    if not campaigns:
        raise ConfigError("name at least one campaign")
    uri, rows = tracking.tracking_uri(tracking_uri), []
    with talking_to(uri):
        client = tracking.open_client(uri, create=False)
        for campaign in dict.fromkeys(campaigns):
            experiment = client.get_experiment_by_name(campaign)
            if experiment is None or experiment.lifecycle_stage != "active":
                raise ConfigError(_unknown(client, uri, campaign))
            runs = _cells_runs(tracking.all_runs(client, experiment.experiment_id))
            found = [{**_row(run), "campaign": campaign, "tracking_uri": uri} for run in runs]
            found = [row for row in found if superseded or not row["superseded"]]
            if not found:
                raise CampaignError(f"campaign {campaign!r} has no results in MLflow yet")
            rows += found
    cells = pd.DataFrame(rows)
    own = [
        column
        for metric in metrics_of(cells).values()
        if metric.name not in RESULT_COLUMNS
        for column in metric.result_columns
    ]
    cells = cells.reindex(columns=list(dict.fromkeys(["campaign", *SETTING_COLUMNS, *RESULT_COLUMNS, *own, *cells])))
    counts = ["trials", "diverged", "error_trials"]
    cells[counts] = cells[counts].fillna(0).astype(int)
    return cells


def metrics_of(cells: Any) -> dict[str, Metric]:
    """Our metrics, and the users' own that some cells (or one cell) have."""
    texts = [cells["metrics"]] if isinstance(cells["metrics"], str) else cells["metrics"].unique()
    return described({name: about for text in texts for name, about in json.loads(text).items()})


def _cells_runs(runs: list[Any]) -> list[Any]:
    """The latest run of each cell, in the campaign's order. A restored experiment holds replaced ones too."""
    latest = {run.data.tags.get(TAG + "cell"): run for run in runs if TAG + "retired" not in run.data.tags}
    latest.pop(None, None)
    return sorted(latest.values(), key=lambda run: int(run.data.tags[TAG + "position"]))


def _row(run: Any) -> dict[str, Any]:
    tags = {name.removeprefix(TAG): value for name, value in run.data.tags.items() if name.startswith(TAG)}
    if int(tags["format"]) > FORMAT:
        raise ConfigError(f"the run {tags['name']} has format {tags['format']}, from a newer msgamp: upgrade this one")
    settings = json.loads(tags["settings"])
    if tags["format"] == "1":
        tags["code"] = tags["code"] if tags["superseded"] == "true" else code_of_run(tags["code"], settings)
    metrics = described(json.loads(tags.setdefault("metrics", "{}")))
    columns = ["trials", *(column for metric in metrics.values() for column in metric.result_columns)]
    results = {name: run.data.metrics[name] for name in columns if name in run.data.metrics}
    chosen = "scheduler" in json.loads(tags["options"])
    versions = {name.removeprefix("version."): value for name, value in tags.items() if name.startswith("version.")}
    return {
        **effective(settings),
        **with_counts(results, metrics),
        **{name: tags.get(name, "") for name in (*_TAGS, "warning", "metrics")},
        **{f"{name}_given": settings.get(name) for name, key in KEYS.items() if key.shown},
        "latest_code": tags.get("latest_code", tags["code"]),
        "method": f"{settings['algo']}:{settings.get('scheduler')}" if chosen else settings["algo"],
        "superseded": tags["superseded"] == "true",
        "versions": ", ".join(f"{name} {version}" for name, version in sorted(versions.items())),
        "run_id": run.info.run_id,
        "table": tags.get("table", ""),
        "kept_trials": int(results.get("trials", 0)) - int(tags.get("summed", 0)),
    }


def _unknown(client: Any, uri: str, campaign: str) -> str:
    names = sorted(tracking.campaigns_in(client))
    message = f"no campaign {campaign!r} in MLflow at {tracking.shown(uri)}"
    if not names:
        return f"{message}; it holds none"
    advice = checks.suggestion(campaign, names)
    is_near_miss = advice.endswith("?")
    return f"{message}; there are: {', '.join(names)}" + (f"; {advice}" if is_near_miss else "")


@cache
def _downloads() -> tempfile.TemporaryDirectory[str]:
    return tempfile.TemporaryDirectory(prefix="msgamp-tables-")


def _table_file(cell: Any) -> Path:
    """The cell's table, downloaded and checked once per process."""
    folder = Path(_downloads().name, f"{cell['run_id']}-{cell['trials']}-{cell.get('table')}")
    path = folder / tracking.TRIALS_ARTIFACT
    if not path.exists():
        if cell["status"] not in ("finished", "failed"):
            raise NoTableError(f"{cell['name']} is {cell['status']}, and its per-trial table is logged when it ends")
        folder.mkdir(exist_ok=True)
        try:
            tracking.fetch_table(cell["tracking_uri"], cell["run_id"], folder)
            mismatch = _mismatch(cell, path)
        except Exception as error:
            path.unlink(missing_ok=True)
            raise NoTableError(f"cannot get the table of {cell['name']}: {tracking.first_line(error)}") from error
        if mismatch:
            path.unlink()
            raise CampaignError(
                f"the table of {cell['name']} is not the one that its numbers come from ({mismatch}): gather the cells "
                "again if the campaign has gone on, or else run "
                f"python -m campaigns.sync {shlex.quote(cell['campaign'])}"
            )
    return path


def _mismatch(cell: Any, path: Path) -> str:
    """How a table differs from what its run says, or "". Runs of format 1 have no checksum."""
    table = pq.read_table(path, columns=["seconds", "error", "energy"])
    if len(table) != (kept := cell.get("kept_trials", cell["trials"])):
        return f"it has {len(table)} trials, not {kept}"
    if cell.get("table"):
        return "" if tracking.checksum(path) == cell["table"] else "its checksum differs"
    seconds, error, energy = (float(np.sum(column.to_numpy())) for column in table.columns)
    found = {"seconds_per_trial": seconds / len(table)} | ({"nmse_db": 10 * np.log10(error / energy)} if error else {})
    return next(
        (f"its {name} differs" for name, v in found.items() if not math.isclose(v, cell[name], abs_tol=1e-12)), ""
    )


def trials(cell: Any, columns: Sequence[str] | None = None) -> pd.DataFrame:
    """The per-trial table of a cell, which is a row of `gather`'s result. It ends at `keep_trials`.

    Args:
        cell: Such as `cells.iloc[0]`.
        columns: Those to read; by default all. docs/storage.md explains them.

    >>> trials(gather("demo").iloc[0], ["trial", "misses"]).shape
    (40, 2)
    """
    return pq.read_table(_table_file(cell), columns=columns and list(columns)).to_pandas()


def common_trials(cells: Sequence[Any], columns: Sequence[str]) -> list[dict[str, Array]]:
    """Some columns of each cell as arrays, over the trials that all of them have with all those columns."""
    names, tables = list(dict.fromkeys(columns)), []
    for cell in cells:
        path = _table_file(cell)
        if lacking := set(names) - set(pq.read_schema(path).names):
            raise NoTableError(f"the trials of {cell['name']} were stored without {', '.join(sorted(lacking))}")
        tables.append(read_table(path, names))
    count = min(len(table[names[0]]) for table in tables)
    present = np.all([_present(column[:count]) for table in tables for column in table.values()], axis=0)
    return [
        {name: c[:count][present].astype(c.dtype if c.dtype == object else float) for name, c in table.items()}
        for table in tables
    ]


def _present(column: Array) -> Array:
    if column.dtype == object:
        return np.array([len(each) > 0 for each in column], bool)
    return np.asarray(~np.isnan(column).reshape(len(column), -1).any(axis=1))


def with_tables(cells: pd.DataFrame) -> tuple[pd.DataFrame, list[str]]:
    """The cells whose per-trial tables can be had, and why the others' cannot."""
    kept, reasons = [], []
    for index, cell in cells.iterrows():
        try:
            _table_file(cell)
            kept.append(index)
        except NoTableError as error:
            reasons.append(str(error))
    return cells.loc[kept], reasons
