"""A cell's files. Each is written once, whole or not at all, and carries its checksum in its name."""

from __future__ import annotations

import hashlib
import os
import re
import time
from collections.abc import Iterable, Iterator, Sequence
from contextlib import contextmanager, suppress
from functools import lru_cache
from pathlib import Path
from typing import Any, NamedTuple

from campaigns._errors import CampaignError

PARTIAL = ".partial"
#: What a file of rows, and one of sums, has before the range in its name.
ROWS, SUMS = "", "sums-"


class DamagedError(CampaignError):
    """A stored file is not what was written."""


class BatchFile(NamedTuple):
    """A file of trials `start` … `stop` − 1."""

    start: int
    stop: int
    path: Path

    @classmethod
    def all_in(cls, folder: Path, kind: str = ROWS) -> list[BatchFile]:
        """In order. They may overlap, and leave gaps."""
        pattern = re.compile(kind + r"(\d+)-(\d+)\.[0-9a-f]{12}\.parquet")
        matches = [(pattern.fullmatch(path.name), path) for path in folder.glob("*.parquet")]
        return sorted(cls(int(match[1]), int(match[2]), path) for match, path in matches if match)

    @classmethod
    def write(cls, folder: Path, start: int, stop: int, fill: Any, kind: str = ROWS) -> BatchFile:
        """A new file in a cell's `folder`, which the function `fill` writes to the path that it is given."""
        with _drafting(folder / f"{kind}{start}-{stop}") as draft:
            fill(draft)
            with draft.open("r+b") as file:
                os.fsync(file.fileno())
            name = f"{kind}{start:09d}-{stop:09d}.{_checksum(folder.name, start, stop, draft)}.parquet"
            _rename(draft, folder / name)
        return cls(start, stop, folder / name)

    def columns(self) -> set[str]:
        """Those that no trial lacks."""
        from campaigns._storage.parquet import complete_columns

        return complete_columns(self.path)

    def check(self) -> None:
        try:
            state = self.path.stat()
            is_sound = _is_sound(self, state.st_ino, state.st_size, state.st_ctime_ns)
        except OSError as error:
            raise DamagedError(f"{self.path} cannot be read ({error.strerror})") from None
        if not is_sound:
            raise DamagedError(f"{self.path} is damaged")

    def tables(self, start: int, stop: int) -> Iterator[Any]:
        """Its trials `start` … `stop` − 1, as Arrow tables of bounded size."""
        from campaigns._storage.parquet import read_range

        self.check()
        return read_range(self.path, start - self.start, stop - self.start)

    def set_aside(self) -> None:
        """Keep a damaged file for inspection, out of the way."""
        with suppress(FileNotFoundError):
            self.path.replace(self.path.with_suffix(f".damaged-{time.time_ns()}"))


def _checksum(cell_id: str, start: int, stop: int, path: Path) -> str:
    # The cell and the range are in the checksum, so a file that was moved or renamed fails it too.
    with path.open("rb") as file:
        return hashlib.file_digest(file, lambda: hashlib.sha256(f"{cell_id} {start} {stop} ".encode())).hexdigest()[:12]


@lru_cache(maxsize=64)
def _is_sound(batch: BatchFile, *state: int) -> bool:
    return batch.path.name.split(".")[1] == _checksum(batch.path.parent.name, *batch)


def pieces(batches: Sequence[BatchFile], start: int, stop: int) -> Iterator[Any]:
    """Trials from `start` on as Arrow tables, until `stop` or a gap. Each has the columns of all its files."""
    while start < stop:
        holders = [batch for batch in batches if batch.start <= start < batch.stop]
        if not holders:
            return
        best = holders[0] if len(holders) == 1 else max(holders, key=lambda batch: len(batch.columns()))
        # Up to `end`, the same files hold each trial.
        end = min(stop, *(batch.stop for batch in holders), *(batch.start for batch in batches if batch.start > start))
        others = [batch for batch in holders if batch != best]
        yield from _completed(best, others, start, end) if others else best.tables(start, end)
        start = end


def _completed(best: BatchFile, others: Sequence[BatchFile], start: int, stop: int) -> Iterator[Any]:
    """Yield the tables of `best`, with whatever further columns the `others` have for the same trials."""
    import pyarrow as pa

    from campaigns._storage.parquet import common_schema, completed

    columns = best.columns()
    richer = [batch for batch in others if set(common_schema([batch.path]).names) - columns]
    for table in best.tables(start, stop):
        for batch in richer:
            with suppress(DamagedError):
                table = completed(table, pa.concat_tables(batch.tables(start, start + len(table))))
        start += len(table)
        yield table


def remove(replaced: Iterable[BatchFile], by: BatchFile) -> None:
    """Delete files whose content is now in another, once that one's name is sure to survive a power cut."""
    with suppress(OSError):  # Windows cannot open a folder
        descriptor = os.open(by.path.parent, os.O_RDONLY)
        try:
            os.fsync(descriptor)
        finally:
            os.close(descriptor)
    for batch in replaced:
        if batch != by:
            with suppress(FileNotFoundError, PermissionError):  # Windows keeps a file that a reader has open
                batch.path.unlink()


@contextmanager
def _drafting(path: Path) -> Iterator[Path]:
    draft = path.with_name(path.name + PARTIAL)
    try:
        yield draft
    except OSError as error:
        raise OSError(error.errno, os.strerror(error.errno) if error.errno else str(error), str(path)) from None
    finally:
        draft.unlink(missing_ok=True)


def _rename(draft: Path, path: Path) -> None:
    """Windows refuses while a reader or a virus scanner has either file open, which is never for long."""
    for pause in (0.01, 0.05, 0.2, 0.5, 1, 2) if os.name == "nt" else ():
        with suppress(PermissionError):
            draft.replace(path)
            return
        time.sleep(pause)
    draft.replace(path)


def write_atomically(path: Path, data: bytes, *, durable: bool = True) -> None:
    """Readers see the old file or the new one. With `durable` that holds after a power cut too."""
    with _drafting(path) as draft:
        with draft.open("wb") as file:
            file.write(data)
            file.flush()
            if durable:
                os.fsync(file.fileno())
        _rename(draft, path)
