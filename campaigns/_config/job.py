"""From one point of the grid to a checked cell."""

from __future__ import annotations

from collections.abc import Collection
from dataclasses import dataclass
from typing import Any

from campaigns._cells.cell import Cell
from campaigns._config.grid import Point
from campaigns._config.parts import Choice, Model, Parts, option_value
from campaigns._errors import refusing
from campaigns._keys import (
    KEYS,
    MODEL_PREFIX,
    OPTION_PREFIX,
    READING,
    RECEIVER,
    SCENARIO,
    STOPPING,
    departures,
    effective,
    parse,
)
from campaigns._plugins.function import Function
from campaigns._statistics.stopping import StopRule
from campaigns._values import show
from msgamp import checks
from msgamp.algorithms import OPTIONS, PARTS
from msgamp.keys import settings_of
from msgamp.metrics import METRICS
from msgamp.streams.frames import check_step
from msgamp.trial import LEARNED


@dataclass(frozen=True, kw_only=True)
class Job:
    """A cell, when it stops, and what it is called.

    Attributes:
        name: The algo, the SNR, what is swept, and whatever else is not at its default.
        label: The algo's name in figures.
        options: The keys of the algorithm's options that users may set.
        variant: Those that are not at their defaults, with their values.
        reading: The values of the keys that metrics are read with.
    """

    cell: Cell
    rule: StopRule
    name: str
    label: str
    options: list[str]
    variant: dict[str, Any]
    reading: dict[str, Any]


def make_job(point: Point, parts: Parts, swept: Collection[str] = ()) -> Job:
    """Normalise and check one grid point. The `swept` keys stand in its name even at their defaults."""
    choice, own_model = parts.algo(point["algo"]), parts.model(point["model"])
    algorithm, functions = choice.algorithm, {"estimator": choice.function}
    with refusing():
        options = _options(point, choice, parts)
        arguments = dict(options)
        for group in PARTS:
            if group in algorithm.defaults and options[group] is not None:
                options[group], piece = parts.piece(group, arguments.pop(group))
                if isinstance(piece, Function):
                    functions[group] = parts.with_data(piece, group, options[group], {})
                else:
                    arguments[group] = piece
        if not choice.builtin:
            functions["estimator"] = parts.with_data(choice.function, "algo", choice.name, arguments)
        model = _model_settings(point, own_model)
        files = {key: parts.file(key, model) for key in model if key in KEYS and KEYS[key].reads and "." in model[key]}
        model |= {key: file.setting for key, file in files.items()}
        if own_model.function:
            model_options = {key: value for key, value in model.items() if key.startswith(MODEL_PREFIX)}
            functions["model_function"] = parts.with_data(own_model.function, "model", own_model.name, model_options)
        cell = Cell(
            settings={"algo": choice.name, **{_key_of(n): v for n, v in options.items() if v is not None}, **model},
            functions=functions,
            builtin=choice.builtin,
            arguments=arguments,
            oracle=algorithm.oracle or arguments.get("sparsity") == "oracle",
            learns=() if choice.builtin else algorithm.learns,
            entry_bytes=algorithm.entry_bytes,
            files=files,
            listed=tuple(map(parts.metric, parse("metrics", point["metrics"]) or ())),
        )
        algorithm.check_takes(choice.name, cell.scenario.traits)
        if "waveform" in cell.scenario.traits and LEARNED[model["learn"]] and choice.builtin != "frame_search":
            raise ValueError(f"on a waveform only frame_search learns, and {choice.name} does not")
        _check_model(cell)
    usual = {**algorithm.defaults, **algorithm.fixed}
    variant = {_key_of(name): value for name, value in options.items() if value != usual[name]}
    telling = {*variant, "snr", *departures(model), *swept}
    telling -= {MODEL_PREFIX + n for n, v in own_model.options.items() if model.get(MODEL_PREFIX + n) == v} - set(swept)
    # Under a link budget or an exact count, snr and rho follow from other keys.
    values = cell.settings | {k: v for k, v in effective(cell.settings).items() if k not in KEYS or not KEYS[k].shown}
    shown = {key: value for key, value in values.items() if key in telling and key not in ("algo", *algorithm.fixed)}
    return Job(
        cell=cell,
        rule=_rule(point, cell),
        reading={key: parse(key, point[key]) for key in READING},
        name=" ".join([choice.name, *(f"{key}={show(value)}" for key, value in shown.items())]),
        label=choice.label,
        options=[_key_of(name) for name in algorithm.defaults],
        variant=variant,
    )


def _key_of(option: str) -> str:
    """The shared options are keys of their own; any other is set as options.NAME."""
    return option if option in OPTIONS or option in PARTS else OPTION_PREFIX + option


def _options(point: Point, choice: Choice, parts: Parts) -> dict[str, Any]:
    """All of the algorithm's keyword arguments, with a scheduler or a sparsity update by its name."""
    given = {key: parse(key, point[key]) for key in OPTIONS}
    given |= {group: parts.piece(group, point[group])[0] for group in PARTS if point[group] is not None}
    for key, value in point.items():
        if (name := key.removeprefix(OPTION_PREFIX)) != key:
            if _key_of(name) != key:
                raise ValueError(f"write {name}=..., not {key}=...")
            given[name] = option_value(name, value)
    return choice.algorithm.arguments(choice.name, given)


def _model_settings(point: Point, model: Model) -> dict[str, Any]:
    """The keys of the model and the receiver, without those that are neutral or have no effect here."""
    options = {MODEL_PREFIX + name: default for name, default in model.options.items()}
    options |= {key: option_value(key, point[key]) for key in options if point.get(key) is not None}
    named = {"model": model.name} if model.name != "standard" or model.function else {}
    settings = settings_of(RECEIVER | SCENARIO, point | {"model": None if model.function else model.name})
    return named | {key: value for key, value in options.items() if value is not None} | settings


def _rule(point: Point, cell: Cell) -> StopRule:
    values = {key: parse(key, point[key]) for key in STOPPING}
    if values["stop_metric"] is not None:
        usual = {name: metric for name, metric in METRICS.items() if not metric.given}
        known = usual | {metric.name: metric for metric in cell.metrics}
        with refusing():
            if values["stop_metric"] in METRICS.keys() - known:
                raise ValueError(f"stop_metric={values['stop_metric']} needs metrics={values['stop_metric']} here")
            values["stop_metric"] = checks.choice("stop_metric", values["stop_metric"], known)
            StopRule(**values).check(known[values["stop_metric"]])
    return StopRule(**values)


def _check_model(cell: Cell) -> None:
    settings = cell.settings
    if "window_step" in settings:
        if settings["traffic"] == "synchronous":
            raise ValueError("window_step needs traffic=asynchronous")
        if not settings["L"] <= settings["T"] <= settings["stream_length"]:
            raise ValueError("a sliding window needs L <= T <= stream_length")
        check_step("window_step", settings["window_step"], settings["T"], settings["L"])
    scenario, factor = cell.scenario, settings.get("activity_factor", 1)
    scenario.traffic_model.check_activity("rho × activity_factor", *(factor * end for end in scenario.activity_range))
    checks.number("the link budget's SNR in dB", cell.snr, -100, 100)
