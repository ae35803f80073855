"""The interface through which `analysis` reads campaigns.

Together with `campaigns.tracking`, `campaigns.intervals` and `campaigns.roc`, this is all that `analysis` may import
from `campaigns`. A test enforces that.
"""

from __future__ import annotations

import sys
from collections.abc import Sequence
from functools import partial
from pathlib import Path
from typing import Any

from campaigns._cells.format1 import code_of_run
from campaigns._cells.metrics import described
from campaigns._settings.columns import MODEL_SETTINGS, RESULT_COLUMNS, SETTING_COLUMNS
from campaigns._settings.keys import (
    CONDITION_PREFIXES,
    KEYS,
    MODEL_PREFIX,
    OPTION_PREFIX,
    STAGES,
    departures,
    effective,
    frame_length,
    has_bounding_genie,
    has_built_in_model,
    is_option,
    is_weighted,
    parse,
    rarest_failure,
    rivals,
    shorter_key,
)
from campaigns._settings.model_keys import parts_with
from campaigns._settings.values import as_text, flag_columns, is_value, shared_words, show, without
from campaigns._statistics.convergence import chains_disagree, is_iterative
from campaigns._statistics.crossing import Target, crossing_errors
from campaigns._statistics.reach import out_of_reach
from campaigns._storage.records import FORMAT, REQUIRED
from campaigns._storage.store import Store
from campaigns._support.errors import chosen, refusing
from campaigns._support.text_files import read_text, read_yaml

__all__ = [  # noqa: RUF022 (grouped by subject)
    # What is stored: its version, its columns, its metrics and its per-trial tables.
    "FORMAT",
    "MODEL_SETTINGS",
    "RESULT_COLUMNS",
    "SETTING_COLUMNS",
    "chains_disagree",
    "code_of_run",
    "described",
    "is_iterative",
    "read_table",
    "stored_cells",
    "write_table",
    # What a search has found.
    "REQUIRED",
    "Target",
    "crossing_errors",
    # What a cell's settings mean.
    "KEYS",
    "CONDITION_PREFIXES",
    "MODEL_PREFIX",
    "OPTION_PREFIX",
    "STAGES",
    "departures",
    "effective",
    "frame_length",
    "has_bounding_genie",
    "has_built_in_model",
    "is_option",
    "is_weighted",
    "out_of_reach",
    "parse",
    "rarest_failure",
    "rivals",
    "parts_with",
    "shorter_key",
    # How settings and cells' names are written.
    "as_text",
    "flag_columns",
    "is_value",
    "shared_words",
    "show",
    "without",
    # How users' input is read and refused, so that all commands behave alike.
    "chosen",
    "read_text",
    "read_yaml",
    "refusing",
]


def read_table(path: Path, columns: Sequence[str]) -> dict[str, Any]:
    """Return some columns of a per-trial table as arrays."""
    import pyarrow.parquet as pq  # slow to import

    from campaigns._storage.parquet import to_rows

    return to_rows(pq.read_table(path, columns=list(columns)))


def stored_cells(campaign: str) -> list[tuple[dict[str, str], dict[str, Any]]]:
    """Return the texts and the results of each cell in results/CAMPAIGN, as MLflow has them in tags and metrics."""
    store = Store(parse("campaign", campaign))
    cells = []
    for record in store.records(warn=partial(print, file=sys.stderr)).values():
        results = {name: float(value) for name, value in record.results.items() if value is not None}
        cells.append((record.as_texts(), results))
    return cells


def write_table(campaign: str, cell_id: str, path: Path) -> None:
    """Write the per-trial table of a cell in results/CAMPAIGN as one file."""
    from campaigns._storage.parquet import write_all

    store = Store.existing(campaign)
    write_all(store.tables(store.record(cell_id)), path)
