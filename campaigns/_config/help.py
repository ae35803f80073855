"""The keys as `--help` lists them: the common ones first, and then all others by subject."""

from __future__ import annotations

import textwrap

from campaigns._config.catalogue import Catalogue
from campaigns._settings.keys import DEFAULTS, KEYS, PART_GROUPS, PRESETS, SCENARIO, SECTIONS
from campaigns._settings.model_keys import PART_KEYS
from campaigns._support.short_keys import short_key
from msgamp import Scenario
from msgamp.keys import keys_of

#: What most studies set.
COMMON = ("algo", "scenario", "snr", "N", "L", "M", "K", "rho", "traffic", "T", "trials", "campaign", "workers")
_WIDTH = 120
_INDENT = 30


def key_lines(catalogue: Catalogue) -> list[str]:
    """Return a line for each key with its default, under headings."""
    descriptions = {name: key.help for name, key in KEYS.items()}
    for group in (*PART_GROUPS, *PRESETS, "metrics"):
        choices = ", ".join(catalogue.names(group.removesuffix("s")))
        descriptions[group] = f"{descriptions[group]}. Names: {choices}" if group in KEYS else choices

    # A key stands in the first of these that has it.
    sections = {
        "common keys": COMMON,
        "structured channels, ADCs and data": (*PART_KEYS, "data_symbols", "modulation", "data_detector"),
        "further choices": (*PART_GROUPS, *PRESETS),
        "further keys of the scenario": keys_of(Scenario),
        "keys of model=waveform, and of traffic=events and markov": SCENARIO,
        **SECTIONS,
    }
    lines = []
    for title, names in sections.items():
        section = [_line(name, descriptions.pop(name)) for name in names if name in descriptions]
        if section:
            lines += [f"{title}:", *section, ""]
    return lines


def _line(key: str, description: str) -> str:
    """Return the text for one key. Its default is written as a user would type it."""
    default = Scenario.usual_algo if key == "algo" else DEFAULTS[key]
    value = "null" if default is None else str(default).replace(" ", "").lower().removesuffix(".0")
    assignment = f"  {short_key(key)}={value} ".ljust(_INDENT)
    return textwrap.fill(
        description, _WIDTH, initial_indent=assignment, subsequent_indent=" " * _INDENT, break_on_hyphens=False
    )
