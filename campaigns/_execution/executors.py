"""The interface of an executor, which runs batches, and the executor that runs them in the driver's own process."""

from __future__ import annotations

import threading
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Protocol

from campaigns._execution.marks import Mark, read_marks
from campaigns._execution.worker import Batch, Outcome, run_batch
from campaigns._terminal.interrupt import Interrupt


@dataclass(frozen=True)
class Lost:
    """The result of a batch that never came back.

    Attributes:
        cause: What happened to it, in words for the user.
        crashed: Whether its process died, which the batch itself may have caused.
    """

    cause: str
    crashed: bool


class Executor(Protocol):
    """Something that runs batches, such as a Ray cluster."""

    @property
    def workers(self) -> int:
        """The number of batches that can run at the same time, at the moment."""

    @property
    def room(self) -> int:
        """The number of further batches that may be submitted now."""

    def submit(self, batch: Batch) -> None:
        """Queue a batch, without waiting for it."""

    def collect(self) -> list[tuple[Batch, Outcome | Lost]]:
        """Wait briefly for a batch to end, and return all that have ended, with their results."""


class Watchable(Executor, Protocol):
    """An executor that can tell what its batches are doing, by their tickets."""

    def marks(self, tickets: Sequence[str], closing: threading.Event) -> dict[str, Mark]:
        """Return the marks of those batches that are running. Another thread calls this, until `closing` is set."""

    def abort(self, ticket: str) -> None:
        """End a batch, so that it comes back as lost."""


class InProcess:
    """An executor that runs one batch at a time in this process, as with `workers=0`."""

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
        if self._interrupt.signal:
            # A library may have turned the interrupt into an exception of its own, which is no failure of the cell.
            return []
        return ended

    def marks(self, tickets: Sequence[str], closing: threading.Event) -> dict[str, Mark]:
        return read_marks(tickets)

    def abort(self, ticket: str) -> None:
        """Do nothing, since a batch has ended whenever the driver can call this."""
