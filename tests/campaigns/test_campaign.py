"""Resuming, extending, stopping and looking inside."""

import os
import shutil
import subprocess
import sys

import numpy as np
import pytest
import scipy.io

import analysis
import msgamp
from campaigns import CampaignError, ConfigError, replay, run_campaign, status
from campaigns.benchmark._trials import plain_gamp
from campaigns.run import main
from tests.support import (
    PLUG_INS,
    ROOT,
    TINY,
    assert_logged,
    batch_files,
    campaign,
    client_of,
    outcome,
    quietly,
    runs_of,
    summary,
)

PROMISED = ["algo", "scheduler", "sparsity", "snr", "M", "N", "L", "T", "trials", "nmse_db", "nmse_db_low"]
PROMISED += ["nmse_db_high", "nmse_frame_db", "missed", "false_alarm", "aer", "aer_low", "aer_high"]
PROMISED += ["iterations_mean", "node_updates", "flops", "seconds_per_trial", "diverged"]


def test_resume_and_extend(folder):
    first = campaign(snr=np.array([0, 8]), trials=30)
    assert set(PROMISED) <= set(first.columns) == set(summary(folder).columns)
    files, runs = batch_files(folder), {logged.info.run_id for logged in runs_of(folder)}
    assert campaign(snr=[0, 8], trials=20).equals(first)
    assert batch_files(folder) == files

    client = client_of(folder)
    client.delete_experiment(client.get_experiment_by_name("default").experiment_id)
    campaign("snr=0,8,4", trials=50)
    kept = [analysis.trials(cell)["seconds"][:30].mean() for _, cell in analysis.gather("default").head(2).iterrows()]
    assert kept == pytest.approx(first["seconds_per_trial"].tolist(), rel=1e-9)  # so these were not run again
    assert len(batch_files(folder)) == 3
    assert runs < {logged.info.run_id for logged in runs_of(folder)}
    assert_logged(folder)
    extended = client.get_run(runs.pop())
    assert extended.data.metrics["trace_of_50_trials/nmse_db"] == pytest.approx(extended.data.metrics["nmse_db"])
    assert extended.data.metrics["settings/snr"] == float(extended.data.params["snr"])
    assert analysis.trials(analysis.gather("default").iloc[0])["trial"].tolist() == list(range(50))
    campaign("snr=0,8,4", trials=50, campaign="fresh")
    assert outcome(folder) == outcome(folder, "fresh")


def test_a_replay_with_edited_code_keeps_the_earlier_ones(folder):
    shutil.copytree(ROOT / "examples" / "plugin", "own")
    source, original = folder / "own" / "mine.py", (folder / "own" / "mine.py").read_text()
    campaign(algo="matched", trials=1, config_dir="own")
    for factor in ("", "0.9 * ", "0.25 * "):
        source.write_text(original.replace("channels * active", f"{factor}channels * active"))
        assert replay.main(["default"]) == 0
    assert len(list((folder / "results" / "default" / "replay").glob("*.npz"))) == 3


def test_changed_code_never_reuses_old_numbers(folder, capsys):
    shutil.copytree(ROOT / "examples" / "plugin", "own")
    source, original = folder / "own" / "mine.py", (folder / "own" / "mine.py").read_text()
    old = campaign(algo="matched", trials=20, config_dir="own").iloc[0]
    source.write_text("# only a comment\n" + original.replace("Correlate", "Correlates"))
    assert campaign(algo="matched", trials=20, config_dir="own").iloc[0].equals(old)

    source.write_text(original.replace("channels * active", "0.9 * channels * active"))
    new = campaign(algo="matched", trials=10, config_dir="own").iloc[0]
    assert "code has changed" in capsys.readouterr().err
    assert (new["trials"], summary(folder).cell.tolist()) == (10, [new["cell"]])
    assert analysis.gather("default")["cell"].tolist() == [new["cell"]]
    assert analysis.gather("default", superseded=True)["nmse_db"].tolist() == [old["nmse_db"], new["nmse_db"]]

    mixed = campaign(algo="matched", trials=25, config_dir="own", accept_code_change=True).iloc[0]
    assert "other code" in capsys.readouterr().err
    assert (mixed["cell"], mixed["trials"], summary(folder).cell.tolist()) == (old["cell"], 25, [old["cell"]])


def test_targets_stop_at_the_same_trial_for_any_batch_size(folder):
    rule = {"snr": [0, 20], "trials": 400, "min_trials": 20, "target_error_trials": 40}
    results = campaign(**rule, campaign="a")
    campaign(**rule, campaign="b", batch_size=333)
    assert outcome(folder, "a") == outcome(folder, "b")
    assert results["stop_reason"].tolist() == ["target_error_trials", "trials"]
    assert (results["error_trials"][0], results["trials"][1]) == (40, 400)


def test_a_time_budget_ends_the_campaign_well(folder):
    campaign(algo="genie", snr=[0, 8], trials=5)  # on a busy machine, a cell's first batch might not begin in time
    results = campaign(algo="genie", snr=[0, 8], trials=1e9, time_budget="3s")
    assert set(results["stop_reason"]) == {"time_budget"}
    assert results["trials"].max() > 5
    assert_logged(folder)


def test_the_documented_plug_ins(folder):
    example = ROOT / "examples" / "plugin"
    assert (example / "mine.py").read_text() in (ROOT / "docs" / "plugins.md").read_text()
    grid = ("algo=matched,msgamp", "scheduler=arbp,weakest_first", "sparsity=frame,tempered", "options.level=0.4,0.6")
    results = campaign(*grid, trials=10, config_dir=example)
    assert len(results) == results["nmse_db"].nunique() == 6
    assert (results["nmse_db"] < 0).all()


def test_streams_learning_and_wrong_values(folder):
    results = run_campaign("window_step=32,65", "algo=arbp,genie", stream_length=300, trials=4, workers=0)
    assert (results[["missed_frames", "false_frames"]] == 0).all(axis=None)
    assert (results["missed_frames_high"] > 0).all()
    assert results["flops"][0] > 1.3 * results["flops"][2]
    told = campaign("learn=none,both", "noise_error_db=0,25", trials=40).set_index("name")["nmse_db"]
    right, wrong, learned = told
    assert len(told) == 3
    assert wrong > max(right, learned) + 3


def test_a_diverged_trial_is_counted_shown_and_replayed(folder, capsys):
    assert main([*PLUG_INS, *TINY, "algo=faulty,arbp", "options.fault=diverge", "trials=20", "workers=0"]) == 0
    assert " 1 NaN" in capsys.readouterr().out
    assert summary(folder)[["nmse_db", "nmse_db_high", "aer"]].notna().all(axis=None)
    assert status.main(["default"]) == status.main([]) == 0
    assert capsys.readouterr().out.count("2 cells (2 finished); 40 of 40 trials") == 2
    assert replay.main(["default", "algo=faulty", "--worst"]) == 0
    assert "trial 13" in capsys.readouterr().out

    assert replay.main(["default", "algo=ARBP", "snr=10", "--trial", "4", "--out", "look"]) == 0
    assert "Identical to the stored trial" in capsys.readouterr().out
    (picture,) = (folder / "look").glob("*.png")
    arrays, matlab = np.load(picture.with_suffix(".npz")), scipy.io.loadmat(picture.with_suffix(".mat"))
    again = msgamp.estimate(arrays["Y"], arrays["Phi"], arrays["noise_var"], activity=arrays["rho"])
    assert np.array_equal(again.channels, matlab["H_hat"])
    assert replay.main(["default"]) == replay.main(["defualt"]) == 2
    errors = capsys.readouterr().err
    assert "2 cells match" in errors
    assert "did you mean 'default'" in errors


def test_python_callers_get_exceptions(folder):
    with pytest.raises(ConfigError, match="did you mean 'snr'"):
        campaign(SNR=3)
    with pytest.raises(CampaignError, match="trial 13") as caught:
        campaign(algo=["faulty", "genie"], trials=20, config_dir=PLUG_INS[1])
    assert caught.value.results["status"].tolist() == ["failed", "finished"]


def test_a_dry_run_estimates_and_writes_nothing(folder, capsys):
    assert main(["--dry-run", "algo=arbp,genie", "N=128,300000", "active_devices=4"]) == 0
    output = capsys.readouterr().out
    assert all(
        words in output for words in ("genie snr=10 N=300000", "4 cells, 4,000 trials", "Time: about", "GB per worker")
    )
    assert not (folder / "results").exists()


@pytest.mark.slow
def test_an_iteration_limit_that_holds_a_result_back_is_pointed_out(folder, capsys):
    grid = ["scenario=massive_mimo", "M=8", "gain_spread_db=30", "iterations=10,60", "trials=10", "workers=0"]
    assert main(grid) == 0
    output, (short, long) = capsys.readouterr().out, summary(folder).itertuples()
    assert short.nmse_db > long.nmse_db + 5
    assert (short.unsettled, long.unsettled) == (1, 0)
    assert output.count("Warning") == 1
    assert "100 % of the trials had not converged" in output
    assert "try iterations=30" in analysis.write_report(analysis.gather("default"), "report").read_text()
    streams = campaign(window_step=4, iterations=[3, 40], trials=5, campaign="streams")
    assert streams["warning"].map(bool).tolist() == [True, False]
    assert not quietly(algo=["hygamp", "rbp", "arbp"], trials=20, campaign="paper")["warning"].any()


def test_an_array_is_always_a_sweep(folder):
    def rho(value):
        return run_campaign(N=8, L=4, rho=value, snr=[0.3, 0.1 * 3], trials=2, workers=0)["rho"].tolist()

    assert rho(np.array([0.1, 0.1 * 3])) == [0.1, 0.3]
    assert "rho=0.1,0.3" in analysis.gather("default")["command"][0]
    assert rho([0.1, 0.3]) == ["[0.1,0.3]"]


def test_the_benchmarks_baseline_is_the_same_gamp():
    problem = msgamp.Scenario().draw().problem(8)
    ours = msgamp.estimate(problem.y, problem.pilots, problem.noise_var, "gamp", activity=problem.activity, damping=0.8)
    assert plain_gamp(problem).reshape(128, 96, 2) == pytest.approx(ours.channels, abs=1e-4)


def test_the_driver_stores_rows_and_sums_without_importing_pandas(tmp_path):
    code = "import sys; from campaigns.run import main; main(sys.argv[1:]); print('pandas' in sys.modules)"
    words = ["algo=genie", "N=4", "L=2", "trials=30", "keep_trials=10", "workers=0"]
    environment = os.environ | {"PYTHONPATH": str(ROOT)}
    text = subprocess.check_output([sys.executable, "-c", code, *words], cwd=tmp_path, env=environment, text=True)
    assert list(tmp_path.rglob("*sums*"))
    assert text.endswith("False\n")
