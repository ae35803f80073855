"""A cell: one setting of everything that affects a result."""

from __future__ import annotations

import json
from dataclasses import dataclass
from functools import cached_property, partial
from typing import Any

import numpy as np

from campaigns._code import Function, digest, package_fingerprint
from campaigns._keys import LEARNED, SCENARIO
from msgamp import Scenario


@dataclass(frozen=True, kw_only=True)
class Cell:
    """Everything that a worker needs to compute a cell's trials.

    Attributes:
        settings: The normalised value of each key that applies.
        functions: The "estimator", and any "scheduler" or "sparsity" that is a plug-in.
        arguments: The estimator's other keyword arguments.
        oracle: Whether the estimator gets the true activity.
        entry_bytes: Roughly the estimator's memory per entry of H.
    """

    settings: dict[str, Any]
    functions: dict[str, Function]
    arguments: dict[str, Any]
    oracle: bool
    entry_bytes: int

    @cached_property
    def key(self) -> str:
        """Identifies the settings."""
        return digest(json.dumps(self.settings, sort_keys=True))

    @cached_property
    def code(self) -> str:
        """Identifies the code."""
        return self.code_here()

    def code_here(self) -> str:
        """The fingerprint as this process finds it, which on a worker may not be the driver's."""
        parts = [role + function.fingerprint() for role, function in sorted(self.functions.items())]
        return digest(package_fingerprint(), str(self.oracle), *parts)

    @cached_property
    def draws(self) -> tuple[Any, ...]:
        """Equal for cells that see the same draws."""
        return tuple(self.settings.get(key) for key in SCENARIO)

    @cached_property
    def scenario(self) -> Scenario:
        settings = self.settings
        rho = settings["rho"]
        activity = np.array(json.loads(rho) if isinstance(rho, str) else [rho, rho])
        if "active_devices" in settings:
            activity *= settings["active_devices"] / (settings["N"] * activity.mean())
        same_names = ("traffic", "guard", "pilots", "gain_spread_db", "path_loss_exponent", "min_distance")
        return Scenario(
            devices=settings["N"],
            pilot_length=settings["L"],
            window=settings.get("stream_length", settings["T"]),
            antennas=settings["M"],
            activity=(float(activity[0]), float(activity[1])),
            shadowing_db=settings["shadowing_db"],
            cut_frames="stream_length" not in settings,  # no window could hold one that the stream cuts
            **{name: settings[name] for name in same_names if name in settings},
        )

    @property
    def trace_length(self) -> int:
        return 1 if "window_step" in self.settings else self.settings.get("iterations", 1)

    @property
    def memory(self) -> int:
        """Roughly the bytes that one trial needs."""
        settings, duration = self.settings, self.settings.get("stream_length", self.settings["T"])
        devices, length, antennas = settings["N"], settings["L"], settings["M"]
        working = devices * settings["T"] * (antennas * self.entry_bytes + 8)
        stream = devices * duration * (8 * antennas + 8) if "stream_length" in settings else 0
        return working + stream + length * (32 * devices + 80 * duration * antennas)

    def receiver(self) -> Any:
        """The cell's `msgamp.trial.Receiver`. This loads its plug-ins."""
        from msgamp.trial import Receiver  # imports Numba, which planning does without

        settings, loaded = self.settings, {role: function.load() for role, function in self.functions.items()}
        return Receiver(
            estimator=partial(loaded.pop("estimator"), **{**self.arguments, **loaded}),
            threshold=settings["threshold"],
            oracle=self.oracle,
            trace_length=self.trace_length,
            noise_error_db=settings.get("noise_error_db", 0.0),
            activity_factor=settings.get("activity_factor", 1.0),
            unknown=LEARNED[settings["learn"]],
            sliding=(settings["T"], settings["window_step"]) if "window_step" in settings else None,
        )

    def recipe(self) -> dict[str, Any]:
        """What `from_recipe` needs besides the settings. It names plug-ins, and holds none of their code."""
        functions = {role: function.reference for role, function in self.functions.items()}
        return {"functions": functions, "arguments": self.arguments, "oracle": self.oracle}

    @classmethod
    def from_recipe(cls, settings: dict[str, Any], recipe: dict[str, Any]) -> Cell:
        functions = {role: Function.at(reference) for role, reference in recipe["functions"].items()}
        return cls(
            settings=settings,
            functions=functions,
            arguments=recipe["arguments"],
            oracle=recipe["oracle"],
            entry_bytes=0,
        )
