"""Shards, sums and compaction give the numbers of a single run, to the bit."""

import math
import os
import shutil
import subprocess
import sys
from fractions import Fraction

import pytest
from hypothesis import given
from hypothesis import strategies as st

import analysis
from campaigns import ConfigError, manage, merge, replay, slurm, status
from campaigns._statistics.exact import exact_sum
from campaigns._storage.store import Store
from tests.support import PLUG_INS, ROOT, TINY, InProcessPublisher, assert_logged, campaign, outcome, snapshot, summary

GRID = ("algo=gamp,genie", "trials=150", "keep_trials=40", "metrics=equal_error")


@pytest.fixture(autouse=True)
def _logging_in_this_process(monkeypatch):
    monkeypatch.setattr(merge, "Publisher", InProcessPublisher)


def files(folder, name="default"):
    return list(folder.glob(f"results/{name}/**/*.parquet"))


@given(st.lists(st.floats(-1e300, 1e300), max_size=30), st.integers(0, 30))
def test_exact_sums_do_not_depend_on_the_cut(values, cut):
    whole = exact_sum(values)
    assert sum(map(Fraction, whole)) == sum(map(Fraction, values))
    assert exact_sum(exact_sum(values[cut:]) + exact_sum(values[:cut])) == whole


def test_exact_sums_keep_what_is_not_finite():
    assert exact_sum([1.0, math.inf]) == exact_sum([1e308, 1e308]) == [math.inf]
    assert math.isnan(exact_sum([math.inf, -math.inf])[0])


def test_sums_give_what_rows_give(folder, capsys):
    rows = campaign(*GRID[:2], GRID[3], campaign="rows")
    campaign(*GRID, batch_size=3, campaign="threes")
    campaign(GRID[0], "trials=77", *GRID[2:])
    sums = campaign(*GRID)
    assert outcome(folder) == outcome(folder, "threes")
    numbers = rows.select_dtypes("number").columns.drop("seconds_per_trial")
    assert sums[numbers].to_numpy() == pytest.approx(rows[numbers].to_numpy(), rel=1e-9, nan_ok=True)
    assert len(files(folder)) == 4
    assert_logged(folder)

    cells = analysis.gather("default")
    assert cells[["trials", "kept_trials"]].to_numpy().tolist() == [[150, 40]] * 2
    assert analysis.paired(cells, "gamp", "genie")["trials"].tolist() == [40]
    table = analysis.trials(analysis.gather("rows").iloc[0])
    worst = table.error.idxmax()
    assert worst >= 40
    assert replay.main(["default", "algo=gamp", "--by", "nmse_db"]) == 0
    told = capsys.readouterr().out
    assert f"trial {worst}:" in told
    assert "Identical" in told

    before = snapshot(folder / "results" / "default" / "cells")
    campaign(*GRID[:2], GRID[3])
    assert "keep_trials does not apply" in capsys.readouterr().err
    assert {p for p in before if p.suffix == ".parquet"} == set(files(folder))


def test_a_metric_is_added_to_sums_and_damaged_ones_are_made_again(folder, capsys):
    campaign(*GRID, campaign="direct")
    campaign(*GRID[:3])
    campaign(*GRID)
    assert "300 stored trials lack a metric" in capsys.readouterr().err
    assert outcome(folder)[0] == outcome(folder, "direct")[0]
    next(folder.glob("results/default/cells/*/sums-*")).write_bytes(b"")
    campaign(*GRID)
    assert "is damaged" in capsys.readouterr().err
    assert outcome(folder)[0] == outcome(folder, "direct")[0]


@pytest.mark.parametrize(
    "rule",
    [
        (),
        ("snr=0", "target_error_trials=108", "min_trials=2", "algo=gamp"),
        ("snr=0", "target_error_trials=20", "min_trials=2", "algo=gamp"),
        ("snr=0,10,20,30", "stop_below=0.05", "algo=arbp"),
    ],
)
def test_shards_equal_a_single_run(folder, rule):
    words = (*GRID[bool(rule) :], *rule)
    single = campaign(*words, campaign="single")
    assert (single["trials"] < 150).any() == bool(rule)
    for number in (3, 1, 2):
        campaign(*words, shard=f"{number}/3", batch_size=10 + number)
    assert merge.main(["default"]) == 0
    assert outcome(folder) == outcome(folder, "single")
    assert not list(folder.glob("results/default/shards/*"))
    campaign(*words)
    assert outcome(folder) == outcome(folder, "single")


def test_gaps_duplicates_and_other_folders(folder, new_folder, monkeypatch, capsys):
    campaign(*GRID, campaign="single")
    monkeypatch.chdir(other := new_folder())
    for shard in ("2/4", "4/4", "3/3"):
        campaign(*GRID, shard=shard)
    assert status.main(["default"]) == 0
    assert "shards to merge: 3 finished" in capsys.readouterr().out
    before = snapshot(other)
    monkeypatch.chdir(folder)
    campaign(*GRID, shard="1/4")
    assert merge.main(["default", str(other)]) == 1
    assert "trials 75 to 99 (shard 2/3, 3/4)" in capsys.readouterr().err
    assert summary(folder)[["trials", "status"]].to_numpy().tolist() == [[75, "interrupted"]] * 2
    campaign(*GRID, shard="3/4")
    for _ in range(2):
        assert merge.main(["default", str(other / "results" / "default"), str(other)]) == 0
        assert outcome(folder) == outcome(folder, "single")
    assert_logged(folder)
    assert len(files(folder)) == 4
    assert snapshot(other) == before
    assert merge.main(["default", "nowhere"]) == 2


def test_a_failure_in_a_shard_fails_the_merged_cell(folder):
    shutil.copytree(PLUG_INS[1], "mine")
    campaign("algo=faulty", "trials=20", shard="1/2", config_dir="mine")
    with pytest.raises(Exception, match="as planned"):
        campaign("algo=faulty", "trials=20", shard="2/2", config_dir="mine")
    assert merge.main(["default"]) == 1
    assert summary(folder)[["trials", "status"]].to_numpy().tolist() == [[13, "failed"]]


@pytest.mark.parametrize("shard", ["0/8", "9/8", "3", "a/b"])
def test_a_wrong_shard_is_refused(folder, shard):
    with pytest.raises(ConfigError, match="such as 3/8"):
        campaign(f"shard={shard}")


def test_what_is_submitted(folder, capsys):
    words = ["--dry-run", "-p", "big one", "--array", "8%2", "-m", "--export", "ALL,X=1", "snr=0,4", "--exclusive"]
    assert slurm.main([*words, "campaign=50% x"]) == 0
    array, _, script, _, after, *_ = capsys.readouterr().out.splitlines()
    assert "50%% x/logs" in array
    assert array.endswith("-p 'big one' --export ALL,X=1 --exclusive --array=1-8%2 <<'END'")
    assert script.endswith("shards=8 -m snr=0,4 'campaign=50% x'")
    assert "--dependency=afterany:JOB" in after
    assert slurm.main(["--dry-run", "--time=5", "snrr=3"]) == 2
    assert "did you mean" in capsys.readouterr().err
    for flag in ("--exclusive", "--excl", "-H"):
        assert slurm.main(["--dry-run", flag, "trails=100"]) == 2
        assert "did you mean 'trials'" in capsys.readouterr().err
    assert slurm.main(["--dry-run", "--export", "X=1", "--exclusive", "trials=100"]) == 0
    options, _, script, _ = capsys.readouterr().out.splitlines()
    assert options.endswith("--export X=1 --exclusive <<'END'")
    assert script.endswith("ray trials=100")
    assert not (folder / "results").exists()


# Forks a command again and again, and kills it at a random one of its changes to the folder, until it gets through.
KILLER = """
import os, random, signal, sys
import pandas, pyarrow.parquet
from campaigns import manage, merge, run
run.main([*sys.argv[1].split(), "campaign=single", "shard=1/1"])
merge.Publisher.finish = lambda *arguments: None
merge.main(["single"])
rng, words = random.Random(0), sys.argv[1].split()
commands = [(run, [*words, f"shard={number}/3"]) for number in (1, 2, 3)] + [(merge, ["default"])]
for module, arguments in [*commands, (manage, ["compact", "many"])]:
    for attempt in range(1000):
        left = [rng.randrange(1, 8 + 2 * attempt)]
        def count(event, arguments):
            if event in ("os.rename", "os.remove", "os.mkdir", "os.rmdir"):
                left[0] -= 1
                if not left[0]:
                    os.kill(os.getpid(), signal.SIGKILL)
        if not (child := os.fork()):
            sys.addaudithook(count)
            os._exit(module.main(arguments))
        if not (code := os.waitstatus_to_exitcode(os.waitpid(child, 0)[1])):
            break
        assert code == -signal.SIGKILL
        print("killed", module.__name__, flush=True)
"""


@pytest.mark.skipif(not hasattr(os, "fork"), reason="needs fork")
@pytest.mark.slow
def test_kills_while_sharding_merging_and_compacting(folder, monkeypatch):
    words = (*TINY, "algo=somp,genie", "trials=120", "keep_trials=60", "batch_size=6")
    with monkeypatch.context() as patch:
        patch.setattr(Store, "compact", lambda *arguments, **more: None)
        campaign(*words[4:], campaign="many")
    assert len(files(folder, "many")) > 20
    environment = {**os.environ, "PYTHONPATH": str(ROOT)}
    done = subprocess.run(
        [sys.executable, "-c", KILLER, " ".join(words)], env=environment, capture_output=True, text=True
    )
    assert done.returncode == 0, done.stderr[-3000:]
    kills = [done.stdout.count(f"killed campaigns.{name}") for name in ("run", "merge", "manage")]
    assert min(kills) >= 2
    assert sum(kills) >= 20
    assert "damaged" not in done.stderr
    assert outcome(folder) == outcome(folder, "single") == outcome(folder, "many")
    assert len(files(folder)) == len(files(folder, "many")) == 4
    assert manage.main(["compact", "nothing"]) == 2
