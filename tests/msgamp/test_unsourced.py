"""Unsourced access: the frames against their definition, the metric, and both receivers in a small setting."""

from dataclasses import replace

import numpy as np
import pytest

from campaigns._config.plan import make_plan
from msgamp._codes.polar import Polar
from msgamp._unsourced import words
from msgamp._unsourced.bilinear import BilinearAmp
from msgamp._unsourced.scheme import listing
from msgamp.metrics.messages import list_errors

SMALL = {"scenario": "unsourced", "K": 25, "M": 16, "pilot_bits": 12, "L": 288, "spreading": 2, "ebn0": -8}


def cell_of(**keys):
    return make_plan(SMALL | keys).jobs[0].cell


def errors(trials, **keys):
    """Return the missed and the false part of the per-user error."""
    cell = cell_of(**keys)
    totals = np.zeros(3)
    for trial in range(trials):
        draw = cell.draw(trial)
        counts = list_errors(draw, cell.receiver(trial).solve(draw.problem(cell.snr)))
        totals += [counts[f"messages_{name}"] for name in ("missed", "false", "sent")]
    return totals[:2] / totals[2]


def received(problem):
    return np.vstack([problem.y[:, 0], problem.observations["data"]])


@pytest.mark.parametrize("keys", [{}, {"data_power_db": 3, "info_bits": 60, "spreading": 3}])
def test_the_frames_and_the_noise_have_the_given_ebn0(keys):
    cell = cell_of(**keys)
    draw = cell.draw(0)
    problem = draw.problem(cell.snr)
    messages = draw.truth["messages"]
    frames = problem.side_info["encoder"].encode(messages)
    assert frames.shape == (25, 288 + 256 * keys.get("spreading", 2))
    assert messages.shape == (25, keys.get("info_bits", 100))

    energy_per_bit = (abs(frames) ** 2).sum(axis=1) / messages.shape[1]
    np.testing.assert_allclose(energy_per_bit / problem.noise_var, 10**-0.8, rtol=1e-4)
    channels = draw.truth["channels"]
    assert np.mean(abs(channels) ** 2) == pytest.approx(1, abs=4 / channels.size**0.5)
    noise = received(problem) - frames.T @ channels
    for part in np.split(noise, [288]):
        assert np.mean(abs(part) ** 2) == pytest.approx(problem.noise_var, rel=4 / part.size**0.5)


def test_the_pilot_bits_alone_choose_the_pilot_in_every_trial():
    first, second = (cell_of().draw(trial).side_info["encoder"] for trial in (0, 1))
    messages = np.random.default_rng(0).integers(2, size=(3, 100))
    messages[1, :12] = messages[0, :12]
    frames = first.encode(messages)
    np.testing.assert_array_equal(frames, second.encode(messages))
    index = int("".join(map(str, messages[0, :12])), 2)
    np.testing.assert_allclose(frames[:2, :288], [np.exp(2j * np.pi * first.rows * index / 4096)] * 2, atol=1e-6)
    assert not np.allclose(frames[0, 288:], frames[1, 288:])


def test_the_pilots_energies_equal_those_of_a_matrix_product():
    cell = cell_of(pilot_bits=9, L=150)
    problem = cell.draw(0).problem(cell.snr)
    scheme = problem.side_info["encoder"]
    pilots = np.exp(2j * np.pi * np.outer(np.arange(512), scheme.rows) / 512)
    expected = (abs(pilots.conj() @ problem.y[:, 0]) ** 2).sum(axis=1) / 150
    np.testing.assert_allclose(scheme.pilot_energies(problem.y[:, 0]), expected, rtol=1e-4)


def test_the_error_is_the_missed_fraction_plus_the_false_fraction_of_the_list():
    cell = cell_of(K=10)
    draw = cell.draw(0)
    problem = draw.problem(cell.snr)
    sent = draw.truth["messages"]
    listed = np.vstack([sent[6::-1], sent[:2], 1 - sent[:1]])  # seven right ones, two of them twice, and a false one
    counts = list_errors(draw, listing(problem, listed))
    assert counts == {"messages_missed": 3, "messages_false": 10 / 8, "messages_sent": 10}
    assert list_errors(draw, listing(problem, [])) == {"messages_missed": 10, "messages_false": 0, "messages_sent": 10}
    with pytest.raises(ValueError, match="100"):
        list_errors(draw, listing(problem, sent[:, :84]))


def test_the_llrs_of_the_message_passing_predict_its_wrong_bits():
    cell = cell_of(K=40, pilot_bits=16, ebn0=-6)
    wrong = predicted = 0
    for trial in range(3):
        draw = cell.draw(trial)
        problem = draw.problem(cell.snr)
        scheme = problem.side_info["encoder"]
        messages = draw.truth["messages"]
        indices = messages[:, :16] @ 2 ** np.arange(16)[::-1]
        amp = BilinearAmp(scheme, problem.y[:, 0], problem.observations["data"], problem.gain)
        amp.add_streams(indices, prior_odds=20)
        amp.estimate(amp.residual(), turns=10)
        wrong += np.sum((amp.open.llr < 0) != scheme.packets.encode(indices, messages[:, 16:]))
        predicted += np.sum(1 / (1 + np.exp(abs(amp.open.llr))))
    assert wrong / predicted == pytest.approx(1, abs=0.1)


def test_message_passing_has_less_than_half_the_error_of_the_baseline():
    ours, baseline = (errors(12, algo=algo).sum() for algo in ("bilinear_amp", "lmmse_sic"))
    assert ours < 0.08
    assert 2 * ours < baseline < 0.25


@pytest.mark.parametrize(
    "keys",
    [
        {"pilot_bits": 7, "L": 128, "ebn0": 0},  # one user in six shares its pilot
        {"pilot_bits": 7, "L": 128, "ebn0": 30},
        {"ebn0": 100},
        {"gain_spread_db": 60, "ebn0": 30},
        {"learn": "activity", "ebn0": -5},
        {"adc_bits": 2, "ebn0": -3},
        {"channel_code": "ldpc", "ebn0": -5},
        {"algo": "lmmse_sic", "ebn0": 100, "code_options.list_size": 8},
    ],
    ids=str,
)
def test_nearly_all_messages_are_listed(keys):
    assert errors(4, **keys).sum() < 0.05


def test_a_word_without_any_evidence_is_not_valid_although_zeros_pass_the_crc():
    code = Polar().sized(info_bits=20, length=128)
    llr = np.outer([0, 5], np.ones(128)).astype(np.float32)
    decoded = words.decode(code, llr)
    assert not decoded.packets.any()
    assert decoded.is_valid.tolist() == [False, True]


def test_words_that_pass_the_crc_by_chance_are_mostly_dropped():
    keys = {"code_options.crc_bits": 6, "code_options.list_size": 32, "ebn0": -9}
    _, ours = errors(5, **keys)
    _, by_crc_alone = errors(5, algo="lmmse_sic", **keys)
    assert ours < by_crc_alone / 3


@pytest.mark.parametrize("learn", ["none", "activity"])
def test_noise_alone_gives_an_empty_list(learn):
    cell = cell_of(learn=learn)
    for trial in range(5):
        noise = cell_of(K=0).draw(trial).problem(cell.snr)
        expecting_users = replace(noise, activity=cell.draw(trial).problem(cell.snr).activity)
        assert cell.receiver(trial).solve(expecting_users).extras["messages"].shape == (0, 100)
