"""Run one stored trial again and look at it: python -m campaigns.replay CAMPAIGN algo=aud snr=10 --worst"""

from __future__ import annotations

import argparse
import json
import math
import sys
from collections.abc import Callable, Iterator, Sequence
from contextlib import suppress
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from campaigns._cells import format2
from campaigns._cells.cell import Cell
from campaigns._cells.format1 import earlier_forms
from campaigns._cells.identity import what_changed
from campaigns._cells.metrics import Listed, described
from campaigns._errors import ConfigError, chosen, exit_status
from campaigns._keys import departures, effective
from campaigns._plugins.attachments import changed_files
from campaigns._plugins.function import Function
from campaigns._plugins.session import new_token
from campaigns._storage.records import FORMAT, Record
from campaigns._storage.store import Store
from campaigns._values import matching
from msgamp import Draw, Estimate
from msgamp.io.recording import as_variables
from msgamp.metrics import METRICS
from msgamp.threads import one_thread
from msgamp.trial import run_trial

# How `--by` ranks trials. The excess is the error beyond what the cell's NMSE would give the trial's energy.
_BADNESS = {
    "nmse": lambda rows, nmse: rows["diverged"] * 1e300 + rows["error_all"] - nmse * rows["energy"],
    "aer": lambda rows, nmse: rows["misses"] + rows["false_alarms"],
}
_MOST_PICTURE_ROWS = 150


def _select(store: Store, words: Sequence[str]) -> Record:
    """The one cell that the `key=value` words pick out."""
    records = [r for r in store.records(lambda message: print(message, file=sys.stderr)).values() if not r.superseded]
    ids = {cell["cell"] for cell in matching([{**r.settings, "cell": r.id} for r in records], words)}
    matches = [record for record in records if record.id in ids]
    # "arbp snr=4" also matches "arbp snr=4 M=8"; the one with nothing else off its default is meant.
    typed = {word.partition("=")[0] for word in words}
    plain = [r for r in matches if {*departures(r.settings), *r.variant} <= typed]
    for candidates in (matches, plain):
        if len(candidates) == 1:
            return candidates[0]
    names = "; ".join(f"algo={record.name}" for record in (matches or records)[:12])
    raise ConfigError(f"{len(matches) or 'no'} cells match; choose one, such as: {names}")


def _stored_rows(store: Store, record: Record) -> Iterator[dict[str, Any]]:
    """The kept trials, and the worst of the others."""
    from campaigns._storage.parquet import to_rows

    yield from map(to_rows, store.tables(record))
    for block in store.blocks(record.id, lambda file, error: print(error, file=sys.stderr)):
        if record.kept <= block.start and block.stop <= record.trials:
            yield {name.partition("@")[0]: column for name, column in block.worst_rows().items()}


def _stored_trial(store: Store, record: Record, trial: int | None, by: str) -> tuple[int, dict[str, Any]]:
    """The trial to replay, by default the worst, and its stored row if it has one."""
    worst: tuple[float, int, dict[str, Any]] = (-math.inf, trial or 0, {})
    if trial is None and not record.trials:
        raise ConfigError(f"{record.name} has no stored trial yet: choose one with --trial")
    nmse = 10 ** ((record.results.get("nmse_db") or 0) / 10)
    for rows in _stored_rows(store, record):
        badness = _badness(record, by)(rows, nmse) if trial is None else np.where(rows["trial"] == trial, 0, -np.inf)
        index = badness.argmax()
        if badness[index] > worst[0]:
            worst = (badness[index], int(rows["trial"][index]), {name: column[index] for name, column in rows.items()})
    return worst[1:]


def _draw_activity(truth: Draw, result: Estimate, title: str, path: Path) -> None:
    from matplotlib.colors import ListedColormap
    from matplotlib.figure import Figure
    from matplotlib.patches import Patch

    support, activity = truth.support, np.nan_to_num(result.activity)
    interest = 2.0 * support.any(axis=1) + activity.max(axis=1)
    devices = np.sort(np.argsort(-interest, kind="stable")[: np.clip((interest > 0.05).sum(), 1, _MOST_PICTURE_ROWS)])
    support, declared = support[devices], result.active[devices]
    colours = {"right": "0.85", "missed": "#0072B2", "false alarm": "#D55E00"}
    figure = Figure(figsize=(10, 4.5), layout="constrained")
    panels = figure.subplots(1, 3, sharex=True, sharey=True)
    style: dict[str, Any] = {"aspect": "auto", "interpolation": "nearest", "vmin": 0}
    panels[0].imshow(support, cmap="Greys", vmax=1, **style)
    figure.colorbar(panels[1].imshow(activity[devices], cmap="Greys", vmax=1, **style), ax=panels[1], pad=0.02)
    verdicts = (support & declared) + 2 * (support & ~declared) + 3 * (declared & ~support)
    panels[2].imshow(verdicts, cmap=ListedColormap(["white", *colours.values()]), vmax=3, **style)
    figure.legend(
        handles=[Patch(color=c, label=name) for name, c in colours.items()], loc="outside lower right", ncols=3
    )
    for axes, name in zip(panels, ("true activity", "estimated activity", "decisions"), strict=True):
        axes.set(title=name, xlabel="symbol interval")
    every = math.ceil(len(devices) / 25)
    panels[0].set_yticks(range(0, len(devices), every), map(str, devices[::every]), fontsize=8)
    panels[0].set_ylabel("device (those that send or are suspected)")
    figure.suptitle(title, parse_math=False)
    figure.savefig(path, dpi=130)


def _export(truth: Draw, result: Estimate, record: Record, trial: int, stem: Path) -> None:
    """Under the names that `python -m msgamp` reads."""
    from scipy import io

    arrays: dict[str, Any] = as_variables(truth.problem(effective(record.settings)["snr"])) | {
        "H": truth.channels,
        "support": truth.support,
        "H_hat": result.channels,
        "activity": result.activity,
        "score": result.score,
        "trial": trial,
        "settings": json.dumps(record.settings),
        "format": FORMAT,
    }
    np.savez_compressed(f"{stem}.npz", **arrays)
    io.savemat(f"{stem}.mat", arrays, do_compression=True, oned_as="column")


def _compare(row: dict[str, Any], stored: dict[str, Any], same_code: bool) -> None:
    """Say whether the trial came out as it is stored."""
    names = [
        name for name in row if name != "seconds" and np.size(stored.get(name, [])) and not np.isnan(stored[name]).any()
    ]
    if all(np.array_equal(row[name], stored[name]) for name in names):
        print("Identical to the stored trial.")
        return
    differing = [
        name for name in names if not np.ndim(row[name]) and not math.isclose(row[name], stored[name], rel_tol=1e-3)
    ]
    if not differing:
        print("Equal to the stored trial, but for rounding.")
        return
    figures = ", ".join(f"{name} is {row[name]:.6g}, not {stored[name]:.6g}" for name in differing[:3])
    advice = " A function of yours that draws random numbers must take them from a parameter `rng`." * same_code
    print(f"Warning: this does not reproduce the stored trial: {figures}.{advice}", file=sys.stderr)


def _listed(record: Record, token: str) -> tuple[Listed, ...]:
    """Return the cell's metrics, but for those whose functions are no longer to be had."""
    found = []
    for name, about in record.metrics.items():
        if not about:
            found.append(Listed(name))
            continue
        with suppress(ConfigError, AttributeError):
            function = Function.at(about["function"], token=token).with_data(about.get("data", ()))
            metric = Listed(name, function, about["options"])
            if about["code"] in (metric.description["code"], format2.mark_of(metric)):
                found.append(metric)
    return tuple(found)


def _change(record: Record, cell: Cell) -> str:
    """Return how today's code and files differ from those of the stored trials, or "" if they do not."""
    if record.code not in (cell.code, format2.code_of(cell), *earlier_forms(cell).values()):
        return what_changed(record.code, cell.code, record.settings["algo"])
    return "; ".join(f"{file} has changed" for file in changed_files(record.opened))


def _badness(record: Record, by: str) -> Callable[[Any, float], Any]:
    """For `--by`. With a metric, the worst trial is the one that adds most to it."""
    metrics = {
        name: each for name, each in described(record.metrics).items() if name in record.results and each.kind != "roc"
    }
    if (by := chosen("--by", by, [*_BADNESS, *metrics])) in _BADNESS:
        return _BADNESS[by]
    return lambda rows, nmse: np.nan_to_num(sum(metrics[by].of(rows)[c] for c in metrics[by].columns[::2]), nan=-1e300)


def _replay(arguments: argparse.Namespace) -> None:
    store = Store.existing(arguments.campaign)
    record = _select(store, arguments.cell)
    if arguments.trial is not None and arguments.trial < 0:
        raise ConfigError("--trial counts from 0")
    trial, stored = _stored_trial(store, record, arguments.trial, arguments.by)
    token = new_token()
    cell = replace(Cell.from_recipe(record.settings, record.recipe, token), listed=_listed(record, token))
    change = _change(record, cell)
    if change:
        print(f"The code has changed ({change}); this is the present code's result.", file=sys.stderr)
    with one_thread():
        result, row = run_trial(
            cell.draw(trial), cell.snr, replace(cell.receiver(trial), metrics=(*cell.metrics, METRICS["missed_top_k"]))
        )
        truth = cell.draw(trial)  # a front end has used up its random numbers
    row = {name.partition("@")[0]: value for name, value in row.items()}

    folder = arguments.out or store.folder / "replay"
    folder.mkdir(parents=True, exist_ok=True)
    stem = folder / f"{record.id}-trial{trial}"
    nmse = f"NMSE {10 * math.log10(row['error'] / row['energy']):.2f} dB" if row["error"] else "no error to measure"
    title = f"{record.name}, trial {trial}: {nmse}, {row['misses']} missed, {row['false_alarms']} false alarms"
    title += ", diverged" if row["diverged"] else ""
    _draw_activity(truth, result, title, Path(f"{stem}.png"))
    _export(truth, result, record, trial, stem)
    print(title)
    for name in record.metrics.keys() & row.keys():
        print(f"{name}: {row[name]:.6g} of {row.get(f'{name}_of', 1):.6g}")
    if stored:
        _compare(row, stored, same_code=not change)
    print(f"Wrote {stem}.png, .npz and .mat")


def main(argv: Sequence[str] | None = None) -> int:
    parser = argparse.ArgumentParser(prog="python -m campaigns.replay", description="Run one trial of a cell again.")
    parser.add_argument("campaign")
    parser.add_argument("cell", nargs="*", metavar="key=value", help="enough settings to pick one cell")
    which = parser.add_mutually_exclusive_group()
    which.add_argument("--trial", type=int, help="counted from 0")
    which.add_argument("--worst", action="store_true", help="the cell's worst trial (the default)")
    parser.add_argument("--by", default="nmse", help="what makes a trial the worst: nmse (the default), or any metric")
    parser.add_argument("--out", type=Path, metavar="DIR", help="default: results/CAMPAIGN/replay")
    arguments = parser.parse_intermixed_args(argv)
    return exit_status(lambda: _replay(arguments))


if __name__ == "__main__":
    sys.exit(main())
