"""The keys of the models, the parts and the kinds of traffic. Several may each declare a key of the same name."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Collection
from contextlib import suppress
from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple

from msgamp import Scenario
from msgamp.keys import Condition, Key, Settings, keys_of
from msgamp.models import MODELS
from msgamp.models._part import NAMED_PARTS, keys_of_part
from msgamp.traffic import TRAFFIC

#: The models that the key `model` names. A plug-in that is loaded later may register its class too, and is not here.
BUILT_IN_MODELS = dict(MODELS)
#: The channels, payloads and front ends that keys switch on.
KEYED_PARTS = dict(NAMED_PARTS)
#: This joins the models that are applied one after another, as in model=waveform+adc.
JOINER = "+"
_BUILT_IN_TRAFFIC = dict(TRAFFIC)
#: The keys of the `KEYED_PARTS`.
PART_KEYS = {name: key for part in KEYED_PARTS.values() for name, key in keys_of_part(part).items()}


class _Declaration(NamedTuple):
    """A key as one class declares it. That class is chosen by `group`=`choice`, such as model=waveform."""

    group: str
    choice: str
    key: Key


def base_of(model: Any) -> str:
    """Return the built-in model that a value of the key `model` names or begins with, or else "standard"."""
    first, _, _ = str(model).partition(JOINER)
    return first if first in BUILT_IN_MODELS else "standard"


def parts_with(keys: Collection[str]) -> set[str]:
    """Return the names of the `KEYED_PARTS` that have one of these keys."""
    return {name for name, part in KEYED_PARTS.items() if keys_of_part(part).keys() & set(keys)}


def keys_of_model(model: str, traffic: Any) -> dict[str, Key]:
    """Return the keys of a model with a kind of traffic. One that is not built in adds none to the standard keys."""
    keys = keys_of(BUILT_IN_MODELS[base_of(model)])
    keys |= {name: key for name, key in PART_KEYS.items() if name not in keys}
    if traffic in _BUILT_IN_TRAFFIC:
        keys |= keys_of(_BUILT_IN_TRAFFIC[traffic])
    return keys


def all_model_keys() -> dict[str, Key]:
    """Return the standard model's keys, followed by those that other models and the kinds of traffic add."""
    standard = keys_of(Scenario) | PART_KEYS
    declarations = defaultdict(list)
    for group, classes in (("model", BUILT_IN_MODELS), ("traffic", _BUILT_IN_TRAFFIC)):
        for choice, cls in classes.items():
            for name, key in keys_of(cls).items():
                if name not in standard:
                    declarations[name].append(_Declaration(group, choice, key))
    return standard | {name: _merged(found) for name, found in declarations.items()}


def _merged(declarations: list[_Declaration]) -> Key:
    """Return the one key that users see for all `declarations`. If their defaults differ, its default is null."""
    first = declarations[0].key
    has_one_default = all(each.key.default == first.default for each in declarations)
    owners = " or ".join(f"{each.group}={each.choice}" for each in declarations)
    if len(declarations) == 1 and first.needs:
        owners += f" and {first.needs[0]}"
    return replace(
        first,
        default=first.default if has_one_default else None,
        parse=first.parse if len(declarations) == 1 else partial(_parse_as_any, declarations),
        needs=Condition(owners, partial(_applies_as_any, declarations)),
    )


def _parse_as_any(declarations: list[_Declaration], name: str, value: Any) -> Any:
    """Return the normal form of a value under the first declaration that accepts it."""
    *others, last = declarations
    for each in others:
        with suppress(ValueError):
            return each.key.parse(name, value)
    return last.key.parse(name, value)


def _applies_as_any(declarations: list[_Declaration], values: Settings) -> bool:
    chosen = {"model": base_of(values.get("model")), "traffic": values.get("traffic")}
    return any(chosen[each.group] == each.choice and each.key.applies(values) for each in declarations)
