"""Where MLflow's store is, how to open it safely, and the names under which runs are kept there."""

from __future__ import annotations

import logging
import os
import re
import shutil
import warnings
from pathlib import Path
from typing import Any

from filelock import FileLock

from campaigns._errors import CampaignError

#: The artifact with a run's per-trial table.
TRIALS_ARTIFACT = "trials.parquet"
#: The prefix of our tags, and of the metrics that repeat numeric settings.
TAG, SETTING_METRIC = "msgamp.", "settings/"
_SQLITE, _ARTIFACTS = "sqlite:///", "mlartifacts"


def tracking_uri(uri: str | None = None) -> str:
    """`uri`, else MLFLOW_TRACKING_URI, else mlflow.db in the working folder."""
    uri = uri or os.environ.get("MLFLOW_TRACKING_URI") or _SQLITE + "mlflow.db"
    path = database_file(uri)
    return uri if path is None else _sqlite_uri(path)


def _sqlite_uri(path: Path) -> str:
    return _SQLITE + path.as_posix().replace("%", "%25").replace("?", "%3F")


def database_file(uri: str) -> Path | None:
    """The file of an SQLite store."""
    if not uri.startswith(_SQLITE):
        return None
    return Path(uri.removeprefix(_SQLITE).split("?")[0].replace("%3F", "?").replace("%25", "%")).absolute()


def shown(text: str) -> str:
    """`text` without the passwords of URIs in it."""
    return re.sub(r"://[^/@\s]*@", "://***@", text)


def first_line(error: BaseException) -> str:
    """The gist of an error from a library, which can run to pages."""
    text = str(error).strip() or type(error).__name__
    return "connection refused" if "Connection refused" in text else shown(text.splitlines()[0])[:200]


def open_client(uri: str, *, create: bool) -> Any:
    """An `MlflowClient` that is quiet and gives up soon. With `create`, a missing SQLite store is made."""
    # By default a server that is down is retried for minutes; and pooled connections outlive a deleted file.
    os.environ.setdefault("MLFLOW_HTTP_REQUEST_MAX_RETRIES", "1")
    os.environ.setdefault("MLFLOW_HTTP_REQUEST_TIMEOUT", "15")
    os.environ.setdefault("MLFLOW_ENABLE_ARTIFACTS_PROGRESS_BAR", "false")
    os.environ.setdefault("MLFLOW_SUPPRESS_PRINTING_URL_TO_STDOUT", "true")
    os.environ.setdefault("MLFLOW_SQLALCHEMYSTORE_POOLCLASS", "NullPool")
    path = database_file(uri)
    if path and not create and not _is_store(path):
        raise CampaignError(
            f"there is no MLflow store at {path}: go to the campaign's folder, or set MLFLOW_TRACKING_URI"
        )
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        from mlflow import MlflowClient

        for name in ("mlflow", "alembic", "urllib3"):
            logging.getLogger(name).setLevel(logging.ERROR)
        if path and not _is_store(path):
            _create(path, MlflowClient)
        return MlflowClient(uri)


def _is_store(path: Path) -> bool:
    # Connecting to a file that was just deleted leaves an empty one behind.
    return path.is_file() and path.stat().st_size > 0


def _create(path: Path, client_class: Any) -> None:
    """MLflow migrates a new store in place, which neither a kill nor a second process can survive."""
    path.parent.mkdir(parents=True, exist_ok=True)
    with FileLock(f"{path}.lock"):
        if _is_store(path):
            return
        workshop = Path(f"{path}.new")
        shutil.rmtree(workshop, ignore_errors=True)
        workshop.mkdir()
        draft = workshop / f"{os.urandom(6).hex()}.db"  # MLflow remembers the URIs that it has set up
        client_class(_sqlite_uri(draft)).search_experiments()
        Path(f"{path}-journal").unlink(missing_ok=True)  # a deleted store's would be replayed onto this one
        draft.replace(path)
        shutil.rmtree(workshop, ignore_errors=True)


def open_experiment(client: Any, uri: str, name: str) -> str:
    """The id of the experiment `name`, which is made or restored if need be."""
    experiment = client.get_experiment_by_name(name)
    if experiment is None:
        path = database_file(uri)
        artifacts = None if path is None else (path.parent / _ARTIFACTS).as_uri()
        # Without the tag the UI opens on its view for language models, which shows no runs.
        return client.create_experiment(name, artifacts, {"mlflow.experimentKind": "custom_model_development"})
    if experiment.lifecycle_stage == "deleted":  # it would block its name for ever
        client.restore_experiment(experiment.experiment_id)
    return experiment.experiment_id


def fetch_table(uri: str, run_id: str, folder: Path) -> None:
    """Put a run's per-trial table into `folder`.

    An SQLite store records absolute paths, which are wrong once it is copied, and on the clients of a
    server that shows it. So the table is looked for beside the store first, and at the server last.
    """
    client, database = open_client(uri, create=False), database_file(uri)
    if database and (beside := database.parent / _ARTIFACTS / run_id / "artifacts" / TRIALS_ARTIFACT).is_file():
        shutil.copy(beside, folder)
    elif uri.startswith("http") and client.get_run(run_id).info.artifact_uri.startswith(("file:", "/")):
        from mlflow.utils.credentials import get_default_host_creds
        from mlflow.utils.rest_utils import http_request

        query = {"run_uuid": run_id, "path": TRIALS_ARTIFACT}
        response = http_request(get_default_host_creds(uri), "/get-artifact", "GET", params=query)
        response.raise_for_status()
        (folder / TRIALS_ARTIFACT).write_bytes(response.content)
    else:
        client.download_artifacts(run_id, TRIALS_ARTIFACT, str(folder))


def all_runs(client: Any, experiment_id: str) -> list[Any]:
    """An experiment's runs, oldest first. MLflow returns them a page at a time."""
    runs, token = [], None
    while True:
        page = client.search_runs([experiment_id], order_by=["attributes.start_time ASC"], page_token=token)
        runs += page
        token = page.token
        if not token:
            return runs
