"""Group cells into the curves of a figure, and label the curves.

Cells lie on one curve only if they differ in nothing but the key on the x axis, so nothing is ever averaged. A key
that may vary within a group is called *free*. Each label says how its curve differs from the other curves.
"""

from __future__ import annotations

import zlib
from collections import defaultdict
from collections.abc import Collection, Sequence
from typing import Any, NamedTuple

import pandas as pd
from pandas.api.types import is_numeric_dtype

from analysis._data.cells import (
    MODEL_CODE,
    Cell,
    changed_options,
    conditions_of,
    format_settings,
    given_values,
    is_condition,
    method_label,
    rows_of,
    setting_keys,
    usable,
)
from analysis._data.genie import corrected_label
from analysis._data.optimal import sampler_label
from campaigns.results import CONDITION_PREFIXES, KEYS, MODEL_SETTINGS, STAGES, parts_with, rivals

# A cell has these keys only under some values of other keys.
_CONDITIONAL_KEYS = [key for key in MODEL_SETTINGS if key in KEYS and KEYS[key].needs]
# These keys choose code, so a sweep over one of them also changes the fingerprint of the cells' code.
_KEYS_THAT_CHOOSE_CODE = ("algo", "scheduler", "sparsity", "model", "channel_code", *STAGES)


class Curve(NamedTuple):
    """The cells that lie on one curve, and its label in the legend."""

    label: str
    cells: list[Cell]


def with_dependent_keys(cells: pd.DataFrame, free: Collection[str]) -> set[str]:
    """Return the `free` keys, and the keys that differ between the cells only because another key does."""
    return with_derived_keys(cells, free).union(*(companions(cells, key) for key in free))


def with_derived_keys(cells: pd.DataFrame, free: Collection[str]) -> set[str]:
    """Return the `free` keys, and the keys whose values follow from others by default, as T = 3L does."""
    keys = set(free)
    for key in free:
        keys.update(rivals(key))
    for key in cells:
        is_conditional = key in _CONDITIONAL_KEYS or key.startswith(CONDITION_PREFIXES)
        if is_conditional and given_values(cells, key).nunique() <= 1:
            keys.add(key)
    rows = rows_of(cells)
    for key, definition in KEYS.items():
        if definition.derive and all(cell[key] in (None, definition.derived(cell)) for cell in rows):
            keys.add(key)
    return keys


def companions(cells: pd.DataFrame, key: str) -> list[str]:
    """Return the numeric conditions that move together with `key`: each value of the one has one value of the other.

    For example, T moves together with L in `L=8,12,16 'T=${L}'`.
    """
    if key not in cells or not is_numeric_dtype(cells[key]):
        return []
    leading = given_values(cells, key)
    found = []
    for other in filter(is_condition, setting_keys(cells)):
        values = given_values(cells, other)
        is_candidate = other not in (key, "seed") and is_numeric_dtype(values) and values.notna().all()
        if is_candidate and 1 < leading.nunique() == values.nunique() == len(set(zip(leading, values, strict=True))):
            found.append(other)
    return found


def curves(
    cells: pd.DataFrame, x: str | None, also_free: str | None = None, *, keep_cells_without_x: bool = False
) -> list[Curve]:
    """Return the groups of cells that differ only in the keys `x` and `also_free`, each with its label.

    Cells to which `x` does not apply are left out, unless `keep_cells_without_x` is set.
    """
    swept = [key for key in (x, also_free) if key]
    free = with_dependent_keys(cells, swept)
    option_keys = [key for key in setting_keys(cells) if key not in swept and not is_condition(key)]
    swept_parts = parts_with(swept)
    groups: dict[Any, list[Cell]] = defaultdict(list)
    for cell in rows_of(usable(cells)):
        if keep_cells_without_x or x is None or cell[x] is not None:
            options = tuple(cell[key] for key in option_keys)
            conditions = tuple(conditions_of(cell, free).values())
            code = cell["campaign"] if x in _KEYS_THAT_CHOOSE_CODE else _code_without(swept_parts, cell)
            groups[options, conditions, code].append(cell)
    if not groups:
        return []
    labels = _labels([_representative(members) for members in groups.values()], x, free)
    return [Curve(label, members) for label, members in zip(labels, groups.values(), strict=True)]


def _code_without(parts: Collection[str], cell: Cell) -> str:
    """Return a cell's code without the revisions of some parts. A sweep may switch those off, as adc_bits=null does."""
    return " ".join(word for word in cell["latest_code"].split() if word.partition("=")[0] not in parts)


def levels(cells: pd.DataFrame, x: str) -> list[Curve]:
    """Return the cells that have no value of `x`, and yet belong into a figure against it, each as a curve of one cell.

    These are the algorithms without the option `x`, and the models without the part that has the key `x`. Their other
    conditions must be those of some cell that has `x`.
    """
    if is_condition(x) and not parts_with([x]):
        return []
    free = with_dependent_keys(cells, [x])
    drawn = [conditions_of(cell, free) for cell in rows_of(usable(cells)) if cell[x] is not None]
    return [
        Curve(f"{curve.label}, {x}=null" if is_condition(x) else curve.label, [cell])
        for curve in curves(cells, x, keep_cells_without_x=True)
        for cell in curve.cells
        if cell[x] is None and conditions_of(cell, free) in drawn
    ]


def swept_keys(cells: pd.DataFrame) -> list[str]:
    """Return the settings along which some curve has several points. Those with the most points come first."""
    cells = usable(cells)
    segments = {}
    for key in setting_keys(cells):
        if key not in ("algo", "scheduler", *STAGES) and given_values(cells, key).nunique() > 1:
            segments[key] = sum(len(curve.cells) - 1 for curve in curves(cells, key))
    swept = [key for key, count in segments.items() if count > 0]
    return sorted(swept, key=lambda key: -segments[key])


def _representative(members: Sequence[Cell]) -> Cell:
    """Return the first cell of a curve, with a label that is right for all its cells, whose models may differ."""
    first = members[0]
    label = corrected_label(first["label"], first["algo"], members)
    return {**first, "label": sampler_label(label, members)}


def _labels(cells: Sequence[Cell], x: str | None, free: Collection[str]) -> list[str]:
    """Return a label for each curve, given one cell of each: its method, and the settings that set it apart."""
    methods = [cell["label"] if x in ("scheduler", *STAGES) else method_label(cell) for cell in cells]
    options = _distinguishing_options(cells, methods, free)
    conditions = _distinguishing_conditions([conditions_of(cell, free) for cell in cells])
    for index, method in enumerate(methods):
        if methods.count(method) == 1:  # its label need not say which features are off
            conditions[index] = {key: value for key, value in conditions[index].items() if not _is_off(key, value)}
    labels = []
    for method, own_options, own_conditions in zip(methods, options, conditions, strict=True):
        details = format_settings(own_options | own_conditions)
        labels.append(", ".join(part for part in (method, details) if part))

    # Curves with the same settings differ in the code that computed them.
    unique_labels = []
    for label, cell in zip(labels, cells, strict=True):
        if labels.count(label) > 1:
            label = f"{label} [{cell['campaign']}, code {_short_hash(cell['latest_code'])}]"
        unique_labels.append(label)
    return unique_labels


def _is_off(key: str, value: Any) -> bool:
    return key in KEYS and KEYS[key].is_neutral(value) and not value


def _distinguishing_options(
    cells: Sequence[Cell], methods: Sequence[str], free: Collection[str]
) -> list[dict[str, Any]]:
    """Return for each cell the options that its label must name.

    These are the options that it has changed and on which the cells disagree. An option at its default is named too
    if another cell of the same method has a different value.
    """
    changed = [changed_options(cell, free) for cell in cells]
    changed_anywhere = {key for options in changed for key in options}
    varied = sorted(key for key in changed_anywhere if len(_values(cells, key) - {None}) > 1)
    named = []
    for cell, method, own_changes in zip(cells, methods, changed, strict=True):
        same_method = [other for other, other_method in zip(cells, methods, strict=True) if other_method == method]
        keys = [key for key in varied if key in own_changes or len(_values(same_method, key)) > 1]
        named.append({key: cell[key] for key in keys})
    return named


def _distinguishing_conditions(all_conditions: Sequence[dict[str, Any]]) -> list[dict[str, Any]]:
    """Return each of `all_conditions`, reduced to the keys on which they do not all agree."""
    keys = [key for key in all_conditions[0] if len(_values(all_conditions, key)) > 1]
    if MODEL_CODE in keys:
        names = {conditions.get("model") for conditions in all_conditions}
        versions = {(conditions.get("model"), conditions[MODEL_CODE]) for conditions in all_conditions}
        if len(versions) == len(names):  # the names of the models are enough to tell them apart
            keys.remove(MODEL_CODE)
    return [{key: conditions[key] for key in keys} for conditions in all_conditions]


def _values(rows: Sequence[dict[str, Any]], key: str) -> set[Any]:
    return {row[key] for row in rows}


def _short_hash(code: str) -> str:
    return f"{zlib.crc32(code.encode()):08x}"[:6]
