"""What earlier releases stored opens, and goes on without being computed again."""

import json
import shutil
import sqlite3
import types
from contextlib import closing

import numpy as np
import pytest

import analysis
from analysis import compare, report
from campaigns import merge, replay, run, status, sync
from campaigns._storage.store import Store
from tests.support import ROOT, Command, assert_logged, campaign, quietly, runs_of, snapshot, summary, write


def unpack(fixture, tmp_path, monkeypatch):
    """Return a project that a release made in `original`, and its `copy`, which becomes the working folder."""
    original, copy = tmp_path / "original", tmp_path / "copy"
    shutil.copytree(ROOT / "tests" / "fixtures" / fixture, original)
    for path in (*original.glob("results/**/cell.json"), original / "mlflow.sql"):
        path.write_text(path.read_text().replace("@FOLDER@", original.as_posix()))
    with closing(sqlite3.connect(original / "mlflow.db")) as database:
        database.executescript((original / "mlflow.sql").read_text())
    from mlflow.db import upgrade  # a later MLflow asks its users to run this

    upgrade.callback(f"sqlite:///{original}/mlflow.db")
    monkeypatch.chdir(shutil.copytree(original, copy))
    return types.SimpleNamespace(original=original, copy=copy)


@pytest.fixture
def released(tmp_path, monkeypatch):
    return unpack("format1", tmp_path, monkeypatch)


@pytest.fixture
def format2(tmp_path, monkeypatch):
    return unpack("format2", tmp_path, monkeypatch).copy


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
    assert "In 1 of 8 cells the code has changed: mmv_amp went from revision 1 to 3" in capsys.readouterr().err
    same = (stored["algo"] != "mmv_amp").tolist()
    assert again["cell"][same].tolist() == stored["cell"][same].tolist()
    for column in ("nmse_db", "aer", "seconds_per_trial"):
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


def kept(*words, **settings):
    return campaign("experiment=kept", *words, config_dir=".", **settings)


def times_of(store):
    """Return the time of each cell's first stored trial, which a new computation would not repeat."""
    firsts = {name: store.batches(name)[0] for name in store.cell_ids()}
    return {name: next(batch.tables(0, 1))["seconds"][0].as_py() for name, batch in firsts.items()}


def test_format_2_opens_and_extends(format2, capsys):
    stored, times = summary(format2, "kept"), times_of(Store("kept"))
    assert analysis.gather("kept")["declared"].tolist() == pytest.approx(stored["declared"].tolist())
    assert status.main(["kept"]) == report.main(["kept"]) == replay.main(["kept", "algo=trained", "--trial", "1"]) == 0
    before = snapshot(format2 / "results")
    assert run.main(["--config-dir", ".", "experiment=kept", "--dry-run"]) == 0
    assert "3 cells, 0 trials to run" in capsys.readouterr().out
    assert snapshot(format2 / "results") == before

    again = kept()
    assert again["cell"].tolist() == stored["cell"].tolist()
    for column in ("nmse_db", "declared", "seconds_per_trial"):
        assert again[column].tolist() == pytest.approx(stored[column].tolist(), rel=1e-12, nan_ok=True)
    longer = kept(trials=40)
    assert not capsys.readouterr().err
    assert times_of(Store("kept")) == times
    fresh = kept(trials=40, campaign="fresh")
    for column in ("nmse_db", "declared"):
        assert longer[column].tolist() == pytest.approx(fresh[column].tolist(), abs=1e-3)
    assert len(analysis.trials(analysis.gather("kept").iloc[0])["declared"].dropna()) == 12
    assert_logged(format2, "kept")


def test_format_2_then_depends_only_on_what_it_uses(format2):
    stored = kept()
    write(format2, "mine.py", (format2 / "mine.py").read_text().replace("0.5 * channels", "0.25 * channels"))
    assert (kept()["cell"] == stored["cell"]).tolist() == [True, False, True]


def test_format_2_with_weights_that_were_retrained_since_starts_again(format2, capsys):
    stored = summary(format2, "kept")
    np.save("w.npy", np.load("w.npy") / 2)
    cells = kept(trials=40)
    assert "do not reproduce the stored trials of trained" in capsys.readouterr().err
    assert (cells["cell"] == stored["cell"]).tolist() == [True, True, False]
    assert cells["nmse_db"][2] == kept(trials=40, campaign="fresh")["nmse_db"][2]


def test_format_2_with_functions_of_a_script(format2):
    times = times_of(Store("objects"))
    write(format2, "script.py", (format2 / "script.py").read_text().replace("run(20)", "run(30)"))
    with Command(format2, "script") as script:
        assert "code has changed" not in script.finish()
    assert summary(format2, "objects")["trials"].tolist() == [30, 30]
    assert times_of(Store("objects")) == times


def test_a_shard_of_format_2_merges_with_one_of_today(format2):
    (time,) = times_of(Store("sharded").shards()[0]).values()
    kept(algo="matched", campaign="sharded", shard="2/2")
    assert merge.main(["sharded"]) == 0
    assert list(times_of(Store("sharded")).values()) == [time]
    cell, whole = summary(format2, "sharded").iloc[0], kept().iloc[1]
    columns = ["trials", "nmse_db", "declared", "declared_high"]
    assert cell[columns].tolist() == pytest.approx(whole[columns].tolist(), abs=1e-3)


def test_format_3_opens_and_extends(tmp_path, monkeypatch, capsys):
    folder = unpack("format3", tmp_path, monkeypatch).copy
    stored, times = summary(folder, "kept"), times_of(Store("kept"))
    cells = analysis.gather("kept")
    for column in ("nmse_db", "aer", "ser", "declared"):
        assert cells[column].tolist() == pytest.approx(stored[column].tolist(), nan_ok=True)
    is_weighted = stored["sampling"] == "importance"
    assert cells["out_of_reach"].str.contains("an earlier version").tolist() == is_weighted.tolist()
    assert status.main(["kept"]) == report.main(["kept"]) == replay.main(["kept", "algo=trained", "--trial", "1"]) == 0

    longer = quietly("experiment=kept", config_dir=".", trials=40)
    notes = capsys.readouterr().err
    assert "ep went from revision 2 to 3" in notes
    assert "the sampling went from revision 1 to 2" in notes
    is_corrected = is_weighted | (stored["algo"] == "ep")
    assert (longer["cell"] != stored["cell"]).tolist() == is_corrected.tolist()
    assert times.items() < times_of(Store("kept")).items()
    assert len(analysis.gather("kept", superseded=True)) == len(stored) + 2
    fresh = quietly("experiment=kept", config_dir=".", trials=40, campaign="fresh")
    for column in ("nmse_db", "aer", "ser", "declared"):
        assert longer[column].tolist() == pytest.approx(fresh[column].tolist(), abs=1e-3, nan_ok=True)
