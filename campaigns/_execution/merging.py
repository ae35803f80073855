"""Brings other folders' trials into a campaign's own. Every step can be repeated, so any can be cut short."""

from __future__ import annotations

from collections import Counter
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import replace
from pathlib import Path
from typing import Any

from campaigns._errors import CampaignError, ConfigError
from campaigns._execution.chains import Chains
from campaigns._execution.ledger import Ledger
from campaigns._execution.matching import difference
from campaigns._execution.versions import Part, Version, versions_by_key
from campaigns._hashing import digest
from campaigns._shards import Shard
from campaigns._storage.files import BatchFile, DamagedError
from campaigns._storage.records import FINISHED, INTERRUPTED, SKIPPED, Record, with_metrics, with_versions
from campaigns._storage.store import Store
from campaigns._storage.summary import write_summary
from campaigns._terminal.console import Console, abridged


def sources_of(target: Store, folders: Sequence[Path]) -> list[Store]:
    """The target's own shards, and the campaign with its shards in each of `folders`."""
    found = target.shards()
    for folder in folders:
        places = (folder / "results" / target.campaign, folder / target.campaign, folder)
        stores = (Store(place.resolve().name, place.resolve().parent) for place in places)
        if (store := next((each for each in stores if each.exists()), None)) is None:
            raise ConfigError(f"{folder} holds no campaign {target.campaign!r}, and is none")
        found += [store, *store.shards()]
    distinct = {each.folder.resolve(): each for each in reversed(found) if each.record_files() or each.shard}
    distinct.pop(target.folder.resolve(), None)
    return list(distinct.values())[::-1]


class Merge:
    """Joins the cells that come from the same code and files. Of several versions, the newest supersedes the rest."""

    def __init__(self, target: Store, sources: Sequence[Store], console: Console) -> None:
        self._target, self._sources, self._console = target, sources, console
        self._stored = target.records(console.note)
        own = [(target, record) for record in self._stored.values()]
        others = []
        for store in sources:
            # The campaign's own shards are emptied, so their superseded cells must be kept here.
            keeps_all = store.folder.is_relative_to(target.folder)
            others += [(store, r) for r in store.records(console.note).values() if keeps_all or not r.superseded]
        self._versions = versions_by_key(own, others)
        #: The cells that are current after the merge.
        self.records: dict[str, Record] = {}
        self._spent: list[Part] = []

    def run(self) -> list[str]:
        """Merge, and return for each cell that is not complete what it lacks."""
        self._tell_of_superseded()
        current = []
        for done, versions in enumerate(self._versions.values()):
            self._console.doing(f"merging: {done}/{len(self._versions)} cells", done / len(self._versions))
            for version in versions:
                if version.is_current:
                    current.append((version, self._gather(version)))
                else:
                    self._supersede(version)
        self._console.doing("counting the trials")
        ledgers = [ledger for _, ledger in current]
        Chains(ledgers).resume()
        for version, ledger in current:
            self.records[ledger.id] = self._settle(ledger)
            if self.records[ledger.id].status in (FINISHED, SKIPPED):
                self._spent += version.parts
        write_summary(self._target, self._stored.values())
        self._clear_shards()
        return [self._lack(ledger) for ledger in ledgers if not ledger.reason and any(ledger.gaps())]

    def _tell_of_superseded(self) -> None:
        changes: Counter[str] = Counter()
        for *older, newest in self._versions.values():
            replaced = [version.by_age[-1] for version in older if not version.by_age[-1].superseded]
            changes.update({difference(record, newest.by_age[-1]) for record in replaced})
        for change, count in changes.items():
            self._console.note(
                f"In {count} of {len(self._versions)} cells the code has changed: {change}. "
                "Only trials from the code that ran last count. The others are kept, as superseded cells."
            )

    def _supersede(self, version: Version) -> None:
        """Keep an older version here, with all its trials."""
        first, *others = version.parts
        if first.store is self._target and not others:
            if not first.stored.superseded:
                self._save(replace(first.stored, superseded=True))
            return
        ledger = self._gather(version)
        ledger.count_stored()
        self._settle(ledger)
        self._spent += version.parts

    def _settle(self, ledger: Ledger) -> Record:
        """Store what a ledger has counted."""
        ledger.save_sums()
        if ledger.reason:
            ledger.compact()
        record = ledger.record(INTERRUPTED)
        self._save(record, durable=True)
        return record

    def _save(self, record: Record, *, durable: bool = False) -> None:
        self._target.save(record, durable=durable)
        self._stored[record.id] = record

    def _gather(self, version: Version) -> Ledger:
        """Copy a version's trials here, and return their ledger."""
        others = [part for part in version.parts if part.store is not self._target]
        record = self._joined_record(version)
        if record.id in self._stored:
            self._target.rename_marks(self._stored[record.id], version.parts[0].aliases)
        self._save(record)
        self._copy_trials(record, others)

        # Trials are due again for a metric only if all shards have it. Otherwise it rests on those that do.
        wanted = [name for name in record.metrics if others and all(_shares(p.record, record, name) for p in others)]
        ledger = Ledger(record, self._target, self._console.note, wanted)
        for part in version.parts:
            if part.record.error:
                trial, _, message = part.record.error.removeprefix("trial ").partition(": ")
                ledger.fail(int(trial), message)
        return ledger

    def _joined_record(self, version: Version) -> Record:
        """Return a version's record here. It has the rule that asks for most trials, and the newest metrics."""
        records = [part.record for part in version.parts]
        leading = max(reversed(records), key=lambda record: record.rule["trials"])
        newest = version.by_age[-1]
        if version.parts[0].store is self._target:
            record, *others = records
        else:
            record, others = self._new_record(leading), records
        for each in version.by_age:
            record = replace(with_metrics(record, each.metrics), opened=record.opened | each.opened)
        for each in others:
            record = with_versions(record, each.codes, each.versions) if each.codes else record
        return replace(
            record,
            code=newest.code,
            recipe=newest.recipe,
            aliases=newest.aliases,
            chosen_at=newest.chosen_at,
            superseded=not version.is_current,
            rule=leading.rule,
            command=leading.command,
            reading=leading.reading,
        )

    def _new_record(self, theirs: Record) -> Record:
        """Return another folder's record without its trials, under an id and a position that are free here."""
        cell_id = theirs.id
        while cell_id in self._stored:
            cell_id = digest(cell_id)
        position = max((each.position for each in self._stored.values()), default=-1) + 1
        empty: dict[str, Any] = {"codes": [], "results": {"trials": 0}, "trace": {}, "summed": 0}
        return replace(theirs, id=cell_id, position=position, status=INTERRUPTED, **empty)

    def _copy_trials(self, record: Record, parts: Sequence[Part]) -> None:
        blocks = []
        held = self._target.batches(record.id)
        for store, theirs, _ in parts:
            for batch in store.batches(theirs.id):
                around = (each for each in held if each.start <= batch.start and batch.stop <= each.stop)
                try:
                    if not any(_is_sound(each) and batch.columns() <= each.columns() for each in around):
                        held.append(self._target.copy_in(record.id, batch))
                except DamagedError as error:
                    self._leave_out(batch, error)
            blocks += store.blocks(theirs.id, self._leave_out)
        if blocks:
            blocks += self._target.blocks(record.id, self._leave_out)
            self._target.save_blocks(record.id, list({(b.start, b.stop, *b.sums): b for b in blocks}.values()))
        for part in parts:
            self._target.rename_marks(replace(part.stored, id=record.id), part.aliases)
        with suppress(DamagedError):  # before counting, so that of duplicates the same one is counted and kept
            self._target.compact(record.id)

    def _leave_out(self, batch: BatchFile, error: DamagedError) -> None:
        self._console.note(f"{error}; its trials {batch.start} to {batch.stop - 1} are left out.")

    def _clear_shards(self) -> None:
        """Remove the cells that are complete or superseded from those of the campaign's shards that are idle."""
        for shard in self._target.shards():
            merged = {part.stored.id: part.stored for part in self._spent if part.store.folder == shard.folder}
            with suppress(CampaignError), shard.locked():
                for record in shard.records(self._console.note).values():
                    if merged.get(record.id) == record and (record.status == FINISHED or record.superseded):
                        shard.discard(record.id)
                if not shard.cell_ids():
                    shard.discard()
        Store.delete_discarded(self._target.folder.parent)

    def _lack(self, ledger: Ledger) -> str:
        gaps = list(ledger.gaps())
        totals = {shard.total for source in self._sources if (shard := Shard.of_folder(source.folder))}
        shards = [Shard(number, total) for total in sorted(totals) for number in range(1, total + 1)]
        shares = {shard: shard.trial_range(ledger.rule.trials) for shard in shards}
        guilty = [
            str(s) for s, share in shares.items() if any(max(a, share.start) < min(b, share.stop) for a, b in gaps)
        ]
        ranges = abridged([f"{start} to {stop - 1}" for start, stop in gaps])
        return f"{ledger.name}: trials {ranges}" + (f" (shard {abridged(guilty)})" if guilty else "")


def _is_sound(batch: BatchFile) -> bool:
    with suppress(DamagedError):
        batch.check()
        return True
    return False


def _shares(one: Record, other: Record, metric: str) -> bool:
    """Return whether `one` has the same form of a metric as the `other` record."""
    return metric in one.metrics and one.metrics[metric].get("code") == other.metrics[metric].get("code")
