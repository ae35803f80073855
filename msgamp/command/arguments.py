"""The flags of `python -m msgamp`, and the receiver's options that they stand for."""

from __future__ import annotations

import argparse
from pathlib import Path
from typing import Any

from msgamp.algorithms import REGISTRY
from msgamp.io.layouts import MODELS
from msgamp.io.recording import OPTIONAL_VARIABLES, REQUIRED_VARIABLES, OpenRecording
from msgamp.io.variables import flag_of

# An oracle needs the truth, which a recording does not have.
_ALGORITHMS = [name for name, algorithm in REGISTRY.items() if not algorithm.oracle]
_MEANINGS = {"noise_var": "noise variance", "rho": "activity probability", "beta": "large-scale fading"}
# The receiver's options that apply to every model, and those that apply only to some.
_COMMON_OPTIONS = ("algo", "threshold")
_MODEL_OPTIONS = {
    "standard": ("window", "step", "guard", "iterations"),
    "slot": ("max_delay", "iterations"),
    "waveform": (
        "guard",
        "sample_rate",
        "pilot_rate",
        "center",
        "conjugate",
        "max_offset",
        "delay_spread",
        "periodic",
        "false_alarms",
        "false_alarms_per_second",
    ),
}


def make_parser() -> argparse.ArgumentParser:
    """Return the parser of the command line."""
    parser = argparse.ArgumentParser(
        prog="python -m msgamp",
        description="Find the active devices in a recording Y, given their pilots Phi (L × N). The noise variance, "
        "the activity probability and the large-scale fading are estimated from the signal unless you give them.",
        epilog="example: python -m msgamp --sample rx.mat --model waveform --out found",
    )
    parser.add_argument(
        "recording",
        nargs="*",
        type=Path,
        help="a .mat, .npz, .npy, SigMF, WAV, CSV or raw I/Q file; or one file for each antenna",
    )
    parser.add_argument("--out", type=Path, metavar="DIR", help="folder for the results")
    parser.add_argument(
        "--model",
        choices=MODELS,
        default="standard",
        type=str.lower,
        help="the kind of signal: waveform (samples, time × M), slot (L × M, or a stack of slots), "
        "or standard (L × time × M; the default)",
    )
    parser.add_argument("--pilots", metavar="FILE", help="file of the pilots, if they are not in the recording")
    parser.add_argument("--sample", type=Path, metavar="FILE", help="write a simulated recording (.mat or .npz)")
    layout = parser.add_argument_group("the file's layout")
    for role in REQUIRED_VARIABLES:
        layout.add_argument(
            flag_of(role), dest=role, metavar="NAME", help=f"name of the variable {role}, or two names as I,Q"
        )
    layout.add_argument(
        "--y-axes",
        metavar="ORDER",
        help="order of Y's axes, such as LTM, TM or SLM; T is time, and S the slot (default: from the shapes)",
    )
    layout.add_argument(
        "--phi-axes",
        metavar="ORDER",
        help="order of the pilots' axes, LN or NL (default: from the shapes; for a waveform, LN)",
    )
    layout.add_argument(
        "--format", metavar="TYPE", help="type of raw samples: cf32, cs16, cu8, … (default: from the file)"
    )
    layout.add_argument(
        "--channels", type=int, default=1, metavar="M", help="number of antennas that are interleaved in raw samples"
    )
    layout.add_argument(
        "--header-bytes", type=int, metavar="N", help="number of bytes before raw samples (default: those of any text)"
    )
    layout.add_argument(
        "--consecutive", action="store_true", help="join several files in time, instead of taking each as an antenna"
    )
    receiver = parser.add_argument_group("the receiver")
    for role in OPTIONAL_VARIABLES:
        meaning = f"{_MEANINGS[role]}: a number, the name of a variable, or learn"
        receiver.add_argument(flag_of(role), dest=role, metavar="VALUE", help=meaning)
    receiver.add_argument(
        "--algo",
        type=str.lower,
        choices=_ALGORITHMS,
        metavar="NAME",
        help="the detector (default: frame_search for a waveform, ep for slots, and otherwise arbp)",
    )
    receiver.add_argument(
        "--threshold", type=float, help="smallest probability of a detection (default: 0.5; in the standard model, 0.9)"
    )
    receiver.add_argument(
        "--iterations", type=int, help="maximum number of iterations (default: that of the algorithm)"
    )
    receiver.add_argument(
        "--max-delay", type=int, default=0, metavar="D", help="maximum delay in samples; a slot then has L + D rows"
    )
    receiver.add_argument("--window", type=int, metavar="T", help="window length in the standard model (default: 3L)")
    receiver.add_argument(
        "--step", type=int, metavar="DT", help="step of the sliding window in the standard model (default: T − L)"
    )
    receiver.add_argument("--guard", type=int, help="number of silent intervals after a frame (default: 1)")
    _add_radio_flags(parser)
    return parser


def _add_radio_flags(parser: argparse.ArgumentParser) -> None:
    radio = parser.add_argument_group("for --model waveform")
    radio.add_argument(
        "--sample-rate", type=float, metavar="HZ", help="sample rate of the recording (default: from SigMF or WAV)"
    )
    radio.add_argument(
        "--pilot-rate", type=float, metavar="HZ", help="sample rate of the pilots (default: that of the recording)"
    )
    radio.add_argument(
        "--center",
        type=float,
        metavar="HZ",
        help="centre frequency of the signal in the recording; write a negative one as --center=-2e5",
    )
    radio.add_argument(
        "--conjugate", action="store_true", default=None, help="undo a mirrored spectrum, as from swapped I and Q"
    )
    radio.add_argument(
        "--max-offset", type=float, metavar="HZ", help="largest carrier frequency offset (CFO) to search"
    )
    radio.add_argument(
        "--delay-spread",
        type=int,
        metavar="D",
        help="number of channel taps on either side of the strongest path (default: L/8, at most 8)",
    )
    radio.add_argument(
        "--periodic",
        action="store_true",
        default=None,
        help="combine the repetitions of pilots that repeat without a pause",
    )
    rate = radio.add_mutually_exclusive_group()
    rate.add_argument(
        "--false-alarms", type=float, metavar="N", help="set the threshold for this expected number of false frames"
    )
    rate.add_argument(
        "--false-alarms-per-second", type=float, metavar="N", help="the same, but per second of the recording"
    )


def receiver_options(arguments: argparse.Namespace, recording: OpenRecording) -> dict[str, Any]:
    """Return the keyword arguments for the receiver. A flag that does not apply to the model is refused."""
    options = {}
    for key in (*_COMMON_OPTIONS, *_MODEL_OPTIONS["standard"], *_MODEL_OPTIONS["waveform"]):
        value = getattr(arguments, key)
        if value is not None:
            options[key] = value
    if arguments.max_delay:
        options["max_delay"] = arguments.max_delay
    for key in options:
        if key not in _COMMON_OPTIONS and key not in _MODEL_OPTIONS[arguments.model]:
            raise ValueError(f"{flag_of(key)} does not apply to --model {arguments.model}")
    return options | {"activity": recording.activity, "gain": recording.gain}
