"""Ratios of sums over trials, with confidence intervals that treat the trial as the independent unit."""

from __future__ import annotations

import math
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass
from functools import reduce
from itertools import combinations_with_replacement, product
from typing import Any, NamedTuple

import numpy as np
from scipy import special

from msgamp.problem import Array

DB_PER_NEPER = 10 / np.log(10)


class Interval(NamedTuple):
    """An estimate and its limits. NaN means undefined: nothing was active, or there was one trial."""

    value: Any
    low: Any
    high: Any


@dataclass(frozen=True)
class Sums:
    """Sums over trials: of each column by its name, and of products of two or three by their sorted names."""

    trials: Any
    totals: Mapping[Any, Any]

    @classmethod
    def of(cls, columns: Mapping[str, Array]) -> Sums:
        """The sums of all columns and all their products."""
        terms = sum_terms(columns, [list(columns)])
        return cls(len(next(iter(terms.values()))), {name: term.sum(axis=0) for name, term in terms.items()})

    def moment(self, weights: Sequence[tuple[str, Any]], order: int) -> Any:
        """Σ_trials (Σ_k weight_k · column_k)^order."""
        return sum(
            math.prod(weight for _, weight in factors) * self.totals[tuple(sorted(name for name, _ in factors))]
            for factors in product(weights, repeat=order)
        )

    def variance(self, weights: Sequence[tuple[str, Any]]) -> Any:
        """The variance of Σ_trials Σ_k weight_k · column_k, for weights under which that sum is zero."""
        return np.maximum(self.moment(weights, 2), 0) * self.trials / (np.asarray(self.trials) - 1.0)


def sum_terms(columns: Mapping[str, Array], groups: Iterable[Sequence[str]]) -> dict[Any, Array]:
    """Each trial's terms of the sums: the columns, and the products within each group of names."""
    terms: dict[Any, Array] = {name: np.asarray(column, np.float64) for name, column in columns.items()}
    for group in groups:
        for order in (2, 3) if len(group) == 2 else (2,):  # only `ratio_db` needs a third moment
            for names in combinations_with_replacement(sorted(group), order):
                terms[names] = reduce(np.multiply, [terms[name] for name in names])
    return terms


def quantile(trials: Any, confidence: float) -> Any:
    """Student's t for a two-sided interval."""
    return special.stdtrit(np.asarray(trials) - 1.0, 0.5 + confidence / 2)


@np.errstate(all="ignore")
def ratio_db(sums: Sums, numerator: str, denominator: str, confidence: float = 0.95) -> Interval:
    """Σ numerator / Σ denominator in dB, with the delta method's interval on its logarithm.

    A few bad trials make the error's distribution lopsided. The limit on its long side therefore moves
    out by the Cornish–Fisher term for the skewness of a studentised mean.

    >>> sums = Sums.of({"error": np.array([1, 2, 3, 2.0]), "energy": np.array([10, 21, 29, 20.0])})
    >>> [round(float(end), 2) for end in ratio_db(sums, "error", "energy")]
    [-10.0, -10.28, -9.72]
    """
    top, bottom = np.asarray(sums.totals[numerator]), np.asarray(sums.totals[denominator])
    value = np.where(bottom > 0, 10 * np.log10(top / bottom), np.nan)[()]
    weights, t = [(numerator, 1 / top), (denominator, -1 / bottom)], quantile(sums.trials, confidence)
    deviation = np.sqrt(sums.variance(weights))
    # No trial's term exceeds the deviation, so anything beyond that is rounding.
    skew = np.clip(np.nan_to_num(sums.moment(weights, 3) / sums.moment(weights, 2)), -deviation, deviation)
    below, above = (t * deviation + np.maximum(side * skew, 0) * (2 * t**2 + 1) / 6 for side in (-1, 1))
    return Interval(value, value - DB_PER_NEPER * below, value + DB_PER_NEPER * above)


@np.errstate(all="ignore")
def rate(sums: Sums, pairs: Sequence[tuple[str, str]], burst: float, confidence: float = 0.95) -> Interval:
    """A sum of rates, each Σ errors / Σ chances for a pair of column names.

    Errors come in bursts and may be rare, so this is a gamma interval on the variance between trials
    (Fay and Feuer, Statistics in Medicine 16, 1997). Its upper limit allows for one more burst, of
    `burst` errors or of the size seen if that is larger; so no errors at all still give a limit.
    """
    pairs = [(errors, chances) for errors, chances in pairs if sums.totals[chances] > 0]
    if not pairs:
        return Interval(np.nan, np.nan, np.nan)
    value, weights = 0.0, []
    for errors, chances in pairs:
        share = sums.totals[errors] / sums.totals[chances]
        value += share
        weights += [(errors, 1 / sums.totals[chances]), (chances, -share / sums.totals[chances])]
    tail = 0.5 - confidence / 2
    widening = (quantile(sums.trials, confidence) / special.ndtri(tail)) ** 2
    variance = sums.variance(weights) if sums.trials > 1 else value**2
    extra = max(burst / min(sums.totals[chances] for _, chances in pairs), variance / value if value else 0)
    variance *= widening if sums.trials > 1 else 1

    def gamma(probability: float, mean: float, spread: float) -> float:
        return special.gammaincinv(mean**2 / spread, probability) * spread / mean if spread > 0 else mean

    high = gamma(1 - tail, value + extra, variance + extra**2)
    return Interval(value, min(gamma(tail, value, variance), value), max(min(high, len(pairs)), value))
