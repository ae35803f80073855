"""Further stages of a receiver, such as a data detector. Each takes the problem and the estimate so far."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace
from typing import Any, TypeVar

import numpy as np

from msgamp._calls.isolation import is_built_in, private_copy
from msgamp._calls.quantised import with_equal_noise
from msgamp._support.arrays import shaped
from msgamp.estimates import Estimate
from msgamp.problem import Problem, channels_shape, ignore, named

#: A function of the problem and the estimate so far that returns a new estimate.
Stage = Callable[[Problem, Estimate], Estimate]

Function = TypeVar("Function", bound=Callable[..., Any])


def needs_truth(stage: Function) -> Function:
    """Mark a built-in stage as an oracle. It gets the truth, even if the estimator before it does not."""
    vars(stage)["needs_truth"] = True
    return stage


def is_oracle(stage: Stage) -> bool:
    """Return whether a stage, or the function of a partial, is marked by `needs_truth`."""
    return is_built_in(stage) and getattr(getattr(stage, "func", stage), "needs_truth", False)


def run_stage(stage: Stage, problem: Problem, estimate: Estimate) -> Estimate:
    """Return the result of a stage. A user's own gets private copies.

    An estimate that is not finite stays as it is, so that the trial counts as diverged. It only gets zeros in the
    shapes of the stage's `extras`.
    """
    devices, _, window, _ = problem.shape
    activity = shaped("an estimator's activity", estimate.activity, (devices, window), np.float32)
    is_finite = np.isfinite(activity).all()
    if estimate.channels is not None:
        shaped(
            "an estimator's channels", estimate.channels, channels_shape(estimate.channels, problem.shape), np.complex64
        )
        is_finite &= np.isfinite(estimate.channels).all()
    if not is_finite:
        silence = Estimate(activity=np.zeros_like(activity))
        result = run_stage(stage, problem, problem.dictionary.with_indices(silence, np.zeros(devices, np.int64)))
        zeros = {name: np.zeros_like(value) for name, value in result.extras.items()}
        return estimate.replace(extras={**estimate.extras, **zeros})

    estimate = estimate.replace(activity=activity)
    problem = replace(problem, observe=ignore)
    if is_built_in(stage):
        return with_equal_noise(stage, problem, estimate)
    result = stage(private_copy(problem), private_copy(estimate))
    if not isinstance(result, Estimate):
        raise TypeError(f"{named(stage)} must return estimate.replace(...), not {type(result).__name__}")
    if "atom" in estimate.extras and "atom" not in result.extras:  # the stage has not revised that decision
        return result.replace(extras={**result.extras, "atom": estimate.extras["atom"]})
    return result
