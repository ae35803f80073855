"""The report: one page, with its figures and tables beside it as files."""

from __future__ import annotations

import base64
import shlex
import tempfile
from collections.abc import Sequence
from functools import partial
from pathlib import Path
from typing import Any

import jinja2
import pandas as pd

from analysis._data.gather import with_tables
from analysis._data.grouping import model, rows_of, usable, words
from analysis._figures.drawing import NothingToDrawError
from analysis._figures.requests import read_requests
from analysis._figures.saving import ENDINGS, save_figure
from analysis._report.choosing import Drawing
from analysis._report.contents import Section, sections
from analysis._tables import numeric_columns, save_table
from campaigns import ConfigError, tracking
from campaigns.results import departures
from campaigns.tracking import REPORTS, talking_to

# Lists the report's own files, so that the next one replaces those and none of the user's.
_MANIFEST = ".files"
_MOST_WARNINGS = 5


def write_report(
    cells: pd.DataFrame, folder: Path | str, *, figures: Path | str | None = None, points: Sequence[Path | str] = ()
) -> Path:
    """Write one page on the cells, with its figures and tables beside it as files, and return the page's path.

    Args:
        cells: From `gather`.
        folder: Where to. An earlier report's files are replaced, and no others.
        figures: A YAML file with your own choice of figures.
        points: CSV files with values to compare with, as for `agreement`.

    >>> from analysis import gather
    >>> write_report(gather("demo").head(1), "report").as_posix()
    'report/index.html'
    """
    own = read_requests(Path(figures)) if figures else []
    contents = sections(cells, own, [Path(each) for each in points])
    folder, names = Path(folder), list(cells["campaign"].unique())
    folder.mkdir(parents=True, exist_ok=True)
    with tempfile.TemporaryDirectory(dir=folder, prefix=".partial-") as name:
        draft = Path(name)
        rendered = [part for section in contents if (part := _render(section, draft, strict=bool(own)))]
        template = Path(__file__).with_name("report.html.j2").read_text("utf-8")
        page = (
            jinja2.Environment(autoescape=True)
            .from_string(template)
            .render(
                title=" + ".join(names),
                headline=_headline(cells),
                warnings=_warnings(cells),
                sections=rendered,
                endings=ENDINGS,
                cites_msgamp=cells["label"].str.startswith("MSGAMP").any(),
                commands=[*cells["command"].unique(), shlex.join(["python", "-m", "analysis.report", *names])],
                versions=cells["versions"].unique(),
            )
        )
        (draft / "index.html").write_text(page, encoding="utf-8")
        new = sorted(path.name for path in draft.iterdir())
        for stale in set(report_files(folder)) - {folder / each for each in new}:
            stale.unlink()
        for each in new:
            (draft / each).replace(folder / each)
        (folder / _MANIFEST).write_text("\n".join(new), encoding="utf-8")
    return folder / "index.html"


def report_files(folder: Path) -> list[Path]:
    """The files that the last report put in `folder`."""
    listed = (folder / _MANIFEST).read_text("utf-8").splitlines() if (folder / _MANIFEST).exists() else []
    return [path for path in sorted(folder.iterdir()) if path.name in listed]


def _render(section: Section, folder: Path, *, strict: bool) -> dict[str, Any] | None:
    """Write the section's files. A figure with nothing in it is left out, or if `strict` an error."""
    figures, tables = [], []
    for item in section.items:
        if isinstance(item, Drawing):
            name = item.request.stem()
            if strict and (folder / f"{name}.csv").exists():
                raise ConfigError(f"two items of the report are called {name}: give the figure another name")
            try:
                save_figure(partial(item.request.draw, item.cells), folder / name)
            except NothingToDrawError as error:
                if strict:
                    raise ConfigError(f"the figure {name}: {error}") from None
                continue
            png = base64.b64encode((folder / f"{name}.png").read_bytes()).decode()
            figures.append({"name": name, "caption": item.caption, "png": png})
        else:
            save_table(item.shown, item.data, folder / item.name)
            tables.append((item, numeric_columns(item.shown)))
    return (
        {"title": section.title, "text": section.text, "figures": figures, "tables": tables}
        if figures or tables
        else None
    )


def _headline(cells: pd.DataFrame) -> str:
    models = [model(cell) | {"rho": cell["rho"]} if cell["K"] is None else model(cell) for cell in rows_of(cells)]
    telling = {"N", "L", "T", "M", "rho", "snr", "traffic", *departures(models[0])}
    shared = {k: v for k, v in models[0].items() if k in telling and all(other[k] == v for other in models)}
    size = f"{len(cells)} cell{'s' * (len(cells) > 1)}, {cells['trials'].sum():,} trials."
    return f"{size} In all of them: {words(shared)}." if words(shared) else size


def _warnings(cells: pd.DataFrame) -> list[str]:
    rows = rows_of(cells)
    failed = [f"{c['name']} ({(c['error'].strip().splitlines() or [''])[-1]})" for c in rows if c["status"] == "failed"]
    unfinished = [f"{c['name']} ({c['status']})" for c in rows if c["status"] not in ("finished", "failed")]
    finished = usable(cells[cells["status"] == "finished"])
    kinds = {
        "failed, and are left out of figures and claims": failed,
        "are unfinished: their numbers will change, and they are left out of paired results": unfinished,
        "have diverged trials, which are included": [f"{c['name']} ({c['diverged']})" for c in rows if c["diverged"]],
        "hold trials from more than one version of the code": [c["name"] for c in rows if "," in c["code"]],
        "may lack their per-trial tables, and with them traces and paired results": with_tables(finished.head(3))[1],
    }
    return [
        f"{len(found)} of {len(rows)} cells {kind}: "
        + "; ".join(found[:_MOST_WARNINGS])
        + " …" * (len(found) > _MOST_WARNINGS)
        for kind, found in kinds.items()
        if found
    ]


def log_report(folder: Path, name: str, uri: str) -> None:
    """Keep the report in MLflow, apart from the campaign's experiment, whose runs are its cells."""
    with talking_to(uri):
        client = tracking.open_client(uri, create=True)
        experiment_id = tracking.open_experiment(client, uri, REPORTS)
        earlier = [run for run in tracking.all_runs(client, experiment_id) if run.info.run_name == name]
        run_id = client.create_run(experiment_id, run_name=name).info.run_id
        for path in report_files(folder):
            client.log_artifact(run_id, str(path))
        client.set_terminated(run_id)
        for run in earlier:
            client.delete_run(run.info.run_id)
