"""Expectation-maximisation (EM) of σ², ρ and β around any estimator, which serves as the E step."""

from __future__ import annotations

import warnings
from collections.abc import Callable, Collection, Sequence
from contextlib import ExitStack
from dataclasses import replace

import numpy as np
import scipy

from msgamp._calls.isolation import is_built_in, private_problem
from msgamp._calls.quantised import with_equal_noise
from msgamp._structure.channel_prior import ChannelPrior
from msgamp._support.arrays import real_part
from msgamp._support.types import Array
from msgamp.estimates import Estimate
from msgamp.problem import Estimator, ModelWarning, Problem, ignore, mean_pilot_energies, named

MOST_ROUNDS = 8
#: The rounds end when no parameter changes by more than this factor.
SETTLED = 1.1
#: A function of a list of problems that returns a list of estimates.
ListEstimator = Callable[[list[Problem]], Sequence[Estimate]]
# In a silent window, β would fall until the noise passed for frames. So β‖φ‖²/σ² stays above this.
_LOWEST_SNR = 2.0


def learn(estimator: Estimator, problem: Problem, unknown: Collection[str], learns: Collection[str] = ()) -> Estimate:
    """Learn the `unknown` ones of "noise_var", "activity" and "gain", and return the estimate under those values.

    The problem's own values for them are not used. The costs include all rounds. If the estimator itself `learns`
    all that is unknown, it runs once, from a first guess.
    """
    if not unknown:
        return _run(estimator, problem)
    values = _first_guess(problem, unknown)
    if set(unknown) <= set(learns):
        result = _run(estimator, assuming(problem, values))
        return result.replace(learned=values | result.learned)

    node_updates = 0
    flops = 0.0
    for _ in range(MOST_ROUNDS):
        assumed = replace(assuming(problem, values), observe=ignore)
        result = _run(estimator, assumed)
        node_updates += result.node_updates
        flops += result.flops
        best = _maximise(assumed, result)
        if not best.keys() >= set(unknown):
            raise ValueError(f"learning the noise or the gain needs channels, and {named(estimator)} returns none")
        if not np.isfinite(list(best.values())).all():
            break
        previous = values
        values = {name: best[name] for name in unknown}
        if all(1 / SETTLED < values[name] / previous[name] < SETTLED for name in unknown):
            break

    def observe(rows: Callable[[Array], Array], last_updates: int, last_flops: float) -> None:
        problem.observe(rows, node_updates + last_updates, flops + last_flops)

    result = _run(estimator, replace(assuming(problem, values), observe=observe))
    return result.replace(
        node_updates=node_updates + result.node_updates, flops=flops + result.flops, learned=result.learned | values
    )


def _run(estimator: Estimator, problem: Problem) -> Estimate:
    """Call an estimator. A user's own gets a private copy of the problem."""
    if is_built_in(estimator):
        return with_equal_noise(estimator, problem)
    with private_problem(problem) as private:
        result = problem.dictionary.as_estimate(estimator(private), problem)
    if not isinstance(result, Estimate):
        raise TypeError(f"the estimator {named(estimator)} must return a msgamp.Estimate, not {type(result).__name__}")
    _warn_of_missing_delay(estimator, problem, result)
    return _with_real_activity(result)


def _with_real_activity(result: Estimate) -> Estimate:
    """Return a user's estimate with a real activity, or raise ValueError if that would lose an imaginary part."""
    if not np.iscomplexobj(result.activity):
        return result
    return result.replace(activity=real_part("an estimator's activity", result.activity))


def _warn_of_missing_delay(estimator: Estimator | ListEstimator, problem: Problem, result: Estimate) -> None:
    """Warn if the pilots may be late, but a user's estimate does not say by how much."""
    if "delays" in problem.traits and not result.has_delay:
        warnings.warn(
            f"The estimator {named(estimator)} returns no `delay`, so every device that is late counts as missed. "
            "Return Estimate(delay=...), with the likeliest delay of each device.",
            ModelWarning,
            stacklevel=1,
        )


def run_on_list(estimator: ListEstimator, problems: Sequence[Problem], unknown: Collection[str] = ()) -> list[Estimate]:
    """Call a user's estimator once, on private copies of several problems. It learns what is `unknown` itself."""
    guesses = [_first_guess(problem, unknown) if unknown else {} for problem in problems]
    if unknown:
        problems = [assuming(problem, guess) for problem, guess in zip(problems, guesses, strict=True)]
    with ExitStack() as stack:
        results = estimator([stack.enter_context(private_problem(problem)) for problem in problems])
    if isinstance(results, list | tuple) and len(results) == len(problems):
        results = [each.dictionary.as_estimate(result, each) for each, result in zip(problems, results, strict=True)]
    is_list = isinstance(results, list | tuple) and all(isinstance(result, Estimate) for result in results)
    if not is_list or len(results) != len(problems):
        raise TypeError(
            f"the estimator {named(estimator)} has `batch`, so it must return a list with one msgamp.Estimate for "
            f"each of the {len(problems)} problems that it gets"
        )
    _warn_of_missing_delay(estimator, problems[0], results[0])
    results = [_with_real_activity(result) for result in results]
    return [result.replace(learned=guess | result.learned) for result, guess in zip(results, guesses, strict=True)]


def assuming(problem: Problem, values: dict[str, float]) -> Problem:
    """Return `problem` with these values of the unknown parameters, the same for all devices."""
    return replace(
        problem,
        noise_var=values.get("noise_var", problem.noise_var),
        activity=np.full(len(problem.gain), values["activity"]) if "activity" in values else problem.activity,
        gain=np.full(problem.gain.shape, values["gain"]) if "gain" in values else problem.gain,
        unknown=tuple(values),
    )


def _mean_gain(problem: Problem) -> Array:
    """Return each device's β, averaged over the access points."""
    return problem.gain.reshape(len(problem.gain), -1).mean(axis=1)


def _pilot_energies(problem: Problem) -> Array:
    return mean_pilot_energies(problem.pilots, len(problem.gain))


def _feasible_activity(problem: Problem, activity: float) -> float:
    """Return `activity` within limits. It is at least half a frame per window, so that frames stay possible."""
    devices, _, window, _ = problem.shape
    lowest = 0.5 * problem.traffic.frame_length / (devices * window)
    return min(max(activity, lowest), 0.9 * problem.traffic.highest_activity)


def _first_guess(problem: Problem, unknown: Collection[str]) -> dict[str, float]:
    """Return values that explain the received power, L · mean |y|² = Σ ρβ‖φ‖² + Lσ². An unknown σ² gets half of it."""
    devices, length, _, columns = problem.shape
    power = problem.power or 1.0
    noise_var = problem.noise_var
    if "noise_var" in unknown:
        noise_var = power / 2
        if problem.access_points > 1:  # the quietest one has the least signal
            by_point = problem.y.reshape(-1, problem.access_points, columns // problem.access_points)
            noise_var = float((abs(by_point) ** 2).mean(axis=(0, 2)).min()) / 2 or noise_var

    signal_energy = length * max(power - noise_var, noise_var / 10)
    energies = _pilot_energies(problem)
    if "gain" in unknown:  # the power cannot tell many weak devices from few strong ones, so assume L/8 of them
        activity = _feasible_activity(problem, length / (8 * devices))
    else:
        activity = _feasible_activity(problem, signal_energy / float(_mean_gain(problem) @ energies))
    assumed_activity = activity if "activity" in unknown else problem.activity
    gain = signal_energy / float(np.sum(assumed_activity * energies))
    guess = {"noise_var": noise_var, "activity": activity, "gain": gain}
    return {name: guess[name] for name in unknown}


def _maximise(problem: Problem, result: Estimate) -> dict[str, float]:
    """Take the M step, and return the new values. Without channel estimates, that is only ρ.

    With the activity p, and k = β‖φ‖² / (β‖φ‖² + σ²), an estimate fits D_t = Σ_n k_n p_nt dimensions in interval t:

        ρ = mean p,        σ² = ‖Y − ΦĤ‖² / (M Σ_t (L − D_t)),        β = (‖Ĥ‖² + M Σ p k σ²/‖φ‖²) / (M Σ p).

    This σ² is the fixed point of EM's update σ² ← (‖Y − ΦĤ‖² + σ² M Σ_t D_t) / (LTM), which saves many rounds.
    """
    devices, length, _, antennas = problem.shape
    activity = np.asarray(result.activity, np.float32)
    mean_activity = _feasible_activity(problem, float(activity.mean(dtype=np.float64)))
    if result.channels is None:
        return {"activity": mean_activity}

    energies = _pilot_energies(problem)
    received = _mean_gain(problem) * energies
    k = received / (received + problem.noise_var)
    atoms = problem.dictionary.estimated_atoms(problem.pilots, result)
    if result.channels.ndim == 4:
        fitted = np.einsum("ln,nltm->ltm", atoms, result.channels)
        channel_energy = float(np.linalg.norm(result.channels)) ** 2 / length
        k = _dimensions(problem, received / problem.noise_var, activity.mean(axis=1))
    else:
        fitted = (atoms @ result.channels.reshape(devices, -1)).reshape(problem.y.shape)
        channel_energy = float(np.linalg.norm(result.channels.reshape(devices, -1))) ** 2
    misfit = float(np.linalg.norm((problem.y - fitted).reshape(length, -1))) ** 2
    fitted_dimensions = np.minimum(k @ activity, 0.9 * length)
    noise_var = max(misfit / (antennas * float(np.sum(length - fitted_dimensions))), problem.rounding_noise)

    active_entries = antennas * activity.sum(axis=1, dtype=np.float64)
    second_moment = channel_energy + float(active_entries @ (k * noise_var / energies))
    gain = second_moment / max(float(active_entries.sum()), 1.0)
    lowest_gain = _LOWEST_SNR * noise_var / float(energies.mean())
    return {"noise_var": noise_var, "activity": mean_activity, "gain": max(gain, lowest_gain)}


def _dimensions(problem: Problem, snr: Array, activity: Array) -> Array:
    """Return the k of each device under multipath: the dimensions that its estimate fits at one antenna.

    The devices' directions may together exceed L. Each then keeps only the fraction η of its SNR x, as in the
    large-system limit of the LMMSE estimate: k = Σ_directions ηx / (1 + ηx), where η = 1 − Σ p k / L.
    """
    mode_snr = snr[:, None] * (problem.channel_prior or ChannelPrior()).subcarrier_powers()

    def dimensions(efficiency: float) -> Array:
        return (efficiency * mode_snr / (1 + efficiency * mode_snr)).sum(axis=1)

    def excess(efficiency: float) -> float:
        return float(efficiency - 1 + activity @ dimensions(efficiency) / len(problem.y))

    return dimensions(scipy.optimize.brentq(excess, 0, 1))
