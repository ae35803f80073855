"""Per-trial tables as Parquet. Columns with several values per trial are lists."""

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
from msgamp.problem import Array

# Dictionaries and statistics cost more to write than they save on tables like these.
_WRITING: dict[str, Any] = {"compression": "zstd", "use_dictionary": False, "write_statistics": False}
_GROUP_BYTES, _GAPS = 8 << 20, b"msgamp.gaps"


def _to_arrow(column: Array) -> pa.Array:
    if column.dtype == object:  # lists of any lengths; an empty one is missing
        ends = np.cumsum([0, *map(len, column)], dtype=np.int32)
        return pa.ListArray.from_arrays(_to_arrow(ends), _to_arrow(np.concatenate(list(column))))
    # By buffer, because `pa.array` imports pandas.
    flat = np.ascontiguousarray(column).reshape(-1)
    values = pa.Array.from_buffers(pa.from_numpy_dtype(flat.dtype), len(flat), [None, pa.py_buffer(flat)])
    return values if column.ndim == 1 else pa.FixedSizeListArray.from_arrays(values, column.shape[1])


def to_table(rows: Mapping[str, Array]) -> pa.Table:
    arrays = [_to_arrow(column) for column in rows.values()]
    schema = pa.schema([(name, a.type) for name, a in zip(rows, arrays, strict=True)], {"msgamp.format": str(FORMAT)})
    return pa.Table.from_batches([pa.RecordBatch.from_arrays(arrays, schema=schema)])


def text_table(numbers: Mapping[str, Array], texts: Mapping[str, list[str]]) -> pa.Table:
    table = to_table(numbers)
    for name, column in texts.items():
        table = table.append_column(name, pa.array(column, pa.string()))
    return table


def read_range(path: Path, start: int, stop: int) -> Iterator[pa.Table]:
    """A file's rows `start` … `stop` − 1, a row group at a time."""
    with path.open("rb") as handle:
        file, first = pq.ParquetFile(handle), 0
        for group in range(file.num_row_groups):
            last = first + file.metadata.row_group(group).num_rows
            if first < stop and last > start:
                begin = max(start, first)
                yield file.read_row_group(group, use_threads=False).slice(begin - first, min(stop, last) - begin)
            first = last


def to_rows(table: pa.Table) -> dict[str, Array]:
    """The columns as arrays. Nulls, which stand for a column that a trial lacks, become NaN or an empty list."""
    return {name: _to_numpy(table[name].combine_chunks()) for name in table.column_names}


def _to_numpy(column: pa.Array) -> Array:
    if pa.types.is_list(column.type):
        values = column.values.to_numpy()
        return np.fromiter((values[start:stop] for start, stop in pairwise(column.offsets.to_numpy())), object)
    if pa.types.is_fixed_size_list(column.type):
        size = column.type.list_size
        return _to_numpy(column.values.slice(column.offset * size, len(column) * size)).reshape(-1, size)
    return column.to_numpy(zero_copy_only=False)


def complete_columns(path: Path) -> set[str]:
    """A file's columns without missing values. One that cannot be read is left to its checksum."""
    with suppress(OSError, pa.ArrowException):
        about = pq.read_metadata(path)
        gappy = json.loads((about.metadata or {}).get(_GAPS, "[]"))
        return set(about.schema.to_arrow_schema().names) - set(gappy)
    return set()


def common_schema(paths: Iterable[Path]) -> pa.Schema:
    """All columns of all the files. One that cannot be read is left to its checksum."""
    schemas = []
    for path in paths:
        with suppress(OSError, pa.ArrowException):
            schemas.append(pq.read_schema(path))
    merged = pa.unify_schemas(schemas or [pa.schema([])], promote_options="permissive")
    return merged.with_metadata({"msgamp.format": str(FORMAT)})


def join(tables: list[pa.Table], schema: pa.Schema) -> pa.Table:
    """The tables end to end, with nulls in the columns of `schema` that some of them lack."""

    def column(table: pa.Table, field: pa.Field) -> Any:
        if field.name in table.column_names:
            return table[field.name].cast(field.type)
        if pa.types.is_fixed_size_list(field.type):  # Parquet cannot read back a null in place of such a list
            nulls = pa.nulls(len(table) * field.type.list_size, field.type.value_type)
            return pa.FixedSizeListArray.from_arrays(nulls, type=field.type)
        return pa.nulls(len(table), field.type)

    padded = [pa.Table.from_arrays([column(table, field) for field in schema], schema=schema) for table in tables]
    return pa.concat_tables(padded).combine_chunks()


def regrouped(tables: Iterable[pa.Table], schema: pa.Schema) -> Iterator[pa.Table]:
    """The same rows in tables of `schema` that are neither tiny nor huge."""
    held, size = [], 0
    for table in tables:
        held.append(table)
        size += table.nbytes
        if size >= _GROUP_BYTES:
            yield join(held, schema)
            held, size = [], 0
    if held:
        yield join(held, schema)


def write_all(tables: Iterable[pa.Table], path: Path, *, mark_gaps: bool = False) -> None:
    """Write tables end to end, holding one at a time. `mark_gaps` lists the columns with missing values."""
    tables, gappy = iter(tables), set[str]()
    first = next(tables)
    with path.open("wb") as file, pq.ParquetWriter(file, first.schema, **_WRITING) as writer:
        for table in chain([first], tables):
            writer.write_table(table)
            gappy |= {name for name in table.column_names if mark_gaps and _has_gaps(table[name])}
        if gappy:
            writer.add_key_value_metadata({_GAPS: json.dumps(sorted(gappy))})


def overlay(rows: Mapping[str, Array], older: list[pa.Table]) -> dict[str, Array]:
    """`rows`, with whatever values the `older` tables have. Those hold the first of the same trials."""
    new = pa.table({name: _to_arrow(column) for name, column in rows.items()})
    merged, position = [], 0
    for table in older:
        same = new.slice(position, len(table))
        kept = {name: table[name] for name in table.column_names if name not in rows or not _has_gaps(table[name])}
        merged.append(pa.table({name: same[name] for name in rows} | kept))
        position += len(table)
    merged.append(new.slice(position))
    return to_rows(join(merged, pa.unify_schemas([table.schema for table in merged], promote_options="permissive")))


def completed(table: pa.Table, other: pa.Table) -> pa.Table:
    """Return `table` with the columns that only `other` has, or has without gaps. Both hold the same trials."""
    for name in other.column_names:
        if name not in table.column_names:
            table = table.append_column(name, other[name])
        elif _has_gaps(table[name]) and not _has_gaps(other[name]):
            table = table.set_column(table.column_names.index(name), name, other[name])
    return table


def renamed(table: pa.Table, names: Mapping[str, str]) -> pa.Table:
    """Return `table` with some columns under new names, unless it has columns of those names already."""
    new_names = [
        name if names.get(name) in table.column_names else names.get(name, name) for name in table.column_names
    ]
    return table.rename_columns(new_names).replace_schema_metadata(table.schema.metadata)


def _has_gaps(column: pa.ChunkedArray) -> bool:
    if pa.types.is_integer(column.type):
        return column.null_count > 0
    values = _to_numpy(column.combine_chunks())
    return not all(map(len, values)) if values.dtype == object else bool(np.isnan(values).any())
