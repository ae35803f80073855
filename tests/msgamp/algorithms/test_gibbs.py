"""The Gibbs sampler against the exact posterior, by enumeration in float64."""

import itertools
from dataclasses import dataclass

import numpy as np
import pytest
from scipy.special import logsumexp

import analysis
import msgamp
from tests.msgamp import test_events
from tests.support import quietly

RHO = 0.3


def exact(problem, supports, log_priors):
    """Return the posterior activity (N, T) and mean channels, given all `supports` (·, N, T) with their priors."""
    devices, _, _, columns = problem.shape
    count = problem.dictionary.atoms_per_device
    atoms = problem.dictionary.atoms(problem.pilots).astype(complex)
    gain = problem.gain.reshape(devices, -1).repeat(columns // problem.access_points, axis=1)
    weights, activities, means = [], [], []
    for choice in itertools.product(range(count), repeat=devices):
        sent = atoms[:, np.arange(devices) * count + choice]
        variances = (supports[..., None] * gain[:, None]).transpose(0, 2, 3, 1)  # (·, T, M, N)
        covariances = (sent * variances[..., None, :]) @ sent.conj().T + problem.noise_var * np.eye(len(sent))
        y = problem.y.transpose(1, 2, 0)[..., None].astype(complex)
        whitened = np.linalg.solve(covariances, y)
        fit = (y.conj() * whitened).real.sum(axis=(3, 4)) + np.linalg.slogdet(covariances)[1]
        weights.append(log_priors - fit.sum(axis=(1, 2)))
        activities.append(supports)
        means.append((variances * (sent.conj().T @ whitened)[..., 0]).transpose(0, 3, 1, 2))
    weights = np.concatenate(weights)
    posterior = np.exp(weights - logsumexp(weights))
    return np.tensordot(posterior, np.concatenate(activities), 1), np.tensordot(posterior, np.concatenate(means), 1)


def independent_devices(devices, paths):
    """Return all supports in which each device takes one of `paths`, a dictionary of their probabilities."""
    combinations = list(itertools.product(paths, repeat=devices))
    return np.array(combinations, bool), np.log([[paths[path] for path in each] for each in combinations]).sum(axis=1)


def markov_paths(stay, slots=3):
    start = RHO * (1 - stay) / (1 - RHO)
    step = np.array([[1 - start, start], [1 - stay, stay]])
    paths = itertools.product((0, 1), repeat=slots)
    return {path: [1 - RHO, RHO][path[0]] * step[path[:-1], path[1:]].prod() for path in paths}


def frame_paths(window=4, length=2, guard=2):
    """Return the windows of a device after a long past, by following its rule one interval at a time."""
    q = 1 / (length / RHO - length - guard + 1)
    histories = {((), ()): 1.0}  # (the latest intervals, those that are already decided)
    for _ in range(200):
        later = {}
        for (past, decided), chance in histories.items():
            options = [(decided, 1)] if decided else [((0,), 1 - q), ((1,) * length + (0,) * guard, q)]
            for coming, weight in options:
                state = ((*past, coming[0])[-window:], coming[1:])
                later[state] = later.get(state, 0) + chance * weight
        histories = later
    paths = {}
    for (past, _), chance in histories.items():
        paths[past] = paths.get(past, 0) + chance
    return paths


@dataclass(frozen=True)
class OnlyLogOdds(msgamp.MarkovTraffic):
    """A user's prior, which has no Markov chains for the sampler."""

    def prior_log_odds(self, llr, activity):
        return super().prior_log_odds(llr, activity)


@dataclass(frozen=True)
class Attracting(msgamp.SynchronousTraffic):
    """An Ising model: each pair of active devices adds 0.8 nats."""

    def prior_log_odds(self, llr, activity):
        return -1.5 + 0.8 * ((llr > 0).sum() - (llr > 0))


def ising():
    supports, _ = independent_devices(5, {(0,): 1, (1,): 1})
    counts = supports.sum(axis=(1, 2))
    return supports, -1.5 * counts + 0.4 * counts * (counts - 1)


def unknown_stay():
    stays = np.linspace(0.005, 0.995, 34)
    of_each = [independent_devices(3, markov_paths(stay)) for stay in stays]
    return of_each[0][0], logsumexp([log_priors for _, log_priors in of_each] + np.log(stays * (1 - stays))[:, None], 0)


def events():
    states, probabilities = test_events.exact_prior(np.array([1, 1, np.e - 2]) / np.e, 0.01)
    return states[:, :, None], np.log(probabilities)


def slot(devices, window=1):
    return lambda: independent_devices(devices, {(0,) * window: 1 - RHO, (1,) * window: RHO})


MARKOV = {"devices": 3, "window": 3, "traffic": msgamp.MarkovTraffic(stay=0.8)}
CASES = {
    "slot": ({"devices": 8, "window": 2, "antennas": 3, "gain_spread_db": 10}, slot(8, 2)),
    "delays": ({"devices": 4, "max_delay": 2}, slot(4)),
    "access points": ({"devices": 5, "max_delay": 1, "access_points": 2, "shadowing_db": 4}, slot(5)),
    "frames": (
        {"devices": 3, "window": 4, "traffic": "asynchronous", "guard": 2, "pilot_length": 2},
        lambda: independent_devices(3, frame_paths()),
    ),
    "markov": (MARKOV, lambda: independent_devices(3, markov_paths(0.8))),
    "unknown stay": (MARKOV, unknown_stay),
    "own prior over time": (
        MARKOV | {"traffic": OnlyLogOdds(stay=0.8)},
        lambda: independent_devices(3, markov_paths(0.8)),
    ),
    "own prior over devices": ({"devices": 5, "traffic": Attracting()}, ising),
    "events": ({"devices": 6, "traffic": test_events.traffic(events=2, mean_events=1)}, events),
}


@pytest.mark.parametrize("case", CASES)
def test_the_sampler_equals_enumeration(case):
    fields, prior = CASES[case]
    usual = {"traffic": "synchronous", "window": 1, "pilot_length": 3, "activity": RHO}
    draw = msgamp.Scenario(**usual | fields).draw(seed=4)
    problem = draw.problem(snr=-2)
    activity, channels = exact(problem, *prior())
    assert ((activity > 0.1) & (activity < 0.9)).any()

    traffic = draw.traffic.with_unknown_parameters() if case == "unknown stay" else draw.traffic
    known = {"activity": draw.activity, "gain": draw.gain, "traffic": traffic, "max_delay": fields.get("max_delay", 0)}
    sweeps = 600 if "own" in case else 6000 if case == "events" else 2000  # hidden variables add variance
    result = msgamp.estimate(problem.y, draw.pilots, problem.noise_var, "gibbs", sweeps=sweeps, **known)
    assert result.activity == pytest.approx(activity, abs=0.03)
    assert np.linalg.norm(result.channels - channels) < 0.06 * np.linalg.norm(channels)
    assert result.extras["chain_disagreement"] < 0.02


@pytest.mark.parametrize("algo", ["gibbs", "gibbs_oracle"])
@pytest.mark.parametrize("snr", [20, 80])
def test_an_easy_slot_gives_the_genies_estimate(algo, snr):
    draw = msgamp.Scenario(traffic="synchronous", window=1, antennas=8, active_count=4, devices=40, max_delay=1).draw()
    problem = draw.problem(snr)
    known = {"traffic": "synchronous", "max_delay": 1, "support": draw.support, "delays": draw.truth["atom"]}
    genie = msgamp.estimate(problem.y, draw.pilots, problem.noise_var, "genie", **known)
    result = msgamp.estimate(problem.y, draw.pilots, problem.noise_var, algo, sweeps=40, **known)
    assert result.channels == pytest.approx(genie.channels, abs=1e-3)
    assert np.array_equal(result.delay[draw.senders], draw.truth["atom"][draw.senders])


def test_chains_in_different_modes_are_reported():
    pilots = np.array([[1, 1, 1], [1, 1, -1]])  # nothing tells the first two devices apart
    y = np.ones((2, 1, 16)) * np.exp(1j * np.arange(16))
    with pytest.warns(UserWarning, match="chains disagree"):
        result = msgamp.estimate(y, pilots, 1e-3, "gibbs", traffic="synchronous", activity=1e-6, chains=12, sweeps=20)
    assert result.extras["chain_disagreement"] > 0.9


def test_a_figure_says_optimal_only_where_that_holds(folder):
    grid = ("traffic=synchronous", "T=1", "algo=gibbs", "trials=6")
    mixing = (*grid, "N=12", "L=6", "rho=0.2", "snr=-5,-3")
    stuck = quietly(*grid, "N=100", "L=12", "M=4", "rho=0.1", "snr=-15,30", "options.sweeps=100", "campaign=stuck")
    assert stuck["warning"].str.contains("chains disagree").tolist() == [False, True]
    assert not quietly(*mixing, "noise_error_db=0,3")["warning"].any()

    def labels(campaign):
        from matplotlib.figure import Figure

        return set(analysis.plot_metric(analysis.gather(campaign), "nmse_db", ax=Figure().gca())["curve"])

    assert labels("stuck") == {"Gibbs (chains disagree)"}
    assert labels("default") == {"Optimal (Gibbs), noise_error_db=0", "Gibbs, noise_error_db=3"}
