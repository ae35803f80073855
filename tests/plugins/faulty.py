"""Estimators that misbehave on request."""

import os
import time
from dataclasses import replace
from pathlib import Path

import numpy as np
from shrinking import SHRINK

import msgamp


def slow(problem):
    time.sleep(float(os.environ.get("PAUSE", 0)))
    if "WITNESS" in os.environ:
        Path(
            os.environ["WITNESS"], os.environ.get("NODE") or os.environ.get("SLURMD_NODENAME", str(os.getpid()))
        ).touch()
    while Path(os.environ.get("HOLD", "no such file")).exists():
        time.sleep(0.02)
    channels = np.tensordot(problem.pilots.conj().T, problem.y, 1) / len(problem.y)
    return msgamp.Estimate(channels=SHRINK * channels, activity=(abs(channels) > 0.8).mean(axis=2))


def _is_trial(problem, trial):
    devices, length, window, _ = problem.shape
    pilots = msgamp.Scenario(devices=devices, pilot_length=length, window=window).draw(0, trial).pilots
    return np.array_equal(problem.pilots, pilots)


def faulty(problem, fault="raise"):
    if not _is_trial(problem, 13):
        return slow(problem)
    if fault == "crash":
        os._exit(1)
    if fault == "diverge":
        return replace(slow(problem), channels=np.nan * slow(problem).channels)
    raise ZeroDivisionError("as planned")
