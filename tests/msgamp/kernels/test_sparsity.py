import numba
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from msgamp.models.traffic import Traffic
from scipy.special import expit

from msgamp import Problem
from msgamp.algorithms.sparsity import SparsityUpdate
from msgamp.kernels import elementary
from msgamp.kernels.frames import DROPPED_ODDS
from tests import reference


def frame_update(evidence, rho, length, guard):
    devices, window = evidence.shape
    problem = Problem(
        y=np.zeros((length, window, 1)),
        pilots=np.ones((length, devices)),
        noise_var=1.0,
        activity=np.full(devices, rho),
        gain=np.ones(devices),
        traffic=Traffic("asynchronous", length, guard),
    )
    llr, activity = np.array(evidence[:, None, :], np.float32, order="C"), np.empty(evidence.shape, np.float32)
    SparsityUpdate("frame", problem)(np.arange(devices), llr, np.empty_like(llr), activity)
    return activity


def bound(window, rho, length, guard):
    """The documented one, plus float32 rounding."""
    return (window + length + guard) * reference.start_probability(rho, length, guard) * DROPPED_ODDS + 3e-6


@given(
    length=st.integers(1, 4),
    guard=st.integers(1, 3),
    window=st.integers(4, 8),
    rho=st.floats(0.001, 0.24),
    scale=st.sampled_from([0.0, 1.0, 5.0, 1e5]),
    seed=st.integers(0, 1000),
)
def test_frame_update_against_enumeration(length, guard, window, rho, scale, seed):
    evidence = (scale * np.random.default_rng(seed).standard_normal((1, window))).astype(np.float32).astype(float)
    expected = reference.enumerated_activity(evidence[0], rho, length, guard)
    assert reference.frame_activity(evidence, np.array([rho]), length, guard)[0] == pytest.approx(expected, abs=1e-9)
    assert frame_update(evidence, rho, length, guard)[0] == pytest.approx(
        expected, abs=bound(window, rho, length, guard)
    )


@pytest.mark.parametrize("strength", [0.3, 2, 20, 1e5, 1e9])
@pytest.mark.parametrize(("window", "rho"), [(96, 0.03), (97, 0.6), (1500, 0.3)])
def test_frame_update_at_full_size(strength, window, rho):
    rng = np.random.default_rng(0)
    active = np.zeros((30, window))
    for device, start in Traffic("asynchronous", 32).draw(rng, np.full(30, 0.3), window):
        active[device, max(start, 0) : start + 32] = 1
    evidence = rng.exponential(1 + strength * active) * strength / (1 + strength) - np.log1p(strength)
    evidence = evidence.astype(np.float32).astype(float)
    expected = reference.frame_activity(evidence, np.full(30, rho), 32, 1)
    rounding = 1e-15 * window * strength  # of float64 sums of the evidence, in both
    assert np.abs(frame_update(evidence, rho, 32, 1) - expected).max() < bound(window, rho, 32, 1) + 10 * rounding


@pytest.mark.parametrize("rho", [1e-6, 0.03, 0.9])
def test_without_evidence_the_activity_is_the_prior(rho):
    assert frame_update(np.zeros((1, 96)), rho, 32, 1) == pytest.approx(rho, rel=1e-4)


def applied(function, values):
    return numba.njit(lambda xs: np.array([function(x) for x in xs]))(values)


def test_polynomials_meet_their_stated_errors():
    x = np.linspace(-80, 80, 200_001, dtype=np.float32)
    assert np.abs(applied(elementary.exp, x) / np.exp(x.astype(float)) - 1).max() < 1e-5
    assert np.abs(applied(elementary.logistic, x) - expit(x.astype(float))).max() < 3e-7
    positive = np.exp(x)
    exact = np.log(positive.astype(float))
    assert (np.abs(applied(elementary.log, positive) - exact) < 3e-7 * np.maximum(1, np.abs(exact))).all()
