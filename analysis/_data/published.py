"""Read reference points from the literature or from a user's CSV file, and compare cells with them.

The columns of such a file are named after keys and metrics. Each line gives some settings, and the values of one or
more metrics under these settings. The reader accepts what spreadsheets export: several delimiters, decimal commas
and percentages.
"""

from __future__ import annotations

import csv
import math
import re
import unicodedata
from collections.abc import Collection
from dataclasses import dataclass
from itertools import zip_longest
from pathlib import Path
from typing import Any, NamedTuple

import pandas as pd

from analysis._data.cells import (
    Cell,
    algorithm_of,
    conditions_of,
    metrics_of,
    rows_of,
    setting_keys,
    stored_interval,
    usable,
)
from analysis._text import warn
from campaigns import ConfigError
from campaigns.results import chosen, departures, is_value, read_text
from msgamp import checks

PUBLISHED = Path(__file__).with_name("published.csv")
#: A result agrees with a point if it is within this fraction of the point's value.
TOLERANCE = 0.2
# These keys do not change the model, so a published point holds for any of their values.
_INCIDENTAL_KEYS = ("seed",)
# This prefix marks the name of a column that is neither a key nor a metric.
_IGNORED = "ignored "
_DELIMITERS = ",;\t|"
# A terminal's colour codes, the null character and the zero-width space come along with pasted text.
_INVISIBLE = re.compile(r"\x1b\[[0-9;]*m|[\x00\u200b]")
_NUMBER = re.compile(r"[-−+]?[\d.,]+([eE][-−+]?\d+)? ?%?")
# How people and spreadsheets mark a value that they do not have.
_NO_VALUE = ("n/a", "n.a.", "na", "#n/a", "#nv", "nan", "-", "--", "–", "—", "?")
_MOST_LINES_IN_A_WARNING = 20


@dataclass(frozen=True)
class Point:
    """The value of a metric under some settings.

    Attributes:
        settings: The settings, as the text that the file holds.
        exact: Whether a matching cell must have all its other conditions at their defaults.
        line: The number of its line in the file.
        is_rival: Whether it is the value of another method, so that ours is not expected to agree with it.
    """

    source: str
    metric: str
    value: float
    settings: dict[str, str]
    exact: bool
    line: int
    is_rival: bool = False

    def matches(self, cell: Cell, ignoring: str | None = None) -> bool:
        """Return whether the cell has the point's settings, except perhaps for the key `ignoring`."""
        actual = {**cell, "algo": algorithm_of(cell)}
        has_settings = all(is_value(actual.get(key), text) for key, text in self.settings.items() if key != ignoring)
        other_departures = departures(conditions_of(cell)).keys() - {*self.settings, *_INCIDENTAL_KEYS}
        return has_settings and not (self.exact and other_departures)


class _Line(NamedTuple):
    """A line of a CSV file, and its number in that file."""

    number: int
    fields: list[str]


def read_points(path: Path | str | None, cells: pd.DataFrame) -> list[Point]:
    """Return the points of a CSV file, or the published ones if `path` is None.

    The file's columns may be `source`, `rival` (the name of another method), and the cells' keys and metrics.
    """
    file = Path(path or PUBLISHED)
    metrics = metrics_of(cells)
    header, *lines = _read_lines(file, metrics)
    reading_keys = [key for metric in metrics.values() for key in metric.keys]
    known = ["source", "rival", *metrics, *reading_keys, *setting_keys(cells)]
    try:
        columns = [_column_name(heading, known, file) for heading in header.fields]
    except ConfigError as error:
        raise ConfigError(f"{file}: {error}") from None
    if not lines or not any(column in metrics for column in columns):
        raise ConfigError(f"{file} needs a column named after a metric, and a line for each point")
    named_columns = [column for column in columns if column]
    if len(set(named_columns)) < len(named_columns):
        raise ConfigError(f"{file} has two columns of one name")
    points = []
    for line in lines:
        points += _points_of_line(line, columns, metrics, file, exact=not path)
    return points


def _points_of_line(line: _Line, columns: list[str], metrics: Collection[str], file: Path, exact: bool) -> list[Point]:
    """Return a point for each metric that has a value in the line."""
    where = f"{file}, line {line.number}"
    row = {column: text for column, text in zip_longest(columns, line.fields, fillvalue="") if text}
    if "" in row:
        raise ConfigError(f"{where} has a value without a column")
    source = row.pop("source", file.stem)
    rival = row.pop("rival", "")
    if rival:
        source = f"{rival} ({source})"
    settings = {}
    values = {}
    for column, text in row.items():
        if text.lower() in _NO_VALUE:
            continue
        if column in metrics:
            values[column] = _parse_number(text, where)
        elif not column.startswith(_IGNORED):
            settings[column] = _normalised(text)
    return [Point(source, metric, value, settings, exact, line.number, bool(rival)) for metric, value in values.items()]


def warn_of_unmatched(path: Path | str, points: list[Point], cells: pd.DataFrame) -> None:
    """Warn of the lines of a user's file whose settings no cell has."""
    candidates = rows_of(usable(cells))
    unmatched = {point.line for point in points if not any(point.matches(cell) for cell in candidates)}
    if unmatched:
        numbers = sorted(unmatched)[:_MOST_LINES_IN_A_WARNING]
        warn(f"{path}: no cell has the settings of line {', '.join(map(str, numbers))}")


def _column_name(heading: str, known: list[str], file: Path) -> str:
    """Return the key or metric that a heading names.

    A heading that looks like a misspelt name is an error. Any other, such as "Remarks", is marked as ignored.
    """
    if not heading:
        return ""
    is_known = heading.lower() in [name.lower() for name in known]
    if is_known or checks.suggestion(heading, known).endswith("?"):
        return chosen("column", heading, known)
    warn(f"{file}: the column {heading!r} is neither a key nor a metric, and is ignored")
    return f"{_IGNORED}{heading}"


def _read_lines(path: Path, metrics: Collection[str]) -> list[_Line]:
    """Return the header, and the lines after it that hold values. Titles and comments are left out."""
    texts = read_text(path).split("\n")
    names = {name.lower() for name in metrics}
    plain = [number for number, text in enumerate(texts) if text.strip() and not _is_comment(text)]
    headers = [number for number, text in enumerate(texts) if len(_headings(text)) > 1 and names & _headings(text)]
    candidates = [number for number in headers if number in plain] or headers  # NumPy writes the header as a comment
    candidates = candidates or [number for number in plain if len(_headings(texts[number])) > 1] or plain
    if not candidates:
        raise ConfigError(f"{path} is empty")
    first = candidates[0]
    header = texts[first].lstrip("# ")
    delimiter = max(_DELIMITERS, key=header.count)
    headings = [heading.lower() for heading in _fields(next(csv.reader([header], delimiter=delimiter)))]

    def is_data(text: str) -> bool:
        """Return whether a line is no comment. A source may begin with #, if its line has a value for a metric."""
        if not _is_comment(text):
            return True
        fields = zip(headings, _fields(next(csv.reader([text], delimiter=delimiter))), strict=False)
        has_value = any(heading in names and _NUMBER.fullmatch(field) for heading, field in fields)
        return headings[0] in ("source", "rival") and has_value

    kept = [header, *(text if is_data(text) else "" for text in texts[first + 1 :])]  # this keeps the lines' numbers
    reader = csv.reader((f"{text}\n" for text in kept), delimiter=delimiter, skipinitialspace=True)
    lines = [_Line(first + reader.line_num, _fields(fields)) for fields in reader]
    return [line for line in lines if any(line.fields)]


def _is_comment(text: str) -> bool:
    return text.lstrip(' "').startswith(("#", "sep="))


def _headings(text: str) -> set[str]:
    """Return the fields of a line in lower case, whatever its delimiter is."""
    return {field.strip('#" ').lower() for field in _fields(re.split(f"[{_DELIMITERS}]", text))} - {""}


def _fields(raw_fields: list[str]) -> list[str]:
    """Return the fields without invisible characters, and with single spaces and composed accents."""
    visible = [_INVISIBLE.sub("", field) for field in raw_fields]
    return [" ".join(unicodedata.normalize("NFC", field).split()) for field in visible]


def _normalised(text: str) -> str:
    """Return the text with an ASCII minus sign and, if it is a number, with a decimal point instead of a comma."""
    text = unicodedata.normalize("NFKC", text).replace("−", "-")
    digits = text.replace(",", "", 1).lstrip("-")
    if digits[:1].isdigit():
        return text.replace(",", ".")
    return text


def _parse_number(text: str, where: str) -> float:
    """Return the finite number or percentage that `text` spells."""
    try:
        value = float(_normalised(text.removesuffix("%").strip()))
    except ValueError:
        value = math.nan
    if not math.isfinite(value):
        raise ConfigError(f"{where}: {text!r} is not a number")
    return value / 100 if text.endswith("%") else value


def _verdict(cell: Cell, point: Point, in_decibels: bool) -> str:
    """Return whether the cell agrees with the point, differs from it, or needs more trials to tell."""
    if point.is_rival:
        return _against_rival(cell, point)
    factors = (1 - TOLERANCE, 1 + TOLERANCE)
    if in_decibels:
        accepted = [point.value + 10 * math.log10(factor) for factor in factors]
    else:
        accepted = [point.value * factor for factor in factors]
    lowest, highest = sorted(accepted)
    value, low, high = stored_interval(cell, point.metric)
    if lowest <= value <= highest:
        return "agrees"
    if low is not None and high is not None and low <= highest and high >= lowest:
        return "needs more trials"
    return "differs"


def _against_rival(cell: Cell, point: Point) -> str:
    """Return on which side of another method's value the cell's confidence interval lies."""
    _, low, high = stored_interval(cell, point.metric)
    if high is not None and high < point.value:
        return "ours is lower"
    if low is not None and low > point.value:
        return "ours is higher"
    return "no clear difference"


def agreement(cells: pd.DataFrame, points: Path | str | None = None) -> pd.DataFrame:
    """Compare cells with reference values. Return a row for each point and each cell that has the point's settings.

    The column `ours` holds the cell's value, and `theirs` the point's. The verdict is "agrees" if the cell's value is
    within 20 % of the point's, "needs more trials" if only its interval reaches that range, and otherwise "differs".
    Against a `rival` method, it says whether the cell's interval lies below or above the point.

    Args:
        cells: The result of `gather`.
        points: A CSV file with columns named after keys and metrics, and optionally `source`. By default, the
            published values that come with msgamp.

    >>> from analysis import gather
    >>> _ = Path("theirs.csv").write_text("algo,snr,nmse_db\\ngenie,8,-30")
    >>> agreement(gather("demo"), "theirs.csv")[["source", "theirs", "verdict"]].to_numpy().tolist()
    [['theirs', -30.0, 'differs']]
    """
    metrics = metrics_of(cells)
    candidates = rows_of(usable(cells))
    references = read_points(points, cells)
    if points:
        warn_of_unmatched(points, references, cells)
    rows: list[tuple[Any, ...]] = []
    for point in references:
        in_decibels = metrics[point.metric].kind == "decibels"
        for cell in candidates:
            if cell[point.metric] is not None and point.matches(cell):
                interval = stored_interval(cell, point.metric)
                verdict = _verdict(cell, point, in_decibels)
                rows.append((point.source, cell["name"], point.metric, cell["trials"], *interval, point.value, verdict))
    columns = ["source", "name", "metric", "trials", "ours", "low", "high", "theirs", "verdict"]
    return pd.DataFrame(rows, columns=columns)
