"""The columns that campaigns store and that `analysis` reads, and how values are written."""

from __future__ import annotations

from typing import Any

from campaigns._keys import ALGORITHM, RECEIVER, SCENARIO
from campaigns._keys import OPTION_PREFIX as OPTION_PREFIX
from campaigns._keys import campaign_name as campaign_name
from campaigns._records import FORMAT as FORMAT

#: Each result in dB, and the per-trial columns whose ratio it is.
RATIOS = {
    "nmse_db": ("error", "energy"),
    "nmse_frame_db": ("frame_error", "frame_energy"),
    "nmse_all_db": ("error_all", "energy"),
}
_MISSED, _FALSE = ("misses", "active_symbols"), ("false_alarms", "silent_symbols")
#: Each rate, and the pairs of columns whose ratios it adds.
SYMBOL_RATES = {"missed": [_MISSED], "false_alarm": [_FALSE], "aer": [_MISSED, _FALSE]}
FRAME_RATES = {"missed_frames": [("frames_missed", "frames")], "false_frames": [("frames_false", "frames")]}
#: Each mean per trial, and its column.
MEANS = {
    "iterations_mean": "iterations",
    "node_updates": "node_updates",
    "flops": "flops",
    "seconds_per_trial": "seconds",
}
RESULT_COLUMNS = (
    "trials",
    *(name + end for name in (*RATIOS, *SYMBOL_RATES, *FRAME_RATES) for end in ("", "_low", "_high")),
    *MEANS,
    "diverged",
    "error_trials",
)

#: The settings that do not belong to the algorithm.
MODEL_SETTINGS = (*RECEIVER, *SCENARIO)
LEADING_SETTINGS = ("algo", "scheduler", "sparsity", "snr", "M", "N", "L", "T")
#: Every setting of a cell, but for plug-ins' own options.
SETTING_COLUMNS = tuple(dict.fromkeys([*LEADING_SETTINGS, *ALGORITHM, *MODEL_SETTINGS]))


def show(value: Any) -> str:
    """A setting as one would type it.

    >>> show(4.0), show(0.25), show("frame")
    ('4', '0.25', 'frame')
    """
    return repr(float(value)).removesuffix(".0") if isinstance(value, float) else str(value)


def is_value(value: Any, typed: str) -> bool:
    """Whether what a user `typed` means `value`."""
    try:
        return float(value) == float(typed)
    except (TypeError, ValueError):
        return ("null" if value is None or value != value else str(value).lower()) == typed.lower()


def as_text(value: Any) -> Any:
    """A value for a CSV file. A spreadsheet would run text that starts like a formula.

    >>> as_text("=A1"), as_text(-3.5)
    ("'=A1", -3.5)
    """
    return "'" + value if isinstance(value, str) and value.lstrip().startswith(("=", "+", "-", "@")) else value
