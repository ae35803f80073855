"""Which cells of several folders can be joined in a merge, and which of the joined cells supersedes the others."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import NamedTuple

from campaigns._storage.records import Record, with_aliases
from campaigns._storage.store import Store


class Part(NamedTuple):
    """A cell as one folder has it.

    Attributes:
        stored: Its record in that folder.
        aliases: What its code and its metrics' marks are called today, if they are from an earlier format.
    """

    store: Store
    stored: Record
    aliases: Mapping[str, str]

    @property
    def record(self) -> Record:
        return with_aliases(self.stored, self.aliases)


@dataclass
class Version:
    """The parts of one cell that come from the same code and files. The campaign's own part, if any, is the first."""

    parts: list[Part]
    is_current: bool = False

    @property
    def by_age(self) -> list[Record]:
        """The parts' records. The last is the one that a run has asked for most recently."""
        return sorted((part.record for part in self.parts), key=_recency)

    def admits(self, record: Record) -> bool:
        """Return whether the trials of `record` may be counted together with these."""
        members = self.by_age
        has_code = any(record.code in (each.code, *each.codes) or each.code in record.codes for each in members)
        files = [file for each in members for file in each.opened.items()]
        return has_code and all(record.opened.get(path, checksum) == checksum for path, checksum in files)


def versions_by_key(
    own: Sequence[tuple[Store, Record]], others: Sequence[tuple[Store, Record]]
) -> dict[str, list[Version]]:
    """Group the campaign's `own` records and those of other folders. Each list ends with its newest version."""
    aliases: dict[str, dict[str, str]] = defaultdict(dict)
    for _, record in sorted([*own, *others], key=lambda pair: _recency(pair[1])):
        aliases[record.key] |= record.aliases

    found: dict[str, list[Version]] = defaultdict(list)
    for store, record in own:
        found[record.key].append(Version([Part(store, record, aliases[record.key])]))
    for store, record in others:
        part = Part(store, record, aliases[record.key])
        fitting = [version for version in found[record.key] if version.admits(part.record)]
        if fitting:
            max(fitting, key=_newest).parts.append(part)
        else:
            found[record.key].append(Version([part]))

    for versions in found.values():
        versions.sort(key=_newest)
        versions[-1].is_current = not versions[-1].by_age[-1].superseded
    return found


def _recency(record: Record) -> tuple[bool, float]:
    return not record.superseded, record.chosen_at


def _newest(version: Version) -> tuple[bool, float]:
    return _recency(version.by_age[-1])
