"""The versions of a cell in a merge. Trials from the same code are joined, and the newest code supersedes the rest."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

from campaigns._cells.digests import Digests
from campaigns._storage.records import Record, with_aliases
from campaigns._storage.store import Store


class Part(NamedTuple):
    """The part of a cell that one folder holds.

    Attributes:
        store: That folder.
        stored: The cell's record, as it is stored there.
        digests: Its digests, which a record from an earlier format gets from its rows.
        aliases: The present names of its code and of its metrics' marks, if they are from an earlier format.
    """

    store: Store
    stored: Record
    digests: Digests
    aliases: Mapping[str, str]

    @property
    def record(self) -> Record:
        """The record, with its digests and the present names of its code and marks."""
        return replace(with_aliases(self.stored, self.aliases), digests=self.digests)


@dataclass
class Version:
    """The parts of one cell with the same code, files and results. The campaign's own part, if any, is the first."""

    parts: list[Part]
    is_current: bool = False

    @property
    def by_age(self) -> list[Record]:
        """The parts' records. The last is the one that a run has asked for most recently."""
        return sorted((part.record for part in self.parts), key=_recency)

    @property
    def newest(self) -> Record:
        """The record that a run has asked for most recently."""
        return self.by_age[-1]

    def admits(self, record: Record) -> bool:
        """Return whether the trials of `record` may be counted together with these."""
        members = self.by_age
        has_same_code = any(_have_common_code(record, member) for member in members)
        has_same_files = all(_agree_on_files(record, member) for member in members)
        has_same_results = not any(member.changes(record.digests, record.unrepeatable) for member in members)
        return has_same_code and has_same_files and has_same_results


def _have_common_code(one: Record, other: Record) -> bool:
    """Return whether two records have the same code, or one of them has trials from the other's code."""
    return one.code == other.code or one.code in other.codes or other.code in one.codes


def _agree_on_files(one: Record, other: Record) -> bool:
    """Return whether each undeclared file that both records have read had the same content for both."""
    common_paths = one.opened.keys() & other.opened.keys()
    return all(one.opened[path] == other.opened[path] for path in common_paths)


def versions_by_key(
    own: Sequence[tuple[Store, Record]], others: Sequence[tuple[Store, Record]]
) -> dict[str, list[Version]]:
    """Group the campaign's `own` records and those of other folders. Each list ends with its newest version."""
    aliases: dict[str, dict[str, str]] = defaultdict(dict)
    all_records = [record for _, record in [*own, *others]]
    for record in sorted(all_records, key=_recency):
        aliases[record.key] |= record.aliases

    keys_with_digests = {record.key for record in all_records if record.digests}

    def part_of(store: Store, record: Record) -> Part:
        comparable = store.with_digests(record, aliases[record.key]) if record.key in keys_with_digests else record
        return Part(store, record, comparable.digests, aliases[record.key])

    found: dict[str, list[Version]] = defaultdict(list)
    for store, record in own:
        found[record.key].append(Version([part_of(store, record)]))
    for store, record in others:
        part = part_of(store, record)
        fitting = [version for version in found[record.key] if version.admits(part.record)]
        if fitting:
            newest_fitting = max(fitting, key=_version_recency)
            newest_fitting.parts.append(part)
        else:
            found[record.key].append(Version([part]))

    for versions in found.values():
        versions.sort(key=_version_recency)
        latest = versions[-1]
        latest.is_current = not latest.newest.superseded
    return found


def _recency(record: Record) -> tuple[bool, float]:
    """Return a sort key that puts superseded records first, and otherwise orders by when a run asked for them."""
    return not record.superseded, record.chosen_at


def _version_recency(version: Version) -> tuple[bool, float]:
    return _recency(version.newest)
