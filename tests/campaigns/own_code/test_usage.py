"""A function in a file depends on all that it uses, and on nothing else."""

import pytest

from campaigns._plugins.function import Function
from campaigns._plugins.session import new_token
from tests.campaigns.own_code.levels import exactly, project, run_own
from tests.support import campaign, write

pytestmark = pytest.mark.usefixtures("without_mlflow")

# In each module, f() returns the number that stands for X.
USED = {
    "a constant": "A = X\ndef f(): return A",
    "a default": "A = X\ndef f(a=A): return a",
    "a helper's helper": "def h(): return X\ndef g(): return h()\ndef f(): return g()",
    "a later assignment": "A = 0\ndef f(): return A\nA += X",
    "an item": "A = {}\nA['k'] = X\ndef f(): return A['k']",
    "a method call": "A = []\nA.append(X)\ndef f(): return A[0]",
    "an alias": "A = []\nB = A\nB.append(X)\ndef f(): return A[0]",
    "a setup function": "def setup():\n    global A\n    A = X\nsetup()\ndef f(): return A",
    "a setup whose result is kept": "A = []\ndef setup():\n    A.append(X)\nDONE = setup()\ndef f(): return A[0]",
    "a registry": "R = []\ndef add(g):\n    R.append(g)\n@add\ndef g(): return X\ndef f(): return R[0]()",
    "a base class": "class A:\n    x = X\nclass B(A): pass\ndef f(): return B.x",
    "a subclass": "class A: pass\nclass B(A):\n    x = X\ndef f(): return A.__subclasses__()[0].x",
    "an attribute of a function": "def f(): return f.x\nf.x = X",
    "a branch": "if True:\n    A = X\nelse:\n    A = 0\ndef f(): return A",
    "a loop": "for A in [X]: pass\ndef f(): return A",
    "a computed name": "A = X\ndef f(): return globals()['A']",
    "eval": "A = X\ndef f(): return eval('A')",
    "its own module": "import sys\nA = X\ndef f(): return getattr(sys.modules[__name__], 'A')",
    "a patched helper": "import helper\nhelper.A = X\ndef f(): return helper.g()",
    "a decorator": "def times(g): return lambda: X * g()\n@times\ndef f(): return 1",
}
UNUSED = {
    "another function": "def f(): return 1\ndef g(): return X",
    "another constant": "import numpy as np\nA = 1\nB = np.ones(X)\ndef f(): return A * np.ones(1)[0]",
    "a caller": "def f(): return 1\ndef g(): return X * f()",
    "another class": "class A:\n    x = X\ndef f(): return 1",
    "a compiled function": "import numba\n@numba.njit\ndef g(): return X\ndef f(): return 1",
    "the main block": "def f(): return 1\nif __name__ == '__main__':\n    print(X * f())",
    "a local of the same name": "A = X\ndef f():\n    A = 1\n    return A",
}


def versions(folder, code, file="mine.py"):
    """Return the fingerprint and the result of f, for X = 2 and for X = 3."""
    found = []
    for number in "23":
        write(folder, file, code.replace("X", number))
        function = Function.at("mine.py:f", token=new_token())
        found.append((function.fingerprint, function.load()()))
    return zip(*found, strict=True)


@pytest.mark.parametrize("case", USED)
def test_an_edit_to_what_is_used_changes_the_fingerprint(folder, case):
    write(folder, "helper.py", "A = 0\ndef g(): return A")
    fingerprints, results = versions(folder, USED[case])
    assert results == (2, 3)
    assert len(set(fingerprints)) == 2


@pytest.mark.parametrize("case", UNUSED)
def test_any_other_edit_does_not(folder, case):
    fingerprints, results = versions(folder, UNUSED[case])
    assert results == (1, 1)
    assert len(set(fingerprints)) == 1


@pytest.mark.parametrize("access", ["from helper import g", "import helper\ng = helper.g", "from helper import *"])
def test_the_same_holds_within_a_helper(folder, access):
    write(folder, "mine.py", f"{access}\ndef f(): return g()")
    used, _ = versions(folder, "def g(): return X\ndef h(): return 1", "helper.py")
    unused, _ = versions(folder, "def g(): return 1\ndef h(): return X", "helper.py")
    assert (len(set(used)), len(set(unused))) == (2, 1)


@pytest.mark.slow
def test_editing_a_detector_keeps_the_baselines_of_a_model_in_the_same_file(folder):
    code = "def louder(draw, rng):\n    return draw.replace(gain=2 * draw.gain)\n"
    code += "def own(problem):\n    return constant(problem, {})"
    write(folder, "model/louder.yaml", "function: mine.py:louder")
    tables = []
    for level in (0.25, 0.5):
        project(folder, code.format(level))
        tables.append(campaign(algo=["arbp", "own"], model="louder", metrics="level", trials=4, config_dir="."))
    before, after = tables
    assert (before["cell"] == after["cell"]).tolist() == [True, False]
    assert before["seconds_per_trial"][0] == after["seconds_per_trial"][0]
    assert after["level"][1] == 0.5


def test_numbas_own_cache_does_not_hide_an_edited_helper(folder):
    code = """
import numba, helper
SCALE = helper.SCALE

@numba.njit(cache=True)
def scaled(x):
    return SCALE * x

def own(problem):
    return constant(problem, scaled(1.0))
"""
    project(folder, code)
    for level in (0.25, 0.5):
        write(folder, "helper.py", f"SCALE = {level}")
        assert run_own()["level"] == exactly(level)


def test_a_module_imported_by_a_computed_name_counts_as_an_opened_file(folder, capsys):
    project(
        folder,
        "import importlib\ndef own(problem):\n    return constant(problem, importlib.import_module('net' + '1').A)",
    )
    for trials, level in ((4, 0.25), (8, 0.5)):
        write(folder, "net1.py", f"A = {level}")
        assert run_own(trials=trials)["level"] == exactly(level)
    assert "opens net1.py" in capsys.readouterr().err
