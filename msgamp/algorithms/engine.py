"""Algorithm 1 of the paper: the one loop behind GAMP, HyGAMP and every MSGAMP.

Model: y = Φh + CN(0, σ²I) for each interval and antenna. An entry h_n is 0 if device n is silent, and CN(0, β_n) if
it is active. With several access points, β_n is that of the antenna's point, and all points share the activity.
The state is a mean ĥ and a variance v for each entry, and an Onsager term O for each observation.

A scheduler names the blocks of devices to update in turn. Updating a block has two stages. The *proposal* computes
new beliefs ĥ⁺ and v⁺ from the present state; `kernels.beliefs` states its equations. The *commit* moves the state
towards them; `kernels.commit` states those. With one block of all devices, this is damped GAMP (S. Rangan,
"Generalized approximate message passing for estimation with random linear mixing", ISIT 2011). Behind a quantiser,
lines 10 to 13 are its output step, which is taken before each iteration; see `_output_step`.
"""

from __future__ import annotations

from functools import cached_property
from itertools import islice
from typing import TYPE_CHECKING

import numpy as np

from msgamp import kernels
from msgamp._support.types import Array
from msgamp.algorithms._output_step import FLOPS_PER_ENTRY, PseudoObservation
from msgamp.algorithms.common import over_atoms
from msgamp.algorithms.cost import UnitCosts
from msgamp.algorithms.schedulers import (
    SCHEDULERS,
    Beliefs,
    Blocks,
    Scheduler,
    group_size,
    invalid_block,
    iterations_of,
)
from msgamp.algorithms.sparsity import SparsityFunction, SparsityUpdate
from msgamp.estimates import Estimate
from msgamp.problem import Problem, Recorder

if TYPE_CHECKING:
    from msgamp.kernels.schedules import Schedule

# Devices per tile: enough for BLAS to run at full speed, few enough for the level-2 cache.
_TILE = 32
# Blocks per call of the compiled loop. A shrinking pass is quadratic in its group, so it goes in parts.
_BLOCKS_PER_CALL = 256
# A compiled call cannot be interrupted, so its iterations update about so many entries of H at most.
_ENTRIES_PER_CALL = 1 << 24


@over_atoms
def pass_messages(
    problem: Problem,
    *,
    scheduler: str | Scheduler,
    sparsity: str | SparsityFunction,
    iterations: int,
    damping: float | str,
    tolerance: float,
    iteration_unit: str = "pass",
) -> Estimate:
    """Run message passing with the given scheduler and sparsity update; see `msgamp.estimate`."""
    engine = _Engine(problem, sparsity, damping)
    if isinstance(scheduler, str) and isinstance(sparsity, str):
        done = _run_compiled(engine, scheduler, iterations, tolerance, iteration_unit)
    else:
        schedule = SCHEDULERS[scheduler] if isinstance(scheduler, str) else scheduler
        done = _run_in_python(engine, schedule, iterations, tolerance, iteration_unit)
    return engine.finish(done)


def _run_compiled(engine: _Engine, scheduler: str, iterations: int, tolerance: float, unit: str) -> int:
    """Iterate with built-in parts, usually in one compiled call. Return the number of iterations."""
    size = group_size(scheduler, engine.population)
    schedule = kernels.schedules.Schedule.of(scheduler, engine.population, group_size=size, by_step=unit == "step")
    done = 0
    has_converged = False
    while done < iterations and not has_converged:
        if done:
            engine.prepare_iteration()
        count, has_converged = engine.iterate(schedule, iterations - done, tolerance)
        done += count
    return done


def _run_in_python(engine: _Engine, scheduler: Scheduler, iterations: int, tolerance: float, unit: str) -> int:
    """Do as `_run_compiled` with a user's scheduler or sparsity update."""
    engine.propose_for_everyone()  # Iteration 1: r = 0 gives ĥ = 0, so there is nothing to commit.
    engine.observe()
    done = 1
    for blocks in islice(iterations_of(scheduler(engine.beliefs), unit), iterations - 1):
        engine.prepare_iteration()
        change = engine.update(blocks)
        done += 1
        engine.observe()
        if change < tolerance:
            break
    return done


class _Engine:
    """The state of one run, and the count of what it has cost."""

    def __init__(self, problem: Problem, sparsity: str | SparsityFunction, damping: float | str) -> None:
        devices, length, window, antennas = problem.shape
        self.population = devices
        self._problem = problem
        self._sparsity = SparsityUpdate(sparsity, problem)
        siblings = problem.dictionary.atoms_per_device
        if self._sparsity.compiled:
            tile = min(max(_TILE // siblings, 1) * siblings, devices)
        else:  # a user's sparsity update sees a whole block at once, so that it may tie devices together
            tile = devices
        self._workspace = kernels.state.Workspace(problem, tile=tile, oracle=sparsity == "oracle")
        state = self._workspace.state
        self._state = state
        self._arrays = (state, self._workspace.tile, self._workspace.proposal)
        self._rules = (self._sparsity.prior, kernels.commit.Damping.of(damping))
        self._costs = UnitCosts.of(
            length=length,
            columns=window * antennas,
            sparsity=self._sparsity.flops,
            constant_modulus=not len(state.power),
            adaptive=damping == "adaptive",
        )
        self._everyone = np.arange(devices)
        self._observation = None if problem.quantiser is None else PseudoObservation(problem, 0, 1, 1)
        self._output_flops = 0.0

    @cached_property
    def beliefs(self) -> Beliefs:
        """What a scheduler in Python sees."""
        state = self._state
        return Beliefs.viewing(self._everyone, state.activity, state.detected, state.residuals)

    @property
    def _committed(self) -> int:
        """The number of devices in all commits so far."""
        return int(self._state.counts[kernels.state.COMMITTED])

    def _cost(self, counts: Array) -> tuple[int, float]:
        """Return the node updates and the flops, given `State.counts`. Iteration 1 counts as an update of everyone."""
        proposed, committed, commits, _ = counts.tolist()
        flops = proposed * self._costs.belief + committed * self._costs.device + commits * self._costs.block
        return self.population + committed, flops + self._output_flops

    def observe(self) -> None:
        """Report the end of an iteration."""
        self._problem.observe(self.rows, *self._cost(self._state.counts))

    def prepare_iteration(self) -> None:
        """Take the steps in Python that some priors and a quantiser need between two iterations."""
        self._sparsity.refresh()
        if self._observation and self._committed:
            self._take_output_step(self._observation)

    def iterate(self, schedule: Schedule, iterations: int, tolerance: float) -> tuple[int, bool]:
        """Run and report as many iterations as one compiled call can. Return how many, and whether they converged."""
        problem = self._problem
        recorder = problem.observe if isinstance(problem.observe, Recorder) else None
        reads_any_device = problem.is_traced and recorder is None
        if reads_any_device or self._observation or self._sparsity.prior.needs_refresh:
            iterations = 1
        iterations = min(iterations, max(_ENTRIES_PER_CALL // self._state.variance.size, 1))
        devices = self._everyone[:0] if recorder is None else self._everyone[recorder.devices]
        channels = np.empty((iterations, len(devices), *problem.y.shape[1:]), np.complex64)
        history = kernels.blocks.History(devices, channels, np.empty((iterations, 4), np.int64))

        done, has_converged = kernels.blocks.iterate(*self._arrays, *self._rules, schedule, history, float(tolerance))

        if reads_any_device:
            self.observe()
        elif recorder is not None:
            recorder.record(channels[:done], [self._cost(counts) for counts in history.counts[:done]])
        return done, has_converged

    def propose_for_everyone(self) -> None:
        """Compute all beliefs and commit none."""
        self._run(self._everyone, np.array([self.population]), propose=True, commit=False)

    def update(self, blocks: Blocks) -> float:
        """Update the blocks in turn. Return the change (18) if that updated every device once, else infinity."""
        self._state.progress.fill(0)
        before = self._committed
        if len(blocks) == 1 and blocks[0] is self.beliefs.everyone:
            has_proposal = before == 0
            self._run(self._everyone, np.array([self.population]), propose=not has_proposal, commit=True)
        else:
            for first in range(0, len(blocks), _BLOCKS_PER_CALL):
                self._run(*self._pack(blocks[first : first + _BLOCKS_PER_CALL]), propose=True, commit=True)
            if self._committed - before != self.population or len(np.unique(np.concatenate(blocks))) < self.population:
                return np.inf
        return kernels.blocks.relative_change(self._state.progress, self._problem.y.shape[2])

    def _take_output_step(self, observation: PseudoObservation) -> None:
        """Renew the observation ỹ that stands for the quantised y. The state holds ỹ − p, with p = Φĥ − O."""
        state = self._state
        length, window, antennas = observation.y.shape
        unit = self._workspace.unit
        real, imaginary = state.innovation.reshape(2, length, antennas, window).swapaxes(2, 3)  # views of the state
        mean = observation.y - (real + 1j * imaginary) * unit**0.5
        variance = state.interference.mean(axis=0, dtype=np.float64).reshape(antennas, window).T * unit
        observation.update(mean, variance)

        innovation = (observation.y - mean) / unit**0.5
        real[:] = innovation.real
        imaginary[:] = innovation.imag
        state.noise[:] = observation.noise_var.T.ravel() / unit
        self._output_flops += FLOPS_PER_ENTRY * mean.size

    def rows(self, devices: Array) -> Array:
        """Return ĥ of some devices, (len(devices), T, M)."""
        channels = np.empty((len(devices), *self._problem.y.shape[1:]), np.complex64)
        kernels.state.read_channels(self._state.mean, self._state.scale, devices, self._everyone, channels)
        return channels

    def finish(self, iterations: int) -> Estimate:
        """Return the result. The engine cannot be used afterwards, because at large N its arrays must make room."""
        node_updates, flops = self._cost(self._state.counts)
        mean = self._state.mean
        scale = self._state.scale
        activity = self._state.activity
        nonzero = self._everyone[self._state.nonzero]
        del self._state, self._arrays
        self._workspace.release()
        channels = np.zeros((len(mean), *self._problem.y.shape[1:]), np.complex64)
        kernels.state.read_channels(mean, scale, nonzero, nonzero, channels)
        return Estimate(
            channels=channels,
            activity=activity,
            score=self._sparsity.score(activity),
            iterations=iterations,
            node_updates=node_updates,
            flops=flops,
            threshold=self._problem.threshold,
            learned=self._sparsity.learned(),
        )

    def _pack(self, blocks: Blocks) -> tuple[Array, Array]:
        """Return the devices of all blocks in one array, and the blocks' sizes. Check them, as kernels do not."""
        if isinstance(blocks, np.ndarray):
            devices = blocks.flatten()
            sizes = np.array([blocks.shape[1]] * len(blocks))
        else:
            devices = np.concatenate(blocks)
            sizes = np.array([len(block) for block in blocks])
        if devices.ndim != 1 or devices.dtype.kind not in "iu":
            raise invalid_block(self.population)
        devices = devices.astype(np.int64, copy=False)
        if not kernels.blocks.are_blocks(devices, sizes, np.empty(self.population, np.int64)):
            raise invalid_block(self.population)
        return devices, sizes

    def _run(self, devices: Array, sizes: Array, *, propose: bool, commit: bool) -> None:
        """Call the kernels. A user's sparsity update runs in Python, between two of them."""
        state, tile, _ = arrays = self._arrays
        if self._sparsity.compiled or not propose:
            kernels.blocks.update_blocks(*arrays, *self._rules, devices, sizes, propose, commit)
            return
        for block in np.split(devices, sizes.cumsum()[:-1]):
            kernels.blocks.before_sparsity(*arrays, block)
            self._sparsity(block, tile.llr, tile.probability, state.activity)
            kernels.blocks.after_sparsity(*arrays, block)
            kernels.blocks.update_blocks(*arrays, *self._rules, block, np.array([len(block)]), False, commit)
