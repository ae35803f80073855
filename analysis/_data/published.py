"""Points from the literature or from a user's CSV file, and the cells that they are compared with."""

from __future__ import annotations

import csv
import math
import unicodedata
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import pandas as pd

from analysis._data.gather import metrics_of
from analysis._data.grouping import Cell, model, role, rows_of, setting_keys, usable
from analysis._text import warn
from campaigns import ConfigError
from campaigns.results import chosen, departures, is_value, read_text
from msgamp import checks

PUBLISHED = Path(__file__).with_name("published.csv")
#: Ours agrees with a point if it is within this share of it.
TOLERANCE = 0.2
# Keys that change no model, so a published point says nothing of them.
_INCIDENTAL = ("seed",)
_IGNORED = "ignored "


@dataclass(frozen=True)
class Point:
    """A value of a metric under some settings, which are kept as they were written.

    If it is `exact`, a cell must have no other setting that departs from the defaults.
    """

    source: str
    metric: str
    value: float
    settings: dict[str, str]
    exact: bool
    line: int

    def fits(self, cell: Cell, but: str | None = None) -> bool:
        known = {**cell, "algo": role(cell)}
        others = departures(model(cell)).keys() - {*self.settings, *_INCIDENTAL}
        same = all(is_value(known.get(key), text) for key, text in self.settings.items() if key != but)
        return same and not (self.exact and others)


def read_points(path: Path | str | None, cells: pd.DataFrame) -> list[Point]:
    """The points of a CSV file; by default, the published ones. Columns are keys, metrics and perhaps `source`."""
    file, metrics = Path(path or PUBLISHED), metrics_of(cells)
    (_, names), *lines = _lines(file)
    known = ["source", *metrics, *setting_keys(cells)]
    try:
        names = [_column(name, known, file) for name in names]
    except ConfigError as error:
        raise ConfigError(f"{file}: {error}") from None
    if not metrics.keys() & set(names) or not lines:
        raise ConfigError(f"{file} needs a column named after a metric, and a line for each point")
    if len(set(filter(None, names))) < len(list(filter(None, names))):
        raise ConfigError(f"{file} has two columns of one name")
    points = []
    for number, fields in lines:
        row = {name: text for name, text in zip([*names, *[""] * len(fields)], fields, strict=False) if text}
        if "" in row:
            raise ConfigError(f"{file}, line {number} has a value without a column")
        source = row.pop("source", file.stem)
        row = {name: text for name, text in row.items() if not name.startswith(_IGNORED)}
        settings = {key: _plain(text) for key, text in row.items() if key not in metrics}
        for metric in (name for name in row if name in metrics):
            points.append(
                Point(source, metric, _number(row[metric], f"{file}, line {number}"), settings, not path, number)
            )
    return points


def warn_of_strays(path: Path | str, points: list[Point], cells: pd.DataFrame) -> None:
    """Name the lines of a user's file that no cell can be compared with."""
    candidates = rows_of(usable(cells))
    if alone := sorted({each.line for each in points if not any(map(each.fits, candidates))}):
        warn(f"{path}: no cell has the settings of line {', '.join(map(str, alone[:20]))}")


def _column(name: str, known: list[str], file: Path) -> str:
    """The key or metric that a heading names. One that resembles none, such as a column of remarks, is ignored."""
    is_known = name.lower() in map(str.lower, known) or checks.suggestion(name, known).endswith("?")
    if name and not is_known:
        warn(f"{file}: the column {name!r} is no key or metric, and is ignored")
        return f"{_IGNORED}{name}"
    return chosen("column", name, known) if name else ""


def _lines(path: Path) -> list[tuple[int, list[str]]]:
    """The numbered lines that hold anything, split as the first one suggests."""
    texts = ["" if line.lstrip(' "').startswith(("#", "sep=")) else line for line in read_text(path).split("\n")]
    first = next((text for text in texts if text.strip()), None)
    if first is None:
        raise ConfigError(f"{path} is empty")
    reader = csv.reader((f"{text}\n" for text in texts), delimiter=max(",;\t|", key=first.count), skipinitialspace=True)
    rows = [(reader.line_num, [" ".join(field.replace("\u200b", "").split()) for field in fields]) for fields in reader]
    return [(number, fields) for number, fields in rows if any(fields)]


def _plain(text: str) -> str:
    """A number with a plain minus and a decimal point; other text as it is."""
    text = unicodedata.normalize("NFKC", text).replace("−", "-")
    return text.replace(",", ".") if text.replace(",", "", 1).lstrip("-")[:1].isdigit() else text


def _number(text: str, where: str) -> float:
    try:
        value = float(_plain(text.removesuffix("%").strip())) / (100 if text.endswith("%") else 1)
    except ValueError:
        value = math.nan
    if not math.isfinite(value):
        raise ConfigError(f"{where}: {text!r} is not a number")
    return value


def _verdict(cell: Cell, point: Point, in_decibels: bool) -> str:
    shares = (1 - TOLERANCE, 1 + TOLERANCE)
    least, most = sorted(point.value + 10 * math.log10(s) if in_decibels else point.value * s for s in shares)
    if least <= cell[point.metric] <= most:
        return "agrees"
    low, high = (cell.get(f"{point.metric}_{end}") for end in ("low", "high"))
    return "needs more trials" if low is not None and high is not None and low <= most and high >= least else "differs"


def agreement(cells: pd.DataFrame, points: Path | str | None = None) -> pd.DataFrame:
    """Ours beside theirs: a row for each point and each cell that has its settings.

    The verdict is "agrees" within 20 %, "needs more trials" if our interval reaches that far, and else "differs".

    Args:
        cells: From `gather`.
        points: A CSV file with columns named after keys and metrics, and perhaps `source`. By default, the
            published values that come with msgamp.

    >>> from analysis import gather
    >>> _ = Path("theirs.csv").write_text("algo,snr,nmse_db\\ngenie,8,-30")
    >>> agreement(gather("demo"), "theirs.csv")[["source", "theirs", "verdict"]].to_numpy().tolist()
    [['theirs', -30.0, 'differs']]
    """
    rows: list[tuple[Any, ...]] = []
    metrics, candidates = metrics_of(cells), rows_of(usable(cells))
    theirs = read_points(points, cells)
    if points:
        warn_of_strays(points, theirs, cells)
    for point in theirs:
        for cell in candidates:
            if cell[point.metric] is not None and point.fits(cell):
                ours = [cell.get(point.metric + ending) for ending in ("", "_low", "_high")]
                verdict = _verdict(cell, point, metrics[point.metric].kind == "decibels")
                rows.append((point.source, cell["name"], point.metric, cell["trials"], *ours, point.value, verdict))
    return pd.DataFrame(
        rows, columns=["source", "name", "metric", "trials", "ours", "low", "high", "theirs", "verdict"]
    )
