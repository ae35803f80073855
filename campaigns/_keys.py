"""All keys in one table: those of `msgamp`'s classes, and the runner's own."""

from __future__ import annotations

import re
import unicodedata
from dataclasses import replace
from typing import Any

from campaigns._errors import ConfigError, refusing
from campaigns._shards import Shard
from campaigns._statistics.stopping import StopRule
from msgamp import Scenario, checks
from msgamp.algorithms import OPTIONS, PARTS
from msgamp.keys import Key, Settings, flag, keys_of, number, whole
from msgamp.metrics import METRICS
from msgamp.models import MODELS
from msgamp.models.link import Link
from msgamp.trial import Receiver

#: Config groups whose files each define one choice, and those whose files set keys.
PART_GROUPS = ("algo", *PARTS, "model")
PRESETS = ("scenario", "experiment")
#: The options of the algorithm and of a user's model are keys that start so.
OPTION_PREFIX, MODEL_PREFIX = "options.", "model_options."


def campaign_name(name: str, value: Any) -> str:
    """Any text that can be the name of one folder."""
    text = unicodedata.normalize("NFC", str(value))  # macOS spells accents in two parts
    if not text or text != text.strip() or text[0] in ".~" or re.search(r"[/\\\x00-\x1f]|^\w:", text):
        raise ValueError(f"{name} must be a plain name, not a path: {text!r}")
    if not text.isprintable() or len(text.encode()) > 200:
        raise ValueError(f"{name} must be printable and at most 200 bytes long")
    return text


def _duration(name: str, value: Any) -> float:
    units = {"s": 1, "m": 60, "min": 60, "h": 3600, "d": 86400}
    match = re.fullmatch(r"([\d.]+) ?(s|min|m|h|d)", str(value))
    return checks.number(name, match[1] if match else value, 0, ends="(]") * (units[match[2]] if match else 1)


def _names(name: str, value: Any) -> list[str]:
    return list(dict.fromkeys(map(str, value)))


def _model_keys() -> dict[str, Key]:
    """The standard model's keys, then those that other models add."""
    keys = keys_of(Scenario)
    for model, cls in MODELS.items():
        needs = (f"model={model}", lambda values, model=model: values.get("model") == model)
        keys |= {name: replace(key, needs=key.needs or needs) for name, key in keys_of(cls).items() if name not in keys}
    return keys


#: What decides a trial's draw. Cells that agree on these see the same pilots, traffic, fading and noise.
SCENARIO = _model_keys()
RECEIVER = keys_of(Link) | keys_of(Receiver)
STOPPING = keys_of(StopRule)
#: These change how a metric is read, and no trial.
READING = {name: key for metric in METRICS.values() for name, key in metric.keys.items()}
MEASURING = {
    "metrics": Key(None, _names, "further metrics, ours or yours, as a,b; this is no sweep", sweeps=False),
    **READING,
}
#: These have one value for the whole campaign.
CAMPAIGN = {
    "campaign": Key(None, campaign_name, "name; null is the experiment's, else 'default'"),
    "workers": Key(None, whole(0, 1e5), "null is all cores that are ours, if that pays; 0 is this process alone"),
    "shard": Key(None, Shard.parse, "compute only share i/n of the trials, for campaigns.merge"),
    "time_budget": Key(None, _duration, "stop after this long, such as 90s, 30m or 8h"),
    "batch_size": Key(None, whole(1), "trials per Ray task; null adapts it to batch_seconds"),
    "batch_seconds": Key(3, number(0, 3600, "(]"), "how long a task should take"),
    "accept_code_change": Key(False, flag, "go on with trials stored by other code"),
    "ray.address": Key(None, lambda _, value: str(value), "join this cluster; null reads RAY_ADDRESS"),
    "ray.patience": Key("15m", _duration, "give up if the cluster has no node for us for this long"),
}
SECTIONS = {
    "scenario": SCENARIO,
    "receiver": RECEIVER,
    "algorithm": OPTIONS,
    "metrics": MEASURING,
    "when a cell stops": STOPPING,
    "campaign": CAMPAIGN,
}
KEYS = {name: key for section in SECTIONS.values() for name, key in section.items()}
#: Each key and group as one would write it in a file. With no algo, the model chooses.
DEFAULTS = dict.fromkeys([*PART_GROUPS, *PRESETS]) | {"model": "standard", "scenario": "paper"}
DEFAULTS |= {name: list(k.default) if isinstance(k.default, tuple) else k.default for name, k in KEYS.items()}

# What people call a key, where spelling would not find it.
_OTHER_WORDS = {"antennas": "M", "devices": "N", "window": "T", "activity": "rho", "max_trials": "trials"}


def is_option(name: str) -> bool:
    return name.startswith((OPTION_PREFIX, MODEL_PREFIX))


def rivals(name: str) -> list[str]:
    """The keys that say the same thing as `name` in another way."""
    own = KEYS[name].excludes if name in KEYS else ()
    return [*own, *(other for other, key in KEYS.items() if name in key.excludes)]


def without_rivals(layer: Settings, where: str = "") -> dict[str, Any]:
    """One layer of configuration, which also takes back whatever an earlier one says in a rival key."""
    given = [name for name, value in layer.items() if not (value is None or value == "null")]
    for name in given:
        for rival in set(rivals(name)) & set(given):
            raise ConfigError(f"{name} and {rival} contradict each other{where}: give one of them")
    return {**layer, **{rival: DEFAULTS[rival] for name in given for rival in rivals(name)}}


def check_known(name: str, where: str = "") -> None:
    """Refuse a key that does not exist."""
    if name in DEFAULTS or (is_option(name) and name.partition(".")[2].isidentifier()):
        return
    if name.startswith("hydra"):
        raise ConfigError(f"{name}{where} has no effect: the runner launches the cells, and writes to results/")
    advice = checks.suggestion(_OTHER_WORDS.get(name, name), DEFAULTS)
    otherwise = f"see --help for the keys; a parameter of your own function is {OPTION_PREFIX}NAME"
    raise ConfigError(f"unknown key {name!r}{where}: {advice if advice.endswith('?') else otherwise}")


def parse(name: str, value: Any) -> Any:
    """The normal form of a key's value."""
    with refusing():
        return KEYS[name].normal(name, value)


def effective(settings: Settings) -> dict[str, Any]:
    """The settings as results show them: with neutral values, and with `rho` and `snr` where other keys decide them."""
    keys, around = RECEIVER | SCENARIO, {**DEFAULTS, **settings}
    neutral = {n: k.default for n, k in keys.items() if k.default is not None and not k.always and k.applies(around)}
    shown = {name: key.shown(settings) for name, key in keys.items() if key.shown}
    return {"model": around["model"], **neutral, **settings, **shown}


def has_built_in_model(settings: Settings) -> bool:
    """Return whether a cell's model is one of ours, as opposed to a user's plug-in."""
    return settings.get("model", "standard") in MODELS


def frame_length(settings: Settings) -> int:
    """The symbols that go wrong together when a frame does."""
    return settings["T"] if settings["traffic"] == "synchronous" else settings["L"]


def departures(settings: Settings) -> dict[str, Any]:
    """Those settings of the model and the receiver that are not at their defaults. A user's model has no known ones."""

    def usual(name: str) -> Any:
        key = KEYS[name]
        return key.derive(settings) if key.derive else key.normal(name, key.default)

    own = {k: v for k, v in settings.items() if (k == "model" and v != "standard") or k.startswith(MODEL_PREFIX)}
    ours = {k: settings[k] for k in RECEIVER | SCENARIO if settings.get(k) not in (None, usual(k))}
    return {name: value for name, value in (own | ours).items() if value is not None}
