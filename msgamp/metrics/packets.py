"""Errors in the data. A packet is all the data of one active device in one slot."""

from __future__ import annotations

from functools import partial
from typing import Any

import numpy as np

from msgamp._support.arrays import shaped
from msgamp._support.types import Array
from msgamp.data import MODULATIONS
from msgamp.data._decoding import checked_bit_llr
from msgamp.estimates import Estimate
from msgamp.metrics.registry import Metric, measures
from msgamp.models.draw import Draw

_data_metric = partial(Metric, per_frame=True, given="data", reserved=False)


@measures(
    _data_metric("ser", "Symbol error rate", "rate", ("wrong_symbol_fractions", "packets_sent")),
    _data_metric("ber", "Bit error rate", "rate", ("wrong_bit_fractions", "packets_sent")),
    _data_metric("packet_error_rate", "Packet error rate", "rate", ("packets_wrong", "packets_sent")),
    _data_metric(
        "throughput", "Throughput (correct packets per slot)", "ratio", ("packets_right", "data_slots"), rises=True
    ),
    _data_metric(
        "goodput", "Goodput (bits per symbol of the frame)", "ratio", ("bits_delivered", "slot_symbols"), rises=True
    ),
)
def packet_errors(truth: Draw, estimate: Estimate) -> dict[str, Any]:
    """Count the wrong packets, and add up each packet's fractions of wrong symbols and of wrong bits.

    A bit is decided as 1 if its log-likelihood ratio is negative, and a symbol is wrong if any of its bits is. A device
    whose ratios are all 0 was not read, and all its bits count as wrong. False alarms add no errors.

    Under a code, the bits are those of the decoder's message, and a packet is also wrong if it fails its CRC. The
    goodput counts the bits of the correct packets, over all channel uses of the slot, with its guard intervals. A trial
    without data gives no columns.
    """
    if "modulation" not in truth.side_info:
        return {}
    bits = truth.truth["bits"]
    packets, length = bits.shape
    llr = checked_bit_llr(estimate, (len(truth.gain), length))[truth.senders]
    if np.isnan(llr).any():
        raise ValueError("a data detector's bit_llr holds NaN")

    is_unread = ~llr.any(axis=1, keepdims=True)
    is_wrong = ((llr < 0) != bits) | is_unread
    per_symbol = MODULATIONS[truth.side_info["modulation"]].bits_per_symbol
    is_symbol_wrong = is_wrong.reshape(packets, length // per_symbol, per_symbol).any(axis=2)
    is_lost = is_wrong.any(axis=1)
    if getattr(truth.payload, "code", None):
        messages, is_decoded = _messages_of(truth, estimate)
        is_wrong = (messages[truth.senders] != truth.truth["messages"]) | (is_unread & ~is_decoded[truth.senders, None])
        is_lost = is_wrong.any(axis=1) | ~is_decoded[truth.senders]

    wrong_packets = np.count_nonzero(is_lost)
    return {
        "wrong_symbol_fractions": float(is_symbol_wrong.mean(axis=1).sum()),
        "wrong_bit_fractions": float(is_wrong.mean(axis=1).sum()),
        "packets_wrong": wrong_packets,
        "packets_right": packets - wrong_packets,
        "packets_sent": packets,
        "data_slots": 1,
        "bits_delivered": (packets - wrong_packets) * is_wrong.shape[1],
        "slot_symbols": len(truth.pilots) + int(truth.dictionary.atom_delays.max()) + len(truth.observations["data"]),
    }


@measures(
    Metric(
        "false_packets",
        "False packets per slot",
        "rate",
        ("packets_false", "data_slots"),
        per_frame=True,
        bounded=False,
        given="code",
        reserved=False,
    )
)
def false_packets(truth: Draw, estimate: Estimate) -> dict[str, Any]:
    """Count the undetected errors: packets that pass their CRC, although their device sent another message or none."""
    if not getattr(truth.payload, "code", None):
        return {}
    messages, is_decoded = _messages_of(truth, estimate)
    is_right = is_decoded[truth.senders] & (messages[truth.senders] == truth.truth["messages"]).all(axis=1)
    return {"packets_false": np.count_nonzero(is_decoded) - np.count_nonzero(is_right)}


def _messages_of(truth: Draw, estimate: Estimate) -> tuple[Array, Array]:
    """Return the decoder's messages, (N, info_bits), and whether it has accepted each, (N,)."""
    if not {"messages", "decoded"} <= estimate.extras.keys():
        raise ValueError('a data detector that decodes must return both extras["messages"] and extras["decoded"]')
    devices = len(truth.gain)
    shape = (devices, truth.truth["messages"].shape[1])
    messages = shaped('a data detector\'s extras["messages"]', estimate.extras.get("messages"), shape, np.uint8)
    return messages, shaped('a data detector\'s extras["decoded"]', estimate.extras.get("decoded"), (devices,), bool)
