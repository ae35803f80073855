"""Expectation-maximisation of σ², ρ and β around any estimator, which serves as the E step."""

from __future__ import annotations

from collections.abc import Collection
from dataclasses import replace

import numpy as np

from msgamp.isolation import is_built_in, private_copy
from msgamp.problem import Array, Estimate, Estimator, Problem, delayed, ignore, named

MOST_ROUNDS = 8
#: The rounds end when no parameter moves by more than this factor.
SETTLED = 1.1
# In a silent window β would sink until the noise passed for frames, so β‖φ‖² stays above this many σ².
_LOWEST_SNR = 2.0


def learn(estimator: Estimator, problem: Problem, unknown: Collection[str], learns: Collection[str] = ()) -> Estimate:
    """Run `estimator`, having first learned the `unknown` ones of "noise_var", "activity" and "gain".

    The problem's own values for those are not looked at. The costs include all rounds. If the estimator
    itself `learns` all that is unknown, it runs once, from a first guess.
    """
    if not unknown:
        return _run(estimator, problem)
    values = _first_guess(problem, unknown)
    if set(unknown) <= set(learns):
        result = _run(estimator, _with(problem, values))
        return result.replace(learned=values | result.learned)
    node_updates, flops = 0, 0.0
    for _ in range(MOST_ROUNDS):
        assumed = replace(_with(problem, values), observe=ignore)
        result = _run(estimator, assumed)
        node_updates, flops = node_updates + result.node_updates, flops + result.flops
        best = _maximise(assumed, result)
        if not np.isfinite(list(best.values())).all():
            break
        old, values = values, {name: best[name] for name in unknown}
        if all(1 / SETTLED < values[name] / old[name] < SETTLED for name in unknown):
            break
    final = replace(
        _with(problem, values),
        observe=lambda rows, updates, cost: problem.observe(rows, node_updates + updates, flops + cost),
    )
    result = _run(estimator, final)
    return result.replace(node_updates=node_updates + result.node_updates, flops=flops + result.flops, learned=values)


def _run(estimator: Estimator, problem: Problem) -> Estimate:
    result = estimator(problem if is_built_in(estimator) else private_copy(problem))
    if not isinstance(result, Estimate):
        raise TypeError(f"the estimator {named(estimator)} must return a msgamp.Estimate, not {type(result).__name__}")
    return result


def _with(problem: Problem, values: dict[str, float]) -> Problem:
    devices = problem.shape[0]
    return replace(
        problem,
        noise_var=values.get("noise_var", problem.noise_var),
        activity=np.full(devices, values["activity"]) if "activity" in values else problem.activity,
        gain=np.full(problem.gain.shape, values["gain"]) if "gain" in values else problem.gain,
        unknown=tuple(values),
    )


def _mean_gain(problem: Problem) -> Array:
    return problem.gain.reshape(len(problem.gain), -1).mean(axis=1)


def _feasible_activity(problem: Problem, activity: float) -> float:
    """At least half a frame per window, so that a silent window does not make frames impossible."""
    devices, _, window, _ = problem.shape
    lowest = 0.5 * problem.traffic.frame_length / (devices * window)
    return min(max(activity, lowest), 0.9 * problem.traffic.highest_activity)


def _first_guess(problem: Problem, unknown: Collection[str]) -> dict[str, float]:
    """Match the received power: half of it noise, unless σ² is known."""
    devices, length, _, _ = problem.shape
    power = problem.power or 1.0
    noise_var = power / 2 if "noise_var" in unknown else problem.noise_var
    if "noise_var" in unknown and problem.access_points > 1:  # that of the quietest one
        by_point = problem.y.reshape(-1, problem.access_points, problem.y.shape[2] // problem.access_points)
        noise_var = float((abs(by_point) ** 2).mean(axis=(0, 2)).min()) / 2 or noise_var
    signal = length * max(power - noise_var, noise_var / 10)
    energies = problem.pilot_energies
    if "gain" in unknown:  # Power cannot tell many weak devices from few strong ones: assume L/8 of them.
        activity = _feasible_activity(problem, length / (8 * devices))
    else:
        activity = _feasible_activity(problem, signal / float(_mean_gain(problem) @ energies))
    gain = signal / float(np.sum((activity if "activity" in unknown else problem.activity) * energies))
    guess = {"noise_var": noise_var, "activity": activity, "gain": gain}
    return {name: guess[name] for name in unknown}


def _maximise(problem: Problem, result: Estimate) -> dict[str, float]:
    """The M step."""
    devices, length, _, antennas = problem.shape
    energies, activity = problem.pilot_energies, np.asarray(result.activity, np.float32)
    channels = result.channels.reshape(devices, -1)
    received = _mean_gain(problem) * energies
    shrink = received / (received + problem.noise_var)
    atoms = delayed(problem.pilots, result.delay, problem.max_delay) if problem.max_delay else problem.pilots
    # EM's σ² = (‖y − Φĥ‖² + σ² · dimensions fitted) / (L T M), solved for σ²: one round does the work of many.
    fitted = np.minimum(shrink @ activity, 0.9 * length)
    misfit = float(np.linalg.norm(problem.y.reshape(length, -1) - atoms @ channels)) ** 2
    noise_var = max(misfit / (antennas * float(np.sum(length - fitted))), problem.rounding_noise)

    entries = antennas * activity.sum(axis=1, dtype=np.float64)
    second_moment = float(np.linalg.norm(channels)) ** 2 + float(entries @ (shrink * noise_var / energies))
    gain = second_moment / max(float(entries.sum()), 1.0)
    return {
        "noise_var": noise_var,
        "activity": _feasible_activity(problem, float(activity.mean(dtype=np.float64))),
        "gain": max(gain, _LOWEST_SNR * noise_var / float(energies.mean())),
    }
