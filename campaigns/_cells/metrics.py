"""The metrics that `metrics=` lists, and how a record describes them."""

from __future__ import annotations

import json
from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from functools import partial
from typing import Any

from campaigns._cells.identity import revised_algorithms
from campaigns._hashing import digest
from campaigns._plugins.function import Function
from msgamp.metrics import METRICS, Metric
from msgamp.metrics.own import own_columns

#: What a user's metric can be.
KINDS = ("ratio", "decibels", "rate")
#: So many digits of the hash of a user's metric mark its columns.
MARK_LENGTH = 8
#: By name: a user's metric as `Listed.description`, or one of ours as nothing.
Descriptions = Mapping[str, Mapping[str, Any]]


@dataclass(frozen=True)
class Listed:
    """A metric that was asked for: a user's `function` with its options, or else one of ours."""

    name: str
    function: Function | None = None
    options: dict[str, Any] = field(default_factory=dict)
    label: str = ""
    kind: str = "ratio"

    @property
    def description(self) -> dict[str, Any]:
        if self.function is None:
            return {}
        data = [f"{name}={checksum}" for name, checksum in self.function.data.items()]
        calls = revised_algorithms(self.function.words(self.options))
        options = json.dumps(self.options, sort_keys=True)
        code = digest(self.function.name, self.function.fingerprint, options, calls, *data)
        about: dict[str, Any] = {
            "function": self.function.reference,
            "options": self.options,
            "code": code[:MARK_LENGTH],
        }
        if self.function.attachments:
            about["data"] = self.function.data_places
        return {"label": self.label or self.name, "kind": self.kind, **about}

    def metric(self) -> Metric:
        """With its function loaded."""
        metric = described({self.name: self.description}, on_disk=True)[self.name]
        if self.function is None:
            return metric
        return replace(metric, measure=partial(own_columns, self.function.bind(self.options), metric.columns))


def described(descriptions: Descriptions, *, on_disk: bool = False) -> dict[str, Metric]:
    """All our metrics, and a user's that are described.

    A user's has the columns NAME and NAME_of. In the folder they carry its code too, so an edit mixes nothing.
    """
    own = {}
    for name, about in descriptions.items():
        if about:
            mark = f"@{about['code']}" if on_disk else ""
            columns = (f"{name}{mark}", f"{name}_of{mark}")
            own[name] = Metric(name, about["label"], about["kind"], columns, per_frame=True, bounded=False)
    return METRICS | own
