"""Confidence intervals for ratios of sums over trials.

The trial is the independent unit: errors within one trial may be correlated in any way. A cell's own intervals need
only sums over its trials (`Sums`), and work elementwise on arrays of such sums. Means and paired differences need the
per-trial values.
"""

from __future__ import annotations

import math
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass
from itertools import combinations_with_replacement, product
from typing import Any, NamedTuple

import numpy as np
import scipy

from msgamp._types import Array
from msgamp.metrics import Metric

#: Decibels per unit of the natural logarithm of a power ratio.
DB_PER_LOG = 10 / np.log(10)
DB_PER_NEPER = DB_PER_LOG  # released name; a neper is twice as much
#: Two cells must differ in this many trials for their difference to get an interval.
FEWEST_DIFFERING = 10

# A small sample may contain none of the rare, bad trials, so its intervals are widened. These four constants were set
# on simulated cells; `analysis.coverage` checks them on others.
# Allow for this many more trials like those that dominate the variance.
_UNSEEN_OUTLIERS = 8
# Allow for one more trial with this many times the mean error.
_UNSEEN_ERRORS = 6
# In a difference of rates, allow for this many more frames that are entirely wrong.
_UNSEEN_BURSTS = 2
# These allowances shrink by a factor of e with every so many trials.
_SMALL_SAMPLE_TRIALS = 120

# A variance below this fraction of the squared value is taken for rounding error.
_NEGLIGIBLE_VARIANCE = 1e-12
# The moments that `_margins` needs.
_MOMENT_ORDERS = (2, 3, 4)

#: A key of `Sums.totals`: the name of a column, or the sorted names of the columns of a product.
Term = str | tuple[str, ...]


class Interval(NamedTuple):
    """An estimate and its confidence limits. NaN means undefined: nothing was active, or there was only one trial."""

    value: Any
    low: Any
    high: Any


@dataclass(frozen=True)
class Sums:
    """Sums over trials of some columns, and of products of up to four of them.

    Attributes:
        trials: The number of trials.
        totals: The sum of each `Term`.
    """

    trials: Any
    totals: Mapping[Any, Any]

    @classmethod
    def of(cls, columns: Mapping[str, Array]) -> Sums:
        """Return the sums of all `columns` and of their products."""
        terms = sum_terms(columns, [list(columns)])
        any_term = next(iter(terms.values()))
        return cls(len(any_term), {term: values.sum(axis=0) for term, values in terms.items()})

    def moment(self, weights: Sequence[tuple[str, Any]], order: int) -> Any:
        """Return Σ_trials (Σ_k weight_k · column_k)^order, for `weights` given as pairs (column, weight)."""
        contributions = []
        for factors in product(weights, repeat=order):
            coefficient = math.prod(weight for _, weight in factors)
            term = tuple(sorted(name for name, _ in factors))
            contributions.append(coefficient * self.totals[term])
        return sum(contributions)

    def variance(self, weights: Sequence[tuple[str, Any]]) -> Any:
        """Return the variance of Σ_trials Σ_k weight_k · column_k, for weights under which that sum is zero."""
        return _variance_of_sum(self.moment(weights, 2), self.trials)


def sum_terms(
    columns: Mapping[str, Array], groups: Iterable[Sequence[str]], order: int | None = None
) -> dict[Any, Array]:
    """Return the value of each `Term` in each trial: the columns, and their products within each of `groups`.

    A product has up to `order` factors. By default that is 4 in a group of two columns, as the interval of a ratio
    needs, and 2 in any other group, which gives the variance.
    """
    terms: dict[Any, Array] = {name: np.asarray(column, np.float64) for name, column in columns.items()}
    for group in groups:
        default_order = 4 if len(group) == 2 else 2
        highest_order = order or default_order
        for factor_count in range(2, highest_order + 1):
            for names in combinations_with_replacement(sorted(group), factor_count):
                all_but_last = names[:-1] if factor_count > 2 else names[0]
                terms[names] = terms[all_but_last] * terms[names[-1]]
    return terms


def quantile(trials: Any, confidence: float) -> Any:
    """Return the quantile of Student's t with `trials` − 1 degrees of freedom, for a two-sided interval."""
    return scipy.special.stdtrit(np.asarray(trials) - 1.0, 0.5 + confidence / 2)


def _variance_of_sum(sum_of_squares: Any, trials: Any) -> Any:
    """Return n / (n − 1) · Σ x², the estimated variance of a sum of n centred terms x."""
    return np.maximum(sum_of_squares, 0) * trials / (np.asarray(trials) - 1.0)


def _small_sample_factor(trials: Any) -> Any:
    """Return the weight of the allowances for unseen trials. It is near 1 for a few trials, and negligible by 1000."""
    return np.exp(-np.asarray(trials) / _SMALL_SAMPLE_TRIALS)


def _unseen_error_db(trials: Any) -> Any:
    """Return the dB by which one unseen trial with a large error would raise the total error."""
    return 10 * np.log10(1 + _UNSEEN_ERRORS * _small_sample_factor(trials) / trials)


class _Margins(NamedTuple):
    """How far the truth may lie below and above an estimate, and a further allowance for unseen outliers."""

    below: Any
    above: Any
    unseen: Any


def _margins(trials: Any, moments: Sequence[Any], confidence: float) -> _Margins:
    """Return the margins of a sum of centred terms x, from its `moments` Σx², Σx³ and Σx⁴.

    Each margin is t·s + √(Σx⁴ / Σx²), where t is Student's quantile and s the standard deviation of the sum. The root
    is the size of one of the terms that dominate the variance. The side with the longer tail also gets the
    Cornish–Fisher correction for skewness, |Σx³ / Σx²| · (2t² + 1) / 6.
    """
    second, third, fourth = moments
    t = quantile(trials, confidence)
    deviation = np.sqrt(_variance_of_sum(second, trials))
    # No term exceeds the deviation, so anything beyond that is rounding error.
    skew = np.clip(np.nan_to_num(third / second), -deviation, deviation)
    outlier_size = np.minimum(np.nan_to_num(np.sqrt(fourth / second)), deviation)

    def margin(skew_to_this_side: Any) -> Any:
        correction = np.maximum(skew_to_this_side, 0) * (2 * t**2 + 1) / 6
        return t * deviation + correction + outlier_size

    unseen = _UNSEEN_OUTLIERS * _small_sample_factor(trials) * outlier_size
    return _Margins(below=margin(-skew), above=margin(skew), unseen=unseen)


def _where(condition: Any, value: Any) -> Any:
    """Return `value` where `condition` holds, and NaN elsewhere. Scalars give a scalar."""
    return np.where(condition, value, np.nan)[()]


@np.errstate(all="ignore")
def ratio_db(sums: Sums, numerator: str, denominator: str, confidence: float = 0.95) -> Interval:
    """Return Σ numerator / Σ denominator in dB, with the delta method's interval for its logarithm.

    A few bad trials can carry much of an error, and a small sample may hold none of them. So the upper limit
    is farther from the value than the lower one, especially below a few hundred trials.

    >>> sums = Sums.of({"error": np.tile([1, 2, 3, 2.0], 25), "energy": np.tile([10, 21, 29, 20.0], 25)})
    >>> [round(float(end), 2) for end in ratio_db(sums, "error", "energy")]
    [-10.0, -10.03, -9.85]
    """
    top = np.asarray(sums.totals[numerator])
    bottom = np.asarray(sums.totals[denominator])
    value = _where(bottom > 0, 10 * np.log10(top / bottom))
    gradient = [(numerator, DB_PER_LOG / top), (denominator, -DB_PER_LOG / bottom)]
    moments = [sums.moment(gradient, order) for order in _MOMENT_ORDERS]
    below, above, unseen = _margins(sums.trials, moments, confidence)
    return Interval(value, value - below, value + above + unseen + _unseen_error_db(sums.trials))


@np.errstate(all="ignore")
def ratio(sums: Sums, numerator: str, denominator: str, confidence: float = 0.95) -> Interval:
    """Return Σ numerator / Σ denominator, which may have either sign, with the delta method's interval.

    If the numerator was 0 in every trial, the limits are NaN.

    >>> sums = Sums.of({"value": np.tile([-1.0, 2.0], 500), "of": np.ones(1000)})
    >>> [round(float(end), 2) for end in ratio(sums, "value", "of")]
    [0.5, 0.41, 0.59]
    """
    bottom = np.asarray(sums.totals[denominator])
    value = _where(bottom != 0, sums.totals[numerator] / bottom)
    gradient = [(numerator, 1 / bottom), (denominator, -value / bottom)]
    moments = [sums.moment(gradient, order) for order in _MOMENT_ORDERS]
    below, above, unseen = _margins(sums.trials, moments, confidence)
    unseen = _where(sums.totals[numerator, numerator] > 0, unseen)
    return Interval(value, value - below - unseen, value + above + unseen)


@np.errstate(all="ignore")
def rate(
    sums: Sums, pairs: Sequence[tuple[str, str]], burst: float, confidence: float = 0.95, *, bounded: bool = True
) -> Interval:
    """Return a sum of error rates with its interval. Each rate is Σ errors / Σ chances for a pair of column names.

    Errors come in bursts and may be rare, so this is a gamma interval on the variance between trials
    (Fay and Feuer, Statistics in Medicine 16, 1997). Its upper limit allows for one more burst, of
    `burst` errors or of the observed size if that is larger. So there is a limit even if no error occurred.
    If `bounded` is false, there can be more errors than chances.

    >>> sums = Sums.of({"misses": np.zeros(1000), "active": np.full(1000, 10)})
    >>> [round(float(end), 5) for end in rate(sums, [("misses", "active")], burst=1)]
    [0.0, 0.0, 0.00037]
    """
    gradient: list[tuple[str, Any]] = []
    value: Any = 0.0
    largest_step: Any = 0.0  # the most that one error adds to the value
    defined_rates: Any = 0.0
    for errors, chances in pairs:
        total_chances = np.asarray(sums.totals[chances], float)
        is_defined = total_chances > 0  # a rate without any chance of an error is left out
        step = np.where(is_defined, 1 / total_chances, 0)
        fraction = sums.totals[errors] / np.where(is_defined, total_chances, np.inf)
        value = value + fraction
        largest_step = np.maximum(largest_step, step)
        defined_rates = defined_rates + is_defined
        gradient += [(errors, step), (chances, -fraction * step)]
    value = _where(defined_rates > 0, value)
    maximum = defined_rates if bounded else np.inf
    return gamma_interval(value, sums.variance(gradient), sums.trials, burst * largest_step, maximum, confidence)


@np.errstate(all="ignore")
def gamma_interval(value: Any, variance: Any, units: Any, burst: Any, most: Any, confidence: float = 0.95) -> Interval:
    """Return the gamma interval of a rate of rare events.

    Args:
        value: The estimated rate.
        variance: The variance of that estimate.
        units: The number of independent units, such as trials, from which the variance was estimated.
        burst: What one more burst of errors would add to the rate.
        most: The largest value that the rate can have.
        confidence: The intended probability that the interval covers the true rate.
    """
    tail = 0.5 - confidence / 2
    has_several_units = np.asarray(units) > 1
    # A few trials may have equal counts by chance. Their variance is then taken as that of a Poisson count of bursts.
    variance = np.where(variance > _NEGLIGIBLE_VARIANCE * value**2, variance, value * burst)
    variance = np.where(has_several_units, variance, value**2)
    observed_burst = np.where(value > 0, variance / value, 0)
    extra_burst = np.maximum(burst, observed_burst)
    # The variance is itself an estimate, so it is scaled by the squared ratio of Student's quantile to the normal one.
    student_factor = (quantile(units, confidence) / scipy.special.ndtri(tail)) ** 2
    variance = variance * np.where(has_several_units, student_factor, 1)

    low = _gamma_quantile(tail, value, variance)
    high = _gamma_quantile(1 - tail, value + extra_burst, variance + extra_burst**2)
    high = np.minimum(high, most)
    return Interval(value, np.minimum(low, value)[()], np.maximum(high, value)[()])


rare = gamma_interval  # released name


def _gamma_quantile(probability: float, expectation: Any, variance: Any) -> Any:
    """Return a quantile of the gamma distribution that has the given expectation and variance."""
    shape = expectation**2 / variance
    scaled = scipy.special.gammaincinv(shape, probability) * variance / expectation
    return np.where(variance > 0, scaled, expectation)


def _burst_length(metric: Metric, frame_length: int) -> int:
    """Return the number of errors that one wrong frame adds to a rate."""
    return 1 if metric.per_frame else frame_length


def of_metric(metric: Metric, sums: Sums, frame_length: int) -> Interval:
    """Return a metric with its interval, from the sums of its columns. The limits of a mean are NaN: see `mean`."""
    if metric.kind == "decibels":
        return ratio_db(sums, *metric.pairs[0])
    if metric.kind == "ratio":
        return ratio(sums, *metric.pairs[0])
    if metric.kind == "rate":
        errors = rate(sums, metric.pairs, _burst_length(metric, frame_length), bounded=metric.bounded)
        if metric.complement:
            return Interval(1 - errors.value, 1 - errors.high, 1 - errors.low)
        return errors
    return Interval(sums.totals[metric.columns[0]] / sums.trials, np.nan, np.nan)


@np.errstate(all="ignore")
def mean(values: Array, confidence: float = 0.95) -> Interval:
    """Return the mean of one value per trial, with its interval.

    A cost is often the same in all trials but a rare one, so each limit is moved out by |mean| / trials.

    >>> round(mean(np.arange(1001.0)).value)
    500
    """
    average = values.mean()
    influences = (values - average) / len(values)
    return _interval_around(average, influences, abs(average) / len(values), confidence)


def _interval_around(value: float, influences: Array, allowance: float, confidence: float) -> Interval:
    """Return the interval of a value whose sampling error is Σ influences, widened on each side by `allowance`."""
    moments = [np.sum(influences**order) for order in _MOMENT_ORDERS]
    below, above, unseen = _margins(len(influences), moments, confidence)
    low = value - below - unseen - allowance
    high = value + above + unseen + allowance
    return Interval(float(value), float(low), float(high))


def linearised(metric: Metric, table: Mapping[str, Array]) -> tuple[float, Array]:
    """Return a metric of a per-trial table, and each trial's influence: its first-order part of the sampling error."""
    if metric.kind == "decibels":
        top, bottom = (table[name] for name in metric.columns)
        value = 10 * np.log10(top.sum() / bottom.sum())
        return value, DB_PER_LOG * (top / top.sum() - bottom / bottom.sum())
    if metric.kind == "mean":
        values = table[metric.columns[0]]
        return values.mean(), (values - values.mean()) / len(values)

    pairs = [(table[errors], table[chances]) for errors, chances in metric.pairs]
    defined_pairs = [(errors, chances) for errors, chances in pairs if chances.any()]
    fractions = []
    influences = []
    for errors, chances in defined_pairs or pairs:
        fraction = errors.sum() / chances.sum()
        fractions.append(fraction)
        influences.append((errors - fraction * chances) / chances.sum())
    value = sum(fractions)
    total_influences = np.sum(influences, axis=0)
    if metric.complement:
        return 1 - value, -total_influences
    return value, total_influences


@np.errstate(all="ignore")
def paired_difference(
    metric: Metric, first: Mapping[str, Array], second: Mapping[str, Array], frame_length: int, confidence: float = 0.95
) -> Interval:
    """Return a metric of `first` minus that of `second`, with its interval. Both are tables of the same trials.

    If fewer than `FEWEST_DIFFERING` trials differ, the variance cannot be estimated, and the limits are NaN.
    """
    first_value, first_influences = linearised(metric, first)
    second_value, second_influences = linearised(metric, second)
    difference = first_value - second_value
    numerators = metric.columns[::2]
    differs = np.any([first[name] != second[name] for name in numerators], axis=0)
    if differs.sum() < FEWEST_DIFFERING:
        return Interval(float(difference), np.nan, np.nan)

    trials = len(first_influences)
    allowance = 0.0
    if metric.kind == "decibels":
        allowance = _unseen_error_db(trials)
    elif metric.kind == "mean":
        allowance = max(abs(first_value), abs(second_value)) / trials
    elif metric.kind == "rate":
        chances = [table[name].sum() for table in (first, second) for _, name in metric.pairs]
        fewest_chances = min((total for total in chances if total), default=np.nan)
        unseen_errors = _UNSEEN_BURSTS * _small_sample_factor(trials) * _burst_length(metric, frame_length)
        allowance = unseen_errors / fewest_chances
    return _interval_around(difference, first_influences - second_influences, allowance, confidence)
