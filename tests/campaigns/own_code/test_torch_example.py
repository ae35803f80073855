"""The example of a learned detector. It needs PyTorch: make test-torch."""

import json
import os
import shutil
import subprocess
import sys

import pytest

from campaigns import training_batches
from tests.support import ROOT, Command, run, summary

pytestmark = pytest.mark.slow


@pytest.fixture
def torch():
    return pytest.importorskip("torch")


@pytest.mark.parametrize("context", ["fork", "spawn"])
def test_a_data_loader_gives_the_same_batches_with_any_workers(torch, context):
    batches = training_batches("scenario=alarms", size=4)
    loader = torch.utils.data.DataLoader(batches, batch_size=None, num_workers=2, multiprocessing_context=context)
    for number, batch in zip(range(5), loader, strict=False):
        assert torch.equal(batch["y"], torch.from_numpy(batches[number]["y"]))


def test_workers_of_an_iterable_dataset_repeat_no_draw(torch):
    class Draws(torch.utils.data.IterableDataset):
        def __iter__(self):
            return training_batches("scenario=alarms", size=4)

    loader = torch.utils.data.DataLoader(Draws(), batch_size=None, num_workers=2)
    firsts = [complex(batch["y"].flatten()[0]) for _ in range(2) for _, batch in zip(range(4), loader, strict=False)]
    assert len(set(firsts)) == 8


def test_retraining_restarts_only_the_networks_cells_on_nodes_without_the_folder(torch, folder, new_folder):
    # The nodes see an empty folder in place of the study's.
    hiding = ("unshare", "--map-root-user", "--mount", "sh", "-c", 'mount -t tmpfs none "$0" && exec "$@"', str(folder))
    if not shutil.which("unshare") or subprocess.run([*hiding, "true"], capture_output=True).returncode:
        pytest.skip("needs mount namespaces")
    shutil.copytree(ROOT / "examples" / "learned", folder, dirs_exist_ok=True)
    shared = {
        "RAY_ENABLE_WINDOWS_OR_OSX_CLUSTER": "0",
        "RAY_AUTH_MODE": "token",
        "RAY_AUTH_TOKEN": os.urandom(16).hex(),
    }
    nodes = new_folder()

    def train_and_run(steps):
        subprocess.run([sys.executable, "train.py", "--steps", str(steps)], cwd=folder, check=True)
        words = ("--config-dir", ".", "experiment=learned", "trials=24", "batch_size=4", "options.sweeps=40")
        run(folder, *words, f"ray.address={address}", **shared)
        return summary(folder, "learned").set_index(["algo", "snr"]).sort_index()

    with Command(nodes, "tests.cluster", wrapper=hiding, **shared) as cluster:
        address = cluster.until(lambda: (nodes / "address").exists() and (nodes / "address").read_text())
        first = train_and_run(4)
        second = train_and_run(150)

    kept = ["cell", "seconds_per_trial", "nmse_db"]
    assert second.drop("lamp")[kept].equals(first.drop("lamp")[kept])
    assert (second.loc["lamp", "nmse_all_db"] < first.loc["lamp", "nmse_all_db"]).all()
    records = [json.loads(path.read_text()) for path in folder.glob("results/learned/cells/*/cell.json")]
    assert sorted(record["settings"]["algo"] for record in records if record["superseded"]) == ["lamp", "lamp"]
