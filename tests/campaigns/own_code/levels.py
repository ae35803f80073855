"""Plug-ins whose result is one known number, so that a stale or blended cell shows at once."""

import pytest

from tests.support import campaign, write

CONSTANT = """
import msgamp, numpy as np

def constant(problem, level):
    shape = (problem.pilots.shape[1], *problem.y.shape[1:])
    return msgamp.Estimate(channels=np.full(shape, level, complex), activity=np.zeros(shape[:2]))
"""


def project(folder, code, yaml=""):
    """Write mine.py with `code`, whose function `own` is algo=own, and the metric `level` that reads its result."""
    write(folder, "mine.py", CONSTANT + code)
    write(folder, "algo/own.yaml", f"estimator: mine.py:own\n{yaml}")
    write(folder, "probe.py", "def level(draw, estimate):\n    return estimate.channels.flat[0].real")
    write(folder, "metric/level.yaml", "function: probe.py:level")


def run_own(*words, **settings):
    """Return the one row of a small campaign."""
    return campaign(*words, **{"algo": "own", "trials": 4, "metrics": "level", "config_dir": ".", **settings}).iloc[0]


def exactly(level):
    return pytest.approx(level, rel=1e-6)
