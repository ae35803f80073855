"""Shards and merges around edits of a user's code and files."""

import importlib
import random
import shutil
from unittest import mock

import h5py
import numpy as np
import pytest

from campaigns import manage, merge
from campaigns._storage.store import Store
from tests.campaigns.own_code.levels import exactly, project, run_own
from tests.support import InProcessPublisher, campaign, summary, write

pytestmark = pytest.mark.usefixtures("without_mlflow")

OWN = "def own(problem):\n    return constant(problem, {})"
METRIC = "def level(draw, estimate):\n    return {} * estimate.channels.flat[0].real"


def shard(number, **settings):
    campaign(**{"algo": "own", "trials": 8, "metrics": "level", "config_dir": ".", "shard": f"{number}/2", **settings})


def merged(*folders):
    with mock.patch.object(merge, "Publisher", InProcessPublisher):
        return merge.main(["default", *folders])


def stored():
    """Return (superseded, trials, level) of all the campaign's cells."""
    records = Store("default").records(print).values()
    cells = [(record.superseded, record.trials, record.results.get("level")) for record in records]
    return sorted(cells, key=lambda cell: cell[:2])


def test_a_merge_supersedes_as_a_run_does(folder, capsys):
    project(folder, OWN.format(0.25))
    first = run_own(trials=8)
    project(folder, OWN.format(0.5))
    shard(1)
    shard(2)
    assert merged() == 0
    assert "your estimator own, or code that it uses, was edited" in capsys.readouterr().err
    assert stored() == [(False, 8, 0.5), (True, 8, 0.25)]
    assert summary(folder)["level"].tolist() == [0.5]
    assert not Store("default").shards()

    project(folder, OWN.format(0.25))
    shard(1)
    assert merged() == 0
    assert stored() == [(False, 8, 0.25), (True, 8, 0.5)]
    assert summary(folder)["seconds_per_trial"].item() == pytest.approx(first["seconds_per_trial"], rel=1e-12)


def test_an_edit_between_two_shards_loses_neither(folder, capsys):
    project(folder, OWN.format(0.25))
    shard(1)
    project(folder, OWN.format(0.5))
    shard(2)
    assert merged() == 1
    assert "trials 0 to 3 (shard 1/2)" in capsys.readouterr().err
    shard(1)
    assert merged() == 0
    assert stored() == [(False, 8, 0.5), (True, 4, 0.25)]
    assert manage.main(["drop", "default", "superseded=true", "--yes"]) == 0
    assert stored() == [(False, 8, 0.5)]


def test_a_run_after_the_shards_is_the_newer(folder):
    project(folder, OWN.format(0.25))
    run_own(trials=8)
    project(folder, OWN.format(0.5))
    shard(1)
    project(folder, OWN.format(0.25))
    run_own(trials=8)
    assert merged() == 0
    assert stored() == [(False, 8, 0.25), (True, 4, 0.5)]


def test_a_cell_that_only_shards_have_can_be_dropped(folder):
    project(folder, OWN.format(0.25))
    shard(1, algo=["own", "genie"])
    assert manage.main(["drop", "default", "algo=own", "--yes"]) == 0
    assert [record.settings["algo"] for record in Store("default").shards()[0].records(print).values()] == ["genie"]


@pytest.mark.parametrize("keep_trials", [8, 2])
def test_a_metric_that_rests_on_some_shards_says_so(folder, capsys, keep_trials):
    project(folder, OWN.format(0.25))
    shard(1, keep_trials=keep_trials)
    write(folder, "probe.py", METRIC.format(3))
    shard(2, keep_trials=keep_trials)
    assert merged() == 0
    assert "level from only 4 trials" in capsys.readouterr().out
    assert stored() == [(False, 8, 0.75)]
    for number in (1, 2):
        shard(number, keep_trials=keep_trials)
    assert merged() == 0
    assert "from only" not in capsys.readouterr().out
    assert stored() == [(False, 8, 0.75)]


def test_folders_whose_undeclared_files_differ_are_not_joined(folder, new_folder):
    project(folder, OWN.format("np.load('w.npy')"))
    np.save("w.npy", 0.25)
    run_own()
    other = shutil.move(folder / "results", new_folder())
    np.save("w.npy", 0.5)
    run_own(trials=2)
    assert merged(other) == 0
    assert stored() == [(False, 2, 0.5), (True, 4, 0.25)]


EVERYTHING = """
import os, h5py, helper
from concurrent.futures import ThreadPoolExecutor
STATE = 0

def unrelated():
    return {unrelated}

def own(problem, weights="w.npy"):
    from_files = 8 * np.load(weights) + 16 * np.load("hidden.npy")
    with h5py.File("compiled.h5") as file, ThreadPoolExecutor() as pool:
        unseen = 32 * file["w"][()] + 64 * pool.submit(np.load, "thread.npy").result() + 128 * int(os.environ["BIT"])
    return constant(problem, {code} + 2 * helper.value() + 4 * STATE + from_files + unseen)
"""


class Study:
    """A detector whose result has one bit for each thing that a user can edit, and a metric that scales it."""

    BITS = ("code", "helper", "state", "weights", "hidden", "compiled", "thread", "environment")

    def __init__(self, folder, monkeypatch):
        self.folder = folder
        self.monkeypatch = monkeypatch
        self.disk = dict.fromkeys([*(name for name in self.BITS if name != "state"), "unrelated", "metric"], 0)
        self.save()
        self.module = __import__("mine")
        self.memory = {"code": 0, "helper": 0, "state": 0}

    def save(self):
        project(self.folder, EVERYTHING.format(**self.disk))
        write(self.folder, "helper.py", f"def value():\n    return {self.disk['helper']}")
        write(self.folder, "probe.py", METRIC.format(1 + 256 * self.disk["metric"]))
        np.save("w.npy", self.disk["weights"])
        np.save("hidden.npy", self.disk["hidden"])
        np.save("thread.npy", self.disk["thread"])
        with h5py.File("compiled.h5", "w") as file:
            file["w"] = self.disk["compiled"]
        self.monkeypatch.setenv("BIT", str(self.disk["environment"]))

    def edit(self, what):
        if what == "state":
            self.module.STATE = self.memory["state"] = 1 - self.memory["state"]
        elif what == "reload":
            importlib.reload(self.module.helper)
            importlib.reload(self.module)
            self.memory = {"code": self.disk["code"], "helper": self.disk["helper"], "state": 0}
        else:
            self.disk[what] = 1 - self.disk[what]
            self.save()

    def choice(self, from_memory):
        """Return the value of `algo`, and the level that a fresh computation gives."""
        bits = self.disk | (self.memory if from_memory else {"state": 0})
        level = sum(bits[name] << place for place, name in enumerate(self.BITS))
        return self.module.own if from_memory else "own", level * (1 + 256 * bits["metric"])


# `make test-slow` tries more seeds.
@pytest.mark.parametrize("seed", [0, 1, *(pytest.param(seed, marks=pytest.mark.slow) for seed in range(2, 20))])
def test_any_order_of_edits_runs_shards_and_merges_gives_a_fresh_computations_result(
    importable, capsys, monkeypatch, seed
):
    rng = random.Random(seed)
    study = Study(importable, monkeypatch)
    keep_trials = rng.choice([4, 100])
    last_level = None
    for _ in range(14):
        for what in rng.sample([*study.disk, "state", "reload"], rng.choice([0, 1, 1, 2])):
            study.edit(what)
        algo, level = study.choice(from_memory=rng.random() < 0.5)
        settings = {"algo": algo, "trials": rng.choice([6, 12]), "keep_trials": keep_trials}
        action = rng.choice(["run", "one shard", "all shards", "merge"])
        if action == "run":
            row = run_own(**settings)
            assert row["trials"] >= settings["trials"]
            assert row["level"] == exactly(level)
        for number in {"one shard": [rng.choice([1, 2])], "all shards": [1, 2]}.get(action, []):
            shard(number, **settings)
        if action != "merge":
            last_level = level
        if action in ("all shards", "merge") and last_level is not None:
            capsys.readouterr()
            is_complete = merged() == 0
            assert is_complete or "trials are missing" in capsys.readouterr().err
            ((_, trials, result),) = [cell for cell in stored() if not cell[0]]
            assert result == exactly(last_level) or (result is None and not is_complete)
            assert action == "merge" or trials >= settings["trials"]
