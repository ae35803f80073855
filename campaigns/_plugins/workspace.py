"""How a campaign's data files reach its workers.

A worker that has the driver's files, with the same content, uses them where they are. Any other gets copies, which it
keeps in a folder that repeats the driver's paths. So relative paths and paths from `__file__` work on every node.
"""

from __future__ import annotations

import os
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from pathlib import Path

from campaigns._hashing import bytes_digest, digest, file_digest
from campaigns._plugins.attachments import path_under
from campaigns._plugins.scratch import scratch_folder
from campaigns._plugins.session import session

#: More data than this is not sent, and every node needs it at the driver's paths.
MOST_SENT_BYTES = 1 << 30


@dataclass(frozen=True)
class Workspace:
    """The driver's working folder and data files.

    Attributes:
        session: The token of the campaign's session.
        folder: The working folder.
        checksums: The checksum of each data file, by absolute path.
        fetch: Returns the files' contents by checksum. It is None where copies cannot be had.
    """

    session: str
    folder: str
    checksums: Mapping[str, str]
    fetch: Callable[[], Mapping[str, bytes]] | None = None

    def differing_file(self) -> str | None:
        """Return a file that is missing on this machine or has other content, unless a plug-in itself writes it."""
        written = session(self.session).log.written
        for path, checksum in self.checksums.items():
            if os.path.realpath(path) not in written and file_digest(path) != checksum:
                return path
        return None

    def contents(self) -> dict[str, bytes]:
        """Return the files' contents by checksum, or nothing if they are too large or have changed."""
        try:
            if sum(map(os.path.getsize, self.checksums)) > MOST_SENT_BYTES:
                return {}
            contents = [Path(path).read_bytes() for path in self.checksums]
        except OSError:
            return {}
        found = {bytes_digest(content): content for content in contents}
        return found if found.keys() == set(self.checksums.values()) else {}

    def copy(self) -> str:
        """Make sure that this machine has copies of the files, and return the folder that they lie under."""
        assert self.fetch is not None
        root = str(scratch_folder(digest(self.folder, *(path + each for path, each in sorted(self.checksums.items())))))
        os.makedirs(path_under(root, self.folder), exist_ok=True)
        missing = {path: each for path, each in self.checksums.items() if file_digest(path_under(root, path)) != each}
        contents = self.fetch() if missing else {}
        for path, checksum in missing.items():
            target = Path(path_under(root, path))
            target.parent.mkdir(parents=True, exist_ok=True)
            draft = target.with_name(f".{target.name}.{os.getpid()}")  # several workers may be copying
            draft.write_bytes(contents[checksum])
            draft.replace(target)
        return root
