"""Moves, wipes and deletions: MLflow never disagrees with the folder."""

import io
import json
import random
import shutil
import sys
from pathlib import Path

import numpy as np
import pytest
from matplotlib.figure import Figure

import analysis
from campaigns import CampaignError, ConfigError, manage, run_campaign, sync, tracking
from campaigns._config.overrides import split_overrides
from campaigns._config.plan import make_plan
from campaigns._execution.driver import Driver
from campaigns._execution.executors import InProcess
from campaigns._execution.worker import Batch, run_batch
from campaigns._storage.store import Store
from campaigns._terminal.console import Console
from campaigns._terminal.interrupt import Interrupt
from campaigns.run import main
from campaigns.tracking._mirror import Mirror
from tests.support import TINY, assert_logged, campaign, client_of, runs_of, snapshot, summary, write

GRID = ("algo=gamp,genie", "snr=0,8")


def compute(*words, log=True):
    """A campaign in this process. It spares the seconds that the process for MLflow needs to start."""
    plan = make_plan(split_overrides([*TINY, "workers=0", "batch_size=50", *words]), [Path()])
    store, interrupt = Store(plan.campaign), Interrupt()
    with store.locked():
        driver = Driver(plan, store, Console(quiet=True), interrupt)
        driver.resume()
        list(driver.run(InProcess(interrupt)))
        driver.close(failed=False)
        if log:
            Mirror(store, tracking.tracking_uri(), print, wanted=driver.ledgers).update(thorough=True)
    return plan


def listing():
    return [path.name for path in Path("results").iterdir()]


def test_a_wiped_campaign_replaces_its_runs(folder, capsys):
    compute(*GRID, "trials=12")
    shutil.rmtree("results")
    compute("algo=gamp", "snr=0", "trials=12", log=False)
    compute("algo=gamp", "snr=8", "trials=5", log=False)
    assert manage.main(["list"]) == 0
    assert "differs" in capsys.readouterr().out
    assert sync.main(["default"]) == 0
    assert "4 runs whose numbers are not those" in capsys.readouterr().out
    assert_logged(folder)
    cells = analysis.gather("default", superseded=True)
    assert cells["seconds_per_trial"].tolist() == pytest.approx(
        summary(folder)["seconds_per_trial"].tolist(), rel=1e-12
    )
    assert [len(analysis.trials(cell)) for _, cell in cells.iterrows()] == [12, 5]


def test_a_table_that_is_not_its_runs_is_refused_and_mended(folder):
    compute(*GRID, "trials=12")
    one, other, *_ = folder.glob("mlartifacts/*/artifacts/trials.parquet")
    shutil.copy(one, other)
    with pytest.raises(CampaignError, match=r"campaigns.sync default"):
        analysis.paired(analysis.gather("default"), "gamp", "genie")
    client_of(folder).log_metric(runs_of(folder)[0].info.run_id, "nmse_db", 1.0, step=12)
    assert sync.main(["default"]) == 0
    assert_logged(folder)
    cells = analysis.gather("default")
    gaps = analysis.paired(cells, "gamp", "genie")["difference"]
    assert gaps.tolist() == pytest.approx((cells["nmse_db"][:2].to_numpy() - cells["nmse_db"][2:]).tolist())


def test_deleted_runs_stay_deleted_until_asked_for_and_never_double(folder, capsys):
    compute(*GRID, "trials=4")
    client, ids = client_of(folder), {run.info.run_name[:11]: run.info.run_id for run in runs_of(folder)}
    client.delete_run(ids["gamp snr=0 "])
    compute("algo=genie", "snr=4", "trials=4")
    assert sync.main(["default"]) == 0
    assert "deleted there: gamp snr=0" in capsys.readouterr().out
    assert len(runs_of(folder)) == 4
    campaign(algo="gamp", snr=0, trials=4)
    assert "Restored 1 runs" in capsys.readouterr().err
    assert ids["gamp snr=0 "] in {run.info.run_id for run in runs_of(folder)}

    assert manage.main(["drop", "default", "snr=8", "--yes"]) == 0
    compute("algo=gamp", "snr=8", "trials=3")
    client.delete_experiment(experiment := runs_of(folder)[0].info.experiment_id)
    client.restore_experiment(experiment)
    assert sorted(analysis.gather("default")["trials"]) == [3, 4, 4, 4]
    assert sync.main(["default"]) == 0
    assert_logged(folder)


def test_one_failed_upload_holds_up_no_other_cell(folder, capsys):
    compute(*GRID, "trials=4")
    first = min(runs_of(folder), key=lambda run: run.data.tags["msgamp.cell"])
    shutil.rmtree(blocked := folder / "mlartifacts" / first.info.run_id)
    blocked.touch()
    assert main([*TINY, *GRID, "trials=6", "workers=0"]) == 0
    told = capsys.readouterr()
    assert "1 cells are not logged" in told.err
    assert "not up to date" in told.out
    others = analysis.gather("default").query(f"run_id != '{first.info.run_id}'")
    assert [len(analysis.trials(cell)) for _, cell in others.iterrows()] == [6, 6, 6]
    assert sync.main(["default"]) == 1
    blocked.unlink()
    assert sync.main(["default"]) == 0
    assert_logged(folder)


def test_pages_shrink_for_a_server_that_times_out(folder):
    client = client_of(folder)
    made = [client.create_run("0", start_time=1).info.run_id for _ in range(20)]

    class Slow:
        def search_runs(self, *arguments, max_results, **more):
            if max_results > 10:
                raise OSError("Read timed out. (read timeout=15)")
            return client.search_runs(*arguments, max_results=max_results, **more)

    assert sorted(run.info.run_id for run in tracking.all_runs(Slow(), "0")) == sorted(made)


@pytest.mark.parametrize(
    "uri", ["./mlruns", "mlflow.db", "file:///x/mlruns", "localhost:5000", "sqlite://x.db", "sqlite:///."]
)
def test_a_store_that_cannot_work_is_refused_at_once(uri, tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("MLFLOW_TRACKING_URI", uri)
    assert main([*TINY, "workers=0"]) == 2
    assert "sqlite:///mlflow.db" in capsys.readouterr().err
    assert not list(tmp_path.iterdir())


def test_a_folder_with_an_odd_name(folder, monkeypatch):
    (odd := folder / "100% of %20 #é").mkdir()
    monkeypatch.chdir(odd)
    compute("trials=3")
    assert len(analysis.trials(analysis.gather("default").iloc[0])) == 3
    assert sorted(path.name for path in folder.iterdir()) == [odd.name, "mlflow.db"]


def test_manage_asks_first_and_acts_on_both(folder, monkeypatch, capsys):
    compute(*GRID, "trials=4")
    compute("trials=4", "campaign=other")
    before = snapshot(folder / "results")
    for answer, status in (("", 2), ("n\n", 1)):
        for words in (["delete", "default"], ["drop", "default", "algo=gamp"]):
            monkeypatch.setattr(sys, "stdin", io.StringIO(answer))
            assert manage.main(words) == status
    for words in (["rename", "default", "other"], ["rename", "default", "../x"], ["delete", "defualt", "-y"]):
        assert manage.main(words) == 2
    assert (
        manage.main(["drop", "default", "algo=vamp", "-y"]) == manage.main(["drop", "default", "alg=gamp", "-y"]) == 2
    )
    assert snapshot(folder / "results") == before

    monkeypatch.setattr(sys, "stdin", io.StringIO("y\n"))
    assert manage.main(["drop", "default", "algo=GAMP", "snr=0,4"]) == 0
    assert manage.main(["delete", "other", "--yes"]) == manage.main(["rename", "default", "other"]) == 0
    assert_logged(folder, "other")
    cells = analysis.gather("other")
    assert (len(cells), len(list(folder.glob("mlartifacts/*"))), listing()) == (3, 3, ["other"])
    assert cells["command"][0].endswith("campaign=other")
    capsys.readouterr()
    assert manage.main(["list"]) == 0
    assert capsys.readouterr().out.split()[5:8] == ["other", "3", "12"]
    with pytest.raises(ConfigError, match="there are: other"):
        analysis.gather("default")


class Killed(BaseException):
    pass


@pytest.mark.parametrize(
    "words", [["rename", "default", "new"], ["drop", "default", "algo=gamp", "-y"], ["delete", "default", "-y"]]
)
def test_an_action_cut_short_at_any_step_is_finished_by_the_same_command(folder, monkeypatch, tmp_path, words):
    from mlflow import MlflowClient

    compute("algo=gamp,genie", "trials=3")
    steps = [
        (MlflowClient, name)
        for name in dir(MlflowClient)
        if name.startswith(("set_", "delete_", "rename_", "log_batch"))
    ]
    for allowed in range(100):
        monkeypatch.chdir(copy := shutil.copytree(folder, tmp_path / str(allowed)))
        budget = iter(range(allowed))
        with monkeypatch.context() as patch:
            for owner, name in [*steps, (Path, "rename"), (Path, "replace")]:
                plain = getattr(owner, name)

                def step(*arguments, plain=plain, budget=budget, **more):
                    if next(budget, None) is None:
                        raise Killed
                    return plain(*arguments, **more)

                patch.setattr(owner, name, step)
            try:
                assert manage.main(words) == 0
                break
            except Killed:
                pass
        assert manage.main(words) == 0
        if words[0] == "delete":
            assert (listing(), [e.name for e in client_of(copy).search_experiments()]) == ([], ["Default"])
        else:
            assert_logged(copy, name := "new" if words[0] == "rename" else "default")
            assert len(summary(copy, name)) == 1 + (words[0] == "rename")
    assert allowed >= 3


PLUG_IN = (
    "import helper, msgamp\ndef own(problem):\n    return helper.shrunk(msgamp.ALGORITHMS['somp'].bind({})(problem))"
)
HELPER = (
    "import dataclasses\ndef shrunk(result):\n    return dataclasses.replace(result, channels={} * result.channels)"
)


@pytest.mark.parametrize("seed", [0, *(pytest.param(seed, marks=pytest.mark.slow) for seed in (1, 2))])
def test_analysis_equals_a_fresh_computation_after_any_housekeeping(folder, tmp_path, monkeypatch, seed):
    rng, name, left_behind = random.Random(seed), "a", {}
    write(folder, "algo/own.yaml", "estimator: own.py:own")
    write(folder, "own.py", PLUG_IN)
    # What the folder and MLflow should hold: by cell name, the trials and the cell as it was planned then.
    stored, logged = {}, {}

    def edit():
        write(Path(), "helper.py", HELPER.format(rng.random()))
        write(Path(), "scheduler/mine.yaml", f"function: {rng.choice(['arbp', 'parallel'])}")

    def run(more=0, log=True):
        algo = rng.choice(["algo=own", "algo=own,genie", "algo=msgamp scheduler=mine"]).split()
        trials = rng.randint(2, 6) + more
        for job in compute(
            *algo, f"snr={rng.choice(['0', '0,8'])}", f"trials={trials}", f"campaign={name}", log=log
        ).jobs:
            stored[job.name] = (trials, job.cell)
        if log:
            synchronise()

    def synchronise():
        logged.clear()
        logged.update(stored)

    def move():
        old, new = Path.cwd(), tmp_path / str(rng.random())
        monkeypatch.chdir((copying := rng.choice([shutil.copytree, shutil.move]))(old, new))
        if copying is shutil.copytree:
            left_behind[old] = snapshot(old)

    def wipe():
        shutil.rmtree("results", ignore_errors=True)
        stored.clear()

    def drop():
        if manage.main(["drop", name, "snr=8", "--yes"]) == 0:
            for cells in (stored, logged):
                for each in [each for each in cells if "snr=8" in each]:
                    del cells[each]

    def rename():
        nonlocal name
        if manage.main(["rename", name, name + "a"]) == 0:
            name += "a"
            sync_()

    def sync_():
        if sync.main([name]) == 0:
            synchronise()

    edit()
    run()
    actions = [run, lambda: run(6), lambda: run(log=False), edit, move, wipe, drop, rename, sync_] * 3
    rng.shuffle(actions)
    for action in actions:
        action()
        if not logged:
            with pytest.raises((ConfigError, CampaignError), match=r"no campaign|no results"):
                analysis.gather(name)
            continue
        cells = analysis.gather(name)
        assert sorted(cells["name"]) == sorted(logged)
        for _, found in cells.iterrows():
            trials, cell = logged[found["name"]]
            fresh = run_batch(Batch({"": cell}, {"": cell.code}, 0, found["trials"])).rows[""]
            assert found["trials"] >= trials
            assert found["nmse_db"] == pytest.approx(10 * np.log10(fresh["error"].sum() / fresh["energy"].sum()))
            assert np.array_equal(analysis.trials(found)["error_all"], fresh["error_all"])
    assert all(snapshot(old) == files for old, files in left_behind.items())


def test_active_devices_shows_the_true_rho(folder):
    shown = run_campaign(N=[20, 40], L=8, active_devices=2, trials=2, workers=0)["rho"]
    assert [np.mean(json.loads(text)) for text in shown] == pytest.approx([0.1, 0.05])
    cells = analysis.gather("default")
    assert (
        cells["rho"].tolist()
        == shown.tolist()
        == [run.data.params["rho"] for run in sorted(runs_of(folder), key=lambda r: r.info.run_name)]
    )
    assert analysis.plot_metric(cells, x="N", ax=Figure().subplots())["curve"].nunique() == 1
