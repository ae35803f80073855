"""The search of one window of a waveform. `frame_search` describes its four steps."""

from __future__ import annotations

from collections import Counter
from dataclasses import replace
from typing import TYPE_CHECKING, NamedTuple

import numpy as np
import scipy

from msgamp._support.energy import LEAST_ATOM_ENERGY, LEAST_ENERGY, LEAST_PROBABILITY
from msgamp._support.types import Array
from msgamp.streams._proposals import best_first, own_signals, with_best_lags, with_second_taps
from msgamp.streams.bursts import Bursts, TappedBursts
from msgamp.streams.fitting import WHOLE, Fit, Hypothesis
from msgamp.streams.scan import Scan
from msgamp.streams.significance import Matches, Noise, Verdict
from msgamp.streams.window import Window

if TYPE_CHECKING:
    from msgamp.algorithms.frame_search import Search

# A frame is possible if it is within this many nats of being reported.
_POSSIBLE = 3.0
# Limits on the rounds of a pass, and on the fits of a round.
_MOST_ROUNDS = 24
_MOST_FITS = 6
# A frame that has been dropped so often in a pass is not admitted again.
_MOST_DROPS = 2
# The offsets have converged when no step gains more nats than this.
_CONVERGED_RISE = 1.0
# The frames' probabilities have converged when none changes by more than this.
_CONVERGED_PROBABILITY = 0.2
# In the fit, no frame has lower log-odds than this. One that has is about to be dropped.
_LEAST_ODDS = -5.0
# A pilot usually belongs to one device, whose frames cannot overlap. So it is this much less likely that two do.
_SHARED_PILOT_ODDS = -np.log(100)
# A frame gets two taps in place of a timing offset if that gains so many nats.
_TWO_TAP_GAIN = 5.0
# The steps of expectation maximisation that learn the rates from a window.
_EM_STEPS = 8


class _Pass(NamedTuple):
    """The log-odds above which a pass admits a frame and keeps one, and whether its `Noise` is trusting."""

    to_admit: float
    to_keep: float
    is_trusting: bool


# Doubtful frames that were fitted first would take the signal of true ones. The last pass judges all frames again.
_PASSES = (
    _Pass(4, 0, is_trusting=True),
    _Pass(0, 0, is_trusting=True),
    _Pass(-_POSSIBLE, -_POSSIBLE, is_trusting=False),
)


class Pursuit:
    """The search of one window."""

    def __init__(self, search: Search, window: Window, held: Hypothesis) -> None:
        self._search = search
        self._priors = search.priors
        self._window = window
        self._columns = window.y.shape[1]
        self._starts = window.length if window.periodic else max(len(window.y) - window.length + 1, 1)
        self._scan = Scan(window, search.correlator)
        self._drops: Counter[tuple[int, int]] = Counter()
        self._pass = _PASSES[0]
        self._refit(held)

    def run(self) -> TappedBursts:
        """Return the whole frames that are possible, or those that meet the false-alarm rate if one is set."""
        for self._pass in _PASSES:
            self._drops.clear()
            self._measure_noise()
            if len(self.fit.hypothesis):
                self._settle()
            self._run_rounds()
        return self._conclude()

    def _run_rounds(self) -> None:
        for _ in range(_MOST_ROUNDS):
            self._search.rounds += 1
            admitted = self._admitted()
            if not len(admitted):
                return
            self._refit(self.fit.hypothesis.joined(admitted))
            self._settle()

    def _refit(self, hypothesis: Hypothesis) -> None:
        self.fit = Fit(self._window, hypothesis, self._priors.ridge(hypothesis.frames))
        self._peaks: tuple[Bursts, Bursts] | None = None  # they hold for all passes, until the fit changes
        self._search.fit_flops += self.fit.flops
        self._measure_noise()

    def _measure_noise(self) -> None:
        priors = self._priors
        hypothesis = self.fit.hypothesis
        self._noise = Noise(
            self._window,
            self.fit.residual,
            self.fit.free,
            priors.known_noise_var,
            priors.colour,
            absorbed=self.fit.absorbed_noise(priors.spreads),
            whole_odds=priors.whole_odds(hypothesis.part[hypothesis.frames.odds > _POSSIBLE] == WHOLE),
            is_trusting=self._pass.is_trusting,
        )

    def _scanned_peaks(self) -> tuple[Bursts, Bursts]:
        """Step 1: return the peaks of the residual at whole samples, and the same with first timing offsets."""
        present = self.fit.hypothesis
        residual = self.fit.residual
        # A partial match stands only for its own place.
        reach = np.where(present.part == WHOLE, self._search.least_spacing, present.reach + 1)
        frames = self._scan.candidates(residual[:-1], present.frames, reach)
        return frames, with_best_lags(self._window, residual, frames, self._priors.spreads[1])

    def _admitted(self) -> Hypothesis:
        """Steps 1 and 2: return the new frames that are likely enough for this pass."""
        window = self._window
        present = self.fit.hypothesis
        residual = self.fit.residual
        if self._peaks is None:
            self._peaks = self._scanned_peaks()
        frames, with_lags = self._peaks
        places = zip(frames.device.tolist(), frames.start.tolist(), strict=True)
        drops = np.array([self._drops[place] for place in places], int)
        frames = frames[drops < _MOST_DROPS]
        was_dropped = drops[drops < _MOST_DROPS] > 0

        single = Hypothesis.of(with_lags[drops < _MOST_DROPS], present.reach)
        admitted, verdict = self._tested(single)
        self._priors.observe_colours(verdict.colour)
        statistic = verdict.statistic

        # A second tap would stand in for the offsets, so it is only tried where one tap has failed.
        failed = np.flatnonzero(was_dropped | (admitted.frames.odds < 0))
        clear, with_two_taps = with_second_taps(window, residual, Hypothesis.of(frames[failed], present.reach))
        if len(clear):
            tapped, tapped_verdict = self._tested(with_two_taps)
            is_better = tapped.frames.odds > admitted.frames.odds[failed[clear]] + _TWO_TAP_GAIN
            others = np.delete(np.arange(len(admitted)), failed[clear][is_better])
            admitted = admitted[others].joined(tapped[is_better])
            statistic = np.concatenate([statistic[others], tapped_verdict.statistic[is_better]])

        ridge = self._priors.ridge(replace(admitted.frames, odds=np.maximum(admitted.frames.odds, _LEAST_ODDS)))
        odds = best_first(self.fit, admitted.frames, statistic, ridge, self._pass.to_admit)
        return replace(admitted, frames=replace(admitted.frames, odds=odds))[np.isfinite(odds)]

    def _tested(self, proposed: Hypothesis) -> tuple[Hypothesis, Verdict]:
        """Return frames that are not fitted yet with their log-odds and their parts, and the verdict on them."""
        frames = proposed.frames
        rows = self._window.rows(frames)
        shapes = self._window.shapes(frames)
        residual = self.fit.residual[rows]
        correlation = (shapes.conj()[:, None] @ residual)[:, 0]
        energy = np.maximum((abs(shapes) ** 2 * self.fit.free[rows]).sum(axis=1), LEAST_ATOM_ENERGY)
        own_signal = own_signals(proposed, shapes, residual)
        matches = Matches(rows, shapes, correlation / np.sqrt(energy)[:, None], own_signal, is_subtracted=False)
        verdict = self._noise.judge(matches)
        frames = replace(frames, odds=self._surplus(frames, verdict, energy))
        return replace(proposed, frames=frames, part=verdict.part), verdict

    def _settle(self) -> None:
        """Steps 3 and 4, until they change nothing."""
        for _ in range(_MOST_FITS):
            fit = self.fit
            verdict = self._verdict()
            surplus = self._surplus(fit.hypothesis.frames, verdict, fit.energy)
            is_dropped = self._weakest(surplus)
            change = abs(scipy.special.expit(surplus) - scipy.special.expit(fit.hypothesis.frames.odds))
            refined, _, rise = fit.refined(self._priors.spreads)
            has_converged = rise < _CONVERGED_RISE
            if has_converged:  # before that, echoes would stand in for the offsets
                refined = replace(fit.hypothesis, taps=fit.significant_taps())
            is_same = np.array_equal(refined.taps, fit.hypothesis.taps) and np.array_equal(refined.part, verdict.part)
            if has_converged and is_same and change.max(initial=0) < _CONVERGED_PROBABILITY and not is_dropped.any():
                return
            dropped = fit.hypothesis.frames[is_dropped]
            self._drops.update(zip(dropped.device.tolist(), dropped.start.tolist(), strict=True))
            frames = replace(refined.frames, odds=np.maximum(surplus, _LEAST_ODDS))
            self._refit(replace(refined, frames=frames, part=verdict.part)[~is_dropped])

    def _verdict(self, on_the_grid: bool = False) -> Verdict:
        """Test the fitted frames. `on_the_grid` tests them at whole samples, without the gain of a timing offset."""
        fit = self.fit
        matched = self._match_on_the_grid(fit.hypothesis.frames.turns)[1] if on_the_grid else fit.matched
        return self._noise.judge(Matches(fit.rows, fit.whole_shapes, matched, fit.own_signal, is_subtracted=True))

    def _as_scanned(self) -> Verdict:
        """Test the fitted frames at the nearest start and frequency of the scan, where false alarms can be counted."""
        fit = self.fit
        scanned = self._search.correlator.turns
        nearest = scanned[abs(fit.hypothesis.frames.turns[:, None] - scanned).argmin(axis=1)]
        shapes, matched = self._match_on_the_grid(nearest)
        # What the refined offsets explain beyond that counts as noise again.
        change = shapes[:, :, None] * matched[:, None] - fit.whole_shapes[:, :, None] * fit.matched[:, None]
        change /= np.sqrt(fit.energy)[:, None, None]
        return self._noise.judge(Matches(fit.rows, shapes, matched, change, is_subtracted=False))

    def _match_on_the_grid(self, turns: Array) -> tuple[Array, Array]:
        """Return the frames' atoms b at whole samples and these frequencies, and their matches.

        The fit knows the match z = aᴴ Σ⁻¹ y / √s of its own atom a, where s = aᴴ Σ⁻¹ a. The match of b follows without
        a new fit. Write b = c·a + b⊥, with c = aᴴ b / (‖a‖ ‖b‖). The residual is r = Σ⁻¹ (y − a ĥ), and so

            bᴴ Σ⁻¹ y = c* aᴴ Σ⁻¹ y + b⊥ᴴ r + b⊥ᴴ Σ⁻¹ a ĥ.

        The last term is 0 without overlapping frames, and is neglected. Since b is close to a, it is given the same
        energy s. Its match is then c* z + b⊥ᴴ r / √s. Below, `overlap` is c*.
        """
        fit = self.fit
        shapes = self._window.shapes(replace(fit.hypothesis.frames, lag=np.zeros(len(turns)), turns=turns))
        norms = np.linalg.norm(shapes, axis=1) * np.linalg.norm(fit.whole_shapes, axis=1) + LEAST_ENERGY
        overlap = (shapes.conj() * fit.whole_shapes).sum(axis=1) / norms
        orthogonal = shapes - overlap.conj()[:, None] * fit.whole_shapes
        residual_match = (orthogonal.conj()[:, None] @ fit.residual[fit.rows])[:, 0] / np.sqrt(fit.energy)[:, None]
        return shapes, overlap[:, None] * fit.matched + residual_match

    def _surplus(self, frames: Bursts, verdict: Verdict, energy: Array) -> Array:
        """Return the nats by which each frame exceeds what it needs to be reported.

        A frame's SNR rises as its neighbours are found. So it need not have a level that is usual in the stream.
        """
        priors = self._priors
        likelihoods = priors.log_likelihoods(frames, verdict, energy, self._columns)
        levels = likelihoods.shape[1]
        average = np.logaddexp.reduce(likelihoods, axis=1, keepdims=True) - np.log(levels)
        expected_frames = scipy.special.expit(self.fit.hypothesis.frames.odds).sum()
        counts = np.full(levels, expected_frames / levels)
        at_any_level = priors.log_odds(frames, np.broadcast_to(average, likelihoods.shape), counts, self._starts)
        at_usual_levels = priors.log_odds(frames, likelihoods, counts, self._starts)
        surplus = np.maximum(at_any_level, at_usual_levels) + self._sharing_odds(frames)
        if self._search.false_alarm_rate is None:
            return surplus
        rate = priors.false_alarm_rate(verdict.statistic, self._columns, self._search.correlator.turns)
        return np.maximum(surplus, np.log(self._search.false_alarm_rate / np.maximum(rate, LEAST_PROBABILITY)))

    def _sharing_odds(self, frames: Bursts) -> Array:
        """Return the prior log-odds against each frame that overlaps a likelier one with its pilot, and else 0."""
        present = self.fit.hypothesis.frames[self.fit.hypothesis.part == WHOLE]
        distance = self._window.distance(frames.start[:, None], present.start)
        shares = (frames.device[:, None] == present.device) & (distance > 0) & (distance < self._window.length)
        return _SHARED_PILOT_ODDS * (shares & (present.odds > frames.odds[:, None])).any(axis=1)

    def _weakest(self, surplus: Array) -> Array:
        """Return which frames to drop: those that are too unlikely for this pass, unless a worse one overlaps them."""
        starts = self.fit.hypothesis.frames.start
        overlaps = self._window.distance(starts[:, None], starts) <= self._window.length // 2
        worst_nearby = np.where(overlaps, surplus, np.inf).min(axis=1, initial=np.inf)
        return (surplus <= self._pass.to_keep) & (surplus == worst_nearby)

    def _conclude(self) -> TappedBursts:
        """Return the frames with their channels and log-odds, and let the priors learn from them."""
        fit = self.fit
        priors = self._priors
        frames = fit.hypothesis.frames
        verdict = self._verdict(on_the_grid=True)
        likelihoods = priors.log_likelihoods(frames, verdict, fit.energy, self._columns)
        is_complete = (frames.start >= 0) & (frames.start < self._starts) | self._window.periodic
        is_whole = verdict.margin > 0

        sharing_odds = self._sharing_odds(frames)
        counts = np.zeros(likelihoods.shape[1])
        for _ in range(_EM_STEPS):  # the rates of the levels and the odds depend on each other
            odds = priors.log_odds(frames, likelihoods, counts, self._starts) + sharing_odds
            odds = np.minimum(odds, verdict.margin)
            counts = priors.counts_of(likelihoods[is_complete], odds[is_complete], counts)

        found = replace(frames, channels=fit.channels[:, fit.hypothesis.reach].astype(np.complex64), odds=odds)
        is_reported = is_whole
        if self._search.false_alarm_rate is not None:
            rate = priors.false_alarm_rate(self._as_scanned().statistic, self._columns, self._search.correlator.turns)
            is_reported = is_whole & (rate < self._search.false_alarm_rate)
        is_sure = is_complete & (odds > 0)
        priors.observe_parts(is_whole[is_complete & (frames.odds > _POSSIBLE)])
        _, doubts, _ = fit.refined(priors.spreads)
        priors.learn(found[is_sure], doubts[is_sure], self._noise.usual_level, self._starts, counts)
        return TappedBursts(**vars(found), taps=fit.channels.astype(np.complex64))[is_reported]
