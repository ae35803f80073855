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
        description="Find who transmits in a recording Y, given the pilots Phi (L × N). "
        "Whichever of noise_var, rho and beta is not given is learned from the signal.",
        epilog="to try it: python -m msgamp --sample rx.mat --model waveform --out found",
    )
    parser.add_argument(
        "recording",
        nargs="*",
        type=Path,
        help=".mat, .npz, .npy, SigMF, WAV or raw I/Q samples; or one file for each antenna",
    )
    parser.add_argument("--out", type=Path, metavar="DIR", help="where to write the results")
    parser.add_argument(
        "--model",
        choices=MODELS,
        default="standard",
        type=str.lower,
        help="waveform: samples, time × M. slot: L × M, or a stack of them. standard (the default): L × time × M",
    )
    parser.add_argument("--pilots", metavar="FILE", help="the pilots, if they lie in a file of their own")
    parser.add_argument("--sample", type=Path, metavar="FILE", help="write a simulated recording (.mat or .npz)")
    layout = parser.add_argument_group("the file's layout")
    for role in REQUIRED_VARIABLES:
        layout.add_argument(
            flag_of(role), dest=role, metavar="NAME", help=f"the variable that holds {role}, or two as I,Q"
        )
    layout.add_argument("--y-axes", metavar="ORDER", help="such as LTM, TM or SLM (default: from the shapes)")
    layout.add_argument("--phi-axes", metavar="ORDER", help="LN or NL (default: from the shapes; for a waveform, LN)")
    layout.add_argument("--format", metavar="TYPE", help="of raw samples: cf32, cs16, cu8, … (default: from the file)")
    layout.add_argument("--channels", type=int, default=1, metavar="M", help="antennas interleaved in raw samples")
    receiver = parser.add_argument_group("the receiver")
    for role in OPTIONAL_VARIABLES:
        receiver.add_argument(flag_of(role), dest=role, metavar="VALUE", help="a number, a variable's name, or learn")
    receiver.add_argument(
        "--algo",
        type=str.lower,
        choices=_ALGORITHMS,
        metavar="NAME",
        help="default: frame_search, ep or arbp, by the model",
    )
    receiver.add_argument("--threshold", type=float, help="default: 0.5; in the standard model, 0.9")
    receiver.add_argument("--iterations", type=int, help="default: the algorithm's own")
    receiver.add_argument("--max-delay", type=int, default=0, metavar="D", help="slots have L + D rows")
    receiver.add_argument("--window", type=int, metavar="T", help="in the standard model; default: 3L")
    receiver.add_argument("--step", type=int, metavar="DT", help="in the standard model; default: T − L")
    receiver.add_argument("--guard", type=int, help="silent intervals after a frame (default: 1)")
    _add_radio_flags(parser)
    return parser


def _add_radio_flags(parser: argparse.ArgumentParser) -> None:
    radio = parser.add_argument_group("for --model waveform")
    radio.add_argument("--sample-rate", type=float, metavar="HZ", help="of the recording (default: from SigMF or WAV)")
    radio.add_argument("--pilot-rate", type=float, metavar="HZ", help="of the pilots' samples (default: the same)")
    radio.add_argument(
        "--center",
        type=float,
        metavar="HZ",
        help="the signal's frequency in the recording; a negative one as --center=-2e5",
    )
    radio.add_argument("--conjugate", action="store_true", default=None, help="the spectrum is mirrored")
    radio.add_argument("--max-offset", type=float, metavar="HZ", help="the largest carrier frequency offset to search")
    radio.add_argument("--delay-spread", type=int, metavar="D", help="taps on either side (default: L/8, at most 8)")
    radio.add_argument("--periodic", action="store_true", default=None, help="the pilots repeat: combine the repeats")
    rate = radio.add_mutually_exclusive_group()
    rate.add_argument("--false-alarms", type=float, metavar="N", help="the false frames to expect in the recording")
    rate.add_argument("--false-alarms-per-second", type=float, metavar="N", help="or in each second of it")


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
