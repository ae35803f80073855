"""Importance sampling of detection errors, for any detector.

A detector errs when the fading and the noise make a wrong hypothesis look as likely as the truth. `hypotheses` lists
the nearest wrong ones, each with its log-likelihood ratio llr = Q − W Σ_i ln c_i. A *move* towards one of them
multiplies the density p of the fading and the noise by exp(λ · llr), and normalises it. This is exponential tilting
(J. S. Sadowsky and J. A. Bucklew, IEEE Transactions on Information Theory 36(3), 1990). With κ_i = 1 − 1/c_i, it
scales the whitened signal to the variance 1 / (1 − λκ_i) along each eigenvector, and

    p_λ / p = exp(λQ) Π_i (1 − λκ_i)^W.

The full tilt λ puts the mean of the llr on the boundary at which an optimal detector changes its decision. Weaker
detectors err sooner, so there are also moves with fractions of that tilt. A trial makes one move, with the probability
π of that move, or with the probability α none at all. Its weight is that of the whole mixture (T. Hesterberg,
Technometrics 37(2), 1995):

    1/w = α + (1 − α) Σ_moves π p_λ / p.

So w ≤ 1/α, and w times any function of the trial has the same mean as that function has under plain sampling. All
constants below affect only the variance. Nothing depends on the detector, so the cells of one SNR stay paired.
"""

from __future__ import annotations

import numpy as np

from msgamp import kernels
from msgamp._types import Array
from msgamp.models.draw import Draw
from msgamp.models.scenario import Scenario
from msgamp.sampling.hypotheses import Change, Family, families_of
from msgamp.sampling.whitening import Whitened

#: Raise this when a change alters the sampled draws by more than rounding.
REVISION = 1
#: α, the fraction of the trials that make no move.
PLAIN_FRACTION = 0.2

# The fractions of the full tilt, and the probability of each.
_TILT_FRACTIONS = np.array([0.4, 0.7, 1.0])
_TILT_PROBABILITIES = np.array([0.2, 0.3, 0.5])
# Rounding spoils a variance c below this, which belongs to a device 80 dB above the noise. It gets no move.
_LEAST_VARIANCE = 1e-8


def check_scenario(scenario: Scenario) -> None:
    """Raise ValueError unless `importance_sample` is unbiased for the draws of `scenario`, and suits them."""
    if "pilots" not in scenario.traits:
        raise ValueError("sampling=importance is not built for a waveform, whose frames overlap in time")
    if "frames" in scenario.traits:
        raise ValueError("sampling=importance is not built for window_step: it provokes no missed or false frames")
    if type(scenario).draw is not Scenario.draw:
        raise ValueError(
            "sampling=importance needs independent Rayleigh fading and Gaussian noise, and "
            f"{type(scenario).__name__} has a draw() of its own"
        )


def importance_sample(draw: Draw, snr: float) -> Draw:
    """Return `draw` with its fading and noise moved towards a detection error at `snr` dB, and with its `weight`.

    The draw must have independent Rayleigh fading and Gaussian noise, as those of `Scenario` have. Use the result
    only at this SNR, and multiply whatever you measure on it by its weight.

    >>> from msgamp import Scenario
    >>> slot = Scenario(traffic="synchronous", window=1, antennas=8)
    >>> weights = [importance_sample(slot.draw(trial=trial), snr=0).weight for trial in range(200)]
    >>> round(float(np.mean(weights))), bool(max(weights) <= 5)
    (1, True)
    """
    if draw.weight is not None:
        raise ValueError("this draw has been sampled already")
    views = Whitened(draw, 10 ** (-snr / 10))
    families = [_Moves(family, views.width) for family in families_of(views)]

    rng = draw.generator("importance")
    if rng.random() >= PLAIN_FRACTION:
        moves = families[rng.integers(len(families))]
        index = _choose(rng, moves.probabilities)
        tilt = moves.tilts[index] * _TILT_FRACTIONS[_choose(rng, _TILT_PROBABILITIES)]
        for change in moves.family.changes(index) if tilt else []:
            _apply(views, change, tilt)

    correlations = views.correlations()
    density_ratio = np.mean([moves.density_ratio(correlations) for moves in families])
    return views.as_draw(weight=float(1 / (PLAIN_FRACTION + (1 - PLAIN_FRACTION) * density_ratio)))


class _Moves:
    """The moves towards the J hypotheses of one family. All families are equally likely.

    Attributes:
        family: The hypotheses.
        tilts: The full tilt λ of each, (J,). It solves W Σ_i (κ_i / (1 − λκ_i) − ln c_i) + log_odds = 0.
        probabilities: The probability of each within the family, (J,).
    """

    def __init__(self, family: Family, width: int) -> None:
        self.family = family
        self._is_usable = family.variances.min(axis=1) > _LEAST_VARIANCE
        variances = np.where(self._is_usable[:, None], family.variances, 1)
        kappa = 1 - 1 / variances
        targets = _log_product(variances) - family.log_odds / width
        self.tilts = np.empty(len(kappa))
        kernels.tilting.solve_tilts(kappa, targets, self.tilts)

        self._partial_tilts = _TILT_FRACTIONS[:, None] * self.tilts
        self._log_normalisers = width * _log_product(1 - self._partial_tilts[..., None] * kappa)

        # The Chernoff bound P on each error would be the best probability for an optimal detector. Half of the moves
        # go by √P instead, so that errors which other detectors make more often are not neglected.
        log_bounds = -self._log_normalisers[-1] - width * self.tilts * targets
        roots = np.exp((log_bounds - log_bounds.max()) / 2)
        self.probabilities = (roots / roots.sum() + roots**2 / (roots @ roots)) / 2

    @np.errstate(all="ignore")
    def density_ratio(self, correlations: Array) -> float:
        """Return Σ π p_λ / p over the family's moves. It is infinite for a draw that is beyond all probability."""
        quadratic_forms = np.where(self._is_usable, self.family.quadratic_forms(correlations), 0)
        terms = np.exp(self._partial_tilts * quadratic_forms + self._log_normalisers + np.log(self.probabilities))
        return float(_TILT_PROBABILITIES @ terms.sum(axis=1))


def _log_product(factors: Array) -> Array:
    """Return the sum of ln `factors` over the last axis."""
    return np.log(factors) @ np.ones(factors.shape[-1])  # NumPy's own sum is slow over a short axis


def _choose(rng: np.random.Generator, probabilities: Array) -> int:
    """Return a random index with the given probabilities."""
    cumulative = probabilities.cumsum()
    return int(cumulative.searchsorted(rng.random() * cumulative[-1], side="right"))


def _apply(views: Whitened, change: Change, tilt: float) -> None:
    """Scale the whitened signal of one block by (1 − λκ_i)^(−1/2) along each eigenvector of the change."""
    for atoms, signal in zip(views.atoms(change.block), views.signal[change.block], strict=True):
        basis, coordinates = np.linalg.qr(atoms[:, change.atoms])
        excess, rotation = np.linalg.eigh((coordinates * change.signs) @ coordinates.conj().T)
        eigenvectors = basis @ rotation
        kappa = excess / (1 + excess)
        scales = (1 - tilt * kappa) ** -0.5
        signal += (eigenvectors * (scales - 1)) @ (eigenvectors.conj().T @ signal)
