"""`estimate`: any algorithm on the user's arrays."""

from __future__ import annotations

import inspect
import math
import warnings
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from msgamp._receivers.learning import learn
from msgamp._receivers.problems import extra_rows, users_dictionary, users_problem, with_structure
from msgamp._structure.channel_prior import ChannelPrior
from msgamp._structure.quantiser import Quantiser
from msgamp._support import checks
from msgamp._support.arrays import finite_array, shaped, signal_arrays
from msgamp._support.threads import one_thread
from msgamp._support.types import Array, Named
from msgamp.algorithms import OPTION_CHECKS, PARTS, REGISTRY
from msgamp.algorithms.schedulers import Scheduler
from msgamp.dictionaries import Delays
from msgamp.estimates import Estimate
from msgamp.models._compatibility import check_fit
from msgamp.problem import Dictionary, Estimator, Problem
from msgamp.traffic import Traffic


def estimate(
    y: ArrayLike,
    pilots: ArrayLike,
    noise_var: float | None,
    algo: str | Estimator = "arbp",
    *,
    activity: ArrayLike | None = 0.03,
    gain: ArrayLike | None = 1.0,
    traffic: str | Traffic = "asynchronous",
    guard: int = 1,
    threshold: float = 0.9,
    support: ArrayLike | None = None,
    max_delay: int = 0,
    delays: ArrayLike | None = None,
    access_points: int | None = None,
    iterations: int | None = None,
    damping: float | str | None = None,
    tolerance: float | None = None,
    dictionary: Dictionary | None = None,
    side_info: Named | None = None,
    observations: Named | None = None,
    channel_prior: ChannelPrior | None = None,
    quantiser: Quantiser | None = None,
    **options: str | Scheduler | Any,
) -> Estimate:
    """Detect the active devices in one window of Y = ΦH + W, and estimate their channels.

    Args:
        y: The received signal, (L, T, M), or (L, T) for one antenna. Any units will do, if
            `noise_var` and `gain` are in the same ones, or None.
        pilots: Φ, (L, N).
        noise_var: σ², or None to learn it.
        algo: A name from `msgamp.ALGORITHMS`, or a function of a `Problem`.
        activity: ρ, a scalar or (N,), or None to learn one value for all devices. `EventTraffic` has its own.
        gain: β: a scalar, (N,), or (N, A) for A access points, or None to learn it. `ep` then learns a mixture
            of gains, and most others one value for all devices.
        traffic: "asynchronous" (frames of L intervals), "synchronous" (activity constant over T), "independent"
            (each interval is a slot), or an instance of `Traffic`, such as `MarkovTraffic(stay=0.75)`.
        guard: Silent intervals after an asynchronous frame.
        threshold: The activity above which a device is declared active.
        support: The true activity, (N, T), which `genie` and the oracles need.
        max_delay: D, for synchronous traffic whose atoms are up to D samples late. y then has L + D rows.
        delays: The true delays, (N,), which `genie` then needs too.
        access_points: A, if `gain` does not tell. y then has A·M columns, those of one access point together.
        iterations: The most iterations to run. None is the algorithm's default.
        damping: A number in (0, 1], "adaptive", or None for the algorithm's default.
        tolerance: Stop when the relative change (18) falls below this. None is the algorithm's default.
        dictionary: The atoms that the pilots give rise to, such as `SeveralPilots(4)`. By default, the pilots.
        side_info: Values by name, which your estimator gets as `problem.side_info`.
        observations: Further signals by name, which your estimator gets as `problem.observations`.
        channel_prior: The statistics of the channels, which `ep` and `genie` use. With subcarriers or frequency
            offsets in it, the estimated channels are (N, L, T, M).
        quantiser: The quantiser whose output y is. `noise_var` is then that of the noise before it.
        **options: `scheduler`, `sparsity` (each a name or a function) and `iteration_unit`.

    Returns:
        An `Estimate`, with `channels`, `activity`, `active`, `score`, `delay` and `extras`.

    `iterations`, `damping`, `tolerance` and `iteration_unit` are ignored by algorithms without them.

    >>> from msgamp import Scenario
    >>> truth = Scenario().draw(seed=1)
    >>> result = estimate(truth.problem(snr=10).y, truth.pilots, noise_var=0.1)
    >>> result.channels.shape, bool((result.active == truth.support).all())
    ((128, 96, 2), True)
    """
    estimator = _estimator(algo, {"iterations": iterations, "damping": damping, "tolerance": tolerance}, options)
    side_info = with_structure(side_info, channel_prior, quantiser)
    # What a user's own structures hold may depend on the units of y, so those then stay as they are.
    keeps_units = bool(dictionary or side_info.keys() - {"channel_prior"} or observations)
    dictionary = users_dictionary(dictionary, max_delay)
    y, pilots = signal_arrays(y, pilots, extra_rows(dictionary, pilots))
    if quantiser is not None and quantiser.model is None:
        quantiser.check_output(y)
    length, window, _ = y.shape
    devices = pilots.shape[1] // dictionary.pilots_per_device

    traffic = Traffic.of(traffic, pilot_length=length, window=window, guard=checks.whole("guard", guard, low=1))
    if max_delay:
        check_fit({"max_delay", *traffic.all_traits(window)})
    delays_name = dictionary.truth_name if isinstance(dictionary, Delays) else "atom"
    problem = users_problem(
        y,
        pilots,
        noise_var=noise_var,
        activity=activity,
        gain=gain,
        traffic=traffic,
        dictionary=dictionary,
        access_points=access_points,
        side_info=side_info,
        observations=dict(observations or {}),
        threshold=checks.number("threshold", threshold, 0, 1, "()"),
        support=None if support is None else _support(support, devices, window),
        truth={} if delays is None else {delays_name: shaped("delays", delays, (devices,), np.int64)},
    )

    y_unit = 1.0 if keeps_units else _unit(y)
    pilot_unit = 1.0 if keeps_units else _unit(pilots)
    channel_unit = y_unit / pilot_unit
    scaled = replace(
        problem,
        y=_in_units(problem.y, y_unit),
        pilots=_in_units(pilots, pilot_unit),
        noise_var=problem.noise_var / y_unit**2,
        gain=problem.gain / channel_unit**2,
    )
    result = _solve(algo, estimator, scaled)
    return _in_users_units(result, y_unit, channel_unit).replace(threshold=problem.threshold)


def _solve(algo: str | Estimator, estimator: Estimator, problem: Problem) -> Estimate:
    """Check that the algorithm can take the problem, and run it."""
    columns = problem.y.shape[2]
    if columns % problem.access_points:
        raise ValueError(f"y has {columns} columns, which {problem.access_points} access points cannot share")
    learns: tuple[str, ...] = ()
    if not callable(algo):
        algorithm = REGISTRY[checks.choice("algo", algo, REGISTRY)]
        check_fit(problem.traits, algo=algo, algorithm=algorithm, unknown=problem.unknown)
        learns = algorithm.learns
    with one_thread():
        result = learn(estimator, problem.above_rounding(), problem.unknown, learns)
    if not callable(algo) and "warning" in result.extras:
        warnings.warn(result.extras["warning"], stacklevel=3)
    if "gain" not in problem.unknown:
        _check_gain(problem, result.learned.get("noise_var", problem.noise_var))
    return result


def _estimator(algo: str | Estimator, common: dict[str, Any], options: dict[str, Any]) -> Estimator:
    """Return the algorithm as a function of the problem alone, with its options checked."""
    if callable(algo):
        return partial(algo, **{**_taken_by(algo, common), **options})
    name = checks.choice("algo", algo, REGISTRY)
    algorithm = REGISTRY[name]
    checked = {}
    for key, value in {**common, **options}.items():
        if key not in OPTION_CHECKS and key not in algorithm.defaults:
            raise TypeError(f"unknown option {key!r}: {checks.suggestion(key, OPTION_CHECKS)}")
        if value is None:
            continue
        is_users_part = key in PARTS and callable(value)
        if key in OPTION_CHECKS and not is_users_part:
            value = OPTION_CHECKS[key](key, value)
        if key in PARTS and key not in algorithm.defaults and value != algorithm.fixed.get(key):
            takers = ", ".join(other for other, entry in REGISTRY.items() if key in entry.defaults)
            raise ValueError(f"{key} does not apply to algo={name}, only to {takers}")
        checked[key] = value
    return algorithm.bind(algorithm.arguments(name, checked))


def _taken_by(function: Estimator, common: dict[str, Any]) -> dict[str, Any]:
    """Return the common options for a user's function: those that are given, and ours where it has no default."""
    parameters = inspect.signature(function).parameters
    required = {name for name, parameter in parameters.items() if parameter.default is parameter.empty}
    ours = {"iterations": 10, "tolerance": 1e-4, "rng": np.random.default_rng(0)}
    given = {name: value for name, value in common.items() if name in parameters and value is not None}
    return {name: value for name, value in ours.items() if name in required} | given


def _check_gain(problem: Problem, noise_var: float) -> None:
    """Warn of a gain that cannot be in y's units. It would give no detections, and no sign of why."""
    signal_power = problem.power - noise_var
    if signal_power <= 10 * noise_var:
        return
    pilot_power = float(np.vdot(problem.pilots, problem.pilots).real) / problem.pilots.size
    is_too_high = signal_power < 1e-5 * pilot_power * problem.gain.min()
    is_too_low = signal_power > 100 * pilot_power * problem.gain.sum()
    if is_too_high or is_too_low:
        warnings.warn("gain does not fit the power of y: give it in y's units, or as None to learn it", stacklevel=4)


def _support(support: ArrayLike, devices: int, window: int) -> Array:
    array = finite_array("support", support)
    if array.shape != (devices, window):
        raise ValueError(f"support must be (N, T) = {(devices, window)}, not {array.shape}")
    return array.astype(bool)


def _unit(array: Array) -> float:
    """Return a power of two near the largest entry, or 1 if that is moderate already.

    Such a unit brings any recording into the range of float32, and rounds nothing.
    """
    if array.dtype.kind in "fc":  # the mean power settles the usual case at a tenth of the cost
        mean_power = np.vdot(array, array).real / array.size
        if 1e-5 < mean_power < 1e3:
            return 1.0
    _, exponent = math.frexp(float(np.abs(array).max()))
    return 1.0 if abs(exponent) < 10 else 2.0**exponent


def _in_units(array: Array, unit: float) -> Array:
    return np.ascontiguousarray(array if unit == 1 else array / np.float64(unit), np.complex64)


def _in_users_units(result: Estimate, y_unit: float, channel_unit: float) -> Estimate:
    """Return `result` with its channels and learned values scaled back to the units of the user's arrays."""
    if y_unit == 1 and channel_unit == 1:
        return result
    units = {"noise_var": y_unit**2, "gain": channel_unit**2}
    return result.replace(
        channels=None if result.channels is None else result.channels * channel_unit,
        learned={name: value * units.get(name, 1.0) for name, value in result.learned.items()},
    )
