"""From overrides and config files to the points of the grid.

Hydra's own sweep composes every point twice. Composing once per scenario, and taking the product of
what Hydra's override grammar gives, yields the same points a hundred times sooner.
"""

from __future__ import annotations

import math
import re
from collections.abc import Callable, Iterator, Mapping, Sequence
from functools import partial
from itertools import islice, product
from typing import Any

from hydra.core.override_parser.overrides_parser import OverridesParser
from hydra.core.override_parser.types import ChoiceSweep, Glob, QuotedString, RangeSweep
from hydra.errors import HydraException
from omegaconf import OmegaConf
from omegaconf.errors import OmegaConfBaseException

from campaigns._config.catalogue import Catalogue
from campaigns._config.spelling import from_environment, is_colon_range, refuse_thousands_marks, without_colon_ranges
from campaigns._errors import ConfigError
from campaigns._keys import (
    CAMPAIGN,
    DEFAULTS,
    KEYS,
    MODEL_PREFIX,
    OPTION_PREFIX,
    PART_GROUPS,
    PRESETS,
    check_known,
    without_rivals,
)
from campaigns._plugins.attachments import named_file
from campaigns._text_files import MOST_DEPTH
from msgamp.models import MODELS

MOST_POINTS = 20_000
# Names and addresses are taken as typed: Hydra's grammar would turn 1e3 into 1000.0, and refuse a "&".
_VERBATIM = ("campaign", "ray.address")


class Point(dict[str, Any]):
    """A value for each key. `swept` are the keys that take several in the point's grid."""

    swept: Sequence[str] = ()


class Sweep(list[Any]):
    """Values that are each a cell's, even where a plain list would be one value."""


def split_overrides(overrides: Sequence[str]) -> dict[str, Any]:
    """`key=value` words as a mapping."""
    given: dict[str, Any] = {}
    for word in overrides:
        key, equals, text = word.partition("=")
        key = key.strip().lstrip("+")
        if not equals:
            raise ConfigError(f"expected key=value, not {word!r} (write lists without spaces: snr=0,4,8)")
        if (key, text.upper()) in (("hydra.mode", "MULTIRUN"), ("hydra.mode", "RUN")):
            continue
        check_known(key)
        if key in given:
            raise ConfigError(f"{key} is given twice; to sweep it, write {key}={given[key]},{text}")
        text = from_environment(key, text)
        quoted = len(text) > 1 and text[0] == text[-1] and text[0] in "'\""
        if key in _VERBATIM and "," in text and not quoted:
            raise ConfigError(f"{key} cannot be swept: it has one value for the whole campaign")
        given[key] = text if key not in _VERBATIM else None if text == "null" else text[1:-1] if quoted else text
    return given


def points(catalogue: Catalogue, given: Mapping[str, Any]) -> list[Point]:
    """Every combination of values, as flat configs. `given` wins over the files, in each of their grids."""
    expand, given = _Expander(catalogue), without_rivals(given)
    composed: dict[tuple[Any, Any], dict[str, Any]] = {}

    def compose(scenario: Any, experiment: Any) -> dict[str, Any]:
        if (scenario, experiment) not in composed:
            composed[scenario, experiment] = catalogue.compose(scenario=scenario, experiment=experiment)
        return composed[scenario, experiment]

    sweeps = []
    for choice in expand("experiment", given.get("experiment")):
        experiment = None if choice is None else catalogue.find("experiment", choice)[0]
        usual = DEFAULTS["scenario"]
        base = compose(usual, experiment)
        for grid in base.get("grids") or [{}]:
            for scenario in expand("scenario", {**base, **grid, **given}["scenario"]):
                config = {**compose(scenario, experiment), **grid, **given}
                axes = {key: expand(key, value) for key, value in config.items() if key not in ("grids", *PRESETS)}
                # Hydra's order: the last key typed varies fastest.
                order = dict.fromkeys([*(key for key in axes if key not in grid and key not in given), *grid, *given])
                sweeps.append(
                    {
                        "experiment": [experiment],
                        "scenario": [scenario],
                        **{key: axes[key] for key in order if key in axes},
                    }
                )
    count = sum(math.prod(map(len, axes.values())) for axes in sweeps)
    if count > MOST_POINTS:
        raise ConfigError(f"the grid has {count:,} cells, over the limit of {MOST_POINTS:,}: split the campaign")
    return [point for axes in sweeps for point in _product(axes)]


class _Expander:
    """Turns a key's value, as typed or as written in YAML, into the list of values that it stands for."""

    def __init__(self, catalogue: Catalogue) -> None:
        self._catalogue = catalogue
        self._parser = OverridesParser.create()
        functions = self._parser.functions.functions
        functions["sort"] = partial(_sort, functions["sort"])

    def __call__(self, key: str, value: Any) -> list[Any]:
        value = from_environment(key, value)
        refuse_thousands_marks(key, value)
        values = list(islice(self._values(key, value), MOST_POINTS + 1))
        if not values:
            raise ConfigError(f"{key}={value} has no values, so there is nothing to run")
        if len(values) > MOST_POINTS:
            raise ConfigError(f"{key} has more values than the limit of {MOST_POINTS:,} cells")
        if len(values) > 1 and key in CAMPAIGN:
            raise ConfigError(f"{key} cannot be swept: it has one value for the whole campaign")
        if len(values) > 1 and key in KEYS and not KEYS[key].sweeps:
            raise ConfigError(f"{key} cannot be swept: it changes no trial, so run the campaign again with each value")
        return values

    def _values(self, key: str, value: Any) -> Iterator[Any]:
        if key == "metrics":
            yield None if value in (None, "null") else [word for word in _words(value) if word != ""]
        elif _takes_paths(key, value):
            yield from _words(value)
        elif isinstance(value, str) and key not in _VERBATIM and not value.isidentifier():
            for item in self._parse(key, value if key in CAMPAIGN else without_colon_ranges(key, value)):
                yield from _spread(key, item)
        elif isinstance(value, list) and any(map(is_colon_range, value)):
            yield from (each for item in value for each in self._values(key, item))
        else:
            yield from _spread(key, None if value == "null" else value)

    def _parse(self, key: str, text: str) -> Iterator[Any]:
        text = text.replace("−", "-").strip()
        if sum(map(text.count, "[({")) - min(text.count("],"), MOST_POINTS) > MOST_DEPTH:
            raise ConfigError(f"{key}'s value is nested deeper than the limit of {MOST_DEPTH} levels")
        listed = [name.strip() for name in text.removeprefix("[").removesuffix("]").split(",")]
        for names in ([text], listed) if key in (*PART_GROUPS, *PRESETS) else ():
            if set(names) <= set(self._catalogue.names(key)):  # the grammar would take 1.10 for a number
                yield from names
                return
        try:
            override = self._parser.parse_override(f"key={text}")
            value = override.value() if not override.is_sweep_override() else override._value
            if isinstance(value, Glob) and key in (*PART_GROUPS, *PRESETS):
                yield from value.filter(self._catalogue.names(key))
            elif isinstance(value, RangeSweep):
                yield from _range_values(value)
            else:
                yield from map(_plain, override.sweep_iterator()) if override.is_sweep_override() else [_plain(value)]
        except (HydraException, ValueError, OverflowError, RecursionError):
            raise ConfigError(
                f"cannot read {key}={text[:80]}: write one value, a list such as 0,4,8, or start:step:last"
            ) from None


def _range_values(sweep: RangeSweep) -> list[Any]:
    """The values of a range, up to one more than the limit. Unrounded, steps of 0.2 reach 5.55e-17 instead of 0."""
    assert sweep.step is not None
    digits = 9 - math.floor(math.log10(abs(sweep.step)))
    return [round(item, digits) for item in islice(sweep.range(), MOST_POINTS + 1)]


def _sort(hydra_sort: Callable[..., Any], *arguments: Any, **keywords: Any) -> Any:
    """Hydra's `sort`, with each range written out first.

    Hydra reverses a range by exchanging its ends, which gives other values unless the step divides its length.
    """

    def written_out(value: Any) -> Any:
        return ChoiceSweep(list=_range_values(value)) if isinstance(value, RangeSweep) else value

    keywords = {name: written_out(value) for name, value in keywords.items()}
    return hydra_sort(*map(written_out, arguments), **keywords)


def _plain(value: Any) -> Any:
    if isinstance(value, list):
        return [_plain(item) for item in value]
    return value.text if isinstance(value, QuotedString) else value


def _spread(key: str, value: Any) -> list[Any]:
    """A list is a sweep, except that two numbers are the range of rho."""
    if not isinstance(value, list):
        return [value]
    is_range = (
        key == "rho"
        and not isinstance(value, Sweep)
        and len(value) == 2
        and not any(isinstance(item, list) for item in value)
    )
    return [value] if is_range else value


def _product(axes: dict[str, list[Any]]) -> Iterator[Point]:
    swept = [key for key, values in axes.items() if len(values) > 1]
    for values in product(*axes.values()):
        chosen = dict(zip(axes, values, strict=True))
        if chosen["algo"] is None:
            chosen["algo"] = MODELS.get(str(chosen["model"]).lower(), MODELS["standard"]).usual_algo
        point = Point(_interpolate(chosen))
        point.swept = swept
        yield point


def _words(value: Any) -> list[Any]:
    """Names or paths, split at commas. Hydra's grammar would refuse most characters that a path may have."""
    if not isinstance(value, str):
        return value if isinstance(value, list) else [value]
    if len(value) > 1 and value[0] == value[-1] and value[0] in "'\"" and value[0] not in value[1:-1]:
        return [value[1:-1]]
    return [word.strip(" '\"") for word in value.removeprefix("[").removesuffix("]").split(",")]


def _takes_paths(key: str, value: Any) -> bool:
    """Return whether a value is a list of paths: that of a key that reads a file, or an option's that names files."""
    if key.startswith((OPTION_PREFIX, MODEL_PREFIX)):
        return isinstance(value, str) and all(named_file(word, ()) for word in _words(value))
    return key in KEYS and bool(KEYS[key].reads) and not re.match(r"(choice|glob)\(", str(value))


def _interpolate(point: dict[str, Any]) -> dict[str, Any]:
    """Resolve `${L}` and the like."""
    pending = [key for key, value in point.items() if key != "campaign" and "${" in str(value)]
    if not pending:
        return point
    for key in pending:
        if str(point[key]).count("${") > 1:  # chains of several grow exponentially
            raise ConfigError(f"{key} may hold one interpolation, not {point[key]}")
    try:
        config = OmegaConf.create({key: value for key, value in point.items() if key != "campaign"})
        resolved: Any = OmegaConf.to_container(config, resolve=True)
    except (OmegaConfBaseException, RecursionError) as error:
        raise ConfigError(f"cannot resolve {', '.join(pending)}: {str(error).splitlines()[0]}") from None
    return {**point, **resolved}
