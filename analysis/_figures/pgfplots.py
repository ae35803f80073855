"""Convert what is drawn on Matplotlib's axes into a pgfplots picture that holds its own data.

Only the elements that this package draws are converted: lines with markers, error bars, the axes and the legend.
"""

from __future__ import annotations

from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np
from matplotlib.axes import Axes
from matplotlib.axis import Axis
from matplotlib.collections import LineCollection
from matplotlib.colors import to_rgb
from matplotlib.lines import Line2D
from matplotlib.ticker import FixedLocator

from analysis._figures.axes import HORIZONTAL_RULE
from analysis._text import for_latex
from msgamp._types import Array


class _Mark(NamedTuple):
    """A plot mark of TikZ, and its rotation in degrees."""

    name: str
    rotation: int = 0


# The TikZ mark for each of Matplotlib's markers.
_MARKS = {
    "o": _Mark("o"),
    "8": _Mark("o"),
    ".": _Mark("*"),
    "s": _Mark("square"),
    "D": _Mark("square", 45),
    "d": _Mark("diamond"),
    "^": _Mark("triangle"),
    "v": _Mark("triangle", 180),
    "<": _Mark("triangle", 90),
    ">": _Mark("triangle", 270),
    "p": _Mark("pentagon"),
    "h": _Mark("pentagon", 180),
    "H": _Mark("pentagon", 90),
    "*": _Mark("star"),
    "x": _Mark("x"),
    "+": _Mark("+"),
    "1": _Mark("Mercedes star", 180),
    "2": _Mark("Mercedes star"),
    "P": _Mark("oplus"),
    "X": _Mark("otimes"),
}
# TikZ fills these marks if their name ends in "*".
_FILLABLE_MARKS = ("square", "diamond", "triangle", "pentagon")
# These marks would be plain discs if they were filled, so bold crosses replace them.
_BOLD_REPLACEMENTS = {"oplus": "+", "otimes": "x"}
_MOST_LEGEND_COLUMNS = 3


def tikz_picture(axes: Axes, title: str, legend_columns: int) -> str:
    """Return the figure as a `tikzpicture` that is one column wide, for use with \\input."""
    options = [
        r"width=\columnwidth, height=0.7\columnwidth, font=\footnotesize, unbounded coords=jump",
        "grid=major, grid style={black!12}",
        *_axis_options(axes.xaxis, "x"),
        *_axis_options(axes.yaxis, "y"),
    ]
    if title:
        options.append(f"title={_text(title)}")
    options += [
        f"legend columns={min(legend_columns, _MOST_LEGEND_COLUMNS)}, legend cell align=left",
        r"legend style={at={(0.44,-0.22)}, anchor=north, draw=none, font=\scriptsize, column sep=2pt}",
    ]
    lines = [
        r"% In the preamble: \usepackage{pgfplots,amsmath,amssymb} \pgfplotsset{compat=1.16}",
        r"% In a figure: \input this file.",
        r"\begin{tikzpicture}",
        "\\begin{axis}[\n  " + ",\n  ".join(options) + "\n]",
        *_bar_plots(axes),
        *_line_plots(axes),
        r"\end{axis}",
        r"\end{tikzpicture}",
    ]
    return "\n".join(lines) + "\n"


def _text(label: str) -> str:
    """Return a label as a LaTeX group. The label comes from Matplotlib, so its dollar signs are already escaped."""
    return "{" + for_latex(label).replace(r"\textbackslash{}\$", r"\$") + "}"


def _colour_option(colour: Any) -> str:
    red, green, blue = 255 * np.array(to_rgb(colour))
    return f"color={{rgb,255:red,{red:.0f};green,{green:.0f};blue,{blue:.0f}}}"


def _line_options(line: Line2D) -> Iterator[str]:
    """Yield the options that give a plot the colour, width, dashes and marks of `line`."""
    width = line.get_linewidth()
    yield _colour_option(line.get_color())
    yield f"line width={width:g}pt"
    yield f"opacity={line.get_alpha() or 1:g}"
    _, dashes = getattr(line, "_unscaled_dash_pattern", (0, None))  # Matplotlib has no public getter for this
    if line.get_linestyle() == "None":
        yield "only marks"
    elif dashes:
        steps = [f"{'off' if index % 2 else 'on'} {width * length:.2f}pt" for index, length in enumerate(dashes)]
        yield "dash pattern=" + " ".join(steps)
    yield _mark_options(line)
    marker_spacing = line.get_markevery()
    if isinstance(marker_spacing, int):
        yield f"mark repeat={marker_spacing}"


def _mark_options(line: Line2D) -> str:
    """Return the options that give a plot the marks of `line`."""
    name, rotation = _MARKS.get(str(line.get_marker()), _Mark("none"))
    radius = line.get_markersize() / 2
    if name == "*":  # Matplotlib draws its point marker at half the size
        radius /= 2
    stroke_width = 0.5
    is_filled = line.get_markerfacecolor() != "none"
    if is_filled and name in _BOLD_REPLACEMENTS:
        name = _BOLD_REPLACEMENTS[name]
        stroke_width = 1.2
    elif is_filled and name in _FILLABLE_MARKS:
        name += "*"
    return (
        f"mark={name}, mark size={radius:g}pt, mark options={{solid, rotate={rotation}, line width={stroke_width}pt}}"
    )


def _positions(axis: Axis, values: Any) -> Array:
    """Return values as pgfplots needs them. It has no symmetric logarithmic axis, so those are transformed here."""
    if axis.get_scale() == "symlog":
        return axis.get_transform().transform(np.array(values))
    return np.array(values)


def _coordinates(axes: Axes, points: Any) -> str:
    """Return (x, y) pairs as the coordinates of a plot."""
    rows = np.array(points, float).reshape(-1, 2)
    rows[:, 1] = _positions(axes.yaxis, rows[:, 1])
    return "coordinates {" + " ".join(f"({x:.6g},{y:.6g})" for x, y in rows) + "}"


def _axis_options(axis: Axis, name: str) -> Iterator[str]:
    """Yield the options for the label, limits, scale and ticks of the axis `name`, which is "x" or "y"."""
    scale = axis.get_scale()
    low, high = _positions(axis, axis.get_view_interval())
    yield f"{name}label={_text(axis.get_label_text())}, {name}min={low:.6g}, {name}max={high:.6g}"
    if scale == "log":
        yield f"{name}mode=log"
    if scale == "symlog" or isinstance(axis.get_major_locator(), FixedLocator):
        ticks = ",".join(f"{tick:.6g}" for tick in _positions(axis, axis.get_majorticklocs()))
        labels = ",".join(_text(label.get_text()) for label in axis.get_majorticklabels())
        yield f"{name}tick={{{ticks}}}, {name}ticklabels={{{labels}}}, scaled {name} ticks=false"


def _bar_plots(axes: Axes) -> Iterator[str]:
    """Yield one plot for the error bars of each curve."""
    for bars in axes.collections:
        if not isinstance(bars, LineCollection):
            continue
        points: list[Any] = []
        for segment in bars.get_segments():
            if len(segment) == 2:
                points += [*segment, (np.nan, np.nan)]  # NaN interrupts the line between two bars
        if points:
            red_green_blue = tuple(np.ravel(bars.get_edgecolor())[:3])
            colour = _colour_option(red_green_blue)
            yield rf"\addplot[{colour}, line width=0.4pt, mark=none, forget plot] {_coordinates(axes, points)};"


def _line_plots(axes: Axes) -> Iterator[str]:
    """Yield a plot for each line that has a point, and a legend entry for each line that has a label."""
    for line in axes.lines:
        points = np.asarray(line.get_xydata())
        if line.get_gid() == HORIZONTAL_RULE:
            points = np.column_stack([axes.get_xlim(), points[:, 1]])
        options = ", ".join(_line_options(line))
        if np.isfinite(points).all(axis=1).any():
            yield rf"\addplot[{options}, forget plot] {_coordinates(axes, points)};"
        label = str(line.get_label())
        if not label.startswith("_"):
            yield rf"\addlegendimage{{{options}}}\addlegendentry{{{_text(label)}}}"
