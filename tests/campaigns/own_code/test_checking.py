"""Stored trials of users' code are computed again before they are reused."""

import json
import os
import shutil
from unittest import mock

import h5py
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import msgamp
from campaigns import CampaignError, merge, run, run_campaign
from campaigns._cells.digests import differences, estimate_digest
from campaigns._execution import campaign as command
from campaigns._storage.store import Store
from tests.campaigns.cells.test_released import unpack
from tests.campaigns.own_code.levels import exactly, project, run_own
from tests.support import TINY, InProcessPublisher, campaign, snapshot, summary, write

pytestmark = pytest.mark.usefixtures("without_mlflow")

FROM_THE_ENVIRONMENT = "import os\ndef own(problem):\n    return constant(problem, float(os.environ['LEVEL']))"
# Each of these reads a level that `set_level` has written.
UNSEEN = {
    "an environment variable": "float(os.environ['LEVEL'])",
    "h5py in the home folder": "h5py.File(os.path.expanduser('~/w.h5'))['w'][()]",
    "a thread": "ThreadPoolExecutor().submit(np.load, 'w.npy').result()",
    "the newest file": "np.load(max(glob.glob('checkpoints/*')))",
    "an installed package": "runpy.run_path('site-packages/theirs.py')['LEVEL']",
}


@pytest.fixture
def set_level(folder, monkeypatch):
    monkeypatch.setenv("HOME", str(folder))
    (folder / "checkpoints").mkdir()

    def write_everywhere(level):
        monkeypatch.setenv("LEVEL", str(level))
        with h5py.File("w.h5", "w") as file:
            file["w"] = level
        np.save("w.npy", level)
        np.save(f"checkpoints/{len(os.listdir('checkpoints'))}.npy", level)  # noqa: PTH208
        write(folder, "site-packages/theirs.py", f"LEVEL = {level}")

    return write_everywhere


def stored_cells():
    return sorted((record.superseded, record.trials) for record in Store("default").records(print).values())


@pytest.mark.parametrize("source", UNSEEN)
def test_an_unseen_change_restarts_the_cell_and_undoing_it_brings_the_cell_back(folder, set_level, capsys, source):
    imports = "import glob, os, runpy, h5py\nfrom concurrent.futures import ThreadPoolExecutor\n"
    project(folder, f"{imports}def own(problem):\n    return constant(problem, {UNSEEN[source]})")
    set_level(0.25)
    first = run_own()
    assert run_own()["cell"] == first["cell"]
    set_level(0.5)
    assert run_own(trials=8)["level"] == exactly(0.5)
    told = capsys.readouterr().err
    assert "do not reproduce the stored trials of own" in told
    assert "channels" in told
    set_level(0.25)
    assert run_own()[["cell", "seconds_per_trial"]].equals(first[["cell", "seconds_per_trial"]])
    assert stored_cells() == [(False, 4), (True, 8)]


PARTS = """
import os, numpy as np, msgamp

def level():
    return float(os.environ["LEVEL"])

def scored(problem):
    ranks = np.arange(24.0)[:, None] + np.zeros(16)
    return msgamp.Estimate(activity=ranks > 20, score=level() * ranks)

def informed(draw, rng):
    return draw.replace(side_info={"hint": level()})

def measured(draw, estimate):
    return level()
"""


@pytest.mark.parametrize(
    ("settings", "result"),
    [
        ({"algo": "scored"}, "score"),
        ({"algo": "genie", "model": "informed"}, "side_info"),
        ({"algo": "genie", "metrics": "measured"}, "measured"),
    ],
)
def test_a_change_shows_although_no_decision_flips(folder, set_level, capsys, settings, result):
    write(folder, "parts.py", PARTS)
    write(folder, "algo/scored.yaml", "estimator: parts.py:scored")
    write(folder, "model/informed.yaml", "function: parts.py:informed")
    write(folder, "metric/measured.yaml", "function: parts.py:measured")
    cells = []
    for level in (1, 1 + 1e-6, 1.01):
        set_level(level)
        cells.append(campaign(**settings, trials=3, config_dir=".")["cell"].item())
    assert cells[0] == cells[1] != cells[2]
    assert result in capsys.readouterr().err


@given(st.integers(0, 999), st.sampled_from([1e-20, 1, 1e20]), st.sampled_from([1, 1j, np.nan, np.inf]))
def test_a_digest_ignores_rounding_and_shows_a_change_of_any_one_entry(place, unit, change):
    rng = np.random.default_rng(0)
    channels = unit * (rng.normal(size=1000) + 1j * rng.normal(size=1000))
    changed = channels.copy()
    changed[place] += 0.01 * unit * change

    def digests(values):
        return {"0": estimate_digest(msgamp.Estimate(activity=np.zeros((1000, 1)), channels=values))}

    assert not differences(digests(channels), digests(channels.astype(np.complex64)))
    assert differences(digests(channels), digests(changed)) == {"0": {"estimate.channels"}}


def test_results_that_are_no_arrays_do_not_disturb_the_check(folder):
    code = "def own(problem):\n    return constant(problem, 1).replace(extras={'atom': [[1], [2, 3]], 'bit_llr': 'no'})"
    project(folder, code)
    assert run_own()["cell"] == run_own(trials=6)["cell"]


CHANGED_MEANWHILE = """
import os
calls = []

def own(problem):
    calls.append(1)
    if len(calls) == 12 and "NEXT" in os.environ:
        os.environ["LEVEL"] = os.environ.pop("NEXT")
    return constant(problem, float(os.environ["LEVEL"]))
"""


@pytest.mark.parametrize("afterwards", [0.25, 0.5])
def test_a_change_during_a_run_shows_in_the_next(folder, set_level, monkeypatch, afterwards):
    project(folder, CHANGED_MEANWHILE)
    set_level(0.25)
    monkeypatch.setenv("NEXT", "0.5")
    assert 0.25 < run_own(trials=20)["level"] < 0.5
    set_level(afterwards)
    assert run_own(trials=20)["level"] == exactly(afterwards)


def test_a_change_can_be_accepted_or_left_unchecked(folder, set_level):
    project(folder, FROM_THE_ENVIRONMENT)
    set_level(0.25)
    first = run_own()
    set_level(0.75)
    assert run_own("check_seconds=0")["cell"] == first["cell"]
    assert run_own("accept_code_change=true", trials=8)["level"] == exactly(0.5)
    assert run_own(trials=8)["cell"] == first["cell"]
    (record,) = Store("default").records(print).values()
    assert len(record.codes) == 2


RANDOM = {
    "in each call": "def own(problem):\n    return constant(problem, np.random.default_rng().random())",
    "when loaded": "W = np.random.default_rng().random()\ndef own(problem):\n    return constant(problem, W)",
    "from one seed": "RNG = np.random.default_rng(0)\ndef own(problem):\n    return constant(problem, RNG.random())",
}


@pytest.mark.parametrize("kind", RANDOM)
def test_code_that_is_not_deterministic_is_named_and_goes_on(folder, capsys, kind):
    project(folder, RANDOM[kind])
    cells = [run_own(trials=trials)["cell"] for trials in (10, 12, 12)]
    assert len(set(cells)) == 1
    told = capsys.readouterr().err
    assert told.count("not deterministic") == 2
    assert "rng" in told


@pytest.mark.parametrize("kind", RANDOM)
def test_its_shards_are_merged(folder, kind):
    project(folder, RANDOM[kind])
    for number in (1, 2):
        campaign(algo="own", trials=8, config_dir=".", shard=f"{number}/2")
    with mock.patch.object(merge, "Publisher", InProcessPublisher):
        assert merge.main(["default"]) == 0
    assert stored_cells() == [(False, 8)]


def test_a_metric_that_is_not_deterministic_does_not_hide_a_change(folder, set_level):
    project(folder, FROM_THE_ENVIRONMENT)
    write(folder, "probe.py", "import time\ndef level(draw, estimate):\n    return time.time_ns() % 10007")
    set_level(0.25)
    first = run_own()
    assert run_own()["cell"] == first["cell"]
    set_level(0.5)
    assert run_own()["cell"] != first["cell"]


def test_a_stored_trial_that_now_fails_is_an_error_that_changes_nothing(folder, set_level, monkeypatch):
    project(folder, FROM_THE_ENVIRONMENT)
    set_level(0.25)
    run_own()
    before = snapshot(folder / "results" / "default" / "cells")
    monkeypatch.delenv("LEVEL")
    with pytest.raises(CampaignError, match=r"(?s)own.*trial 0.*KeyError.*check_seconds=0"):
        run_own()
    assert snapshot(folder / "results" / "default" / "cells") == before
    assert run_own("check_seconds=0")["level"] == exactly(0.25)


COUNTED = """
import os

def own(problem):
    with open("calls", "a") as file:
        file.write("x")
    return constant(problem, float(os.environ["LEVEL"]))
"""


def test_without_time_one_cell_stands_for_all_until_it_differs(folder, set_level, capsys):
    project(folder, COUNTED)
    set_level(0.25)

    def sweep():
        (folder / "calls").unlink(missing_ok=True)
        settings = {"algo": "own", "snr": [0, 1, 2, 3], "trials": 20, "metrics": "level", "config_dir": "."}
        return campaign("check_seconds=1e-9", **settings)["level"].tolist(), len((folder / "calls").read_text())

    sweep()
    assert sweep() == ([0.25] * 4, 2)
    assert "3 of 4 cells" in capsys.readouterr().err
    set_level(0.5)
    assert sweep()[0] == [0.5] * 4


def test_a_repeated_command_does_not_start_ray_and_a_dry_run_tells_of_a_change(folder, set_level, capsys):
    project(folder, FROM_THE_ENVIRONMENT)
    set_level(0.25)
    first = run_own()
    with (
        mock.patch.object(command, "ray_executor", side_effect=AssertionError),
        mock.patch.object(command, "Publisher", InProcessPublisher),
    ):
        again = run_campaign(*TINY, algo="own", trials=4, metrics="level", config_dir=".", quiet=True)
    assert again["cell"].item() == first["cell"]
    set_level(0.5)
    assert run.main(["--config-dir", ".", *TINY, "algo=own", "trials=4", "--dry-run"]) == 0
    told = capsys.readouterr().out
    assert "do not reproduce" in told
    assert "4 trials to run" in told


@pytest.mark.slow
def test_the_workers_of_ray_check_too(folder, set_level):
    project(folder, FROM_THE_ENVIRONMENT)
    for level, trials in ((0.25, 12), (0.5, 12), (0.75, 14)):
        set_level(level)
        with mock.patch.object(command, "Publisher", InProcessPublisher):
            cells = run_campaign(*TINY, algo="own", trials=trials, metrics="level", workers=1, config_dir=".")
        assert cells["level"].item() == exactly(level)


def as_format_3(folder):
    """Remove from all records what format 3 lacks."""
    for path in folder.glob("results/**/cell.json"):
        record = json.loads(path.read_text())
        del record["digests"], record["unrepeatable"]
        path.write_text(json.dumps(record | {"format": 3}))


def test_a_cell_without_digests_is_checked_by_its_rows_also_in_a_merge(folder, set_level, new_folder):
    project(folder, FROM_THE_ENVIRONMENT)
    set_level(0.25)
    run_own()
    as_format_3(folder)
    older = shutil.copytree(folder / "results", new_folder() / "results")
    set_level(0.5)
    assert run_own(trials=2)["level"] == exactly(0.5)
    with mock.patch.object(merge, "Publisher", InProcessPublisher):
        assert merge.main(["default", str(older)]) == 0
    assert summary(folder)[["trials", "level"]].to_numpy().tolist() == [[2, 0.5]]


def test_released_cells_pass_the_check_and_get_digests(tmp_path, monkeypatch, capsys):
    unpack("format3", tmp_path, monkeypatch)
    run_campaign("experiment=kept", "algo=trained", config_dir=".", workers=0, quiet=True)
    assert "reproduce" not in capsys.readouterr().err
    records = [record for record in Store("kept").records(print).values() if record.settings["algo"] == "trained"]
    assert [len(record.digests["0"]["estimate.activity"]) for record in records] == [3] * len(records) != []
