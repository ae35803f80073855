"""The names under which the columns of a user's metric are stored."""

from __future__ import annotations

from typing import NamedTuple

_SEPARATOR = "@"


class MarkedName(NamedTuple):
    """The name of a column, with a mark that identifies the code which computed it.

    The mark is a short hash of a user's metric. Editing the metric changes the mark, so old and new values never
    share a column. The columns of built-in metrics have an empty mark.

    >>> MarkedName.parse("bit_errors@1f3a9c20")
    MarkedName(name='bit_errors', mark='1f3a9c20')
    >>> str(MarkedName("bit_errors", "1f3a9c20")), str(MarkedName("misses"))
    ('bit_errors@1f3a9c20', 'misses')
    """

    name: str
    mark: str = ""

    @classmethod
    def parse(cls, column: str) -> MarkedName:
        """Return the parts of a stored column's name."""
        name, _, mark = column.partition(_SEPARATOR)
        return cls(name, mark)

    def __str__(self) -> str:
        """Return the name of the stored column."""
        if self.mark:
            return f"{self.name}{_SEPARATOR}{self.mark}"
        return self.name
