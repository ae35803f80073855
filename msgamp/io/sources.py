"""Opening the files of a recording, whatever their format. Several files are the antennas of one recording."""

from __future__ import annotations

import json
from collections.abc import Sequence
from contextlib import ExitStack
from dataclasses import replace
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from msgamp._types import Array
from msgamp.io import samples, wav
from msgamp.io.files import Readers, open_arrays, opener_of
from msgamp.io.radio import Radio, Segment, sigmf_rate, sigmf_segments
from msgamp.io.stored import Index, RefusedError, explaining_read_errors

_COLLECTION_SUFFIX = ".sigmf-collection"


class Source(NamedTuple):
    """An open recording: its variables, its SigMF metadata if it has any, and what is known of the radio."""

    readers: Readers
    metadata: dict[str, Any] | None = None
    radio: Radio = Radio()


def open_source(
    paths: Sequence[Path], datatype: str | None, channels: int, stack: ExitStack, notes: list[str]
) -> Source:
    """Open the files, and add to the `notes` how they were interpreted. `stack` closes them."""
    if paths[0].suffix.lower() == _COLLECTION_SUFFIX:
        paths = [*_members(paths[0]), *paths[1:]]
    sources = [_open_file(path, datatype, channels, stack, notes) for path in paths]
    return sources[0] if len(sources) == 1 else _side_by_side(paths, sources, notes)


def _members(collection: Path) -> list[Path]:
    """Return the metadata files of the recordings in a SigMF collection."""
    with explaining_read_errors(collection):
        streams = json.loads(collection.read_bytes())["collection"].get("core:streams")
        if not streams:
            raise RefusedError(f"{collection} lists no recordings in core:streams")
        names = [stream["name"] if isinstance(stream, dict) else stream[0] for stream in streams]
        return [collection.with_name(Path(name).name.removesuffix(".sigmf-meta") + ".sigmf-meta") for name in names]


def _open_file(path: Path, datatype: str | None, channels: int, stack: ExitStack, notes: list[str]) -> Source:
    """Open one file. A `datatype` replaces that of SigMF metadata, and makes other files but WAV raw samples."""
    lacks_metadata = path.suffix.lower() == ".sigmf-data" and not samples.metadata_file(path.with_suffix("")).exists()
    if samples.is_sigmf(path) and not (datatype and lacks_metadata):
        with explaining_read_errors(path):
            y, metadata = stack.enter_context(samples.open_sigmf(path, datatype, channels))
            full_scale = samples.full_scale(str(metadata["global"]["core:datatype"]))
            return Source({"Y": y}, metadata, Radio(sigmf_rate(metadata), full_scale, sigmf_segments(metadata)))
    with explaining_read_errors(path):
        if wav.is_wav(path):
            if datatype:
                notes.append(f"{path} is a WAV file, so its header replaces --format.")
            y, radio = wav.open_wav(path, stack.enter_context(path.open("rb")))
            return Source({"Y": y}, radio=radio)
    if not datatype and opener_of(path):
        return Source(stack.enter_context(open_arrays(path)))
    datatype = datatype or _raw_datatype(path, notes)
    y = samples.stream_of(str(path), stack.enter_context(path.open("rb")), 0, path.stat().st_size, datatype, channels)
    return Source({"Y": y}, radio=Radio(full_scale=samples.full_scale(datatype)))


def _raw_datatype(path: Path, notes: list[str]) -> str:
    """Return the datatype of a file of raw samples. If it is only a guess, add a note that says so."""
    found = samples.raw_format(path)
    if found is None:
        raise RefusedError(
            f"{path} is neither a .mat nor a .npz, .npy, WAV or SigMF file; for raw samples, give --format"
        )
    datatype, is_guess = found
    if is_guess:
        notes.append(f"{path} looks like raw samples of the format {datatype}; if not, give --format.")
    return datatype


def _side_by_side(paths: Sequence[Path], sources: Sequence[Source], notes: list[str]) -> Source:
    """Return the streams as the antennas of one, which ends with the shortest of them."""
    first = sources[0]
    for path, source in zip(paths, sources, strict=True):
        if list(source.readers) != ["Y"] or len(source.readers["Y"].shape) not in (1, 2):
            raise RefusedError(f"of several files, each must be one stream of samples, and {path} is not")
        if replace(source.radio, segments=()) != replace(first.radio, segments=()):
            raise RefusedError(f"{path} and {paths[0]} differ in their sample rate or format")
        if _breaks(source.radio.segments) != _breaks(first.radio.segments):
            raise RefusedError(f"{path} and {paths[0]} have their gaps or retunes in different places")
    streams = [source.readers["Y"] for source in sources]
    duration = min(stream.shape[0] for stream in streams)
    if any(stream.shape[0] != duration for stream in streams):
        notes.append(f"The files differ in length, so only the first {duration:,} samples of each are used.")

    def read(index: Index) -> Array:
        times = slice(*index[0].indices(duration))
        parts = [stream.read((times, slice(None))[: len(stream.shape)]) for stream in streams]
        return np.column_stack(parts)[:, index[1]]

    antennas = sum(stream.shape[1] if len(stream.shape) == 2 else 1 for stream in streams)
    return first._replace(readers={"Y": replace(streams[0], shape=(duration, antennas), read=read)})


def _breaks(segments: Sequence[Segment]) -> list[int]:
    return [segment.first for segment in segments]
