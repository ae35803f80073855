"""The sliding-window receiver of Section II."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from msgamp import checks
from msgamp.api import estimate, finite_array
from msgamp.problem import Array, Estimate


@dataclass(frozen=True)
class Frame:
    """A frame found in a stream.

    Attributes:
        device: Its sender, counted from 0.
        start: Its first interval, counted from 0 at the start of the stream.
        probability: The sender's activity, averaged over the frame.
        channels: Its channel estimates, (L, M).
    """

    device: int
    start: int
    probability: float
    channels: Array


def receive(
    stream: ArrayLike | Iterable[ArrayLike],
    pilots: ArrayLike,
    noise_var: float | None,
    *,
    window: int | None = None,
    step: int | None = None,
    **options: Any,
) -> Iterator[Frame]:
    """Yield each complete frame of a stream once, in memory that does not grow with the stream.

    Args:
        stream: An array (L, time, M), or an iterable of such pieces of any lengths.
        pilots: Φ, (L, N).
        noise_var: σ², or None to learn it in each window.
        window: T; by default 3L.
        step: Δt; by default T − L. At most T − L + 1, or some frames would lie whole in no window.
        **options: As for `msgamp.estimate`.

    >>> from msgamp import Scenario
    >>> truth = Scenario(window=500).draw(seed=1)
    >>> frames = receive(truth.problem(snr=10).y, truth.pilots, noise_var=0.1)
    >>> sorted([frame.device, frame.start] for frame in frames) == truth.frames.tolist()
    True
    """
    pilots = finite_array("pilots", pilots)
    length = len(pilots)
    window = checks.whole("window", 3 * length if window is None else window, low=length)
    step = check_step("step", max(window - length, 1) if step is None else step, window, length)
    if str(options.get("traffic")).lower() == "synchronous":
        raise ValueError("the sliding window is for asynchronous traffic; use estimate() on each slot")
    guard = checks.whole("guard", options.get("guard", 1), low=1)
    support = options.pop("support", None)

    def solve(offset: int, y: Array) -> Estimate:
        part = None if support is None else support[:, offset : offset + y.shape[1]]
        return estimate(y, pilots, noise_var, support=part, **options)

    return find_frames(cut_windows(_pieces(stream, pilots), window, step), solve, length, guard)


def _pieces(stream: Any, pilots: Array) -> Iterator[Any]:
    whole = hasattr(stream, "shape")
    for piece in [stream] if whole else stream:
        piece = piece if hasattr(piece, "shape") else np.asarray(piece)
        # A piece with two axes could be (L, time) or one interval's (L, M).
        if len(piece.shape) not in ((2, 3) if whole else (3,)) or piece.shape[0] != len(pilots):
            raise ValueError(f"the stream must be (L, time, M) and pilots (L, N), not {piece.shape} and {pilots.shape}")
        yield piece


def check_step(name: str, step: Any, window: int, length: int) -> int:
    """Δt as an integer, if every frame then lies whole in some window."""
    step, longest = checks.whole(name, step, low=1), window - length + 1
    if step > longest:
        raise ValueError(f"{name}={step} could miss frames: with T={window} and L={length} it is at most {longest}")
    return step


def cut_windows(pieces: Iterable[Any], window: int, step: int) -> Iterator[tuple[int, Array]]:
    """(offset, y) every `step` intervals, and a last window that ends with the stream."""
    held: Array | None = None  # the latest intervals, at most a window of them
    seen, due, reported = 0, window, 0
    for piece in pieces:
        used = 0
        while used < piece.shape[1]:
            # Slicing first keeps a memory map or an HDF5 data set on its disk.
            part = np.atleast_3d(piece[:, used : used + due - seen])
            if held is not None and part.shape[::2] != held.shape[::2]:
                raise ValueError(f"the stream's (L, M) changes from {held.shape[::2]} to {part.shape[::2]}")
            held = part.copy() if held is None else np.concatenate([held, part], axis=1)[:, -window:]
            used, seen = used + part.shape[1], seen + part.shape[1]
            if seen == due:
                yield seen - window, held
                due, reported = due + step, seen
    if held is not None and seen > reported:
        yield seen - held.shape[1], held


def find_frames(
    windows: Iterable[tuple[int, Array]], solve: Callable[[int, Array], Estimate], length: int, guard: int
) -> Iterator[Frame]:
    """Report each frame from the first window that holds it whole."""
    latest: dict[int, int] = {}
    for offset, y in windows:
        result, found = solve(offset, y), []
        for device in np.flatnonzero(result.active.any(axis=1)).tolist():
            activity = result.activity[device]
            for start in best_starts(activity, length, guard):
                whole = 0 <= start <= len(activity) - length
                # Two windows may differ on a start by a little; what mostly overlaps is the same frame.
                if not whole or offset + start - latest.get(device, -length) <= length // 2:
                    continue
                probability = float(activity[start : start + length].mean())
                if probability > result.threshold:
                    latest[device] = offset + start
                    channels = result.channels[device, start : start + length].copy()
                    found.append(Frame(device, offset + start, probability, channels))
        yield from sorted(found, key=lambda frame: (frame.start, frame.device))


def best_starts(activity: Array, length: int, guard: int) -> list[int]:
    """The starts of the frames, cut ones included, that get the most intervals right on average.

    >>> best_starts(np.array([1, 0, 0.9, 0.4, 1, 0, 0, 1]), length=3, guard=1)
    [-2, 2, 7]
    """
    period = length + guard
    sums = np.cumsum(np.pad(2.0 * activity - 1, (length, length - 1)), dtype=np.float64)
    gains = (sums[length:] - sums[:-length]).tolist()
    best = [0.0] * period
    for index, gain in enumerate(gains):
        best.append(max(best[-1], gain + best[index]))
    starts, index = [], len(gains) - 1
    while index >= 0:
        if best[index + period] > best[index + period - 1]:
            starts.append(index + 1 - length)
            index -= period
        else:
            index -= 1
    return starts[::-1]
