"""`receive`: the frames of a stream, through the sliding window of Section II or as a waveform."""

from __future__ import annotations

from collections.abc import Iterable, Iterator
from dataclasses import replace
from typing import Any

import numpy as np
import scipy
from numpy.typing import ArrayLike

from msgamp import checks
from msgamp._types import Array
from msgamp.algorithms.frame_search import Search
from msgamp.api import estimate
from msgamp.arrays import finite_array, per_device, signal_arrays
from msgamp.dictionaries import FrameStarts
from msgamp.estimates import Estimate
from msgamp.problem import Problem
from msgamp.streams.bursts import Bursts
from msgamp.streams.frames import Frame, check_step, find_frames
from msgamp.streams.reporting import each_frame_once
from msgamp.threads import one_thread
from msgamp.traffic import AsynchronousTraffic, Traffic
from msgamp.windows import cut_windows

# An array with more columns than this is taken to have its axes the wrong way round.
_MOST_ANTENNAS = 512
# The number of samples that are read at once, so that a memory map or an HDF5 data set stays on its disk.
_PIECE_LENGTH = 1 << 16


def receive(
    stream: ArrayLike | Iterable[ArrayLike],
    pilots: ArrayLike,
    noise_var: float | None = None,
    *,
    model: str = "standard",
    window: int | None = None,
    step: int | None = None,
    **options: Any,
) -> Iterator[Frame]:
    """Yield each complete frame of a stream once, in memory that does not grow with the stream.

    Args:
        stream: An array (L, time, M), or an iterable of such pieces of any lengths. For a waveform they are
            (time, M), or (time,) for one antenna.
        pilots: Φ, (L, N).
        noise_var: σ², or None to learn it.
        model: "waveform" for samples as a radio records them, or "standard" for the paper's model.
        window: For the standard model, T; by default 3L.
        step: Δt; by default T − L. At most T − L + 1, or some frames would lie whole in no window.
        **options: For the standard model, as for `msgamp.estimate`. For a waveform: `activity` and `gain`, each a
            scalar or (N,); `frequency_offset` and `fractional_delay`, the largest offsets in cycles per frame and
            in samples; and `threshold`, by default 0.5. The first four are learned unless they are given.

    >>> from msgamp import Waveform
    >>> truth = Waveform(window=600, antennas=4).draw(seed=1)
    >>> frames = receive(truth.problem(snr=10).y[0], truth.pilots, model="waveform")
    >>> sorted([frame.device, frame.start] for frame in frames) == truth.frames.tolist()
    True

    >>> from msgamp import Scenario
    >>> truth = Scenario(window=500).draw(seed=1)
    >>> frames = receive(truth.problem(snr=10).y, truth.pilots, noise_var=0.1)
    >>> sorted([frame.device, frame.start] for frame in frames) == truth.frames.tolist()
    True
    """
    pilots = finite_array("pilots", pilots)
    if checks.choice("model", model, ("standard", "waveform")) == "waveform":
        if window is not None or step is not None:
            raise ValueError("a waveform's receiver chooses its own window and step")
        return _receive_waveform(stream, pilots, noise_var, **options)
    length = len(pilots)
    window = checks.whole("window", 3 * length if window is None else window, low=length)
    step = check_step("step", max(window - length, 1) if step is None else step, window, length)
    traffic = Traffic.of(options.get("traffic", "asynchronous"), pilot_length=length, window=window)
    if "slot" in traffic.traits:
        raise ValueError("the sliding window is for asynchronous traffic; use estimate() on each slot")
    guard = checks.whole("guard", options.get("guard", traffic.guard), low=1)
    support = options.pop("support", None)

    def solve(offset: int, y: Array) -> Estimate:
        part = None if support is None else support[:, offset : offset + y.shape[1]]
        return estimate(y, pilots, noise_var, support=part, **options)

    return find_frames(cut_windows(_pieces(stream, pilots), window, step), solve, length, guard)


def _receive_waveform(
    stream: Any,
    pilots: Array,
    noise_var: float | None,
    *,
    algo: str = "frame_search",
    activity: ArrayLike | None = None,
    gain: ArrayLike | None = None,
    frequency_offset: float | None = None,
    fractional_delay: float | None = None,
    guard: int = 1,
    threshold: float = 0.5,
) -> Iterator[Frame]:
    """Check the arguments at once, and return the generator of the frames."""
    checks.choice("algo for a waveform", algo, ["frame_search"])
    _, pilots = signal_arrays(np.ones((len(pilots), 1)), pilots)
    length, devices = pilots.shape
    pilot_unit = float(abs(pilots.astype(complex)).max())
    if frequency_offset is not None:
        frequency_offset = checks.number("frequency_offset", frequency_offset, 0)
    if fractional_delay is not None:
        fractional_delay = checks.number("fractional_delay", fractional_delay, 0)
    given = {"noise_var": noise_var, "activity": activity, "gain": gain}
    known = Problem(
        y=np.empty(0),
        pilots=np.ascontiguousarray(pilots / pilot_unit, np.complex64),
        noise_var=1.0 if noise_var is None else checks.number("noise_var", noise_var, 0, ends="(]"),
        activity=per_device("activity", 0.01 if activity is None else activity, devices),
        gain=per_device("gain", 1.0 if gain is None else gain, devices) * pilot_unit**2,
        traffic=AsynchronousTraffic(frame_length=length, guard=guard),
        dictionary=FrameStarts(frequency_offset, fractional_delay),
        unknown=tuple(name for name, value in given.items() if value is None),
    )
    known.traffic.check_activity("activity", known.activity.min(), known.activity.max())
    return _waveform_frames(stream, known, pilot_unit, checks.number("threshold", threshold, 0, 1, "()"))


class _ScaledSearch:
    """The frame search on samples in any units. The first samples that are not 0 set a unit that suits float32.

    Attributes:
        unit: That unit.
        end: The number of samples so far.
    """

    def __init__(self, known: Problem) -> None:
        self._known = known
        self._search: Search | None = None
        self.unit = 1.0
        self.end = 0

    def __call__(self, offset: int, y: Array) -> Bursts:
        known = self._known
        y = finite_array(f"the stream from sample {offset} on", y).astype(complex)
        self.end = offset + len(y)
        if len(y) < len(known.pilots) or (self._search is None and not y.any()):
            return Bursts.at([], [], y.shape[1])
        if self._search is None:
            self.unit = float(abs(y).max())
            scaled = replace(known, y=y[None], noise_var=known.noise_var / self.unit**2, gain=known.gain / self.unit**2)
            self._search = Search(scaled)
        with one_thread():
            return self._search(offset, (y / self.unit).astype(np.complex64))


def _waveform_frames(stream: Any, known: Problem, pilot_unit: float, threshold: float) -> Iterator[Frame]:
    """Yield the complete frames whose probability is above `threshold`, in the units of the stream."""
    length = len(known.pilots)
    search = _ScaledSearch(known)
    for found in each_frame_once(_sample_pieces(stream), search, length):
        probabilities = scipy.special.expit(found.odds)
        channels = found.channels * np.float64(search.unit / pilot_unit)
        is_complete = (found.start >= 0) & (found.start + length <= search.end)
        for index in np.flatnonzero(is_complete & (probabilities > threshold)):
            yield Frame(
                device=int(found.device[index]),
                start=int(found.start[index]),
                probability=float(probabilities[index]),
                channels=channels[index],
                frequency_offset=float(found.turns[index]),
                fractional_delay=float(found.lag[index]),
            )


def _sample_pieces(stream: Any) -> Iterator[Array]:
    """Yield a waveform as short arrays (1, time, M)."""
    is_list_of_numbers = isinstance(stream, list) and stream and np.isscalar(stream[0])
    is_one_piece = hasattr(stream, "shape") or is_list_of_numbers
    for piece in [stream] if is_one_piece else stream:
        if not hasattr(piece, "shape"):
            piece = np.asarray(piece)
        if len(piece.shape) == 3 and piece.shape[0] == 1:
            piece = piece[0]
        if len(piece.shape) not in (1, 2) or piece.shape[1:] > (_MOST_ANTENNAS,):
            raise ValueError(f"a waveform must be (time, M) with at most {_MOST_ANTENNAS} antennas, not {piece.shape}")
        for first in range(0, piece.shape[0], _PIECE_LENGTH):
            part = np.asarray(piece[first : first + _PIECE_LENGTH])
            yield part.reshape(1, len(part), -1)


def _pieces(stream: Any, pilots: Array) -> Iterator[Any]:
    """Yield the pieces of a stream of the standard model, with their shapes checked."""
    is_one_piece = hasattr(stream, "shape")
    # Among several pieces, one with two axes could be (L, time) as well as one interval's (L, M).
    allowed_axes = (2, 3) if is_one_piece else (3,)
    for piece in [stream] if is_one_piece else stream:
        if not hasattr(piece, "shape"):
            piece = np.asarray(piece)
        if len(piece.shape) not in allowed_axes or piece.shape[0] != len(pilots):
            raise ValueError(f"the stream must be (L, time, M) and pilots (L, N), not {piece.shape} and {pilots.shape}")
        yield piece
