"""Markov traffic against enumeration and against its transition probabilities."""

import itertools

import numpy as np
import pytest
from scipy.special import logsumexp

import msgamp
from campaigns import ConfigError
from tests.support import quietly

pytestmark = pytest.mark.usefixtures("without_mlflow")


@pytest.mark.parametrize(("stay", "strength"), [(0.75, 2), (0.05, 2), (0.99, 300)])
def test_the_prior_equals_enumeration(stay, strength):
    rho = 0.2
    start = rho * (1 - stay) / (1 - rho)
    llr = strength * np.random.default_rng(0).normal(size=5)
    states = np.array(list(itertools.product((0, 1), repeat=5)))
    transitions = np.log([[1 - start, start], [1 - stay, stay]])
    weights = (
        np.log([1 - rho, rho])[states[:, 0]] + transitions[states[:, :-1], states[:, 1:]].sum(axis=1) + states @ llr
    )
    exact = [logsumexp(weights[on == 1]) - logsumexp(weights[on == 0]) for on in states.T]
    prior = msgamp.MarkovTraffic(stay=stay).prior_log_odds(llr[None], np.array([rho]))
    assert prior[0] + llr == pytest.approx(exact)


def test_the_chain_is_stationary_and_stays_as_told():
    scenario = msgamp.Scenario(
        traffic=msgamp.MarkovTraffic(stay=0.6), devices=20_000, pilot_length=2, window=6, antennas=1, activity=0.2
    )
    support = scenario.draw().support
    assert support.mean(axis=0) == pytest.approx(0.2, abs=0.012)
    assert support[:, 1:][support[:, :-1]].mean() == pytest.approx(0.6, abs=0.014)


def test_the_prior_helps_the_algorithms_that_take_it(folder):
    grid = (
        "scenario=markov",
        "N=100",
        "L=30",
        "snr=0",
        "stay_probability=0.9",
        "prior=matched,independent",
        "trials=30",
    )
    nmse = quietly(*grid, "algo=ep,hygamp,vamp,mmv_amp").pivot(index="algo", columns="prior", values="nmse_db")
    gains = nmse["independent"] - nmse["matched"]
    assert gains["mmv_amp"] == 0
    assert (gains.drop("mmv_amp") > 1).all()


@pytest.mark.parametrize(
    ("words", "message"),
    [
        ("stay_probability=0.5", "needs traffic=markov"),
        ("prior=independent", "needs traffic with correlated activity"),
        ("traffic=markov stay_probability=0.1 rho=0.6", "below 0.5263"),
    ],
)
def test_keys_that_do_not_fit_are_refused(folder, words, message):
    with pytest.raises(ConfigError, match=message):
        quietly(*words.split())


@pytest.mark.parametrize("algo", ["ep", "hygamp", "vamp"])
@pytest.mark.parametrize("stay", [0.2, 0.9])
def test_an_unknown_stay_probability_is_learned(algo, stay):
    scenario = msgamp.Scenario(
        traffic=msgamp.MarkovTraffic(stay=stay), devices=100, window=12, antennas=4, activity=0.1
    )
    draw = scenario.draw()
    support = draw.support
    unknown = msgamp.MarkovTraffic(stay=None)
    result = msgamp.estimate(draw.problem(10).y, draw.pilots, 0.1, algo, traffic=unknown, activity=0.1)
    assert result.learned["stay_probability"] == pytest.approx(support[:, 1:][support[:, :-1]].mean(), abs=0.04)
