"""Per-trial tables as Parquet. Columns with several values per trial are lists."""

from __future__ import annotations

from collections.abc import Iterable, Mapping
from pathlib import Path
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq

from campaigns._records import FORMAT
from msgamp.problem import Array

# Dictionaries and statistics cost more to write than they save on tables like these.
_WRITING: dict[str, Any] = {"compression": "zstd", "use_dictionary": False, "write_statistics": False}


def _to_arrow(column: Array) -> pa.Array:
    # By buffer, because `pa.array` imports pandas.
    flat = np.ascontiguousarray(column).reshape(-1)
    values = pa.Array.from_buffers(pa.from_numpy_dtype(flat.dtype), len(flat), [None, pa.py_buffer(flat)])
    return values if column.ndim == 1 else pa.FixedSizeListArray.from_arrays(values, column.shape[1])


def encode(rows: Mapping[str, Array]) -> bytes:
    arrays = [_to_arrow(column) for column in rows.values()]
    schema = pa.schema([(name, a.type) for name, a in zip(rows, arrays, strict=True)], {"msgamp.format": str(FORMAT)})
    sink = pa.BufferOutputStream()
    pq.write_table(pa.Table.from_batches([pa.RecordBatch.from_arrays(arrays, schema=schema)]), sink, **_WRITING)
    return sink.getvalue().to_pybytes()


def decode(data: bytes) -> pa.Table:
    return pq.ParquetFile(pa.BufferReader(data)).read(use_threads=False)


def to_rows(table: pa.Table) -> dict[str, Array]:
    rows = {}
    for name in table.column_names:
        column = table[name].combine_chunks()
        listed = pa.types.is_fixed_size_list(column.type)
        rows[name] = column.flatten().to_numpy().reshape(len(table), -1) if listed else column.to_numpy()
    return rows


def join(tables: list[pa.Table]) -> pa.Table:
    return pa.concat_tables(tables).combine_chunks()


def write_all(tables: Iterable[pa.Table], path: Path) -> None:
    """Write tables end to end, holding one at a time."""
    tables = iter(tables)
    first = next(tables)
    with pq.ParquetWriter(path, first.schema, **_WRITING) as writer:
        writer.write_table(first)
        for table in tables:
            writer.write_table(table)
