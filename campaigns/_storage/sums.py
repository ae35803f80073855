"""The file of a cell's summed trials: a Parquet table with one row for each `Block`.

A block's sums are stored as JSON, which keeps every bit of a float. This module alone knows their text form:

    {"nmse_db": {"error": [1.5], "energy*error": [9.25, 1e-16], "#": [40.0]}, "trace_error": {"0": [7.0], "#": [40.0]}}

A key within a metric is a product of columns, one within a trace is an iteration, and "#" is the number of trials.
"""

from __future__ import annotations

import json
from collections.abc import Mapping, Sequence
from pathlib import Path

import numpy as np
import pyarrow.parquet as pq

from campaigns._statistics.blocks import Block
from campaigns._statistics.exact import ExactSums, Product, Summand
from campaigns._statistics.tally import TRACES
from campaigns._statistics.worst import Worst
from campaigns._storage.parquet import text_table, to_rows, write_all
from campaigns.roc import Histogram

_JSON_COLUMNS = ("sums", "worst", "ranked_by")
_TRIALS_KEY = "#"
_TIMES = "*"


def write_blocks(blocks: Sequence[Block], path: Path) -> None:
    """Write `blocks` to a new file."""
    numbers = {
        "start": np.array([block.start for block in blocks]),
        "stop": np.array([block.stop for block in blocks]),
        "score_trials": np.array([block.scores.trials for block in blocks]),
        "score_places": np.fromiter((block.scores.places for block in blocks), object),
        "score_counts": np.fromiter((block.scores.counts.ravel() for block in blocks), object),
    }
    texts = {
        "sums": [_sums_to_json(block.sums) for block in blocks],
        "worst": [json.dumps(block.worst.rows) for block in blocks],
        "ranked_by": [json.dumps(block.worst.ranked_by) for block in blocks],
    }
    write_all([text_table(numbers, texts)], path)


def read_blocks(path: Path) -> list[Block]:
    """Return the blocks in a file that `write_blocks` has written."""
    with path.open("rb") as file:
        table = pq.ParquetFile(file).read(use_threads=False)
    texts = {name: table[name].to_pylist() for name in _JSON_COLUMNS}
    numbers = to_rows(table.drop_columns(list(_JSON_COLUMNS)))
    blocks = []
    for row in range(len(table)):
        places = numbers["score_places"][row]
        counts = numbers["score_counts"][row]
        if len(counts) > len(places):  # weighted counts have several digits
            counts = counts.reshape(len(places), -1)
        scores = Histogram(int(numbers["score_trials"][row]), places, counts)
        block = Block(
            start=int(numbers["start"][row]),
            stop=int(numbers["stop"][row]),
            sums=_sums_from_json(texts["sums"][row]),
            scores=scores,
            worst=Worst(json.loads(texts["worst"][row]), json.loads(texts["ranked_by"][row])),
        )
        blocks.append(block)
    return blocks


def _sums_to_json(sums: Mapping[str, ExactSums]) -> str:
    content = {}
    for name, exact in sums.items():
        entries = {_summand_to_text(summand): parts for summand, parts in exact.totals.items()}
        entries[_TRIALS_KEY] = [float(exact.trials)]
        content[name] = entries
    return json.dumps(content)


def _sums_from_json(text: str) -> dict[str, ExactSums]:
    sums = {}
    for name, entries in json.loads(text).items():
        trials = int(entries.pop(_TRIALS_KEY)[0])
        is_trace = name in TRACES
        totals = {_summand_from_text(key, is_trace): parts for key, parts in entries.items()}
        sums[name] = ExactSums(trials, totals)
    return sums


def _summand_to_text(summand: Summand) -> str:
    if isinstance(summand, Product):
        return _TIMES.join(summand.factors)
    return str(summand)


def _summand_from_text(text: str, is_trace: bool) -> Summand:
    if is_trace:
        return int(text)
    return Product(tuple(text.split(_TIMES)))
