"""Reading a user's pilot matrix Φ from a file, which is given as FILE or as FILE:VARIABLE."""

from __future__ import annotations

from pathlib import Path

import numpy as np

from msgamp._types import Array
from msgamp.arrays import finite_array, signal_arrays
from msgamp.io.files import open_arrays
from msgamp.io.stored import RefusedError
from msgamp.io.variables import find, is_real, joined_parts


def split_variable(reference: str) -> tuple[Path, str | None]:
    """Split FILE or FILE:VARIABLE into the path and the variable's name, which is None if it is not given."""
    file, _, name = reference.rpartition(":")
    # A colon can also follow a drive letter, or be part of a file's name.
    if "." in file and not Path(reference).exists():
        return Path(file).expanduser(), name
    return Path(reference).expanduser(), None


def read_matrix(reference: str, name: str | None = None) -> Array:
    """Return the pilots in FILE or FILE:VARIABLE as they are stored, which may be L × N or N × L.

    If neither `reference` nor `name` gives the variable, it is the one called Phi or pilots, or else the only matrix.
    """
    path, name_in_reference = split_variable(reference)
    with open_arrays(path) as readers:
        stored = find("Phi", name_in_reference or name, readers, usual=["pilots"], advice=f"{path}:NAME")
        matrices = [variable for variable in readers.values() if _is_matrix(variable.shape)]
        if len(matrices) == 3:
            # A matrix that was saved as two parts is listed three times: first joined, and then each part.
            joined, real, imaginary = matrices
            if joined.kind == "c" and joined.shape == real.shape and is_real(real) and is_real(imaginary):
                matrices = [joined]
        if stored is None:
            if len(matrices) != 1:
                raise RefusedError(f"{path} holds {', '.join(readers) or 'nothing'}: name the pilots as {path}:NAME")
            stored = matrices[0]
        stored = joined_parts(stored, axes=2)
        return finite_array(f"the pilots in {path}", stored())


def _is_matrix(shape: tuple[int, ...]) -> bool:
    """Return whether at least two axes are longer than 1. MATLAB saves scalars and vectors with two axes too."""
    return sum(length > 1 for length in shape) > 1


def read_pilots(reference: str, shape: tuple[int, int] | None = None) -> Array:
    """Return the checked pilots Φ (L, N) from FILE or FILE:VARIABLE.

    If `shape` is given, the stored matrix must have that shape or its transpose.
    """
    pilots = read_matrix(reference)
    if shape and pilots.shape != shape and pilots.shape == shape[::-1]:
        pilots = pilots.T
    if pilots.ndim != 2 or (shape and pilots.shape != shape):
        advice = f"give L={min(pilots.shape)} N={max(pilots.shape)}" if pilots.ndim == 2 else "they must be L × N"
        raise ValueError(f"the pilots in {reference} are {' × '.join(map(str, pilots.shape))}: {advice}")
    return checked_pilots(pilots)


def checked_pilots(pilots: Array) -> Array:
    """Return the pilots (L, N) after the checks that the receivers make: all are finite, and none is all zero."""
    placeholder_signal = np.ones((len(pilots), 1))
    _, pilots = signal_arrays(placeholder_signal, pilots)
    return pilots
