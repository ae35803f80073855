"""Choose the colour, marker and dashes of each curve.

The colours suit colour-blind readers. The marker and the dashes alone tell any two curves apart, so a figure can also
be printed in grey.
"""

from __future__ import annotations

import zlib
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

from matplotlib.cbook import normalize_kwargs
from matplotlib.lines import Line2D

from msgamp.algorithms import REGISTRY

#: Matplotlib's keywords for some curves, by their label or their algorithm.
Styles = Mapping[str, Mapping[str, Any]]

_DASHES: list[Any] = [
    "-",
    (0, (4, 1.5)),
    (0, (5, 1.2, 1, 1.2)),
    (0, (1, 1.2)),
    (0, (3, 1, 1, 1, 1, 1)),
    (0, (9, 2)),
    (0, (1, 3)),
    (0, (2.5, 3.5)),
]
# These colours are from the palettes of Okabe and Ito, and of Tol.
_COLOURS = [
    "#0072B2",
    "#D55E00",
    "#009E73",
    "#CC79A7",
    "#E69F00",
    "#332288",
    "#56B4E9",
    "#882255",
    "#999933",
    "#444444",
]
_MARKERS = "os^Dv<>ph*XP"
# An algorithm without a registered style gets one of these 4 colours, 5 markers and 3 dashes by the hash of its name.
# The three counts have no common factor, so all 60 combinations occur.
_SPARE_COLOURS = ["#661100", "#117733", "#6699CC", "#444444"]
_SPARE_MARKERS = "hdH^D"
_SPARE_DASHES = 3
MARKER_SIZE = 4
_LINE_KEYWORDS = {"linewidth": 0.9, "markersize": MARKER_SIZE, "markerfacecolor": "none", "markeredgewidth": 0.7}


class _Style(NamedTuple):
    """The appearance of a curve. `dashes` is an index into `_DASHES`, which wraps around."""

    colour: str
    marker: str
    dashes: int

    def keywords(self) -> dict[str, Any]:
        """Return the style as keywords for Matplotlib's `plot`."""
        linestyle = _DASHES[self.dashes % len(_DASHES)]
        return {"color": self.colour, "marker": self.marker, "linestyle": linestyle, **_LINE_KEYWORDS}


def curve_styles(algorithms: Sequence[str]) -> list[dict[str, Any]]:
    """Return Matplotlib's keywords for each curve of a figure, given the algorithm of each curve.

    Each algorithm has its own style, which is the same in all figures. If there are several algorithms, a second
    curve of one is a `variant` of its style. If that does not tell all curves apart, styles are assigned by position.
    """
    own_styles = {algorithm: _algorithm_style(algorithm) for algorithm in algorithms}
    repeats = [algorithms[:position].count(algorithm) for position, algorithm in enumerate(algorithms)]
    colours = {style.colour for style in own_styles.values()}
    shapes = {(style.marker, style.dashes) for style in own_styles.values()}
    markers = {style.marker for style in own_styles.values()}
    if max(repeats) == 0 and len(colours) == len(shapes) == len(own_styles):
        return [own_styles[algorithm].keywords() for algorithm in algorithms]
    if max(repeats) == 1 and len(colours) == len(markers) == len(own_styles) > 1:
        pairs = zip(algorithms, repeats, strict=True)
        return [variant(own_styles[algorithm].keywords(), repeat) for algorithm, repeat in pairs]
    return [style.keywords() for style in _styles_by_position(algorithms)]


def variant(style: dict[str, Any], number: int) -> dict[str, Any]:
    """Return a method's `style` for one of its curves. Each has other dashes, and every second has filled markers."""
    face = style["color"] if number % 2 else "none"
    return style | {"linestyle": _DASHES[number % len(_DASHES)], "markerfacecolor": face}


def _algorithm_style(algorithm: str) -> _Style:
    """Return the style that an algorithm has registered, or else one that depends only on its name."""
    registered = REGISTRY[algorithm].style if algorithm in REGISTRY else None
    if registered:
        return _Style(*registered)
    number = zlib.crc32(algorithm.encode())
    colour = _SPARE_COLOURS[number % len(_SPARE_COLOURS)]
    marker = _SPARE_MARKERS[number % len(_SPARE_MARKERS)]
    return _Style(colour, marker, number % _SPARE_DASHES)


def _styles_by_position(algorithms: Sequence[str]) -> list[_Style]:
    """Return a style with its own colour for each curve.

    The marker shows the algorithm, and the dashes show which of that algorithm's curves it is. Where there is only
    one algorithm, or only one curve for each, the marker and the dashes both change from curve to curve.
    """
    distinct = list(dict.fromkeys(algorithms))
    has_repeats = len(distinct) < len(algorithms)
    styles = []
    for position, algorithm in enumerate(algorithms):
        earlier_curves = algorithms[:position].count(algorithm)
        marker = earlier_curves if len(distinct) == 1 else distinct.index(algorithm)
        dashes = earlier_curves if has_repeats else position
        styles.append(_Style(_COLOURS[position % len(_COLOURS)], _MARKERS[marker % len(_MARKERS)], dashes))
    return styles


def overridden(style: dict[str, Any], *layers: Mapping[str, Any] | None) -> dict[str, Any]:
    """Return `style` with each layer of the user's keywords applied in turn. These may be short forms such as `ls`."""
    for layer in layers:
        if layer:
            style = style | normalize_kwargs(dict(layer), Line2D)
    return style
