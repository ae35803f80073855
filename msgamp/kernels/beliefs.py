"""The proposal: the new beliefs of a block of devices. Numbers refer to the paper and its Algorithm 1.

In each column, with Qp = |Φ|² v as the interference and O as the Onsager term:

    ŝ = (y − Φĥ + O) / (Qp + σ²)                             lines 10–13
    1/Qr = Σ_l |Φ_ln|² / (Qp_l + σ²)                         line 15
    r = ĥ + Qr Φᴴŝ                                           line 16
    llr = |r|² g/Qr + ln(Qr / (Qr + β)),  g = β / (β + Qr)   equation (14)
    ĥ⁺ = π g r                                               line 5
    v⁺ = π g (Qr + (1 − π) g |r|²)                           line 6

π comes from the llr through the sparsity update; see `kernels.sparsity`. The units are those of `kernels.state`.
"""

from __future__ import annotations

import numpy as np

from msgamp._support.types import Array
from msgamp.kernels.elementary import f32, log
from msgamp.kernels.jit import inlined
from msgamp.kernels.products import multiply
from msgamp.kernels.state import PROPOSED, Proposal, State, Tile


@inlined
def begin_block(state: State, tile: Tile, proposal: Proposal) -> None:
    """Compute 1 / (Qp + σ²) and ŝ, and clear the proposal."""
    rows, columns = state.interference.shape
    proposal.moving[0] = 0
    for row in range(rows):
        for c in range(columns):
            tile.weight[row, c] = f32(1) / (state.interference[row, c] + state.noise[c])
            proposal.q_old[row, c] = proposal.q_new[row, c] = 0
    # With constant modulus the weight cancels against Qr in line 16, and ŝ is never needed.
    if len(state.power):
        for row in range(2 * rows):
            weight = tile.weight[row % rows]
            for c in range(columns):
                tile.score[row, c] = state.innovation[row, c] * weight[c]


@inlined
def _gather(source: Array, devices: Array, target: Array) -> None:
    """Copy the rows `devices` of `source` to the top of `target`."""
    for i, n in enumerate(devices):
        for k in range(source.shape[1]):
            target[i, k] = source[n, k]


@inlined
def gather_pilots(state: State, devices: Array, tile: Tile) -> None:
    """Put Φᴴ of `devices` into the tile as a real matrix: [Re φ, Im φ] over [−Im φ, Re φ]."""
    length = state.pilots.shape[2]
    matrix = tile.pilots.reshape((len(tile.pilots), 4, length))
    for i, n in enumerate(devices):
        for row in range(length):
            matrix[i, 0, row] = matrix[i, 3, row] = state.pilots[n, 0, row]
        for row in range(length):
            matrix[i, 1, row] = state.pilots[n, 1, row]
            matrix[i, 2, row] = -state.pilots[n, 1, row]


@inlined
def _are_equal(first: Array, second: Array) -> bool:
    are_equal = True
    for k in range(len(first)):
        are_equal &= first[k] == second[k]
    return are_equal


@inlined
def _weigh_gains(gains: Array, precision: Array, shrink: Array, offset: Array) -> None:
    """Set `shrink` = g and `offset` = ln(Qr / (Qr + β)) in each column, with the β of that column's access point."""
    width = len(precision) // len(gains)
    for point in range(len(gains)):
        gain = gains[point]
        for k in range(width):
            c = np.uint64(point * width + k)  # an index that cannot be negative lets the loop vectorise
            snr = gain * precision[c]
            shrink[c] = snr / (f32(1) + snr)
            offset[c] = -log(f32(1) + snr)


@inlined
def weigh_evidence(state: State, tile: Tile, devices: Array) -> None:
    """Fill the tile with Qr (line 15), r (line 16) and the llr (14) of `devices`."""
    count = len(devices)
    columns = state.mean.shape[2]
    modulus_varies = len(state.power) > 0
    mean = state.mean
    pseudo = tile.pseudo
    precision = tile.precision
    shrink = tile.shrink
    offset = tile.offset
    llr = tile.llr.reshape((len(tile.llr), columns))
    score = tile.score if modulus_varies else state.innovation
    gather_pilots(state, devices, tile)
    multiply(tile.pilots[:count], score, pseudo, False, False)
    if modulus_varies:
        _gather(state.power, devices, tile.power)
        multiply(tile.power[:count], tile.weight, precision, False, False)

    twin = 0  # the latest device for which Qr, g and the logarithm were computed
    for i, n in enumerate(devices):
        if modulus_varies:
            for c in range(columns):
                pseudo[i, 0, c] /= precision[i, c]
                pseudo[i, 1, c] /= precision[i, c]
        # With constant modulus Qr is common to all devices, so equal gains share their logarithms.
        if modulus_varies or i == 0 or not _are_equal(state.gain[n], state.gain[devices[twin]]):
            twin = i
            source = precision[i] if modulus_varies else tile.weight[0]
            _weigh_gains(state.gain[n], source, shrink[i], offset[i])
            if not modulus_varies:
                for c in range(columns):
                    precision[i, c] = source[c]
        tile.twin[i] = twin
        # Separate loops: with many arrays in one, LLVM gives up on proving that they do not overlap.
        for part in range(2):
            for c in range(columns):
                pseudo[i, part, c] += mean[n, part, c]
        for c in range(columns):
            energy = pseudo[i, 0, c] * pseudo[i, 0, c] + pseudo[i, 1, c] * pseudo[i, 1, c]
            llr[i, c] = offset[twin, c] + energy * precision[twin, c] * shrink[twin, c]


@inlined
def denoise(state: State, tile: Tile, proposal: Proposal, devices: Array, position: int) -> None:
    """Add ĥ⁺ (line 5), v⁺ (line 6) and the residual (20) of `devices` to the proposal.

    `position` is the place of the first of them in their block.
    """
    columns = state.mean.shape[2]
    mean = state.mean
    pseudo = tile.pseudo
    precision = tile.precision
    shrink = tile.shrink
    steps = proposal.steps
    variance = proposal.variance
    activity = state.activity
    probability = tile.probability.reshape((len(tile.probability), columns))
    for i, n in enumerate(devices):
        twin = tile.twin[i]
        mover = proposal.moving[0]
        place = position + i
        for c in range(columns):
            pi = probability[i, c]
            g = shrink[twin, c]
            energy = pseudo[i, 0, c] * pseudo[i, 0, c] + pseudo[i, 1, c] * pseudo[i, 1, c]
            variance[place, c] = pi * g * (f32(1) / precision[twin, c] + (f32(1) - pi) * g * energy)
        residual = size = f32(0)
        for c in range(columns):
            factor = probability[i, c] * shrink[twin, c]
            real = factor * pseudo[i, 0, c]
            imaginary = factor * pseudo[i, 1, c]
            old_real = mean[n, 0, c]
            old_imaginary = mean[n, 1, c]
            step_real = real - old_real
            step_imaginary = imaginary - old_imaginary
            steps[mover, 0, c] = step_real
            steps[mover, 1, c] = step_imaginary
            residual += step_real * step_real + step_imaginary * step_imaginary
            size += precision[twin, c] * (
                real * real + imaginary * imaginary + old_real * old_real + old_imaginary * old_imaginary
            )
        state.residuals[n] = np.sqrt(residual) * state.scale[n]
        if not size < state.negligible:  # written so that NaN moves too, and reaches the result
            proposal.movers[mover] = n
            proposal.moving[0] = mover + 1
        detected = False
        for t in range(activity.shape[1]):
            detected |= activity[n, t] > state.threshold
        state.detected[n] = detected
    _sum_variances(state, tile, proposal, devices, position)
    state.counts[PROPOSED] += len(devices)


@inlined
def _sum_variances(state: State, tile: Tile, proposal: Proposal, devices: Array, position: int) -> None:
    """Sum line 8 over the block alone, before and after its update: q_old += |Φ|² v and q_new += |Φ|² v⁺."""
    q_old = proposal.q_old
    q_new = proposal.q_new
    old = state.variance
    new = proposal.variance[position : position + len(devices)]
    if len(state.power):
        _gather(old, devices, tile.offset)  # this array is free by now
        multiply(tile.power[: len(devices)], tile.offset, q_old, True, True)
        multiply(tile.power[: len(devices)], new, q_new, True, True)
        return
    modulus = f32(2 / len(state.innovation))
    for i, n in enumerate(devices):
        for c in range(old.shape[1]):
            q_old[0, c] += modulus * old[n, c]
            q_new[0, c] += modulus * new[i, c]
