"""The decoder, as the stage that follows any data detector."""

from __future__ import annotations

from typing import Any

import numpy as np

from msgamp._support.arrays import shaped
from msgamp._support.types import Array
from msgamp.data._format import format_of
from msgamp.estimates import Estimate
from msgamp.problem import Problem

# So many ratios that are exactly 1, with no other value but 0, do not come about by chance.
_IMPLAUSIBLE_ONES = 64


def with_messages(problem: Problem, estimate: Estimate) -> Estimate:
    """Return a data detector's estimate after decoding, unless there is no code or the detector has decoded itself.

    Its `extras` then have `messages`, (N, info_bits), and `decoded`, (N,), which says whose message passes the CRC.
    """
    packet_format = format_of(problem)
    if packet_format is None or packet_format.code is None or "messages" in estimate.extras:
        return estimate
    code = packet_format.code
    llr = checked_bit_llr(estimate, (len(problem.gain), code.length))
    read = np.flatnonzero(llr.any(axis=1))
    received = packet_format.decode(read, llr[read])
    return with_packets(estimate, read, received.messages, received.is_valid, received.flops)


def with_packets(estimate: Estimate, devices: Array, messages: Array, is_valid: Array, flops: float) -> Estimate:
    """Return `estimate` with the `messages` of some `devices`, and with further `flops`."""
    all_messages = np.zeros((len(estimate.activity), messages.shape[1]), np.uint8)
    decoded = np.zeros(len(estimate.activity), bool)
    all_messages[devices] = messages
    decoded[devices] = is_valid
    extras = {**estimate.extras, "messages": all_messages, "decoded": decoded}
    return estimate.replace(extras=extras, flops=estimate.flops + flops)


def checked_bit_llr(estimate: Estimate, shape: tuple[int, int]) -> Array:
    """Return a data detector's log-likelihood ratios, or raise ValueError."""
    if "bit_llr" not in estimate.extras:
        raise ValueError('a data detector must return an estimate with extras={"bit_llr": …}')
    llr = shaped("a data detector's bit_llr", estimate.extras["bit_llr"], shape, np.float32)
    if _are_bits(estimate.extras["bit_llr"]):
        raise ValueError("a data detector's bit_llr must hold log-likelihood ratios, not bits: return 1.0 − 2.0 · bits")
    return llr


def _are_bits(llr: Any) -> bool:
    """Return whether a user has given decided bits in place of their ratios. Nothing would then be decided as 1."""
    llr = np.asarray(llr)
    ones = int(np.count_nonzero(llr == 1))
    if llr.dtype.kind in "bu":  # these types cannot be negative
        return ones > 0
    return ones >= _IMPLAUSIBLE_ONES and ones == int(np.count_nonzero(llr))
