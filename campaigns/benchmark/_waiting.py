"""How long small campaigns keep a user waiting, in units of the time that importing MLflow takes."""

from __future__ import annotations

import subprocess
import sys
import tempfile
import time
from collections.abc import Iterator
from pathlib import Path
from statistics import median

import numpy as np

from campaigns import CampaignError
from campaigns.benchmark import Measure
from campaigns.benchmark._campaigns import GRID, RUN, own_environment

_MANY = ("snr=range(0,25)", "M=1,2,4,8", "algo=gamp,hygamp,arbp", "trials=5", "campaign=many")


def _line_times(folder: Path, *arguments: str, **environment: str) -> list[float]:
    """Return when a Python command began, wrote each line, and ended, by the clock of the files."""
    folder.mkdir(exist_ok=True)
    command = [sys.executable, "-u", *arguments]
    times = [time.time()]
    with subprocess.Popen(
        command, cwd=folder, env=own_environment() | environment, stdout=subprocess.PIPE, stderr=subprocess.STDOUT
    ) as process:
        assert process.stdout
        times += (time.time() for _ in process.stdout)
    if process.returncode:
        raise CampaignError(f"the benchmark's command failed: {' '.join(arguments)}")
    return [*times, time.time()]


def waiting() -> Iterator[Measure]:
    with tempfile.TemporaryDirectory(prefix="msgamp-benchmark-") as name:
        card, many, cold = (Path(name, part) for part in ("card", "many", "cold"))

        def seconds(folder: Path, *arguments: str) -> float:
            return float(np.ptp(_line_times(folder, *arguments)))

        runs = [_line_times(card, *RUN, *GRID)]
        import_seconds = median(seconds(card, "-c", "import mlflow") for _ in range(5))
        again = median(seconds(card, *RUN, *GRID) for _ in range(3))
        yield Measure(
            "the 3 × 3 grid again, with nothing to do / import mlflow",
            again / import_seconds,
            1.5,
            f"{import_seconds:.2f} s each",
        )
        runs.append(_line_times(many, *RUN, *_MANY))
        yield Measure("300 cells of 5 trials / import mlflow", float(np.ptp(runs[-1])) / import_seconds, 15)
        runs.append(_line_times(cold, *RUN, *GRID, "trials=1", NUMBA_CACHE_DIR=str(cold)))
        first = min(path.stat().st_mtime for path in cold.glob("results/*/cells/*/*.parquet")) - runs[-1][0]
        yield Measure("first run on a machine, to its first trial / import mlflow", first / import_seconds, 10)
        yield Measure("the longest silence in these, s", max(np.diff(times).max() for times in runs), 3)
