"""Bring MLflow up to date with a stored campaign: python -m campaigns.sync CAMPAIGN"""

from __future__ import annotations

import argparse
import sys
from collections.abc import Sequence

from campaigns._errors import CampaignError, ConfigError, exit_status
from campaigns._mirror import Mirror
from campaigns._store import Store
from campaigns.tracking import first_line, shown, tracking_uri


def _sync(campaign: str) -> None:
    store, uri = Store.existing(campaign), tracking_uri()
    faults: list[str] = []
    with store.locked():
        store.mark_abandoned(store.records(lambda message: None))
        try:
            Mirror(store, uri, faults.append, check_tables=True).update(thorough=True)
        except ConfigError:
            raise
        except Exception as error:
            raise CampaignError(f"cannot log to MLflow at {shown(uri)}: {first_line(error)}") from None
    if faults:
        raise CampaignError(" ".join([*faults, "Run the campaign again to compute what is missing."]))
    print(f"MLflow at {shown(uri)} is up to date with {store.folder}.")


def main(argv: Sequence[str] | None = None) -> int:
    parser = argparse.ArgumentParser(
        prog="python -m campaigns.sync", description="Log a stored campaign to MLflow, computing nothing."
    )
    parser.add_argument("campaign")
    arguments = parser.parse_args(argv)
    return exit_status(lambda: _sync(arguments.campaign))


if __name__ == "__main__":
    sys.exit(main())
