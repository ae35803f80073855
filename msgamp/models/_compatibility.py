"""What combines. `check_fit` decides that for campaigns and for the Python functions alike.

A *trait* is a feature of a study, such as "data" or "importance". The scenario, its parts and the sampling method each
provide some traits. Parts, algorithms and metrics each need or take some. The manual's table is generated from here.
"""

from __future__ import annotations

from collections.abc import Collection, Iterable, Iterator
from typing import Any

from msgamp.algorithms.registry import REGISTRY, TRAITS, Algorithm
from msgamp.problem import Misfit

#: The features that a study can choose, by their traits, as messages and the manual name them.
FEATURES = {
    "atoms": "several atoms per device",
    "model function": "a model function",
    "waveform": "model=waveform",
    "sliding": "window_step",
    "data": "data_symbols",
    "importance": "sampling=importance",
    "batch": "an estimator with batch",
    "access_points": "access_points",
    "max_delay": "max_delay",
    "multipath": "delay_profile",
    "offsets": "frequency_offset in a slot",
    "channel": "another channel",
    "front end": "a front end",
    "unsourced": TRAITS["unsourced"],
}
#: The other traits that the rules below name.
CIRCUMSTANCES = {
    "pilots": TRAITS["pilots"],
    "slot": "traffic in slots",
    "asynchronous": "traffic=asynchronous",
    "constant": "traffic=synchronous or events",
    "one slot": "one slot, as with traffic=synchronous T=1",
    "received snr": "snr_reference=received",
    "own signal": "a model that changes the channels, the gains, the pilots or the activity",
    "own noise": "a model that replaces the noise",
    "own observations": "a model with further observations",
    "random front end": "a random front end",
    "code": "a code",
    "spreading": "spreading",
    "ebn0": "ebn0",
    "joint": "data_detector=joint or turbo",
    "turbo": "data_detector=turbo",
    "line of sight": "rician_k_db",
    "known offsets": "frequency_offset in a slot",
}

#: The pairs of traits that do not combine, each with the reason.
CONFLICTS = {
    ("unsourced", "atoms"): "a user's message chooses what it sends",
    ("unsourced", "waveform"): "the users send in one slot",
    ("unsourced", "sliding"): "the users send in one slot",
    ("unsourced", "max_delay"): "no receiver searches the shared pilots at several delays",
    ("importance", "unsourced"): "it cannot make errors in a list of messages more likely",
    ("waveform", "atoms"): "no receiver for waveforms chooses among a device's atoms",
    ("waveform", "sliding"): "a waveform's receivers choose their own windows, so raise T instead",
    ("waveform", "max_delay"): "the frames of a waveform start at any sample already",
    ("sliding", "max_delay"): "the frames of a stream start in any interval already",
    ("data", "waveform"): "no data detector reads frames that overlap in time, but payload_length adds such data",
    ("data", "sliding"): "the channels of a stream change in each interval, so its pilots say nothing about later data",
    ("data", "own noise"): "that is the noise of the pilots alone, whereas a FrontEnd can add noise to the data too",
    ("spreading", "max_delay"): "no data detector reads symbols that overlap in part",
    ("joint", "known offsets"): "they do not track a phase through the data, so use data_detector=ep",
    ("ebn0", "received snr"): "Eb/N0 is that of one device",
    ("multipath", "max_delay"): "the symbols are subcarriers, so a delay belongs in the profile",
    ("multipath", "offsets"): "the symbols are subcarriers, and interference between them is not modelled",
    ("multipath", "waveform"): "a waveform has no subcarriers, but it has the key echoes",
    ("multipath", "sliding"): "the frames of a stream have no subcarriers",
    ("line of sight", "waveform"): "a phase that stays the same through a frame is not modelled",
    ("offsets", "waveform"): "a waveform has offsets of its own, under the same key",
    ("offsets", "sliding"): "for a stream with offsets, use model=waveform",
    ("importance", "multipath"): "it provokes the errors of flat fading",
    ("importance", "offsets"): "it provokes the errors of pilots without offsets",
    ("importance", "waveform"): "it cannot make errors in frames that overlap in time more likely",
    ("importance", "sliding"): "it cannot make frame errors more likely",
    ("importance", "data"): "it cannot make data errors more likely",
    ("importance", "channel"): "it provokes the errors of independent Rayleigh fading",
    ("importance", "received snr"): "its weights assume a fixed noise variance, so use snr_reference=device",
    ("importance", "own signal"): "it provokes the errors of the standard draw, with independent Rayleigh fading",
    ("importance", "own noise"): "it provokes the errors of white Gaussian noise",
    ("importance", "own observations"): "it cannot make errors in those more likely",
    ("importance", "random front end"): "it cannot make the errors from that randomness more likely",
}
#: The traits that need another, each with that other and the reason.
NEEDS = {
    "waveform": ("asynchronous", "its frames start at any sample"),
    "sliding": ("asynchronous", "each slot can be solved on its own"),
    "max_delay": ("constant", "a delay is relative to the start of the slot"),
    "data": ("one slot", "pilot and data share one channel"),
    "turbo": ("code", "without one, use data_detector=joint"),
    "ebn0": ("data", "it is the energy of a frame per bit of data"),
    "importance": ("pilots", "it moves the signal along the pilots"),
}
#: The traits that hide others from the receiver and the metrics. Those others are then only about the transmitter.
HIDES = {"unsourced": {"data", "code", "spreading", "slot"}}


def receiver_traits(traits: Collection[str]) -> set[str]:
    """Return the traits that decide the stages of the receiver, and the metrics."""
    return set(traits).difference(*(HIDES[trait] for trait in HIDES if trait in traits))


def in_words(trait: str) -> str:
    """Return a trait as messages name it."""
    return (TRAITS | CIRCUMSTANCES | FEATURES).get(trait, trait)


def check_fit(
    traits: Collection[str],
    *,
    parts: Iterable[Any] = (),
    algo: str = "",
    algorithm: Algorithm | None = None,
    unknown: Collection[str] = (),
    metrics: Iterable[Any] = (),
) -> None:
    """Raise `Misfit` with the reason, unless all these fit together.

    Args:
        traits: Those of the scenario and of the sampling method.
        parts: The channels, payloads and front ends.
        algo: The name of the `algorithm`.
        algorithm: The algorithm, if one is to be checked.
        unknown: The parameters that it must learn.
        metrics: What is to be measured.

    >>> check_fit({"pilots", "asynchronous", "max_delay"})
    Traceback (most recent call last):
    msgamp.problem.Misfit: max_delay needs traffic=synchronous or events: a delay is relative to the start of the slot
    """
    parts = list(parts)
    traits = set(traits).union(*(part.traits for part in parts))
    reasons = [*_feature_misfits(traits), *_part_misfits(traits, parts), *_metric_misfits(traits, metrics)]
    if algorithm is not None:
        reasons += _algorithm_misfits(traits, algo, algorithm, set(unknown))
    if reasons:
        raise Misfit(reasons[0])


def _feature_misfits(traits: set[str]) -> Iterator[str]:
    for (first, second), reason in CONFLICTS.items():
        if first in traits and second in traits:
            yield f"{in_words(first)} does not combine with {in_words(second)}: {reason}"
    for trait, (needed, reason) in NEEDS.items():
        if trait in traits and needed not in traits:
            yield f"{in_words(trait)} needs {in_words(needed)}: {reason}"


def _part_misfits(traits: set[str], parts: Iterable[Any]) -> Iterator[str]:
    for part in parts:
        for needed in sorted(part.needs - traits):
            yield f"{part.name or 'a Payload'} needs {in_words(needed)}"


def _metric_misfits(traits: set[str], metrics: Iterable[Any]) -> Iterator[str]:
    for metric in metrics:
        if metric.given in ("data", "code", "unsourced") and metric.given not in traits:
            yield f"the metric {metric.name} needs {in_words(metric.given)}"
        if metric.given in traits - receiver_traits(traits):
            yield f"the metric {metric.name} is about devices, which unsourced access does not name: use pupe"
        if metric.given == "slot" and "importance" in traits and "slot" not in traits:
            yield f"sampling=importance gives no {metric.name} here: it provokes swaps of two devices only in slots"


def _algorithm_misfits(traits: set[str], algo: str, algorithm: Algorithm, unknown: set[str]) -> Iterator[str]:
    lacking = sorted((TRAITS.keys() & traits) - set(algorithm.takes))
    if lacking:
        able = [name for name, each in REGISTRY.items() if each.can_take(traits)]
        if "pilots" in lacking:  # users know that as the usual model, which has no name
            yield f"algo={algo} is only for {TRAITS[algorithm.takes[0]]}; these take your model: {', '.join(able)}"
        else:
            yield f"algo={algo} cannot take {TRAITS[lacking[0]]}; these can: {', '.join(able) or 'none'}"
    # Learning around an estimator needs Y = ΦH + noise. Under any other model, the estimator must learn by itself.
    if "pilots" not in traits and not unknown <= set(algorithm.learns):
        able = [name for name, each in REGISTRY.items() if each.can_take(traits) and unknown <= set(each.learns)]
        model = "model=waveform" if "waveform" in traits else "this model"
        unlearned = " or ".join(sorted(unknown - set(algorithm.learns)))
        yield f"algo={algo} cannot learn {unlearned} under {model}; these can: {', '.join(able) or 'none'}"
