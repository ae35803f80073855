"""The beliefs of a block of devices: lines 15 and 16, equation (14), lines 5 and 6."""

from __future__ import annotations

import numpy as np

from msgamp.kernels.blas import multiply
from msgamp.kernels.elementary import f32, log
from msgamp.kernels.jit import inlined
from msgamp.kernels.state import Proposal, State, Tile
from msgamp.problem import Array


@inlined
def begin_block(state: State, tile: Tile, proposal: Proposal) -> None:
    """Lines 10–13, reduced to ŝ = (y − Φĥ + O) / (Qp + σ²); and an empty proposal."""
    rows, columns = state.interference.shape
    proposal.moving[0] = 0
    for row in range(rows):
        for c in range(columns):
            tile.weight[row, c] = f32(1) / (state.interference[row, c] + f32(1))
            proposal.q_old[row, c] = proposal.q_new[row, c] = 0
    # With constant modulus the weight cancels against Qr in line 16, and ŝ is never needed.
    if len(state.power):
        for row in range(2 * rows):
            weight = tile.weight[row % rows]
            for c in range(columns):
                tile.score[row, c] = state.innovation[row, c] * weight[c]


@inlined
def _gather(source: Array, devices: Array, room: Array) -> None:
    """Copy the rows `devices` of `source` to the top of `room`."""
    for i, n in enumerate(devices):
        for k in range(source.shape[1]):
            room[i, k] = source[n, k]


@inlined
def gather_pilots(state: State, devices: Array, tile: Tile) -> None:
    """Put Φᴴ of `devices` into the tile as a real matrix: [Re φ, Im φ] over [−Im φ, Re φ]."""
    length = state.pilots.shape[2]
    matrix = tile.pilots.reshape((len(tile.pilots), 4, length))
    for i, n in enumerate(devices):
        for row in range(length):
            matrix[i, 0, row] = matrix[i, 3, row] = state.pilots[n, 0, row]
        for row in range(length):
            matrix[i, 1, row], matrix[i, 2, row] = state.pilots[n, 1, row], -state.pilots[n, 1, row]


@inlined
def _correlate_one(pilot: Array, score: Array, out: Array) -> None:
    """Φᴴŝ for one device, from its `pilot` (2, L). Most BLAS kernels would first copy all of ŝ."""
    length, columns = pilot.shape[1], score.shape[1]
    for c in range(columns):
        out[0, c] = out[1, c] = 0
    for row in range(length):
        real, imaginary = pilot[0, row], pilot[1, row]
        for c in range(columns):
            first, second = score[row, c], score[length + row, c]
            out[0, c] += real * first + imaginary * second
            out[1, c] += real * second - imaginary * first


@inlined
def weigh_evidence(state: State, tile: Tile, devices: Array) -> None:
    """Fill the tile with Qr (line 15), r (line 16) and the llr (14) of `devices`."""
    count, columns = len(devices), state.mean.shape[2]
    general = len(state.power) > 0
    mean, pseudo, precision, shrink, offset = (
        state.mean,
        tile.pseudo,
        tile.precision,
        tile.shrink,
        tile.offset,
    )
    llr = tile.llr.reshape((len(tile.llr), columns))
    score = tile.score if general else state.innovation
    if count == 1:
        _correlate_one(state.pilots[devices[0]], score, pseudo[0])
    else:
        gather_pilots(state, devices, tile)
        multiply(tile.pilots[:count], score, pseudo, False, False)
    if general:
        _gather(state.power, devices, tile.power)
        multiply(tile.power[:count], tile.weight, precision, False, False)

    twin = 0
    for i, n in enumerate(devices):
        gain = state.gain[n]
        if general:
            for c in range(columns):
                pseudo[i, 0, c] /= precision[i, c]
                pseudo[i, 1, c] /= precision[i, c]
        # With constant modulus Qr is common to all devices, so equal gains share their logarithms.
        if general or i == 0 or gain != state.gain[devices[twin]]:
            twin = i
            source = precision[i] if general else tile.weight[0]
            for c in range(columns):
                snr = gain * source[c]
                shrink[i, c] = snr / (f32(1) + snr)
                offset[i, c] = -log(f32(1) + snr)
            if not general:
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
    mean, pseudo, precision, shrink = state.mean, tile.pseudo, tile.precision, tile.shrink
    steps, variance, activity = proposal.steps, proposal.variance, state.activity
    probability = tile.probability.reshape((len(tile.probability), columns))
    for i, n in enumerate(devices):
        twin, mover, place = tile.twin[i], proposal.moving[0], position + i
        for c in range(columns):
            share, g = probability[i, c], shrink[twin, c]
            energy = pseudo[i, 0, c] * pseudo[i, 0, c] + pseudo[i, 1, c] * pseudo[i, 1, c]
            variance[place, c] = share * g * (f32(1) / precision[twin, c] + (f32(1) - share) * g * energy)
        residual = size = f32(0)
        for c in range(columns):
            factor = probability[i, c] * shrink[twin, c]
            real, imaginary = factor * pseudo[i, 0, c], factor * pseudo[i, 1, c]
            old_real, old_imaginary = mean[n, 0, c], mean[n, 1, c]
            step_real, step_imaginary = real - old_real, imaginary - old_imaginary
            steps[mover, 0, c], steps[mover, 1, c] = step_real, step_imaginary
            residual += step_real * step_real + step_imaginary * step_imaginary
            size += precision[twin, c] * (
                real * real + imaginary * imaginary + old_real * old_real + old_imaginary * old_imaginary
            )
        state.residuals[n] = np.sqrt(residual) * state.scale[n]
        if not size < state.negligible:  # NaN moves too, and so reaches the result
            proposal.movers[mover] = n
            proposal.moving[0] = mover + 1
        detected = False
        for t in range(activity.shape[1]):
            detected |= activity[n, t] > state.threshold
        state.detected[n] = detected
    _sum_variances(state, tile, proposal, devices, position)


@inlined
def _sum_variances(state: State, tile: Tile, proposal: Proposal, devices: Array, position: int) -> None:
    """Line 8 for the block alone, before and after: q_old += |Φ|² v and q_new += |Φ|² v⁺."""
    q_old, q_new, old = proposal.q_old, proposal.q_new, state.variance
    new = proposal.variance[position : position + len(devices)]
    if len(state.power):
        _gather(old, devices, tile.offset)  # the llr is done with this room
        multiply(tile.power[: len(devices)], tile.offset, q_old, True, True)
        multiply(tile.power[: len(devices)], new, q_new, True, True)
        return
    modulus = f32(2 / len(state.innovation))
    for i, n in enumerate(devices):
        for c in range(old.shape[1]):
            q_old[0, c] += modulus * old[n, c]
            q_new[0, c] += modulus * new[i, c]
