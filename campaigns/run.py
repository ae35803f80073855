"""Run a campaign: python -m campaigns.run -m snr=0,4,8 algo=gamp,hygamp,arbp"""

from __future__ import annotations

import argparse
import shlex
import sys
from collections.abc import Sequence
from contextlib import nullcontext, suppress
from itertools import pairwise
from pathlib import Path
from typing import TYPE_CHECKING, NoReturn

import yaml

from campaigns._config.catalogue import Catalogue
from campaigns._config.grid import points
from campaigns._config.help import key_lines
from campaigns._config.overrides import split_overrides
from campaigns._settings.keys import KEYS, PRESETS
from campaigns._support.errors import CampaignError, ConfigError, exit_status

if TYPE_CHECKING:
    from campaigns._config.plan import Plan
    from campaigns._execution.campaign import Ending

_INTRODUCTION = """\
Run Monte Carlo trials for every combination of the given values.

examples:
  python -m campaigns.run -m snr=0,4,8 algo=gamp,hygamp,arbp
  python -m campaigns.run scenario=crowded_slot algo=ep,covariance M=10:10:40 trials=200 campaign=antennas
  python -m campaigns.run scenario=multipath algo=ep search.key=snr search.metric=missed_top_k search.target=0.05
  python -m campaigns.run --config-dir my_configs experiment=mine --dry-run
"""
_AFTERWARDS = """\
The same command again does only what is missing. Afterwards:
  python -m analysis.report CAMPAIGN, python -m campaigns.status, python -m campaigns.replay, python -m campaigns.ui
On a cluster: python -m campaigns.slurm --help
The common keys are at the top."""


class _Parser(argparse.ArgumentParser):
    """A parser that raises `ConfigError` instead of exiting."""

    def error(self, message: str) -> NoReturn:
        raise ConfigError(f"{message} (keys take no dashes: snr=4; see --help)")


def _parser() -> argparse.ArgumentParser:
    parser = _Parser(
        prog="python -m campaigns.run",
        add_help=False,
        allow_abbrev=False,
    )
    parser.add_argument(
        "overrides", nargs="*", metavar="key=value", help="one value, a,b,c, start:step:last or range(start,stop,step)"
    )
    parser.add_argument("-h", "--help", action="store_true", help="show this")
    parser.add_argument("-m", "--multirun", action="store_true", help="as in Hydra; sweeps work without it too")
    parser.add_argument("--dry-run", action="store_true", help="list the cells, and estimate time and memory")
    parser.add_argument("-c", "--cfg", nargs="?", const="job", choices=["job", "all"], help="print the configuration")
    parser.add_argument("--resolve", action="store_true", help=argparse.SUPPRESS)
    parser.add_argument(
        "-cd",
        "--config-dir",
        action="append",
        default=[],
        metavar="DIR",
        help="folder of your own configuration files and plug-ins",
    )
    parser.add_argument("-cn", "--config-name", metavar="NAME", help="a file in DIR that overrides the defaults")
    return parser


def _help(parser: argparse.ArgumentParser, catalogue: Catalogue) -> str:
    """Return the text of --help: examples, every key with its default, and the flags."""
    return "\n".join([_INTRODUCTION, *key_lines(catalogue), parser.format_help(), _AFTERWARDS])


def _print_config(catalogue: Catalogue, overrides: Sequence[str]) -> None:
    """Print each key as YAML, with its value or with the list of its swept values."""
    distinct: dict[str, dict[str, object]] = {}  # each key's values by their repr, because lists cannot be hashed
    for point in points(catalogue, split_overrides(overrides)):
        for name, value in point.items():
            distinct.setdefault(name, {})[repr(value)] = value

    # The values that a preset sets are printed instead of its name. Keys that exclude each other cannot both appear.
    omitted = set(PRESETS)
    for name, key in KEYS.items():
        is_always_set = repr(None) not in distinct[name]
        if is_always_set:
            omitted.update(key.excludes)

    config: dict[str, object] = {}
    for name, by_repr in distinct.items():
        if name in omitted:
            continue
        values = list(by_repr.values())
        if len(values) == 1:
            config[name] = values[0]
        elif name == "rho":  # a list of two values would be read as one range
            config[name] = ",".join(str(value).replace(" ", "") for value in values)
        else:
            config[name] = values
    print(yaml.safe_dump(config, sort_keys=False, default_flow_style=None), end="")


def _report(plan: Plan, ending: Ending) -> int:
    """Print the results and what to do next, and return the exit status."""
    from campaigns._execution.screen import tell_failures, tell_results

    records = ending.records
    # After a hangup there is no terminal to print to.
    printing = suppress(OSError) if ending.signal else nullcontext()
    with printing:
        if plan.shard:
            tell_failures(records)
        else:
            tell_results(plan.campaign, ending.folder, records, ending.experiment_id, ending.required)
        if ending.signal and not ending.error:
            print("Stopped. Finished batches are kept; the same command resumes.", file=sys.stderr)
    if ending.error:
        raise CampaignError(f"{ending.error}. Finished batches are kept; the same command resumes.")
    if ending.signal:
        return 128 + ending.signal
    failed = [record for record in records if record.error]
    if failed:
        raise CampaignError(f"{len(failed)} of {len(records)} cells failed")
    if plan.shard:
        state = "is done" if all(record.status == "finished" for record in records) else "has used its time budget"
        merge = f"python -m campaigns.merge {shlex.quote(plan.campaign)}"
        print(f"Shard {plan.shard} {state}. When all shards are done, run: {merge}")
    elif not any(record.trials for record in records):
        raise CampaignError("the time budget ran out before the first trial")
    return 0


def _arguments(parser: argparse.ArgumentParser, argv: Sequence[str]) -> argparse.Namespace:
    """Return the parsed command line, in which flags and overrides may come in any order."""
    words = list(argv)
    for index, (word, following) in enumerate(pairwise(argv)):
        if word in ("--cfg", "-c") and "=" in following:  # a bare --cfg must not take an override for its value
            words[index] = "--cfg=job"
    arguments = parser.parse_intermixed_args(words)
    arguments.config_dir = [Path(folder).expanduser() for folder in arguments.config_dir]
    return arguments


def plan_of(argv: Sequence[str], *, for_this_machine: bool = True) -> Plan:
    """Return the plan that a command line describes, or raise `ConfigError` if it is wrong."""
    from campaigns._config.plan import make_plan

    arguments = _arguments(_parser(), argv)
    overrides = split_overrides(arguments.overrides)
    return make_plan(overrides, arguments.config_dir, arguments.config_name, for_this_machine)


def _run(argv: Sequence[str]) -> int:
    parser = _parser()
    arguments = _arguments(parser, argv)
    folders = arguments.config_dir
    if arguments.help:
        print(_help(parser, Catalogue(folders)))
        return 0
    plan = plan_of(argv)
    if arguments.cfg:
        _print_config(Catalogue(folders, arguments.config_name), arguments.overrides)
        return 0
    if arguments.dry_run:
        if plan.search:
            raise ConfigError("--dry-run cannot foresee the cells of a search: leave out search.* to time its start")
        from campaigns._execution.dry_run import describe

        print(describe(plan))
        return 0
    from campaigns._execution.campaign import execute
    from campaigns._terminal.console import Console

    ending = execute(plan, Console())
    return _report(plan, ending)


def main(argv: Sequence[str] | None = None) -> int:
    """Run the command with the arguments `argv`, by default those of this process, and return its exit status."""
    return exit_status(lambda: _run(sys.argv[1:] if argv is None else argv))


if __name__ == "__main__":
    sys.exit(main())
