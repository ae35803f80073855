"""Devices that choose among several pilots."""

from __future__ import annotations

from dataclasses import dataclass

from msgamp.dictionaries.alternatives import Alternatives


@dataclass(frozen=True)
class SeveralPilots(Alternatives):
    """Each device has `count` pilots, which are consecutive columns of `pilots` (L, N · count), and sends one."""

    count: int

    @property
    def atoms_per_device(self) -> int:
        return self.count

    @property
    def pilots_per_device(self) -> int:
        return self.count

    def rows(self, pilot_length: int, devices: int) -> int:
        return pilot_length
