"""Writing files so that a reader, or a run after a crash, never sees half of one.

A file is written as a draft under another name, and renamed when it is complete.
"""

from __future__ import annotations

import os
import time
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

#: The ending of a draft's name.
DRAFT_SUFFIX = ".partial"
# The pauses, in seconds, between attempts to rename a file on Windows.
_RETRY_PAUSES = (0.01, 0.05, 0.2, 0.5, 1, 2)


@contextmanager
def draft_of(path: Path) -> Iterator[Path]:
    """Give the path for a draft of `path`, and delete the draft afterwards if it was not renamed.

    An OSError is raised again with the name of `path`, which is the one that the user knows.
    """
    draft = path.with_name(path.name + DRAFT_SUFFIX)
    try:
        yield draft
    except OSError as error:
        reason = os.strerror(error.errno) if error.errno else str(error)
        raise OSError(error.errno, reason, str(path)) from None
    finally:
        draft.unlink(missing_ok=True)


def publish(draft: Path, path: Path) -> None:
    """Rename a finished draft to `path`, replacing any file of that name."""
    if os.name == "nt":
        # Windows refuses while a reader or a virus scanner has either file open, which is never for long.
        for pause in _RETRY_PAUSES:
            with suppress(PermissionError):
                draft.replace(path)
                return
            time.sleep(pause)
    draft.replace(path)


def write_atomically(path: Path, data: bytes, *, durable: bool = True) -> None:
    """Write a file so that readers see either the old content or the new. `durable` covers a power cut too."""
    with draft_of(path) as draft:
        with draft.open("wb") as file:
            file.write(data)
            file.flush()
            if durable:
                os.fsync(file.fileno())
        publish(draft, path)


def sync_folder(folder: Path) -> None:
    """Make sure that the names of the files in `folder` survive a power cut, where the system allows it."""
    with suppress(OSError):  # Windows cannot open a folder
        descriptor = os.open(folder, os.O_RDONLY)
        try:
            os.fsync(descriptor)
        finally:
            os.close(descriptor)
