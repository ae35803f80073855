"""Moves that reach the errors of detectors which are close to the Bayes test.

Such a detector errs when the fading and the noise make a wrong hypothesis look as likely as the truth. `hypotheses`
lists the nearest wrong ones, each with its log-likelihood ratio llr = Q − W Σ_i ln c_i. A move towards one of them
multiplies the density p of the fading and the noise by exp(λ · llr), and normalises it. This is exponential tilting
(J. S. Sadowsky and J. A. Bucklew, IEEE Transactions on Information Theory 36(3), 1990). With κ_i = 1 − 1/c_i, it
scales the whitened signal to the variance 1 / (1 − λκ_i) along each eigenvector, and

    p_λ / p = exp(λQ) Π_i (1 − λκ_i)^W.

The full tilt λ puts the mean of the llr on the boundary at which an optimal detector changes its decision. Weaker
detectors err sooner, so there are also moves with fractions of that tilt.
"""

from __future__ import annotations

from functools import cached_property

import numpy as np

from msgamp.sampling.hypotheses import Change, Family, families_of
from msgamp.sampling.tilts import Tilts, choose, hedged
from msgamp.sampling.whitening import Whitened

# The fractions of the full tilt, and the probability of each.
_TILT_FRACTIONS = np.array([0.4, 0.7, 1.0])
_TILT_PROBABILITIES = np.array([0.2, 0.3, 0.5])


class BayesMoves:
    """The moves towards the hypotheses of one family.

    Attributes:
        log_bound: The logarithm of the greatest Chernoff bound among the family's errors.
    """

    def __init__(self, views: Whitened, family: Family) -> None:
        self._views = views
        self._family = family
        self._tilts = Tilts(family.variances, family.log_odds, views.width)
        self._probabilities = hedged(self._tilts.log_bounds)
        self.log_bound = self._tilts.log_bounds.max()

    def make_one(self, rng: np.random.Generator) -> None:
        """Choose a move, and apply it to the signal."""
        index = choose(rng, self._probabilities)
        tilt = self._tilts.full[index] * _TILT_FRACTIONS[choose(rng, _TILT_PROBABILITIES)]
        if tilt > 0:
            for change in self._family.changes(index):
                _apply(self._views, change, tilt)

    @cached_property
    @np.errstate(all="ignore")
    def density_ratio(self) -> float:
        """Σ π p_λ / p over the family's moves, after any move. It overflows only where the weight is 0."""
        correlations = self._views.correlations()
        quadratic_forms = np.where(self._tilts.is_usable, self._family.quadratic_forms(correlations), 0)
        tilts = _TILT_FRACTIONS[:, None] * self._tilts.full
        log_ratios = tilts * quadratic_forms + self._tilts.log_normalisers(tilts)
        return float(_TILT_PROBABILITIES @ np.exp(log_ratios + np.log(self._probabilities)).sum(axis=1))


def bayes_moves(views: Whitened) -> list[BayesMoves]:
    """Return the moves of each family of hypotheses that has a member."""
    return [BayesMoves(views, family) for family in families_of(views)]


def _apply(views: Whitened, change: Change, tilt: float) -> None:
    """Scale the whitened signal of one block by (1 − λκ_i)^(−1/2) along each eigenvector of the change."""
    for atoms, signal in zip(views.atoms(change.block), views.signal[change.block], strict=True):
        basis, coordinates = np.linalg.qr(atoms[:, change.atoms])
        excess, rotation = np.linalg.eigh((coordinates * change.signs) @ coordinates.conj().T)
        eigenvectors = basis @ rotation
        kappa = excess / (1 + excess)
        scales = (1 - tilt * kappa) ** -0.5
        signal += (eigenvectors * (scales - 1)) @ (eigenvectors.conj().T @ signal)
