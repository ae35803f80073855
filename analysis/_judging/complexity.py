"""Tabulate what each algorithm costs: by formula, as measured per trial, and to come near the NMSE of `genie`."""

from __future__ import annotations

from typing import Any

import numpy as np
import pandas as pd

from analysis._data.cells import OPTIONAL_COSTS, Cell, algorithm_of, lacks_channels, method_label, rows_of
from analysis._data.trial_tables import NoTableError, common_trials, mean_per_trial
from analysis._data.views import by_snr_and_algorithm, views
from msgamp.algorithms import REGISTRY

#: An NMSE counts as near a reference if it is at most this many dB above it. This is a convention of the reports.
NEAR_DB = 0.5
#: The same margin as a ratio of squared errors.
NEAR_FACTOR = 10 ** (NEAR_DB / 10)
_MEASURED_COLUMNS = ("iterations_mean", "node_updates", "flops", "seconds_per_trial")
_TO_GENIE_COLUMNS = ("iterations_to_bound", "node_updates_to_bound", "flops_to_bound")

HOW_FLOPS_ARE_COUNTED = (
    "Flops are real operations of the equations in dense form: a complex multiply-add is 8, and any other operation, "
    "exp and log included, is 1. An atom is a pilot at one delay, C = TM is the number of columns of Y, and W the "
    "number of columns over which the activity is constant. K is the number of active devices. "
    "A dash is a cost that was not counted."
)
HOW_THE_ENGINE_COUNTS = (
    "In message passing, operations that the code skips are counted too. With constant-modulus pilots and "
    "adaptive damping, a node update costs U = (16L + 47)C + F, and each committed block R = (20L + 10)C. The frame "
    "update has F = C + 21(T + L). S is the size of the scheduled group, and K the number of active devices. "
    "Iteration 1 only computes beliefs; a parallel iteration 2 uses them again, which saves flops but still counts "
    "as N node updates."
)


def formulas(cells: pd.DataFrame) -> pd.DataFrame:
    """Return the formula for the flops per iteration of each built-in algorithm among the cells that has one."""
    by_label = {}
    for cell in rows_of(cells):
        algorithm = algorithm_of(cell)
        if algorithm in REGISTRY:
            by_label[method_label(cell)] = REGISTRY[algorithm].cost
    rows = [(label, formula) for label, formula in by_label.items() if formula]
    return pd.DataFrame(rows, columns=["algorithm", "flops per iteration"])


def _measured_costs(cell: Cell) -> dict[str, float]:
    """Return the cell's mean costs per trial, with NaN for those that were not counted."""
    return {name: np.nan if cell[name] is None else cell[name] for name in _MEASURED_COLUMNS}


def _costs_to_reach_genie(cell: Cell, genie: Cell | None) -> dict[str, float]:
    """Return the costs up to the first iteration whose NMSE per symbol is near that of `genie`.

    They are infinite if no iteration gets there, and NaN if they are unknown.
    """
    unknown = dict.fromkeys(_TO_GENIE_COLUMNS, np.nan)
    if genie is None or lacks_channels(cell):
        return unknown
    try:
        table, genie_table = common_trials([cell, genie], ["error", "trace_error", "trace_node_updates", "trace_flops"])
    except NoTableError:
        return unknown
    is_near = table["trace_error"].sum(axis=0) <= genie_table["error"].sum() * NEAR_FACTOR
    if not is_near.any():
        return dict.fromkeys(_TO_GENIE_COLUMNS, np.inf)
    first_near = is_near.argmax()
    # An algorithm without the option `iterations` is traced only at its end.
    iterations = first_near + 1 if cell["iterations"] else cell["iterations_mean"]
    costs = {"iterations_to_bound": float(iterations)}
    for cost in OPTIONAL_COSTS:
        spent = mean_per_trial(table, f"trace_{cost}")[first_near] if cell[cost] else np.nan
        costs[f"{cost}_to_bound"] = float(spent)
    return costs


def _relative_costs(costs: dict[str, float], reference: dict[str, float]) -> dict[str, float]:
    """Return each cost divided by the reference's, or NaN where that is missing, zero or infinite."""
    relative = {}
    for name, cost in costs.items():
        unit = reference.get(name, 0)
        relative[f"{name}_relative"] = cost / unit if 0 < unit < np.inf else np.nan
    return relative


def complexity(cells: pd.DataFrame) -> pd.DataFrame:
    """Return each algorithm's mean costs per trial, and its costs to come within 0.5 dB of the NMSE of `genie`.

    Each cost has a second column that ends in `_relative`. This is its ratio to the cost of HyGAMP under the same
    conditions, if HyGAMP ran. A cost that an estimator does not count is NaN.

    Args:
        cells: The result of `gather`.

    >>> from analysis import gather
    >>> complexity(gather("demo")).query("algorithm == 'HyGAMP'")["flops_relative"].tolist()
    [1.0, 1.0]
    """
    rows: list[dict[str, Any]] = []
    for view in views(cells, ["snr"]):
        for snr, by_algorithm in by_snr_and_algorithm(view.cells).items():
            genie = by_algorithm.get("genie")
            costs = {}
            for algorithm, cell in by_algorithm.items():
                costs[algorithm] = _measured_costs(cell) | _costs_to_reach_genie(cell, genie)
            for algorithm, cell in by_algorithm.items():
                names = {"conditions": view.departures, "snr": snr, "algorithm": method_label(cell)}
                relative = _relative_costs(costs[algorithm], costs.get("hygamp", {}))
                rows.append(names | costs[algorithm] | relative)
    return pd.DataFrame(rows)
