"""Functions that are passed as objects run with the code and the values that they have in memory."""

import importlib
import sys
import types

import pytest

from campaigns import ConfigError, run_campaign
from tests.campaigns.own_code.levels import CONSTANT, exactly, project, run_own
from tests.support import TINY, write

pytestmark = pytest.mark.usefixtures("without_mlflow")

MINE = """
import helper
LEVEL = 0.5

def own(problem):
    return constant(problem, LEVEL * helper.factor())
"""


@pytest.fixture
def notebook(importable, monkeypatch):
    """Return a function that runs a notebook's cell, and gives its namespace."""
    main = types.ModuleType("__main__")
    monkeypatch.setitem(sys.modules, "__main__", main)
    project(importable, MINE)
    write(importable, "helper.py", "def factor():\n    return 1")
    write(importable, "params.py", "LEVEL = 0.5")

    def run_cell(code):
        exec(compile(code, "<cell>", "exec"), vars(main))
        return main

    run_cell(CONSTANT)
    return run_cell


def test_an_edit_counts_only_once_it_is_reloaded(notebook, folder, capsys):
    mine = notebook("import mine").mine
    assert run_own(algo=mine.own)["level"] == exactly(0.5)
    write(folder, "helper.py", "def factor():\n    return 0.25")
    assert run_own(algo=mine.own, trials=8)["level"] == exactly(0.5)
    assert "own runs as it is in memory" in capsys.readouterr().err
    assert run_own(trials=8)["level"] == exactly(0.125)  # the YAML file names the code on the disk
    importlib.reload(mine.helper)
    assert run_own(algo=mine.own, trials=12)["level"] == exactly(0.125)


def test_a_function_of_a_module_shares_its_cell_with_the_yaml_file(notebook):
    assert run_own(algo=notebook("import mine").mine.own)["cell"] == run_own()["cell"]


def test_a_value_set_on_a_module_counts(notebook):
    mine = notebook("import mine").mine
    first = run_own(algo=mine.own)
    mine.LEVEL = 0.9
    assert run_own(algo=mine.own, trials=8)["level"] == exactly(0.9)
    assert run_own(algo=mine.own, campaign="new")["level"] == exactly(0.9)
    mine.LEVEL = 0.5
    assert run_own(algo=mine.own)["cell"] == first["cell"]


CACHED = "import functools\n@functools.cache\ndef helper():\n    return {}"
VECTORIZED = "import numba\n@numba.vectorize\ndef helper(x):\n    return {} * x"
TYPED = "import numba\n@numba.vectorize(['f8(f8)'])\ndef helper(x):\n    return {} * x"
JITTED = "import numba\nSCALE = {}\n@numba.njit\ndef helper(x):\n    return SCALE * x"
CLASS = "class Net:\n    def level(self):\n        return {}\nnet = Net()"
DATACLASS = "import dataclasses\n@dataclasses.dataclass\nclass Config:\n    level: float = {}"
NAMED_TUPLE = "import typing\nclass Config(typing.NamedTuple):\n    level: float = {}"
JITCLASS = """
import numba.experimental
SCALE = {}

@numba.experimental.jitclass([("table", numba.float64[:])])
class Layer:
    def __init__(self):
        self.table = np.full(2, SCALE)

@numba.experimental.jitclass
class Net:
    layer: Layer

    def __init__(self):
        self.layer = Layer()

    @property
    def level(self):
        return self.layer.table[1]
"""
CHANGES = {
    "a named tuple": (NAMED_TUPLE, "Config().level"),
    "a jitclass": (JITCLASS, "Net().level"),
    "an attribute of a module": ("import params\nparams.LEVEL = {}", "params.LEVEL"),
    "a module imported in the body": (
        "import params\nparams.LEVEL = {}\ndef f():\n    import params as p\n    return p.LEVEL",
        "f()",
    ),
    "functools.cache": (CACHED, "helper()"),
    "numba.vectorize": (VECTORIZED, "helper(1.0)"),
    "numba.vectorize with types": (TYPED, "helper(1.0)"),
    "numba.njit": (JITTED, "helper(1.0)"),
    "np.vectorize": ("helper = np.vectorize(lambda x: {} * x)", "helper(1.0)"),
    "an array changed in place": ("table = globals().get('table', np.zeros(2))\ntable[1] = {}", "table[1]"),
    "a method": (CLASS, "net.level()"),
    "a dataclass": (DATACLASS, "Config().level"),
    "a closure": ("helper = (lambda level: lambda: level)({})", "helper()"),
}


@pytest.mark.parametrize("change", CHANGES)
def test_what_a_function_uses_counts_as_it_is_now(notebook, change):
    definition, expression = CHANGES[change]
    own = notebook(f"def own(problem):\n    return constant(problem, {expression})").own
    notebook(definition.format(0.25))
    first = run_own(algo=own)
    notebook(f"{expression}")  # fills caches, and compiles
    assert run_own(algo=own)["cell"] == first["cell"]
    notebook(definition.format(0.75))
    assert [first["level"], run_own(algo=own, trials=8)["level"]] == [0.25, 0.75]
    notebook(definition.format(0.25))
    assert run_own(algo=own)["cell"] == first["cell"]


@pytest.mark.parametrize("helper", [CACHED.format("SCALE").replace("helper()", "helper(x)"), JITTED.format(0.25)])
def test_a_helper_does_not_remember_an_older_global(notebook, helper):
    own = notebook(f"SCALE = 0.25\n{helper}\ndef own(problem):\n    return constant(problem, helper(1.0))").own
    notebook("helper(1.0)\nSCALE = 0.75")
    assert run_own(algo=own)["level"] == exactly(0.75)


def test_a_run_leaves_the_notebook_as_it_was(notebook):
    code = """
class Counter:
    calls = 0
seen = []

def own(problem):
    Counter.calls += 1
    seen.append(1)
    return constant(problem, 0.5)
"""
    main = notebook(code)
    assert run_own(algo=main.own)["cell"] == run_own(algo=main.own, trials=8)["cell"]
    assert (main.Counter.calls, main.seen) == (0, [])


@pytest.mark.parametrize(
    ("code", "cause"),
    [
        ("import threading\nlock = threading.Lock()\ndef own(problem):\n    return lock", "it uses lock"),
        ("def own(problem):\n    return constant(problem, globals()['LEVEL'])", r"calls globals\(\)"),
    ],
)
def test_what_cannot_be_identified_is_refused(notebook, code, cause):
    with pytest.raises(ConfigError, match=f"cannot tell what own computes: .*{cause}"):
        run_own(algo=notebook(code).own)


def test_a_file_that_a_function_of_a_notebook_opens_is_named(notebook, folder, capsys):
    own = notebook("def own(problem):\n    return constant(problem, np.loadtxt('w.txt'))").own
    for trials, level in ((4, 0.25), (8, 0.5)):
        write(folder, "w.txt", str(level))
        assert run_own(algo=own, trials=trials)["level"] == exactly(level)
    assert "opens w.txt" in capsys.readouterr().err


def test_ray_workers_get_the_values_in_memory(notebook):
    main = notebook(f"import mine\nmine.LEVEL = 0.9\n{VECTORIZED.format(0.25)}")
    notebook("def local(problem):\n    return constant(problem, helper(mine.LEVEL))")
    cells = run_campaign(*TINY, algo=[main.mine.own, main.local], metrics="level", trials=2, workers=1, config_dir=".")
    assert cells["level"].tolist() == [exactly(0.9), exactly(0.225)]
