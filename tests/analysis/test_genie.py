"""The algorithm `genie` is called a bound only under the built-in models."""

import re
from contextlib import chdir

import pytest
from matplotlib.figure import Figure

import analysis
from tests.support import ROOT, campaign


@pytest.fixture(scope="module")
def home(new_folder):
    folder = new_folder()
    with chdir(folder):
        models = ROOT / "examples" / "models"
        campaign("model=standard,rician", algo=["hygamp", "genie"], snr=[0, 8], trials=12, config_dir=models)
    return folder


@pytest.fixture
def cells(home, monkeypatch):
    monkeypatch.chdir(home)
    return analysis.gather("default")


def report_texts(cells, folder):
    """Return the text of each file of a report, without the page's images."""
    analysis.write_report(cells, folder)
    paths = [path for path in folder.iterdir() if path.suffix in (".html", ".tex", ".md", ".csv")]
    return {path.name: re.sub(r'src="data:[^"]*"', "", path.read_text()) for path in paths}


def test_under_a_users_model_the_genie_is_never_called_a_bound(cells, tmp_path):
    texts = report_texts(cells[cells["model"] == "rician"], tmp_path)
    for name, text in texts.items():
        # Released names of columns and files, such as flops_to_bound, are not words of the text.
        assert not re.search(r"\bbound\b", text, re.IGNORECASE), name
    for name in ("nmse.tex", "nmse.csv", "flops.tex", "cost_measured.md", "cells.csv"):
        assert "Genie-aided LMMSE" in texts[name], name
    assert "NMSE above the genie-aided LMMSE" in texts["gap.tex"]
    assert "Paired gap to the genie-aided LMMSE" in texts["index.html"]
    assert "within 0.5 dB of the genie-aided LMMSE" in texts["index.html"]


def test_under_a_built_in_model_the_genie_is_a_bound(cells, tmp_path):
    texts = report_texts(cells[cells["model"] == "standard"], tmp_path)
    assert not any("aided LMMSE" in text for text in texts.values())
    assert "Genie bound" in texts["nmse.tex"]
    assert "Paired gap to the genie bound" in texts["index.html"]


def test_a_curve_is_called_a_bound_only_if_all_its_points_are(cells):
    genies = cells[cells["algo"] == "genie"]
    by_snr = analysis.plot_metric(genies, ax=Figure().gca())
    assert {label.split(",")[0] for label in by_snr["curve"] if "rician" in label} == {"Genie-aided LMMSE"}
    assert {label.split(",")[0] for label in by_snr["curve"] if "standard" in label} == {"Genie bound"}
    by_model = analysis.plot_metric(genies[genies["snr"] == 0], x="model", ax=Figure().gca())
    assert by_model["curve"].tolist() == ["Genie-aided LMMSE"] * 2
