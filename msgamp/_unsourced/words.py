"""From the log-likelihood ratios of a stream's bits to a packet, or else to soft feedback.

The decoder's effort can be raised step by step, if its code offers quicker decoders.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from msgamp._codes.base import LARGEST_LLR, Code
from msgamp._support.types import Array

# The best word of a list without a valid one is wrong, but most of its bits are right. They improve the estimate of the
# channel if they are fed back with this LLR. With 0 or 4 the error was higher, and the mean of the list was no better.
FEEDBACK_LLR = 2.0


class Words(NamedTuple):
    """K decoded words.

    Attributes:
        packets: (K, k).
        is_valid: Whether a packet passes its CRC.
        feedback: The prior log-likelihood ratios of the coded bits for the next turns, (K, n).
    """

    packets: Array
    is_valid: Array
    feedback: Array
    flops: float


def decoders_of(code: Code) -> list[Code]:
    """Return a code with each of its decoders, from the quickest to its own."""
    quicker = code.quicker()
    return [*decoders_of(quicker), code] if quicker else [code]


def decode(code: Code, llr: Array) -> Words:
    """Decode K ≥ 1 words from the log-likelihood ratios of their coded bits, (K, n)."""
    llr = llr.clip(-LARGEST_LLR, LARGEST_LLR)
    (blocks, posterior, flops), is_valid = code.decode_with_crc(llr)
    signs = 1 - 2 * np.asarray(code.encode(blocks), np.float32)

    feedback = LARGEST_LLR * signs
    if posterior is not None:
        feedback[~is_valid] = (posterior - llr)[~is_valid]
    else:
        feedback[~is_valid] = FEEDBACK_LLR * signs[~is_valid]
    return Words(blocks[:, : code.info_bits], is_valid, feedback, flops)
