"""Records as rows: summary.csv."""

from __future__ import annotations

import csv
import io
from collections.abc import Iterable
from typing import Any

from campaigns._cells.metrics import described
from campaigns._columns import LEADING_SETTINGS, RESULT_COLUMNS, SETTING_COLUMNS
from campaigns._keys import effective
from campaigns._storage.files import write_atomically
from campaigns._storage.records import Record
from campaigns._storage.store import Store
from campaigns._values import as_text
from msgamp.metrics import with_counts


def summary_rows(records: Iterable[Record]) -> list[dict[str, Any]]:
    """A row per record, all with the same columns."""
    rows = [
        {**effective(r.settings), **r.results, "status": r.status, "stop_reason": r.stop_reason}
        | {"name": r.name, "cell": r.id, "warning": r.warning, **with_counts(r.results, described(r.metrics))}
        for r in records
    ]
    order = [
        *LEADING_SETTINGS,
        *RESULT_COLUMNS,
        "status",
        "stop_reason",
        *SETTING_COLUMNS,
        *(key for row in rows for key in row),
    ]
    columns = list(dict.fromkeys(order))
    return [{column: row.get(column) for column in columns} for row in rows]


def write_summary(store: Store, records: Iterable[Record]) -> None:
    """summary.csv, with every cell of the campaign that newer code has not superseded."""
    rows = summary_rows(sorted((record for record in records if not record.superseded), key=lambda r: r.position))
    if rows:
        text = io.StringIO()
        csv.writer(text, lineterminator="\n").writerows([rows[0], *(map(as_text, row.values()) for row in rows)])
        write_atomically(store.folder / "summary.csv", text.getvalue().encode())
    else:
        (store.folder / "summary.csv").unlink(missing_ok=True)
