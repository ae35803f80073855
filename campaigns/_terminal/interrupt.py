"""Handling Ctrl-C, SIGTERM and SIGHUP so that a campaign stops cleanly, and never in the middle of a write."""

from __future__ import annotations

import signal
import threading
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any


class Interrupt:
    """A context manager that records a signal instead of letting it end the process.

    The program looks at `signal` whenever it is safe to stop.

    Attributes:
        signal: The number of the latest signal, or 0 if none has come.
        count: The number of signals that have come.
    """

    def __init__(self) -> None:
        self.signal = 0
        self.count = 0
        self._should_raise = False
        self._previous_handlers: dict[signal.Signals, Any] = {}

    def __enter__(self) -> Interrupt:
        self.listen()
        return self

    def __exit__(self, *exception: object) -> None:
        for number, handler in self._previous_handlers.items():
            signal.signal(number, signal.SIG_DFL if handler is None else handler)

    def listen(self) -> None:
        """Install the signal handlers. Call this again after Ray starts or stops, since both replace them."""
        if threading.current_thread() is not threading.main_thread():
            return
        numbers = [signal.SIGINT, signal.SIGTERM]
        if hasattr(signal, "SIGHUP"):
            original = self._previous_handlers.get(signal.SIGHUP, signal.getsignal(signal.SIGHUP))
            if original != signal.SIG_IGN:  # under nohup, a hang-up must stay ignored
                numbers.append(signal.SIGHUP)
        for number in numbers:
            replaced = signal.signal(number, self.receive)
            self._previous_handlers.setdefault(number, replaced)

    def receive(self, number: int, frame: object = None) -> None:
        """Record a signal. This is the signal handler."""
        if number == signal.SIGTERM and hasattr(signal, "alarm"):
            # Until `listen` replaces it, Ray's crash handler runs first, and sets an alarm to abort in 3 s.
            signal.alarm(0)
        self.signal = number
        self.count += 1
        if self._should_raise:
            raise KeyboardInterrupt

    @contextmanager
    def abandonable(self) -> Iterator[None]:
        """Leave the enclosed block as soon as a signal comes. Use it only around work that is safe to abandon."""
        try:
            try:
                self._should_raise = True
                yield
            finally:
                self._should_raise = False
        except KeyboardInterrupt:
            if not self.signal:
                self.signal = signal.SIGINT
