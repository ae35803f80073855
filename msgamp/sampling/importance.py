"""Importance sampling of detection errors, for any detector.

A detector errs when the fading and the noise make a wrong hypothesis look as likely as the truth. `hypotheses` lists
the nearest wrong ones, each with its log-likelihood ratio llr = Q − W Σ_i ln c_i. A *move* towards one of them
multiplies the density p of the fading and the noise by exp(λ · llr), and normalises it. This is exponential tilting
(J. S. Sadowsky and J. A. Bucklew, IEEE Transactions on Information Theory 36(3), 1990). With κ_i = 1 − 1/c_i, it
scales the whitened signal to the variance 1 / (1 − λκ_i) along each eigenvector, and

    p_λ / p = exp(λQ) Π_i (1 − λκ_i)^W.

The full tilt λ puts the mean of the llr on the boundary at which an optimal detector changes its decision. Weaker
detectors err sooner, so there are also moves with fractions of that tilt.

With the probability α, a trial is the plain one. Otherwise it takes active set c of C candidates with the probability
q_c (see `active_sets`), and then makes one move, with the probability π of that move. Its weight is that of the whole
mixture (T. Hesterberg, Technometrics 37(2), 1995):

    1/w = α + (1 − α) C q_c Σ_moves π p_λ / p.

So w ≤ 1/α, and w times any function of the trial has the same mean as that function has under plain sampling. The
constants of this package affect only the variance. Nothing depends on the detector, so the cells of one SNR are
paired.
"""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from msgamp._types import Array
from msgamp.models.draw import Draw
from msgamp.models.scenario import Scenario
from msgamp.sampling.active_sets import ActiveSets
from msgamp.sampling.hypotheses import Change, Family, families_of
from msgamp.sampling.tilts import Tilts, choose, hedged
from msgamp.sampling.whitening import Whitened

#: Raise this when a change alters the sampled draws by more than rounding.
REVISION = 1
#: α, the fraction of the trials that make no move.
PLAIN_FRACTION = 0.2

# The fractions of the full tilt, and the probability of each.
_TILT_FRACTIONS = np.array([0.4, 0.7, 1.0])
_TILT_PROBABILITIES = np.array([0.2, 0.3, 0.5])


def check_scenario(scenario: Scenario) -> None:
    """Raise ValueError unless `importance_sample` is unbiased for the draws of `scenario`, and suits them."""
    if "pilots" not in scenario.traits:
        raise ValueError("sampling=importance does not support a waveform, whose frames overlap in time")
    if "frames" in scenario.traits:
        raise ValueError("sampling=importance does not support window_step: it cannot make frame errors more likely")
    if "data" in scenario.traits:
        raise ValueError("sampling=importance does not support data_symbols: it cannot make data errors more likely")
    if scenario.snr_reference != "device":
        raise ValueError("sampling=importance needs snr_reference=device: its weights assume a fixed noise variance")
    if type(scenario).draw is not Scenario.draw:
        raise ValueError(
            "sampling=importance needs independent Rayleigh fading and Gaussian noise, and "
            f"{type(scenario).__name__} has a draw() of its own"
        )


def importance_sample(scenario: Scenario, snr: float, *, seed: int | None = None, trial: int = 0) -> Draw:
    """Return a trial of `scenario` that is moved towards a detection error at `snr` dB, with its `weight`.

    Use the draw only at this SNR, and multiply whatever you measure on it by its weight. The scenario must not have a
    `draw` of its own.

    >>> from msgamp import Scenario
    >>> slot = Scenario(traffic="synchronous", window=1, antennas=8)
    >>> weights = [importance_sample(slot, snr=0, trial=trial).weight for trial in range(200)]
    >>> round(float(np.mean(weights))), bool(max(weights) <= 5)
    (1, True)
    """
    check_scenario(scenario)
    noise_var = 10 ** (-snr / 10)
    plain = scenario.draw(seed, trial)
    rng = plain.generator("importance")
    is_plain = rng.random() < PLAIN_FRACTION

    active_sets = ActiveSets(scenario, plain, noise_var)
    chosen = 0 if is_plain else choose(rng, active_sets.probabilities)
    views = Whitened(active_sets.draw_with(chosen), noise_var)
    families = [_Moves(family, views.width) for family in families_of(views)]
    if not is_plain:
        families[rng.integers(len(families))].make_one(rng, views)

    correlations = views.correlations()
    of_set = len(active_sets.probabilities) * active_sets.probabilities[chosen]
    of_moves = sum(moves.density_ratio(correlations) for moves in families) / len(families)
    weight = float(1 / (PLAIN_FRACTION + (1 - PLAIN_FRACTION) * of_set * of_moves))
    return replace(plain if is_plain else views.as_draw(), weight=weight)


class _Moves:
    """The moves towards the hypotheses of one family. All families are equally likely."""

    def __init__(self, family: Family, width: int) -> None:
        self._family = family
        self._tilts = Tilts(family.variances, family.log_odds, width)
        self._probabilities = hedged(self._tilts.log_bounds)

    def make_one(self, rng: np.random.Generator, views: Whitened) -> None:
        """Choose a move, and apply it to `views`."""
        index = choose(rng, self._probabilities)
        tilt = self._tilts.full[index] * _TILT_FRACTIONS[choose(rng, _TILT_PROBABILITIES)]
        if tilt > 0:
            for change in self._family.changes(index):
                _apply(views, change, tilt)

    @np.errstate(all="ignore")
    def density_ratio(self, correlations: Array) -> float:
        """Return Σ π p_λ / p over the family's moves. It overflows only where the weight is 0 to all digits."""
        quadratic_forms = np.where(self._tilts.is_usable, self._family.quadratic_forms(correlations), 0)
        tilts = _TILT_FRACTIONS[:, None] * self._tilts.full
        log_ratios = tilts * quadratic_forms + self._tilts.log_normalisers(tilts)
        return float(_TILT_PROBABILITIES @ np.exp(log_ratios + np.log(self._probabilities)).sum(axis=1))


def _apply(views: Whitened, change: Change, tilt: float) -> None:
    """Scale the whitened signal of one block by (1 − λκ_i)^(−1/2) along each eigenvector of the change."""
    for atoms, signal in zip(views.atoms(change.block), views.signal[change.block], strict=True):
        basis, coordinates = np.linalg.qr(atoms[:, change.atoms])
        excess, rotation = np.linalg.eigh((coordinates * change.signs) @ coordinates.conj().T)
        eigenvectors = basis @ rotation
        kappa = excess / (1 + excess)
        scales = (1 - tilt * kappa) ** -0.5
        signal += (eigenvectors * (scales - 1)) @ (eigenvectors.conj().T @ signal)
