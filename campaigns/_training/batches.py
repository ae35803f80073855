"""Batches of draws as NumPy arrays.

A training draw is a trial of the same model and seed as a campaign's, with a number that no campaign reaches. So it
shares whatever is fixed for the seed, such as the codebook, and all its other random numbers are independent.
"""

from __future__ import annotations

import dataclasses
import sys
from collections.abc import Iterator, Mapping, Sequence
from typing import Any

import numpy as np

from campaigns._cells.cell import Cell
from campaigns._errors import ConfigError, refusing
from msgamp import checks
from msgamp._types import Array
from msgamp.sampling import is_weighted
from msgamp.threads import one_thread

Batch = dict[str, Array]

# Draw i of stream s is trial number (s + 1) · this + i. A campaign has at most 1e12 trials.
_DRAWS_PER_STREAM = 1 << 44
# So that trial numbers fit into 64 bits, users' streams are below this. Workers of a DataLoader take further ones.
_STREAMS = 1 << 16


class TrainingBatches:
    """Endless batches of draws; see `training_batches`. Batch number i is always the same."""

    def __init__(self, cells: Sequence[Cell], size: int, stream: int) -> None:
        with refusing():
            self._size = checks.whole("size", size, low=1, high=1e9)
            self._stream = checks.whole("stream", stream, high=_STREAMS - 1)
        if any(is_weighted(cell.settings) for cell in cells):
            raise ConfigError("training draws are not weighted: leave out sampling=importance")
        self._cells = cells
        self._next_number = 0
        _check_shapes([_sample(cell, _DRAWS_PER_STREAM) for cell in cells])

    def __len__(self) -> int:
        """Return the number of different batches, which is far more than any training uses."""
        return _DRAWS_PER_STREAM // self._size

    def __getitem__(self, number: int) -> Batch:
        if not 0 <= number < len(self):
            raise IndexError(f"batches are numbered from 0 to {len(self) - 1}, not {number}")
        return self.draws(int(number) * self._size, self._size)

    def __iter__(self) -> TrainingBatches:
        return self

    def __next__(self) -> Batch:
        """Return the next batch. In a DataLoader's worker, which has a copy of this object, it is that worker's own."""
        first = self._next_number * self._size
        self._next_number += 1
        worker = sys.modules["torch"].utils.data.get_worker_info() if "torch" in sys.modules else None
        if worker is not None:  # its seed differs from those of all other workers and epochs
            first += (worker.seed + 1) * _STREAMS * _DRAWS_PER_STREAM
        return self.draws(first, self._size)

    def draws(self, first: int, count: int) -> Batch:
        """Return the draws number `first` to `first` + `count` − 1 of the stream."""
        offset = (self._stream + 1) * _DRAWS_PER_STREAM
        numbers = range(first, first + count)
        with one_thread():
            samples = [_sample(self._cells[number % len(self._cells)], offset + number) for number in numbers]
        names = dict.fromkeys(name for sample in samples for name in sample)
        return {name: _stacked([sample.get(name) for sample in samples]) for name in names}


def _sample(cell: Cell, trial: int) -> dict[str, Any]:
    """Return the values of one draw, by name."""
    draw = cell.draw(trial)
    problem = draw.problem(cell.snr)
    sample = {
        "y": problem.y,
        "pilots": problem.pilots,
        "channels": draw.channels,
        "active": draw.support,
        "gain": problem.gain,
        "activity": problem.activity,
        "noise_var": problem.noise_var,
        "snr": cell.snr,
    }
    for name, value in _leaves(problem.side_info):
        sample[f"side_info_{name}" if name in sample else name] = value
    sample.update(_leaves(problem.observations, "observation_"))
    sample.update(_leaves(draw.truth, "truth_"))
    return sample


def _leaves(values: Mapping[str, Any], prefix: str = "") -> Iterator[tuple[str, Any]]:
    """Yield the values within nested mappings and dataclasses. Their names are joined by underscores."""
    for name, value in values.items():
        if dataclasses.is_dataclass(value) and not isinstance(value, type):
            value = {each.name: getattr(value, each.name) for each in dataclasses.fields(value)}
        if isinstance(value, Mapping):
            yield from _leaves(value, f"{prefix}{name}_")
        else:
            yield f"{prefix}{name}", value


def _stacked(values: list[Any]) -> Array:
    """Return one value of each draw as an array. If their shapes differ, it is an array of objects."""
    try:
        return np.array(values)
    except ValueError:
        return np.fromiter(values, object)


def _check_shapes(samples: Sequence[dict[str, Any]]) -> None:
    """Raise ConfigError unless the draws of all cells can share a batch."""
    for name in ("y", "pilots", "channels", "gain"):
        shapes = sorted({sample[name].shape for sample in samples})
        if len(shapes) > 1:
            raise ConfigError(f"{name} has the shapes {shapes[0]} and {shapes[1]} in this sweep, but a batch needs one")
