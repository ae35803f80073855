"""The kernels that the engine calls."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from msgamp._support.types import Array
from msgamp.kernels.beliefs import begin_block, denoise, weigh_evidence
from msgamp.kernels.commit import Damping, commit
from msgamp.kernels.jit import called_on_disjoint_arrays, fixed_types, inlined, kernel
from msgamp.kernels.schedules import BLOCKS, DONE, IS_PARALLEL, Schedule, plan_pass
from msgamp.kernels.sparsity import Prior, update_sparsity
from msgamp.kernels.state import COMMITTED, PROPOSED, Proposal, State, Tile, read_row


@called_on_disjoint_arrays
def _update_block(
    state: State,
    tile: Tile,
    proposal: Proposal,
    prior: Prior,
    damping: Damping,
    block: Array,
    proposes: bool,
    commits: bool,
) -> None:
    """Compute a block's proposal, commit it, or do both."""
    if proposes:
        begin_block(state, tile, proposal)
        for first in range(0, len(block), len(tile.pilots)):
            part = block[first : first + len(tile.pilots)]
            weigh_evidence(state, tile, part)
            update_sparsity(prior, part, tile.llr, tile.probability, state.activity)
            denoise(state, tile, proposal, part, first)
    if commits:
        commit(state, tile, proposal, block, damping)


class History(NamedTuple):
    """The state after each of the I iterations of one call, as far as an observer needs it."""

    devices: Array  # (K,)
    channels: Array  # their ĥ in the user's units, (I, K, T, M)
    counts: Array  # `State.counts`, (I, 4)


@inlined
def _iterate_once(
    state: State, tile: Tile, proposal: Proposal, prior: Prior, damping: Damping, schedule: Schedule
) -> float:
    """Run the next iteration. Return the change (18) if it has updated every device once, else infinity."""
    population = len(state.gain)
    position = schedule.position
    if state.counts[PROPOSED] == 0:  # iteration 1: r = 0 gives ĥ = 0, so there is nothing to commit
        for n in range(population):
            schedule.devices[n] = n
        _update_block(state, tile, proposal, prior, damping, schedule.devices, True, False)
        return np.inf

    while position[DONE] == position[BLOCKS]:
        plan_pass(schedule, state.detected, state.residuals)
    first = position[DONE]
    end = first + 1 if schedule.by_step else position[BLOCKS]
    position[DONE] = end

    state.progress[:] = 0
    committed_before = state.counts[COMMITTED]
    has_proposal = committed_before == 0 and position[IS_PARALLEL] == 1
    for k in range(first, end):
        block = schedule.devices[schedule.bounds[k, 0] : schedule.bounds[k, 1]]
        _update_block(state, tile, proposal, prior, damping, block, not has_proposal, True)

    distinct = schedule.bounds[end - 1, 1] - schedule.bounds[first, 0]
    updates = state.counts[COMMITTED] - committed_before
    if distinct == population and updates == population:
        return relative_change(state.progress, tile.llr.shape[1])
    return np.inf


@fixed_types
@kernel
def iterate(
    state: State,
    tile: Tile,
    proposal: Proposal,
    prior: Prior,
    damping: Damping,
    schedule: Schedule,
    history: History,
    tolerance: float,
) -> tuple[int, bool]:
    """Iterate until the `history` is full or the change is below `tolerance`. Return the count, and whether it is."""
    for iteration in range(len(history.counts)):
        change = _iterate_once(state, tile, proposal, prior, damping, schedule)
        for k, n in enumerate(history.devices):
            read_row(state.mean, state.scale, n, history.channels[iteration, k])
        for k, count in enumerate(state.counts):
            history.counts[iteration, k] = count
        if change < tolerance:
            return iteration + 1, True
    return len(history.counts), False


@fixed_types
@kernel
def update_blocks(
    state: State,
    tile: Tile,
    proposal: Proposal,
    prior: Prior,
    damping: Damping,
    devices: Array,
    sizes: Array,
    proposes: bool,
    commits: bool,
) -> None:
    """Update consecutive blocks of `devices`, which a scheduler in Python has chosen."""
    end = 0
    for size in sizes:
        _update_block(state, tile, proposal, prior, damping, devices[end : end + size], proposes, commits)
        end += size


@kernel
def before_sparsity(state: State, tile: Tile, proposal: Proposal, block: Array) -> None:
    """Compute the part of a proposal that comes before a sparsity update in Python."""
    begin_block(state, tile, proposal)
    weigh_evidence(state, tile, block)


@kernel
def after_sparsity(state: State, tile: Tile, proposal: Proposal, block: Array) -> None:
    """Compute the part of a proposal that comes after a sparsity update in Python."""
    denoise(state, tile, proposal, block, 0)


@kernel
def are_blocks(devices: Array, sizes: Array, last_block: Array) -> bool:
    """Return whether every index names a device, and none occurs twice in a block.

    `last_block` (N,) receives the last block that each device stands in, or −1.
    """
    last_block[:] = -1
    first = 0
    for block, size in enumerate(sizes):
        for n in devices[first : first + size]:
            if not 0 <= n < len(last_block) or last_block[n] == block:
                return False
            last_block[n] = block
        first += size
    return True


@kernel
def relative_change(progress: Array, antennas: int) -> float:
    """Return tol / M of (18), with norms over the window. It is infinite while an antenna's estimate is all zero."""
    window = progress.shape[1] // antennas
    total = 0.0
    for m in range(antennas):
        change = size = 0.0
        for c in range(m * window, (m + 1) * window):
            change = change + progress[0, c]
            size = size + progress[1, c]
        total += np.sqrt(change / size) if size > 0 else np.inf
    return total / antennas
