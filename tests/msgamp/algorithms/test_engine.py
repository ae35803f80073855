import itertools
from dataclasses import replace

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.special import expit, logit

import msgamp
from msgamp import Scenario
from msgamp.algorithms.engine import pass_messages
from msgamp.algorithms.genie import genie
from msgamp.algorithms.schedulers import SCHEDULERS, Beliefs
from msgamp.kernels import state
from msgamp.metrics import score
from msgamp.problem import Recorder
from tests import reference

SMALL = Scenario(devices=45, pilot_length=16, window=37, antennas=3, activity=(0.03, 0.07), guard=2, gain_spread_db=6)


def run(problem, scheduler="parallel", sparsity="frame", damping="adaptive", iterations=10, tolerance=0, **more):
    return pass_messages(
        problem,
        scheduler=scheduler,
        sparsity=sparsity,
        damping=damping,
        iterations=iterations,
        tolerance=tolerance,
        **more,
    )


def distance(a, b):
    return np.linalg.norm(a - b) / np.linalg.norm(b)


def nmse_db(estimator, scenario, snr, trials, column="error"):
    rows = []
    for trial in range(trials):
        truth = scenario.draw(3, trial)
        rows.append(score(truth, estimator(truth.problem(snr, oracle=True)), 0.9))
    assert not any(row["diverged"] for row in rows)
    return 10 * np.log10(sum(row[column] for row in rows) / sum(row["energy"] for row in rows))


@pytest.mark.parametrize("pilots", ["unit_modulus", "gaussian"])
@pytest.mark.parametrize("damping", [0.5, "adaptive"])
@pytest.mark.parametrize(
    ("scheduler", "sparsity"),
    [
        *((scheduler, "frame") for scheduler in SCHEDULERS),
        *(("parallel", sparsity) for sparsity in ("none", "antenna", "window", "oracle")),
        ("arbp", "oracle"),
    ],
)
def test_kernels_match_the_float64_transcription(scheduler, sparsity, damping, pilots):
    problem = replace(SMALL, pilots=pilots).draw(0, 1).problem(5, oracle=True)
    expected, updates = reference.run(problem, scheduler, sparsity, damping, 4)
    result = run(problem, scheduler, sparsity, damping, 4)
    # The rows that the kernels leave at zero account for most of this; see the next test.
    assert distance(result.channels, expected.h) < 1e-3
    assert np.abs(result.activity - expected.activity).max() < 5e-3
    assert (result.iterations, result.node_updates) == (4, updates)


@pytest.mark.parametrize("pilots", ["unit_modulus", "gaussian"])
@pytest.mark.parametrize(
    ("scheduler", "sparsity"),
    [("parallel", "none"), ("parallel", "window"), ("parallel", "oracle"), ("aud", "frame"), ("arbp", "frame")],
)
def test_access_points_match_the_float64_transcription(scheduler, sparsity, pilots):
    scenario = replace(SMALL, pilots=pilots, access_points=3, antennas=2, path_loss_exponent=2, shadowing_db=4)
    problem = scenario.draw(0, 1).problem(-5, oracle=True)
    expected, _ = reference.run(problem, scheduler, sparsity, "adaptive", 4)
    result = run(problem, scheduler, sparsity, iterations=4)
    assert distance(result.channels, expected.h) < 1e-3
    assert np.abs(result.activity - expected.activity).max() < 5e-3


def test_a_step_that_overshoots_far_is_rejected_between_passes():
    problem = Scenario(devices=1500, pilot_length=12, window=24, activity=(0.002, 0.002)).draw(0, 1).problem(10)
    expected, _ = reference.run(problem, "arbp", "frame", "adaptive", 5)
    assert expected.rejected > 0
    assert distance(run(problem, "arbp", iterations=5).channels, expected.h) < 1e-3


@pytest.mark.parametrize("scheduler", ["aud", "arbp"])
def test_a_rejected_step_is_not_taken_for_convergence(scheduler):
    crowded = Scenario(
        devices=1000, pilot_length=64, window=1, antennas=64, activity=(0.075, 0.075), traffic="synchronous"
    )
    problem = crowded.draw(0, 0).problem(0)
    stopping, unstopped = (run(problem, scheduler, iterations=8, tolerance=each) for each in (1e-4, 0))
    assert stopping.iterations == 8
    assert np.array_equal(stopping.channels, unstopped.channels)


@pytest.mark.parametrize("traffic", ["asynchronous", "synchronous"])
def test_skipped_rows_stay_within_their_bound(traffic, monkeypatch):
    problem = replace(SMALL, traffic=traffic).draw(0, 1).problem(5)
    exact, _ = reference.run(problem, "parallel", "frame", 1.0, 2)
    result = run(problem, damping=1.0, iterations=2)
    skipped = ~result.channels.any(axis=(1, 2))
    assert skipped.any()
    lost = (abs(exact.h[skipped]) ** 2 * SMALL.pilot_length).sum()
    assert lost < state.NEGLIGIBLE * SMALL.pilot_length * (exact.qp.min() + problem.noise_var)
    monkeypatch.setattr(state, "NEGLIGIBLE", 0.0)
    assert distance(run(problem, damping=1.0, iterations=2).channels, exact.h) < 1e-5


@pytest.mark.parametrize("pilots", ["unit_modulus", "unit_norm", "qpsk", "gaussian"])
def test_undamped_parallel_gamp_is_algorithm_1(pilots):
    problem = Scenario(pilots=pilots, window=32).draw(0, 2).problem(8)
    result = run(problem, sparsity="none", damping=1.0, iterations=6)
    assert distance(result.channels, reference.printed_gamp(problem, 6)) < 2e-5


@pytest.mark.parametrize("scheduler", ["aud", "rbp", "arbp"])
def test_each_block_can_count_as_an_iteration(scheduler):
    problem = Scenario().draw(0, 0).problem(10)
    expected, updates = reference.run(problem, scheduler, "frame", 0.6, 10, "step")
    result = run(problem, scheduler, damping=0.6, iteration_unit="step")
    assert distance(result.channels, expected.h) < 1e-3
    assert result.node_updates == updates
    if scheduler == "arbp":
        assert result.channels.any(axis=(1, 2)).sum() == 9


@pytest.mark.parametrize(
    ("name", "detected", "expected"),
    [
        ("parallel", [3], ["all", "all"]),
        ("aud", [3, 7, 20], [[[3, 7, 20], [7, 20], [20]], "all"]),
        ("aud", [], [[], "all"]),
        ("rbp", [], [[[7, 50, 20], [50, 20], [20]], "all"]),
        ("arbp", [3, 7, 20], [[[7], [20], [3]], "all"]),
        ("sequential", [], [[[n] for n in [7, 50, 20, 3, *(n for n in range(60) if n not in (7, 50, 20, 3))]]] * 2),
    ],
)
def test_order_of_blocks(name, detected, expected):
    residuals = np.zeros(60)
    residuals[[7, 50, 20, 3]] = 4, 3, 2, 1
    flags = np.isin(np.arange(60), detected)
    passes = SCHEDULERS[name](Beliefs(everyone=np.arange(60), activity=flags, detected=flags, residuals=residuals))
    seen = [[block.tolist() for block in blocks] for blocks in itertools.islice(passes, 4)]
    assert seen == [[list(range(60))] if blocks == "all" else blocks for blocks in expected] * 2


def test_an_empty_group_costs_no_iteration():
    problem = Scenario(activity=(1e-9, 1e-9)).draw().problem(10)
    result = run(problem, "arbp")
    assert result.node_updates == 1280
    assert not result.active.any()


def test_the_stop_rule_waits_for_an_update_of_everyone():
    problem = Scenario().draw().problem(10)
    stopped = run(problem, "arbp", iterations=60, tolerance=1e-4)
    assert stopped.iterations < 60
    assert stopped.iterations % 2 == 1
    before, earlier = (run(problem, "arbp", iterations=stopped.iterations - k).channels for k in (1, 2))

    def change(new, old):
        return np.mean([distance(old[..., m], new[..., m]) for m in range(2)])

    assert change(stopped.channels, before) < 1e-4
    assert change(earlier, run(problem, "arbp", iterations=stopped.iterations - 3).channels) > 1e-4
    assert run(problem, "sequential", iterations=60, tolerance=1e-4).iterations < 60


class FirstDevice(Recorder):
    def __init__(self):
        self.devices = np.arange(1)
        self.points = []

    def __call__(self, rows, *cost):
        self.record([rows(self.devices)], [cost])

    def record(self, history, costs):
        self.points += [(rows.tobytes(), cost) for rows, cost in zip(history, costs, strict=True)]


@pytest.mark.parametrize("unit", ["pass", "step"])
@pytest.mark.parametrize("name", SCHEDULERS)
@pytest.mark.parametrize(
    "scenario",
    [
        SMALL,
        replace(SMALL, devices=140, activity=(0.01, 0.02), pilots="gaussian"),  # more than the group of `ranked`
        replace(SMALL, activity=(1e-9, 1e-9)),
        replace(SMALL, devices=1, activity=(0.45, 0.45)),
        replace(SMALL, devices=3, activity=(0.9, 0.9), traffic="synchronous"),
        replace(SMALL, traffic="synchronous", parts=[msgamp.ADC(2)]),
        replace(SMALL, traffic="markov", window=6),
    ],
    ids=["small", "many", "silent", "alone", "all active", "quantised", "markov"],
)
def test_a_compiled_scheduler_gives_the_same_bits_as_its_generator(scenario, name, unit):
    def outcome(scheduler, problem, traced, names_devices=False):
        recorder = FirstDevice()
        if traced:
            problem = replace(problem, observe=recorder if names_devices else recorder.__call__)
        result = run(problem, scheduler, iterations=25, tolerance=1e-2, iteration_unit=unit)
        cost = (result.iterations, result.node_updates, result.flops)
        return result.channels.tobytes(), result.activity.tobytes(), cost, recorder.points

    for trial in range(3):
        problem = scenario.draw(0, trial).problem(5)
        expected = outcome(SCHEDULERS[name], problem, traced=True)
        assert outcome(name, problem, traced=True) == expected
        assert outcome(name, problem, traced=True, names_devices=True) == expected
        assert outcome(name, problem, traced=False)[:3] == expected[:3]


def test_a_long_window_matches_the_transcription_although_most_intervals_are_skipped():
    problem = replace(SMALL, window=500, activity=(0.01, 0.02)).draw(0, 1).problem(15)
    expected, updates = reference.run(problem, "arbp", "frame", "adaptive", 6)
    result = run(problem, "arbp", iterations=6)
    assert distance(result.channels, expected.h) < 1e-4
    assert result.node_updates == updates


def test_plug_ins_take_the_same_path_as_the_built_in_parts():
    def antenna(llr, devices, problem):
        return expit(logit(problem.activity[devices])[:, None] + llr.sum(axis=2))

    def arbp(beliefs):
        while True:
            yield [[int(n)] for n in beliefs.by_residual(np.flatnonzero(beliefs.detected))]
            yield [range(len(beliefs.everyone))]

    problem = SMALL.draw().problem(5)
    own, built_in = run(problem, arbp, antenna), run(problem, "arbp", "antenna")
    assert distance(own.channels, built_in.channels) < 1e-4
    assert own.node_updates == built_in.node_updates


@pytest.mark.parametrize("blocks", [[[45]], [[-1]], [[2, 2]], [[0.5]], [3, 4], [[[1]]]])
def test_a_scheduler_cannot_reach_outside_the_arrays(blocks):
    with pytest.raises(ValueError, match="scheduler"):
        run(SMALL.draw().problem(5), lambda beliefs: iter([blocks]))


@pytest.mark.slow
@given(
    devices=st.integers(1, 70),
    length=st.integers(1, 9),
    extra=st.integers(0, 9),
    antennas=st.integers(1, 3),
    snr=st.floats(-40, 100),
    rho=st.floats(1e-4, 0.45),
    traffic=st.sampled_from(["asynchronous", "synchronous"]),
    pilots=st.sampled_from(["unit_modulus", "gaussian"]),
)
def test_any_shape_gives_finite_answers(devices, length, extra, antennas, snr, rho, traffic, pilots):
    scenario = Scenario(
        devices=devices,
        pilot_length=length,
        window=length + extra,
        antennas=antennas,
        activity=(rho, rho),
        traffic=traffic,
        pilots=pilots,
    )
    truth = scenario.draw()
    problem = truth.problem(snr)
    for algo in msgamp.ALGORITHMS:
        result = msgamp.estimate(
            problem.y, problem.pilots, problem.noise_var, algo, activity=rho, traffic=traffic, support=truth.support
        )
        assert result.channels.shape == truth.channels.shape
        assert np.isfinite(result.channels).all(), algo
        assert ((result.activity >= 0) & (result.activity <= 1)).all(), algo


@pytest.mark.parametrize("scheduler", ["parallel", "aud", "rbp", "arbp"])
@pytest.mark.parametrize(
    ("changes", "snr"),
    [({}, -20), ({}, 60), ({"antennas": 1}, 60), ({"activity": (0.3, 0.3)}, 60), ({"gain_spread_db": 40}, 30)],
)
def test_adaptive_damping_is_better_than_nothing_at_the_extremes(scheduler, changes, snr):
    assert nmse_db(lambda problem: run(problem, scheduler), Scenario(**changes), snr, 6, "error_all") < 0


@pytest.mark.parametrize(
    ("scheduler", "scenario", "snr", "iterations", "trials", "gap"),
    [
        ("arbp", Scenario(), 0, 10, 60, 0.05),
        ("arbp", Scenario(), 10, 10, 60, 0.05),
        ("aud", Scenario(), 10, 10, 60, 0.05),
        ("arbp", Scenario(), 40, 40, 20, 0.1),
        ("parallel", Scenario(devices=5000, activity=(5e-4, 1e-3)), 10, 20, 2, 0.1),
    ],
)
def test_it_reaches_the_genie_bound(scheduler, scenario, snr, iterations, trials, gap):
    reached = nmse_db(lambda problem: run(problem, scheduler, iterations=iterations), scenario, snr, trials)
    assert reached - nmse_db(genie, scenario, snr, trials) < gap


def test_a_run_leaves_nothing_behind_for_the_next():
    first, other = SMALL.draw(0, 0).problem(5), SMALL.draw(0, 1).problem(30)
    before = run(first, "aud")
    kept = before.channels.copy(), before.activity.copy()
    run(replace(other, y=other.y * np.nan), "aud")
    after = run(first, "aud")
    for result in (before, after):
        assert np.array_equal(result.channels, kept[0])
        assert np.array_equal(result.activity, kept[1])
