"""Which cells belong on one curve, and which curves in one figure. Nothing is ever averaged."""

from __future__ import annotations

import json
import re
import zlib
from collections import defaultdict
from collections.abc import Collection, Sequence
from dataclasses import dataclass
from typing import Any

import pandas as pd

from campaigns import ConfigError
from campaigns.results import (
    KEYS,
    MODEL_PREFIX,
    MODEL_SETTINGS,
    SETTING_COLUMNS,
    chosen,
    departures,
    is_option,
    is_value,
    rivals,
    show,
)
from msgamp.algorithms import REGISTRY

#: An estimator need not count these, and then has 0.
OPTIONAL_COSTS = ("node_updates", "flops")
Cell = dict[str, Any]
# A cell has these only under some values of other keys.
_CONDITIONAL = [key for key in MODEL_SETTINGS if key in KEYS and KEYS[key].needs]


def usable(cells: pd.DataFrame) -> pd.DataFrame:
    """Without failed and empty cells. A cell that several campaigns share stands once, with its most trials.

    Costs that were not counted become missing values, so that no estimator looks free.
    """
    good = cells[(cells["status"] != "failed") & (cells["trials"] > 0)].reset_index(drop=True)
    good = good.assign(**{cost: good[cost].mask(good[cost] == 0) for cost in OPTIONAL_COSTS})
    return (
        good.sort_values("trials", ascending=False, kind="stable").drop_duplicates(["key", "latest_code"]).sort_index()
    )


def rows_of(cells: pd.DataFrame) -> list[Cell]:
    """The cells as dictionaries, with None for what does not apply."""
    return cells.astype(object).where(cells.notna(), None).to_dict("records")


def setting_keys(cells: pd.DataFrame) -> list[str]:
    return [key for key in cells.columns if key in SETTING_COLUMNS or is_option(key)]


def role(cell: Cell) -> str:
    """The built-in algorithm that a cell is: `algo=msgamp scheduler=aud` is "aud"."""
    is_plain = cell["algo"] != "msgamp" and "scheduler" not in json.loads(cell["variant"])
    return cell["method"].partition(":")[0] if is_plain else cell["method"].removeprefix("msgamp:")


def variant(cell: Cell, free: Collection[str] = ()) -> dict[str, Any]:
    """The options that are not at their defaults. The scheduler is no option but a part of the method."""
    return {key: value for key, value in json.loads(cell["variant"]).items() if key not in ("scheduler", *free)}


def is_of_model(key: str) -> bool:
    """Whether a setting belongs to the model or the receiver, and not to the algorithm."""
    return key in MODEL_SETTINGS or key.startswith(MODEL_PREFIX)


def model(cell: Cell, free: Collection[str] = ()) -> dict[str, Any]:
    """The conditions: the settings of the model and the receiver as they were given, and the code of a user's model.

    So `rho` is as before `active_devices` scales it, and under a link budget there is no `snr`.
    """
    given = {
        key: cell.get(f"{key}_given", value) for key, value in cell.items() if is_of_model(key) and key not in free
    }
    code = re.search(r"model_function=\S+@(\w{6})", cell["latest_code"])
    return given | {"model code": code[1] if code and "model" not in free else None}


def _with_followers(cells: pd.DataFrame, free: Collection[str]) -> set[str]:
    """The `free` keys, and those that differ between `cells` only because another key does."""
    conditional = [key for key in cells if key in _CONDITIONAL or key.startswith(MODEL_PREFIX)]
    followers = {key for key in conditional if cells.get(f"{key}_given", cells[key]).nunique() <= 1}
    followers |= {rival for key in free for rival in rivals(key)}
    rows = rows_of(cells)
    for key in KEYS:
        if (derive := KEYS[key].derive) and all(cell[key] in (None, derive(cell)) for cell in rows):
            followers.add(key)
    return {*free, *followers}


def words(settings: dict[str, Any]) -> str:
    return ", ".join(f"{key}={show(value)}" for key, value in settings.items() if value is not None)


def _differences(all_settings: Sequence[dict[str, Any]]) -> list[dict[str, Any]]:
    """Each of `all_settings`, reduced to the keys on which they do not all agree."""
    keys = [key for key in all_settings[0] if len({settings[key] for settings in all_settings}) > 1]
    if "model code" in keys and len({(s.get("model"), s["model code"]) for s in all_settings}) == len(
        {s.get("model") for s in all_settings}
    ):
        keys.remove("model code")  # the models' names say it
    return [{key: settings[key] for key in keys} for settings in all_settings]


def method_label(cell: Cell) -> str:
    scheduler = cell["method"].partition(":")[2]
    return f"{cell['label']} ({scheduler})" if scheduler and role(cell) != cell["algo"] else cell["label"]


def _short(code: str) -> str:
    return f"{zlib.crc32(code.encode()):08x}"[:6]


def curves(
    cells: pd.DataFrame, x: str | None, also_free: str | None = None, *, everyone: bool = False
) -> list[tuple[str, list[Cell]]]:
    """Groups of cells that differ in `x` alone, each with a label that says how it differs from the others.

    Cells to which `x` does not apply are left out, unless `everyone` is wanted.
    """
    groups: dict[Any, list[Cell]] = defaultdict(list)
    keys = [key for key in setting_keys(cells) if key not in (x, also_free) and not is_of_model(key)]
    free = _with_followers(cells, [key for key in (x, also_free) if key])
    for cell in rows_of(usable(cells)):
        if everyone or x is None or cell[x] is not None:
            # The parts of an algorithm are in its fingerprint, so a sweep over them changes that too.
            code = cell["campaign"] if x in ("algo", "scheduler", "sparsity", "model") else cell["latest_code"]
            groups[*(cell[key] for key in keys), *model(cell, free).values(), code].append(cell)
    if not groups:
        return []
    return list(zip(_labels([members[0] for members in groups.values()], x, free), groups.values(), strict=True))


def _labels(cells: Sequence[Cell], x: str | None, free: Collection[str]) -> list[str]:
    """For a cell of each curve, what sets it apart from the others. Its method comes first."""
    options = [variant(cell, free) for cell in cells]
    varied = {key for own in options for key in own if len({cell[key] for cell in cells} - {None}) > 1}
    methods = [cell["label"] if x == "scheduler" else method_label(cell) for cell in cells]
    conditions = _differences([model(cell, free) for cell in cells])
    details = []
    for cell, method, own, differing in zip(cells, methods, options, conditions, strict=True):
        # A default is spelled out where the same method has another value too.
        same = [other for other, its_method in zip(cells, methods, strict=True) if its_method == method]
        named = [key for key in sorted(varied) if key in own or len({other[key] for other in same}) > 1]
        details.append(words({key: cell[key] for key in named} | differing))
    labels = [", ".join(filter(None, parts)) for parts in zip(methods, details, strict=True)]
    # What is left to tell twins apart is the code that computed them.
    return [
        f"{label} [{cell['campaign']}, code {_short(cell['latest_code'])}]" if labels.count(label) > 1 else label
        for label, cell in zip(labels, cells, strict=True)
    ]


@dataclass(frozen=True)
class View:
    """Cells of several methods under the same conditions, but for the free keys. The title says how those
    conditions depart from the defaults.
    """

    title: str
    cells: pd.DataFrame


@dataclass(frozen=True)
class _Variant:
    """Some options that are not at their defaults, and the values of the free keys at which cells have them."""

    options: dict[str, Any]
    places: set[tuple[Any, ...]]
    free: Sequence[str]

    def admits(self, cell: Cell) -> bool:
        """Whether the cell is at one of the places, and has just those of the options that apply to it."""
        applicable = {key: value for key, value in self.options.items() if key in json.loads(cell["options"])}
        agrees = all(cell[key] == value for key, value in applicable.items())
        has_no_others = variant(cell, self.free).keys() <= applicable.keys()
        return agrees and has_no_others and tuple(cell[key] for key in self.free) in self.places


def _variants(cells: Sequence[Cell], free: Sequence[str]) -> list[_Variant]:
    owners: dict[str, list[Cell]] = defaultdict(list)
    for cell in cells:
        owners[json.dumps(variant(cell, free), sort_keys=True)].append(cell)
    found = [
        _Variant(json.loads(text), {tuple(cell[key] for key in free) for cell in own}, free)
        for text, own in owners.items()
    ]
    # Methods without an option make no view of their own where all others have it set.
    shown_elsewhere = any(each.options and all(map(each.admits, owners.get("{}", []))) for each in found)
    return [each for each in found if each.options or not shown_elsewhere]


def views(cells: pd.DataFrame, free: Sequence[str]) -> list[View]:
    """The cells by conditions. A method to which an option does not apply stands in the views of all its values."""
    cells, loose = usable(cells), _with_followers(cells, free)
    by_model: dict[Any, dict[Any, Cell]] = defaultdict(dict)
    for index, cell in zip(cells.index, rows_of(cells), strict=True):
        by_model[tuple(model(cell, loose).items())][index] = cell
    found, replaced = [], [rival for key in free for rival in rivals(key)]
    for members in by_model.values():
        first = next(iter(members.values()))
        unusual = {key: value for key, value in departures(model(first)).items() if key not in (*free, *replaced)}
        options = {(c["method"], json.dumps(variant(c, free), sort_keys=True)) for c in members.values()}
        if len(options) == len(dict(options)):  # each method is tuned in one way, which need not be the others'
            shared = variant(first, free) if len({text for _, text in options} - {"{}"}) == 1 else {}
            shared = {k: v for k, v in shared.items() if all(cell[k] in (None, v) for cell in members.values())}
            found.append(View(words(unusual | shared), cells.loc[list(members)]))
            continue
        for each in _variants(list(members.values()), free):
            admitted = [index for index, cell in members.items() if each.admits(cell)]
            found.append(View(words(unusual | each.options), cells.loc[admitted]))
    return found


def by_role(cells: pd.DataFrame, at: Sequence[str] = ("snr",)) -> dict[Any, dict[str, Cell]]:
    """A view's cells by their values of `at`, and then by role."""
    table: dict[Any, dict[str, Cell]] = defaultdict(dict)
    for cell in rows_of(cells):
        table[tuple(cell[key] for key in at)].setdefault(role(cell), cell)
    return dict(sorted(table.items()))


def select(cells: pd.DataFrame, conditions: Sequence[str]) -> pd.DataFrame:
    """The cells that meet all `key=value,value` conditions. An algorithm's option excludes no other algorithm."""
    for condition in conditions:
        key, _, text = condition.partition("=")
        key = chosen("key", key, [*setting_keys(cells), "campaign"])
        wanted = [text] if text.startswith("[") else text.split(",")
        met = cells[key].map(lambda value, wanted=wanted: any(is_value(value, each) for each in wanted)).astype(bool)
        if not met.any():
            present = ", ".join(map(show, cells[key].dropna().unique()))
            raise ConfigError(f"no cell has {condition}; {key} takes {present or 'no value here'}")
        cells = cells[met | (cells[key].isna() & (not is_of_model(key)))]
    return cells


def swept_keys(cells: pd.DataFrame) -> list[str]:
    """The settings along which some curve has several points, those with the most first."""
    cells, points = usable(cells), {}
    for key in setting_keys(cells):
        if key not in ("algo", "scheduler") and cells.get(f"{key}_given", cells[key]).nunique() > 1:
            points[key] = sum(len(members) - 1 for _, members in curves(cells, key))
    return sorted(filter(points.get, points), key=lambda key: -points[key])


def is_oracle(cell: Cell) -> bool:
    """Whether its algorithm is told who is active."""
    ours = REGISTRY.get(role(cell))
    return bool(ours and ours.oracle) or cell["sparsity"] == "oracle" or "oracle=True" in cell["latest_code"]
