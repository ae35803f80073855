"""Some rules of Windows, imposed on this system. No real Windows is involved."""

import contextlib
import importlib
import io
import sys

import pytest

from campaigns import ConfigError
from campaigns._config.plan import make_plan
from tests.support import ROOT, TINY, Command, assert_logged, run, write

# This runs at the start of every Python process that has it on its path.
RULES = """
import os, sys, psutil

def refuse_open_files(event, arguments):
    if event in ("os.rename", "os.remove") and isinstance(arguments[0], str) and os.path.exists(arguments[0]):
        touched = [os.path.realpath(path) for path in arguments[: 2 if event == "os.rename" else 1]]
        for file in psutil.Process().open_files():
            is_lock = file.path.endswith(".lock")  # on Windows, locks are placed and removed differently
            if not is_lock and any(file.path == path or file.path.startswith(path + "/") for path in touched):
                raise PermissionError(13, "The process cannot access the file", file.path)

sys.addaudithook(refuse_open_files)
"""
COMMANDS = ["msgamp.__main__", *(f"analysis.{name}" for name in ("compare", "coverage", "plot", "report"))]
COMMANDS += [f"campaigns.{name}" for name in "export manage merge replay run slurm status sync ui".split()]  # noqa: SIM905


@pytest.mark.slow
def test_a_first_campaign_never_renames_or_deletes_an_open_file_and_prints_in_ascii(tmp_path):
    write(tmp_path, "rules/sitecustomize.py", RULES)
    windows = {"PYTHONPATH": f"{tmp_path / 'rules'}:{ROOT}", "PYTHONIOENCODING": "ascii"}
    output = run(tmp_path, *TINY, "algo=genie", "trials=6", "batch_size=2", "workers=0", **windows)
    assert "not up to date" not in output
    assert_logged(tmp_path)
    for words in ("campaigns.manage rename default new", "analysis.report new", "campaigns.manage delete new --yes"):
        with Command(tmp_path, *words.split(), **windows) as command:
            command.finish()


@pytest.mark.parametrize("command", COMMANDS)
def test_help_prints_in_cp1252(command):
    output = io.TextIOWrapper(io.BytesIO(), "cp1252")
    with contextlib.redirect_stdout(output), contextlib.suppress(SystemExit):
        importlib.import_module(command).main(["--help"])
    output.seek(0)
    assert "usage" in output.read().lower()


@pytest.mark.parametrize("name", ["con", "NUL", "aux.v2", "com1", "what?", "ab:c", "draft."])
def test_a_name_that_windows_cannot_have_is_refused_there_and_noted_elsewhere(name, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    assert any("Windows" in note for note in make_plan({"campaign": name}).notes)
    monkeypatch.setattr(sys, "platform", "win32")
    with pytest.raises(ConfigError, match="Windows"):
        make_plan({"campaign": name})
