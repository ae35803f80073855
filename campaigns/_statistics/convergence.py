"""The warning that a cell's result would improve with a higher iteration limit, or with more sweeps."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import Any

from msgamp.algorithms.gibbs import MOST_DISAGREEMENT
from msgamp.sampling import is_weighted
from msgamp.traffic import TRAFFIC, Traffic

# These thresholds are empirical choices.
# A warning needs an expected further gain in NMSE of at least this many dB.
_MIN_REMAINING_GAIN_DB = 0.2
# It also needs a gain of at least this many dB over the last two iterations.
_MIN_LATEST_GAIN_DB = 0.05
# Each pair of iterations is assumed to gain at most this fraction of what the pair before it gained.
_MAX_DECAY = 0.9
# Whatever the NMSE does, this fraction of trials whose error was still changing is enough for a warning.
_MIN_UNSETTLED_FRACTION = 0.75
# In a slot the noise dominates the NMSE, which can hide many missed devices. In crowded slots with 30 to 78 % of such
# trials, more iterations lowered the missed-detection rate by 15 to 54 %.
_MIN_UNSETTLED_FRACTION_IN_SLOTS = 0.25
# Rare errors come from the slowest trials, which hardly show in the NMSE. So under importance sampling, this fraction
# is enough. In the paper's scenario, 3 % left the activity error rate as it was, and 33 % doubled it.
_MIN_UNSETTLED_FRACTION_IF_WEIGHTED = 0.1


def chains_disagree(results: Mapping[str, Any]) -> bool:
    """Return whether a cell's results come from Markov chains that have not converged to the same distribution."""
    return (results.get("chain_disagreement") or 0) > MOST_DISAGREEMENT


def is_iterative(results: Mapping[str, Any]) -> bool:
    """Return whether a cell's algorithm iterates. Only then can a trial that is worse than zero have diverged."""
    return (results.get("iterations_mean") or 0) > 1


def convergence_warning(settings: Mapping[str, Any], results: Mapping[str, Any], trace: Mapping[str, Any]) -> str:
    """Return the warning for a cell that more iterations would improve, or "" for any other cell."""
    if chains_disagree(results):
        finding = f"{100 * results['chain_disagreement']:.0f} % of the variance lies between them"
        return f"not converged, and so not optimal: its chains disagree ({finding}); raise options.sweeps"

    limit = settings.get("iterations")
    unsettled_fraction = results.get("unsettled")
    nmse_db = trace.get("nmse_db", [None])
    if limit is None or None in nmse_db or unsettled_fraction == 0:
        return ""

    is_slot = "slot" in TRAFFIC.get(settings["traffic"], Traffic).traits
    findings = []
    if unsettled_fraction:
        findings.append(f"{100 * unsettled_fraction:.0f} % of the trials had not converged")
    if is_weighted(settings) and (unsettled_fraction or 0) >= _MIN_UNSETTLED_FRACTION_IF_WEIGHTED:
        findings.append("rare errors come from such trials")
    elif len(nmse_db) == limit and (latest_gain := _gain_that_goes_on(nmse_db)):
        findings.append(f"NMSE fell by {latest_gain:.2f} dB over the last two iterations")
    elif (unsettled_fraction or 0) < (_MIN_UNSETTLED_FRACTION_IN_SLOTS if is_slot else _MIN_UNSETTLED_FRACTION):
        return ""
    return f"not converged at iterations={limit}: {', and '.join(findings)}; try iterations={3 * limit}"


def _gain_that_goes_on(nmse_db: Sequence[float]) -> float:
    """Return the gain in dB of the last two iterations, or 0 if further iterations would add little to it."""
    earlier_gain, latest_gain = _last_two_gains(nmse_db)
    if latest_gain < _MIN_LATEST_GAIN_DB or _remaining_gain(earlier_gain, latest_gain) < _MIN_REMAINING_GAIN_DB:
        return 0.0
    return latest_gain


def _last_two_gains(nmse_db: Sequence[float]) -> tuple[float, float]:
    """Return the gains in dB of the last two pairs of iterations, the earlier pair first.

    Gains are taken over pairs because schedulers alternate between two kinds of iteration.
    """
    padded = [0.0, 0.0, 0.0, 0.0, *nmse_db]  # the NMSE before the first iteration is 0 dB
    return padded[-5] - padded[-3], padded[-3] - padded[-1]


def _remaining_gain(earlier_gain: float, latest_gain: float) -> float:
    """Return the sum g·q / (1 − q) of all later gains, if the latest gain g keeps shrinking by the same factor q."""
    decay = _MAX_DECAY
    if earlier_gain > 0:
        decay = min(latest_gain / earlier_gain, _MAX_DECAY)
    return latest_gain * decay / (1 - decay)
