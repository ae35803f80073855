"""A shard: one of several processes that each compute a fixed share of a campaign's trials."""

from __future__ import annotations

import re
from pathlib import Path
from typing import Any, NamedTuple


class Shard(NamedTuple):
    """Share `number` of `total`, counted from 1.

    >>> Shard.parse("shard", "3/8").share(1000)
    range(250, 375)
    """

    number: int
    total: int

    @classmethod
    def parse(cls, name: str, value: Any) -> Shard:
        match = re.fullmatch(r"(\d+) ?/ ?(\d+)", str(value))
        if not match or not 1 <= int(match[1]) <= int(match[2]):
            raise ValueError(f"{name} must be i/n with i from 1 to n, such as 3/8, not {value}")
        return cls(int(match[1]), int(match[2]))

    @classmethod
    def of_folder(cls, folder: Path) -> Shard | None:
        match = re.fullmatch(r"(\d+)-of-(\d+)", folder.name)
        return cls(int(match[1]), int(match[2])) if match else None

    @property
    def folder_name(self) -> str:
        return f"{self.number}-of-{self.total}"

    def share(self, trials: int) -> range:
        return range((self.number - 1) * trials // self.total, self.number * trials // self.total)

    def __str__(self) -> str:
        return f"{self.number}/{self.total}"
