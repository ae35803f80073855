"""Our tags of a run. MLflow limits a tag's length, so a long text continues in further tags."""

from __future__ import annotations

from collections.abc import Mapping
from itertools import count

#: The prefix of our tags.
TAG = "msgamp."
#: MLflow's limit on the length of a tag's value, in its most restrictive stores.
MAX_TAG_CHARACTERS = 5000

_CONTINUED = ".part"


def as_tags(texts: Mapping[str, str]) -> dict[str, str]:
    """Return texts by name as tags. The last part of each is shorter than the limit, and may be empty."""
    tags = {}
    for name, text in texts.items():
        for number, first in enumerate(range(0, len(text) + 1, MAX_TAG_CHARACTERS)):
            tags[_part_name(name, number)] = text[first : first + MAX_TAG_CHARACTERS]
    return tags


def texts_of(tags: Mapping[str, str]) -> dict[str, str]:
    """Return the texts in a run's tags by name. This is the inverse of `as_tags`.

    >>> texts_of(as_tags({"long": 10_000 * "x"}) | {"theirs": "y"}) == {"long": 10_000 * "x"}
    True
    """
    names = [name.removeprefix(TAG) for name in tags if name.startswith(TAG) and _CONTINUED not in name]
    texts = dict.fromkeys(names, "")
    for name in names:
        for number in count():
            part = tags.get(_part_name(name, number), "")
            texts[name] += part
            if len(part) < MAX_TAG_CHARACTERS:
                break
    return texts


def _part_name(name: str, number: int) -> str:
    return f"{TAG}{name}{_CONTINUED}{number + 1}" if number else TAG + name
