"""Where batches run: the interface, and the driver's own process."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Protocol

from campaigns._execution.worker import Batch, Outcome, run_batch
from campaigns._terminal.interrupt import Interrupt


@dataclass(frozen=True)
class Lost:
    """A batch that never came back. `crashed` means its process died, which may be the batch's own doing."""

    cause: str
    crashed: bool


class Executor(Protocol):
    @property
    def workers(self) -> int:
        """How many batches can run at the moment."""

    @property
    def room(self) -> int:
        """How many more may be submitted."""

    def submit(self, batch: Batch) -> None: ...

    def collect(self) -> list[tuple[Batch, Outcome | Lost]]:
        """The batches that have ended, after a short wait for one."""


class InProcess:
    """`workers=0`."""

    workers = 1

    def __init__(self, interrupt: Interrupt) -> None:
        self._interrupt = interrupt
        self._queue: list[Batch] = []

    @property
    def room(self) -> int:
        return 1 - len(self._queue)

    def submit(self, batch: Batch) -> None:
        self._queue.append(batch)

    def collect(self) -> list[tuple[Batch, Outcome | Lost]]:
        ended: list[tuple[Batch, Outcome | Lost]] = []
        with self._interrupt.abandonable():
            while self._queue:
                batch = self._queue.pop()
                ended.append((batch, run_batch(batch)))
        # A library may have turned the interrupt into an exception of its own, which is no failure of the cell.
        return [] if self._interrupt.signal else ended
