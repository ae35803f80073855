"""The choice of the stored cell that each job of a plan continues."""

from __future__ import annotations

import os
import time
from collections import defaultdict
from collections.abc import Callable, Collection, Iterable, Mapping, Sequence
from dataclasses import asdict, dataclass, field, replace
from typing import NamedTuple

from campaigns._cells import format1, format2
from campaigns._cells.cell import Cell
from campaigns._cells.digests import Digests, in_words, joined
from campaigns._cells.identity import what_changed
from campaigns._cells.metrics import Listed
from campaigns._config.job import Job
from campaigns._config.plan import Plan
from campaigns._plugins.attachments import changed_files
from campaigns._statistics.stopping import StopRule
from campaigns._storage.records import Record, versions, with_metrics
from campaigns._support.hashing import digest, file_digest
from campaigns._support.shards import Shard
from campaigns._terminal.console import abridged, duration

_OLD_RESULTS = "The old results are kept; accept_code_change=true continues from them instead."
_NOT_REPRODUCED = (
    "the present code and files do not reproduce the stored trials of {cells}: they differ in {results}. "
    "Something else that your code reads must have changed, such as a file, a package or an environment variable"
)
# A record's `codes` lists its code with this word too, if trials from before and after such a change are counted.
_OTHER_INPUTS = "inputs=changed"
_NAMED_CELLS = 3


@dataclass
class Findings:
    """What the users' code of a cell computes now.

    Attributes:
        digests: Those of the trials that were computed again.
        unrepeatable: The names of the results that differ between two runs of one trial.
    """

    digests: Digests = field(default_factory=dict)
    unrepeatable: set[str] = field(default_factory=set)

    def changes(self, record: Record) -> dict[str, set[str]]:
        """Return by trial the names of the results that differ from a record's."""
        return record.changes(self.digests, self.unrepeatable)


class Matches(NamedTuple):
    """The record that each job continues or starts, and the stored records that these supersede."""

    chosen: list[Record]
    superseded: list[Record]


def match_records(
    plan: Plan,
    stored: Mapping[str, Record],
    folders: Collection[str],
    note: Callable[[str], None],
    findings: Mapping[str, Findings] | None = None,
) -> Matches:
    """Return the records for the plan's jobs, and tell the user through `note` what becomes of the stored trials.

    `folders` are the ids of all cells on the disk, including those that have lost their records. `findings` are by
    the cells' keys.
    """
    by_key: dict[str, list[Record]] = defaultdict(list)
    for record in stored.values():
        by_key[record.key].append(record)
    last_position = max((record.position for record in stored.values()), default=-1)

    chosen = []
    superseded = []
    # For each change, the records whose trials are computed again because of it.
    restarts = defaultdict(list)
    for job in plan.jobs:
        same_settings = by_key[job.cell.key]
        current = [record for record in same_settings if not record.superseded]
        found = (findings or {}).get(job.cell.key, Findings())
        old = _best_start(job.cell, same_settings, found, plan.accept_code_change)
        if old:
            record = _continued(old, _empty_record(job, plan, found, old.id, old.position))
        else:
            last_position += 1
            opened = present_files(job.cell, same_settings)
            cell_id = _new_id(job.cell, opened, stored, folders)
            codes = [job.cell.code] if cell_id in folders else []
            record = replace(_empty_record(job, plan, found, cell_id, last_position), codes=codes, opened=opened)
            replaced = next((other for other in current if other.trials), None)
            if replaced:
                restarts[change_between(replaced, record)].append(replaced)
        chosen.append(record)
        superseded += [replace(other, superseded=True) for other in current if other.id != record.id]

    added = 0
    if stored:
        added = sum(1 for record in chosen if not by_key[record.key])
    for message in _notes(plan, chosen, restarts, added):
        note(message)
    return Matches(chosen, superseded)


def _has_code_of(cell: Cell, record: Record) -> bool:
    """Return whether a record was made by the cell's present code, or has trials from it."""
    return cell.code in (record.code, *record.codes) or record.id == digest(cell.key, cell.code)


def may_continue(cell: Cell, record: Record, accept_change: bool) -> bool:
    """Return whether a cell may continue a record with its settings, as far as code and files can tell."""
    return accept_change or (_has_code_of(cell, record) and not changed_files(record.opened))


def _best_start(cell: Cell, candidates: Sequence[Record], found: Findings, accept_change: bool) -> Record | None:
    """Return the record with most trials among those with the same code, files and results, if there is one."""

    def is_usable(record: Record) -> bool:
        return may_continue(cell, record, accept_change) and (accept_change or not found.changes(record))

    def preference(record: Record) -> tuple[bool, int, bool]:
        # If one of its files is gone, there is no evidence for returning to a superseded cell.
        is_plausible = not record.superseded or all(map(os.path.isfile, record.opened))
        return is_plausible, record.trials, not record.superseded

    return max(filter(is_usable, candidates), key=preference, default=None)


def _continued(old: Record, new: Record) -> Record:
    """Return the `new` record with the trials and the history of the `old` one."""
    old = with_metrics(old, new.metrics)
    has_longer_name = set(new.name.split()) < set(old.name.split())  # from a command that swept more keys
    opened = old.opened | changed_files(old.opened)
    has_changed = bool(old.changes(new.digests, new.unrepeatable))  # which the user has accepted
    is_same_code = old.code == new.code and old.opened == opened
    is_same_choice = not old.superseded and is_same_code and not has_changed
    codes = old.codes
    if has_changed and is_same_code:
        codes = list(dict.fromkeys([*codes, f"{old.code} {_OTHER_INPUTS}"]))
    return replace(
        new,
        name=old.name if has_longer_name else new.name,
        codes=codes,
        versions=old.versions,
        metrics=old.metrics,
        results=old.results,
        flags=old.flags,
        trace=old.trace,
        summed=old.summed,
        findings=old.findings,
        opened=opened,
        digests=new.digests if has_changed else joined(old.digests, new.digests),
        unrepeatable=sorted({*old.unrepeatable, *new.unrepeatable}),
        chosen_at=old.chosen_at if is_same_choice else new.chosen_at,
    )


def _new_id(cell: Cell, opened: Mapping[str, str], stored: Collection[str], folders: Collection[str]) -> str:
    """Return the id for a cell that has no record. If it has only lost its record, that is the id of its folder."""
    cell_id = digest(cell.key, cell.code)
    if opened:
        files = [f"{path}={checksum}" for path, checksum in sorted(opened.items())]
        cell_id = digest(cell_id, *files)

    candidates = [cell_id]
    if not opened and not cell.data_files:  # the folder may be from an earlier format
        candidates.append(digest(cell.key, format2.code_of(cell)))
        candidates += format1.earlier_forms(cell)
    for candidate in candidates:
        if candidate in folders and candidate not in stored:
            return candidate
    return unused_id(cell_id, stored)


def unused_id(cell_id: str, taken: Collection[str]) -> str:
    """Return `cell_id`, or if that is `taken`, a free id that is derived from it."""
    while cell_id in taken:
        cell_id = digest(cell_id)
    return cell_id


def present_files(cell: Cell, records: Iterable[Record]) -> dict[str, str]:
    """Return the present checksums of the undeclared files that the cell's code is known to open."""
    paths: set[str] = set()
    for record in records:
        if record.key == cell.key and _has_code_of(cell, record):
            paths.update(record.opened)
    checksums = {path: file_digest(path) for path in sorted(paths)}
    return {path: checksum for path, checksum in checksums.items() if checksum}


class Change(NamedTuple):
    """How two records of the same settings differ, in words: in their `code` or files, or else in some `results`."""

    code: str = ""
    results: str = ""

    def described(self, records: Sequence[Record]) -> str:
        """Return a clause that says what has happened to the `records`."""
        if not self.results:
            return f"the code has changed: {self.code}"
        cells = abridged([record.name for record in records], _NAMED_CELLS)
        return _NOT_REPRODUCED.format(cells=cells, results=self.results)


def change_between(old: Record, new: Record) -> Change:
    """Return why the trials of two records of the same settings do not count together."""
    if old.code != new.code:
        return Change(code=what_changed(old.code, new.code, new.settings["algo"]))
    files = [path for path, checksum in new.opened.items() if old.opened.get(path, checksum) != checksum]
    if files:
        return Change(code="; ".join(f"{path} has changed" for path in files))
    return Change(results=in_words(set().union(*old.changes(new.digests, new.unrepeatable).values())))


def remaining_range(shard: Shard, job: Job, merged: Iterable[Record], found: Findings) -> range:
    """Return the trials that a shard computes for a job, without those that the `merged` records count already."""
    trials = shard.trial_range(job.rule.trials)
    for record in merged:
        if not _has_trials_for(job.cell, record) or found.changes(record):
            continue
        if has_met_targets(record, job.rule):
            return range(trials.stop, trials.stop)
        already_counted = max(record.trials - trials.start, 0)
        return trials[already_counted:]
    return trials


def _has_trials_for(cell: Cell, record: Record) -> bool:
    """Return whether a record's trials have the cell's settings, code and files, and all of its metrics."""
    if record.key != cell.key or record.code != cell.code or changed_files(record.opened):
        return False
    return all(_has_measured(record, metric) for metric in cell.listed)


def _has_measured(record: Record, metric: Listed) -> bool:
    """Return whether all of a record's trials have the metric as it is now."""
    description = record.metrics.get(metric.name)
    if description is None or description.get("code") != metric.description.get("code"):
        return False
    has_results = metric.function is None or metric.name in record.results
    is_partial = f"{metric.name}_trials" in record.results
    return has_results and not is_partial


def has_met_targets(record: Record, rule: StopRule) -> bool:
    """Return whether a record was stopped by the same targets that `rule` has."""
    old_rule = StopRule(**record.rule)
    return (
        record.stop_reason.startswith("target")
        and old_rule.target_width_db == rule.target_width_db
        and old_rule.target_error_trials == rule.target_error_trials
        and old_rule.target_relative_width == rule.target_relative_width
        and old_rule.stop_metric == rule.stop_metric
    )


def _empty_record(job: Job, plan: Plan, found: Findings, cell_id: str, position: int) -> Record:
    """Return the record of a job that has no trials yet."""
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
        metrics={metric.name: metric.description for metric in job.cell.listed},
        reading=job.reading,
        digests=joined({}, found.digests),
        unrepeatable=sorted(found.unrepeatable),
        chosen_at=time.time(),
        searched=plan.search.key if plan.search else "",
    )


def _notes(plan: Plan, chosen: list[Record], restarts: Mapping[Change, list[Record]], added: int) -> list[str]:
    """Return the notes on cells that restart, mix code, are `added` to the campaign, or have more trials than asked."""
    notes = []

    def add_note(count: int, text: str) -> None:
        if count:
            notes.append(f"In {count} of {len(chosen)} cells {text}")

    for change, replaced in restarts.items():
        if plan.search:  # each round meets further cells, so their number is not known yet
            notes.append(f"In cells of this search {change.described(replaced)}. So they start again. {_OLD_RESULTS}")
            continue
        trials = sum(record.trials for record in replaced)
        seconds = sum(record.trials * (record.results.get("seconds_per_trial") or 0) for record in replaced)
        cost = f"{trials:,} stored trials, which took {duration(seconds)} of CPU time, will be computed again"
        add_note(len(replaced), f"{change.described(replaced)}. So {cost}. {_OLD_RESULTS}")

    with_other_code = [record for record in chosen if set(record.codes) - {record.code}]
    add_note(len(with_other_code), "trials from other code are included, as accepted with accept_code_change=true.")
    if plan.search:  # each of its rounds adds cells, and uses no more trials than it asks for
        return notes
    add_note(added, "the settings are new, so trials start from 0. The stored cells are kept.")
    with_surplus = [record for job, record in zip(plan.jobs, chosen, strict=True) if record.trials > job.rule.trials]
    add_note(len(with_surplus), "more trials are stored than asked for, and all of them count.")
    return notes
