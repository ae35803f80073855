"""Searches as campaigns: against a closed form, resumed, on Ray, and refused."""

import numpy as np
import pandas as pd
import pytest
from scipy import optimize, special

import msgamp
from campaigns import CampaignError, ConfigError, run_campaign
from campaigns._config.overrides import split_overrides
from campaigns._config.plan import make_plan
from campaigns._terminal.console import Console
from tests.support import quietly, summary

SLOT = ("traffic=synchronous", "T=1", "N=8", "L=8", "K=4", "pilots=zadoff_chu", "threshold=0.5")
SEARCH = ("search.key=snr", "search.metric=missed", "search.target=0.1", "search.tolerance=0.5")
pytestmark = pytest.mark.usefixtures("without_mlflow")


def energy_detector(problem, level=3.0):
    matched = problem.pilots.conj().T @ problem.y[:, 0] / (8 * problem.noise_var) ** 0.5
    return msgamp.Estimate(activity=((abs(matched) ** 2).mean(axis=1, keepdims=True) > level).astype(float))


def missed(snr, antennas, level=3.0):
    return special.gammainc(antennas, antennas * level / (1 + 8 * 10 ** (snr / 10)))


def test_all_points_meet_the_closed_form_and_a_second_run_computes_nothing(folder):
    found = quietly(*SLOT, *SEARCH, "M=2,8", "snr=-9", algo=energy_detector)
    truths = [optimize.brentq(lambda snr, m=antennas: missed(snr, m) - 0.1, -20, 20) for antennas in found["M"]]
    assert found["status"].tolist() == ["found"] * 2
    assert found["required"].to_numpy() == pytest.approx(truths, abs=0.75)  # three standard deviations
    stored = pd.read_csv(folder / "results" / "default" / "required.csv")
    assert stored["required"].tolist() == pytest.approx(found["required"].tolist())
    cells = summary(folder)
    assert cells["trials"].sum() == found["trials"].sum()

    again = quietly(*SLOT, *SEARCH, "M=2,8", "snr=-9", algo=energy_detector)
    assert again.equals(found)
    assert summary(folder).equals(cells)


def test_the_progress_counts_the_rounds(folder, monkeypatch):
    shown = []
    monkeypatch.setattr(Console, "doing", lambda console, text, fraction=None: shown.append(text))
    quietly(*SLOT, *SEARCH, "M=2", "snr=-9", algo=energy_detector)
    rounds = [int(text.split()[1].rstrip(":")) for text in shown if "cells done" in text]
    assert rounds == sorted(rounds)
    assert rounds[0] == 1 < rounds[-1]


def test_a_change_of_the_code_is_told_once_and_not_in_every_round(folder, capsys):
    def version(flops):
        def detector(problem):
            return energy_detector(problem).replace(flops=flops)

        return detector

    for flops in (1, 2):
        quietly(*SLOT, *SEARCH, "M=2", "snr=-9", algo=version(flops))
    assert capsys.readouterr().err.count("code has changed") == 1


def test_a_plug_ins_option_and_a_whole_key_with_one_that_follows_it(folder):
    words = (*SLOT, "snr=0", "M=4", "search.metric=missed", "search.target=0.1")
    level = quietly(*words, "search.key=options.level", "search.tolerance=0.4", algo=energy_detector)
    assert level["required"].item() == pytest.approx(optimize.brentq(lambda x: missed(0, 4, x) - 0.1, 1, 9), abs=0.6)

    words = ("traffic=synchronous", "T=1", "N=30", "K=4", "L=4", "M=${L}", "algo=genie", "snr=0", "campaign=whole")
    length = quietly(*words, "search.key=L", "search.metric=nmse_db", "search.target=-10")
    assert summary(folder, "whole").eval("L == M").all()
    ends = [length["required_low"].item() - 1, length["required_high"].item()]
    too_short, enough = quietly(*(word for word in words if word != "L=4"), L=ends, seed=1, trials=300)["nmse_db"]
    assert enough < -10 < too_short and ends[1] - ends[0] <= 2


def test_a_failing_cell_ends_only_its_own_point(folder):
    def fragile(problem):
        assert problem.y.shape[2] > 2
        return energy_detector(problem)

    with pytest.raises(CampaignError) as failure:
        quietly(*SLOT, *SEARCH, "M=2,8", "snr=0", algo=fragile)
    assert failure.value.results["status"].tolist() == ["failed", "found"]


@pytest.mark.slow
def test_the_result_does_not_depend_on_the_workers(folder):
    words = (*SLOT, *SEARCH, "M=4", "snr=0", "algo=ep,somp")
    here = quietly(*words)
    on_ray = run_campaign(*words, "campaign=ray", "workers=2", "batch_size=7", quiet=True)
    assert np.isfinite(here["required"]).all() and on_ray.equals(here)


@pytest.mark.parametrize(
    ("words", "named"),
    [
        ("search.target=null", "search.target"),
        ("search.key=snrr", "snr"),
        ("snr=0,4", "swept"),
        ("search.key=ebn0", "ebn0="),
        ("search.key=pilots", "number"),
        ("search.key=threshold search.tolerance=null", "search.tolerance"),
        ("search.metric=equal_error", "equal_error"),
        ("search.metric=ser", "metrics=ser"),
        ("search.target=2", "range"),
        ("target_error_trials=10", "target_error_trials"),
        ("shard=1/2", "shard"),
        ("search.target=0.1,0.2", "one value"),
    ],
)
def test_a_wrong_search_is_refused(words, named):
    with pytest.raises(ConfigError, match=named):
        make_plan(split_overrides([*SLOT, *SEARCH]) | split_overrides(words.split()))
