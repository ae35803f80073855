"""Scores, and the metrics that rank by them, against sorting and enumeration."""

from itertools import product

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from msgamp.models.traffic import Traffic
from scipy.special import expit, logsumexp

import msgamp
from campaigns.roc import Histogram
from msgamp import ALGORITHMS, Estimate, Scenario
from msgamp.algorithms.sparsity import frame_log_odds
from msgamp.metrics import METRICS
from msgamp.metrics.ranking import score_counts, top_k

SLOT = Scenario(devices=200, pilot_length=24, window=1, antennas=4, traffic="synchronous", active_count=12)


def scored(score):
    return Estimate(channels=np.zeros(1), activity=np.zeros(score.shape), score=score)


@given(st.integers(0, 1000))
def test_top_k_equals_a_sort(trial):
    draw = Scenario(devices=15, pilot_length=3, window=7, activity=(0.2, 0.2)).draw(0, trial)
    score = np.random.default_rng(trial).normal(size=(15, 7)) + draw.support
    misses = sum(
        np.count_nonzero(~active[np.argsort(-column)[: active.sum()]])
        for column, active in zip(score.T, draw.support.T, strict=True)
    )
    assert top_k(draw, scored(score)) == {"top_k_misses": misses, "inexact": misses > 0, "ranked": 1}


def test_ties_are_broken_at_random_and_activity_stands_in_for_a_score():
    draws = [SLOT.draw(0, trial) for trial in range(300)]
    blank = Estimate(channels=np.zeros(1), activity=np.zeros((200, 1)))
    assert np.mean([top_k(draw, blank)["top_k_misses"] for draw in draws]) == pytest.approx(12 * 188 / 200, abs=0.15)
    assert top_k(draws[0], blank.replace(activity=0.5 + 1e-7 * draws[0].support))["top_k_misses"] == 0


@pytest.mark.parametrize("form", [lambda x: x, lambda x: 40 * x - 90, np.exp, lambda x: 1e-12 * x.clip(0)])
def test_the_histograms_give_what_sorted_scores_do(form):
    draws, rng = [SLOT.draw(0, trial) for trial in range(1500)], np.random.default_rng(0)
    scores = [form(rng.normal(size=(200, 1)) + 3.5 * draw.support) for draw in draws]
    counts = [score_counts(draw, scored(score))["score_counts"] for draw, score in zip(draws, scores, strict=True)]
    whole = Histogram.of(range(1500), counts)
    parts = Histogram.of(range(7), counts[:7]) + Histogram.of(range(7, 1500), counts[7:])
    assert np.array_equal(parts.counts, whole.counts)
    pooled, active = np.concatenate(scores), np.concatenate([draw.support for draw in draws])
    silent, on = np.sort(pooled[~active]), np.sort(pooled[active])
    false_alarm, missed = 1 - np.searchsorted(silent, on) / len(silent), np.arange(len(on)) / len(on)
    expected = {
        "equal_error": missed[abs(false_alarm - missed).argmin()],
        "missed_at_pfa": missed[(false_alarm <= 1e-3).argmax()],
    }
    for name, value in expected.items():
        found = whole.read(METRICS[name], {"target_pfa": 1e-3}, 1)
        assert found.value == pytest.approx(value, rel=0.02)
        assert found.low < found.value < found.high < 1.2 * found.value


@pytest.mark.parametrize("strength", [1, 300])
def test_frame_log_odds_equal_enumeration(strength):
    traffic, window = Traffic("asynchronous", 3, 2), 6
    evidence, rho = strength * np.random.default_rng(0).normal(size=(1, window)), np.array([0.2])
    rate, starts, weights, covers = traffic.start_probability(rho)[0], np.arange(-4, window), [], []
    for chosen in product([False, True], repeat=len(starts)):
        if (np.diff(some := starts[list(chosen)]) >= 5).all():
            ages = np.arange(window) - some[:, None]
            covers.append(cover := ((ages >= 0) & (ages < 3)).any(axis=0))
            free = window - ((ages >= 0) & (ages < 5)).sum()
            weights.append(len(some) * np.log(rate) + free * np.log1p(-rate) + evidence[0, cover].sum())
    weights = np.array(weights)
    expected = [logsumexp(weights[cover]) - logsumexp(weights[~cover]) for cover in np.transpose(covers)]
    assert frame_log_odds(evidence, rho, traffic)[0] == pytest.approx(expected)


@pytest.mark.parametrize("algo", ALGORITHMS)
@pytest.mark.parametrize("scenario", [SLOT, Scenario(devices=40, pilot_length=16, window=32, antennas=4)])
def test_every_algorithm_ranks_and_does_not_saturate(algo, scenario):
    draw = scenario.draw(1)
    problem, support = draw.problem(15), draw.support
    known = {"activity": problem.activity, "traffic": scenario.traffic, "support": support}
    known |= {"spare": 3} if algo == "clmp" else {}
    result = msgamp.estimate(problem.y, problem.pilots, problem.noise_var, algo, iterations=30, **known)
    assert result.score.shape == support.shape
    assert top_k(draw, result)["top_k_misses"] <= 0.2 * support.sum()
    if algo not in ("genie", "box"):
        assert np.isfinite(result.score).all()
        # The sampler averages probabilities, so its log-odds end at the range of a float, 690.
        is_certain = (result.score[support] > 690).all() and algo.startswith("gibbs")
        assert is_certain or len(np.unique(result.score[support])) >= len(draw.senders) - 2
    if algo in ("gamp", "hygamp", "arbp", "vamp", "mmv_amp"):
        assert expit(result.score) == pytest.approx(result.activity, abs=1e-3)
