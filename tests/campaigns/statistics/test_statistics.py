from itertools import pairwise

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats

from campaigns._config.overrides import split_overrides
from campaigns._config.plan import make_plan
from campaigns._execution.worker import Batch, run_batch
from campaigns._statistics.stopping import StopRule
from campaigns._statistics.tally import Tally
from campaigns.intervals import Sums, mean, of_metric, paired_difference, rate, ratio_db
from msgamp.metrics import METRICS
from tests.support import TINY

REPEATS = 1500


def coverage(intervals, truth):
    return np.mean([low <= truth <= high for _, low, high in intervals])


def assert_honest_and_tight(intervals, truth):
    """Those without a flag cover at least 92 %, at no more than 1.5 times the width that the values' spread needs."""
    trusted = [interval for interval in intervals if not interval.is_flagged and np.isfinite(interval.low)]
    needed = np.ptp(np.quantile([value for value, _, _ in intervals], [0.025, 0.975]))
    assert len(trusted) > 100
    assert coverage(trusted, truth) >= 0.92
    assert np.median([high - low for _, low, high in trusted]) <= 1.5 * needed


def flagged(intervals):
    return np.mean([interval.is_flagged for interval in intervals])


@pytest.mark.parametrize("trials", [200, 1000])
def test_nmse_intervals_cover(trials):
    rng = np.random.default_rng(0)

    def one():
        energy = rng.gamma(30 * rng.poisson(4, trials) + 1e-9)  # some windows are silent
        error = 0.01 * energy * rng.gamma(4, 1 / 4, trials)  # a trial's symbols are good or bad together
        return ratio_db(Sums.of({"error": error, "energy": energy}), "error", "energy")

    intervals = [one() for _ in range(REPEATS)]
    assert_honest_and_tight(intervals, -20)
    assert flagged(intervals) < 0.1


def rate_intervals(lost):
    """Return intervals from 300 trials, in which a fraction `lost` of the frames is lost, and 1e-4 of the symbols."""
    rng = np.random.default_rng(1)

    def one():
        frames = rng.poisson(10, 300)
        errors = 32 * rng.binomial(frames, lost) + rng.poisson(frames * 32 * 1e-4)
        return rate(Sums.of({"errors": errors, "of": 32 * frames}), [("errors", "of")], 32)

    return [one() for _ in range(REPEATS)]


@pytest.mark.parametrize("lost", [0.02, 0.3])
def test_rate_intervals_cover_when_whole_frames_are_lost(lost):
    intervals = rate_intervals(lost)
    assert_honest_and_tight(intervals, lost + 1e-4)
    assert flagged(intervals) == 0


def test_a_rate_that_rests_on_a_few_lost_frames_is_flagged():
    assert flagged(rate_intervals(1e-3)) > 0.9  # three frames on average


@pytest.mark.parametrize("count", [1, 5, 40])
def test_a_poisson_count_gets_its_exact_limits(count):
    sums = Sums.of({"errors": np.arange(10**5) < count, "of": np.ones(10**5)})
    interval = rate(sums, [("errors", "of")], 32)
    exact = [stats.chi2.ppf(0.025, 2 * count) / 2, stats.chi2.ppf(0.975, 2 * count + 2) / 2]
    assert [1e5 * interval.low, 1e5 * interval.high] == pytest.approx(exact, rel=1e-3)
    assert (interval.effective_trials, interval.is_flagged) == (pytest.approx(count, rel=1e-3), count < 10)


@pytest.mark.parametrize("errors", [0, 2, 30, 500, 970, 998, 1000])
@pytest.mark.parametrize("name", ["exact_recovery", "missed", "packet_error_rate", "f1"])
def test_a_binomial_count_gets_about_clopper_and_pearsons_limits_near_both_ends(name, errors):
    metric = METRICS[name]
    sums = Sums.of(dict(zip(metric.columns, (np.arange(1000) < errors, np.ones(1000)), strict=True)))
    count = 1000 - errors if metric.complement else errors
    interval = of_metric(metric, sums, 1)
    exact = np.array(stats.binomtest(count, 1000).proportion_ci())
    assert np.array(interval[1:]) - interval.value == pytest.approx(exact - count / 1000, rel=0.04, abs=1e-12)
    assert interval.is_flagged == (errors in (2, 998))


@pytest.mark.parametrize("detected", [0, 2])
def test_a_sum_of_rates_has_the_limits_of_a_part_that_is_close_to_one(detected):
    ones = np.ones(1000)
    columns = {"misses": np.arange(1000) >= detected, "active_symbols": ones}
    sums = Sums.of(columns | {"false_alarms": 0 * ones, "silent_symbols": 1000 * ones})
    exact = stats.binomtest(1000 - detected, 1000).proportion_ci()
    assert of_metric(METRICS["aer"], sums, 1)[1:] == pytest.approx(exact, abs=5e-5)


@pytest.mark.parametrize("missed", [0.002, 0.5, 0.998])
def test_rate_intervals_cover_near_both_ends_when_errors_come_in_bursts(missed):
    rng = np.random.default_rng(2)
    columns = {"errors": 8 * rng.binomial(5, missed, (200, 2000)), "of": np.full((200, 2000), 40)}
    _, low, high = rate(Sums.of(columns), [("errors", "of")], 8)
    assert np.mean((low <= missed) & (missed <= high)) >= 0.94


def test_a_ratio_that_never_varied_is_no_certainty():
    sums = Sums.of({"packets_right": np.full(100, 4), "data_slots": np.ones(100)})
    assert of_metric(METRICS["throughput"], sums, 1) == pytest.approx((4, 4 * 0.97, 4 * 1.03), abs=1e-3)


def test_the_mean_of_normal_values_gets_students_interval():
    values = stats.norm.ppf((np.arange(400) + 0.5) / 400)
    assert mean(values)[1:] == pytest.approx(stats.t.interval(0.95, 399, 0, stats.sem(values)))


def test_false_frames_may_outnumber_the_frames():
    sums = Sums.of({"frames_false": np.tile([5, 7], 20), "frames": np.full(40, 2)})
    value, _, high = of_metric(METRICS["false_frames"], sums, 32)
    assert (value, high) == (3, pytest.approx(3 + 2.02 * 0.5 / 39**0.5, abs=0.03))


def test_no_errors_give_an_upper_limit():
    sums = Sums.of({"errors": np.zeros(1000), "of": np.full(1000, 320)})
    # One lost frame is an event, and 3.689 is the upper limit of a Poisson count of 0.
    assert rate(sums, [("errors", "of")], 32) == pytest.approx((0, 0, 3.689 * 32 / 320_000), rel=1e-3)


@pytest.fixture(scope="module")
def pools():
    cells = {job.label: job.cell for job in make_plan(split_overrides([*TINY, "snr=5", "algo=arbp,hygamp"])).jobs}
    return list(run_batch(Batch(cells, {name: cell.code for name, cell in cells.items()}, 0, 6000)).rows.values())


@pytest.fixture(scope="module")
def rows(pools):
    return pools[0]


def part(rows, start, stop):
    return {**{name: column[start:stop] for name, column in rows.items()}, "trial": np.arange(stop - start)}


@pytest.mark.slow
def test_intervals_cover_on_real_trials_with_a_heavy_tail(rows):
    """Campaigns of the default 1000 trials, drawn from a pool whose own values are then the truth."""
    rng, whole = np.random.default_rng(0), Tally().prefixes(rows).at(-1).results(8).columns
    samples = [{name: column[picks] for name, column in rows.items()} for picks in rng.integers(0, 6000, (400, 1000))]
    results = [Tally().prefixes(part(sample, 0, 1000)).at(-1).results(8).columns for sample in samples]
    for name in ("nmse_db", "nmse_frame_db", "aer"):
        assert coverage([(0, each[f"{name}_low"], each[f"{name}_high"]) for each in results], whole[name]) > 0.92, name


@pytest.mark.parametrize("name", ["nmse_db", "aer"])
def test_paired_intervals_where_the_difference_comes_from_rare_trials(pools, name):
    metric = METRICS[name]

    def difference(picks):
        return paired_difference(metric, *({c: pool[c][picks] for c in metric.columns} for pool in pools), 8)

    rng = np.random.default_rng(0)
    small = [difference(picks) for picks in rng.integers(0, 6000, (200, 100))]
    assert flagged([interval for interval in small if np.isfinite(interval.low)]) > 0.9
    assert_honest_and_tight(
        [difference(picks) for picks in rng.integers(0, 6000, (600, 3000))], difference(np.arange(6000)).value
    )


@pytest.mark.parametrize("differing", [0, 9, 10])
def test_a_difference_in_too_few_trials_gets_no_interval(differing):
    first = {"misses": 5 + (np.arange(500) < differing), "active_symbols": np.full(500, 100)}
    value, low, high = paired_difference(METRICS["missed"], first, {**first, "misses": np.full(500, 5)}, 8)
    assert value == pytest.approx(differing / 50_000)
    assert np.isfinite([low, high]).tolist() == [differing >= 10] * 2


@given(st.sets(st.integers(1, 199)))
def test_sums_do_not_depend_on_the_batches(rows, cuts):
    tally = Tally()
    for start, stop in pairwise([0, *sorted(cuts), 200]):
        tally = tally.prefixes({name: column[start:stop] for name, column in rows.items()}).at(-1)
    whole = Tally().prefixes(part(rows, 0, 200)).at(-1)
    assert (tally.results(8).columns, tally.trace()) == (whole.results(8).columns, whole.trace())


def test_results_are_ratios_of_sums(rows):
    results, total = (
        Tally().prefixes(rows).at(-1).results(8).columns,
        {name: column.sum() for name, column in rows.items()},
    )
    assert results["nmse_db"] == pytest.approx(10 * np.log10(total["error"] / total["energy"]))
    assert results["aer"] == pytest.approx(
        total["misses"] / total["active_symbols"] + total["false_alarms"] / total["silent_symbols"]
    )
    assert results["node_updates"] == pytest.approx(total["node_updates"] / 6000)


def test_trials_are_counted_once_and_in_order(rows):
    with pytest.raises(ValueError, match="from trial 5"):
        Tally().prefixes(part(rows, 0, 5)).at(-1).prefixes(part(rows, 0, 5))


def test_a_cell_stops_at_the_first_count_that_meets_all_targets(rows):
    prefixes = Tally().prefixes(part(rows, 0, 1500))
    results = [prefixes.at(index).results(8).columns for index in range(19, 1500)]
    narrow = next(each["trials"] for each in results if each["nmse_db_high"] - each["nmse_db_low"] <= 0.6)
    erring = next(each["trials"] for each in results if each["error_trials"] >= 25)

    def stop(**rule):
        index, reason = StopRule(**{"trials": 1500, "min_trials": 20, **rule}).first_stop(prefixes)
        return index + 1, reason

    assert 20 < erring < narrow
    assert stop(target_width_db=0.6) == (narrow, "target_width_db")
    assert stop(target_error_trials=25) == (erring, "target_error_trials")
    assert stop(target_width_db=0.6, target_error_trials=25) == (narrow, "target_width_db+target_error_trials")
    assert stop(target_error_trials=25, min_trials=900) == (900, "target_error_trials")
    assert stop(target_width_db=1e-3) == stop() == (1500, "trials")


def test_equal_counts_in_a_few_trials_are_no_certainty():
    sums = Sums.of({"misses": np.ones(3), "active": np.full(3, 20)})
    value, low, high = rate(sums, [("misses", "active")], burst=1)
    exact = stats.binomtest(3, 60).proportion_ci()
    assert low < exact.low < value < exact.high < high
