"""Where MLflow's store is, how to open it safely, and the names under which runs are kept there."""

from __future__ import annotations

import hashlib
import logging
import os
import re
import shutil
import warnings
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any
from urllib.parse import urlparse
from urllib.request import url2pathname

from campaigns._errors import CampaignError, ConfigError
from campaigns.tracking import _locking, _sqlite
from campaigns.tracking._sqlite import database_file as database_file

#: The artifact with a run's per-trial table.
TRIALS_ARTIFACT = "trials.parquet"
#: The prefix of our tags, and of the metrics that repeat numeric settings.
TAG, SETTING_METRIC = "msgamp.", "settings/"
#: The experiment that holds reports, and the prefix of deleted campaigns' names. No campaign can have such a name.
REPORTS, DELETED = "msgamp/reports", "msgamp/deleted/"
UI_PORT = 5000
_RUNS_PER_PAGE, _MOST_EXPERIMENTS = 200, 5000
# Without the first tag of an experiment the UI opens on its view for language models. The second marks it as ours.
_KIND, _CREATED = "mlflow.experimentKind", TAG + "created"
_VIEW = "msgamp"
#: The tag of an experiment that holds the view on which `runs_page` opens.
VIEW_TAG = f"mlflow.sharedViewState.{_VIEW}"


def tracking_uri(uri: str | None = None) -> str:
    """`uri`, else MLFLOW_TRACKING_URI, else mlflow.db in the working folder. One that can never work is refused."""
    uri = uri or os.environ.get("MLFLOW_TRACKING_URI") or _sqlite.SCHEME + "mlflow.db"
    path = database_file(uri)
    is_folder = uri.startswith("file:") or not re.match(r"[\w+-]+://|databricks|arn:", uri)
    allowed = os.environ.get("MLFLOW_ALLOW_FILE_STORE", "").lower() in ("true", "1")
    if (
        (is_folder and not allowed)
        or uri.endswith(":memory:")
        or (uri.startswith("sqlite:") and (not path or path.is_dir()))
    ):
        raise ConfigError(
            f"MLflow cannot keep runs at {shown(uri)!r}: give a database file as sqlite:///mlflow.db "
            "or a server as http://HOST:PORT, or unset MLFLOW_TRACKING_URI"
        )
    return uri if path is None else _sqlite.sqlite_uri(path)


def shown(text: str) -> str:
    """`text` without the passwords of URIs in it."""
    return re.sub(r"://[^/@\s]*@", "://***@", text)


def runs_page(experiment_id: str, server: str = f"http://127.0.0.1:{UI_PORT}", *, view: str | None = "table") -> str:
    """The link to a campaign's runs. MLflow's front page leads to a view for language models, which is empty.

    `view` is "table" or "charts" for the campaign's saved view, or None for MLflow's default columns.
    """
    link = f"{shown(server).rstrip('/')}/#/experiments/{experiment_id}/runs?workflowType=machine_learning"
    if view:
        link += f"&viewStateShareKey={_VIEW}"
    if view == "charts":
        link += "&compareRunsMode=CHART"
    return link


def campaigns_in(client: Any) -> dict[str, Any]:
    """The experiments that can be campaigns, by name."""
    found = client.search_experiments(max_results=_MOST_EXPERIMENTS) if client else []
    return {each.name: each for each in found if each.name != "Default" and "/" not in each.name}


def first_line(error: BaseException) -> str:
    """The gist of an error from a library, which can run to pages."""
    text = str(error).strip() or type(error).__name__
    if "out-of-date database schema" in text:
        return "the store is from another version of MLflow: keep a copy, and run `mlflow db upgrade` with its URI"
    return "connection refused" if "Connection refused" in text else shown(text.splitlines()[0])[:200]


@contextmanager
def talking_to(uri: str, purpose: str = "use") -> Iterator[None]:
    """Put MLflow's many kinds of errors in one line."""
    try:
        yield
    except (ConfigError, CampaignError, BrokenPipeError):
        raise
    except Exception as error:
        raise CampaignError(f"cannot {purpose} MLflow at {shown(uri)}: {first_line(error)}") from error


def open_client(uri: str, *, create: bool) -> Any:
    """An `MlflowClient` that is quiet and gives up soon. With `create` it is for writing.

    A missing SQLite store is then made, and one that has moved is pointed at its new place.
    """
    # By default a server that is down is retried for minutes; and pooled connections outlive a deleted file.
    os.environ.setdefault("MLFLOW_HTTP_REQUEST_MAX_RETRIES", "1")
    os.environ.setdefault("MLFLOW_HTTP_REQUEST_TIMEOUT", "15")
    os.environ.setdefault("MLFLOW_ENABLE_ARTIFACTS_PROGRESS_BAR", "false")
    os.environ.setdefault("MLFLOW_SUPPRESS_PRINTING_URL_TO_STDOUT", "true")
    os.environ.setdefault("MLFLOW_SQLALCHEMYSTORE_POOLCLASS", "NullPool")
    path = database_file(uri)
    if path and not create and not _sqlite.is_store(path):
        raise CampaignError(
            f"there is no MLflow store at {path}: go to the campaign's folder, or set MLFLOW_TRACKING_URI"
        )
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        from mlflow import MlflowClient

        for name in ("mlflow", "alembic", "urllib3"):
            logging.getLogger(name).setLevel(logging.ERROR)
        if path:
            _locking.do_without_locks(path.parent)
        if path and create and not _sqlite.is_store(path):
            _sqlite.create(path, MlflowClient)
        client = MlflowClient(uri)
        if path and create:
            _relocate(client, path)
        return client


def _relocate(client: Any, database: Path) -> None:
    """Point our experiments in a store that was moved or copied at the folder of artifacts beside it.

    MLflow records absolute paths, so it would go on writing to the old place. Others' experiments and runs stay as
    they are.
    """
    from mlflow.entities import ViewType

    here = database.parent / _sqlite.ARTIFACTS
    for experiment in client.search_experiments(ViewType.ALL, max_results=_MOST_EXPERIMENTS):
        location = experiment.artifact_location
        if location == here.as_uri() or not (location.startswith("file:") and location.endswith(f"/{here.name}")):
            continue
        if not _is_ours(client, experiment):
            continue
        runs = all_runs(client, experiment.experiment_id, deleted_too=True)
        run_ids = [run.info.run_id for run in runs if experiment.name == REPORTS or TAG + "cell" in run.data.tags]
        there = Path(url2pathname(urlparse(location).path))
        for run_id in run_ids:
            if not (here / run_id).exists() and os.path.isdir(there / run_id):  # noqa: PTH112 (false if forbidden)
                shutil.copytree(there / run_id, here / run_id)
        _sqlite.repoint(database, experiment.experiment_id, run_ids)


def _is_ours(client: Any, experiment: Any) -> bool:
    """Whether we created the experiment. Up to format 2 it had no tag of ours, and its first run tells."""
    from mlflow.entities import ViewType

    if _CREATED in experiment.tags or experiment.name == REPORTS:
        return True
    if _KIND not in experiment.tags:
        return False
    oldest_first = ["attributes.start_time ASC"]
    first = client.search_runs([experiment.experiment_id], "", ViewType.ALL, max_results=1, order_by=oldest_first)
    return any(TAG + "cell" in run.data.tags for run in first)


def open_experiment(client: Any, uri: str, name: str) -> str:
    """The id of the experiment `name`, which is made or restored if need be."""
    experiment = client.get_experiment_by_name(name)
    if experiment is None:
        path = database_file(uri)
        artifacts = None if path is None else (path.parent / _sqlite.ARTIFACTS).as_uri()
        return client.create_experiment(name, artifacts, {_KIND: "custom_model_development", _CREATED: "true"})
    if experiment.lifecycle_stage == "deleted":  # it would block its name for ever
        client.restore_experiment(experiment.experiment_id)
    return experiment.experiment_id


def log_files(uri: str, run: Any, paths: Iterable[Path]) -> None:
    """Keep files with a run. MLflow's client would remember where the run's went before its store was moved."""
    from mlflow.store.artifact.artifact_repository_registry import get_artifact_repository

    repository = get_artifact_repository(run.info.artifact_uri, tracking_uri=uri)
    for path in paths:
        repository.log_artifact(str(path))


def fetch_table(uri: str, run_id: str, folder: Path) -> None:
    """Put a run's per-trial table into `folder`.

    An SQLite store records absolute paths, which are wrong once it is copied, and on the clients of a
    server that shows it. So the table is looked for beside the store first, and at the server last.
    """
    client, database = open_client(uri, create=False), database_file(uri)
    if database and (beside := database.parent / _sqlite.ARTIFACTS / run_id / "artifacts" / TRIALS_ARTIFACT).is_file():
        shutil.copy(beside, folder)
    elif uri.startswith("http") and client.get_run(run_id).info.artifact_uri.startswith(("file:", "/")):
        from mlflow.utils.credentials import get_default_host_creds
        from mlflow.utils.rest_utils import http_request

        query = {"run_uuid": run_id, "path": TRIALS_ARTIFACT}
        response = http_request(get_default_host_creds(uri), "/get-artifact", "GET", params=query)
        response.raise_for_status()
        (folder / TRIALS_ARTIFACT).write_bytes(response.content)
    elif database and client.get_run(run_id).info.artifact_uri.startswith(database.parent.as_uri() + "/mlartifacts"):
        raise FileNotFoundError(f"it is not in {database.parent / _sqlite.ARTIFACTS}; campaigns.sync logs it again")
    else:
        client.download_artifacts(run_id, TRIALS_ARTIFACT, str(folder))


def checksum(path: Path) -> str:
    """Of a table, as its run's tag `msgamp.table` has it."""
    with path.open("rb") as file:
        return hashlib.file_digest(file, "sha256").hexdigest()[:16]


def all_runs(client: Any, experiment_id: str, *, deleted_too: bool = False, cell: str | None = None) -> list[Any]:
    """An experiment's runs, oldest first; or those of one `cell`. Pages shrink until a slow server can give them."""
    from mlflow.entities import ViewType

    query = {
        "filter_string": f"tags.`{TAG}cell` = '{cell}'" if cell else "",
        "run_view_type": ViewType.ALL if deleted_too else ViewType.ACTIVE_ONLY,
        "order_by": ["attributes.start_time ASC"],
    }
    runs, token, size = [], None, _RUNS_PER_PAGE
    while True:
        try:
            page = client.search_runs([experiment_id], max_results=size, page_token=token, **query)
        except Exception as error:
            if size < 10 or not re.search(r"time[d ]*out|too many 50[34]|\b504\b", str(error), re.IGNORECASE):
                raise
            size //= 5
            continue
        runs += page
        token = page.token
        if not token:
            return runs
