"""List, rename, compact and delete campaigns, or drop cells: python -m campaigns.manage list

Each action changes MLflow first and the folder last. So after a kill the folder still holds whatever was not
finished, and the same command finishes it.
"""

from __future__ import annotations

import argparse
import json
import shlex
import shutil
import sys
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager, nullcontext
from dataclasses import dataclass, replace
from typing import Any

from campaigns import tracking
from campaigns._errors import CampaignError, ConfigError, exit_status
from campaigns._keys import parse
from campaigns._screen import aligned
from campaigns._storage.records import FINISHED, Record
from campaigns._storage.store import Store, campaign_names
from campaigns._storage.summary import write_summary
from campaigns._values import matching
from campaigns.tracking import DELETED, REPORTS, TAG
from campaigns.tracking._mirror import Mirror
from campaigns.tracking._runs import is_retired, retire
from campaigns.tracking._sqlite import ARTIFACTS, is_store
from msgamp import checks

_MOST_NAMED = 12


@dataclass(frozen=True)
class _Campaign:
    """A campaign in the folder and in MLflow. Either may lack it."""

    store: Store
    records: dict[str, Record]
    uri: str
    client: Any
    experiment: Any

    def runs(self) -> list[Any]:
        """Its cells' runs, deleted ones too."""
        runs = (
            tracking.all_runs(self.client, self.experiment.experiment_id, deleted_too=True) if self.experiment else []
        )
        return [run for run in runs if TAG + "cell" in run.data.tags]

    def cells(self) -> dict[str, dict[str, Any]]:
        """The name, trials and settings of each cell by its id."""
        cells = {}
        for run in self.runs():
            tags = run.data.tags
            if run.info.lifecycle_stage == "active" and not is_retired(run):
                about = {"name": tags[TAG + "name"], "trials": int(run.data.metrics.get("trials", 0))}
                cells[tags[TAG + "cell"]] = {**json.loads(tags[TAG + "settings"]), **about}
        unmerged = [record for shard in self.store.shards() for record in shard.records(print).values()]
        for record in (*unmerged, *self.records.values()):
            about = {"name": record.name, "trials": record.trials, "superseded": record.superseded}
            cells[record.id] = {**record.settings, **about}
        return cells


def _client(uri: str) -> Any:
    """None if there is no store, which is then not made."""
    database = tracking.database_file(uri)
    return None if database and not is_store(database) else tracking.open_client(uri, create=True)


@contextmanager
def _opened(name: str, *, renamed_to: str | None = None) -> Iterator[_Campaign]:
    """The campaign, locked. A rename that was cut short has left its experiment under the new name."""
    store, uri = Store(parse("campaign", name)), tracking.tracking_uri()
    Store.delete_discarded()
    with store.locked() if store.exists() else nullcontext(), tracking.talking_to(uri):
        client = _client(uri)
        experiments = tracking.campaigns_in(client)
        experiment = client.get_experiment_by_name(store.campaign) if client else None
        halfway = experiments.get(renamed_to or "")
        if experiment is None and halfway and halfway.tags.get(TAG + "renamed_from") == store.campaign:
            experiment = halfway
        if any(shard.busy() for shard in store.shards()):
            raise CampaignError(f"shards of {store.campaign} are running: wait for them, or stop them")
        if not store.exists() and (experiment is None or experiment.lifecycle_stage != "active"):
            names = sorted({*campaign_names(), *experiments})
            raise ConfigError(f"no campaign {name!r}: {checks.suggestion(name, names) if names else 'there is none'}")
        yield _Campaign(store, store.records(print), uri, client, experiment)


def _confirm(question: str, yes: bool) -> None:
    if yes:
        return
    try:
        answer = input(f"{question} This cannot be undone. [y/N] ")
    except EOFError:
        raise ConfigError("nothing was deleted, as nobody answered: give --yes") from None
    if answer.strip().lower() not in ("y", "yes"):
        raise CampaignError("nothing was deleted")


def _size(cells: Mapping[str, Mapping[str, Any]]) -> str:
    return f"{len(cells)} cell{'s' * (len(cells) != 1)} with {sum(cell['trials'] for cell in cells.values()):,} trials"


def _list(arguments: argparse.Namespace) -> None:
    uri, logged = tracking.tracking_uri(), {}
    try:
        with tracking.talking_to(uri):
            for name, experiment in tracking.campaigns_in(client := _client(uri)).items():
                runs = [run for run in tracking.all_runs(client, experiment.experiment_id) if not is_retired(run)]
                logged[name] = {r.data.tags[TAG + "cell"]: r.data.metrics for r in runs if TAG + "cell" in r.data.tags}
        absent = "not logged"
    except CampaignError as error:
        print(error, file=sys.stderr)
        absent = "unknown"
    rows = [["campaign", "cells", "trials", "MB", "MLflow"]]
    for name in sorted({*campaign_names(), *(name for name, cells in logged.items() if cells)}):
        store, theirs = Store(name), logged.get(name, {})
        ours = {cell: r.results for cell, r in store.records(print).items() if r.trials or r.error}
        same = ours.keys() == theirs.keys() and all(
            theirs[cell].get(column) == value for cell in ours for column, value in ours[cell].items()
        )
        state = "only there" if not store.exists() else "agrees" if same else "differs" if theirs else absent
        cells = ours if store.exists() else theirs
        trials = sum(results.get("trials", 0) for results in cells.values())
        size = sum(path.stat().st_size for path in store.folder.rglob("*") if path.is_file())
        rows.append([name, str(len(cells)), f"{trials:,.0f}", f"{size / 1e6:.1f}", state])
    print(aligned(rows, (0, 4)) if rows[1:] else "There is no campaign here.")


def _rename(arguments: argparse.Namespace) -> None:
    target = Store(new := parse("campaign", arguments.new))
    with _opened(arguments.old, renamed_to=new) as campaign:
        store, client, experiment = campaign.store, campaign.client, campaign.experiment
        holder = client.get_experiment_by_name(new) if client else None
        halfway = holder and experiment and holder.experiment_id == experiment.experiment_id
        if (
            new == store.campaign
            or target.folder.exists()
            or (holder and holder.lifecycle_stage == "active" and not halfway)
        ):
            raise ConfigError(f"there is a campaign {new!r} already: delete it first, or choose another name")
        if holder and not halfway:
            _discard(client, holder)  # a deleted experiment still holds its name
        if experiment and not halfway:
            tracking.open_experiment(client, campaign.uri, store.campaign)
            client.set_experiment_tag(experiment.experiment_id, TAG + "renamed_from", store.campaign)
            client.rename_experiment(experiment.experiment_id, new)
        for record in campaign.records.values():
            words = [word for word in shlex.split(record.command) if not word.startswith("campaign=")]
            store.save(
                replace(record, command=shlex.join([*words, f'campaign="{new}"' if "," in new else f"campaign={new}"]))
            )
        if store.exists():
            if experiment:
                Mirror(store, campaign.uri, print, name=new).update()
            store.folder.rename(target.folder)
        for report in _reports(client, store.campaign):
            client.update_run(report.info.run_id, name=new)
    print(f"Renamed {store.campaign} to {new}. To go on with it, give campaign={shlex.quote(new)}.")


def _reports(client: Any, campaign: str) -> list[Any]:
    experiment = client.get_experiment_by_name(REPORTS) if client else None
    runs = tracking.all_runs(client, experiment.experiment_id) if experiment else []
    return [run for run in runs if run.info.run_name == campaign]


def _discard(client: Any, experiment: Any) -> None:
    """Delete an experiment, under another name: a deleted one would block its own, and come back with it."""
    if experiment.lifecycle_stage != "active":
        client.restore_experiment(experiment.experiment_id)
    if not experiment.name.startswith(DELETED):
        client.rename_experiment(experiment.experiment_id, f"{DELETED}{experiment.experiment_id}/{experiment.name}")
    client.delete_experiment(experiment.experiment_id)


def _remove_artifacts(uri: str, runs: Sequence[Any]) -> None:
    """Free the disk of an SQLite store. A server's is freed by `mlflow gc`."""
    if database := tracking.database_file(uri):
        for run in runs:
            shutil.rmtree(database.parent / ARTIFACTS / run.info.run_id, ignore_errors=True)


def _delete(arguments: argparse.Namespace) -> None:
    with _opened(arguments.campaign) as campaign:
        store, client = campaign.store, campaign.client
        what = f"{store.campaign}, {_size(campaign.cells())}"
        _confirm(f"Delete {what}, from MLflow and with all else in {store.folder}?", arguments.yes)
        runs, reports = campaign.runs(), _reports(client, store.campaign)
        for report in reports:
            client.delete_run(report.info.run_id)
        if campaign.experiment:
            _discard(client, campaign.experiment)
        for experiment in client.search_experiments(filter_string=f"name LIKE '{DELETED}%'") if client else []:
            _discard(client, experiment)  # left by a kill
        _remove_artifacts(campaign.uri, [*runs, *reports])
        store.discard()
    Store.delete_discarded()
    print(f"Deleted {what}.")


def _drop(arguments: argparse.Namespace) -> None:
    with _opened(arguments.campaign) as campaign:
        store, cells = campaign.store, campaign.cells()
        described = [{**cell, "cell": name} for name, cell in cells.items()]
        chosen = {cell["cell"]: cell for cell in matching(described, arguments.conditions)}
        if not chosen:
            raise ConfigError(f"no cell of {store.campaign} has {' '.join(arguments.conditions)}")
        names = [cell["name"] for cell in chosen.values()]
        print(*names[:_MOST_NAMED], *["…"] * (len(names) > _MOST_NAMED), sep="\n")
        _confirm(f"Drop {_size(chosen)}, of the {len(cells)} in {store.campaign}?", arguments.yes)
        if campaign.experiment:
            tracking.open_experiment(campaign.client, campaign.uri, store.campaign)
        runs = [run for run in campaign.runs() if run.data.tags[TAG + "cell"] in chosen]
        for run in runs:
            retire(campaign.client, run)
        _remove_artifacts(campaign.uri, runs)
        if store.exists():
            write_summary(store, (record for name, record in campaign.records.items() if name not in chosen))
            for name in chosen.keys() & campaign.records.keys():
                store.discard(name)
        for shard in store.shards():  # or the next merge would bring the cells back
            for name in chosen.keys() & shard.cell_ids():
                shard.discard(name)
    Store.delete_discarded()
    print(f"Dropped {_size(chosen)}.")


def _compact(arguments: argparse.Namespace) -> None:
    store = Store.existing(arguments.campaign)
    with store.locked():
        before = sum(len(store.batches(name)) for name in store.cell_ids())
        for name, record in store.records(print).items():
            store.compact(name, is_finished=record.status == FINISHED and record.stop_reason != "time_budget")
        after = sum(len(store.batches(name)) for name in store.cell_ids())
    print(f"{store.campaign} has its rows in {after} files; they were in {before}.")


def main(argv: Sequence[str] | None = None) -> int:
    parser = argparse.ArgumentParser(
        prog="python -m campaigns.manage", description="Look after campaigns, in results/ and in MLflow together."
    )
    actions = parser.add_subparsers(required=True, metavar="ACTION")
    actions.add_parser("list", help="all campaigns, and whether MLflow agrees").set_defaults(action=_list)
    rename = actions.add_parser("rename", help="give a campaign another name")
    rename.add_argument("old")
    rename.add_argument("new")
    delete = actions.add_parser("delete", help="delete a campaign")
    drop = actions.add_parser("drop", help="delete some of its cells")
    compact = actions.add_parser("compact", help="join each cell's files into one")
    compact.add_argument("campaign")
    for each in (delete, drop):
        each.add_argument("campaign")
        each.add_argument("-y", "--yes", action="store_true", help="do not ask")
    drop.add_argument("conditions", nargs="+", metavar="key=a,b", help="such as algo=gamp snr=0,4, or superseded=true")
    for each, action in ((rename, _rename), (delete, _delete), (drop, _drop), (compact, _compact)):
        each.set_defaults(action=action)
    arguments = parser.parse_args(argv)
    return exit_status(lambda: arguments.action(arguments))


if __name__ == "__main__":
    sys.exit(main())
