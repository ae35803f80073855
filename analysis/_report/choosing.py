"""Which figures a report draws: the model's metrics against whatever was swept."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import pandas as pd

from analysis._data.gather import metrics_of, with_tables
from analysis._data.grouping import View, curves, is_oracle, role, rows_of, swept_keys, views
from analysis._figures.plots import label_of
from analysis._figures.requests import Request
from analysis._judging.winners import main_metric
from campaigns.results import show
from msgamp.metrics import METRICS

# More can be drawn with `python -m analysis.plot`.
_MOST_KEYS, _MOST_VIEWS, _MOST_CURVES = 5, 3, 8
_PAPERS_SNRS = (0, 8, 10)
# The figures of the main conditions against SNR have short names.
_SHORT_NAMES = {"nmse_frame_db": "nmse", "nmse_db": "nmse", "aer": "aer"}


@dataclass(frozen=True)
class Drawing:
    caption: str
    cells: pd.DataFrame
    request: Request


def importance(view: View) -> tuple[int, int]:
    """Sorts first the view with the most cells, then the nearest to the defaults."""
    return -len(view.cells), view.title.count("=")


def _drawing(caption: str, view: View, **request: Any) -> Drawing:
    return Drawing(f"{caption} ({view.title})" if view.title else caption, view.cells, Request(**request))


def _detectors(view: View) -> View:
    """Without the oracles, whose error rates are zero by construction."""
    return View(view.title, view.cells[[not is_oracle(cell) for cell in rows_of(view.cells)]])


def _metrics(cells: pd.DataFrame, key: str) -> list[str]:
    """What the cells' model is about, and what the user asked for."""
    first = main_metric(rows_of(cells)[0])
    nmse = "nmse_frame_db" if cells["nmse_frame_db"].notna().all() and first == "nmse_all_db" else "nmse_db"
    usual = {"missed_frames": [first, "false_frames", nmse], "missed_top_k": [first, nmse]}.get(first, [nmse, "aer"])
    rarer = ["wrong_delay", *(name for name in metrics_of(cells) if name not in METRICS)]
    return [
        name
        for name in (*usual, *rarer, *["seconds_per_trial"] * (key == "N"))
        if name in cells and cells[name].notna().any()
    ]


def _along(view: View, key: str, fewest: int) -> View:
    """The view's cells that lie on a curve of several points; none, unless some curve has the `fewest`."""
    lines = [members for _, members in curves(view.cells, key) if len(members) > 1]
    runs = [cell["run_id"] for members in lines for cell in members] if any(len(m) >= fewest for m in lines) else []
    return View(view.title, view.cells[view.cells["run_id"].isin(runs)])


def _sharing(word: str, shown: Sequence[View]) -> int:
    """How many views' titles have the key of `word`. One that few have says most."""
    return sum(f" {word.partition('=')[0]}=" in f" {view.title}" for view in shown)


def _distinct(view: View, others: Sequence[View]) -> str:
    """A few words of a view's title that tell it from the others."""
    chosen, alike = [], [other.title.split(", ") for other in others if other is not view]
    words = view.title.split(", ")
    while alike and words:
        best = min(words, key=lambda word: (sum(word in other for other in alike), _sharing(word, others), len(word)))
        if all(best in other for other in alike):
            break
        chosen.append(best)
        alike = [other for other in alike if best in other]
    return " ".join(chosen)


def _is_a_small_family(view: View, key: str, second: str) -> bool:
    """Whether half of the methods have curves for several values of `second`, and one figure can hold them all."""
    has_several = view.cells.groupby("method")[second].nunique() > 1
    return has_several.mean() >= 0.5 and len(curves(view.cells, key)) <= _MOST_CURVES


def _sweep_views(cells: pd.DataFrame, key: str, others: Sequence[str], fewest: int) -> list[View]:
    """Those with curves against `key`. A small family of curves over one of the `others` makes one view."""
    found, taken = [], set[str]()
    for second in (*others, None):
        for view in (_along(each, key, fewest) for each in views(cells, [key, second] if second else [key])):
            runs = set(view.cells["run_id"])
            if runs - taken and (not second or (not runs & taken and _is_a_small_family(view, key, second))):
                found.append(view)
                taken |= runs
    with_detectors = [view for view in found if len(_detectors(view).cells)]
    return sorted(with_detectors or found, key=importance)[:_MOST_VIEWS]


def _sweeps(shown: Sequence[View], key: str, points: Sequence[Path]) -> Iterator[Drawing]:
    for place, view in enumerate(shown):
        for metric in _metrics(view.cells, key):
            name = f"{metric}_vs_{key} {_distinct(view, shown)}"
            name = _SHORT_NAMES.get(metric, name) if key == "snr" and not place else name
            members = _detectors(view) if metrics_of(view.cells)[metric].counts_errors else view
            # Theory goes with the baselines, and stays out of the paper's own figures.
            more = {"theory": "mmv_amp" in set(view.cells["algo"]), "points": [None, *points]}
            if members.cells[metric].any():
                caption = f"{label_of(view.cells, metric)} against {key}"
                yield _drawing(caption, members, y=metric, x=key, name=name, **more)
        has_bound = "genie" in set(with_tables(view.cells[view.cells["algo"] == "genie"])[0]["algo"])
        if key == "snr" and not place and has_bound:
            nmse = next(name for name in (*_metrics(view.cells, key), "nmse_db") if name.startswith("nmse"))
            yield _drawing("Paired gap to the genie bound", view, kind="gap", y=nmse)


def _against_time(shown: Sequence[View]) -> Iterator[Drawing]:
    """For each view, at its lowest SNR, what its detectors reach and what they take."""
    shown = [view for view in shown if len(_detectors(view).cells) > 1]
    for view in shown:
        lowest = view.cells[view.cells["snr"] == view.cells["snr"].min()]
        detectors, metric = _detectors(View(view.title, lowest)), main_metric(rows_of(lowest)[0])
        if len(detectors.cells) > 1 and detectors.cells[metric].any():
            caption = f"{label_of(lowest, metric)} against CPU time, at {lowest['snr'].iloc[0]:.3g} dB"
            name = f"{metric}_vs_time {_distinct(view, shown)}"
            yield _drawing(caption, detectors, y=metric, x="seconds_per_trial", name=name)


def _antennas(cells: pd.DataFrame) -> Iterator[Drawing]:
    """The paper's figure of AER for each M, where no other figure shows it."""
    for view in sorted(views(cells, ["snr", "M"]), key=importance)[:1]:
        arbp = View(view.title, view.cells[[role(cell) == "arbp" for cell in rows_of(view.cells)]].sort_values("M"))
        if (
            not _is_a_small_family(_along(view, "snr", 2), "snr", "M")
            and min(arbp.cells[key].nunique() for key in ("M", "snr")) > 1
        ):
            yield _drawing("Activity error rate against snr, for each M", arbp, y="aer", name="aer_antennas")


def _close_ups(view: View) -> Iterator[Drawing]:
    """Figures of single cells, under the main conditions."""
    snrs = sorted(view.cells["snr"].unique())

    def at(snr: float, source: View = view) -> View:
        return View(source.title, with_tables(source.cells[source.cells["snr"] == snr])[0])

    detectors, metric = at(snrs[0], _detectors(view)), main_metric(rows_of(view.cells)[0])
    if metric == "missed_frames":
        return
    yield _drawing(f"Missed against false-alarm rate at {show(snrs[0])} dB", detectors, kind="roc")
    if view.cells["iterations"].notna().any():
        for snr in _PAPERS_SNRS if set(_PAPERS_SNRS) <= set(snrs) else sorted({snrs[0], snrs[-1]}):
            name = f"convergence_{show(snr)}dB"
            yield _drawing(f"NMSE against iteration at {show(snr)} dB", at(snr), kind="convergence", name=name)
        caption = f"NMSE against flops at {show(snrs[-1])} dB"
        yield _drawing(caption, at(snrs[-1]), kind="convergence", x="flops", name="flops")


def chosen_figures(cells: pd.DataFrame, points: Sequence[Path]) -> Iterator[Drawing]:
    """A figure for which no cell has data is left out when it is drawn."""
    keys = [key for key in swept_keys(cells) if key != "seed"]
    numeric = [key for key in keys if pd.to_numeric(cells[key], errors="coerce").nunique() > 1]
    axes = sorted(numeric, key=lambda key: key != "snr")[:_MOST_KEYS]

    def along(key: str, fewest: int) -> list[View]:
        return _sweep_views(cells, key, [other for other in keys if other != key][:_MOST_KEYS], fewest)

    # Two values make a poor curve. They get a figure only if nothing takes more, or if they are those of the SNR.
    sweeps = {key: found for key in axes if (found := along(key, 2 if key == "snr" else 3))}
    sweeps = sweeps or {key: along(key, 2) for key in (numeric or keys)[:1]}
    for key, shown in sweeps.items():
        yield from _sweeps(shown, key, points)
    yield from _antennas(cells)
    drawn = {run for shown in sweeps.values() for view in shown for run in view.cells["run_id"]}
    main, *others = sorted(views(cells, ["snr"]), key=importance)
    undrawn = [view for view in others if view.cells["snr"].nunique() == 1 and not drawn >= set(view.cells["run_id"])]
    yield from _against_time([main, *undrawn[: 2 * _MOST_VIEWS]])
    yield from _close_ups(main)
