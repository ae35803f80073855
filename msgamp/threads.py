"""BLAS on one thread. More would gain nothing on products this small, and would change the rounding."""

from __future__ import annotations

from functools import cache
from typing import Any


@cache
def blas_libraries() -> Any:
    """threadpoolctl's controller of NumPy's BLAS and SciPy's."""
    import scipy.linalg.cython_blas  # noqa: F401 (it must be loaded to be found)
    from threadpoolctl import ThreadpoolController

    return ThreadpoolController()


def one_thread() -> Any:
    """A context in which BLAS uses one thread."""
    return blas_libraries().limit(limits=1)
