"""Campaigns with sampling=importance."""

from dataclasses import replace

import numpy as np
import pytest
from matplotlib.figure import Figure
from scipy.integrate import quad
from scipy.optimize import brentq
from scipy.stats import gamma

import analysis
import msgamp
from campaigns import ConfigError, merge, replay
from campaigns._config.overrides import split_overrides
from campaigns._config.plan import make_plan
from campaigns._execution.screen import results_table
from campaigns._statistics.tally import Tally
from campaigns._storage.store import Store
from tests import rare_coverage
from tests.msgamp.test_sampling import orthogonal_rates
from tests.rare_cases import CASES
from tests.support import InProcessPublisher, campaign, outcome, quietly, summary

ORTHOGONAL = "scenario=rare_slot N=16 L=16 K=4 M=16 pilots=zadoff_chu algo=ep sampling=importance"
SMALL = "scenario=rare_slot N=24 L=8 K=3 M=6 snr=0"


def own_missed(draw, estimate):
    return np.sum(draw.support & ~estimate.active), draw.support.sum()


def is_near(cell, metric, expected):
    """Whether `expected` lies within twice the cell's 95 % margins, and the interval is narrower than a factor of 4."""
    value, low, high = (cell[metric + ending] for ending in ("", "_low", "_high"))
    return 2 * low - value <= expected <= 2 * high - value and high < 4 * low


@pytest.mark.slow
def test_all_kinds_of_metric_match_their_closed_forms(folder):
    cell = quietly(*ORTHOGONAL.split(), snr=0, trials=3000, keep_trials=1000, metrics=own_missed, target_pfa=1e-8).iloc[
        0
    ]
    missed, false_alarm = orthogonal_rates(0)
    active = gamma(16, scale=1 + 1 / 16)
    silent = gamma(16, scale=1 / 16)
    crossing = brentq(lambda x: active.logcdf(x) - silent.logsf(x), 1, 16)
    swapped, _ = quad(lambda x: 12 * silent.pdf(x) * active.cdf(x), 0, 16, epsabs=0)
    expected = {
        "missed": missed,
        "own_missed": missed,
        "false_alarm": false_alarm,
        "aer": missed + false_alarm,
        "missed_top_k": swapped,
        "equal_error": active.cdf(crossing),
        "missed_at_pfa": active.cdf(silent.isf(1e-8)),
    }
    assert max(expected.values()) < 1e-6
    assert [name for name, value in expected.items() if not is_near(cell, name, value)] == []
    assert cell["nmse_db"] == pytest.approx(10 * np.log10(1 / 17), abs=0.1)
    assert cell["rarest_failure"] == 3 / 600

    cells = analysis.gather("default")
    assert analysis.plot_convergence(cells, ax=Figure().gca())["nmse_db"].iloc[-1] == pytest.approx(-12.3, abs=0.15)
    curve = analysis.plot_roc(cells, ax=Figure().gca()).dropna(subset="score").query("not flagged")
    point = curve.iloc[abs(np.log(curve["missed"] / missed + 1e-30)).argmin()]
    assert 0.3 < point["missed"] / active.cdf(silent.isf(point["false_alarm"])) < 3


@pytest.mark.slow
@pytest.mark.parametrize(
    "model",
    [
        "scenario=rare_slot N=24 L=8 K=3 M=2 snr=0 algo=ep,mmv_amp max_delay=1 T=2",
        "scenario=rare_slot N=24 L=8 K=3 M=2 snr=0 algo=ep,covariance access_points=2",
        "N=24 L=8 T=16 rho=0.06 algo=arbp,gamp snr=2",
    ],
)
def test_weighted_results_and_differences_agree_with_plain_ones(folder, model):
    results = quietly(*model.split(), "sampling=plain,importance", trials=300)
    for _, (plain, weighted) in results.groupby("algo").apply(lambda cells: cells.to_dict("records")).items():
        for metric in ("nmse_db", "missed", "false_alarm", "missed_top_k", "wrong_delay"):
            if plain[metric] and plain[metric] == plain[metric]:
                widths = [each[f"{metric}_high"] - each[f"{metric}_low"] for each in (plain, weighted)]
                assert abs(plain[metric] - weighted[metric]) < np.hypot(*widths), metric

    cells = analysis.gather("default")
    first, second = cells["algo"].unique()
    for metric in ("aer", "flops"):
        values = cells.pivot(index="sampling", columns="algo", values=metric).loc[["plain", "importance"]]
        differences = analysis.paired(cells, first, second, metric)["difference"]
        assert differences.tolist() == pytest.approx((values[first] - values[second]).tolist())


@pytest.mark.slow
def test_weighted_results_do_not_depend_on_batches_or_shards(folder, capsys):
    grid = (
        *SMALL.split(),
        "algo=ep,covariance",
        "sampling=importance",
        "trials=90",
        "keep_trials=40",
        "trace_trials=55",
    )
    quietly(*grid)
    quietly(*grid, batch_size=7, campaign="batches")
    for shard in ("3/3", "1/3", "2/3"):
        quietly(*grid, shard=shard, campaign="shards")
    assert merge.main(["shards"]) == 0
    assert outcome(folder) == outcome(folder, "batches") == outcome(folder, "shards")
    traces = [[each.trace for each in Store(name).records(print).values()] for name in ("default", "batches", "shards")]
    assert traces[0] == traces[1] == traces[2]

    assert replay.main(["default", "algo=ep", "--by", "aer"]) == 0
    assert "Identical" in capsys.readouterr().out
    assert 0 < np.load(next(folder.glob("results/default/replay/*.npz")))["weight"] <= 5


def test_a_cell_stops_when_its_interval_is_narrow_enough(folder):
    cell = quietly(*ORTHOGONAL.split(), snr=0, trials=10**5, target_relative_width=0.18).iloc[0]
    assert (cell["stop_reason"], 2000 < cell["trials"] < 5000) == ("target_relative_width", True)
    assert 0.175 < (cell["aer_high"] - cell["aer_low"]) / 2 / cell["aer"] <= 0.18


def test_no_target_ends_a_weighted_cell_early_or_on_errors_of_negligible_weight():
    words = [*ORTHOGONAL.split(), "trials=3000", "min_trials=10", "target_error_trials=50"]
    rule = make_plan(split_overrides(words)).jobs[0].rule

    def stop(weighted_misses, rule):
        ones = np.ones(3000)
        rows = {"energy": ones, "active_symbols": 1e3 * ones, "silent_symbols": 1e4 * ones}
        rows |= dict.fromkeys(("trace_error", "trace_node_updates", "trace_flops"), ones[:, None])
        rows |= {"trial": np.arange(3000), "false_alarms": 0 * ones, "sampling_weight": ones}
        rows["misses"] = weighted_misses
        return rule.first_stop(Tally().prefixes(rows)).row + 1

    one_dominates = np.where(np.arange(3000) == 5, 1, 1e-4)
    assert stop(np.ones(3000), rule) == 2000
    assert stop(one_dominates, rule) == 3000
    assert stop(one_dominates, replace(rule, target_error_trials=None, target_width_db=50)) == 3000


@pytest.mark.slow
@pytest.mark.parametrize("setting", dict.fromkeys(case.setting for case in CASES if case.truth))
def test_no_rate_with_a_closed_form_is_confidently_wrong(folder, setting, monkeypatch):
    """Each rate is flagged or near the truth, and no missed-detection rate is flagged but that of rare pilots."""
    monkeypatch.setattr("campaigns._execution.campaign.Publisher", InProcessPublisher)
    cases = [case for case in CASES if case.setting == setting]
    cells = rare_coverage.run(cases, "default", sampling="importance", trials=5000, workers=0)
    for case, cell in zip(cases, cells.to_dict("records"), strict=True):
        flagged = (cell["flagged_metrics"] or "").split()
        assert "missed" not in flagged or "gaussian_equal_norm" in setting
        for metric, truth in case.truth.items():
            assert metric in flagged or is_near(cell, metric, truth), (case.name, metric)


@pytest.mark.slow
def test_ep_misses_a_device_half_the_time_if_a_silent_one_has_its_pilot(folder):
    """Of the 30 silent QPSK pilots, one equals an active one up to a phase with the probability 30 / 4¹¹."""
    cell = quietly("scenario=rare_slot", algo="ep", N=32, L=12, K=2, M=32, snr=-1, sampling="importance", trials=4000)
    assert is_near(cell.iloc[0], "missed", 30 / 4**11 / 2)
    assert "missed" not in cell["flagged_metrics"][0].split()


@pytest.mark.parametrize(
    ("words", "expected", "absent"),
    [
        (ORTHOGONAL, "ranking metrics", "pilot"),
        (f"{SMALL} algo=ep max_delay=1", "different delays", "active devices"),
        (f"{SMALL} algo=ep access_points=2", "positions", "delays"),
        ("N=24 L=8 T=16", "active devices", "ranking"),
    ],
)
def test_a_run_says_which_errors_are_out_of_reach_in_its_setting(folder, words, expected, absent):
    kinds = quietly(*words.replace(" sampling=importance", "").split(), "sampling=importance,plain", trials=3)
    weighted, plain = kinds["out_of_reach"]
    assert (expected in weighted, absent in weighted, plain) == (True, False, "")
    assert expected in results_table(list(Store("default").records(print).values()))
    assert analysis.gather("default")["out_of_reach"].tolist() == [weighted, ""]


@pytest.mark.slow
def test_a_failure_that_no_move_provokes_is_flagged_everywhere_with_its_trials(folder):
    def unlucky(problem, rng):
        result = msgamp.estimate(problem.y, problem.pilots, problem.noise_var, "ep", traffic="synchronous")
        return result.replace(activity=result.activity * (rng.random() > 0.02))

    words = ORTHOGONAL.replace(" algo=ep", "").split()
    quietly(*words, algo=[unlucky, "ep"], snr=0, trials=600)
    bad, good = summary(folder).itertuples()
    assert "aer" in bad.flagged_metrics.split()
    assert "aer" not in str(good.flagged_metrics).split()

    cells = analysis.gather("default")
    table = analysis.trials(cells.iloc[0])
    worst = (table["misses"] * table["sampling_weight"]).nlargest(3).index.tolist()
    assert "aer: {} {} {}".format(*worst) in bad.dominant_trials
    screen = results_table(list(Store("default").records(print).values()))
    assert f"{bad.aer:.1e}*" in screen
    assert "aer comes mostly from the trials {}, {}, {}".format(*worst) in screen
    assert screen.count("blind below 3e-02") == 2

    axes = Figure().gca()
    assert analysis.plot_metric(cells, "aer", ax=axes)["flagged"].tolist() == [True, False]
    assert "few effective trials" in [text.get_text() for text in axes.get_legend().get_texts()]
    page = analysis.write_report(cells, folder / "report").read_text()
    assert "aer: {} {} {}".format(*worst) in page
    assert "blind below" in page
    assert "out of the reach" in page


def louder(draw, rng):
    return draw.replace(noise=2 * draw.noise)


class Own(msgamp.Scenario):
    def draw(self, seed=None, trial=0):
        return louder(super().draw(seed, trial), None)


def faded(draw, rng):
    return draw.replace(channels=draw.channels / 2)


def interfered(draw, rng):
    interference = rng.normal(size=draw.noise.shape)
    return draw.replace(front_end=lambda y: y + interference)


def observed(draw, rng):
    return draw.replace(observations={"more": draw.signal})


@pytest.mark.parametrize(
    ("settings", "reason"),
    [
        ({"model": louder}, "noise"),
        ({"model": Own}, "noise"),
        ({"model": faded}, "channels"),
        ({"model": interfered}, "random front end"),
        ({"model": observed}, "observations"),
        ({"metrics": "equal_error"}, "equal_error"),
    ],
)
def test_it_is_refused_where_it_is_not_built(folder, settings, reason):
    with pytest.raises(ConfigError, match=reason):
        campaign(sampling="importance", **settings)


def test_a_deterministic_front_end_gives_the_rate_of_plain_sampling(folder):
    def limited(draw, rng):
        return draw.replace(front_end=lambda y: y / abs(y).clip(min=1), side_info={"key": rng.random()})

    words = ("N=8", "L=4", "T=1", "M=2", "K=2", "traffic=synchronous", "algo=somp", "snr=5", "trials=1000")
    plain, weighted = quietly(*words, "sampling=plain,importance", model=limited).itertuples()
    assert weighted.missed_low < plain.missed_high and plain.missed_low < weighted.missed_high
    assert weighted.missed_high < 1.5 * weighted.missed_low
    assert "front end" in weighted.out_of_reach


def test_only_the_first_trials_are_traced_and_nothing_else_changes(folder):
    grid = (*SMALL.split(), "algo=ep,covariance", "trials=30")
    few = quietly(*grid, trace_trials=10, batch_size=7)
    everyone = quietly(*grid, campaign="all")
    assert few[["nmse_db", "aer", "flops"]].equals(everyone[["nmse_db", "aer", "flops"]])
    first = quietly(*grid[:-1], trials=10, campaign="first")
    drawn = analysis.plot_convergence(analysis.gather("default"), ax=Figure().gca())
    assert drawn.groupby("algo", sort=False)["nmse_db"].last().tolist() == pytest.approx(first["nmse_db"].tolist())
    stored = [record.trace["nmse_db"][-1] for record in Store("default").records(print).values()]
    assert sorted(stored) == pytest.approx(sorted(first["nmse_db"]))


def test_an_iteration_limit_that_raises_rare_errors_gets_a_warning(folder):
    short, long = quietly("algo=arbp", "snr=30", "iterations=10,20", "sampling=importance", "trials=40")["warning"]
    assert "not converged at iterations=10" in short
    assert not long
