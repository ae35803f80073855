"""Ctrl-C, SIGTERM and SIGHUP, turned into a request that is honoured between writes."""

from __future__ import annotations

import signal
import threading
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any


class Interrupt:
    """While entered, notes the signal instead of dying of it.

    Attributes:
        signal: The number of the signal received, or 0.
        count: How many have come.
    """

    def __init__(self) -> None:
        self.signal = self.count = 0
        self._raising = False
        self._previous: dict[signal.Signals, Any] = {}

    def __enter__(self) -> Interrupt:
        self.listen()
        return self

    def __exit__(self, *exception: object) -> None:
        for number, handler in self._previous.items():
            signal.signal(number, signal.SIG_DFL if handler is None else handler)

    def listen(self) -> None:
        """Take over the signals; again after `ray.init`, which installs handlers of its own."""
        if threading.current_thread() is threading.main_thread():
            hangup = getattr(signal, "SIGHUP", None)
            heeded = hangup and self._previous.get(hangup, signal.getsignal(hangup)) != signal.SIG_IGN  # as under nohup
            for number in (signal.SIGINT, signal.SIGTERM, *([hangup] if hangup and heeded else [])):
                self._previous.setdefault(number, signal.signal(number, self.receive))

    def receive(self, number: int, frame: object = None) -> None:
        self.signal, self.count = number, self.count + 1
        if self._raising:
            raise KeyboardInterrupt

    @contextmanager
    def abandonable(self) -> Iterator[None]:
        """Work that writes nothing, and is dropped at once on a signal."""
        try:
            try:
                self._raising = True
                yield
            finally:
                self._raising = False
        except KeyboardInterrupt:
            self.signal = self.signal or signal.SIGINT
