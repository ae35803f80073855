"""The cost of receiving a waveform."""

from __future__ import annotations

from collections.abc import Iterator
from functools import partial
from typing import Any

import numpy as np

from campaigns.benchmark import Measure
from campaigns.benchmark._trials import peak_bytes, timed
from msgamp import Waveform, receive
from msgamp.streams.correlation import bank, energies

_PIECE = 1000


def waveform() -> Iterator[Measure]:
    truth = Waveform(window=5000, antennas=4, activity=(0.03, 0.03), cut_frames=False).draw()
    y = truth.problem(snr=0).y[0]
    told = {"noise_var": 1.0, "activity": 0.03, "gain": 1.0, "frequency_offset": 0, "fractional_delay": 0}

    def listen(repeats: Any, **known: Any) -> int:
        return sum(1 for _ in receive((y for _ in range(repeats)), truth.pilots, model="waveform", **known))

    def filter_bank(unused: Any) -> None:
        for first in range(0, len(y), _PIECE):
            energies(bank(truth.pilots, y[first : first + _PIECE]))

    runs: dict[str, Any] = {"bank": (filter_bank, [1] * 10), "told": (partial(listen, **told), [1])}
    runs |= {"untold": (listen, [1]), "long": (partial(listen, **told), [10])}
    seconds = timed(runs, 3)
    yield Measure("matched-filter bank, µs per sample", 1e6 * float(np.median(seconds["bank"])) / len(y))
    yield Measure("frame_search / bank", float(np.median(seconds["told"] / seconds["bank"])), 20)
    yield Measure("the same with nothing told", float(np.median(seconds["untold"] / seconds["bank"])))
    yield Measure("frame_search: time at 10 × the length", float(np.median(seconds["long"] / seconds["told"])), 11)
    short, long = (peak_bytes(partial(listen, repeats)) for repeats in (1, 10))
    yield Measure("frame_search: memory at 10 × the length", long / short, 1.1, f"{long / 1e6:.1f} MB")
