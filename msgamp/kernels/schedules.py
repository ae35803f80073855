"""The built-in schedulers, compiled. `msgamp.algorithms.schedulers` states them, and a test holds the two equal."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from msgamp._support.types import Array
from msgamp.kernels.jit import called, inlined

PARALLEL, AUD, RBP, ARBP, SEQUENTIAL, RANKED = range(6)
RULES = {"parallel": PARALLEL, "aud": AUD, "rbp": RBP, "arbp": ARBP, "sequential": SEQUENTIAL, "ranked": RANKED}
#: The entries of `Schedule.position`: the passes so far, the blocks of the latest, how many of those are done, and
#: whether it is a parallel one.
PASSES, BLOCKS, DONE, IS_PARALLEL = range(4)


class Schedule(NamedTuple):
    """A scheduler and its latest pass. Block k of that pass is `devices[bounds[k, 0] : bounds[k, 1]]`."""

    rule: int
    group_size: int  # of RBP and RANKED
    by_step: bool  # whether an iteration is one block, and not a whole pass
    devices: Array  # (N,)
    bounds: Array  # (N, 2)
    position: Array  # see `PASSES`, (4,)

    @classmethod
    def of(cls, name: str, population: int, *, group_size: int, by_step: bool) -> Schedule:
        """Return the scheduler `name` before its first pass."""
        return cls(
            rule=RULES[name],
            group_size=min(group_size, population),
            by_step=by_step,
            devices=np.empty(population, np.int64),
            bounds=np.empty((population, 2), np.int64),
            position=np.zeros(4, np.int64),
        )


@inlined
def _comes_later(residuals: Array, first: int, second: int) -> bool:
    """Return whether device `first` comes after `second`: by falling residual with NaN last, and then by number."""
    first_residual = residuals[first] if residuals[first] >= 0 else -1.0
    second_residual = residuals[second] if residuals[second] >= 0 else -1.0
    if first_residual == second_residual:
        return first > second
    return first_residual < second_residual


@called
def _sink(devices: Array, residuals: Array, parent: int, end: int) -> None:
    """Move the entry `parent` down the heap `devices[:end]`, until neither of its children comes later."""
    while 2 * parent + 1 < end:
        child = 2 * parent + 1
        if child + 1 < end and _comes_later(residuals, devices[child + 1], devices[child]):
            child += 1
        if not _comes_later(residuals, devices[child], devices[parent]):
            return
        devices[parent], devices[child] = devices[child], devices[parent]
        parent = child


@inlined
def _sort_by_residual(devices: Array, residuals: Array) -> None:
    """Sort `devices`, the largest residual first. This is heapsort, because Numba's own sorts allocate."""
    for parent in range(len(devices) // 2 - 1, -1, -1):
        _sink(devices, residuals, parent, len(devices))
    for end in range(len(devices) - 1, 0, -1):
        devices[0], devices[end] = devices[end], devices[0]
        _sink(devices, residuals, 0, end)


@inlined
def plan_pass(schedule: Schedule, detected: Array, residuals: Array) -> None:
    """Fill `schedule` with its next pass, which may be empty."""
    devices = schedule.devices
    rule = schedule.rule
    is_second_of_pair = schedule.position[PASSES] % 2 == 1
    if rule in (AUD, RBP, ARBP) and is_second_of_pair:
        rule = PARALLEL

    count = 0
    for n in range(len(devices)):
        if detected[n] or rule not in (AUD, ARBP):
            devices[count] = n
            count += 1
    if rule not in (PARALLEL, AUD):
        _sort_by_residual(devices[:count], residuals)
    if rule == RBP:
        count = schedule.group_size

    if rule == PARALLEL:
        blocks = 1
    elif rule == RANKED:
        blocks = min(schedule.group_size + 1, count)
    else:
        blocks = count
    is_shrinking = rule in (AUD, RBP)
    for block in range(blocks):
        schedule.bounds[block, 0] = block
        schedule.bounds[block, 1] = count if is_shrinking or block == blocks - 1 else block + 1

    schedule.position[PASSES] += 1
    schedule.position[BLOCKS] = blocks
    schedule.position[DONE] = 0
    schedule.position[IS_PARALLEL] = rule == PARALLEL
