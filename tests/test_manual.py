"""The manual's commands and code do what it says."""

import json
import os
import re
import runpy
import shutil
import subprocess
import sys
from pathlib import Path

import pandas as pd
import pytest

from campaigns.run import plan_of
from tests.support import ROOT, compile_latex, summary, write


def follow(page, folder, source=ROOT):
    """Save the files that a page shows, and run its shell blocks."""
    text = (ROOT / "docs" / page).read_text()
    for name, content in re.findall(r"`([\w/]+\.\w+)`[^\n`]*(?:`[^`]*`)?:\n\n```\w+\n(.*?)```", text, re.DOTALL):
        write(folder, name, content)
    path = os.pathsep.join([str(Path(sys.executable).parent), os.environ["PATH"]])
    for commands in re.findall(r"```sh\n(.*?)```", text, re.DOTALL):
        subprocess.run(
            ["sh", "-ec", commands], cwd=folder, env={**os.environ, "PATH": path, "PYTHONPATH": str(source)}, check=True
        )


@pytest.mark.slow
def test_the_tutorial(folder):
    follow("tutorial.md", folder)
    missed = pd.read_csv(folder / "figures" / "missed.csv").pivot(index="M", columns="curve", values="missed_top_k")
    assert missed.index.tolist() == [2, 4, 8, 16]
    assert (missed["EP"] < missed["My correlator"]).all()
    assert "Marata" in (folder / "figures" / "marata.tex").read_text()
    compile_latex(folder / "paper.tex")


@pytest.mark.slow
def test_the_notebook(folder):
    cells = json.loads((ROOT / "examples" / "tutorial.ipynb").read_text())["cells"]
    code = "\n".join("".join(cell["source"]) for cell in cells if cell["cell_type"] == "code")
    subprocess.run(
        [sys.executable, "-c", code], env={**os.environ, "PYTHONPATH": str(ROOT), "MPLBACKEND": "agg"}, check=True
    )
    missed = summary(folder, "notebook").pivot(index="M", columns="algo", values="missed_top_k")
    assert (missed["ep"] < missed["correlator"]).all()
    assert (folder / "figures" / "notebook.pdf").exists()


@pytest.mark.slow
def test_the_detector_for_delays(folder):
    follow("plugins.md", folder)
    assert summary(folder)["missed_top_k"].item() < 0.1  # guessing the delays would miss two in three
    assert summary(folder, "quantised")["ignored_structure"].item() == "Quantiser"


@pytest.mark.slow
def test_the_users_code(folder):
    follow("data.md", folder)
    errors = summary(folder).set_index("channel_code")["packet_error_rate"]
    assert errors["ldpc"] < errors["twice"]


@pytest.mark.slow
def test_the_users_unsourced_scheme(folder):
    follow("unsourced.md", folder)
    weak, strong = summary(folder).sort_values("ebn0").itertuples()
    assert (weak.pupe_missed, weak.pupe_false, weak.pupe, strong.pupe) == (1, 1, 2, 0)


@pytest.fixture(scope="module")
def sigmf_counts(tmp_path_factory):
    """The missed, sent and false frames of the SigMF example."""
    command = [sys.executable, ROOT / "examples" / "sigmf_recording.py"]
    folder = tmp_path_factory.mktemp("sigmf")
    printed = subprocess.check_output(command, cwd=folder, env={**os.environ, "PYTHONPATH": str(ROOT)}, text=True)
    return tuple(map(int, re.findall(r"\d+", printed.splitlines()[-1])))


@pytest.mark.slow
def test_the_sigmf_example_misses_few_frames(sigmf_counts):
    missed, frames, _ = sigmf_counts
    assert frames >= 5000
    assert missed / frames <= 0.013


@pytest.mark.slow
def test_the_sigmf_example_finds_few_false_frames(sigmf_counts):
    _, frames, false = sigmf_counts
    assert false / frames <= 0.003


@pytest.mark.slow
def test_each_addition_to_the_source_takes_one_file(folder):
    for package in ("msgamp", "campaigns", "conf"):
        shutil.copytree(ROOT / package, folder / package)
    follow("contributing.md", folder, source=folder)
    calm, spiky = summary(folder).sort_values("spike_fraction").itertuples()
    assert (calm.algo, spiky.spike_fraction) == ("ridge", 0.1)
    assert calm.nmse_db < spiky.nmse_db
    assert spiky.wrong_count_low < spiky.wrong_count < spiky.wrong_count_high
    errors = summary(folder, "pairs").set_index("sparsity")["missed_top_k"]
    assert errors["frame"] < 0.8 * errors["antenna"]  # only the first uses the traffic's prior
    ideal, limited, keyhole, both = (
        summary(folder, "parts").sort_values(["keyhole", "headroom_db"], na_position="first").itertuples()
    )
    assert (keyhole.ignored_structure, both.ignored_structure) == ("keyhole", "keyhole+limiter")
    assert ideal.ser < keyhole.ser
    assert ideal.nmse_db + 3 < limited.nmse_db


def test_the_reference_is_current_and_the_site_builds(tmp_path):
    for path, text in runpy.run_path(str(ROOT / "docs" / "generate.py"))["pages"]().items():
        assert path.read_text() == text, "run make docs"
    subprocess.run([sys.executable, "-m", "mkdocs", "build", "--strict", "-d", tmp_path], cwd=ROOT, check=True)
    for page in tmp_path.rglob("*.html"):
        assert not re.search(r'<(script|link|img)[^>]*"(https?:)?//', page.read_text())
    for target in re.findall(r'(?:\]\(|src=")(docs/[^)#"]+)', (ROOT / "README.md").read_text()):
        assert (ROOT / target).exists()


def test_each_row_of_the_first_page_is_a_valid_command():
    rows = re.findall(r"\| `([^`|]+=[^`|]+)` \|$", (ROOT / "docs" / "index.md").read_text(), re.MULTILINE)
    assert len(rows) >= 10
    for keys in rows:
        assert plan_of(keys.split()).jobs, keys
