"""One Markov chain of the Gibbs sampler; `gibbs` describes the method."""

from __future__ import annotations

from typing import Any, NamedTuple

import numpy as np

from msgamp import kernels
from msgamp._support.arrays import shaped
from msgamp._support.types import Array
from msgamp.algorithms.core import Core
from msgamp.algorithms.sparsity import prior_of_atoms
from msgamp.traffic import MarkovChains

# The power of the likelihood in the first sweep. It affects only how soon a chain converges.
_FIRST_POWER = 0.2
# An llr with which `Traffic.prior_log_odds` takes a device's state as certain.
_CERTAIN_LLR = 100.0
# The Gibbs steps with which the hidden variables are fitted to a given start.
_HIDDEN_STEPS_AT_START = 20


class Averages(NamedTuple):
    """A chain's probabilities of each atom being active (n, G) and of each device being silent (N, G), and p·m."""

    active: Array
    silent: Array
    channels: Array


class Chain:
    """One chain of samples. It takes over the core, and starts with all devices silent."""

    def __init__(self, core: Core, rng: np.random.Generator) -> None:
        self._core = core
        self._rng = rng
        self._traffic = core.problem.traffic
        siblings = core.arrays.siblings
        self._activity = core.problem.activity[::siblings] * np.float64(siblings)
        self._hidden: Any = None
        self._marginal = self._traffic.markov_chains(self._activity)
        self._sampler = _new_sampler(core, len(self._marginal.is_active))
        self._prior = self._kernel_prior(self._marginal)
        core.arrays.variance[:] = 0
        core.renew()

    def anneal(self, sweeps: int) -> None:
        """Sweep while the power λ of the likelihood rises geometrically to 1.

        Meanwhile the prior given the hidden variables is mixed with the fraction 1 − λ of the marginal prior.
        Otherwise the first guess of, say, an event's place would keep all devices elsewhere silent for ever.
        """
        for power in np.geomspace(_FIRST_POWER, 1, sweeps).tolist():
            self._sweep(power)
            self._redraw_hidden(marginal_fraction=1 - power)

    def start_from(self, support: Array) -> None:
        """Set the state to `support`, which says whether each atom is active in each block, (n, G)."""
        core = self._core
        by_device = support.reshape(len(core.devices), core.arrays.siblings, -1)
        self._sampler.support[:] = by_device.any(axis=1)
        self._sampler.sent[:] = by_device.any(axis=2).argmax(axis=1)
        core.arrays.variance[:] = (support.T[:, None] * core.gain.T).reshape(core.arrays.variance.shape)
        core.renew()
        for _ in range(_HIDDEN_STEPS_AT_START):
            self._redraw_hidden()

    def average(self, sweeps: int) -> Averages:
        """Sample from the posterior, and return the averages over these sweeps."""
        sampler = self._sampler
        for sums in (sampler.active_sums, sampler.silent_sums, sampler.channel_sums):
            sums.fill(0)
        for _ in range(sweeps):
            self._sweep(1.0)
            self._redraw_hidden()
        visits = sweeps if self._traffic.has_markov_chains else sweeps * sampler.support.shape[1]
        return Averages(sampler.active_sums / visits, sampler.silent_sums / visits, sampler.channel_sums / visits)

    def _sweep(self, power: float) -> None:
        """Update every device in every block. A fixed order would lead all chains to the same mode."""
        order = self._rng.permutation(self._core.devices)
        if self._traffic.has_markov_chains:
            self._rng.random(out=self._sampler.uniform)
            self._core.sweep(kernels.gibbs.resample, order, (self._sampler, self._prior, power))
        else:
            for block in range(self._sampler.support.shape[1]):
                self._sweep_by_conditionals(order, block, power)

    def _sweep_by_conditionals(self, order: Array, block: int, power: float) -> None:
        """Update every device in one block, under a prior that is known only through `prior_log_odds`.

        With certain evidence on all other entries, that method returns an entry's full conditional. It is called
        again after each device that changes.
        """
        sampler = self._sampler
        siblings = self._core.arrays.siblings
        flat = self._kernel_prior(MarkovChains.independent(np.full(len(self._activity), 0.5)))
        self._rng.random(out=sampler.uniform)
        remaining = order
        while len(remaining):
            certain = np.where(sampler.support, _CERTAIN_LLR, -_CERTAIN_LLR).repeat(siblings, axis=0)
            odds = prior_of_atoms(self._core.problem, certain)[::siblings, block] + np.log(siblings)
            log_weights = np.where(sampler.support[:, :, None] == [False, True], 0, -np.inf)  # other blocks stay
            log_weights[:, block] = -np.logaddexp(0, odds[:, None] * [1, -1])

            sampler.changed[0] = -1
            prior = flat._replace(log_weights=log_weights, is_conditional=True)
            self._core.sweep(kernels.gibbs.resample, remaining, (sampler, prior, power))
            if sampler.changed[0] < 0:
                return
            place = np.flatnonzero(remaining == sampler.changed[0])[0]
            remaining = remaining[place + 1 :]

    def _redraw_hidden(self, marginal_fraction: float = 0.0) -> None:
        """Take a Gibbs step for the prior's hidden variables, if it has any."""
        if not self._traffic.has_markov_chains:
            return
        self._hidden = self._traffic.redraw_hidden(
            self._rng, self._sampler.support.copy(), self._activity, self._hidden
        )
        if self._hidden is not None:
            chains = self._traffic.markov_chains(self._activity, self._hidden)
            self._prior = self._kernel_prior(chains.mixed_with(self._marginal, marginal_fraction))

    def _kernel_prior(self, chains: MarkovChains) -> Any:
        """Return Markov chains in the kernel's form. Raise ValueError if they do not fit: kernels check no bounds."""
        devices, blocks = self._sampler.support.shape
        states = len(self._sampler.choices)
        edges = shaped("the edges of MarkovChains", chains.edges, (len(chains.edges), 2), np.int64)
        if edges.min() < 0 or edges.max() >= states:
            raise ValueError(f"the edges of MarkovChains must hold states from 0 to {states - 1}")
        with np.errstate(divide="ignore"):
            return kernels.gibbs.Prior(
                is_active=shaped("is_active of MarkovChains", chains.is_active, (states,), bool).astype(np.int64),
                edges=edges,
                log_initial=np.log(shaped("initial of MarkovChains", chains.initial, (devices, states), np.float64)),
                log_transitions=np.log(shaped("transitions", chains.transitions, (devices, len(edges)), np.float64)),
                log_weights=np.zeros((devices, blocks, 2)),
                is_conditional=False,
            )


def _new_sampler(core: Core, states: int) -> Any:
    """Return the kernel's arrays for a prior whose Markov chains have so many `states`."""
    views, atoms = core.arrays.variance.shape
    devices = len(core.devices)
    siblings = core.arrays.siblings
    blocks = views // core.arrays.points
    columns = core.arrays.step.shape[1]
    return kernels.gibbs.Sampler(
        gain=core.gain,
        support=np.zeros((devices, blocks), bool),
        sent=np.zeros(devices, np.int64),
        changed=np.zeros(1, np.int64),
        uniform=np.empty((devices, blocks + 1)),
        active_sums=np.zeros((atoms, blocks)),
        silent_sums=np.zeros((devices, blocks)),
        channel_sums=kernels.state.aligned_copy(np.zeros((views, atoms, 2, columns))),
        emissions=np.empty((siblings, blocks, 2)),
        means=kernels.state.aligned(siblings, views, 2, columns, dtype=float),
        forward=np.empty((siblings, blocks, states)),
        backward=np.empty((blocks, states)),
        evidence=np.empty(siblings),
        choices=np.empty(states),
    )
