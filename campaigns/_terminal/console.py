"""What a user sees while a campaign runs."""

from __future__ import annotations

import sys
import threading
import time
from contextlib import suppress
from dataclasses import dataclass
from typing import Any

from tqdm import tqdm

# Lines come this often at first. After two minutes they thin out, so that the log of a long job stays short.
_LINE_SECONDS, _BRISK_SECONDS, _LONGEST_SECONDS = 1.8, 120, 600


@dataclass(frozen=True, kw_only=True)
class Progress:
    """A moment of a campaign. `counted` includes stored trials; `computed` are this run's own."""

    counted: int
    total: int
    computed: int
    cells_done: int
    cells: int
    workers: int
    elapsed: float
    seconds_left: float | None


def abridged(items: list[str], most: int = 10) -> str:
    """Return the first items with commas, and how many more there are."""
    shown = ", ".join(items[:most])
    return shown if len(items) <= most else f"{shown} and {len(items) - most} more"


def duration(seconds: float) -> str:
    """
    >>> duration(42.4), duration(3725)
    ('0:42', '1:02:05')
    """
    return tqdm.format_interval(seconds).removeprefix("0")


class Console:
    """A bar on a terminal, and plain lines elsewhere. All of it goes to standard error.

    While it is entered, a thread shows what is going on, however long a step keeps the driver busy.
    """

    def __init__(self, *, quiet: bool = False) -> None:
        self._quiet, self._state = quiet, ("reading what is stored", 0.0)
        self._began = self._last_line = time.monotonic()
        self._leaving, self._thread = threading.Event(), threading.Thread(target=self._keep_showing, daemon=True)

    def __enter__(self) -> Console:
        self._thread.start()
        return self

    def __exit__(self, *exception: object) -> None:
        self._leaving.set()
        self._thread.join()

    def note(self, message: str) -> None:
        """Something that the user must know, even when quiet."""
        self._last_line = time.monotonic()
        try:
            tqdm.write(message, file=sys.stderr)
        except OSError:  # a full disk or a closed pipe must not stop the work
            self._quiet = True

    def begin(self, title: str, cells: int, stored: int) -> None:
        """Announce a run of so many `cells`, of which `stored` trials exist already."""
        if self._quiet:
            return
        line = f"{title}: {cells} {'cells' if cells > 1 else 'cell'}"
        if stored:
            line += f", {stored:,} trials already stored"
        self.note(line)

    def doing(self, text: str, share: float | None = None) -> None:
        """What is going on now, and which share of it is done."""
        self._state = (text, self._state[1] if share is None else share)

    def progress(self, now: Progress) -> None:
        left = "starting" if now.seconds_left is None else f"about {duration(now.seconds_left)} left"
        left += f" on {now.workers} workers" if now.workers > 1 else ""
        if not now.workers:
            left = "waiting for a node of the cluster"
        elif not now.computed:
            left = "starting (an algorithm's first run on a machine compiles it)"
        text = f"{now.counted:,}/{now.total:,} trials, {now.cells_done}/{now.cells} cells done, {left}"
        self.doing(text, now.counted / max(now.total, 1))

    def _keep_showing(self) -> None:
        bar: Any = None
        with suppress(OSError):  # the terminal is gone
            while not self._leaving.wait(0.2) and not self._quiet:
                (text, share), now = self._state, time.monotonic()
                elapsed = now - self._began
                if sys.stderr.isatty():
                    form = "{percentage:3.0f}% |{bar}| {elapsed} {desc}"
                    bar = tqdm(total=1, bar_format=form, dynamic_ncols=True, leave=False) if bar is None else bar
                    bar.n = share
                    bar.set_description_str(text)
                elif now - self._last_line > _line_gap(elapsed):
                    self.note(f"[{duration(elapsed)}] {text}")
            if bar is not None:
                bar.close()


def _line_gap(elapsed: float) -> float:
    return _LINE_SECONDS if elapsed < _BRISK_SECONDS else min(elapsed / 5, _LONGEST_SECONDS)
