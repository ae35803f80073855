"""A campaign's folder: for each cell a record, and files with its trials."""

from __future__ import annotations

import json
import os
import shutil
import time
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import contextmanager, suppress
from dataclasses import asdict, replace
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING, Any

import filelock

from campaigns._cells.format1 import upgrade
from campaigns._cells.metrics import described
from campaigns._errors import CampaignError, ConfigError
from campaigns._keys import parse
from campaigns._shards import Shard
from campaigns._storage.files import PARTIAL, SUMS, BatchFile, DamagedError, pieces, remove, write_atomically
from campaigns._storage.records import FORMAT, INTERRUPTED, RUNNING, Record, with_aliases
from msgamp import checks, host

if TYPE_CHECKING:
    from campaigns._statistics.blocks import Block
    from campaigns._statistics.tally import Rows

RESULTS = Path("results")
_DISCARDED = ".discarded-"


class Store:
    """results/<campaign>/, or one `shard` within it. Anyone may read; only the holder of `locked` writes."""

    def __init__(self, campaign: str, root: Path = RESULTS, shard: Shard | None = None) -> None:
        self.campaign, self.shard, self._root = campaign, shard, root
        self.folder = root / campaign / "shards" / shard.folder_name if shard else root / campaign
        self._cells = self.folder / "cells"
        # Windows cannot rename or discard a folder that has an open file in it.
        self._lock = self.folder.with_name(f".{self.folder.name}.lock") if os.name == "nt" else self.folder / ".lock"

    def whole(self) -> Store:
        """The campaign that this is a shard of."""
        return Store(self.campaign, self._root)

    def shards(self) -> list[Store]:
        found = filter(None, (Shard.of_folder(path.parent) for path in self.folder.glob("shards/*/cells")))
        return [Store(self.campaign, self._root, shard) for shard in sorted(found)]

    @classmethod
    def existing(cls, campaign: str, root: Path = RESULTS) -> Store:
        store = cls(parse("campaign", campaign), root)
        if not store.exists():
            names = campaign_names(root)
            advice = checks.suggestion(campaign, names) if names else "there is none here"
            raise ConfigError(f"no campaign {campaign!r} in {root}/: {advice}")
        return store

    def exists(self) -> bool:
        return self._cells.is_dir() or (self.folder / "shards").is_dir()

    def discard(self, cell_id: str | None = None) -> None:
        """Take a cell, or the whole campaign, out of sight in one step. `empty_bin` then frees the disk."""
        path = self.folder if cell_id is None else self._cells / cell_id
        if path.exists():
            path.rename(self._root / f"{_DISCARDED}{time.time_ns()}")

    @staticmethod
    def empty_bin(root: Path = RESULTS) -> None:
        for path in root.glob(f"{_DISCARDED}*"):
            shutil.rmtree(path, ignore_errors=True)

    @contextmanager
    def locked(self) -> Iterator[None]:
        """Be the campaign's one writer. The system frees the lock if the process dies."""
        self._cells.mkdir(parents=True, exist_ok=True)
        lock = host.file_lock(self._lock)
        # `busy` holds the system's lock for an instant; a dead holder's lease must be seen to run out.
        patience = host.LEASE_SECONDS + 2 if isinstance(lock, filelock.SoftFileLease) else 0.5
        try:
            lock.acquire(timeout=patience)
        except filelock.Timeout:
            what = f"shard {self.shard} of " * bool(self.shard) + f"campaign {self.campaign!r}"
            raise CampaignError(
                f"{what} is already running here: wait for it, or choose another with campaign=NAME"
            ) from None
        try:
            for leftover in self._cells.glob(f"*/*{PARTIAL}"):
                leftover.unlink()
            yield
        finally:
            lock.release()

    def busy(self) -> bool:
        """Whether a process is running the campaign."""
        try:
            lock = host.file_lock(self._lock)
            if isinstance(lock, filelock.SoftFileLease):
                return time.time() - Path(lock.lock_file).stat().st_mtime < host.LEASE_SECONDS
            with lock.acquire(timeout=0):
                return False
        except filelock.Timeout:
            return True
        except OSError:  # a read-only copy, or no lease
            return False

    def record_files(self) -> list[Path]:
        return sorted(self._cells.glob("[!.]*/cell.json"))

    def cell_ids(self) -> set[str]:
        """Of all cells that have a folder, whether or not their record can be read."""
        return {path.name for path in self._cells.glob("[!.]*") if path.is_dir()}

    def records(self, warn: Callable[[str], None]) -> dict[str, Record]:
        """All readable records by cell id, in the order in which the cells were first planned."""
        records, faults = [], []
        for path in self.record_files():
            try:
                records.append(read_record(path))
            except DamagedError as error:
                faults.append(error)
        if faults:
            others = f", as are {len(faults) - 1} more records" if faults[1:] else ""
            warn(f"{faults[0]}{others}; the command that made a cell rebuilds its record from its trials.")
        return {record.id: record for record in sorted(records, key=lambda record: record.position)}

    def save(self, record: Record, *, durable: bool = False) -> None:
        (self._cells / record.id).mkdir(exist_ok=True)
        text = json.dumps(asdict(record), indent=1, allow_nan=False)
        write_atomically(self._cells / record.id / "cell.json", text.encode(), durable=durable)

    def mark_abandoned(self, records: dict[str, Record]) -> None:
        """With the lock held, a record that says "running" was left by a driver that was killed."""
        for name, record in records.items():
            if record.status == RUNNING:
                records[name] = replace(record, status=INTERRUPTED, stop_reason=INTERRUPTED)
                self.save(records[name])

    def batches(self, cell_id: str) -> list[BatchFile]:
        """A cell's files of rows, in order. They may overlap, and leave gaps."""
        return BatchFile.all_in(self._cells / cell_id)

    def add(self, cell_id: str, rows: Rows) -> BatchFile:
        from campaigns._storage.parquet import to_table, write_all

        start, stop = int(rows["trial"][0]), int(rows["trial"][-1]) + 1
        return BatchFile.write(self._cells / cell_id, start, stop, partial(write_all, [to_table(rows)], mark_gaps=True))

    def adopt(self, cell_id: str, batch: BatchFile) -> BatchFile:
        """Copy a file of rows from another folder."""
        batch.check()
        return BatchFile.write(self._cells / cell_id, batch.start, batch.stop, partial(shutil.copyfile, batch.path))

    def blocks(self, cell_id: str, damaged: Callable[[BatchFile, DamagedError], None]) -> list[Block]:
        """A cell's summed trials. They too may overlap, and leave gaps."""
        found = []
        for file in BatchFile.all_in(self._cells / cell_id, SUMS):
            from campaigns._storage.sums import read_blocks

            try:
                file.check()
                found += read_blocks(file.path)
            except DamagedError as error:
                damaged(file, error)
        return found

    def save_blocks(self, cell_id: str, blocks: Sequence[Block]) -> None:
        """Make these the cell's summed trials."""
        from campaigns._storage.sums import write_blocks

        folder, start, stop = self._cells / cell_id, min(b.start for b in blocks), max(b.stop for b in blocks)
        older = BatchFile.all_in(folder, SUMS)
        remove(older, by=BatchFile.write(folder, start, stop, partial(write_blocks, blocks), SUMS))

    def compact(self, cell_id: str, *, is_finished: bool = False) -> None:
        """Join the files of rows that follow each other. A finished cell loses those that lie beyond a gap.

        The joined file is in place before any other goes, so a kill leaves only duplicates.
        """
        runs: list[list[BatchFile]] = []
        for batch in self.batches(cell_id):
            if not runs or batch.start > max(each.stop for each in runs[-1]):
                runs.append([])
            runs[-1].append(batch)
        for run in runs:
            if is_finished and run is not runs[0]:
                remove(run, by=runs[0][0])
            elif len(run) > 1:
                from campaigns._storage.parquet import common_schema, regrouped, write_all

                start, stop = run[0].start, max(batch.stop for batch in run)
                tables = regrouped(pieces(run, start, stop), common_schema(batch.path for batch in run))
                fill = partial(write_all, tables, mark_gaps=True)
                remove(run, by=BatchFile.write(self._cells / cell_id, start, stop, fill))

    def rename_marks(self, record: Record, aliases: Mapping[str, str]) -> None:
        """Give the columns of the record's metrics today's marks. After a kill, doing it again completes it."""
        before = described(record.metrics, on_disk=True)
        after = described(with_aliases(record, aliases).metrics, on_disk=True)
        names: dict[str, str] = {}
        for metric in record.metrics:
            names |= {
                old: new for old, new in zip(before[metric].columns, after[metric].columns, strict=True) if old != new
            }
        if not names:
            return
        from campaigns._storage.parquet import common_schema, renamed, write_all

        for batch in self.batches(record.id):
            if names.keys() & set(common_schema([batch.path]).names):
                with suppress(DamagedError):  # it is set aside when it is needed
                    tables = (renamed(table, names) for table in batch.tables(batch.start, batch.stop))
                    fill = partial(write_all, tables, mark_gaps=True)
                    remove([batch], by=BatchFile.write(self._cells / record.id, batch.start, batch.stop, fill))
        if blocks := self.blocks(record.id, lambda file, error: file.set_aside()):
            self.save_blocks(record.id, [block.renamed(names) for block in blocks])

    def tables(self, record: Record) -> Iterator[Any]:
        """The kept trials that count, in order and each once, as Arrow tables of bounded size.

        A user's metrics are under their plain names, and those of older code are left out.
        """
        from campaigns._storage.parquet import common_schema, regrouped

        batches = [batch for batch in self.batches(record.id) if batch.start < record.kept]
        schema, position = common_schema(batch.path for batch in batches), 0
        current = {column for metric in described(record.metrics, on_disk=True).values() for column in metric.stored}
        names = [name for name in schema.names if "@" not in name or name in current]
        for table in regrouped(pieces(batches, 0, record.kept), schema):
            position += len(table)
            renamed = table.select(names).rename_columns([name.partition("@")[0] for name in names])
            yield renamed.replace_schema_metadata(schema.metadata)
        if position < record.kept:
            raise DamagedError(f"trial {position} of {record.name} is missing from {self._cells / record.id}")


def read_record(path: Path) -> Record:
    try:
        content = json.loads(path.read_bytes())
        version = content["format"]
        if version > FORMAT:
            raise ConfigError(f"{path} has format {version}, from a newer msgamp than this one: upgrade it")
        if version == 1:
            content = upgrade(content)
        if version < 3:
            content |= {"format": 3, "chosen_at": path.stat().st_mtime}
        record = Record(**content)
    except (OSError, json.JSONDecodeError, UnicodeDecodeError, TypeError, KeyError):
        raise DamagedError(f"{path} is damaged") from None
    if record.id != path.parent.name:
        raise DamagedError(f"{path} belongs to another cell")
    return record


def campaign_names(root: Path = RESULTS) -> list[str]:
    return sorted({folder.parent.name for part in ("cells", "shards") for folder in root.glob(f"[!.]*/{part}")})
