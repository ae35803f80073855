"""A table as a paper prints it: labels, the digits that each interval supports, and the best entry in bold."""

from __future__ import annotations

import math
from collections import defaultdict
from collections.abc import Sequence
from pathlib import Path
from typing import Any, NamedTuple

import pandas as pd

from analysis._data.cells import Cell, conditions_of, is_flagged, is_oracle, metrics_of, setting_keys, stored_interval
from analysis._data.curves import curves
from analysis._data.required import is_better_high
from analysis._figures.axes import label_of
from analysis._origin import origin_of
from analysis._tables import for_markdown, write_csv
from analysis._text import for_latex, with_plain_formulas
from campaigns import ConfigError
from campaigns.results import chosen, show
from msgamp.metrics import Metric

ENDINGS = ("tex", "md", "csv")
#: As the key of the rows or the columns, this stands for all that tells the curves of a figure apart.
METHOD = "algo"
_DIGITS_WITHOUT_INTERVAL = 3
_MOST_DIGITS = 5
# Outside this range, a number gets a power of ten.
_PLAIN_RANGE = (1e-2, 1e4)
_SUPERSCRIPTS = str.maketrans("-0123456789", "⁻⁰¹²³⁴⁵⁶⁷⁸⁹")
_FLAG_NOTE = "rests on few effective trials"


class Number(NamedTuple):
    """A rounded result: `digits` · 10^`exponent`. With `is_limit`, no error was seen, and this is the upper limit."""

    digits: str
    exponent: int = 0
    is_limit: bool = False

    @classmethod
    def of(cls, value: float, low: float | None, high: float | None, definition: Metric) -> Number:
        """Round at the first digit of the interval's larger half, or at its second if the first is a 1.

        >>> from msgamp.metrics import METRICS
        >>> Number.of(0.0045321, 0.0041, 0.0049, METRICS["missed"])[:2]
        ('4.5', -3)
        >>> Number.of(-17.3149, -17.33, -17.30, METRICS["nmse_db"])[:2]
        ('-17.315', 0)
        """
        if value == 0 and definition.counts_errors and high:
            unit = 10.0 ** (math.floor(math.log10(high)) - 1)
            rounded_up = math.ceil(round(high / unit, 6)) * unit
            return cls.of(rounded_up, rounded_up - 5 * unit, rounded_up, definition)._replace(is_limit=True)
        leading = math.floor(math.log10(abs(value))) if value else 0
        error = math.nan if low is None or high is None else max(high - value, value - low)
        last = math.floor(math.log10(error / 2)) if 0 < error < math.inf else leading - _DIGITS_WITHOUT_INTERVAL + 1
        in_decibels = definition.kind == "decibels"
        last = max(min(last, 0 if in_decibels else leading), leading - _MOST_DIGITS + 1)
        rounded = round(value, -last) + 0.0  # turns −0.0 into 0.0
        is_plain = in_decibels or not rounded or _PLAIN_RANGE[0] <= abs(rounded) < _PLAIN_RANGE[1]
        exponent = 0 if is_plain else math.floor(math.log10(abs(rounded)) + 1e-12)
        return cls(f"{rounded / 10.0**exponent:.{max(exponent - last, 0)}f}", exponent)


def _in_latex(entry: Any) -> str:
    number = entry.number
    formula = number.digits + (rf"\times10^{{{number.exponent}}}" if number.exponent else "")
    formula = ("<" if number.is_limit else "") + formula + ("{}^{*}" if entry.flagged else "")
    return rf"{{\boldmath${formula}$}}" if entry.best else f"${formula}$"


def _label_in_markdown(label: str) -> str:
    return for_markdown(with_plain_formulas(label))


def _in_markdown(entry: Any) -> str:
    number = entry.number
    text = number.digits.replace("-", "−")
    if number.exponent:
        text += f"×10{str(number.exponent).translate(_SUPERSCRIPTS)}"
    text = for_markdown(("< " if number.is_limit else "") + text + ("*" if entry.flagged else ""))
    return f"**{text}**" if entry.best else text


def save_paper_table(
    cells: pd.DataFrame,
    value: str | Sequence[str],
    stem: Path | str,
    *,
    rows: str = METHOD,
    columns: str | None = None,
) -> pd.DataFrame:
    """Write a table of results as STEM.tex, .md and .csv, and return a row for each of its entries.

    Each entry has the digits that its interval supports. Among the algorithms that ran under the same conditions, the
    best is in bold, and so is any other that prints the same. Oracles do not compete.

    Args:
        cells: The result of `gather`.
        value: A metric, or several as a list or as "missed,false_alarm".
        stem: The path of the files, without an ending.
        rows: The key that the rows follow. Cells that differ in a further setting get rows of their own.
        columns: The key that the columns follow. Without it, there is a column for each metric.

    >>> from analysis import gather
    >>> entries = save_paper_table(gather("demo"), "nmse_db", "table", rows="algo", columns="snr")
    >>> entries["column"].unique().tolist()
    ['0', '8']
    """
    metrics = metrics_of(cells)
    asked = value.split(",") if isinstance(value, str) else value
    names = list(dict.fromkeys(chosen("metric", name.strip(), metrics) for name in asked))
    if "," in rows + (columns or ""):
        raise ConfigError("the rows and the columns each follow one key; any other key gets rows of its own")
    rows = chosen("key", rows, setting_keys(cells))
    columns = columns and chosen("key", columns, setting_keys(cells))
    if rows == columns:
        raise ConfigError(f"the rows and the columns both follow {rows}: choose two different keys")
    entries = _entries(cells, names, rows, columns)

    corner = "Algorithm" if rows == METHOD else label_of(cells, rows)
    subjects = [] if len(names) > 1 or not columns else [label_of(cells, names[0])]
    subjects += [label_of(cells, columns)] if columns and columns != METHOD else []
    origin = origin_of(cells)
    Path(stem).parent.mkdir(parents=True, exist_ok=True)
    Path(f"{stem}.tex").write_text(origin.for_latex() + _latex(entries, corner, subjects), encoding="utf-8")
    Path(f"{stem}.md").write_text(_markdown(entries, corner, subjects) + origin.for_markdown(), encoding="utf-8")
    data = entries.drop(columns="number")
    write_csv(data, Path(f"{stem}.csv"))
    return data


def _entries(cells: pd.DataFrame, names: Sequence[str], rows: str, columns: str | None) -> pd.DataFrame:
    """Return the entries, ordered so that the rows and the columns first appear in their proper order."""
    keys = [key for key in (rows, columns) if key and key != METHOD]
    found = curves(cells, keys[0] if keys else None, keys[1] if len(keys) > 1 else None, keep_cells_without_x=True)
    metrics = metrics_of(cells)
    entries = []
    for number, curve in enumerate(found):
        for cell, name in ((cell, name) for cell in curve.cells for name in names if cell.get(name) is not None):
            # Each heading is a list of (place, text).
            method = [(number, curve.label)]
            row = method if rows == METHOD else [_heading(cell, rows)]
            if METHOD not in (rows, columns) and len(found) > 1:
                row = method + row
            column = method if columns == METHOD else [_heading(cell, columns)] if columns else []
            if len(names) > 1 or not columns:
                column = [(names.index(name), label_of(cells, name)), *column]
            interval = stored_interval(cell, name)
            entry = {
                "row": row,
                "column": column,
                "metric": name,
                **interval._asdict(),
                "flagged": is_flagged(cell, name),
            }
            entries.append((cell, entry | {"number": Number.of(*interval, metrics[name]), "cell": cell["cell"]}))
    if not entries:
        raise ConfigError(f"no cell has a value of {' or '.join(names)}")
    _mark_best(entries, metrics)

    table = pd.DataFrame([entry for _, entry in entries])
    for axis in ("row", "column"):
        texts = [", ".join(text for _, text in heading) for heading in table[axis]]
        in_order = [text for _, text in sorted(zip(table[axis], texts, strict=True))]
        table[axis] = pd.Categorical(texts, list(dict.fromkeys(in_order)))
    return table.sort_values(["row", "column"], ignore_index=True)


def _heading(cell: Cell, key: str) -> tuple[float, str]:
    """Return the place and the text of a key's value. Numbers are in ascending order, and names follow."""
    value = cell[key]
    if isinstance(value, int | float):
        return value, show(value).replace("-", "−")
    return math.inf, "none" if value is None else show(value)


def _mark_best(entries: Sequence[tuple[Cell, dict[str, Any]]], metrics: dict[str, Metric]) -> None:
    """Set `best` in each entry."""
    contests = defaultdict(list)
    for cell, entry in entries:
        entry["best"] = False
        if not is_oracle(cell):
            rises = is_better_high(cell, metrics[entry["metric"]])
            contests[entry["metric"], tuple(conditions_of(cell).items()), rises].append(entry)
    for (_, _, rises), rivals in contests.items():
        choose = max if rises else min
        winner = choose(rivals, key=lambda entry: entry["value"])
        for entry in rivals:
            is_equal = entry["value"] == winner["value"] or entry["number"] == winner["number"]
            entry["best"] = is_equal and len(rivals) > 1


def _grid(entries: pd.DataFrame, texts: Sequence[str], missing: str) -> list[tuple[str, list[str]]]:
    """Return the heading and the texts of each row."""
    by_place = dict(zip(zip(entries["row"], entries["column"], strict=True), texts, strict=True))
    columns = entries["column"].cat.categories
    return [
        (row, [by_place.get((row, column), missing) for column in columns]) for row in entries["row"].cat.categories
    ]


def _latex(entries: pd.DataFrame, corner: str, subjects: Sequence[str]) -> str:
    """Return a `tabular` that needs no package. `subjects` say what the entries and the columns are."""
    headings = list(entries["column"].cat.categories)
    count = len(headings)
    lines = [rf"\begin{{tabular}}{{l{'r' * count}}}", r"\hline"]
    # Each has its own line, since a long heading would widen the last column alone.
    lines += [rf" & \multicolumn{{{count}}}{{c}}{{{for_latex(subject)}}} \\" for subject in subjects]
    lines += [" & ".join(map(for_latex, [corner, *headings])) + r" \\", r"\hline"]
    for row, texts in _grid(entries, list(map(_in_latex, entries.itertuples())), missing="--"):
        lines.append(" & ".join([for_latex(row), *texts]) + r" \\")
    lines.append(r"\hline")
    if entries["flagged"].any():
        lines.append(rf"\multicolumn{{{count + 1}}}{{l}}{{\footnotesize ${{}}^{{*}}$ {_FLAG_NOTE}}} \\")
    return "\n".join([*lines, r"\end{tabular}", ""])


def _markdown(entries: pd.DataFrame, corner: str, subjects: Sequence[str]) -> str:
    headings = list(entries["column"].cat.categories)
    table = [list(map(_label_in_markdown, [corner, *headings])), [":--", *["--:"] * len(headings)]]
    for row, texts in _grid(entries, list(map(_in_markdown, entries.itertuples())), missing="–"):
        table.append([_label_in_markdown(row), *texts])
    above = f"{_label_in_markdown(' against '.join(subjects))}\n\n" if subjects else ""
    below = f"\n\\* {_FLAG_NOTE}\n" if entries["flagged"].any() else ""
    return above + "".join(f"| {' | '.join(line)} |\n" for line in table) + below
