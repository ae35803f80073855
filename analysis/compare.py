"""Print the paired difference of two algorithms: python -m analysis.compare CAMPAIGN --algos arbp hygamp"""

from __future__ import annotations

import sys
from argparse import Namespace
from collections.abc import Sequence
from pathlib import Path

import pandas as pd

from analysis._command import cells_for, command_parser
from analysis._data.cells import metrics_of
from analysis._data.required import NAME, has_findings
from analysis._judging.gains import gains
from analysis._judging.paired import comparable, paired
from analysis._report.readable import with_interval
from analysis._report.searches import readable_gains
from analysis._tables import write_csv
from campaigns import ConfigError, exit_status
from campaigns.results import shared_words, without
from msgamp.metrics import METRICS


def _print_differences(table: pd.DataFrame) -> None:
    """Print the result of `paired`. Settings that all cells share are printed once, above the table."""
    shared = shared_words([*table["first"], *table["second"]])
    if shared:
        print(f"In all cells: {' '.join(shared)}")
    shown = table[["first", "second"]].map(lambda name: without(shared, name))
    shown["trials"] = table["trials"]
    heading = f"{table['metric'].iloc[0]}: first − second (95 %)"
    shown[heading] = [with_interval(*row) for row in table[["difference", "low", "high", "flagged"]].to_numpy()]
    print(shown.to_string(index=False))
    if table["flagged"].any():
        print("* This difference rests on few effective trials, so its interval is unreliable.")


def _usual_metric(cells: pd.DataFrame) -> str:
    if has_findings(cells):
        return NAME
    return "pupe" if cells["pupe"].notna().all() else "nmse_db"


def _compared(arguments: Namespace) -> tuple[str, str, str]:
    """Return the key in which the two sides differ, and its two values."""
    if arguments.algos:
        return "algo", arguments.algos[0], arguments.algos[1]
    key, _, text = arguments.between.partition("=")
    values = text.split(",")
    if len(values) != 2:
        raise ConfigError(f"--between needs a key and two values, as in M=4,8, not {arguments.between!r}")
    return key, values[0], values[1]


def _compare(arguments: Namespace) -> None:
    key, first, second = _compared(arguments)
    cells = cells_for(arguments)
    metric = arguments.metric or _usual_metric(cells)
    if metric == NAME and NAME not in metrics_of(cells):
        table = gains(cells, first, second, key=key)
        print(readable_gains(table).to_string(index=False))
    else:
        table = paired(cells, first, second, metric, key=key)
        _print_differences(table)
    if arguments.csv:
        write_csv(table, arguments.csv)


def main(argv: Sequence[str] | None = None) -> int:
    """Run the command, and return its exit status."""
    parser = command_parser(
        "compare", "Compare two algorithms on their common trials. The difference is the first minus the second."
    )
    sides = parser.add_mutually_exclusive_group(required=True)
    sides.add_argument("--algos", nargs=2, metavar=("FIRST", "SECOND"), help="with data, write ep+turbo and so on")
    sides.add_argument("--between", metavar="KEY=FIRST,SECOND", help="compare two values of any other key instead")
    parser.add_argument(
        "--metric",
        help=f"{', '.join(comparable(METRICS))}, or yours. By default nmse_db, or pupe for unsourced access. "
        f"After a search it is {NAME}, which gives the gain of the first over the second",
    )
    parser.add_argument("--csv", type=Path, metavar="FILE", help="also write the numbers to this file")
    arguments = parser.parse_args(argv)
    return exit_status(lambda: _compare(arguments))


if __name__ == "__main__":
    sys.exit(main())
