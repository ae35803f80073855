"""Opening a file of named arrays: .mat, HDF5, .npz, .npy, or a table as text.

The format is recognised from the file's first bytes, and not from its name. `open_arrays` lists the variables without
reading their values. Nothing is ever unpickled, so a file cannot run code.
"""

from __future__ import annotations

import gzip
import re
import zipfile
from collections.abc import Iterator, Mapping
from contextlib import contextmanager, suppress
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import IO, Any

import numpy as np

from msgamp.io._tables import is_text, open_table
from msgamp.io.matlab import HEADER_BYTES, has_mat_header, open_hdf5, open_mat
from msgamp.io.samples import FORMATS
from msgamp.io.stored import MOST_VALUES, PARTS, RefusedError, Stored, array_in_file, explaining_read_errors

__all__ = ["MOST_VALUES", "Readers", "RefusedError", "open_arrays", "opener_of"]

#: The variables of a file, by name.
Readers = dict[str, Stored]

_GZIP_SIGNATURE = b"\x1f\x8b\x08"
# The first bytes of files that users mistake for arrays, and the explanation that they get.
_UNREADABLE_SIGNATURES = {
    b"version https://git-lfs": "is only a Git LFS pointer: fetch the file with git lfs pull",
    b"# Created by Octave": "is in Octave's text format: load it there, and save -v7",
    b"Octave-1-": "is in Octave's binary format: load it there, and save -v7",
    b"<!doctype html": "is a web page, as a failed download leaves",
    b"<html": "is a web page, as a failed download leaves",
}
# The type code of a version 4 matrix has four digits: byte order (0 or 1), 0, precision (0 to 5) and class (0 to 2).
_MAX_VERSION_4_TYPE = 1052
# MATLAB's longest name has 63 characters, and a zero byte follows it.
_MAX_VERSION_4_NAME_BYTES = 64
# Five 32-bit integers precede the name.
_VERSION_4_HEADER_BYTES = 20
# NumPy saves None as a pickled array. These bytes of the pickle are a list that holds only None.
_PICKLED_NONE = re.compile(rb"](\x94|q.)Na")


def opener_of(path: Path) -> Any:
    """Return the function that opens the file at `path`, or None if it is not a file of arrays.

    The function returns a context manager that gives the file's variables as `Stored` records.
    """
    import h5py

    with explaining_read_errors(path), path.open("rb") as file:
        head = file.read(HEADER_BYTES)
    _refuse_unreadable(path, head)
    if head.startswith(b"PK\x03\x04"):
        return _open_npz
    if head.startswith(b"\x93NUMPY"):
        return _open_npy
    if head.startswith(b"MATLAB 7.3"):
        return open_hdf5
    if head.startswith(b"MATLAB"):
        return open_mat
    with suppress(OSError):
        if h5py.is_hdf5(path):
            return open_hdf5
    if has_mat_header(head) or _is_version_4(head):
        return open_mat
    if path.suffix[1:].lower() not in FORMATS and is_text(path):  # raw samples may have a header of text
        return open_table
    return None


def _refuse_unreadable(path: Path, head: bytes) -> None:
    """Raise `RefusedError` with advice if the first bytes, `head`, show a known kind of file that cannot be read."""
    if not head:
        raise RefusedError(f"{path} is empty")
    if head.startswith(_GZIP_SIGNATURE):
        with explaining_read_errors(path), gzip.open(path) as unpacked:
            by_octave = b"Octave" in unpacked.read(HEADER_BYTES)
        advice = "by Octave's save -zip: load it there, and save -v7" if by_octave else "as a whole: unpack it first"
        raise RefusedError(f"{path} is gzipped, {advice}")
    for signature, explanation in _UNREADABLE_SIGNATURES.items():
        if head.lstrip().lower().startswith(signature.lower()):
            raise RefusedError(f"{path} {explanation}")


def _is_version_4(head: bytes) -> bool:
    """Return whether `head` looks like the beginning of a .mat file of version 4, which has no signature.

    Such a file begins with its first matrix's type, rows, columns, complex flag, length of name, and name.
    """
    for integer_type in ("<u4", ">u4"):
        type_code, _, _, is_complex, name_bytes = np.frombuffer(head.ljust(_VERSION_4_HEADER_BYTES), integer_type, 5)
        if type_code <= _MAX_VERSION_4_TYPE and is_complex in (0, 1) and 1 < name_bytes <= _MAX_VERSION_4_NAME_BYTES:
            name = head[_VERSION_4_HEADER_BYTES : _VERSION_4_HEADER_BYTES + name_bytes]
            if re.fullmatch(rb"\w+\0", name):
                return True
    return False


@contextmanager
def open_arrays(path: Path) -> Iterator[Readers]:
    """Open a file, and give its variables by name. They can be read until the context ends.

    If two variables have the same name, the last one counts, as in MATLAB's `load`. A complex array that was saved as
    two real ones is also listed under its own name.
    """
    opener = opener_of(path)
    if opener is None:
        raise RefusedError(f"{path} is neither a .mat nor a .npz or .npy file, nor a table of numbers")
    # The context is entered by hand, so that errors in the caller's block are not blamed on the file.
    with explaining_read_errors(path):
        context = opener(path)
        variables = context.__enter__()
    try:
        readers = {}
        with explaining_read_errors(path):
            for variable in variables:
                guarded_read = explaining_read_errors(path)(variable.read)
                readers[variable.name] = replace(variable, read=guarded_read)
        yield _complex_pairs(readers) | readers
    finally:
        context.__exit__(None, None, None)


def _complex_pairs(readers: Mapping[str, Stored]) -> Readers:
    """Return the complex arrays that were saved as two variables of the same shape."""
    by_lower_case = {name.lower(): variable for name, variable in readers.items()}
    pairs = {}
    for name, real in readers.items():
        for complex_name, imaginary_name in _partner_names(name):
            imaginary = by_lower_case.get(imaginary_name.lower())
            if imaginary and imaginary.shape == real.shape and real.is_numeric and imaginary.is_numeric:
                pairs[complex_name] = real.with_imaginary(imaginary, complex_name)
    return pairs


def _partner_names(name: str) -> Iterator[tuple[str, str]]:
    """Yield the names of the complex array and its imaginary part, for each way to read `name` as a real part.

    The forms are Y.I and Y.Q, Y_re and Y_im, or real_Y and imag_Y. Plain I and Q are taken as the parts of Y.

    >>> list(_partner_names("Y_re"))
    [('Y', 'Y_im')]
    """
    for real, imaginary in PARTS:
        as_suffix = re.fullmatch(rf"(.*?)([._]?){real}", name, re.IGNORECASE)
        if as_suffix:
            stem, separator = as_suffix.groups()
            yield stem or "Y", f"{stem}{separator}{imaginary}"
        as_prefix = re.fullmatch(rf"(.*\.|){real}(_?)([^.]+)", name, re.IGNORECASE)
        if as_prefix:
            structs, separator, stem = as_prefix.groups()
            yield structs + stem, f"{structs}{imaginary}{separator}{stem}"


def _describe_npy(name: str, file: IO[bytes]) -> Stored:
    """Read the header of an open .npy file, and describe the array that follows it."""
    if np.lib.format.read_magic(file) == (1, 0):
        shape, is_column_major, dtype = np.lib.format.read_array_header_1_0(file)
    else:
        shape, is_column_major, dtype = np.lib.format.read_array_header_2_0(file)
    if not is_column_major:
        return array_in_file(name, file, file.tell(), shape, dtype)
    reversed_axes = list(reversed(range(len(shape))))
    return array_in_file(name, file, file.tell(), shape[::-1], dtype).transposed(reversed_axes)


@contextmanager
def _open_npy(path: Path) -> Iterator[list[Stored]]:
    """Open a .npy file. Its only array is named Y."""
    with path.open("rb") as file:
        stored = _describe_npy("Y", file)
        if stored.is_numeric and np.prod(stored.shape):
            # Reading the last value reveals a truncated file before any work is done.
            last_value = tuple(slice(count - 1, count) for count in stored.shape)
            stored.read(last_value)
        yield [stored]


@contextmanager
def _open_npz(path: Path) -> Iterator[Iterator[Stored]]:
    """Open a .npz file, which is a zip archive of .npy files."""
    with zipfile.ZipFile(path) as archive:
        yield (_describe_member(archive, member) for member in archive.namelist() if member.endswith(".npy"))


def _describe_member(archive: zipfile.ZipFile, member: str) -> Stored:
    """Describe one array of a .npz file from its header. A saved None counts as an empty array."""
    name = member.removesuffix(".npy")
    if not archive.getinfo(member).file_size:
        return Stored.non_numeric(name, "an empty file")
    with archive.open(member) as file:
        stored = _describe_npy(name, file)
        if stored.shape == () and not stored.is_numeric and _PICKLED_NONE.search(file.read(1024)):
            return Stored.in_memory(name, np.zeros(0))
    return Stored.loaded_whole(name, stored.shape, stored.kind, partial(_load_member, archive, member))


def _load_member(archive: zipfile.ZipFile, member: str) -> Any:
    with archive.open(member) as file:
        return np.lib.format.read_array(file, allow_pickle=False)
