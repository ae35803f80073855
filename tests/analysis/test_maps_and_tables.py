"""Maps, tables for a paper, the origin in their files, and the sentences that open a report."""

import numpy as np
import pandas as pd
import pytest
from matplotlib.figure import Figure
from PIL import Image

import analysis
from analysis import compare, plot, table
from analysis._paper_table import Number
from analysis._report.contents import sections
from campaigns import ConfigError
from campaigns.intervals import Interval
from msgamp.metrics import METRICS
from tests.support import campaign, compile_latex, write

DOCUMENT = r"""\documentclass{article}\usepackage{pgfplots,amsmath,amssymb}\pgfplotsset{compat=1.16}
\begin{document}\input{map}\input{table}\end{document}"""


@pytest.fixture(scope="module")
def home(new_folder):
    with pytest.MonkeyPatch.context() as patch:
        patch.chdir(folder := new_folder())
        campaign(algo=["gamp", "arbp", "genie"], snr=[0, 4, 8], M=[1, 2, 4], trials=10)
    return folder


@pytest.fixture
def cells(home, monkeypatch):
    monkeypatch.chdir(home)
    return analysis.gather("default")


def test_a_contour_follows_a_known_surface_and_each_tile_has_its_cells_colour(cells):
    arbp = cells[cells.algo == "arbp"]
    rates = 10 ** (-1 - arbp.snr / 4) / arbp.M  # a plane, on the scales of the axes and of the colour
    ax = Figure().gca()
    data = analysis.plot_map(
        arbp.assign(missed=rates, flagged_metrics=""), "missed", "snr", "M", contours=[0.004], ax=ax
    )
    snr, antennas = ax.lines[0].get_xydata()[:-1].T
    assert len(snr) > 2 and 10 ** (-1 - snr / 4) / antennas == pytest.approx(0.004)
    [tiles] = ax.collections
    for path, value, row in zip(tiles.get_paths(), tiles.get_array(), data.itertuples(), strict=True):
        assert path.contains_point((row.snr, row.M)) and value == pytest.approx(10 ** (-1 - row.snr / 4) / row.M)


@pytest.mark.parametrize(
    ("where", "x", "y", "named"),
    [
        ("M > 0", "snr", "M", "--where"),
        ("algo == 'arbp'", "M", "M", "twice"),
        ("algo == 'arbp' and M == 1", "snr", "L", "of L"),
    ],
)
def test_cells_that_form_no_map_are_refused(cells, where, x, y, named):
    with pytest.raises(ConfigError, match=named):
        analysis.plot_map(cells.query(where), "nmse_db", x, y, ax=Figure().gca())


@pytest.mark.parametrize(
    ("metric", "interval", "expected"),
    [
        ("nmse_db", (-6.1049, -6.14, -6.07), ("-6.10", 0, False)),
        ("nmse_db", (-0.004, -3, 2), ("0", 0, False)),
        ("missed", (0.000987, 0.0007, 0.0013), ("1.0", -3, False)),
        ("missed", (6.25e-5, 1e-6, 3.5e-4), ("6", -5, False)),
        ("missed", (0, 0, 2.31e-4), ("2.4", -4, True)),
        ("flops", (40749123, None, None), ("4.07", 7, False)),
    ],
)
def test_numbers_have_the_digits_that_their_intervals_support(metric, interval, expected):
    assert Number.of(*interval, METRICS[metric]) == expected


def test_the_best_entry_is_that_of_an_algorithm_under_the_same_conditions(cells, tmp_path):
    entries = analysis.save_paper_table(cells, "nmse_db", tmp_path / "t", rows="algo", columns="snr")
    assert entries["column"].cat.categories.tolist() == ["0", "4", "8"]
    assert entries["row"].nunique() == 9
    joined = entries.merge(cells[["cell", "algo", "snr", "M"]])
    assert not joined[joined.algo == "genie"]["best"].any()
    for _, rivals in joined[joined.algo != "genie"].groupby(["snr", "M"]):
        assert rivals.sort_values("value")["best"].iloc[0]
    assert not joined[joined.algo == "gamp"]["best"].all()

    turned = analysis.save_paper_table(cells[cells.M == 2], "nmse_db,aer", tmp_path / "t", rows="snr", columns="algo")
    assert (turned["row"].nunique(), turned["column"].nunique()) == (3, 6)


def test_the_files_name_their_origin_and_compile(cells, tmp_path, capsys):
    where = ["default", "--where", "algo=arbp"]
    assert plot.main([*where, "--x", "snr", "--y", "M", "--color", "aer", "--out", str(tmp_path / "map")]) == 0
    assert (
        table.main([*where, "--rows", "M", "--columns", "snr", "--value", "aer", "--out", str(tmp_path / "table")]) == 0
    )
    assert "lacks" not in capsys.readouterr().err
    command = cells["command"].iloc[0]
    assert Image.open(tmp_path / "map.png").text["Description"] == command
    for name in ("map.pdf", "map.tex", "table.tex", "table.md"):
        assert b"campaigns.run" in (tmp_path / name).read_bytes()
    assert len(pd.read_csv(tmp_path / "table.csv")) == 9

    hostile = cells.assign(label="a|b & \\input{x}", command="x\n\\input{x} -->", algo="gamp")[cells.algo == "gamp"]
    analysis.save_paper_table(hostile, "aer", tmp_path / "table", columns="snr")
    assert (tmp_path / "table.md").read_text().count("-->") == 1
    write(tmp_path, "paper.tex", DOCUMENT)
    compile_latex(tmp_path / "paper.tex")


def test_a_legend_does_not_list_features_that_are_off(cells):
    mixed = cells.query("M == 1 and algo != 'genie'")
    mixed = mixed.assign(max_delay=np.where(mixed.algo == "gamp", 0, 2))
    curves = analysis.plot_metric(mixed, "aer", ax=Figure().gca())["curve"]
    assert set(curves) == {"GAMP", "MSGAMP-ARBP, max_delay=2"}


@pytest.mark.parametrize(
    ("interval", "expected"),
    [
        (Interval(-7e-4, -9e-4, -5e-4), "equally accurate in 1 of 1 conditions"),
        (Interval(-0.09, -0.12, -0.06), "is the best in 1 of 1 conditions, with a lead of 0.09 dB"),
        (Interval(-0.01, -0.3, 0.28), "cannot tell"),
    ],
)
def test_the_summary_tells_a_practical_difference_from_a_statistical_one(cells, monkeypatch, interval, expected):
    monkeypatch.setattr("analysis._judging.winners.difference", lambda *_: interval)
    chosen = cells.query("M == 4 and snr == 8")
    chosen = chosen.assign(flops=np.where(chosen.algo == "gamp", 1e6, 4e6), seconds_per_trial=0.01)
    text = sections(chosen)[0].text
    assert expected in text
    assert ("GAMP is cheaper, with 25 % of the flops and 100 % of the CPU time" in text) == ("equally" in expected)


def test_a_sweep_that_switches_a_part_off_stays_together_in_figures_tables_and_pairs(folder, capsys):
    slot = ("traffic=synchronous", "trials=30", "campaign=off")
    campaign(*slot, "algo=hygamp", "adc_bits=1,3,null", "antenna_correlation=0,0.5")
    cells = analysis.gather("off")
    stored = cells.fillna({"adc_bits": 0}).set_index(["adc_bits", "antenna_correlation"])["nmse_db"]

    data = analysis.plot_metric(cells, "nmse_db", "antenna_correlation", ax=Figure().gca())
    assert data.groupby("curve").size().tolist() == [2, 2, 2]
    data = analysis.plot_metric(cells.query("antenna_correlation == 0"), "nmse_db", "adc_bits", ax=Figure().gca())
    ideal = data[data["curve"].str.contains("adc_bits=null")]
    assert (ideal["adc_bits"].tolist(), ideal["nmse_db"].tolist()) == ([1, 3], [stored[0, 0]] * 2)
    entries = analysis.save_paper_table(cells, "nmse_db", "table", columns="adc_bits")
    assert entries.groupby("row", observed=True).size().tolist() == [3, 3]

    assert compare.main(["off", "--between", "adc_bits=1,null", "--csv", "loss.csv"]) == 0
    assert sorted(pd.read_csv("loss.csv")["difference"]) == pytest.approx(sorted(stored[1] - stored[0]))
    for wrong in ("adc_bits=1", "adc_bits=1,2", "adc_bits=1,1"):
        assert compare.main(["off", "--between", wrong]) == 2


def test_an_algorithm_without_the_swept_option_is_a_horizontal_line(folder):
    campaign("algo=hygamp,genie", "iterations=2,4,8", "trials=5")
    data = analysis.plot_metric(analysis.gather("default"), "nmse_db", "iterations", ax=Figure().gca())
    genie = data[data["algo"] == "genie"]
    assert (genie["iterations"].tolist(), genie["nmse_db"].nunique()) == ([2, 8], 1)
