"""Cells and their per-trial tables, from MLflow alone."""

from __future__ import annotations

import json
import tempfile
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from functools import cache
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import pyarrow.parquet as pq

from campaigns import CampaignError, ConfigError, tracking
from campaigns.formats import FORMAT, RESULT_COLUMNS, SETTING_COLUMNS
from campaigns.tracking import TAG
from msgamp import checks
from msgamp.problem import Array

#: The experiment that holds reports. No campaign can have this name.
REPORTS = "msgamp/reports"
_TAGS = ("status", "stop_reason", "name", "label", "cell", "key", "code", "options", "variant", "command", "error")


class NoTableError(CampaignError):
    """A cell's per-trial table is not to be had."""


@contextmanager
def talking_to(uri: str) -> Iterator[None]:
    """Put MLflow's many kinds of errors in one line."""
    try:
        yield
    except (ConfigError, CampaignError):
        raise
    except Exception as error:
        raise CampaignError(f"cannot use MLflow at {tracking.shown(uri)}: {tracking.first_line(error)}") from error


def gather(*campaigns: str, tracking_uri: str | None = None, superseded: bool = False) -> pd.DataFrame:
    """A row per cell of the campaigns, with the columns of summary.csv and more.

    Failed and unfinished cells are included, with their `status`; the other functions leave out failed ones.

    Args:
        *campaigns: Their names.
        tracking_uri: By default MLFLOW_TRACKING_URI, else mlflow.db in the working folder.
        superseded: Also include cells that were computed again by newer code.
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
            runs = [run for run in tracking.all_runs(client, experiment.experiment_id) if TAG + "cell" in run.data.tags]
            runs.sort(key=lambda run: int(run.data.tags[TAG + "position"]))
            found = [{**_row(run), "campaign": campaign, "tracking_uri": uri} for run in runs]
            found = [row for row in found if superseded or not row["superseded"]]
            if not found:
                raise CampaignError(f"campaign {campaign!r} has no results in MLflow yet")
            rows += found
    cells = pd.DataFrame(rows)
    cells = cells.reindex(columns=list(dict.fromkeys(["campaign", *SETTING_COLUMNS, *RESULT_COLUMNS, *cells.columns])))
    counts = ["trials", "diverged", "error_trials"]
    cells[counts] = cells[counts].fillna(0).astype(int)
    return cells


def _row(run: Any) -> dict[str, Any]:
    tags = {name.removeprefix(TAG): value for name, value in run.data.tags.items() if name.startswith(TAG)}
    if int(tags["format"]) > FORMAT:
        raise ConfigError(f"the run {tags['name']} has format {tags['format']}, from a newer msgamp: upgrade this one")
    settings = json.loads(tags["settings"])
    chosen = "scheduler" in json.loads(tags["options"])
    return {
        **settings,
        **{name: run.data.metrics[name] for name in RESULT_COLUMNS if name in run.data.metrics},
        **{name: tags.get(name, "") for name in _TAGS},
        "method": f"{settings['algo']}:{settings.get('scheduler')}" if chosen else settings["algo"],
        "superseded": tags["superseded"] == "true",
        "versions": ", ".join(f"{k[8:]} {v}" for k, v in sorted(tags.items()) if k.startswith("version.")),
        "run_id": run.info.run_id,
    }


def _unknown(client: Any, uri: str, campaign: str) -> str:
    names = sorted(
        {experiment.name for experiment in client.search_experiments(max_results=5000)} - {"Default", REPORTS}
    )
    advice = checks.suggestion(campaign, names)
    listing = f"there are: {', '.join(names)}" if names else "it holds none"
    return f"no campaign {campaign!r} in MLflow at {tracking.shown(uri)}; {listing}" + (
        f"; {advice}" * advice.endswith("?")
    )


@cache
def _downloads() -> tempfile.TemporaryDirectory[str]:
    return tempfile.TemporaryDirectory(prefix="msgamp-tables-")


def _table_file(cell: Any) -> Path:
    """The cell's table, downloaded once per process."""
    folder = Path(_downloads().name, f"{cell['run_id']}-{cell['trials']}")
    path = folder / tracking.TRIALS_ARTIFACT
    if not path.exists():
        if cell["status"] not in ("finished", "failed"):
            raise NoTableError(f"{cell['name']} is {cell['status']}, and its per-trial table is logged when it ends")
        folder.mkdir(exist_ok=True)
        try:
            tracking.fetch_table(cell["tracking_uri"], cell["run_id"], folder)
            pq.read_metadata(path)
        except Exception as error:
            path.unlink(missing_ok=True)
            raise NoTableError(f"cannot get the table of {cell['name']}: {tracking.first_line(error)}") from error
    return path


def trials(cell: Any, columns: Sequence[str] | None = None) -> pd.DataFrame:
    """The per-trial table of a cell, which is a row of `gather`'s result."""
    return pq.read_table(_table_file(cell), columns=columns and list(columns)).to_pandas()


def common_trials(cells: Sequence[Any], columns: Sequence[str]) -> list[dict[str, Array]]:
    """Some columns of each cell as arrays, over the trials that all of them have."""
    tables = [pq.read_table(_table_file(cell), columns=list(dict.fromkeys(columns))) for cell in cells]
    count = min(map(len, tables))

    def array(column: Any) -> Array:
        values = column.slice(0, count).combine_chunks()
        listed = hasattr(values, "flatten")
        return np.asarray(values.flatten().to_numpy().reshape(count, -1) if listed else values.to_numpy(), float)

    return [{name: array(table[name]) for name in table.column_names} for table in tables]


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
