"""From grid points to a checked plan. Everything that can be refused is refused here."""

from __future__ import annotations

import os
import shlex
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass
from functools import cache
from pathlib import Path
from typing import Any

import numpy as np

from campaigns._config import grid
from campaigns._config.catalogue import Catalogue
from campaigns._config.chains import in_chains
from campaigns._config.job import Job, make_job
from campaigns._config.parts import Parts
from campaigns._config.spelling import doubts
from campaigns._errors import ConfigError
from campaigns._keys import (
    CAMPAIGN,
    DEFAULTS,
    KEYS,
    MEASURING,
    MODEL_PREFIX,
    OPTION_PREFIX,
    PRESETS,
    STOPPING,
    effective,
    parse,
)
from campaigns._plugins.workspace import Workspace
from campaigns._shards import Shard
from campaigns._values import show
from msgamp import host
from msgamp.algorithms import PARTS, REGISTRY

MOST_TRIAL_BYTES = 64 << 30
_UNUSED_FOLDER = "Nothing in --config-dir is used: choose a file with experiment=NAME or algo=NAME."


@dataclass(frozen=True, kw_only=True)
class Plan:
    """A campaign's distinct cells, and the keys that have one value for all of them."""

    campaign: str
    jobs: list[Job]
    workers: int | None
    shard: Shard | None
    address: str | None
    patience: float
    time_budget: float | None
    batch_size: int | None
    batch_seconds: float
    accept_code_change: bool
    command: str
    notes: list[str]
    workspace: Workspace


def make_plan(
    given: Mapping[str, Any],
    folders: Sequence[Path] = (),
    config_name: str | None = None,
    for_this_machine: bool = True,
) -> Plan:
    """Plan the campaign that the overrides `given` ask for, with the user's config `folders`."""
    catalogue = Catalogue(folders, config_name)
    given = {key: catalogue.adopt("metric" if key == "metrics" else key, value) for key, value in given.items()}
    points, parts = grid.points(catalogue, given), Parts(catalogue)
    jobs: dict[str, Job] = {}
    applied: set[str] = set()
    places = []
    for point in points:
        job = make_job(point, parts, point.swept)
        applied.update(
            job.options, (key for key in (*job.cell.settings, *effective(job.cell.settings)) if key not in PARTS)
        )
        places.append((point, job.cell.key))
        if job.cell.key not in jobs or job.rule.trials > jobs[job.cell.key].rule.trials:
            jobs[job.cell.key] = job
    # Narrowing an experiment to some algorithms may leave its own keys idle; that is no mistake.
    _refuse_idle_keys(
        points, catalogue, applied, only=set(given) if "algo" in given and "experiment" in given else None
    )

    shared = {key: _shared_value(key, points) for key in CAMPAIGN}
    address, patience = _cluster(shared.pop("ray.address"), shared), shared.pop("ray.patience")
    _refuse_oversized(list(jobs.values()), host.memory() if for_this_machine and not address else MOST_TRIAL_BYTES)
    words = [word for folder in folders for word in ("--config-dir", str(folder))]
    words += ["--config-name", config_name] if config_name else []
    words += [f"{key}={_as_typed(key, value)}" for key, value in given.items() if key != "shard"]
    notes = [_UNUSED_FOLDER] if folders and not catalogue.used else []
    notes += doubts(given) + _levels(jobs.values()) + _unsaved_code(jobs.values())
    data_files = {path: checksum for job in jobs.values() for path, checksum in job.cell.data_files.items()}
    return Plan(
        jobs=in_chains(jobs, places),
        address=address,
        patience=patience,
        command=shlex.join(["python", "-m", "campaigns.run", "-m", *words]),
        notes=notes,
        workspace=Workspace(parts.token, str(Path.cwd()), data_files),
        **shared,
    )


def _cluster(address: str | None, shared: Mapping[str, Any]) -> str | None:
    """The address of the Ray cluster to join, if any."""
    alone = "workers=0" if shared["workers"] == 0 else "a shard" if shared["shard"] else ""
    if address and alone:
        raise ConfigError(f"{alone} runs without Ray clusters, so it cannot go with ray.address")
    address = None if alone else address or os.environ.get("RAY_ADDRESS") or None
    return None if address == "local" else address


def _as_typed(key: str, value: Any) -> str:
    if not isinstance(value, list):
        return "null" if value is None else str(value)
    items = ",".join(_as_typed(key, item) for item in value)
    return items if isinstance(value, grid.Sweep) and key == "rho" else f"[{items}]"


def _shared_value(key: str, points: list[grid.Point]) -> Any:
    typed = [point[key] for point in points]
    if key == "campaign":
        typed = [p["experiment"] or "default" if name is None else name for name, p in zip(typed, points, strict=True)]
    if any(value != typed[0] for value in typed):
        raise ConfigError(f"{key} must have one value for the whole campaign: give {key}=...")
    return parse(key, typed[0])


def _refuse_idle_keys(points: list[grid.Point], catalogue: Catalogue, applied: set[str], only: set[str] | None) -> None:
    """Refuse a key that was given and has no effect. A scenario's own values may well be left idle."""
    presets = cache(lambda scenario: catalogue.compose(scenario=scenario, experiment=None))
    everywhere = (*STOPPING, *CAMPAIGN, *MEASURING, *PRESETS)
    for key in dict.fromkeys(key for point in points for key in point):
        if key in applied or key in everywhere or (only is not None and key not in only):
            continue
        unusual = [point for point in points if point.get(key) not in (DEFAULTS.get(key), None)]
        if any(point[key] != presets(point["scenario"]).get(key) for point in unusual):
            raise ConfigError(f"{key} applies to no cell of this grid: it needs {_needs(key, applied)}")


def _needs(key: str, applied: set[str]) -> str:
    if key in KEYS and (condition := KEYS[key].needs):
        return condition[0]
    takers = [name for name, each in REGISTRY.items() if key.removeprefix(OPTION_PREFIX) in each.defaults]
    if takers:
        return f"algo={','.join(takers)}"
    alike = sorted(other for other in applied if other.startswith(key.partition(".")[0] + "."))
    owner = "a model" if key.startswith(MODEL_PREFIX) else "an algo"
    return f"{owner} with that option" + (f"; there is {', '.join(alike)}" if alike else "")


def _levels(jobs: Iterable[Job]) -> list[str]:
    """What link budgets and users' pilots mean for the received SNR, which `snr` alone would not tell."""
    budgets: dict[str, None] = {}
    notes = []
    for cell in (job.cell for job in jobs):
        if "tx_power_dbm" in cell.settings:
            budgets[f"{cell.snr:.1f} dB at {show(cell.settings['tx_power_dbm'])} dBm"] = None
            if not cell.settings["path_loss_exponent"]:
                notes.append("With path_loss_exponent=0 distance does not matter; the usual law has 3.76.")
        for key, file in cell.files.items():
            if abs(level := 10 * np.log10(np.mean(abs(file.array.astype(complex)) ** 2))) > 0.5:
                notes.append(
                    f"The {key} in {file.reference} have a mean power of {level:+.1f} dB, which adds to the SNR."
                )
    listed = ", ".join(list(budgets)[:8]) + " …" * (len(budgets) > 8)
    return [f"Link budget: the received SNR from the cell's edge (on a square, from 1 km) is {listed}."] * bool(
        budgets
    ) + list(dict.fromkeys(notes))


def _unsaved_code(jobs: Iterable[Job]) -> list[str]:
    """Return a note on each function whose module in memory is not what its file would give."""
    functions = [function for job in jobs for function in job.cell.users_functions]
    notes = [
        f"{each.name} runs as it is in memory, where its code or values differ from the file of {each.location}."
        for each in functions
        if each.frozen and each.location != "__main__"
    ]
    return list(dict.fromkeys(notes))


def _refuse_oversized(jobs: list[Job], available: int) -> None:
    largest, limit = max(jobs, key=lambda job: job.cell.memory), min(available, MOST_TRIAL_BYTES)
    if largest.cell.memory > limit:
        whose = "the limit of" if limit == MOST_TRIAL_BYTES else "this machine's or job's"
        raise ConfigError(
            f"one trial of {largest.name} needs about {largest.cell.memory / 2**30:,.1f} GiB of memory, "
            f"over {whose} {limit / 2**30:.3g} GiB: lower N, T or M"
        )
