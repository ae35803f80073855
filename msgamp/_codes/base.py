"""The interface of a channel code, and the CRC around it."""

from __future__ import annotations

from dataclasses import dataclass, field, replace
from typing import ClassVar, NamedTuple, Self

import numpy as np

from msgamp._codes.crc import POLYNOMIALS, parity_bits
from msgamp._support import checks
from msgamp._support.types import Array

#: Decoders get no larger log-likelihood ratio than this, so that the other bits can outvote any single one.
LARGEST_LLR = 30.0
# Section 6.2.1: a longer message gets a CRC of 24 bits in place of 16.
_LONGEST_WITH_CRC16 = 3824


class Decoded(NamedTuple):
    """What a decoder returns for K words.

    Attributes:
        blocks: The decided bits of each message and its CRC, (K, `block_bits`). A list decoder gives its candidates,
            the likeliest first, as (K, candidates, `block_bits`).
        llr: If the decoder has soft output, the posterior ln(P(0) / P(1)) of the coded bits, (K, `length`).
        flops: The cost.
    """

    blocks: Array
    llr: Array | None = None
    flops: float = 0.0


class Received(NamedTuple):
    """K words after the decoder and the CRC.

    Attributes:
        messages: The likeliest message that passes the CRC, or else the likeliest of all, (K, `info_bits`).
        is_valid: Whether one passes, (K,).
        extrinsic: What the code has added to the log-likelihood ratio of each coded bit, (K, `length`).
        flops: The cost.
    """

    messages: Array
    is_valid: Array
    extrinsic: Array
    flops: float


@dataclass(frozen=True, kw_only=True, eq=False)
class Code:
    """A channel code. A subclass overrides `encode` and `decode`, and its further fields are its options.

    A *block* is a message followed by its CRC. msgamp adds and checks the CRC, and scrambles the coded bits.

    Attributes:
        crc_bits: The length of the CRC: 6, 11, 16 or 24. By default it is 16, and 24 beyond 3824 bits.
        info_bits: The length of a message. This and the next two are set by `sized`.
        length: The number of coded bits.
        bits_per_symbol: That of the modulation.

    >>> class Twice(Code):
    ...     def encode(self, blocks):
    ...         return np.tile(blocks, 2)
    ...     def decode(self, llr):
    ...         total = llr.reshape(len(llr), 2, -1).sum(axis=1)
    ...         return Decoded(blocks=total < 0, llr=np.tile(total, 2))
    >>> code = Twice(crc_bits=6).sized(info_bits=4, length=20)
    >>> received = code.receive(1.0 - 2.0 * code.send(np.array([[1, 0, 1, 1]])))
    >>> received.messages.tolist(), received.is_valid.tolist()
    ([[1, 0, 1, 1]], [True])
    """

    #: Raise this when a change alters the codewords, or the decoder's results by more than rounding.
    revision: ClassVar[int] = 1

    crc_bits: int | None = None
    info_bits: int = field(default=0, init=False)
    length: int = field(default=0, init=False)
    bits_per_symbol: int = field(default=1, init=False)

    def encode(self, blocks: Array) -> Array:
        """Return the coded bits, (K, `length`), of `blocks`, (K, `block_bits`)."""
        raise TypeError(f"{type(self).__name__} must define encode(self, blocks)")

    def decode(self, llr: Array) -> Decoded:
        """Decode K words, given ln(P(0) / P(1)) of their coded bits, (K, `length`)."""
        raise TypeError(f"{type(self).__name__} must define decode(self, llr)")

    def check_sizes(self) -> None:
        """Raise ValueError if this code has no member of its sizes. It is called before a campaign starts."""

    def quicker(self) -> Self | None:
        """Return this code with a quicker and weaker decoder, if it has one. A receiver may try that one first."""
        return None

    @property
    def crc_length(self) -> int:
        """The number of bits in the CRC."""
        return self.crc_bits or (16 if self.info_bits <= _LONGEST_WITH_CRC16 else 24)

    @property
    def block_bits(self) -> int:
        """The number of bits that are encoded: those of a message and its CRC."""
        return self.info_bits + self.crc_length

    def sized(self, info_bits: int, length: int, bits_per_symbol: int = 1) -> Self:
        """Return this code for messages of `info_bits` and codewords of `length` bits, or raise ValueError."""
        if self.crc_bits not in (None, *POLYNOMIALS):
            raise ValueError(f"crc_bits must be one of {', '.join(map(str, POLYNOMIALS))}, not {self.crc_bits!r}")
        code = replace(self, crc_bits=self.crc_bits and int(self.crc_bits))
        object.__setattr__(code, "info_bits", checks.whole("info_bits", info_bits, low=1))
        object.__setattr__(code, "length", checks.whole("length", length, low=1))
        object.__setattr__(code, "bits_per_symbol", bits_per_symbol)
        if code.block_bits > code.length:
            raise ValueError(
                f"info_bits={info_bits} and a CRC of {code.crc_length} bits do not fit into {length} coded bits: "
                "lower info_bits, or raise data_symbols"
            )
        code.check_sizes()
        return code

    def send(self, messages: Array) -> Array:
        """Return the coded bits, (K, `length`), of `messages`, (K, `info_bits`)."""
        if not self.length:
            raise ValueError("this code has no sizes yet: call sized(info_bits, length)")
        messages = _bits("messages", messages, (len(messages), self.info_bits))
        if not len(messages):
            return np.zeros((0, self.length), np.uint8)
        blocks = np.hstack([messages, parity_bits(messages, self.crc_length)])
        return _bits(f"the result of {type(self).__name__}.encode", self.encode(blocks), (len(blocks), self.length))

    def receive(self, llr: Array) -> Received:
        """Decode K words from ln(P(0) / P(1)) of their coded bits, (K, `length`), and check their CRCs."""
        words = len(llr)
        if np.shape(llr) != (words, self.length) or np.isnan(llr).any():
            raise ValueError(f"llr must hold numbers in the shape (K, {self.length}), not {np.shape(llr)}")
        llr = np.clip(llr, -LARGEST_LLR, LARGEST_LLR).astype(np.float32)
        if not words:
            return Received(np.zeros((0, self.info_bits), np.uint8), np.zeros(0, bool), llr, 0.0)
        (blocks, posterior, flops), is_valid = self.decode_with_crc(llr)
        extrinsic = np.zeros_like(llr) if posterior is None else (posterior - llr).clip(-LARGEST_LLR, LARGEST_LLR)
        return Received(blocks[:, : self.info_bits], is_valid, extrinsic, flops)

    def decode_with_crc(self, llr: Array) -> tuple[Decoded, Array]:
        """Return the result of `decode` with one block for each of the K words, and whether it is valid, (K,).

        That block is the likeliest candidate that passes the CRC, or else the likeliest of all.
        """
        candidates, posterior, flops = self._candidates(llr)
        # Without any evidence a decoder returns zeros, and those pass every CRC.
        passes = self._passes_crc(candidates) & llr.any(axis=1, keepdims=True)
        blocks = candidates[np.arange(len(llr)), passes.argmax(axis=1)]
        return Decoded(blocks, posterior, flops), np.asarray(passes.any(axis=1))

    def _passes_crc(self, blocks: Array) -> Array:
        """Return whether each block, along the last axis, ends in the CRC of its message."""
        parity = parity_bits(blocks[..., : self.info_bits], self.crc_length)
        return (parity == blocks[..., self.info_bits :]).all(axis=-1)

    def _candidates(self, llr: Array) -> Decoded:
        """Return the result of `decode` with an axis for its candidates. Raise ValueError if it has a wrong form."""
        words = len(llr)
        decoded = self.decode(llr.copy())
        source = f"{type(self).__name__}.decode"
        if not isinstance(decoded, Decoded):
            raise ValueError(f"{source} must return msgamp.Decoded(blocks, llr), not {type(decoded).__name__}")
        list_axis = np.shape(decoded.blocks)[1:2] if np.ndim(decoded.blocks) == 3 else ()
        blocks = _bits(f"the blocks of {source}", decoded.blocks, (words, *list_axis, self.block_bits))
        posterior = decoded.llr
        if posterior is not None and (np.shape(posterior) != (words, self.length) or np.isnan(posterior).any()):
            raise ValueError(f"the llr of {source} must be numbers in the shape {(words, self.length)}")
        return Decoded(blocks.reshape(words, -1, self.block_bits), posterior, float(decoded.flops))


def _bits(name: str, values: Array, shape: tuple[int, ...]) -> Array:
    values = np.asarray(values)
    if values.shape != shape:
        raise ValueError(f"{name} must have the shape {shape}, not {values.shape}")
    is_bit = (values == 0) | (values == 1)
    if not is_bit.all():
        raise ValueError(f"{name} must be zeros and ones, not values such as {values[~is_bit][0]}")
    return values.astype(np.uint8, copy=False)


def combined(llr: Array, positions: Array, length: int) -> Array:
    """Undo rate matching: return for each of a codeword's `length` bits the sum of the `llr` (K, E) of its copies.

    Sent bit i is bit `positions[i]` of the codeword.
    """
    words = len(llr)
    places = length * np.arange(words)[:, None] + positions
    return np.bincount(places.ravel(), llr.ravel(), words * length).reshape(words, length).astype(np.float32)
