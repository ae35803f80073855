"""Which stored cell each job of a plan goes on from."""

from __future__ import annotations

import os
import time
from collections import defaultdict
from collections.abc import Callable, Collection, Iterable, Mapping, Sequence
from dataclasses import asdict, replace

from campaigns._cells import format1, format2
from campaigns._cells.cell import Cell
from campaigns._cells.identity import what_changed
from campaigns._cells.metrics import Listed
from campaigns._config.job import Job
from campaigns._config.plan import Plan
from campaigns._hashing import digest, file_digest
from campaigns._plugins.attachments import changed_files
from campaigns._shards import Shard
from campaigns._statistics.stopping import StopRule
from campaigns._storage.records import Record, versions, with_metrics
from campaigns._terminal.console import duration

_OLD_RESULTS = "The old results are kept; accept_code_change=true goes on from them instead."


def match_records(
    plan: Plan, stored: Mapping[str, Record], folders: Collection[str], note: Callable[[str], None]
) -> tuple[list[Record], list[Record]]:
    """Return for each job the record to go on from, and the other stored records that this supersedes.

    `folders` are the ids of all cells on the disk, which may have lost their records.
    """
    by_key: dict[str, list[Record]] = defaultdict(list)
    for record in stored.values():
        by_key[record.key].append(record)
    position = max((record.position for record in stored.values()), default=-1)
    chosen, superseded, restarts = [], [], defaultdict(list)
    for job in plan.jobs:
        rivals = by_key[job.cell.key]
        if old := _best_start(job.cell, rivals, plan.accept_code_change):
            record = _continued(old, _record(job, plan, old.id, old.position))
        else:
            position += 1
            opened = present_files(job.cell, rivals)
            cell_id = _new_id(job.cell, opened, stored, folders)
            codes = [job.cell.code] if cell_id in folders else []
            record = replace(_record(job, plan, cell_id, position), codes=codes, opened=opened)
            if replaced := next((r for r in rivals if r.trials and not r.superseded), None):
                restarts[difference(replaced, record)].append(replaced)
        chosen.append(record)
        superseded += [replace(r, superseded=True) for r in rivals if r.id != record.id and not r.superseded]

    for message in _notes(plan, chosen, restarts, added=sum(not by_key[r.key] for r in chosen) if stored else 0):
        note(message)
    return chosen, superseded


def _has_code_of(cell: Cell, record: Record) -> bool:
    return cell.code in (record.code, *record.codes) or record.id == digest(cell.key, cell.code)


def _best_start(cell: Cell, rivals: Sequence[Record], accept_change: bool) -> Record | None:
    """Return the record with most trials among those from the same code and files, if there is one."""

    def merit(record: Record) -> tuple[bool, int, bool]:
        # Where a file is gone, nothing speaks for returning to a superseded cell.
        is_plausible = not record.superseded or all(map(os.path.isfile, record.opened))
        return is_plausible, record.trials, not record.superseded

    usable = [r for r in rivals if accept_change or (_has_code_of(cell, r) and not changed_files(r.opened))]
    return max(usable, key=merit, default=None)


def _continued(old: Record, new: Record) -> Record:
    """Return the `new` record with the trials and the history of the `old` one."""
    old = with_metrics(old, new.metrics)
    has_longer_name = set(new.name.split()) < set(old.name.split())  # from a command that swept more
    opened = old.opened | changed_files(old.opened)
    is_same_choice = not old.superseded and old.code == new.code and old.opened == opened
    return replace(
        new,
        name=old.name if has_longer_name else new.name,
        codes=old.codes,
        versions=old.versions,
        metrics=old.metrics,
        results=old.results,
        trace=old.trace,
        summed=old.summed,
        opened=opened,
        chosen_at=old.chosen_at if is_same_choice else new.chosen_at,
    )


def _new_id(cell: Cell, opened: Mapping[str, str], stored: Collection[str], folders: Collection[str]) -> str:
    """Return the id of a cell that has no record. It is that of its folder, if it has only lost the record."""
    cell_id = digest(cell.key, cell.code)
    if opened:
        cell_id = digest(cell_id, *(f"{path}={checksum}" for path, checksum in sorted(opened.items())))
    candidates = [cell_id]
    if not opened and not cell.data_files:
        candidates += [digest(cell.key, format2.code_of(cell)), *format1.earlier_forms(cell)]
    for candidate in candidates:
        if candidate in folders and candidate not in stored:
            return candidate
    while cell_id in stored:
        cell_id = digest(cell_id)
    return cell_id


def present_files(cell: Cell, records: Iterable[Record]) -> dict[str, str]:
    """Return the present checksums of the undeclared files that the cell's code is known to open."""
    paths = {path for r in records if r.key == cell.key and _has_code_of(cell, r) for path in r.opened}
    checksums = {path: file_digest(path) for path in sorted(paths)}
    return {path: checksum for path, checksum in checksums.items() if checksum}


def difference(old: Record, new: Record) -> str:
    """Return in words how the code or the files of two records of the same settings differ."""
    if old.code != new.code:
        return what_changed(old.code, new.code, new.settings["algo"])
    files = [path for path, checksum in new.opened.items() if old.opened.get(path, checksum) != checksum]
    return "; ".join(f"{path} has changed" for path in files)


def share_left(shard: Shard, job: Job, merged: Iterable[Record]) -> range:
    """Return a shard's share of a job, less what the campaign's own records count already."""
    share = shard.trial_range(job.rule.trials)
    for record in merged:
        is_same_cell = (record.key, record.code) == (job.cell.key, job.cell.code) and not changed_files(record.opened)
        if is_same_cell and all(_has_measured(record, metric) for metric in job.cell.listed):
            rules = (StopRule(**record.rule), job.rule)
            targets = {(rule.target_width_db, rule.target_error_trials, rule.stop_metric) for rule in rules}
            has_stopped = record.stop_reason.startswith("target") and len(targets) == 1
            return share[max((share.stop if has_stopped else record.trials) - share.start, 0) :]
    return share


def _has_measured(record: Record, metric: Listed) -> bool:
    """Return whether all of a record's trials have the metric as it is now."""
    about = record.metrics.get(metric.name)
    is_same = about is not None and about.get("code") == metric.description.get("code")
    has_results = metric.function is None or metric.name in record.results
    return is_same and has_results and f"{metric.name}_trials" not in record.results


def _record(job: Job, plan: Plan, cell_id: str, position: int) -> Record:
    return Record(
        id=cell_id,
        key=job.cell.key,
        code=job.cell.code,
        codes=[],
        position=position,
        name=job.name,
        label=job.label,
        settings=job.cell.settings,
        options=job.options,
        variant=job.variant,
        recipe=job.cell.recipe(),
        rule=asdict(job.rule),
        command=plan.command,
        versions=versions(),
        metrics={each.name: each.description for each in job.cell.listed},
        reading=job.reading,
        chosen_at=time.time(),
    )


def _notes(plan: Plan, chosen: list[Record], restarts: Mapping[str, list[Record]], added: int) -> list[str]:
    counts = {}
    for change, replaced in restarts.items():
        trials = sum(record.trials for record in replaced)
        seconds = sum(record.trials * (record.results.get("seconds_per_trial") or 0) for record in replaced)
        cost = f"{trials:,} stored trials, which took {duration(seconds)} of CPU time, will be computed again"
        counts[f"the code has changed: {change}. So {cost}. {_OLD_RESULTS}"] = len(replaced)
    counts |= {
        "trials from other code are included, as accepted with accept_code_change=true.": sum(
            bool(set(record.codes) - {record.code}) for record in chosen
        ),
        "the settings are new, so trials start from 0. The stored cells are kept.": added,
        "more trials are stored than asked for, and all of them count.": sum(
            record.trials > job.rule.trials for job, record in zip(plan.jobs, chosen, strict=True)
        ),
    }
    return [f"In {count} of {len(chosen)} cells {what}" for what, count in counts.items() if count]
