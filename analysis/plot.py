"""Any metric against any key: python -m analysis.plot CAMPAIGN --x M --y aer --where snr=0"""

from __future__ import annotations

import sys
from argparse import Namespace
from collections.abc import Sequence
from pathlib import Path

from analysis._command import cells_for, command_parser
from analysis._data.published import read_points, warn_of_strays
from analysis._figures.requests import Request
from analysis._figures.saving import ENDINGS, save_figure
from campaigns import ConfigError, exit_status
from msgamp.metrics import METRICS


def _plot(arguments: Namespace) -> None:
    cells = cells_for(arguments)
    for file in arguments.points:
        warn_of_strays(file, read_points(file, cells), cells)
    asked = {key: getattr(arguments, key) for key in ("y", "x", "along", "least", "target", "theory")}
    request = Request(**asked, points=[None, *arguments.points])
    stem = arguments.out or Path("results", arguments.campaigns[0], "figures", request.stem())
    stem = stem.with_suffix("") if stem.suffix[1:] in ENDINGS else stem
    if any(Path(f"{stem}.csv").resolve() == file.resolve() for file in arguments.points):
        raise ConfigError(f"the figure's data would overwrite {stem}.csv: choose another --out")
    curves = save_figure(lambda ax: request.draw(cells, ax), stem)["curve"].nunique()
    failed = (cells["status"] == "failed").sum()
    left_out = f"; {failed} failed cells left out" if failed else ""
    print(f"Wrote {stem}.{', .'.join(ENDINGS)}: {curves} curve{'s' * (curves > 1)}{left_out}")


def main(argv: Sequence[str] | None = None) -> int:
    parser = command_parser(
        "plot", "Plot one column against another. Cells that differ in any other setting get curves of their own."
    )
    parser.add_argument("-x", "--x", default="snr", metavar="COLUMN", help="a key or a metric (default: snr)")
    parser.add_argument(
        "-y", "--y", default="nmse_db", metavar="COLUMN", help=f"{', '.join(METRICS)}, or yours (default: nmse_db)"
    )
    parser.add_argument("--along", metavar="KEY", help="if x is a metric, the key that varies along a curve")
    parser.add_argument("--least", metavar="KEY", help="plot the least value of this key at which y falls to --target")
    parser.add_argument("--target", type=float, metavar="VALUE")
    parser.add_argument("--theory", action="store_true", help="draw state evolution over the NMSE of gamp and mmv_amp")
    parser.add_argument("--points", type=Path, action="append", default=[], metavar="CSV", help="draw these points too")
    parser.add_argument("--out", type=Path, metavar="STEM", help="default: results/CAMPAIGN/figures/Y_vs_X")
    arguments = parser.parse_args(argv)
    return exit_status(lambda: _plot(arguments))


if __name__ == "__main__":
    sys.exit(main())
