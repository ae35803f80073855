import csv
import json
import re
import shutil
from contextlib import chdir
from html import escape

import numpy as np
import pandas as pd
import pytest
from matplotlib.figure import Figure
from scipy import stats

import analysis
from analysis import compare, plot, report
from analysis._data.cells import select
from analysis._data.views import views
from campaigns import CampaignError, ConfigError, tracking
from tests.support import (
    PLUG_INS,
    SLOW,
    TINY,
    batch_files,
    client_of,
    compile_latex,
    free_port,
    mlflow_server,
    quietly,
    run,
    runs_of,
    start,
    summary,
)

NASTY = "<b>$x_1$ & =A1"


@pytest.fixture(scope="module")
def home(new_folder):
    """Campaigns of which only MLflow knows."""
    folder = new_folder()
    (folder / "own" / "algo").mkdir(parents=True)
    (folder / "own" / "algo" / "odd.yaml").write_text(f"estimator: hygamp\nlabel: '={NASTY}_^\\{{%'")
    (folder / "own" / "wide.yaml").write_text(
        "trials: 250\nsnr: [0, 10]\ngrids:\n- algo: [hygamp, aud, rbp, arbp, ohygamp, genie]\n"
        "- {algo: arbp, M: [1, 4]}\n- {algo: [hygamp, arbp], sparsity: window}"
    )
    with chdir(folder):
        quietly("experiment=wide", config_dir="own")
        quietly(*TINY, "algo=odd,genie", "snr=0,5", "trials=5", f"campaign={NASTY}", config_dir="own")
        with pytest.raises(CampaignError):
            quietly(*TINY, "algo=faulty,arbp", "trials=20", "campaign=broken", config_dir=PLUG_INS[1])
        quietly("algo=hygamp,arbp", "trials=5", "campaign=few")
    (folder / "results").rename(folder / "elsewhere")
    return folder


@pytest.fixture
def cells(home, monkeypatch):
    monkeypatch.chdir(home)
    return analysis.gather("wide")


def named(cells, name):
    """The cell of the first grid."""
    return cells.set_index("name", drop=False).loc[name]


def axes():
    return Figure().subplots()


def test_gather_gives_the_summarys_numbers(cells, home):
    stored = pd.read_csv(home / "elsewhere" / "wide" / "summary.csv")
    assert cells["name"].tolist() == stored["name"].tolist()
    for column in ("snr", "M", "trials", "nmse_db", "aer_high", "flops"):
        assert cells[column].tolist() == pytest.approx(stored[column].tolist(), rel=1e-14)


@pytest.mark.slow
def test_a_store_works_after_a_move_and_behind_a_server(folder, tmp_path):
    run(folder, *TINY, "snr=0,5", "trials=5", "workers=0")
    with mlflow_server(folder, free_port()) as uri:
        assert len(analysis.trials(analysis.gather("default", tracking_uri=uri).iloc[0])) == 5
    for name in ("mlflow.db", "mlartifacts"):
        shutil.move(folder / name, tmp_path)
    assert len(analysis.trials(analysis.gather("default", tracking_uri=f"sqlite:///{tmp_path}/mlflow.db").iloc[1])) == 5


def test_an_unknown_campaign_lists_the_known(cells, capsys):
    assert report.main(["wied"]) == 2
    assert "broken, few, wide; did you mean 'wide'?" in capsys.readouterr().err
    assert report.main(["wide", "--tracking-uri", "sqlite:///none.db"]) == 1
    assert "no MLflow store" in capsys.readouterr().err


def test_cells_that_differ_get_curves_of_their_own(cells):
    data = analysis.plot_metric(cells[cells.algo == "arbp"], "aer", "snr", ax=(ax := axes()))
    expected = [
        f"MSGAMP-ARBP, sparsity={s}, M={m}" for s, m in (("frame", 2), ("frame", 1), ("frame", 4), ("window", 2))
    ]
    assert data.groupby("curve", sort=False).size().to_dict() == dict.fromkeys(expected, 2)
    curves = [line for line in ax.lines if line.get_gid() in expected]
    assert len({line.get_color() for line in curves}) == len({line.get_marker() for line in curves}) == 4
    assert ax.get_legend().get_title().get_text() == "MSGAMP-ARBP"

    # A point without errors lies below all measured ones, on no curve.
    assert data["upper_limit"].tolist() == (data["aer"] == 0).tolist()
    markers = [line for line in ax.lines if line.get_linestyle() == "None" and line.get_label().startswith("_")]
    loose = [y for line in markers for y in line.get_ydata()]
    assert 0 < len(loose) == data["upper_limit"].sum()
    assert max(loose) == ax.get_yticks()[0] < data["aer"][data["aer"] > 0].min()
    assert ax.get_yticklabels()[0].get_text() == "no errors"


def test_several_campaigns_together(cells):
    both = analysis.gather("wide", "broken")
    data = analysis.plot_metric(both[both.algo.isin(["arbp", "faulty"]) & (both.M == 2)], ax=axes())
    assert data.groupby("campaign")["curve"].nunique().to_dict() == {"broken": 1, "wide": 2}
    assert len(analysis.plot_metric(pd.concat([cells, cells]), ax=axes())) == len(cells)


def test_an_algorithm_without_an_option_stands_in_all_its_views(cells):
    found = {view.title: set(view.cells["algo"]) for view in views(cells, ["snr"])}
    assert found["M=2, sparsity=window"] == {"hygamp", "arbp", "ohygamp", "genie"}
    assert found["M=4"] == {"arbp"}
    assert len(found["M=2"]) == 6


def test_the_paired_interval_is_near_a_bootstraps(cells):
    first, second = named(cells, "rbp snr=10"), named(cells, "genie snr=10")
    errors = [analysis.trials(cell)["error"].to_numpy() for cell in (first, second)]

    def gap_db(one, other, axis):
        return 10 * np.log10(one.sum(axis=axis) / other.sum(axis=axis))

    # Like ours, the BCa interval is corrected for skewness.
    bootstrap = stats.bootstrap(errors, gap_db, paired=True, method="BCa", rng=np.random.default_rng(0))
    value, low, high = analysis.difference(first, second)
    assert value == pytest.approx(first["nmse_db"] - second["nmse_db"])
    assert [low, high] == pytest.approx(bootstrap.confidence_interval, abs=0.15 * (high - low))
    table = analysis.paired(cells, "ARBP", "hygamp")
    assert table["second"].tolist() == [name.replace("arbp", "hygamp") for name in table["first"]]
    assert len(table) == 4
    with pytest.raises(ConfigError, match="did you mean 'arbp'"):
        analysis.paired(cells, "arpb", "hygamp")


def test_traces_and_roc_pass_through_the_cells_own_results(cells):
    chosen = cells[cells.name.isin(["arbp snr=0", "genie snr=0"])]
    trace = analysis.plot_convergence(chosen, "flops", ax=axes()).query("algo == 'arbp'")
    point = analysis.plot_roc(chosen.head(1), ax=axes()).set_index("threshold").loc[0.9]
    cell = chosen.iloc[0]
    assert trace.iloc[-1][["nmse_db", "high", "flops"]].tolist() == pytest.approx(
        cell[["nmse_db", "nmse_db_high", "flops"]].tolist()
    )
    assert trace["nmse_db"].iloc[0] == pytest.approx(0, abs=1e-12)
    assert point[["missed", "high", "false_alarm"]].tolist() == pytest.approx(
        cell[["missed", "missed_high", "false_alarm"]].tolist()
    )


def test_the_stated_cost_formula_gives_the_measured_flops(cells):
    table = analysis.complexity(cells).query("conditions == '' and snr == 10").set_index("algorithm")
    frame = 192 + 21 * (96 + 32)
    update, block, reused = (16 * 32 + 47) * 192 + frame, (20 * 32 + 10) * 192, (8 * 32 + 32) * 192 + frame
    assert table["flops"]["HyGAMP"] == pytest.approx((table["iterations_mean"]["HyGAMP"] - 1) * (128 * update + block))
    singles = table["node_updates"]["MSGAMP-ARBP"] - 5 * 128
    assert table["flops"]["MSGAMP-ARBP"] == pytest.approx(
        128 * reused + 4 * (128 * update + block) + singles * (update + block)
    )
    assert table["flops_relative"]["MSGAMP-ARBP"] == table["flops"]["MSGAMP-ARBP"] / table["flops"]["HyGAMP"]
    trace = analysis.plot_convergence(cells[cells.name == "arbp snr=10"], ax=axes())
    near = trace[trace["nmse_db"] <= named(cells, "genie snr=10")["nmse_db"] + 0.5]
    assert table["iterations_to_bound"]["MSGAMP-ARBP"] == near["iteration"].min()


def verdicts(cells):
    return analysis.claims(cells).query("conditions == 'defaults'").set_index(["claim", "part"])


def test_claims_follow_the_data(cells):
    judged = verdicts(cells)
    assert judged["verdict"][[(4, "ARBP"), (6, "ARBP")]].tolist() == ["holds"] * 2
    evidence = analysis.claim_evidence(cells)
    assert ((evidence["verdict"] == "holds") == (evidence["high"] < 0)).all()
    assert ((evidence["verdict"] == "undecided") == ((evidence["low"] < 0) & (evidence["high"] >= 0))).all()
    assert {"holds", "undecided"} <= set(evidence["verdict"])
    assert judged["verdict"][[(1, "RBP"), (5, "RBP"), (6, "AUD")]].tolist() == ["does not hold"] * 3
    assert verdicts(cells[cells.snr == 10])["verdict"][5, "AUD"] == "holds"
    assert judged["overall"][6, "ARBP"] == "does not hold"
    swapped = cells.assign(method=cells["method"].replace({"arbp": "rbp", "rbp": "arbp"}))
    assert verdicts(swapped)["verdict"][2, "RBP"] == "does not hold"
    assert verdicts(cells[cells.algo.isin(["arbp", "hygamp"])])["overall"][6, "ARBP"] == "undecided"
    assert set(verdicts(analysis.gather("few"))["verdict"]) == {"not enough trials"}


def test_the_report(cells, home):
    (folder := home / "results" / "wide" / "report").mkdir(parents=True)
    (folder / "notes.txt").write_text("the user's")
    assert report.main(["wide"]) == 0
    page = (folder / "index.html").read_text()
    for name in ("nmse", "gap", "aer_antennas", "convergence_10dB", "flops", "roc"):
        assert all((folder / f"{name}.{ending}").exists() for ending in ("pdf", "png", "csv"))
    pdf = (folder / "nmse.pdf").read_bytes()
    assert b"/Type3" not in pdf
    assert b"/FontFile2" in pdf
    assert re.search(rb"/MediaBox \[ ?0 0 252 ", pdf)
    assert not re.search(r'src="(?!data:)|https?://', page)
    assert all(words in page for words in ("experiment=wide", "numba", "AER falls as M grows"))

    assert report.main(["wide", "--where", "algo=genie", "snr=0"]) == 0  # a single cell
    assert (folder / "notes.txt").exists()
    assert not (folder / "roc.pdf").exists()
    (logged,) = [each for each in runs_of(home, "msgamp/reports") if each.info.run_name == "wide"]
    assert "index.html" in [file.path for file in client_of(home).list_artifacts(logged.info.run_id)]
    assert len(runs_of(home, "wide")) == len(cells)


def test_failed_cells_are_named_and_left_out(cells, tmp_path):
    page = analysis.write_report(analysis.gather("broken"), tmp_path).read_text()
    assert "1 of 2 cells failed" in page
    assert "as planned" in page
    assert set(pd.read_csv(tmp_path / "flops.csv")["algo"]) == {"arbp"}


@pytest.mark.slow
def test_a_campaign_that_is_still_running(folder):
    def logged():
        try:
            return (analysis.gather("default")["trials"] > 0).sum() == 4
        except (ConfigError, RuntimeError):
            return False

    with start(folder, *SLOW, "workers=0", PAUSE="0.04", HOLD=str(folder / "hold")) as command:
        command.until(lambda: len(batch_files(folder)) >= 28)
        (folder / "hold").touch()
        command.until(logged)
        assert report.main(["default"]) == 0
    assert "4 of 4 cells are unfinished" in (folder / "results" / "default" / "report" / "index.html").read_text()


def test_users_text_stays_text(cells, tmp_path):
    label, odd = f"={NASTY}_^\\{{%", analysis.gather(NASTY)
    page = analysis.write_report(odd, tmp_path).read_text()
    assert escape(NASTY) in page
    assert escape(label) in page
    assert "<b>" not in page
    with (tmp_path / "nmse.csv").open() as file:
        assert next(csv.DictReader(file))["curve"] == "'" + label
    assert r"\<b\>\$x\_1\$ \& =A1" in (tmp_path / "cost_measured.md").read_text()
    tex = (tmp_path / "cost_measured.tex").read_text()
    assert r"\textless{}b\textgreater{}$x_1$ \& =A1\_\textasciicircum{}\textbackslash{}\{\%" in tex
    assert r"\textless{}b\textgreater{}$x_1$ \& =A1" in (tmp_path / "nmse.tex").read_text()
    body = "\n\n".join(
        rf"\begin{{figure}}[h]\input{{{path.name}}}\end{{figure}}\clearpage" for path in tmp_path.glob("*.tex")
    )
    preamble = r"\documentclass{IEEEtran}\usepackage{pgfplots}\pgfplotsset{compat=1.16}"
    (tmp_path / "all.ltx").write_text(rf"{preamble}\begin{{document}}{body}\end{{document}}")
    compile_latex(tmp_path / "all.ltx")


def test_plot_and_compare_commands(cells, tmp_path, capsys):
    where = ["--where", "snr=0", "algo=arbp", "sparsity=frame"]
    assert plot.main(["wide", "--x", "M", "--y", "missed", *where, "--out", str(tmp_path / "by_m")]) == 0
    assert pd.read_csv(tmp_path / "by_m.csv").sort_values("M")["missed"].is_monotonic_decreasing
    assert compare.main(["wide", "--algos", "arbp", "rbp", "--metric", "flops"]) == 0
    assert "rbp snr=10" in capsys.readouterr().out
    assert plot.main(["wide", "--x", "MM"]) == plot.main(["wide", "--where", "snr=3"]) == 2
    assert "snr takes 0, 10" in capsys.readouterr().err


def test_unusual_sweeps(folder):
    grids = (
        "[{L: [4, 8, 12], T: 24}, {learn: [none, noise, both]}, {rho: [0.05, [0.01, 0.09]]}, {window_step: [null, 4]}]"
    )
    (folder / "odd.yaml").write_text(f"{{N: 24, L: 8, trials: 3, grids: {grids}}}")
    quietly("experiment=odd", config_dir=".")
    cells = analysis.gather("odd")
    for key, values in {"L": [4, 8, 12], "learn": ["none", "noise", "both"]}.items():
        data = analysis.plot_metric(cells, x=key, ax=axes())
        assert data[data["curve"] == data["curve"].mode()[0]][key].tolist() == values
    assert {0.05, "[0.01,0.09]"} < set(analysis.plot_metric(cells, x="rho", ax=axes())["rho"])
    assert len(select(cells, ["window_step=4"])) == len(cells) - len(select(cells, ["window_step=null"])) == 1

    quietly(*TINY[:3], "rho=1e-9", "algo=arbp,genie", "trials=2", "campaign=silent")
    assert report.main(["silent"]) == 0


def test_theory_is_drawn_over_the_simulation(folder):
    quietly("scenario=massive_mimo", "algo=mmv_amp", "M=4,16", "rho=0.02", "snr=0", "trials=40")
    predicted = analysis.plot_theory(analysis.gather("default"), "M", ax=axes())
    assert predicted["nmse_db"].tolist() == pytest.approx(summary(folder)["nmse_db"].tolist(), abs=0.5)


@pytest.mark.slow
def test_more_than_a_page_of_runs(folder, home):
    from mlflow.entities import Metric

    client, tags = client_of(folder), runs_of(home, "wide")[0].data.tags
    experiment = tracking.open_experiment(client, tracking.tracking_uri(), "many")
    settings = json.loads(tags["msgamp.settings"])
    for seed in range(405):
        own = {"msgamp.settings": json.dumps({**settings, "seed": seed}), "msgamp.position": str(seed)}
        own["msgamp.cell"] = str(seed)
        made = client.create_run(experiment, tags={k: v for k, v in {**tags, **own}.items() if "version" not in k})
    client.log_batch(made.info.run_id, [Metric("trials", 7, 0, 0)])
    cells = analysis.gather("many")
    assert cells["seed"].tolist() == list(range(405))
    assert cells["trials"].sum() == 7
