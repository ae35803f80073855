"""Learned AMP (LAMP) for several antennas, after M. Borgerding, P. Schniter and S. Rangan, IEEE Transactions on Signal
Processing 65(16), 2017. From Ĥ = 0 and V = Y, with pilots of norm 1, layer t computes

    R = Ĥ + α_t B V,        τ = θ_t · mean |V|²,        k = β / (β + τ),
    o_n = ‖r_n‖² k/τ − M ln(1 + β/τ) + b_t,        ĥ_n = γ_t k sigmoid(o_n) r_n,
    V ← Y − ΦĤ + c_t (Σ_n k sigmoid(o_n) / L) V.

The matrix B and the five numbers of each layer are learned. The last layer's o_n is the log-odds of device n.
"""

import numpy as np
import torch

import msgamp


class Lamp(torch.nn.Module):
    def __init__(self, pilots: torch.Tensor, layers: int = 10) -> None:
        super().__init__()
        self.register_buffer("pilots", pilots)
        self.register_buffer("norms", pilots.norm(dim=0))
        self.filter = torch.nn.Parameter((pilots / self.norms).mH.resolve_conj().contiguous())  # B
        self.log_factors = torch.nn.Parameter(torch.zeros(layers, 4))  # ln α, ln θ, ln γ and ln c
        self.biases = torch.nn.Parameter(torch.full((layers,), -2.5))  # b

    def forward(self, y: torch.Tensor) -> tuple[torch.Tensor, torch.Tensor]:
        """Return the channels (batch, N, M) and the log-odds (batch, N) for y (batch, L, M), with gains of 1."""
        length, antennas = y.shape[1:]
        atoms = self.pilots / self.norms
        beta = self.norms[:, None] ** 2
        h = torch.zeros(len(y), len(beta), antennas, dtype=y.dtype)
        v = y
        for (alpha, theta, gamma, c), bias in zip(self.log_factors.exp(), self.biases, strict=True):
            r = h + alpha * (self.filter @ v)
            tau = theta * _power(v).mean(dim=(1, 2), keepdim=True)
            k = beta / (beta + tau)
            log_odds = _power(r).sum(dim=2, keepdim=True) * k / tau - antennas * torch.log1p(beta / tau) + bias
            shrinkage = k * torch.sigmoid(log_odds)
            h = gamma * shrinkage * r
            v = y - atoms @ h + c * shrinkage.sum(dim=1, keepdim=True) / length * v
        return h / self.norms[:, None], log_odds[..., 0]


def _power(values: torch.Tensor) -> torch.Tensor:
    return values.real**2 + values.imag**2


class Detector:
    """The trained network as an estimator. Each worker builds it once, and calls it with lists of problems."""

    def __init__(self, weights: str) -> None:
        state = torch.load(weights)
        self.network = Lamp(state["pilots"], layers=len(state["biases"]))
        self.network.load_state_dict(state)

    @torch.no_grad()
    def __call__(self, problems: list[msgamp.Problem]) -> list[msgamp.Estimate]:
        if not np.array_equal(problems[0].pilots, self.network.pilots.numpy()):
            raise ValueError("the network was trained on other pilots: use the scenario and the seed of the training")
        y = torch.from_numpy(np.stack([problem.y[:, 0] for problem in problems]))
        channels, log_odds = self.network(y)
        return [
            msgamp.Estimate(
                channels=h[:, None].numpy(), activity=o.sigmoid()[:, None].numpy(), score=o[:, None].numpy()
            )
            for h, o in zip(channels, log_odds, strict=True)
        ]
