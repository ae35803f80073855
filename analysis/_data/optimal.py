"""Decide whether a sampler's curve may be called optimal, and mark it if its chains disagree."""

from __future__ import annotations

from collections.abc import Sequence

from analysis._data.cells import Cell, algorithm_of, conditions_of
from campaigns.results import chains_disagree, departures, has_built_in_model
from msgamp.algorithms import REGISTRY

# Under these keys the receiver's model is not the true one. With K, it does not know the number of active devices.
_MISMATCHES = {"learn", "noise_error_db", "activity_factor", "prior", "K", "window_step"}


def sampler_label(label: str, cells: Sequence[Cell]) -> str:
    """Return the label of the curve through `cells`, given the `label` that they have stored."""
    if any(chains_disagree(cell) for cell in cells):
        return f"{label} (chains disagree)"
    ours = REGISTRY.get(algorithm_of(cells[0]))
    if ours and ours.label_if_optimal and label == ours.label and all(map(_is_exact, cells)):
        return ours.label_if_optimal
    return label


def _is_exact(cell: Cell) -> bool:
    """Return whether the cell's chains were compared, and its receiver assumes the very model of its draws."""
    has_true_model = has_built_in_model(cell) and not departures(conditions_of(cell)).keys() & _MISMATCHES
    return has_true_model and cell.get("chain_disagreement") is not None
