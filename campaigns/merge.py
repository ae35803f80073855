"""Join a campaign's shards, or its folders from other machines: python -m campaigns.merge NAME [FOLDER …]"""

from __future__ import annotations

import argparse
import shlex
import sys
from collections.abc import Sequence
from pathlib import Path

from campaigns._errors import CampaignError, exit_status
from campaigns._execution.merging import Merge, sources_of
from campaigns._keys import parse
from campaigns._screen import tell_results
from campaigns._storage.store import Store
from campaigns._terminal.console import Console
from campaigns._terminal.interrupt import Interrupt
from campaigns.tracking import tracking_uri
from campaigns.tracking._publisher import Publisher

_MOST_NAMED = 12


def _merge(campaign: str, folders: Sequence[Path]) -> int:
    store = Store(parse("campaign", campaign)) if folders else Store.existing(campaign)
    sources = sources_of(store, folders)
    tracking_uri()
    with Console() as console, store.locked():
        merge = Merge(store, sources, console)
        missing = merge.run()
        records = list(merge.records.values())
        with Interrupt() as interrupt, Publisher(store, console) as publisher:
            experiment_id = publisher.finish((), interrupt) if any(r.trials or r.error for r in records) else None
    print(f"Merged {len(sources)} folder{'s' * (len(sources) != 1)} into {store.folder}.")
    tell_results(store.campaign, store.folder, records, experiment_id)
    if missing:
        lines = [*missing[:_MOST_NAMED], *[f"… and {len(missing) - _MOST_NAMED} more"] * (len(missing) > _MOST_NAMED)]
        commands = dict.fromkeys(record.command for record in records if record.status == "interrupted")
        raise CampaignError(
            "trials are missing, and those after a gap do not count yet:\n  " + "\n  ".join(lines) + "\n"
            f"Run those shards, then python -m campaigns.merge {shlex.quote(store.campaign)}. "
            f"Or compute just the gaps here: {'; '.join(commands)}"
        )
    if failed := [record for record in records if record.error]:
        raise CampaignError(f"{len(failed)} of {len(records)} cells failed")
    return 0


def main(argv: Sequence[str] | None = None) -> int:
    parser = argparse.ArgumentParser(
        prog="python -m campaigns.merge",
        description="Join shards and other machines' results into results/NAME, with the numbers of a single run.",
    )
    parser.add_argument("campaign", metavar="NAME")
    parser.add_argument(
        "folders", nargs="*", type=Path, metavar="FOLDER", help="holds results/NAME, or is it; it is only read"
    )
    arguments = parser.parse_args(argv)
    return exit_status(lambda: _merge(arguments.campaign, arguments.folders))


if __name__ == "__main__":
    sys.exit(main())
