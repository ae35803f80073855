"""Users' models, metrics and pilots, and the keys of the standard slot model."""

import shutil

import numpy as np
import pytest
import scipy.io
from matplotlib.figure import Figure

import analysis
import msgamp
from campaigns import CampaignError, ConfigError, replay
from campaigns._storage.store import Store
from tests import support
from tests.support import ROOT, batch_files, campaign, outcome, runs_of, write

EXAMPLES = ROOT / "examples" / "models"


def slot(*words, **settings):
    return support.quietly(
        "scenario=massive_mimo", "N=40", *words, **{"L": 12, "M": 4, "K": 4, "trials": 6, **settings}
    )


def test_the_examples_sweep_pair_plot_and_replay(folder, capsys):
    assert all(len(path.read_text().splitlines()) < 20 for path in EXAMPLES.glob("*.py"))
    grid = ("model=standard,correlated,rician,adc", "model_options.correlation=0,0.9", "model_options.bits=1,8")
    results = slot(*grid, algo=["hygamp", "genie"], metrics="antenna_0_error,nmse_db", trials=30, config_dir=EXAMPLES)
    plain, uncorrelated, correlated, rician, coarse, fine = results.query("algo == 'genie'")["nmse_db"]
    assert plain == uncorrelated == pytest.approx(fine, abs=0.2)
    assert plain not in (correlated, rician)
    assert coarse > plain + 5
    assert results.eval("antenna_0_error_low < antenna_0_error < antenna_0_error_high").all()
    assert all("antenna_0_error_high" in run.data.metrics for run in runs_of(folder))

    cells = analysis.gather("default")
    table = analysis.trials(cells.iloc[0])
    assert cells["antenna_0_error"][0] == pytest.approx(
        table["antenna_0_error"].sum() / table["antenna_0_error_of"].sum()
    )
    data = analysis.plot_metric(cells, "antenna_0_error", "model_options.correlation", ax=(ax := Figure().subplots()))
    assert (data["curve"].tolist(), ax.get_ylabel()) == (
        ["HyGAMP"] * 2 + ["Genie-aided LMMSE"] * 2,
        "NMSE at antenna 0",
    )
    for metric in ("antenna_0_error", "equal_error", "exact_recovery", "error_rate"):
        own, bound = (cells[cells.algo == algo][metric].to_numpy() for algo in ("hygamp", "genie"))
        assert analysis.paired(cells, "hygamp", "genie", metric)["difference"].tolist() == pytest.approx(own - bound)
    coarse = cells[(cells.algo == "hygamp") & (cells["model_options.bits"] == 1)].iloc[0]
    assert replay.main(["default", "algo=hygamp", "model_options.bits=1", "--by", "antenna_0_error"]) == 0
    output = capsys.readouterr().out
    assert "Identical" in output
    assert f"antenna_0_error: {analysis.trials(coarse)['antenna_0_error'].max():.6g}" in output


def test_an_added_or_edited_metric_keeps_the_cell_and_its_numbers(folder, capsys):
    def with_metric(name, body, **more):
        write(folder, f"{name}.py", f"def f(draw, estimate):\n    return {body}")
        write(folder, f"metric/{name}.yaml", f"function: {name}.py:f")
        return campaign(metrics=name, config_dir=".", **{"trials": 12, **more}).iloc[0]

    first, runs = campaign(trials=12, batch_size=5).iloc[0], [run.info.run_id for run in runs_of(folder)]
    added = with_metric("a", "draw.address[1]", trials=4, batch_size=7)
    assert "12 stored trials lack a metric" in capsys.readouterr().err
    old_columns = first.index.drop(["flagged_metrics", "dominant_trials"])  # these name the new metric too
    assert added[old_columns].equals(first[old_columns])
    assert added[["a", "a_trials"]].tolist() == [5.5, 12]
    both = with_metric("b", "2, 8", trials=16, batch_size=3)
    assert both[["cell", "a", "a_trials", "b", "b_trials"]].tolist() == [first["cell"], 5.5, 12, 0.25, 16]
    files = batch_files(folder)
    assert with_metric("b", "2, 8").equals(both)
    assert batch_files(folder) == files
    assert with_metric("a", "-draw.address[1]")[["a", "a_trials", "b"]].tolist() == [-7.5, 16, 0.25]
    ranked = campaign(metrics="equal_error", trials=16).iloc[0]
    assert ranked[["a", "equal_error_trials"]].tolist() == [-7.5, 16]
    cells = analysis.gather("default")
    assert (cells["run_id"].tolist(), cells["a"].item()) == (runs, -7.5)
    assert analysis.trials(cells.iloc[0])["a"].tolist() == [-trial for trial in range(16)]


def test_functions_from_a_notebook(folder):
    notebook = {"__name__": "__main__", "np": np, "msgamp": msgamp, "SCALE": np.array([2.0])}
    source = """
def louder(draw, rng, extra=0):
    return draw.replace(gain=draw.gain * level(), front_end=lambda y: y + extra * rng.normal(size=y.shape))
def level():
    return SCALE[0]
def silent(problem):
    return msgamp.Estimate(channels=np.zeros((24, 16, 2)), activity=np.zeros((24, 16)))
def gain(draw, estimate):
    return draw.gain.mean()
"""

    def run(**more):
        exec(source, notebook)
        parts = {"model": notebook["louder"], "metrics": [notebook["gain"]], "algo": [notebook["silent"], "arbp"]}
        return campaign(**{**parts, "model_options": {"extra": 0.5}, "trials": 4, **more})

    first = run()
    assert first[["algo", "model", "gain"]].to_numpy().tolist() == [["silent", "louder", 2], ["arbp", "louder", 2]]
    assert run().equals(first)
    assert run(algo="arbp", campaign="alone")["nmse_db"].item() == first["nmse_db"][1]
    notebook["SCALE"] = np.array([3.0])
    assert run()["gain"].tolist() == [3, 3]


@pytest.mark.parametrize(
    ("group", "body", "told"),
    [
        (
            "model",
            "return a.replace(channels=a.channels[..., 0])",
            ['own.py", line 3, in f', "channels must have shape"],
        ),
        ("model", "return a.replace(gain=a.gain * np.nan)", ['own.py", line 3, in f', "gain holds NaN"]),
        ("model", "a.replace(gain=a.gain)", ["f (own.py, line 2) must return draw.replace"]),
        ("model", "return a.replace(front_end=lambda y: y[0])", ["(own.py, line 3) must have shape"]),
        ("metric", "return 1 / 0", ['own.py", line 3, in f', "ZeroDivisionError"]),
        ("metric", "return np.nan", ["f (own.py, line 2) returned nan"]),
        ("metric", "return b.activity", ["f (own.py, line 2) must return a real number or two", "(24, 16)"]),
    ],
)
def test_a_fault_names_the_users_function_and_line(folder, group, body, told):
    write(folder, "own.py", f"import numpy as np\ndef f(a, b):\n    {body}")
    write(folder, f"{group}/own.yaml", "function: own.py:f")
    with pytest.raises(CampaignError) as caught:
        campaign(f"{group.replace('metric', 'metrics')}=own", trials=2, config_dir=".")
    assert all(words in str(caught.value) for words in told), caught.value


OWN_ESTIMATOR = """import numpy as np, msgamp
def f(problem, cut=0, level=1):
    devices, _, window, antennas = problem.shape
    channels, activity = np.zeros((devices, window, antennas - cut)), np.zeros((devices, window))
    return msgamp.Estimate(channels=channels, activity=activity, node_updates=1)
"""


def test_a_wrong_shape_names_the_users_estimator(folder):
    write(folder, "own.py", OWN_ESTIMATOR)
    write(folder, "algo/own.yaml", "estimator: own.py:f")
    with pytest.raises(CampaignError, match=r"must have shape .* your f \(own.py, line 2\)"):
        slot("options.cut=1", algo="own", config_dir=".")


def test_an_estimator_that_needs_no_gains_runs_once(folder, capsys):
    def runs(learn, learns=""):
        write(folder, "algo/own.yaml", f"estimator: own.py:f\n{learns}")
        return slot(algo="own", learn=learn, config_dir=".")[["node_updates", "cell"]].iloc[0].tolist()

    write(folder, "own.py", OWN_ESTIMATOR)
    assert runs("gain")[0] > 1
    assert runs("gain", "learns: [Gain]")[0] == 1
    assert replay.main(["default", "--out", "."]) == 0
    assert "Identical" in capsys.readouterr().out
    assert runs("all", "learns: gain")[0] > 1
    assert runs("none") == runs("none", "learns: all")
    with pytest.raises(ConfigError, match="did you mean 'gain'"):
        runs("gain", "learns: gains")


def test_a_swept_default_is_named_and_uncounted_flops_are_not_drawn(folder):
    write(folder, "own.py", OWN_ESTIMATOR)
    write(folder, "algo/own.yaml", "estimator: own.py:f")
    slot("options.level=1,2", algo=["own", "gamp"], config_dir=".")
    cells = analysis.gather("default")
    analysis.plot_metric(cells, ax=(ax := Figure().gca()))
    assert sorted(ax.get_legend_handles_labels()[1]) == ["GAMP", "few effective trials", "own, level=1", "own, level=2"]
    assert analysis.plot_metric(cells, x="flops", ax=Figure().gca())["curve"].tolist() == ["GAMP"]


def test_a_pilots_file_counts_by_its_content(folder, capsys):
    pilots = np.exp(1j * np.random.default_rng(0).normal(size=(12, 40)))
    scipy.io.savemat("my pilots.mat", {"Phi": pilots})
    first = slot(pilots="my pilots.mat").iloc[0]
    assert replay.main(["default", "--out", "."]) == 0
    assert np.load(next(folder.glob("*.npz")))["Phi"] == pytest.approx(pilots)
    (folder / "moved").mkdir()
    np.save("moved/my pilots.npy", pilots.T)
    assert slot(pilots="moved/my pilots.npy").iloc[0].equals(first)
    scipy.io.savemat("my pilots.mat", {"Phi": 2 * pilots})
    shutil.rmtree("moved")
    assert slot(pilots="my pilots.mat")["cell"].item() != first["cell"]
    assert "mean power of +6.0 dB" in capsys.readouterr().err


def test_a_link_budget_is_the_snr_that_it_implies(folder, capsys):
    cell = ("path_loss_exponent=3.76", "power_control=0.5")
    budget = slot(*cell, tx_power_dbm=[13, 23], noise_dbm=-99, cell_radius_m=250)
    assert "6.5 dB at 13 dBm, 16.5 dB at 23 dBm" in capsys.readouterr().err
    assert budget["snr"][1] == pytest.approx(23 - 128.1 - 37.6 * np.log10(0.25) + 99)
    assert slot(*cell, snr=budget["snr"][1], campaign="plain")["nmse_db"].item() == budget["nmse_db"][1]
    for x in ("tx_power_dbm", "snr"):
        assert analysis.plot_metric(analysis.gather("default"), x=x, ax=Figure().subplots())["curve"].nunique() == 1


@pytest.mark.slow
def test_stop_below_skips_the_same_cells_for_any_batches(folder):
    grid = {"snr": [10, -20, 0, 20], "M": [1, 8], "algo": "covariance", "trials": 60, "stop_metric": "missed_top_k"}
    everything = slot(**grid, campaign="all").set_index(["M", "snr"])["missed_top_k_high"]
    results = slot(**grid, stop_below=0.1, batch_size=7).set_index(["M", "snr"])
    for antennas, snr in results.index:
        before = [(m, s) for m, s in everything.index if m <= antennas and s <= snr and (m, s) != (antennas, snr)]
        assert (results["status"][antennas, snr] == "skipped") == (everything[before] < 0.1).any()
    assert 0 < (results["trials"] == 0).sum() < 6
    slot(**grid, stop_below=0.1, campaign="again")
    assert outcome(folder)[0] == outcome(folder, "again")[0]
    assert len(analysis.gather("default")) == (results["trials"] > 0).sum()
    assert (slot(**grid)["trials"] == 60).all()


def test_stop_rules_follow_any_metric(folder):
    def every_third(draw, estimate):
        return draw.address[1] % 3 == 0

    rule = {"metrics": every_third, "stop_metric": "every_third", "algo": "genie", "trials": 500, "min_trials": 2}
    assert campaign(**rule, target_error_trials=5)["trials"].item() == 13
    narrow = campaign(**rule, target_width_db=3, campaign="narrow").iloc[0]
    assert 2.8 < 10 * np.log10(narrow["every_third_high"] / narrow["every_third_low"]) <= 3
    with pytest.raises(ConfigError, match="needs metrics=equal_error"):
        campaign(stop_metric="equal_error")


def test_another_target_pfa_computes_nothing(folder):
    strict, files = slot(snr=-5, target_pfa=0.01).iloc[0], batch_files(folder)
    lax = slot(snr=-5, target_pfa=0.2).iloc[0]
    assert batch_files(folder) == files
    assert analysis.gather("default")["missed_at_pfa"].item() == lax["missed_at_pfa"] < strict["missed_at_pfa"]
    assert next(iter(Store("default").records(print).values())).reading == {"target_pfa": 0.2}
