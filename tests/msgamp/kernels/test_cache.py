"""An edit to a kernel must renew the compiled code of all that use it, and of no other."""

import ast
import os
import subprocess
import sys
from pathlib import Path

import numba
import numpy as np

from msgamp.kernels import jit

FOLDER = Path(jit.__file__).parent


def test_a_kernel_depends_on_what_it_imports_and_on_nothing_else():
    names = {path.stem for path in jit.sources_of(FOLDER / "greedy.py")}
    assert names == {"greedy", "descent", "core", "products", "blas", "jit", "helpers"}


def test_kernels_import_each_other_only_in_the_form_that_the_cache_follows():
    for path in set(FOLDER.glob("*.py")) - {FOLDER / "__init__.py"}:
        followed = {f"msgamp.kernels.{source.stem}" for source in jit.sources_of(path)}
        for node in ast.walk(ast.parse(path.read_text())):
            if isinstance(node, ast.Import):
                assert not any("kernels" in alias.name for alias in node.names), path
            elif isinstance(node, ast.ImportFrom):
                assert (node.level, "kernels" in {alias.name for alias in node.names}) == (0, False), path
                assert "kernels" not in node.module or node.module in followed, path


DETECT = """
import numpy as np
from msgamp.data import MODULATIONS
from msgamp.data.symbols import detect_symbols
from msgamp.models.randomness import complex_normal

rng = np.random.default_rng(0)
y, channels = complex_normal(rng, (80, 8)), complex_normal(rng, (8, 8)).astype(complex)
print(detect_symbols(y, channels, np.ones(8), MODULATIONS["qpsk"], 3).mean.tobytes().hex())
"""


def test_the_process_that_compiles_the_symbol_detector_gives_the_same_bits_as_later_ones(tmp_path):
    environment = {**os.environ, "NUMBA_CACHE_DIR": str(tmp_path)}
    first, second = (subprocess.check_output([sys.executable, "-c", DETECT], env=environment) for _ in range(2))
    assert first == second


def test_a_helper_is_compiled_once_for_all_constants_and_has_no_machine_code_of_its_own():
    @jit.called
    def scaled(value, factor):
        return value * factor

    @numba.njit
    def caller(value):
        return scaled(value, 2) + scaled(value, 3)

    assert caller(1.5) == 7.5
    (compiled,) = scaled.overloads.values()
    assert not compiled.library.get_pointer_to_function(compiled.fndesc.mangled_name)


def test_a_large_helper_stays_a_function_of_its_own_even_if_its_caller_is_inlined():
    @jit.called
    def large(values):
        for i in range(len(values)):
            for j in range(len(values)):
                values[i] += values[j] // (i + 1) + values[j] % (j + 2)
                values[j] -= values[i] // (j + 1) + values[i] % (i + 2)

    @jit.inlined
    def small(values):
        large(values)
        large(values[1:])

    @numba.njit
    def caller(values):
        small(values)

    caller(np.ones(3))
    (code,) = caller.inspect_llvm().values()
    definitions = [line for line in code.splitlines() if line.startswith("define")]
    assert [sum(f"5{name}" in line for line in definitions) for name in ("large", "small")] == [1, 0]
