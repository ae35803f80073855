"""The progress display and the notes that a user sees while a campaign runs."""

from __future__ import annotations

import sys
import threading
import time
from contextlib import suppress
from dataclasses import dataclass
from typing import Any, NamedTuple

from tqdm import tqdm

# How often the display is refreshed.
_REFRESH_SECONDS = 0.2
# Without a terminal, progress is printed as lines. At first they come at this interval.
_FIRST_LINE_INTERVAL_SECONDS = 1.8
# After this time they become rarer, so that the log of a long job stays short.
_FREQUENT_LINES_SECONDS = 120
# The interval is then the elapsed time divided by this number.
_ELAPSED_PER_LINE_INTERVAL = 5
# It never exceeds this time.
_MAX_LINE_INTERVAL_SECONDS = 600
_BAR_FORMAT = "{percentage:3.0f}% |{bar}| {elapsed} {desc}"


@dataclass(frozen=True, kw_only=True)
class Progress:
    """The state of a running campaign at one moment.

    Attributes:
        counted: The number of trials that the results rest on, including those from earlier runs.
        total: The number of trials that are needed at most.
        computed: The number of trials that this run has computed.
        elapsed: The seconds since this run began.
        seconds_left: The estimated time to the end, or None until a trial has been timed.
    """

    counted: int
    total: int
    computed: int
    cells_done: int
    cells: int
    workers: int
    elapsed: float
    seconds_left: float | None


class _Activity(NamedTuple):
    """What the display shows: a description of the present work, and the fraction of it that is done."""

    text: str
    fraction: float


def abridged(items: list[str], most: int = 10) -> str:
    """Return the first `most` items separated by commas, followed by the number of the others."""
    shown = ", ".join(items[:most])
    if len(items) <= most:
        return shown
    return f"{shown} and {len(items) - most} more"


def with_noun(count: int, noun: str) -> str:
    """Return a count followed by a noun in the singular or the plural.

    >>> with_noun(1, "cell"), with_noun(3, "cell")
    ('1 cell', '3 cells')
    """
    return f"{count} {noun}" if count == 1 else f"{count} {noun}s"


def duration(seconds: float) -> str:
    """Return a duration as minutes and seconds, with hours if there are any.

    >>> duration(42.4), duration(3725)
    ('0:42', '1:02:05')
    """
    return tqdm.format_interval(seconds).removeprefix("0")


class Console:
    """Shows progress on standard error: as a bar on a terminal, and as plain lines elsewhere.

    While the console is entered as a context manager, a thread refreshes the display. So it stays alive however long
    one step keeps the main thread busy.
    """

    def __init__(self, *, quiet: bool = False) -> None:
        self._quiet = quiet
        self._activity = _Activity("reading what is stored", 0.0)
        self._start_time = time.monotonic()
        self._last_line_time = self._start_time
        self._told: set[str] = set()
        self._closing = threading.Event()
        self._thread = threading.Thread(target=self._refresh_until_closed, daemon=True)

    def __enter__(self) -> Console:
        self._thread.start()
        return self

    def __exit__(self, *exception: object) -> None:
        self._closing.set()
        self._thread.join()

    def note(self, message: str) -> None:
        """Print a message that the user must see, even if the console is quiet."""
        self._last_line_time = time.monotonic()
        try:
            tqdm.write(message, file=sys.stderr)
        except OSError:  # a full disk or a closed pipe must not stop the work
            self._quiet = True

    def note_once(self, message: str) -> None:
        """Do as `note`, unless this method has printed the message before."""
        if message not in self._told:
            self._told.add(message)
            self.note(message)

    def begin(self, title: str, cells: int, stored: int) -> None:
        """Announce a run with its number of `cells`, and the number of trials that are `stored` already."""
        if self._quiet:
            return
        line = f"{title}: {with_noun(cells, 'cell')}"
        if stored:
            line += f", {stored:,} trials already stored"
        self.note(line)

    def doing(self, text: str, fraction: float | None = None) -> None:
        """Show what is going on now, and the fraction of it that is done. Without a fraction, the bar stays put."""
        if fraction is None:
            fraction = self._activity.fraction
        self._activity = _Activity(text, fraction)

    def progress(self, now: Progress, search_round: int | None = None) -> None:
        """Show the progress of a campaign, or of one round of a search."""
        text = f"{now.counted:,}/{now.total:,} trials, {now.cells_done}/{now.cells} cells done, {_outlook(now)}"
        if search_round:
            text = f"round {search_round}: {text}"
        self.doing(text, now.counted / max(now.total, 1))

    def _refresh_until_closed(self) -> None:
        bar: Any = None
        with suppress(OSError):  # the terminal is gone
            while not self._closing.wait(_REFRESH_SECONDS) and not self._quiet:
                text, fraction = self._activity
                now = time.monotonic()
                elapsed = now - self._start_time
                if sys.stderr.isatty():
                    if bar is None:
                        bar = tqdm(total=1, bar_format=_BAR_FORMAT, dynamic_ncols=True, leave=False)
                    bar.n = fraction
                    bar.set_description_str(text)
                elif now - self._last_line_time > _line_interval(elapsed):
                    self.note(f"[{duration(elapsed)}] {text}")
            if bar is not None:
                bar.close()


def _outlook(now: Progress) -> str:
    """Return the end of a progress line: the time that is left, or what the campaign is waiting for."""
    if not now.workers:
        return "waiting for a node of the cluster"
    if not now.computed:
        return "starting (an algorithm's first run on a machine compiles it)"
    text = "starting" if now.seconds_left is None else f"about {duration(now.seconds_left)} left"
    if now.workers > 1:
        text += f" on {now.workers} workers"
    return text


def _line_interval(elapsed: float) -> float:
    """Return the seconds between two progress lines, `elapsed` seconds into a run."""
    if elapsed < _FREQUENT_LINES_SECONDS:
        return _FIRST_LINE_INTERVAL_SECONDS
    return min(elapsed / _ELAPSED_PER_LINE_INTERVAL, _MAX_LINE_INTERVAL_SECONDS)
