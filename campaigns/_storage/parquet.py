"""Per-trial tables in three forms: dictionaries of NumPy arrays ("rows"), Arrow tables, and Parquet files.

A column with several values per trial is a column of lists. A column has a gap where a trial has no value, as when a
metric was added after that trial was computed.
"""

from __future__ import annotations

import json
from collections.abc import Iterable, Iterator, Mapping
from contextlib import suppress
from itertools import chain, pairwise
from pathlib import Path
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq

from campaigns._storage.records import FORMAT
from msgamp._support.types import Array

# Dictionaries and statistics cost more to write than they save on tables like these.
_WRITER_OPTIONS: dict[str, Any] = {"compression": "zstd", "use_dictionary": False, "write_statistics": False}
# The size of a row group, which is how much of a file is in memory at a time. It is an empirical choice.
_ROW_GROUP_BYTES = 8 << 20
# The key in a file's metadata that lists the columns with gaps.
_GAPS_KEY = b"msgamp.gaps"
_SCHEMA_METADATA = {"msgamp.format": str(FORMAT)}


def _to_arrow(column: Array) -> pa.Array:
    """Return a column as an Arrow array. A matrix, or an array of arrays, becomes an array of lists."""
    if column.dtype == object:  # the lists may have any lengths, and an empty one is a missing value
        offsets = np.cumsum([0, *map(len, column)], dtype=np.int32)
        concatenated = np.concatenate(list(column))
        return pa.ListArray.from_arrays(_to_arrow(offsets), _to_arrow(concatenated))
    # The array is built from a buffer because `pa.array` imports pandas.
    flat = np.ascontiguousarray(column).reshape(-1)
    values = pa.Array.from_buffers(pa.from_numpy_dtype(flat.dtype), len(flat), [None, pa.py_buffer(flat)])
    if column.ndim == 1:
        return values
    return pa.FixedSizeListArray.from_arrays(values, column.shape[1])


def _text_to_arrow(texts: list[str]) -> pa.Array:
    """Return texts as an Arrow array, which is built from buffers as in `_to_arrow`."""
    encoded = [text.encode() for text in texts]
    offsets = np.cumsum([0, *map(len, encoded)], dtype=np.int32)
    return pa.StringArray.from_buffers(len(texts), pa.py_buffer(offsets), pa.py_buffer(b"".join(encoded)))


def _to_numpy(column: pa.Array) -> Array:
    """Return an Arrow array as a NumPy array. This is the inverse of `_to_arrow`."""
    if pa.types.is_list(column.type):
        values = _to_numpy(column.values)
        offsets = _to_numpy(column.offsets)
        return np.fromiter((values[start:stop] for start, stop in pairwise(offsets)), object)
    if pa.types.is_fixed_size_list(column.type):
        size = column.type.list_size
        flat = column.values.slice(column.offset * size, len(column) * size)
        return _to_numpy(flat).reshape(-1, size)
    is_number = pa.types.is_integer(column.type) or pa.types.is_floating(column.type)
    if is_number and len(column) and not column.null_count:  # `to_numpy` imports pandas
        return np.from_dlpack(column)
    return column.to_numpy(zero_copy_only=False)


def to_table(rows: Mapping[str, Array]) -> pa.Table:
    """Return `rows` as an Arrow table."""
    arrays = {name: _to_arrow(column) for name, column in rows.items()}
    schema = pa.schema([(name, array.type) for name, array in arrays.items()], _SCHEMA_METADATA)
    return pa.Table.from_batches([pa.RecordBatch.from_arrays(list(arrays.values()), schema=schema)])


def text_table(numbers: Mapping[str, Array], texts: Mapping[str, list[str]]) -> pa.Table:
    """Return an Arrow table with columns of numbers, followed by columns of text."""
    table = to_table(numbers)
    for name, column in texts.items():
        table = table.append_column(name, _text_to_arrow(column))
    return table


def to_rows(table: pa.Table) -> dict[str, Array]:
    """Return the columns of an Arrow table as NumPy arrays. A missing value becomes NaN or an empty list."""
    return {name: _to_numpy(table[name].combine_chunks()) for name in table.column_names}


def read_range(path: Path, start: int, stop: int) -> Iterator[pa.Table]:
    """Yield rows `start` … `stop` − 1 of a file, one row group at a time."""
    with path.open("rb") as handle:
        file = pq.ParquetFile(handle)
        group_start = 0
        for group in range(file.num_row_groups):
            group_stop = group_start + file.metadata.row_group(group).num_rows
            if group_start < stop and group_stop > start:
                first = max(start, group_start)
                count = min(stop, group_stop) - first
                table = file.read_row_group(group, use_threads=False)
                yield table.slice(first - group_start, count)
            group_start = group_stop


def complete_columns(path: Path) -> set[str]:
    """Return a file's columns that have no gaps. An unreadable file has none; its checksum reports it later."""
    try:
        footer = pq.read_metadata(path)
        columns = footer.schema.to_arrow_schema().names
    except (OSError, pa.ArrowException):
        return set()
    metadata = footer.metadata or {}
    with_gaps = json.loads(metadata.get(_GAPS_KEY, "[]"))
    return set(columns) - set(with_gaps)


def column_names(path: Path) -> set[str]:
    """Return all columns of a file, with or without gaps. An unreadable file has none."""
    return set(common_schema([path]).names)


def common_schema(paths: Iterable[Path]) -> pa.Schema:
    """Return a schema with all columns of all files. An unreadable file is skipped; its checksum reports it later."""
    schemas = []
    for path in paths:
        with suppress(OSError, pa.ArrowException):
            schemas.append(pq.read_schema(path))
    if not schemas:
        schemas.append(pa.schema([]))
    return _unified(schemas).with_metadata(_SCHEMA_METADATA)


def _unified(schemas: list[pa.Schema]) -> pa.Schema:
    return pa.unify_schemas(schemas, promote_options="permissive")


def _column_or_nulls(table: pa.Table, field: pa.Field) -> Any:
    """Return a table's column with the type of `field`, or a column of nulls if the table lacks it."""
    if field.name in table.column_names:
        column = table[field.name]
        return column if column.type == field.type else column.cast(field.type)
    if pa.types.is_fixed_size_list(field.type):  # Parquet cannot read back a null in place of such a list
        nulls = pa.nulls(len(table) * field.type.list_size, field.type.value_type)
        return pa.FixedSizeListArray.from_arrays(nulls, type=field.type)
    return pa.nulls(len(table), field.type)


def _concatenated(tables: list[pa.Table], schema: pa.Schema) -> pa.Table:
    """Return the tables as one, with nulls in the columns of `schema` that some of them lack."""
    padded = []
    for table in tables:
        columns = [_column_or_nulls(table, field) for field in schema]
        padded.append(pa.Table.from_arrays(columns, schema=schema))
    return pa.concat_tables(padded).combine_chunks()


def regrouped(tables: Iterable[pa.Table], schema: pa.Schema) -> Iterator[pa.Table]:
    """Yield the same rows in tables that all have `schema`, with small tables joined to the size of a row group."""
    pending = []
    pending_bytes = 0
    for table in tables:
        pending.append(table)
        pending_bytes += table.nbytes
        if pending_bytes >= _ROW_GROUP_BYTES:
            yield _concatenated(pending, schema)
            pending = []
            pending_bytes = 0
    if pending:
        yield _concatenated(pending, schema)


def write_all(tables: Iterable[pa.Table], path: Path, *, mark_gaps: bool = False) -> None:
    """Write tables one after another into a file, without holding them all in memory.

    With `mark_gaps`, the file's metadata lists the columns that have gaps.
    """
    remaining = iter(tables)
    first = next(remaining)
    with_gaps: set[str] = set()
    with path.open("wb") as file, pq.ParquetWriter(file, first.schema, **_WRITER_OPTIONS) as writer:
        for table in chain([first], remaining):
            writer.write_table(table)
            if mark_gaps:
                with_gaps.update(name for name in table.column_names if _has_gaps(table[name]))
        if with_gaps:
            writer.add_key_value_metadata({_GAPS_KEY: json.dumps(sorted(with_gaps))})


def overlay(rows: Mapping[str, Array], older: list[pa.Table]) -> dict[str, Array]:
    """Return recomputed `rows` with the stored values of the same trials laid over them.

    The `older` tables hold consecutive trials, from the first of `rows` on. A stored column is preferred to a
    recomputed one unless it has gaps.
    """
    recomputed = pa.table({name: _to_arrow(column) for name, column in rows.items()})
    merged = []
    position = 0
    for stored in older:
        same_trials = recomputed.slice(position, len(stored))
        columns = {name: same_trials[name] for name in rows}
        for name in stored.column_names:
            if name not in rows or not _has_gaps(stored[name]):
                columns[name] = stored[name]
        merged.append(pa.table(columns))
        position += len(stored)
    merged.append(recomputed.slice(position))
    schema = _unified([table.schema for table in merged])
    return to_rows(_concatenated(merged, schema))


def completed(table: pa.Table, other: pa.Table) -> pa.Table:
    """Return `table` with the columns that only `other` has, or has without gaps. Both hold the same trials."""
    for name in other.column_names:
        if name not in table.column_names:
            table = table.append_column(name, other[name])
        elif _has_gaps(table[name]) and not _has_gaps(other[name]):
            table = table.set_column(table.column_names.index(name), name, other[name])
    return table


def renamed(table: pa.Table, new_names: Mapping[str, str]) -> pa.Table:
    """Return `table` with some columns renamed. A column keeps its name if the new one is taken."""
    names = []
    for name in table.column_names:
        new_name = new_names.get(name, name)
        names.append(name if new_name in table.column_names else new_name)
    return table.rename_columns(names).replace_schema_metadata(table.schema.metadata)


def _has_gaps(column: pa.ChunkedArray) -> bool:
    """Return whether a column has a missing value: a null, a NaN or an empty list."""
    if pa.types.is_integer(column.type):
        return column.null_count > 0
    values = _to_numpy(column.combine_chunks())
    if values.dtype == object:
        return not all(map(len, values))
    return bool(np.isnan(values).any())
