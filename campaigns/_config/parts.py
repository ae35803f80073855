"""From the files of the groups that define parts to algorithms, models, metrics and their functions."""

from __future__ import annotations

import inspect
import math
import os
import re
from collections.abc import Callable, Collection, Mapping
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any

from campaigns._cells.files import DataFile
from campaigns._cells.metrics import KINDS, Listed
from campaigns._columns import is_column
from campaigns._config.catalogue import PACKAGED, Catalogue
from campaigns._errors import ConfigError, refusing
from campaigns._keys import parse
from campaigns._plugins.attachments import Attachment, listed_paths, named_file
from campaigns._plugins.function import Function
from campaigns._plugins.session import new_token
from msgamp import checks
from msgamp.algorithms import OPTION_CHECKS, OPTIONS, REGISTRY, TRAITS, Algorithm
from msgamp.keys import Settings, tidy
from msgamp.trial import LEARNED

# Under this key a part's definition carries the token of its session.
_TOKEN = "session token"


@dataclass(frozen=True)
class Choice:
    """A choice of `algo`. `builtin` names the algorithm of ours that it runs, or is ""."""

    name: str
    label: str
    algorithm: Algorithm
    function: Function
    builtin: str


def option_value(name: str, value: Any) -> Any:
    """The normal form of a plug-in's own option, so that 4 and 4.0 are one cell."""
    if isinstance(value, os.PathLike):
        return os.fspath(value)
    if isinstance(value, str):
        try:
            value = float(value)
        except ValueError:
            return value
    if isinstance(value, float) and math.isfinite(value):
        return int(value) if (value := tidy(name, value)).is_integer() else value
    if value is None or isinstance(value, int):
        return value
    raise ConfigError(f"the option {name} must be a finite number, a text or true/false, not {value!r}")


@dataclass(frozen=True)
class Model:
    """A choice of `model`: one of ours, or a user's function of the standard draw with its options' defaults."""

    name: str
    function: Function | None = None
    options: dict[str, Any] = field(default_factory=dict)


class Parts:
    """Loads each definition and each data file once."""

    def __init__(self, catalogue: Catalogue) -> None:
        self._catalogue = catalogue
        self._loaded: dict[tuple[Any, ...], Any] = {}
        #: Names the session in which the plug-ins are loaded.
        self.token = new_token()

    def _get(self, group: str, value: Any, define: Callable[[Mapping[str, Any]], Any]) -> Any:
        part = self._catalogue.part(group, value)
        if (group, part["name"]) not in self._loaded:
            with refusing(part["file"]):
                self._loaded[group, part["name"]] = define({**part, _TOKEN: self.token})
        return self._loaded[group, part["name"]]

    def algo(self, value: Any) -> Choice:
        return self._get("algo", value, _algo)

    def model(self, value: Any) -> Model:
        return self._get("model", value or "standard", _model)

    def metric(self, value: Any) -> Listed:
        metric = self._get("metric", value, _metric)
        if metric.function is None:
            return metric
        return replace(metric, function=self.with_data(metric.function, "metric", metric.name, metric.options))

    def piece(self, group: str, value: Any) -> tuple[str, str | Function]:
        """A scheduler's or sparsity update's name, and the built-in one or the function that it stands for."""

        def define(part: Mapping[str, Any]) -> tuple[str, str | Function]:
            _check_fields(part, "function", ())
            is_own = _is_own(reference := part["function"])
            return part["name"], _plugin(reference, part) if is_own else OPTION_CHECKS[group](group, str(reference))

        return self._get(group, value, define)

    def with_data(self, function: Function, group: str, name: str, options: Mapping[str, Any]) -> Function:
        """Return a part's function with the data files that its `options` name and that its YAML file lists."""
        texts = tuple(value for value in options.values() if isinstance(value, str))
        which = ("data", group, name, texts)
        if which not in self._loaded:
            part = self._catalogue.part(group, name)
            folders = _folders_of(part)
            places = [(text, path) for text in texts if (path := named_file(text, folders))]
            with refusing(part["file"]):
                places += [(entry, path) for entry in _listed_files(part) for path in listed_paths(entry, folders)]
            attachments = tuple(Attachment.read(text, path) for text, path in dict.fromkeys(places))
            self._loaded[which] = replace(function, attachments=attachments) if attachments else function
        return self._loaded[which]

    def file(self, key: str, settings: Settings) -> DataFile:
        """The file that a key names. It is looked for in the working folder, then in the config folders."""
        which = (key, settings[key], settings["L"], settings["N"])
        if which not in self._loaded:
            self._loaded[which] = DataFile.read(key, settings[key], settings, self._catalogue.folders)
        return self._loaded[which]


def _folders_of(part: Mapping[str, Any]) -> tuple[Path, ...]:
    """Return where a part's code and data are looked for, besides the working folder."""
    return part["file"].parent, part["file"].parent.parent


def _listed_files(part: Mapping[str, Any]) -> list[str]:
    """Return the entries of a part's `files`."""
    entries = part.get("files") or []
    entries = entries if isinstance(entries, list) else [entries]
    if not all(isinstance(entry, str | int) and entry != "" for entry in entries):
        raise ValueError("`files` must be a list of files and folders, such as [weights.npy, tables/]")
    return [str(entry) for entry in entries]


def _is_own(reference: Any) -> bool:
    return callable(reference) or ":" in str(reference)


def _algo(part: Mapping[str, Any]) -> Choice:
    _check_fields(part, "estimator", ("label", "options", "oracle", "learns"))
    reference, options = part["estimator"], part.get("options") or {}
    if not isinstance(part.get("oracle", False), bool):
        raise ValueError("`oracle` must be true or false")
    if _is_own(reference):
        function = _plugin(reference, part)
        keywords = _keywords(function, options, ("problem",))
        algorithm = Algorithm(function.reference, keywords, adapts=True, takes=tuple(TRAITS), learns=_learns(part))
        builtin = next((name for name, ours in REGISTRY.items() if ours.bind({}).func is function.load()), "")
    else:
        algorithm = REGISTRY[builtin := checks.choice("estimator", str(reference), REGISTRY)]
        function = Function.at(algorithm.estimator)
    if builtin and part.get("learns"):
        raise ValueError("`learns` is for an estimator of your own")
    defaults = {
        key: parse(key, value) if key in OPTIONS else option_value(key, value)
        for key, value in _over(algorithm.defaults, options, reference).items()
    }
    algorithm = replace(algorithm, defaults=defaults, oracle=algorithm.oracle or part.get("oracle", False))
    return Choice(part["name"], str(part.get("label") or part["name"]), algorithm, function, builtin)


def _learns(part: Mapping[str, Any]) -> tuple[str, ...]:
    given = part.get("learns") or []
    words = given if isinstance(given, list) else str(given).split(",")
    return tuple(sorted({name for word in words for name in LEARNED[checks.choice("learns", word, LEARNED)]}))


def _model(part: Mapping[str, Any]) -> Model:
    if part["file"] == PACKAGED:
        return Model(part["name"])
    _check_fields(part, "function", ("options",))
    return Model(part["name"], *_with_options(part, ("draw", "rng")))


def _metric(part: Mapping[str, Any]) -> Listed:
    if part["file"] == PACKAGED:
        return Listed(part["name"])
    _check_fields(part, "function", ("options", "label", "kind"))
    if not re.fullmatch(r"[A-Za-z0-9][A-Za-z0-9_.-]{0,99}", name := part["name"]):
        raise ValueError("a metric's name is a column's: use letters, digits and _")
    if is_column(name):
        raise ValueError(f"results have a column {name} already: give the metric another name")
    kind = checks.choice("kind", part.get("kind", "ratio"), KINDS)
    return Listed(name, *_with_options(part, ("draw", "estimate")), str(part.get("label") or ""), kind)


def _with_options(part: Mapping[str, Any], leading: tuple[str, ...]) -> tuple[Function, dict[str, Any]]:
    """A user's function that takes the `leading` arguments, and the defaults of its others."""
    if not _is_own(part["function"]):
        raise ValueError("`function` must be as in my_file.py:my_function")
    function, options = _plugin(part["function"], part), part.get("options") or {}
    defaults = _over(_keywords(function, options, leading), options, function.name)
    return function, {name: option_value(name, value) for name, value in defaults.items()}


def _over(defaults: Mapping[str, Any], options: Mapping[str, Any], owner: Any) -> dict[str, Any]:
    for key in options:
        if key not in defaults:
            advice = checks.suggestion(key, defaults) if defaults else "it has none"
            raise ValueError(f"{owner} has no option {key!r}: {advice}")
    return {**defaults, **options}


def _check_fields(part: Mapping[str, Any], required: str, optional: Collection[str]) -> None:
    for key in part:
        if key not in (required, *optional, "files", "name", "file", _TOKEN):
            raise ValueError(f"unknown key {key!r}: {checks.suggestion(key, [required, *optional, 'files'])}")
    if required not in part:
        raise ValueError(f"it needs a line such as `{required}: my_file.py:my_function`")
    if not isinstance(part.get("options") or {}, dict):
        raise ValueError("`options` must be a mapping")


def _plugin(reference: Any, part: Mapping[str, Any]) -> Function:
    """A user's function, loaded once here so that its faults show before anything starts."""
    try:
        if callable(reference):
            function = Function.of(reference, part["name"], part[_TOKEN])
        else:
            function = Function.at(reference, (*_folders_of(part), Path()), part[_TOKEN])
        loaded = function.load()
    except ConfigError:
        raise
    except (Exception, SystemExit) as error:
        raise ValueError(f"cannot load {reference}: {type(error).__name__}: {error}") from None
    if not callable(loaded):
        raise ValueError(f"{reference} is not a function")
    return function


def _keywords(function: Function, options: Mapping[str, Any], leading: tuple[str, ...]) -> dict[str, Any]:
    """A function's options are its parameters after the `leading` ones."""
    signature = inspect.signature(function.load())
    try:
        bound = signature.bind_partial(*leading).arguments
    except TypeError:
        raise ValueError(f"{function.name} must take ({', '.join(leading)}) as its first arguments") from None
    defaults: dict[str, Any] = {}
    for parameter in (each for name, each in signature.parameters.items() if name not in bound):
        if parameter.kind is parameter.VAR_KEYWORD:
            defaults.update(options)
        elif parameter.name in options or isinstance(parameter.default, int | float | str | None):
            defaults[parameter.name] = options.get(parameter.name, parameter.default)
        elif parameter.name == "rng" and leading == ("problem",):  # left at None, it gets the trial's generator
            defaults["rng"] = None
        elif parameter.default is parameter.empty and parameter.kind is not parameter.VAR_POSITIONAL:
            raise ValueError(f"{function.name} needs a value for {parameter.name!r} under `options`")
    return defaults
