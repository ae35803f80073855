"""Group cells into views. A view holds the cells that are fair to compare in one figure or table.

The cells of a view have the same conditions, except for some *free* keys such as the SNR. If the campaign sweeps an
algorithm's option, each value of that option gets a view of its own.
"""

from __future__ import annotations

import json
from collections import defaultdict
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import pandas as pd

from analysis._data.cells import (
    Cell,
    algorithm_of,
    changed_options,
    conditions_of,
    differing_conditions,
    format_settings,
    rows_of,
    usable,
)
from analysis._data.curves import with_dependent_keys
from campaigns.results import departures, rivals

# What `_options_text` returns for a cell whose options are all at their defaults.
_NO_OPTIONS = "{}"


@dataclass(frozen=True)
class View:
    """Cells of several methods under the same conditions, except for the free keys.

    The title names the conditions that depart from the defaults, and those in which the campaign's cells differ.
    `departures` names only the former.
    """

    title: str
    cells: pd.DataFrame
    departures: str = ""

    def subset(self, is_kept: Any) -> View:
        """Return a view with the same title and those cells for which `is_kept` is true."""
        return View(self.title, self.cells[is_kept], self.departures)


@dataclass(frozen=True)
class _Variant:
    """Some options that are not at their defaults, and the values of the free keys at which cells have them."""

    options: dict[str, Any]
    free: Sequence[str]
    free_values: set[tuple[Any, ...]]

    def admits(self, cell: Cell) -> bool:
        """Return whether the cell is at one of the `free_values`, and has exactly those options that apply to it."""
        algorithm_options = json.loads(cell["options"])
        applicable = {key: value for key, value in self.options.items() if key in algorithm_options}
        agrees = all(cell[key] == value for key, value in applicable.items())
        has_no_others = changed_options(cell, self.free).keys() <= applicable.keys()
        return agrees and has_no_others and _values_of(cell, self.free) in self.free_values


def views(cells: pd.DataFrame, free: Sequence[str]) -> list[View]:
    """Return the cells grouped into views, within which the `free` keys may vary.

    A method to which a swept option does not apply appears in the views of all values of that option.
    """
    cells = usable(cells)
    varying = with_dependent_keys(cells, free)
    by_conditions: dict[Any, dict[Any, Cell]] = defaultdict(dict)
    for index, cell in zip(cells.index, rows_of(cells), strict=True):
        conditions = tuple(conditions_of(cell, varying).items())
        by_conditions[conditions][index] = cell

    swept = differing_conditions(rows_of(cells)) - varying
    found = []
    for by_index in by_conditions.values():
        members = list(by_index.values())
        named = _named_conditions(members[0], free, swept)
        unusual = _named_conditions(members[0], free, set())
        if _has_one_variant_per_method(members, free):
            selections = [(_shared_options(members, free), list(by_index))]
        else:
            variants = _variants(members, free)
            selections = [(each.options, [i for i, cell in by_index.items() if each.admits(cell)]) for each in variants]
        for options, indices in selections:
            found.append(View(format_settings(named | options), cells.loc[indices], format_settings(unusual | options)))
    return found


def by_snr_and_algorithm(cells: pd.DataFrame) -> dict[float, dict[str, Cell]]:
    """Return the cells of a view by their SNR, in rising order, and then by their algorithm."""
    table: dict[float, dict[str, Cell]] = defaultdict(dict)
    for cell in rows_of(cells):
        table[cell["snr"]].setdefault(algorithm_of(cell), cell)
    return dict(sorted(table.items()))


def _values_of(cell: Cell, keys: Sequence[str]) -> tuple[Any, ...]:
    return tuple(cell[key] for key in keys)


def _options_text(cell: Cell, free: Sequence[str]) -> str:
    """Return the cell's changed options as JSON, which can be a member of a set or the key of a dictionary."""
    return json.dumps(changed_options(cell, free), sort_keys=True)


def _named_conditions(cell: Cell, free: Sequence[str], swept: set[str]) -> dict[str, Any]:
    """Return the conditions that are `swept` or depart from the defaults, except for the free keys and their rivals."""
    omitted = set(free)
    for key in free:
        omitted.update(rivals(key))
    conditions = conditions_of(cell)
    named = {key: value for key, value in conditions.items() if key in swept} | departures(conditions)
    return {key: value for key, value in named.items() if key not in omitted}


def _has_one_variant_per_method(cells: Sequence[Cell], free: Sequence[str]) -> bool:
    """Return whether each method has only one set of options. Different methods may have different ones."""
    variants = {(cell["method"], _options_text(cell, free)) for cell in cells}
    methods = {cell["method"] for cell in cells}
    return len(variants) == len(methods)


def _shared_options(cells: Sequence[Cell], free: Sequence[str]) -> dict[str, Any]:
    """Return the first cell's changed options, as far as they hold for all cells to which they apply."""
    variants = {_options_text(cell, free) for cell in cells} - {_NO_OPTIONS}
    if len(variants) != 1:
        return {}
    options = changed_options(cells[0], free)
    return {key: value for key, value in options.items() if all(cell[key] in (None, value) for cell in cells)}


def _variants(cells: Sequence[Cell], free: Sequence[str]) -> list[_Variant]:
    """Return the sets of options among cells with the same conditions. Each of them makes a view."""
    by_options: dict[str, list[Cell]] = defaultdict(list)
    for cell in cells:
        by_options[_options_text(cell, free)].append(cell)
    variants = []
    for text, members in by_options.items():
        free_values = {_values_of(cell, free) for cell in members}
        variants.append(_Variant(json.loads(text), free, free_values))

    # The cells without changed options need no view of their own if another view already shows all of them.
    unchanged = by_options.get(_NO_OPTIONS, [])
    with_options = [variant for variant in variants if variant.options]
    for variant in with_options:
        if all(variant.admits(cell) for cell in unchanged):
            return with_options
    return variants
