"""Train the network of lamp.py on fresh draws, and save it as lamp.pt in the working folder."""

import argparse
from itertools import islice
from pathlib import Path

import torch
from lamp import Lamp

import campaigns


def train(steps: int) -> Lamp:
    batches = campaigns.training_batches(scenario="codebook", snr=[-5, 0], size=64, config_dir=Path(__file__).parent)
    network = Lamp(torch.from_numpy(batches[0]["pilots"][0].copy()))
    optimiser = torch.optim.Adam(network.parameters())
    schedule = torch.optim.lr_scheduler.OneCycleLR(optimiser, max_lr=0.01, total_steps=steps)

    loader = torch.utils.data.DataLoader(batches, batch_size=None, num_workers=1)
    for step, batch in enumerate(islice(loader, steps), start=1):
        channels, log_odds = network(batch["y"][:, :, 0])
        squared_error = (channels - batch["channels"][:, :, 0]).abs().square().mean()
        cross_entropy = torch.nn.functional.binary_cross_entropy_with_logits(log_odds, batch["active"][..., 0].float())
        loss = squared_error + cross_entropy

        optimiser.zero_grad()
        loss.backward()
        torch.nn.utils.clip_grad_norm_(network.parameters(), 1.0)
        optimiser.step()
        schedule.step()
        if step % 250 == 0:
            print(f"step {step}: loss {loss.item():.4f}")
    return network


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--steps", type=int, default=2000)
    steps = parser.parse_args().steps
    torch.set_num_threads(1)  # the matrices are small, and the loader's worker needs a core too
    torch.save(train(steps).state_dict(), "lamp.pt")
