"""The example of a learned detector. It needs PyTorch: make test-torch."""

import json
import os
import re
import shutil
import subprocess
import sys

import pytest

from campaigns import training_batches
from tests.support import ROOT, Command, run, summary, write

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


@pytest.mark.parametrize("wrapped", [False, True])
@pytest.mark.parametrize("workers", [{}, {"num_workers": 2}, {"num_workers": 2, "persistent_workers": True}])
def test_no_worker_and_no_pass_of_a_data_loader_repeats_a_draw(torch, workers, wrapped):
    class Draws(torch.utils.data.IterableDataset):
        def __iter__(self):
            return training_batches("scenario=alarms", size=4)

    dataset = Draws() if wrapped else training_batches("scenario=alarms", size=4)
    loader = torch.utils.data.DataLoader(dataset, batch_size=None, **workers)
    firsts = [complex(batch["y"].flatten()[0]) for _ in range(3) for _, batch in zip(range(4), loader, strict=False)]
    assert len(set(firsts)) == 12


def test_a_subset_is_the_same_in_each_pass(torch):
    batches = training_batches("scenario=alarms", size=4)
    loader = torch.utils.data.DataLoader(torch.utils.data.Subset(batches, range(2)), batch_size=None)
    firsts = [complex(batch["y"].flatten()[0]) for _ in range(2) for batch in loader]
    assert firsts == [complex(batches[number]["y"].flat[0]) for number in (0, 1, 0, 1)]


RANK = """
import sys, torch, campaigns

if __name__ == "__main__":
    batches = campaigns.training_batches("scenario=alarms", size=2)
    rank, store = sys.argv[1:]
    torch.distributed.init_process_group("gloo", init_method=f"file://{store}", rank=int(rank), world_size=2)
    loader = torch.utils.data.DataLoader(batches, batch_size=None, num_workers=1, multiprocessing_context="spawn")
    print("first", complex(next(iter(loader))["y"].flatten()[0]))
"""


def test_the_ranks_of_distributed_training_get_different_batches(torch, folder):
    write(folder, "rank.py", RANK)
    store = str(folder / "store")
    with (
        Command(folder, "rank", "0", store, GLOO_SOCKET_IFNAME="lo") as first,
        Command(folder, "rank", "1", store, GLOO_SOCKET_IFNAME="lo") as second,
    ):
        values = [complex(re.search(r"first (\S+)", each.finish())[1]) for each in (first, second)]
    assert values[0] == training_batches("scenario=alarms", size=2)[0]["y"].flat[0] != values[1]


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
