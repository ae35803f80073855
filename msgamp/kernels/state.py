"""The arrays that the engine's kernels work on.

Columns c run over (m, t), t fastest, and a device's row is contiguous. Real and imaginary parts
lie in separate rows, so that loops vectorise without shuffles and a complex product is one real
BLAS call. Units are chosen so that σ² = 1 and every pilot has norm 1, whatever the user's are.
"""

from __future__ import annotations

import math
import threading
from typing import Any, NamedTuple

import numpy as np

from msgamp._support.types import Array
from msgamp.kernels.elementary import f32
from msgamp.kernels.jit import fixed_types, inlined, kernel
from msgamp.problem import Problem

# Eight vectors of AVX-512, the most that one turn of a compiled loop handles.
_GUARD_BYTES = 512
#: A device's mean is left as it is while Σ_c (|ĥ|² + |ĥ⁺|²) / Qr < NEGLIGIBLE · L / N. All such rows
#: together then hold less than this fraction of the interference and noise in one column.
NEGLIGIBLE = 1e-4
#: The highest β‖φ‖²/σ² and |y|²/σ² that float32 can work with; beyond it σ² is raised.
HIGHEST_SNR = 1e14
# Pilots whose |Φ_ln|² vary less than this along l count as constant-modulus: float32 rounding.
_SAME_MODULUS = 2e-6
# A workspace with up to so many entries of H is kept for the next run.
_KEPT_ENTRIES = 1 << 20
#: The entries of `State.counts`: the devices that were proposed for and committed, the commits of blocks, and those
#: since the last commit of everyone.
PROPOSED, COMMITTED, COMMITS, PARTIAL_COMMITS = range(4)


class State(NamedTuple):
    """The state that lasts from block to block, with C = T·M columns. R is 1 for constant-modulus pilots, else L."""

    pilots: Array  # Φᵀ, (N, 2, L)
    power: Array  # |Φ|², (N, L); empty for constant modulus
    gain: Array  # β at each access point, (N, A). Each point has C/A consecutive columns
    scale: Array  # the user's units per unit of ĥ, (N,)
    mean: Array  # ĥ, (N, 2, C)
    variance: Array  # v, (N, C)
    innovation: Array  # y − Φĥ + O, which is ŝ (Qp + σ²), (2L, C)
    onsager: Array  # O, (2L, C)
    interference: Array  # Qp, (R, C)
    noise: Array  # σ² in each column, which is 1 except behind a quantiser, (C,)
    counts: Array  # see `PROPOSED`, (4,)
    remembered: Array  # the number of commits when the device's block last had its share of O kept, (N,)
    last_onsager: Array  # the last block's share of O, if kept, (2L, C)
    last_interference: Array  # and its share of Qp, (R, C)
    activity: Array  # (N, T)
    detected: Array  # whether the activity passes the threshold at any t, (N,)
    residuals: Array  # (20), (N,)
    nonzero: Array  # whether ĥ has ever moved, (N,)
    progress: Array  # Σ_n |change of ĥ|² and Σ_n |ĥ|² since last cleared, for (18), (2, C)
    threshold: np.float32
    negligible: np.float32


class Tile(NamedTuple):
    """Scratch space for the B devices that are worked on at once, small enough to stay in the cache."""

    pilots: Array  # (B, 2, 2L)
    power: Array  # (B, L)
    pseudo: Array  # r, (B, 2, C)
    precision: Array  # 1/Qr, (B, C)
    shrink: Array  # g, (B, C)
    offset: Array  # ln(Qr / (Qr + β)), (B, C)
    twin: Array  # which row of the three above serves each device, (B,)
    llr: Array  # (B, M, T)
    probability: Array  # π, (B, M, T)
    weight: Array  # 1 / (Qp + σ²), (R, C)
    score: Array  # ŝ, (2L, C)
    gained: Array  # q_new / (Qp + σ²), (R, C)
    lost: Array  # the block's part of O or of the kept share, (R, C)


class Proposal(NamedTuple):
    """A block's beliefs, between their computation and their commit."""

    movers: Array  # the devices whose mean is not negligible, (N,)
    moving: Array  # how many there are, (1,)
    steps: Array  # their ĥ⁺ − ĥ, (N, 2, C)
    variance: Array  # v⁺ in the block's order, (N, C)
    q_old: Array  # Σ |Φ|² v, (R, C)
    q_new: Array  # Σ |Φ|² v⁺, (R, C)
    image: Array  # Φ (ĥ⁺ − ĥ), (2L, C)
    columns: Array  # scratch space for the damping and its two norms, (3, C)


class _Spare(threading.local):
    """The arrays that this thread's last run left behind."""

    sizes: tuple[int, ...] = ()
    arrays: tuple[dict[str, Array], Tile, Proposal] | None = None

    def take(self, sizes: tuple[int, ...]) -> tuple[dict[str, Array], Tile, Proposal] | None:
        """Return those arrays if they have these sizes. Either way, they are no longer spare."""
        arrays = self.arrays
        self.arrays = None
        return arrays if sizes == self.sizes else None


_spare = _Spare()


class Workspace:
    """A state and its scratch arrays, at line 1: ĥ = 0, v = ρβ (an oracle: ξβ), O = 0.

    Fresh pages cost as much as an iteration, so `release` keeps a small workspace for the thread's next run.
    """

    tile: Tile
    proposal: Proposal
    #: The variance, in the problem's units, that is 1 in those of the state.
    unit: float

    def __init__(self, problem: Problem, *, tile: int, oracle: bool) -> None:
        devices, length, window, _ = problem.shape
        pilots = aligned(devices, 2, length)
        norms = np.empty(devices)
        constant_modulus = normalise_pilots(np.array(problem.pilots, np.complex64, order="C"), pilots, norms)
        self._sizes = (*problem.shape, tile, 1 if constant_modulus else length)
        self._arrays = _spare.take(self._sizes) or _allocate(*self._sizes)
        large, self.tile, self.proposal = self._arrays

        received = problem.gain.reshape(devices, -1) * norms[:, None] ** 2
        y = np.array(problem.y, np.complex64, order="C")
        peak = float(np.abs(y.view(f32)).max()) ** 2
        noise_var = max(problem.noise_var, max(peak, received.max()) / HIGHEST_SNR)
        self.unit = noise_var
        self.state = state = State(
            pilots=pilots,
            power=np.empty((0, length), f32) if constant_modulus else (pilots**2).sum(axis=1),
            gain=(received / noise_var).astype(f32, order="C"),
            scale=noise_var**0.5 / norms,
            counts=np.zeros(4, np.int64),
            remembered=np.full(devices, -1),
            activity=aligned(devices, window),
            detected=np.zeros(devices, bool),
            residuals=np.zeros(devices),
            nonzero=np.zeros(devices, bool),
            threshold=f32(problem.threshold),
            negligible=f32(NEGLIGIBLE * min(length / devices, 1)),
            **large,
        )
        support = np.array(problem.true_support() if oracle else [[]], bool, order="C")
        _initialise(state, y, noise_var**-0.5, np.array(problem.activity, f32), support)

    def release(self) -> None:
        """Give up the arrays. `state.mean` stays as it is until this thread makes another workspace."""
        if self.state.variance.size <= _KEPT_ENTRIES:
            _spare.sizes = self._sizes
            _spare.arrays = self._arrays
        del self._arrays, self.state, self.tile, self.proposal


def aligned(*shape: int, dtype: Any = f32) -> Array:
    """Return an empty array that starts on a cache line, and has `_GUARD_BYTES` of unused memory on both sides.

    Every array that a kernel writes in a vectorised loop must come from here. Such a loop first tests whether its
    arrays lie within a few vectors of each other, and if so runs a scalar version, which adds in another order.
    Without the guards, results would depend on where the arrays happen to lie.
    """
    size = math.prod(shape)
    item_bytes = np.dtype(dtype).itemsize
    buffer = np.empty(size + (2 * _GUARD_BYTES + 64) // item_bytes, dtype)
    first = (_GUARD_BYTES + -_address(buffer) % 64) // item_bytes
    return buffer[first : first + size].reshape(shape)


def aligned_copy(values: Array) -> Array:
    """Return a copy of `values` in an array from `aligned`."""
    copy = aligned(*values.shape, dtype=values.dtype)
    copy[...] = values
    return copy


@kernel
def _address(array: Array) -> int:
    return array.ctypes.data


def _allocate(
    devices: int, length: int, window: int, antennas: int, tile: int, rows: int
) -> tuple[dict[str, Array], Tile, Proposal]:
    """Return the fields of a `State` that can be reused, a tile and a proposal, all uninitialised."""
    columns = window * antennas
    large = {
        "mean": aligned(devices, 2, columns),
        "variance": aligned(devices, columns),
        "noise": aligned(columns),
        "progress": aligned(2, columns),
        **{name: aligned(2 * length, columns) for name in ("innovation", "onsager", "last_onsager")},
        **{name: aligned(rows, columns) for name in ("interference", "last_interference")},
    }
    scratch = Tile(
        pilots=aligned(tile, 2, 2 * length),
        power=aligned(tile, length),
        pseudo=aligned(tile, 2, columns),
        twin=np.empty(tile, np.int64),
        score=aligned(2 * length, columns),
        **{name: aligned(tile, columns) for name in ("precision", "shrink", "offset")},
        **{name: aligned(tile, antennas, window) for name in ("llr", "probability")},
        **{name: aligned(rows, columns) for name in ("weight", "gained", "lost")},
    )
    proposal = Proposal(
        movers=np.empty(devices, np.int64),
        moving=np.zeros(1, np.int64),
        steps=aligned(devices, 2, columns),
        variance=aligned(devices, columns),
        q_old=aligned(rows, columns),
        q_new=aligned(rows, columns),
        image=aligned(2 * length, columns),
        columns=aligned(3, columns),
    )
    return large, scratch, proposal


@kernel
def normalise_pilots(source: Array, pilots: Array, norms: Array) -> bool:
    """Fill `pilots` and `norms` from Φ (L, N), and say whether each pilot has a constant modulus."""
    length, devices = source.shape
    norms[:] = 0
    for row in range(length):
        for n in range(devices):
            norms[n] += np.float64(source[row, n].real) ** 2 + np.float64(source[row, n].imag) ** 2

    highest_power = f32((1 + _SAME_MODULUS) / length)
    constant_modulus = True
    for n in range(devices):
        norms[n] = np.sqrt(norms[n])
        # Norms that differ by rounding alone are made equal, so that their devices share work.
        if abs(norms[n] - norms[0]) <= norms[0] * _SAME_MODULUS / 4:
            norms[n] = norms[0]
        inverse = 1 / norms[n]
        for row in range(length):
            pilots[n, 0, row] = source[row, n].real * inverse
            pilots[n, 1, row] = source[row, n].imag * inverse
        for row in range(length):
            constant_modulus &= pilots[n, 0, row] ** 2 + pilots[n, 1, row] ** 2 <= highest_power
    return constant_modulus


@fixed_types
@kernel
def _initialise(state: State, y: Array, unit: float, activity: Array, support: Array) -> None:
    """Carry out line 1. `unit` turns y into units of the noise; `support` is empty but for an oracle."""
    length, window, antennas = y.shape
    antennas_per_point = antennas // state.gain.shape[1]
    variance = state.variance
    interference = state.interference
    state.mean.reshape(-1)[:] = 0
    state.onsager.reshape(-1)[:] = 0
    state.noise[:] = 1
    interference[:] = 0
    for n in range(len(variance)):
        for m in range(antennas):
            gain = state.gain[n, m // antennas_per_point]
            for t in range(window):
                variance[n, m * window + t] = activity[n] * gain
            if support.size:
                for t in range(window):
                    variance[n, m * window + t] = gain * support[n, t]
        for row in range(len(interference)):
            power = state.power[n, row] if len(state.power) else f32(1 / length)
            for c in range(window * antennas):
                interference[row, c] += power * variance[n, c]
    for row in range(length):
        for m in range(antennas):
            real = state.innovation[row, m * window :]
            imaginary = state.innovation[length + row, m * window :]
            for t in range(window):
                real[t] = y[row, t, m].real * unit
                imaginary[t] = y[row, t, m].imag * unit


@inlined
def read_row(mean: Array, scale: Array, device: int, row: Array) -> None:
    """Write ĥ of a device, in the user's units, to `row` (T, M)."""
    window, antennas = row.shape
    unit = f32(scale[device])
    for m in range(antennas):
        real = mean[device, 0, m * window :]
        imaginary = mean[device, 1, m * window :]
        for t in range(window):
            row[t, m] = complex(real[t] * unit, imaginary[t] * unit)


@kernel
def read_channels(mean: Array, scale: Array, devices: Array, places: Array, channels: Array) -> None:
    """Write ĥ of `devices` to the rows `places` of `channels` (·, T, M)."""
    for i, n in enumerate(devices):
        read_row(mean, scale, n, channels[places[i]])
