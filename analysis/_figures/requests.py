"""A figure as someone asks for it: on the command line, in a YAML file, or by the report."""

from __future__ import annotations

import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, fields
from pathlib import Path
from typing import Any

import pandas as pd
from matplotlib.axes import Axes

from analysis._data.grouping import select, setting_keys
from analysis._figures.overlays import plot_points, plot_theory
from analysis._figures.plots import label_of, plot_gap, plot_least, plot_metric
from analysis._figures.traces import plot_convergence, plot_roc
from analysis._text import for_matplotlib
from campaigns import ConfigError
from campaigns.results import chosen, read_yaml, refusing, show
from msgamp import checks

_AXES = ("xlim", "ylim", "xscale", "yscale", "xlabel", "ylabel", "title")
KINDS = ("metric", "gap", "convergence", "roc")


@dataclass(frozen=True, kw_only=True)
class Request:
    """The fields are those of a figure in a YAML file; docs/figures.md explains them."""

    kind: str = "metric"
    y: str = "nmse_db"
    x: str = "snr"
    along: str | None = None
    least: str | None = None
    target: float | None = None
    where: Sequence[str] = ()
    theory: bool = False
    points: Sequence[Path | None] = ()
    styles: Mapping[str, Mapping[str, Any]] = field(default_factory=dict)
    axes: Mapping[str, Any] = field(default_factory=dict)
    name: str = ""
    caption: str = ""

    def stem(self) -> str:
        """A name for its files."""
        usual = f"least_{self.least}_vs_{self.x}" if self.least else f"{self.y}_vs_{self.x}"
        return slug(self.name or (usual if self.kind == "metric" else self.kind))

    def described(self, cells: pd.DataFrame) -> str:
        if self.least:
            return self.caption or f"The least {self.least} for {self.y} ≤ {show(self.target)}, against {self.x}"
        return self.caption or (f"{label_of(cells, self.y)} against {self.x}" if self.kind == "metric" else self.kind)

    def draw(self, cells: pd.DataFrame, ax: Axes) -> pd.DataFrame:
        cells = select(cells, self.where)
        try:
            data = self._curves(cells, ax)
            ax.set(**{key: for_matplotlib(v) if isinstance(v, str) else v for key, v in self.axes.items()})
        except (AttributeError, TypeError, ValueError) as error:
            if isinstance(error, ConfigError) or not (self.styles or self.axes):
                raise
            raise ConfigError(f"the figure {self.stem()}: {error}") from None
        return data

    def _curves(self, cells: pd.DataFrame, ax: Axes) -> pd.DataFrame:
        common: dict[str, Any] = {"ax": ax, "styles": self.styles}
        if (self.least is None) != (self.target is None):
            raise ConfigError("least and target go together: the key that must be large enough, and the value to reach")
        if self.least and self.target is not None:
            return plot_least(cells, self.least, self.y, self.target, self.x, **common)
        if self.kind == "gap":
            return plot_gap(cells, self.y, self.x, **common)
        if self.kind == "convergence":
            return plot_convergence(cells, "iteration" if self.x == "snr" else self.x, **common)
        if self.kind == "roc":
            return plot_roc(cells, **common)
        layers = [plot_metric(cells, self.y, self.x, along=self.along, **common)]
        if self.theory and self.y in ("nmse_db", "nmse_frame_db"):
            layers.append(plot_theory(cells, self.x, ax=ax).rename(columns={"nmse_db": self.y}))
        if self.x in setting_keys(cells):
            layers += [plot_points(cells, self.y, self.x, file, ax=ax) for file in self.points]
        return pd.concat([layer for layer in layers if len(layer)], ignore_index=True)


def slug(text: str) -> str:
    """Text as the name of a file.

    >>> slug("nmse ../M=4, rho=[0.1,0.2]")
    'nmse_M4_rho_0.1_0.2'
    """
    return re.sub(r"(?:[^A-Za-z0-9_.-]|\.(?!\d))+", "_", text.replace("=", "")).strip("_.")[:100] or "figure"


def read_requests(path: Path) -> list[Request]:
    """The figures of a YAML file. Its top-level `styles` hold for all of them."""
    content = read_yaml(path)
    with refusing(path):
        for key in content:
            checks.choice("key", key, ("figures", "styles"))
        figures = content.get("figures")
        if not figures or not isinstance(figures, list) or not all(isinstance(each, dict) for each in figures):
            raise ValueError("`figures` must be a list, such as `- {y: aer, x: snr}`")
        return [_request(each, _mapping("styles", content.get("styles")), path.parent) for each in figures]


def _mapping(name: str, value: Any) -> dict[str, Any]:
    if not isinstance(value or {}, dict):
        raise ValueError(f"`{name}` must be a mapping")
    return {str(key): each for key, each in (value or {}).items()}


def _typed(value: Any) -> Any:
    """YAML reads 1e-3 as text."""
    if isinstance(value, list):
        return [_typed(each) for each in value]
    return float(value) if isinstance(value, str) and re.fullmatch(r"-?[\d.]+([eE][-+]?\d+)?", value) else value


def _request(given: dict[str, Any], styles: dict[str, Any], folder: Path) -> Request:
    known = [each.name for each in fields(Request) if each.name != "axes"]
    given = {chosen("key", key, [*known, *_AXES]): value for key, value in given.items() if value is not None}
    texts = {key: str(value) for key, value in given.items() if key in ("y", "x", "along", "least", "name", "caption")}
    conditions = {key: v if isinstance(v, list) else [v] for key, v in _mapping("where", given.get("where")).items()}
    styles = styles | _mapping("styles", given.get("styles"))
    points = given.get("points", [])
    return Request(
        kind=chosen("kind", given.get("kind", "metric"), KINDS),
        target=checks.number("target", given["target"]) if "target" in given else None,
        where=[f"{key}={','.join(map(show, values))}" for key, values in conditions.items()],
        theory=bool(given.get("theory")),
        points=[None, *(folder / str(each) for each in (points if isinstance(points, list) else [points]))],
        styles={name: _mapping(name, style) for name, style in styles.items()},
        axes={key: _typed(given[key]) if key.endswith("lim") else str(given[key]) for key in _AXES if key in given},
        **texts,
    )
