"""Who is updated when: the schedulers of Section III-B.

A scheduler is a generator. Each time the engine asks, it looks at the present beliefs and yields one
pass: the blocks of device indices to update in turn. The devices of a block are updated together.
A pass with no device costs no iteration. The engine runs those below in a compiled form, `kernels.schedules`.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass

import numpy as np

from msgamp._support.types import Array

#: The fraction of the devices in RBP's group: the paper's typical activity.
RBP_SHARE = 0.05
#: How many devices `ranked` updates one at a time.
RANKED_GROUP = 128
# After so many empty passes in a row, a scheduler counts as finished.
_MOST_EMPTY_PASSES = 1000


@dataclass(frozen=True, kw_only=True)
class Beliefs:
    """A scheduler's view of the engine. The arrays are read-only, and change as the engine works.

    Attributes:
        everyone: 0 … N − 1.
        activity: Each device's latest activity, (N, T).
        detected: Whether that passes the threshold at any t, (N,).
        residuals: ‖ĥ⁺ − ĥ‖ at each device's latest update, equation (20), (N,).

    >>> beliefs = Beliefs.viewing(np.arange(3), np.zeros((3, 1)), np.zeros(3, bool), np.array([0.1, 0.9, 0.5]))
    >>> beliefs.by_residual(beliefs.everyone).tolist()
    [1, 2, 0]
    """

    everyone: Array
    activity: Array
    detected: Array
    residuals: Array

    @classmethod
    def viewing(cls, everyone: Array, activity: Array, detected: Array, residuals: Array) -> Beliefs:
        """Return read-only views of the engine's arrays."""
        views = [array.view() for array in (everyone, activity, detected, residuals)]
        for view in views:
            view.setflags(write=False)
        return cls(everyone=views[0], activity=views[1], detected=views[2], residuals=views[3])

    def by_residual(self, devices: Array) -> Array:
        """Return `devices` in the order of their residuals, the largest first."""
        return devices[(-self.residuals[devices]).argsort(kind="stable")]


Pass = Iterable[Array]
Blocks = Sequence[Array] | Array
Scheduler = Callable[[Beliefs], Iterator[Pass]]


def shrinking(group: Array) -> Pass:
    """Return the pass of equation (19): the group, then the group without its first, and so on.

    >>> [block.tolist() for block in shrinking(np.array([7, 2, 5]))]
    [[7, 2, 5], [2, 5], [5]]
    """
    return [group[first:] for first in range(len(group))]


def one_at_a_time(group: Array) -> Pass:
    """Return the pass in which each device of the group is a block of its own."""
    return group[:, None]


def parallel(beliefs: Beliefs) -> Iterator[Pass]:
    """Update all devices together in every pass, as GAMP and HyGAMP do."""
    while True:
        yield [beliefs.everyone]


def aud(beliefs: Beliefs) -> Iterator[Pass]:
    """Update a shrinking group of the detected devices, and then all devices. This is MSGAMP-AUD."""
    while True:
        yield shrinking(beliefs.everyone[beliefs.detected])
        yield [beliefs.everyone]


def group_size(name: str, population: int) -> int:
    """Return how many of the largest residuals the scheduler `rbp` or `ranked` singles out."""
    if name == "ranked":
        return RANKED_GROUP
    return math.ceil(round(RBP_SHARE * population, 9))  # in floating point, 0.05 · 60 is above 3


def rbp(beliefs: Beliefs) -> Iterator[Pass]:
    """Update a shrinking group of the largest residuals, and then all devices. This is MSGAMP-RBP."""
    size = group_size("rbp", len(beliefs.everyone))
    while True:
        yield shrinking(beliefs.by_residual(beliefs.everyone)[:size])
        yield [beliefs.everyone]


def arbp(beliefs: Beliefs) -> Iterator[Pass]:
    """Update the detected devices one at a time, the largest residual first, and then all. This is MSGAMP-ARBP."""
    while True:
        yield one_at_a_time(beliefs.by_residual(beliefs.everyone[beliefs.detected]))
        yield [beliefs.everyone]


def sequential(beliefs: Beliefs) -> Iterator[Pass]:
    """Update all devices one at a time, the largest residual first."""
    while True:
        yield one_at_a_time(beliefs.by_residual(beliefs.everyone))


def ranked(beliefs: Beliefs) -> Iterator[Pass]:
    """Update the devices with the largest residuals one at a time, and then all others together."""
    while True:
        order = beliefs.by_residual(beliefs.everyone)
        yield [*one_at_a_time(order[:RANKED_GROUP]), order[RANKED_GROUP:]]


SCHEDULERS: dict[str, Scheduler] = {rule.__name__: rule for rule in (parallel, aud, rbp, arbp, sequential, ranked)}
#: Those that read neither `activity` nor `detected`.
BY_RESIDUALS_ALONE = ("parallel", "rbp", "sequential", "ranked")


def iterations_of(passes: Iterator[Pass], unit: str) -> Iterator[Blocks]:
    """Yield the blocks of each iteration. The `unit` of an iteration is a whole "pass", or a "step" of one block."""
    empty = 0
    for one_pass in passes:
        blocks: Blocks
        if isinstance(one_pass, np.ndarray) and one_pass.ndim == 2 and one_pass.size:
            blocks = one_pass
        else:
            try:
                blocks = [block for block in one_pass if len(block)]
            except TypeError:
                raise ValueError("a scheduler must yield a list of blocks, each a list of devices") from None
        empty = 0 if len(blocks) else empty + 1
        if empty > _MOST_EMPTY_PASSES:
            return  # The beliefs cannot change any more, so neither will the scheduler's answer.
        if unit == "step":
            yield from ([block] for block in blocks)
        elif len(blocks):
            yield blocks


def invalid_block(population: int) -> ValueError:
    """Return the error for a user's scheduler that yields an invalid block."""
    return ValueError(f"a scheduler's block must hold distinct device indices from 0 to {population - 1}")
