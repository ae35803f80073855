"""What restarts a cell, and what does not."""

import json
import shutil
import sqlite3
import sys
import types
from contextlib import closing
from dataclasses import replace

import numpy as np
import pytest

import analysis
import msgamp
from analysis import compare, report
from campaigns import _keys, replay, status, sync
from campaigns._cells.identity import settings_key
from campaigns._plugins.sources import meaning
from tests import golden
from tests.support import ROOT, assert_logged, campaign, runs_of, snapshot, summary, write

FORMAT_1 = ROOT / "tests" / "fixtures" / "format1"
OWN = """
import msgamp, numpy as np
{imports}

def own(problem{parameters}):
    channels = np.tensordot(problem.pilots.conj().T, problem.y, 1) / len(problem.y)
    return msgamp.Estimate(channels={factor} * channels, activity=np.zeros(channels.shape[:2]))
"""


def plug_in(folder, factor, imports="", parameters="", reference="own.py:own"):
    write(folder, "own.py", OWN.format(factor=factor, imports=imports, parameters=parameters))
    write(folder, "algo/own.yaml", f"estimator: {reference}")


def own(**settings):
    return campaign(**{"algo": "own", "trials": 4, "config_dir": ".", **settings}).iloc[0]


@pytest.mark.parametrize("case", golden.CASES)
def test_results_change_only_with_a_revision(case):
    stored, cell = json.loads(golden.FILE.read_text())[case], golden.cell_of(case)
    assert cell.key == stored["key"], "stored cells would be lost: a new key needs a neutral value"
    assert cell.code == stored["code"], "a revision has risen: run python -m tests.golden"
    # Between BLAS kernels errors differ by up to 0.1 %, and flops by 4 %: rounding decides when a loop has settled.
    expected = {name: pytest.approx(v, rel=0.1 if name == "flops" else 4e-3) for name, v in stored["sums"].items()}
    assert golden.sums(cell) == expected, "raise the algorithm's or model's revision"


def test_a_new_key_at_its_neutral_value_renames_no_cell(monkeypatch):
    monkeypatch.setitem(_keys.KEYS, "novel", _keys.Key(0.0, lambda name, value: value, ""))
    assert settings_key({"N": 8}) == settings_key({"N": 8, "novel": 0.0}) != settings_key({"N": 8, "novel": 0.5})


def test_a_fingerprint_is_of_the_meaning_under_any_python():
    plain = "def f(x, *, y=2):\n    return f'{x!r:>{y}} \"é\"' + str([i for i in x if i])\n"
    dressed = '"""Doc."""\n\n# comment\n' + plain.replace(":\n", ':\n    """Added."""\n', 1).replace("y=2", "y = (2)")
    assert meaning(plain) == meaning(dressed) == "828034efedd8f9a0"  # the same under Python 3.11, 3.12 and 3.13
    assert meaning(plain) != meaning(plain.replace("y=2", "y=2.0")) != meaning(plain.replace("!r", "!s"))


def test_a_revision_restarts_its_own_cells_and_says_what_that_costs(folder, monkeypatch, capsys):
    plug_in(folder, "0.2 * len(['vamp'])")
    grid = {"algo": ["vamp", "genie", "own"], "trials": 5, "config_dir": "."}
    old = campaign(**grid)
    monkeypatch.setitem(msgamp.algorithms.REGISTRY, "vamp", replace(msgamp.algorithms.REGISTRY["vamp"], revision=2))
    new = campaign(**grid)
    told = capsys.readouterr().err
    assert "vamp went from revision 1 to 2. So 5 stored trials, which took 0:0" in told
    assert "your code names vamp, now at revision 2" in told
    assert (new["cell"] == old["cell"]).tolist() == [False, True, False]


def test_only_code_that_computed_is_recorded(folder):
    plug_in(folder, 0.2)
    first = own()
    plug_in(folder, "1 / 5")
    assert own(accept_code_change=True)["cell"] == own()["cell"] == first["cell"]
    assert "," not in analysis.gather("default")["code"].item()
    assert own(trials=6)["cell"] == first["cell"]
    assert analysis.gather("default")["code"].item().count(",") == 1


@pytest.mark.parametrize(
    ("name", "before", "after", "words"),
    [
        ("scheduler/mine.yaml", "function: arbp", "function: parallel", ["algo=msgamp", "scheduler=mine"]),
        ("sparsity/mine.yaml", "function: frame", "function: window", ["algo=hygamp", "sparsity=mine"]),
        ("algo/mine.yaml", "estimator: somp", "estimator: genie", ["algo=mine"]),
    ],
)
def test_an_edited_yaml_file_blends_nothing(folder, name, before, after, words):
    write(folder, name, before)
    campaign(*words, trials=4, config_dir=".")
    write(folder, name, after)
    extended = campaign(*words, trials=8, config_dir=".")
    assert extended["nmse_db"].item() == campaign(*words, trials=8, config_dir=".", campaign="new")["nmse_db"].item()


@pytest.mark.parametrize(
    ("imports", "factor", "helper"),
    [
        ("from helper import SCALE", "SCALE", "helper.py"),
        ("from . import helper", "helper.SCALE", "helper.py"),
        ("import tools.deep as deep", "deep.SCALE", "tools/deep.py"),
        ("import kit", "kit.SCALE", "kit/inner.py"),
        ("def late():\n    import helper\n    return helper.SCALE", "late()", "helper.py"),
        ("import far", "far.SCALE", "elsewhere/far.py"),
        ("import sys\nsys.path.append('lib')\nimport added", "added.SCALE", "lib/added.py"),
    ],
)
def test_helpers_import_and_count_as_code(folder, monkeypatch, imports, factor, helper):
    write(folder, "kit/__init__.py", "from .inner import SCALE")
    write(folder, helper, "SCALE = 0.1")
    monkeypatch.setattr(sys, "path", [*sys.path, str(folder / "elsewhere")])
    plug_in(folder, factor, imports)
    first = own()
    write(folder, helper, '"""Explained."""\nSCALE = 0.1')
    assert own()["cell"] == first["cell"]
    write(folder, helper, "SCALE = 0.25")
    edited = own()
    plug_in(folder, 0.25)
    assert edited["nmse_db"] == own(campaign="plain")["nmse_db"] < first["nmse_db"]


def test_a_local_module_by_name_counts_as_code(folder):
    plug_in(folder, 0.1, reference="own:own")
    first = own()
    plug_in(folder, 0.25, reference="own:own")
    assert own()["nmse_db"] < first["nmse_db"]


def test_rng_is_the_trials_own_and_replay_tells_when_it_is_not_used(folder, capsys):
    plug_in(folder, "rng.random()", parameters=", rng")
    assert own(batch_size=1)["nmse_db"] == own(batch_size=3, campaign="again")["nmse_db"]
    assert replay.main(["default", "--trial", "2"]) == 0
    assert "Identical" in capsys.readouterr().out
    plug_in(folder, "np.random.default_rng(np.random.SeedSequence(0, spawn_key=(0, 5))).random()")
    own(campaign="first")
    errors = [analysis.trials(analysis.gather(name).iloc[0])["error"] for name in ("default", "first")]
    assert (errors[0] == errors[1]).tolist() == [True, False, False, False]

    plug_in(folder, "np.random.default_rng().random()")
    own(campaign="unseeded")
    assert replay.main(["unseeded"]) == 0
    assert "does not reproduce the stored trial" in capsys.readouterr().err


def test_a_new_real_column_is_missing_from_old_trials(folder, monkeypatch):
    from campaigns._execution import worker as trial

    campaign(trials=6)
    plain = trial.run_trial

    def with_more(*arguments):
        result, row = plain(*arguments)
        return result, {**row, "novel": 0.25, "novel_list": [0.5, 1.5]}

    monkeypatch.setattr(trial, "run_trial", with_more)
    monkeypatch.setitem(msgamp.metrics.METRICS, "novel", msgamp.metrics.Metric("novel", "", "mean", ("novel",)))
    row = campaign(trials=10).iloc[0]
    assert row[["novel", "novel_trials", "nmse_db_trials"]].tolist() == [0.25, 4, 10]
    table = analysis.trials(analysis.gather("default").iloc[0])
    assert np.array_equal(table["novel"], [np.nan] * 6 + [0.25] * 4, equal_nan=True)
    assert table["novel_list"][9].tolist() == [0.5, 1.5]
    assert replay.main(["default", "--trial", "1"]) == 0


@pytest.fixture
def released(tmp_path, monkeypatch):
    """A project that release 0.1.0 made in `original`, and the working folder `copy`."""
    original, copy = tmp_path / "original", tmp_path / "copy"
    shutil.copytree(FORMAT_1, original)
    for path in (*original.glob("results/*/cells/*/cell.json"), original / "mlflow.sql"):
        path.write_text(path.read_text().replace("@FOLDER@", original.as_posix()))
    with closing(sqlite3.connect(original / "mlflow.db")) as database:
        database.executescript((original / "mlflow.sql").read_text())
    from mlflow.db import upgrade  # a later MLflow asks its users to run this

    upgrade.callback(f"sqlite:///{original}/mlflow.db")
    monkeypatch.chdir(shutil.copytree(original, copy))
    return types.SimpleNamespace(original=original, copy=copy)


def test_a_released_campaign_opens_extends_and_reports_in_another_folder(released, capsys):
    before, stored = snapshot(released.original), summary(released.copy, "kept")
    runs = {run.info.run_id for run in runs_of(released.copy, "kept") if "mmv_amp" not in run.info.run_name}
    cells = analysis.gather("kept")
    assert cells["nmse_db"].tolist() == pytest.approx(stored["nmse_db"].tolist())
    assert status.main(["kept"]) == report.main(["kept"]) == replay.main(["kept", "algo=matched", "snr=0"]) == 0
    assert "code has changed" not in capsys.readouterr().err

    def extend(trials, **more):
        return campaign("experiment=kept", config_dir=".", trials=trials, **more).set_index("name").loc[stored["name"]]

    again = extend(20)
    assert "In 1 of 8 cells the code has changed: mmv_amp went from revision 1 to 2" in capsys.readouterr().err
    same = (stored["algo"] != "mmv_amp").tolist()
    assert again["cell"][same].tolist() == stored["cell"][same].tolist()
    for column in ("nmse_db", "aer", "aer_high", "seconds_per_trial"):
        assert again[column][same].tolist() == pytest.approx(stored[column][same].tolist(), rel=1e-12)
    longer = extend(60)
    tables = map(analysis.trials, (cell for _, cell in analysis.gather("kept").query("algo != 'mmv_amp'").iterrows()))
    first_times = [table["seconds"][:20].mean() for table in tables]
    assert first_times == pytest.approx(stored["seconds_per_trial"][same].tolist(), rel=1e-9)
    assert longer["unsettled_trials"].tolist() == [40 if kept else 60 for kept in same]
    assert runs < {run.info.run_id for run in runs_of(released.copy, "kept")}
    assert longer["nmse_db"].tolist() == pytest.approx(extend(60, campaign="fresh")["nmse_db"].tolist(), abs=1e-3)

    cells = analysis.gather("kept")
    assert analysis.paired(cells, "arbp", "gamp")["trials"].tolist() == [60, 60]
    assert analysis.paired(cells, "arbp", "gamp", "unsettled")["trials"].tolist() == [40, 40]
    assert report.main(["kept"]) == compare.main(["kept", "--algos", "matched", "arbp"]) == 0
    assert snapshot(released.original) == before


def test_a_released_folder_is_logged_anew_and_a_later_format_is_refused(released, capsys):
    shutil.rmtree("mlartifacts")
    shutil.rmtree(released.original)
    assert sync.main(["kept"]) == 0
    assert_logged(released.copy, "kept")
    record = next(released.copy.glob("results/kept/cells/*/cell.json"))
    record.write_text(json.dumps({**json.loads(record.read_text()), "format": 99}))
    assert status.main(["kept"]) == 2
    assert "newer msgamp" in capsys.readouterr().err


def test_a_released_plug_in_that_was_edited_starts_again_and_a_lost_record_is_rebuilt(released, capsys):
    stored = summary(released.copy, "kept").set_index("algo")["cell"]
    (released.copy / "results" / "kept" / "cells" / stored["genie"] / "cell.json").unlink()
    write(released.copy, "mine.py", (released.copy / "mine.py").read_text().replace("channels * a", "channels / 2 * a"))
    cells = campaign("experiment=kept", config_dir=".").set_index("algo")["cell"]
    assert cells["genie"] == stored["genie"]
    assert not set(cells["matched"]) & set(stored["matched"])
    assert "matched_filter, or code that it uses, was edited" in capsys.readouterr().err
