"""The loop that all covariance methods share.

Each view (see `msgamp.algorithms.common`) is a matrix Y (L, W) with the model Y = ΦH + noise. Row k of H belongs to
the atom φ_k, and has a Gaussian prior with the mean μ_k (a row of W entries) and the variance g_k. In units where
σ² = 1 and ‖φ_k‖ = 1, the columns of Y then have the covariance Σ, and all that a method needs to know of an atom is

    Σ = Φ diag(g) Φᴴ + I,        s_k = φ_kᴴ Σ⁻¹ φ_k,        q_k = φ_kᴴ Σ⁻¹ (Y − Φμ).

A *rule* looks at s and q of one device's atoms, and changes their g and μ by a *move*, which is a rank-one update of
Σ⁻¹. The rules are in `propagation` (EP), `descent` (maximum likelihood), `greedy` and `gibbs`.

For speed, a complex vector is stored as two real rows, so that a complex product is one real BLAS call. Atoms are
visited a *tile* at a time, and an atom's place in the tile is its *slot*. One product gives the *rows*
φᴴ [Σ⁻¹ | Σ⁻¹(Y − Φμ)] of all atoms in the tile. A move corrects only those rows at once, and is otherwise *pending*:
one further product applies all pending moves to Σ⁻¹ together.
"""

from __future__ import annotations

from typing import Any, NamedTuple

import numpy as np

from msgamp._support.types import Array
from msgamp.kernels.jit import called, called_on_disjoint_arrays, inlined, template
from msgamp.kernels.products import multiply

#: A move multiplies the rounding error of Σ⁻¹ by 1 / (1 + δs), which is huge when a strong atom is removed.
#: If the divisor is below this, Σ⁻¹ counts as inaccurate, and the loop stops so that Σ can be inverted anew.
SAFE_DIVISOR = 1e-2
#: The least value of a quantity that is positive in exact arithmetic, but that rounding may have cancelled.
TINY = 1e-16
#: The entries of `Arrays.counts`: the atoms in the tile, the rows computed so far, the moves so far, and whether
#: any Σ⁻¹ is inaccurate.
LOADED, LOOKS, MOVES, INACCURATE = range(4)


class Arrays(NamedTuple):
    """The state of V views with n atoms of length L. Y is stored with X = min(W, L) columns, and C = L + X."""

    atoms: Array  # Φᵀ, (n, 2, L) float32
    inverse: Array  # [Σ⁻¹ | Σ⁻¹(Y − Φμ)], the real part above the imaginary part, (V, 2L, C)
    variance: Array  # g, (V, n) float64
    mean: Array  # μ, (V, n, 2, X); empty if it is 0 throughout
    step: Array  # the change of μ in the next move, (2, X)
    tile: Array  # Φᴴ of the B atoms in the tile, as a real matrix, (B, 2, 2L)
    rows: Array  # their rows, (V, B, 2, C)
    left: Array  # up to P pending moves, which add leftᵀ · right to `inverse`, (V, P, 2, 2L)
    right: Array  # (V, P, 2, C)
    pending: Array  # the number of pending moves, (V,)
    age: Array  # the number of moves since Σ was inverted; infinite if Σ⁻¹ is inaccurate, (V,)
    counts: Array  # see `LOADED`, (4,)
    width: float  # W
    siblings: int  # S, the number of atoms of a device
    points: int  # A, the number of access points, and so of views in a block


@called
def _apply_pending(core: Arrays, view: int) -> None:
    count = core.pending[view]
    if count:
        multiply(core.left[view, :count], core.right[view, :count], core.inverse[view], True, True)
        core.pending[view] = 0


@called
def apply_moves(core: Arrays) -> None:
    """Apply the pending moves of all views."""
    for view in range(len(core.pending)):
        _apply_pending(core, view)


@called_on_disjoint_arrays
def load(core: Arrays, devices: Array) -> None:
    """Put the atoms of `devices` into the tile, and compute their rows."""
    length = core.atoms.shape[2]
    count = len(devices) * core.siblings
    # φᴴ acts on [Re x; Im x] as the real matrix [[Re φ, Im φ], [−Im φ, Re φ]].
    matrix = core.tile.reshape((len(core.tile), 4, length))
    for slot in range(count):
        device = devices[slot // core.siblings]
        atom = core.atoms[device * core.siblings + slot % core.siblings]
        for row in range(length):
            matrix[slot, 0, row] = matrix[slot, 3, row] = atom[0, row]
        for row in range(length):
            imaginary = atom[1, row]
            matrix[slot, 1, row] = imaginary
            matrix[slot, 2, row] = -imaginary
    for view in range(len(core.pending)):
        _apply_pending(core, view)
        multiply(core.tile[:count], core.inverse[view], core.rows[view], False, False)
    core.counts[LOADED] = count
    core.counts[LOOKS] += count * len(core.pending)


@template
def sweep(core: Arrays, devices: Array, rule: Any, arguments: Any) -> int:
    """Call `rule(core, device, the slot of its first atom, arguments)` for each device in turn.

    Return the number of devices that were visited. It is less than all if Σ⁻¹ has become inaccurate.
    """
    devices_per_tile = len(core.tile) // core.siblings
    done = 0
    while done < len(devices) and not core.counts[INACCURATE]:
        place = done % devices_per_tile
        if place == 0:
            load(core, devices[done : done + devices_per_tile])
        rule(core, devices[done], place * core.siblings, arguments)
        done += 1
    apply_moves(core)
    return done


@inlined
def cross(core: Arrays, view: int, first: int, second: int) -> tuple[float, float]:
    """Return the real and the imaginary part of φᴴ Σ⁻¹ φ′, for the atoms φ and φ′ in two slots."""
    length = core.atoms.shape[2]
    row = core.rows[view, first]
    atom_real = core.tile[second, 0]
    atom_imaginary = atom_real[length:]
    real = imaginary = core.rows.dtype.type(0)
    for k in range(length):
        real += row[0, k] * atom_real[k] - row[1, k] * atom_imaginary[k]
        imaginary += row[0, k] * atom_imaginary[k] + row[1, k] * atom_real[k]
    return np.float64(real), np.float64(imaginary)


@inlined
def s_of(core: Arrays, view: int, slot: int) -> float:
    """Return s of the atom in a slot."""
    return max(cross(core, view, slot, slot)[0], TINY)


@inlined
def q_of(core: Arrays, view: int, slot: int) -> tuple[Array, Array]:
    """Return the real and the imaginary part of q of the atom in a slot."""
    length = core.atoms.shape[2]
    return core.rows[view, slot, 0][length:], core.rows[view, slot, 1][length:]


@inlined
def q_squared(core: Arrays, view: int, slot: int) -> float:
    """Return ‖q‖² of the atom in a slot."""
    real, imaginary = q_of(core, view, slot)
    total = core.rows.dtype.type(0)
    for k in range(len(real)):
        total += real[k] * real[k] + imaginary[k] * imaginary[k]
    return np.float64(total)


@called_on_disjoint_arrays
def move(core: Arrays, view: int, slot: int, atom: int, change: float, first: int) -> None:
    """Add δ = `change` to an atom's g, and Δμ = `core.step` to its μ. With b = Σ⁻¹φ, by Sherman and Morrison,

        Σ⁻¹          ←  Σ⁻¹ − δ b bᴴ / (1 + δs),
        Σ⁻¹(Y − Φμ)  ←  Σ⁻¹(Y − Φμ) − b (δq + Δμ) / (1 + δs).

    The rows in the slots from `first` on are corrected at once. Those before it are out of date afterwards.
    """
    number = core.rows.dtype.type
    length = core.atoms.shape[2]
    if core.pending[view] == core.left.shape[1]:
        _apply_pending(core, view)
    divisor = 1 + change * s_of(core, view, slot)
    if divisor < SAFE_DIVISOR:
        core.counts[INACCURATE] = 1
        core.age[view] = np.inf
        divisor = max(divisor, TINY)

    # The right factor is −[δ bᴴ | δq + Δμ] / (1 + δs), and the atom's row is [bᴴ | q].
    row = core.rows[view, slot]
    right = core.right[view, core.pending[view]]
    weight_of_row = number(-change / divisor)
    weight_of_step = number(-1 / divisor)
    for part in range(2):
        for k in range(row.shape[1]):
            right[part, k] = weight_of_row * row[part, k]
        if core.mean.size:
            for k in range(core.step.shape[1]):
                right[part, np.uint64(length + k)] += weight_of_step * core.step[part, k]
                core.mean[view, atom, part, k] += core.step[part, k]

    # The left factor is b, as a real matrix.
    left = core.left[view, core.pending[view]]
    b = left.reshape((4, length))
    for k in range(length):
        b[0, k] = b[3, k] = row[0, k]
    for k in range(length):
        imaginary_part = row[1, k]
        b[1, k] = -imaginary_part
        b[2, k] = imaginary_part

    # The row of another atom φ′ gains (φ′ᴴ b) times the right factor.
    for other in range(first, core.counts[LOADED]):
        real = imaginary = number(0)
        for k in range(2 * length):
            real += core.tile[other, 0, k] * left[0, k]
            imaginary += core.tile[other, 1, k] * left[0, k]
        target = core.rows[view, other]
        for k in range(row.shape[1]):
            target[0, k] += real * right[0, k] - imaginary * right[1, k]
        for k in range(row.shape[1]):
            target[1, k] += real * right[1, k] + imaginary * right[0, k]

    core.variance[view, atom] += change
    core.pending[view] += 1
    core.age[view] += 1
    core.counts[MOVES] += 1
