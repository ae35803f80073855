"""What is stored about a cell besides its trials."""

from __future__ import annotations

import platform
from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from functools import cache
from importlib import metadata
from typing import Any

import msgamp
from campaigns._cells.metrics import described

#: The version of everything stored: the results folder, and the layout of runs in MLflow.
FORMAT = 3

RUNNING, FINISHED, FAILED, INTERRUPTED = "running", "finished", "failed", "interrupted"
#: The status of a cell that `stop_below` left without a trial.
SKIPPED = "skipped"


@dataclass(frozen=True, kw_only=True)
class Record:
    """The content of a cell.json; docs/storage.md explains each field."""

    format: int = FORMAT
    id: str
    key: str
    code: str
    codes: list[str]
    superseded: bool = False
    position: int
    name: str
    label: str
    settings: dict[str, Any]
    options: list[str]
    variant: dict[str, Any]
    recipe: dict[str, Any]
    rule: dict[str, Any]
    command: str
    versions: dict[str, str]
    metrics: dict[str, Any] = field(default_factory=dict)
    reading: dict[str, Any] = field(default_factory=dict)
    status: str = RUNNING
    stop_reason: str = ""
    error: str = ""
    warning: str = ""
    results: dict[str, Any] = field(default_factory=lambda: {"trials": 0})
    trace: dict[str, list[Any]] = field(default_factory=dict)
    summed: int = 0
    opened: dict[str, str] = field(default_factory=dict)
    aliases: dict[str, str] = field(default_factory=dict)
    chosen_at: float = 0.0

    @property
    def trials(self) -> int:
        """The trials that count: 0 … trials − 1."""
        return self.results["trials"]

    @property
    def kept(self) -> int:
        """The first so many have rows; of the others there are only sums."""
        return self.trials - self.summed


@cache
def versions() -> dict[str, str]:
    """Of Python and the packages that results depend on."""
    packages = ("numpy", "scipy", "numba", "hydra-core", "ray", "mlflow")
    found = {name: metadata.version(name) for name in packages}
    return {"msgamp": msgamp.__version__, "python": platform.python_version(), **found}


def with_versions(record: Record, codes: list[str], others: dict[str, str] | None = None) -> Record:
    """The record, once `codes` under the `others` versions, by default this process's, have computed trials of it."""
    merged = {}
    for name, more in (others or versions()).items():
        known = record.versions.get(name, "").split(" and ") if record.codes else []
        merged[name] = " and ".join(filter(None, dict.fromkeys([*known, *more.split(" and ")])))
    return replace(record, codes=list(dict.fromkeys([*record.codes, *codes])), versions=merged)


def with_aliases(record: Record, aliases: Mapping[str, str]) -> Record:
    """Return the record with today's code and metric marks in place of those of an earlier format."""
    metrics = {}
    for name, about in record.metrics.items():
        metrics[name] = {**about, "code": aliases.get(about["code"], about["code"])} if about else about
    codes = list(dict.fromkeys(aliases.get(code, code) for code in record.codes))
    return replace(record, code=aliases.get(record.code, record.code), codes=codes, metrics=metrics)


def with_metrics(record: Record, metrics: Mapping[str, Any]) -> Record:
    """Return the record with these descriptions of metrics, and without the results of their earlier forms."""
    edited = [name for name, about in record.metrics.items() if about != metrics.get(name, about)]
    stale = [column for name in edited for column in described(record.metrics)[name].result_columns]
    results = {name: value for name, value in record.results.items() if name not in stale}
    return replace(record, metrics={**record.metrics, **metrics}, results=results)
