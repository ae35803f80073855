"""A user's function as a metric."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import numpy as np

from msgamp.isolation import private_copy
from msgamp.models.draw import Draw
from msgamp.problem import Estimate, named


def own_columns(
    function: Callable[..., Any], columns: tuple[str, ...], truth: Draw, estimate: Estimate
) -> dict[str, float]:
    """What `function` gives, as the two parts of a ratio. A single number is one over 1, and so gives a mean."""
    own_estimate = private_copy(estimate).replace(score=lambda: np.array(estimate.score))
    returned = function(private_copy(truth), own_estimate)
    try:
        parts = np.asarray(returned)
    except ValueError:  # parts of different shapes
        parts = np.empty(0)
    if parts.shape not in ((), (2,)) or parts.dtype.kind not in "biuf":
        found = f"{parts.dtype} of shape {parts.shape}" if isinstance(returned, np.ndarray) else repr(returned)[:60]
        raise ValueError(f"the metric {named(function)} must return a real number or two, not {found}")
    if not np.isfinite(parts).all():
        raise ValueError(
            f"the metric {named(function)} returned {parts.tolist()}; "
            "if it divides, return the two parts instead, which may both be 0"
        )
    return dict(zip(columns, map(float, parts if parts.ndim else (parts, 1)), strict=True))
