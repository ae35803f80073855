"""Names of earlier releases. Programs that use them keep working, and nothing in the package itself needs them."""

from __future__ import annotations

import importlib
import pkgutil
import sys
import types
from dataclasses import dataclass
from typing import Any

from msgamp._support.energy import energy
from msgamp.algorithms.cost import update_flops
from msgamp.algorithms.registry import TRAITS, Algorithm
from msgamp.dictionaries import Alternatives, Delays, FrameStarts
from msgamp.dictionaries.alternatives import Expanded
from msgamp.estimates import Estimate
from msgamp.models._compatibility import check_fit
from msgamp.models._payloads.base import Payload
from msgamp.models.draw import Draw
from msgamp.models.scenario import Scenario
from msgamp.problem import Dictionary, Estimator, Problem
from msgamp.traffic import AsynchronousTraffic, SynchronousTraffic, Traffic

#: Each module that has moved, and its present path.
_MOVED_MODULES = {
    "scenario": "models.scenario",
    "engine": "algorithms.engine",
    "schedulers": "algorithms.schedulers",
    "sparsity": "algorithms.sparsity",
    "cost": "algorithms.cost",
    "files": "io.files",
    "recording": "io.recording",
    "baselines": "algorithms",
    "baselines.common": "algorithms.common",
    "baselines.covariance": "algorithms.covariance",
    "baselines.genie": "algorithms.genie",
    "baselines.mmv_amp": "algorithms.mmv_amp",
    "baselines.somp": "algorithms.somp",
    "baselines.vamp": "algorithms.vamp",
    "models.traffic": "traffic",
    "models.bursts": "streams.bursts",
    "api": "_receivers.window",
    "packets": "_receivers.packets",
    "receiver": "_receivers.stream",
    "waveform_receiver": "_receivers.waveform",
    "learning": "_receivers.learning",
    "windows": "streams._cutting",
    "trial": "_trials.trial",
    "tracing": "_trials.tracing",
    "stages": "_calls.stages",
    "isolation": "_calls.isolation",
    "arrays": "_support.arrays",
    "checks": "_support.checks",
    "host": "_support.host",
    "threads": "_support.threads",
}

#: For each module, the names that it once had, and where they are now.
_MOVED_NAMES = {
    "algorithms": {"DEMANDING": "algorithms.registry:TRAITS", "PIECES": "algorithms.registry:PARTS"},
    "algorithms.registry": {"DEMANDING": "algorithms.registry:TRAITS", "PIECES": "algorithms.registry:PARTS"},
    "algorithms.common": {"energy": "_support.energy:energy"},
    "streams.window": {"power": "_support.energy:power"},
    "streams.correlation": {"energies": "_released:energies"},
    "algorithms.cost": {"sparsity_flops": "_released:sparsity_flops"},
    "algorithms.sparsity": {"frame_log_odds": "_released:frame_log_odds"},
    "algorithms.streams": {
        "WINDOW": "streams.reporting:WINDOW",
        "STEP": "streams.reporting:STEP",
        "each_frame_once": "streams.reporting:each_frame_once",
        "as_estimate": "streams.reporting:as_estimate",
        "sliding": "streams.correlation:sliding",
        "bank": "streams.correlation:bank",
        "energies": "_released:energies",
        "on_all_atoms": "_released:on_all_atoms",
    },
    "api": {"per_device": "_support.arrays:per_device"},
    "metrics.decisions": {"is_timely": "metrics.decisions:has_right_atom"},
    "models.data_phase": {
        "check_data": "_released:check_data",
        "data_power": "models._payloads.base:data_power",
        "with_data": "_released:with_data",
    },
    "models.draw": {"apply_model": "models._transforms:apply_model"},
    "problem": {
        "Imperfections": "_released:Imperfections",
        "delayed": "dictionaries.delays:delayed",
        "log_odds": "estimates:log_odds",
        "shaped": "_support.arrays:shaped",
    },
    "receiver": {
        "best_starts": "streams.frames:best_starts",
        "cut_windows": "streams._cutting:cut_windows",
        "find_frames": "streams.frames:find_frames",
    },
}


@dataclass(frozen=True)
class Imperfections:
    """The value of `problem.waveform`: the fields of `FrameStarts`, and for an oracle `truth["frames"]`."""

    frequency_offset: float | None = 0.0
    fractional_delay: float | None = 0.0
    frames: Any = None


def on_all_atoms(estimator: Estimator, problem: Problem) -> Estimate:
    """Return `problem.dictionary.solve(estimator, problem)`."""
    return problem.dictionary.solve(estimator, problem)


def energies(outputs: Any) -> Any:
    """Return |φᴴy|² summed over the antennas, from the `outputs` of `bank`."""
    return energy(outputs, axis=1)


def frame_log_odds(evidence: Any, activity: Any, traffic: AsynchronousTraffic) -> Any:
    """Return `traffic.posterior_log_odds(evidence, activity)`."""
    return traffic.posterior_log_odds(evidence, activity)


def sparsity_flops(sparsity: object, *, length: int, window: int, antennas: int, synchronous: bool) -> int:
    """Return `update_flops` under synchronous or asynchronous traffic."""
    traffic = SynchronousTraffic() if synchronous else AsynchronousTraffic(frame_length=length)
    return update_flops(sparsity, traffic, window=window, antennas=antennas)


def check_data(scenario: Scenario) -> None:
    """Raise ValueError if the scenario's devices cannot send data over the channel of their pilot."""
    check_fit({*scenario.traits, "data"})


def with_data(draw: Draw, scenario: Scenario) -> Draw:
    """Return `draw` with the scenario's uncoded data."""
    keys = ("data_symbols", "modulation", "data_power_db")
    return draw.with_parts(Payload(**{name: getattr(scenario, name) for name in keys}))


def _check_takes(self: Algorithm, name: str, traits: Any) -> None:
    check_fit({*(TRAITS.keys() & set(traits)), "asynchronous"}, algo=name, algorithm=self)


def read_max_delay(record: Draw | Problem) -> int:
    return record.dictionary.max_delay if isinstance(record.dictionary, Delays) else 0


def read_delays(record: Draw | Problem) -> Any:
    return record.truth.get(record.dictionary.truth_name) if isinstance(record.dictionary, Delays) else None


def read_siblings(problem: Problem) -> int:
    return problem.dictionary.count if isinstance(problem.dictionary, Expanded) else 1


def read_waveform(record: Draw | Problem) -> Imperfections | None:
    dictionary = record.dictionary
    if not isinstance(dictionary, FrameStarts):
        return None
    return Imperfections(dictionary.frequency_offset, dictionary.fractional_delay, record.truth.get("frames"))


def _as_atoms(self: Problem) -> Problem:
    return self.dictionary.expanded(self) if isinstance(self.dictionary, Alternatives) else self


def as_present_arguments(arguments: dict[str, Any]) -> dict[str, Any]:
    """Return the arguments of `Draw` or `Problem`, with the former fields turned into a dictionary and truth."""
    dictionary = arguments.get("dictionary", Dictionary())
    truth = dict(arguments.get("truth", {}))
    for name, kind, neutral in (("max_delay", Delays, 0), ("siblings", Expanded, 1), ("waveform", FrameStarts, None)):
        if name not in arguments:
            continue
        value = arguments.pop(name)
        if value == neutral:
            dictionary = Dictionary() if isinstance(dictionary, kind) else dictionary
        elif name == "waveform":
            dictionary = FrameStarts(value.frequency_offset, value.fractional_delay)
            truth["frames"] = value.frames
        else:
            dictionary = kind(value)
    if "delays" in arguments:
        truth["atom"] = arguments.pop("delays")
    truth = {name: value for name, value in truth.items() if value is not None}
    return arguments | {"dictionary": dictionary, "truth": truth}


def _enter_module(path: str, module: types.ModuleType) -> None:
    """Make `module` importable as msgamp.PATH."""
    sys.modules[f"msgamp.{path}"] = module
    parent, _, name = f"msgamp.{path}".rpartition(".")
    vars(sys.modules[parent]).setdefault(name, module)


def install() -> None:
    """Put all former names in place."""
    for old, new in _MOVED_MODULES.items():
        _enter_module(old, importlib.import_module(f"msgamp.{new}"))
    for dissolved in ("algorithms.streams", "models.data_phase"):
        _enter_module(dissolved, types.ModuleType(f"msgamp.{dissolved}"))
    for path, names in _MOVED_NAMES.items():
        module = importlib.import_module(f"msgamp.{path}")
        for name, place in names.items():
            setattr(module, name, pkgutil.resolve_name(f"msgamp.{place}"))

    Algorithm.check_takes = _check_takes  # type: ignore[attr-defined]
    Problem.as_atoms = _as_atoms  # type: ignore[attr-defined]
    Traffic.synchronous = property(lambda traffic: traffic.is_constant)  # type: ignore[attr-defined]
