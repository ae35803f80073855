"""An edit to a kernel must renew the compiled code of all that use it, and of no other."""

import ast
from pathlib import Path

from msgamp.kernels import jit

FOLDER = Path(jit.__file__).parent


def test_a_kernel_depends_on_what_it_imports_and_on_nothing_else():
    names = {path.stem for path in jit.sources_of(FOLDER / "greedy.py")}
    assert names == {"greedy", "descent", "core", "blas", "jit"}


def test_kernels_import_each_other_only_in_the_form_that_the_cache_follows():
    for path in set(FOLDER.glob("*.py")) - {FOLDER / "__init__.py"}:
        followed = {f"msgamp.kernels.{source.stem}" for source in jit.sources_of(path)}
        for node in ast.walk(ast.parse(path.read_text())):
            if isinstance(node, ast.Import):
                assert not any("kernels" in alias.name for alias in node.names), path
            elif isinstance(node, ast.ImportFrom):
                assert (node.level, "kernels" in {alias.name for alias in node.names}) == (0, False), path
                assert "kernels" not in node.module or node.module in followed, path
