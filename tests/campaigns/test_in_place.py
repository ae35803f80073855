"""A function that writes to its arguments gives what its careful twin gives, and disturbs nothing else."""

import numpy as np
import pytest

import msgamp
from tests.support import campaign

pytestmark = pytest.mark.usefixtures("without_mlflow")

NUMBERS = ["nmse_db", "nmse_all_db", "aer", "equal_error"]


def ruin(record):
    for value in vars(record).values():
        if isinstance(value, np.ndarray):
            value[...] = 0


def careful(problem):
    return msgamp.ALGORITHMS["somp"].bind({})(problem)


def careless(problem):
    result = careful(problem)

    def rows(devices):
        wanted = result.channels[devices]
        devices[:] = 0
        return wanted

    problem.observe(rows, 0, 0)
    ruin(problem)
    return result


def power(draw, estimate):
    energies = np.sum(abs(draw.sender_channels) ** 2) + np.sum(abs(estimate.channels) ** 2)
    return energies + estimate.score.clip(0, 9).sum()


def scaling(draw, estimate):
    found = power(draw, estimate)
    estimate.score[...] = 0
    ruin(draw)
    ruin(estimate)
    return found


def halving(llr, devices, problem):
    return 1 / (1 + 20 * np.exp(-(llr / 2).sum(axis=2).clip(-50, 50)))


def halving_in_place(llr, devices, problem):
    found = halving(llr, devices, problem)
    llr /= 2
    ruin(problem)
    return found


@pytest.mark.parametrize("words", [(), ("learn=noise",), ("window_step=4", "stream_length=48")])
def test_an_estimator(folder, words):
    grid = {"snr": [5, 15], "trials": 5, "metrics": "equal_error"}
    expected = campaign(*words, algo=[careful, "arbp"], **grid)
    found = campaign(*words, algo=[careless, "arbp"], campaign="other", **grid)
    assert found[NUMBERS].equals(expected[NUMBERS])
    assert (found["nmse_db"] < 0).all()  # a ruined problem would give the zero estimate, which has 0 dB


def test_a_metric(folder):
    grid = {"algo": ["gamp", "arbp"], "snr": [5, 15], "trials": 5}
    expected = campaign(metrics=[power, "equal_error"], **grid)
    found = campaign(metrics=[scaling, power, "equal_error"], campaign="other", **grid)
    assert found[[*NUMBERS, "power"]].equals(expected[[*NUMBERS, "power"]])
    assert found["scaling"].tolist() == expected["power"].tolist()


@pytest.mark.parametrize("algo", ["hygamp", "vamp"])
def test_a_sparsity_update(folder, algo):
    grid = {"algo": algo, "learn": "noise", "snr": 20, "trials": 3, "metrics": "equal_error"}
    expected = campaign(sparsity=halving, **grid)
    assert campaign(sparsity=halving_in_place, **grid)[NUMBERS].equals(expected[NUMBERS])


def test_the_callers_arrays():
    problem = msgamp.Scenario().draw().problem(10)
    y, pilots = problem.y.copy(), problem.pilots.copy()
    msgamp.estimate(y, pilots, None, careless)
    assert np.array_equal(y, problem.y)
    assert np.array_equal(pilots, problem.pilots)
