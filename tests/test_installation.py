"""What the packages assume of the environment in which they are installed."""

import ast
import ctypes
import re
import sys
import tomllib
from importlib import metadata

import pytest
from threadpoolctl import threadpool_info

from msgamp.kernels.blas import check_integer_size
from tests.support import ROOT

PACKAGES = ("msgamp", "campaigns", "analysis")


def imported_packages():
    names = set()
    for path in (path for package in PACKAGES for path in (ROOT / package).rglob("*.py")):
        for node in ast.walk(ast.parse(path.read_text())):
            if isinstance(node, ast.Import):
                names |= {alias.name for alias in node.names}
            elif isinstance(node, ast.ImportFrom):
                names.add(node.module)
    return {name.partition(".")[0] for name in names}


def test_every_imported_package_is_declared():
    requirements = tomllib.loads((ROOT / "pyproject.toml").read_text())["project"]["dependencies"]
    declared = {re.match(r"[\w-]+", line)[0] for line in requirements}
    distributions = metadata.packages_distributions()
    imported = imported_packages()
    for name in imported - {*PACKAGES, *sys.stdlib_module_names}:
        assert declared & {each.lower() for each in distributions[name]}, name
    assert "unittest" not in imported


def test_a_blas_with_64_bit_integers_is_refused():
    """NumPy's wheels bring such a library."""
    libraries = [ctypes.CDLL(each["filepath"]) for each in threadpool_info() if each["user_api"] == "blas"]
    functions = [library.scipy_dscal_64_ for library in libraries if hasattr(library, "scipy_dscal_64_")]
    if not functions:
        pytest.skip("needs a BLAS with 64-bit integers")
    with pytest.raises(RuntimeError, match="64-bit integers"):
        check_integer_size(ctypes.cast(functions[0], ctypes.c_void_p).value)
