"""A draw in whitened coordinates, in which its received signal is standard normal.

Given the pilots, the gains and the activity, each view (one block at one access point) is Y = A z. Here
A = [Φ_active diag(√β) | σI], and z stacks the normalised fading and the noise, which are independent CN(0, 1).
With the QR decomposition Aᴴ = QR, the covariance of Y is Σ = RᴴR, and

    x = R⁻ᴴ Y = Qᴴ z        is the whitened signal,
    v_k = R⁻ᴴ φ_k √β_k      is the whitened atom k.
"""

from __future__ import annotations

import dataclasses
from itertools import pairwise, starmap

import numpy as np

from msgamp._types import Array
from msgamp.models.draw import Draw


class Whitened:
    """The G·A views of a draw with n atoms of length L. Each view has W columns.

    Attributes:
        draw: The draw.
        width: W.
        sent: The atom of each of the K senders, (K,).
        is_active: Whether each atom is active in each block, (G, n).
        signal: x, (G, A, L, W). A move changes it in place.
        strength: ‖v‖² = β φᴴ Σ⁻¹ φ of each atom, (G, A, n).
    """

    def __init__(self, draw: Draw, noise_var: float) -> None:
        dictionary = draw.dictionary
        count = dictionary.atoms_per_device
        atoms = np.asarray(dictionary.atoms(draw.pilots), complex)
        length = len(atoms)
        amplitudes = np.sqrt(draw.gain.reshape(len(draw.gain), -1).repeat(count, axis=0))
        scaled = atoms * amplitudes.T[:, None, :]  # (A, L, n)

        self.draw = draw
        self._block_length = draw.traffic.block_length(draw.sender_support.shape[1])
        self._points = len(scaled)
        self.sent = draw.senders * count
        if count > 1:
            self.sent = self.sent + np.asarray(draw.truth["atom"])[draw.senders]
        sender_is_active = draw.sender_support[:, :: self._block_length].T
        self.is_active = np.zeros((len(sender_is_active), atoms.shape[1]), bool)
        self.is_active[:, self.sent] = sender_is_active

        # Consecutive blocks with the same active devices share one decomposition.
        is_new = np.append(True, (sender_is_active[1:] != sender_is_active[:-1]).any(axis=1))
        self._pattern = is_new.cumsum() - 1
        self._stretches = list(starmap(slice, pairwise([*np.flatnonzero(is_new), len(is_new)])))
        patterns = sender_is_active[is_new]
        adjoint = np.zeros((len(patterns), self._points, len(self.sent) + length, length), complex)
        adjoint[:, :, : len(self.sent)] = _adjoint(scaled[:, :, self.sent]) * patterns[:, None, :, None]
        adjoint[:, :, len(self.sent) :] = noise_var**0.5 * np.eye(length)
        self._q, r = np.linalg.qr(adjoint)
        self._atoms = _adjoint(np.linalg.inv(r)) @ scaled

        fading = draw.sender_channels / draw.amplitudes(draw.gain)
        self._z = self._into_views(np.concatenate([fading, draw.noise], dtype=complex))
        self._original = self._projected(self._z, self._q)
        self.signal = self._original.copy()
        self.width = self.signal.shape[3]
        self.strength = (self._atoms.real**2 + self._atoms.imag**2).sum(axis=2)[self._pattern]

    def atoms(self, block: int) -> Array:
        """Return v of all atoms in one block, (A, L, n)."""
        return self._atoms[self._pattern[block]]

    def correlations(self) -> Array:
        """Return vᴴx of each atom, (G, A, n, W)."""
        return self._projected(self.signal, self._atoms)

    def _projected(self, values: Array, matrices: Array) -> Array:
        """Return Mᴴ times the `values` of each block, with the matrices M (patterns, A, ·, ·) of its pattern."""
        result = np.empty((*values.shape[:2], matrices.shape[3], values.shape[3]), complex)
        conjugated = values.conj()  # these are far smaller than the matrices
        for stretch, matrix in zip(self._stretches, matrices, strict=True):
            result[stretch] = matrix.swapaxes(1, 2) @ conjugated[stretch]
        return result.conj()

    def as_draw(self) -> Draw:
        """Return the draw that has the present `signal`. The part of z that Y does not show stays as it was."""
        change = self.signal - self._original
        moved = np.flatnonzero(change.any(axis=(1, 2, 3)))
        views = self._z.copy()
        views[moved] += self._q[self._pattern[moved]] @ change[moved]
        z = self._from_views(views)
        draw = self.draw
        fading, noise = np.split(z.astype(np.complex64), [len(self.sent)])
        channels = fading * draw.amplitudes(draw.gain) * draw.sender_support[..., None]
        return dataclasses.replace(draw, noise=noise).sending(channels)

    def _into_views(self, values: Array) -> Array:
        """Return `values` (·, T, A·M) as (G, A, ·, W)."""
        rows, window, columns = values.shape
        blocks = window // self._block_length
        split = values.reshape(rows, blocks, self._block_length, self._points, columns // self._points)
        return split.transpose(1, 3, 0, 2, 4).reshape(blocks, self._points, rows, -1)

    def _from_views(self, values: Array) -> Array:
        """Return `values` (G, A, ·, W) as (·, T, A·M), in C order."""
        blocks, points, rows, _ = values.shape
        split = values.reshape(blocks, points, rows, self._block_length, -1)
        return np.ascontiguousarray(split.transpose(2, 0, 3, 1, 4)).reshape(rows, blocks * self._block_length, -1)


def _adjoint(matrices: Array) -> Array:
    """Return the conjugate transpose of each matrix in a stack."""
    return matrices.conj().swapaxes(-1, -2)
