"""The rules that choose the best among all atoms at each step, on the covariance core with μ = 0.

`kernels.core` defines g, s and q, and `kernels.descent` defines f and δ*. All atoms must be in one tile, so that an
atom's slot is its number.
"""

from __future__ import annotations

from typing import NamedTuple

from msgamp._types import Array
from msgamp.kernels.core import TINY, Arrays, apply_moves, load, move, q_squared, s_of
from msgamp.kernels.descent import best_change, likelihood_rise
from msgamp.kernels.jit import inlined, kernel

# Rounding could make the search cycle, so it ends after so many steps for each candidate.
_MOST_STEPS_PER_ATOM = 4


@kernel
def pursue(core: Arrays, atoms: Array, steps: int, is_loaded: bool) -> None:
    """Add `steps` atoms to each view, each time the one with the greatest f(δ*). This is CL-MP.

    With x = ‖q‖² / (Ws), f(δ*) = W (x − 1 − ln x), so the greatest x wins. No atom is added unless its x is above 1.
    """
    if not is_loaded:
        load(core, atoms)
    for view in range(len(core.pending)):
        for _ in range(steps):
            best = -1
            greatest = core.width
            for atom in atoms:
                ratio = q_squared(core, view, atom) / s_of(core, view, atom)
                if ratio > greatest and core.variance[view, atom] == 0:
                    best = atom
                    greatest = ratio
            if best >= 0:
                change = best_change(s_of(core, view, best), q_squared(core, view, best), core.width)
                move(core, view, best, best, change, 0)
    apply_moves(core)


class Candidates(NamedTuple):
    """The frames that may be present in a window of a waveform. Each is one of the n atoms of a single view."""

    lowest: Array  # the least g that each may have, (n,)
    highest: Array  # the greatest, (n,)
    prior: Array  # its prior log-odds, (n,)
    device: Array  # (n,)
    start: Array  # (n,)
    length: int  # L
    held: Array  # the g of the first few candidates, which are present at the outset
    odds: Array  # the result: the log-odds of each, given the others, (n,)


@inlined
def _best_power_and_odds(core: Arrays, frames: Candidates, atom: int) -> tuple[float, float]:
    """Return an atom's best g, and the log-odds of that g against 0."""
    s = s_of(core, 0, atom)
    factor = 1 / max(1 - core.variance[0, atom] * s, TINY)  # removing the atom multiplies s and q by this
    s *= factor
    energy = q_squared(core, 0, atom) * factor * factor
    best = min(max(best_change(s, energy, core.width), frames.lowest[atom]), frames.highest[atom])
    return best, likelihood_rise(best, s, energy, core.width) + frames.prior[atom]


@inlined
def _is_in_the_way(core: Arrays, frames: Candidates, atom: int, other: int) -> bool:
    """Return whether `other` is present, and is a frame of the same device that `atom` overlaps."""
    overlaps = abs(frames.start[other] - frames.start[atom]) < frames.length
    return overlaps and frames.device[other] == frames.device[atom] and core.variance[0, other] > 0


@kernel
def search(core: Arrays, atoms: Array, frames: Candidates) -> None:
    """Add or remove the frame that raises the posterior most, until none raises it. This is `frame_search`.

    A device's frames cannot overlap, so a new frame must outweigh those that it replaces.
    """
    load(core, atoms)
    for atom in range(len(frames.held)):
        move(core, 0, atom, atom, frames.held[atom], 0)

    for _ in range(_MOST_STEPS_PER_ATOM * len(atoms)):
        for atom in atoms:
            frames.odds[atom] = _best_power_and_odds(core, frames, atom)[1]

        chosen = -1
        greatest = 0.0
        for atom in atoms:
            is_present = core.variance[0, atom] > 0
            rise = -frames.odds[atom] if is_present else frames.odds[atom]
            if rise > greatest and not is_present:
                for other in range(len(atoms)):
                    if _is_in_the_way(core, frames, atom, other):
                        rise -= max(frames.odds[other], 0.0)
            if rise > greatest:
                chosen = atom
                greatest = rise
        if chosen < 0:
            break

        power = 0.0 if core.variance[0, chosen] > 0 else _best_power_and_odds(core, frames, chosen)[0]
        for other in atoms:
            if _is_in_the_way(core, frames, chosen, other):  # this includes the chosen frame itself, if it is present
                move(core, 0, other, other, -core.variance[0, other], 0)
        if power:
            move(core, 0, chosen, chosen, power, 0)
    apply_moves(core)
