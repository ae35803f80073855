"""Event-driven traffic against direct integration, and the keys that go with it."""

import itertools

import numpy as np
import pytest
from scipy.special import expit, logsumexp

import msgamp
from campaigns import ConfigError, training_batches
from msgamp.metrics import METRICS, score
from tests.support import quietly

pytestmark = pytest.mark.usefixtures("without_mlflow")

POSITIONS = np.array([[0, 0], [1, 0], [0, -1.5], [3, 2], [-4, 1], [3.5, 3]])


def wake(distance):
    return 0.9 * np.exp(-(distance**2) / 4)


def exact_prior(counts, background, radius=5):
    """Return all activities, and the probability of each. The events' places are integrated on a square grid."""
    axis = np.linspace(-radius, radius, 41)
    places = np.array([point for point in itertools.product(axis, axis) if np.hypot(*point) <= radius])
    unwoken = 1 - wake(np.linalg.norm(places[:, None] - POSITIONS, axis=2))
    states = np.array(list(itertools.product((False, True), repeat=len(POSITIONS))))
    # First the probability that at least the devices outside a set are silent, and then inclusion and exclusion.
    of_one_event = np.where(states[:, None], 1, unwoken).prod(axis=2).mean(axis=1)
    within = (1 - background) ** (~states).sum(axis=1) * np.polynomial.polynomial.polyval(of_one_event, counts)
    is_subset = (states[:, None] >= states).all(axis=2)
    signs = (-1.0) ** (states.sum(axis=1)[:, None] - states.sum(axis=1))
    return states, (is_subset * signs) @ within


def traffic(**fields):
    return msgamp.EventTraffic(positions=POSITIONS, radius=5, wake=wake, background=0.01, **fields)


def test_draws_and_marginals_follow_the_model():
    events = traffic(events=3, mean_events=1)
    states, probabilities = exact_prior(np.array([1, 1, 0.5, np.e - 2.5]) / np.e, 0.01)
    assert events.own_activity() == pytest.approx(probabilities @ states, rel=0.03)

    rng = np.random.default_rng(0)
    draws = 6000
    numbers = [(32 >> events.draw(rng, None, 1)[:, 0]).sum() for _ in range(draws)]
    deviations = (np.bincount(numbers, minlength=64) - draws * probabilities) / np.sqrt(draws * probabilities + 1)
    assert abs(deviations).max() < 4


@pytest.mark.parametrize(("events", "tolerance"), [(1, 0.01), (2, 0.1)])
def test_the_prior_is_exact_for_one_event_and_close_for_two(events, tolerance):
    llr = np.array([4.0, 0, -1, 5, -3, 0.5])
    states, probabilities = exact_prior(np.arange(events + 1) == events, 0.01)
    weights = np.log(probabilities) + states @ llr
    exact = np.exp(weights - logsumexp(weights)) @ states
    prior = traffic(events=events).prior_log_odds(llr[:, None], None)[:, 0]
    assert expit(prior + llr) == pytest.approx(exact, abs=tolerance)


def test_positions_reach_the_receiver_and_may_be_fixed():
    def positions(trial, **fields):
        scenario = msgamp.Scenario(traffic=msgamp.EventTraffic(**fields), window=1)
        return scenario.draw(trial=trial).problem(0).side_info["positions"]

    assert np.mean(np.hypot(*positions(0).T) ** 2) == pytest.approx(40**2 / 2, rel=0.15)
    assert not np.array_equal(positions(0), positions(1))
    assert np.array_equal(positions(0, fixed_positions=True), positions(1, fixed_positions=True))


@pytest.mark.slow
def test_the_prior_helps_on_the_same_draws(folder):
    grid = ("scenario=alarms", "N=80", "L=6", "M=8", "algo=ep,hygamp,vamp,covariance", "prior=matched,independent")
    cells = quietly(*grid, "trials=150")
    missed = cells.pivot(index="algo", columns="prior", values="missed_top_k")
    ratios = missed["matched"] / missed["independent"]
    assert ratios["covariance"] == 1
    assert (ratios.drop("covariance") < 0.9).all()
    active = next(training_batches("scenario=alarms", "L=2", "M=1", size=1000))["active"]
    assert cells["rho"].tolist() == pytest.approx([active.mean()] * 8, abs=0.008)


def test_received_snr_is_that_of_each_draw():
    scenario = msgamp.Scenario(traffic="synchronous", window=1, activity=0.005, snr_reference="received")
    draws = [scenario.draw(trial=trial) for trial in range(8)]
    assert {len(draw.senders) > 0 for draw in draws} == {False, True}
    for draw in draws:
        problem = draw.problem(snr=20)
        assert problem.noise_var == pytest.approx((np.mean(abs(draw.signal) ** 2) or 1) / 100, rel=1e-5)
        assert problem.y - draw.signal == pytest.approx(problem.noise_var**0.5 * draw.noise, abs=1e-6)


def test_f1_and_the_nmse_of_a_trial():
    draw = msgamp.Scenario(traffic="synchronous", window=1, active_count=4).draw()
    declared = draw.support.astype(float)
    declared[draw.senders[0]] = 0
    declared[np.flatnonzero(~draw.support)[:2]] = 1
    estimate = msgamp.Estimate(activity=declared, channels=0.9 * draw.channels)
    row = score(draw, estimate, 0.5, [METRICS["f1"], METRICS["nmse_mean_db"]])
    precision, recall = 3 / 5, 3 / 4
    assert row["f1_of_trial"] == pytest.approx(2 / (1 / precision + 1 / recall))
    assert row["nmse_of_trial"] == pytest.approx(0.01, rel=1e-4)


def test_users_keep_the_names_of_newer_parts(folder):
    def f1(draw, estimate):
        return 7

    def gibbs(problem):
        return msgamp.Estimate(activity=np.zeros((problem.shape[0], 1)))

    cell = quietly("scenario=events", "N=40", algo=gibbs, metrics=f1, trials=3).iloc[0]
    assert (cell["f1"], cell["missed"]) == (7, 1)


@pytest.mark.parametrize(
    ("words", "message"),
    [
        ("scenario=events rho=0.2", "traffic other than events"),
        ("scenario=events K=5", "needs traffic=synchronous"),
        ("scenario=events prior=learned", "no parameter to learn"),
        ("scenario=events sampling=importance", "snr_reference=device"),
        ("scenario=link_budget snr_reference=received", "tx_power_dbm=null"),
        ("wake=gaussian", "needs traffic=events"),
    ],
)
def test_keys_that_do_not_fit_are_refused(folder, words, message):
    with pytest.raises(ConfigError, match=message):
        quietly(*words.split(), trials=1)


@pytest.mark.parametrize(
    ("fields", "message"),
    [
        ({"positions": POSITIONS, "radius": 4}, "within radius=4"),
        ({"positions": POSITIONS.T}, r"shape \(N, 2\)"),
        ({"positions": POSITIONS[:5]}, "5 devices, but there are N=6"),
        ({"positions": POSITIONS, "wake": lambda distance: distance}, "probability from 0 to 1"),
        ({}, "pass positions="),
    ],
)
def test_wrong_fields_are_refused(fields, message):
    with pytest.raises(ValueError, match=message):
        msgamp.estimate(np.ones((3, 1)), np.ones((3, 6)), 1.0, "ep", traffic=msgamp.EventTraffic(**fields))
