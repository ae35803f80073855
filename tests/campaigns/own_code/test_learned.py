"""Training draws, and estimators that are classes, take lists or ask for resources."""

import os
import pickle
from itertools import islice

import h5py
import numpy as np
import pytest
import scipy.io

import msgamp
from campaigns import CampaignError, ConfigError, export, replay, training_batches
from tests.campaigns.own_code.levels import exactly, project, run_own
from tests.support import TINY, Command, run, summary, write

pytestmark = pytest.mark.usefixtures("without_mlflow")

SLOT = ("traffic=synchronous", "T=1", "N=20", "L=6", "rho=0.2")


def test_batches_hold_the_model_at_each_snr():
    batch = next(training_batches(*SLOT, snr=[0, 10], size=400, gain_spread_db=6))
    noise = batch["y"] - np.einsum("bln,bntm->bltm", batch["pilots"], batch["channels"])
    for snr in (0, 10):
        chosen = batch["snr"] == snr
        assert batch["noise_var"][chosen] == pytest.approx(np.full(200, 10 ** (-snr / 10)))
        assert np.mean(abs(noise[chosen]) ** 2) == pytest.approx(10 ** (-snr / 10), rel=0.07)
    assert np.array_equal(batch["active"], batch["channels"].any(axis=3))
    assert batch["active"].mean() == pytest.approx(0.2, abs=0.02)


def test_training_shares_only_the_codebook_and_the_positions_with_campaigns():
    words = ("scenario=alarms", "N=30", "fixed_pilots=true", "fixed_positions=true", "seed=3")
    traffic = msgamp.EventTraffic(radius=500, fixed_positions=True)
    scenario = msgamp.Scenario(
        traffic=traffic,
        devices=30,
        pilot_length=10,
        window=1,
        antennas=32,
        pilots="gaussian",
        fixed_pilots=True,
        seed=3,
    )
    trials = [scenario.draw(trial=trial) for trial in range(24)]
    batches = [batch for stream in (0, 1) for batch in islice(training_batches(*words, size=6, stream=stream), 2)]
    noises = [draw.noise.flat[0] for draw in trials]
    for batch in batches:
        assert (batch["pilots"] == trials[5].pilots).all()
        assert (batch["positions"] == trials[5].side_info["positions"]).all()
        signal = np.einsum("bn,bn->b", batch["pilots"][:, 0], batch["channels"][:, :, 0, 0])
        noises += list((batch["y"][:, 0, 0, 0] - signal) / batch["noise_var"] ** 0.5)
    assert np.count_nonzero(abs(np.subtract.outer(noises, noises)) < 1e-3) == len(noises)


def test_each_rank_of_torchrun_has_its_own_draws(monkeypatch):
    firsts = [training_batches(*SLOT, size=2)[0]["y"].flat[0]]
    monkeypatch.setenv("WORLD_SIZE", "3")
    for rank in "012":
        monkeypatch.setenv("RANK", rank)
        firsts.append(next(training_batches(*SLOT, size=2))["y"].flat[0])
    assert firsts[0] == firsts[1]
    assert len(set(firsts)) == 3


def with_payloads(draw, rng):
    return draw.replace(
        side_info={"y": 3, "tone": 1j}, truth={"bits": np.ones(len(draw.senders))}, observations={"data": np.zeros(5)}
    )


def test_a_users_model_in_a_copy_of_the_batches():
    batches = training_batches(*SLOT, model=with_payloads, size=8, algo="not_trained_yet")
    batch = pickle.loads(pickle.dumps(batches))[2]
    assert np.array_equal(batch["y"], batches[2]["y"])
    assert batch["observation_data"].shape == (8, 5)
    assert batch["side_info_y"].tolist() == [3] * 8
    assert list(map(len, batch["truth_bits"])) == batch["active"].sum(axis=(1, 2)).tolist()


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ({"M": [2, 4]}, "a batch needs one"),
        ({"size": 0}, "size"),
        ({"sampling": "importance"}, "not weighted"),
        ({"stay_probability": 0.5}, "needs traffic=markov"),
    ],
)
def test_what_cannot_be_batched_is_refused(settings, message):
    with pytest.raises(ConfigError, match=message):
        training_batches(*SLOT, **settings)


def test_exported_files_hold_the_batches(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(export, "PART_BYTES", 9000)
    write(tmp_path, "model/more.yaml", f"function: {__file__}:with_payloads")
    words = [*SLOT, "model=more", "trials=25", "--config-dir", "."]
    expected = training_batches(*words[:-3], size=25, config_dir=".")[0]
    del expected["truth_bits"]

    assert export.main([*words, "--out", "a.npz"]) == export.main([*words, "--out", "new/a.mat"]) == 0
    assert "truth_bits" in capsys.readouterr().err
    monkeypatch.setattr("msgamp.io.writing._MAX_MAT_BYTES", 0)
    assert export.main([*words, "--out", "large.mat"]) == 0
    with np.load("a.npz") as npz, h5py.File("large.mat") as large:
        assert set(npz) == {*expected, "format", "settings"}
        for name, values in expected.items():
            assert np.array_equal(npz[name], values)
            assert np.array_equal(scipy.io.loadmat("new/a.mat")[name].reshape(values.shape), values)
            assert np.array_equal(large[name][:].view(values.dtype).T.reshape(values.shape), values)

    assert export.main([*words, "--out", "a.npz"]) == export.main([*words, "--out", "a.csv"]) == 2
    assert export.main([*SLOT, "trials=1e12", "--out", "huge.npz"]) == 2
    assert export.main([*words, "--out", "a.npz", "--overwrite", "--only", "active"]) == 0
    assert set(np.load("a.npz")) == {"y", "active", "format", "settings"}
    assert {path.name for path in tmp_path.iterdir()} == {"a.npz", "large.mat", "model", "new"}


NETWORK = """
import os

def note(text):
    with open(os.environ["NOTES"], "a") as file:
        print(text, file=file)

class own:
    def __init__(self, weights="w.txt", scale=1):
        self.level = scale * np.loadtxt(weights)
        note(f"built {os.getpid()}")

    def __call__(self, problems, rng):
        note(len(problems))
        return [constant(problem, self.level + 1j * each.random()) for problem, each in zip(problems, rng, strict=True)]
"""


@pytest.fixture
def network(folder, monkeypatch):
    """Return a function that reads and clears the notes of the estimator."""
    notes = folder / "notes"
    monkeypatch.setenv("NOTES", str(notes))
    project(folder, NETWORK, "batch: 16")
    write(folder, "w.txt", "0.25")

    def read():
        lines = notes.read_text().splitlines()
        notes.unlink()
        return lines

    return read


def test_a_class_is_built_once_and_gets_lists(folder, network, capsys):
    run_own(trials=1, campaign="first")  # a call is repeated if a kernel is loaded during it
    network()
    whole = run_own("options.scale=2", trials=40)
    assert whole["level"] == exactly(0.5)
    assert network() == [f"built {os.getpid()}", "16", "16", "8"]
    assert run_own("options.scale=2", trials=40, batch_size=3, campaign="small")["nmse_db"] == whole["nmse_db"]
    assert replay.main(["default", "--trial", "21"]) == 0
    assert "Identical" in capsys.readouterr().out

    write(folder, "w.txt", "0.5")
    assert run_own("options.scale=2", trials=40)["level"] == exactly(1)


def test_lists_under_learning(folder, network):
    run_own("learn=activity")
    assert set(network()[1:]) == {"1"}
    project(folder, NETWORK, "batch: 16\nlearns: activity")
    run_own("learn=activity")
    assert network()[1:] == ["4"]


def test_a_short_list_of_estimates_is_an_error(folder):
    project(folder, "def own(problems):\n    return [constant(problems[0], 1)]", "batch: 4")
    with pytest.raises(CampaignError, match="for each of the 4 problems"):
        run_own()


def test_the_failing_trial_of_a_list_is_named_and_those_before_it_are_kept(folder):
    code = """
BAD = msgamp.Scenario(devices=24, pilot_length=8, window=16).draw(0, 34).pilots

def own(problems):
    assert not any(np.array_equal(problem.pilots, BAD) for problem in problems)
    return [constant(problem, 1) for problem in problems]
"""
    project(folder, code, "batch: 8")
    with pytest.raises(CampaignError, match="failed at trial 34: "):
        run_own(trials=48, batch_size=16)
    assert summary(folder)["trials"].item() == 34


ON_A_GPU = """
import os

class own:
    def __init__(self):
        self.gpu = os.environ["CUDA_VISIBLE_DEVICES"]

    def __call__(self, problem):
        return constant(problem, self.gpu == os.environ["CUDA_VISIBLE_DEVICES"])
"""
WITH_TWO_GPUS = """
import ray, campaigns
from campaigns._execution.ray import loopback_only, start_local

with loopback_only():
    start_local(2, num_gpus=2)
    campaigns.run_campaign("N=24", "L=8", "T=16", algo="own", metrics="level", trials=6, batch_size=1, config_dir=".")
    ray.shutdown()
"""


@pytest.mark.slow
def test_an_instance_is_called_only_with_the_gpu_that_it_was_built_on(folder):
    project(folder, ON_A_GPU, "resources: {num_gpus: 1}")
    write(folder, "script.py", WITH_TWO_GPUS)
    with Command(folder, "script", RAY_AUTH_MODE="token", RAY_AUTH_TOKEN=os.urandom(16).hex()) as script:
        script.finish()
    assert summary(folder)[["trials", "level"]].to_numpy().tolist() == [[6, 1]]


@pytest.mark.parametrize("line", ["batch: 0", "resources: gpu", "resources: {num_gpus: 1.5}", "resources: {fpga: -1}"])
def test_wrong_fields_are_refused(folder, line):
    project(folder, NETWORK, line)
    with pytest.raises(ConfigError, match=f"own.yaml.*{line[:5]}"):
        run_own()


@pytest.mark.slow
def test_a_custom_resource_on_a_cluster(folder, new_folder, network):
    nodes = new_folder()
    shared = {
        "RAY_ENABLE_WINDOWS_OR_OSX_CLUSTER": "0",
        "RAY_AUTH_MODE": "token",
        "RAY_AUTH_TOKEN": os.urandom(16).hex(),
    }
    on_node = NETWORK.replace("note(len(problems))", 'note(os.environ["NODE"])')
    with Command(nodes, "tests.cluster", **shared) as cluster:
        address = cluster.until(lambda: (nodes / "address").exists() and (nodes / "address").read_text())
        words = ("--config-dir", ".", *TINY, "algo=own,genie", "trials=96", "batch_size=16", f"ray.address={address}")

        project(folder, on_node, "batch: 16\nresources: {second: 0.5}")
        run(folder, *words, **shared)
        built, *calls = network()
        assert (built.split()[0], set(calls)) == ("built", {"second"})
        assert summary(folder)["trials"].tolist() == [96, 96]

        project(folder, on_node, "batch: 16\nresources: {num_gpus: 0.25}")
        output = run(folder, *words, "campaign=gpu", status=1, **shared)
        assert "algo=own asks for the resources GPU=0.25, which no Ray node has (at most GPU=0)" in output
