"""The commit, which moves the state towards a block's proposal. Line numbers refer to the paper's Algorithm 1.

With the damping d, and with q_old = |Φ|² v and q_new = |Φ|² v⁺ summed over the block alone, in each column:

    ĥ ← ĥ + d (ĥ⁺ − ĥ),        v ← v + d (v⁺ − v),
    Qp ← Qp + d (q_new − q_old)                              line 8
    O ← O + d (q_new ŝ − O q_old / Qp)                       line 9

For a block of all devices and d = 1, the last is GAMP's O = Qp ŝ. For a smaller block, it replaces only the block's
part of O. The line as printed would apply all of Qp ŝ, although the other devices have never seen that ŝ.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from msgamp._support.types import Array
from msgamp.kernels.beliefs import gather_pilots
from msgamp.kernels.elementary import f32
from msgamp.kernels.jit import called_on_disjoint_arrays, inlined
from msgamp.kernels.products import multiply
from msgamp.kernels.state import COMMITS, COMMITTED, PARTIAL_COMMITS, Proposal, State, Tile

# The adaptive rule's constants, from a search over SNR, load, N, M and gain spread.
_LONGEST_STEP = f32(0.9)
_OVER_RELAXATION = f32(1.2)
_SHORTEST_STEP = f32(0.1)
# Damped values decay geometrically. In units of the noise these are nothing, and denormals are slow.
_TINY_MEAN = f32(1e-12)
_TINY_VARIANCE = f32(1e-20)
# Half the spacing of float32 at 1, which is the size of the noise.
_BELOW_ROUNDING = f32(6e-8)
# Columns are skipped in chunks of so many, which keeps the loops over the others vectorised.
_CHUNK = 32
# Starting those loops anew costs as much as this many columns, so a shorter gap is not skipped.
_LEAST_GAP = 96


class Damping(NamedTuple):
    """How d is chosen: by the adaptive rule, or else as the fixed `factor`."""

    adaptive: bool
    factor: float

    @classmethod
    def of(cls, option: float | str) -> Damping:
        return cls(True, 0.0) if option == "adaptive" else cls(False, float(option))


@inlined
def _project_steps(state: State, tile: Tile, proposal: Proposal) -> None:
    """Compute Φ (ĥ⁺ − ĥ), over the devices that move."""
    count = proposal.moving[0]
    image = proposal.image
    if count == 0:
        image[:] = 0
    for first in range(0, count, len(tile.pilots)):
        last = min(first + len(tile.pilots), count)
        gather_pilots(state, proposal.movers[first:last], tile)
        multiply(tile.pilots[: last - first], proposal.steps[first:last], image, True, first > 0)


@inlined
def _adapt_damping(state: State, proposal: Proposal, damping: Array, may_reject: bool) -> None:
    """Set each column's d = min(0.9, 1.2 / λ), with λ = ‖Φ Δ‖² / Σ_n ‖φ_n Δ_n‖² for the steps Δ = ĥ⁺ − ĥ.

    Each device steps as if the others stood still. λ is how far they overshoot together, so d = 1/λ
    minimises a quadratic cost along Δ, and d > 2/λ raises it.

    A very short step spreads one device's signal over the thousands that resemble it, and so hides the
    device from the pass that comes next. With `may_reject`, such a column stays as it is.
    """
    steps = proposal.steps
    image = proposal.image
    apart = proposal.columns[1]
    together = proposal.columns[2]
    for c in range(len(damping)):
        apart[c] = together[c] = _TINY_VARIANCE
    for k in range(proposal.moving[0]):
        for c in range(len(damping)):
            apart[c] += steps[k, 0, c] * steps[k, 0, c] + steps[k, 1, c] * steps[k, 1, c]
    for row in range(len(image)):
        for c in range(len(damping)):
            together[c] += image[row, c] * image[row, c]
    for c in range(len(damping)):
        step = min(_LONGEST_STEP, _OVER_RELAXATION * apart[c] / together[c])
        damping[c] = f32(0) if may_reject and step < _SHORTEST_STEP else step
    for c in range(len(damping)):
        if damping[c] == 0:
            state.progress[0, c] = np.inf  # the stop rule must not take a rejected step for convergence


@inlined
def _move_devices(state: State, proposal: Proposal, block: Array, damping: Array) -> None:
    """Update ĥ and v, and the sums for the stop rule (18)."""
    mean = state.mean
    variance = state.variance
    progress = state.progress
    steps = proposal.steps
    for k in range(proposal.moving[0]):
        n = proposal.movers[k]
        state.nonzero[n] = True
        unit = f32((state.scale[n] / state.scale[0]) ** 2)
        for part in range(2):
            for c in range(len(damping)):
                step = damping[c] * steps[k, part, c]
                value = mean[n, part, c] + step
                mean[n, part, c] = f32(0) if abs(value) < _TINY_MEAN else value
                progress[0, c] += unit * step * step
                progress[1, c] += unit * value * value
    for i, n in enumerate(block):
        for c in range(len(damping)):
            value = (f32(1) - damping[c]) * variance[n, c] + damping[c] * proposal.variance[i, c]
            variance[n, c] = _TINY_VARIANCE if value < _TINY_VARIANCE else value


@inlined
def _lies_within_last(state: State, block: Array) -> bool:
    """Return whether `block` lies within the previous block, and that block's part of O was stored."""
    for n in block:  # noqa: SIM110 (Numba compiles no generator expression)
        if state.remembered[n] != state.counts[COMMITS]:
            return False
    return True


@inlined
def _move_interference(
    state: State, tile: Tile, proposal: Proposal, damping: Array, everyone: bool, nested: bool
) -> None:
    """Update Qp, and compute the factors of line 9: `gained` = q_new / (Qp + σ²) and `lost` = q_old / Qp."""
    interference = state.interference
    last = state.last_interference
    for row in range(len(interference)):
        pool = last[row] if nested else interference[row]
        for c in range(len(damping)):
            q_old = proposal.q_old[row, c]
            tile.gained[row, c] = proposal.q_new[row, c] * tile.weight[row, c]
            tile.lost[row, c] = f32(1) if everyone else q_old / (max(pool[c], q_old) + _TINY_VARIANCE)
        for c in range(len(damping)):
            d = damping[c]
            q_old = proposal.q_old[row, c]
            last[row, c] = (f32(1) - d) * q_old + d * proposal.q_new[row, c]
            # An update of everyone sums Qp afresh, which removes the rounding errors of the partial updates.
            others = f32(0) if everyone else max(interference[row, c] - q_old, f32(0))
            interference[row, c] = others + last[row, c]


@inlined
def _move_observations(state: State, tile: Tile, image: Array, damping: Array) -> None:
    """Update O by line 9, and with it y − Φĥ + O."""
    innovation = state.innovation
    onsager = state.onsager
    for part in range(len(innovation)):
        row = part % len(tile.gained)
        for c in range(len(damping)):
            change = damping[c] * (tile.gained[row, c] * innovation[part, c] - tile.lost[row, c] * onsager[part, c])
            onsager[part, c] += change
            innovation[part, c] += change - damping[c] * image[part, c]


@inlined
def _mark_changing_columns(tile: Tile, proposal: Proposal, changes: Array) -> None:
    """Set `changes` (C,) to 0 where one device's commit would change O and y − Φĥ + O by less than rounding, else to 1.

    In a long window that is nearly everywhere, since a device has neither a mean nor a variance outside its frames.
    """
    step = proposal.steps[0]
    moves = proposal.moving[0] > 0
    for c in range(len(changes)):
        is_still = abs(step[0, c]) + abs(step[1, c]) < _BELOW_ROUNDING
        changes[c] = f32(0) if is_still or not moves else f32(1)
    for row in range(len(tile.gained)):
        for c in range(len(changes)):
            is_still = tile.gained[row, c] + tile.lost[row, c] < _BELOW_ROUNDING
            changes[c] = changes[c] if is_still else f32(1)


@inlined
def _has_any(flags: Array, chunk: int) -> bool:
    """Return whether one of the `_CHUNK` flags from `chunk` on is set."""
    total = f32(0)
    for c in range(chunk, min(chunk + _CHUNK, len(flags))):
        total += flags[np.uint64(c)]
    return bool(total > 0)


@inlined
def _move_observations_for_one(state: State, tile: Tile, proposal: Proposal) -> None:
    """Do as `_move_observations` for the tile's one device, in those runs of columns that change."""
    changes = proposal.columns[1]
    _mark_changing_columns(tile, proposal, changes)
    first = end = 0
    for chunk in range(0, len(changes), _CHUNK):
        if not _has_any(changes, chunk):
            continue
        if end == 0 or chunk - end >= _LEAST_GAP:
            _move_columns_for_one(state, tile, proposal, first, end)
            first = chunk
        end = min(chunk + _CHUNK, len(changes))
    _move_columns_for_one(state, tile, proposal, first, end)


@called_on_disjoint_arrays
def _move_columns_for_one(state: State, tile: Tile, proposal: Proposal, first: int, end: int) -> None:
    """Update the columns `first` … `end` − 1. Φ (ĥ⁺ − ĥ) is so cheap here that storing it would double the cost."""
    if first == end:
        return
    innovation = state.innovation
    onsager = state.onsager
    steps = proposal.steps
    moves = f32(proposal.moving[0])
    for part in range(len(innovation)):
        row = part % len(tile.gained)
        real_weight = moves * tile.pilots[0, 0, part]
        imaginary_weight = moves * tile.pilots[0, 1, part]
        for c in range(np.uint64(first), np.uint64(end)):
            value = innovation[part, c]
            change = tile.gained[row, c] * value - tile.lost[row, c] * onsager[part, c]
            onsager[part, c] += change
            innovation[part, c] = value + change - real_weight * steps[0, 0, c] - imaginary_weight * steps[0, 1, c]


@called_on_disjoint_arrays
def _move_observations_remembering(state: State, tile: Tile, image: Array, damping: Array, nested: bool) -> None:
    """Do as `_move_observations`, and store the block's part of O. A `nested` block takes its own part from that.

    O q_old / Qp is only an estimate of a block's part. Over a shrinking pass, its errors would add up.
    """
    innovation = state.innovation
    onsager = state.onsager
    share = state.last_onsager
    for part in range(len(innovation)):
        row = part % len(tile.gained)
        for c in range(len(damping)):
            pool = share[part, c] if nested else onsager[part, c]
            old = tile.lost[row, c] * pool
            value = innovation[part, c]
            change = damping[c] * (tile.gained[row, c] * value - old)
            share[part, c] = old + change
            onsager[part, c] += change
            innovation[part, c] = value + change - damping[c] * image[part, c]


@inlined
def commit(state: State, tile: Tile, proposal: Proposal, block: Array, damping: Damping) -> None:
    """Move the state towards the proposal. A single device cannot overshoot, and is never damped."""
    single = len(block) == 1
    everyone = len(block) == len(state.gain)
    nested = _lies_within_last(state, block)
    remember = nested or (damping.adaptive and not single and not everyone)
    per_column = proposal.columns[0]
    per_column[:] = 1 if single else damping.factor
    if remember or not single:
        _project_steps(state, tile, proposal)
    if damping.adaptive and not single:
        # Only between passes: a parallel schedule would propose the same step again.
        _adapt_damping(state, proposal, per_column, everyone and state.counts[PARTIAL_COMMITS] > 0)
    _move_devices(state, proposal, block, per_column)
    _move_interference(state, tile, proposal, per_column, everyone, nested)
    if remember:
        _move_observations_remembering(state, tile, proposal.image, per_column, nested)
    elif single:
        gather_pilots(state, block, tile)
        _move_observations_for_one(state, tile, proposal)
    else:
        _move_observations(state, tile, proposal.image, per_column)
    state.counts[COMMITTED] += len(block)
    state.counts[COMMITS] += 1
    state.counts[PARTIAL_COMMITS] = 0 if everyone else state.counts[PARTIAL_COMMITS] + 1
    if remember:
        for n in block:
            state.remembered[n] = state.counts[COMMITS]
