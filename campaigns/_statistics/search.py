"""The search for the value of a key at which a metric meets a target, at one point of a grid.

1. **Bracket.** From the start, take growing steps until two values lie on different sides of the target.
2. **Narrow.** Bisect until both ends have errors, at rates within a factor of e² of each other.
3. **Refine.** Run a pair of values around the crossing until Fieller's interval is a third of their half-distance. Then
   go on with a pair that is three times as close, down to the last one, whose interval must meet the tolerance.

Each pair uses only trials with higher numbers than all before it. So the choices that have led to the last pair do not
bias its interval, as in C. Stein, "A two-sample test for a linear hypothesis whose power is independent of the
variance", Annals of Mathematical Statistics 16(3), 1945. Its number of trials follows from its own variance.

A search is a generator. It yields the trials that it needs at some values, and is sent their samples. It depends on
nothing else, so it takes the same course on any workers, and when it is resumed.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Generator
from dataclasses import dataclass, replace
from itertools import combinations, pairwise
from typing import NamedTuple, TypeVar

from campaigns._statistics.crossing import Crossing, Sample, Target, fieller

Result = TypeVar("Result")
#: It yields the range of trials for each value. It is sent their samples, with None where the metric has no value.
Steps = Generator[dict[float, range], dict[float, Sample | None], Result]

#: The values of `Finding.status`.
FOUND = "found"
NOT_MONOTONE = "not monotone"
NOT_REACHED = "not reached"
ALWAYS_MET = "always met"
IMPRECISE = "imprecise"

_FIRST_TRIALS = 32
_GROWTH = 4
# A value of steps 1 and 2 needs so many effective trials with errors, unless its side is certain. It gets at most this
# fraction of a cell's trials.
_EVENTS_TO_EXPLORE = 10
_EXPLORING_FRACTION = 1 / 4
# The normal approximation behind the last interval needs so many effective trials, at both values.
_EVENTS_TO_FIT = 40
_FIRST_STEP_DB = 2.0
_FIRST_STEP_FRACTION = 0.25
# On each side, so many steps double, and so many are halved at values that the key cannot take.
_MOST_DOUBLINGS = 7
_MOST_HALVINGS = 4
_WIDEST_RISE = 2.0
_MOST_PAIRS = 12
# After so many pairs that miss the crossing, the search starts again with more trials.
_MOST_MISSES = 3
_MOST_ATTEMPTS = 3
# The last pair lies so many tolerances to either side. The allowance for the curve's bend grows with its square.
_LAST_HALF_DISTANCE = 3


@dataclass(frozen=True, kw_only=True)
class Axis:
    """The key that is searched.

    Attributes:
        start: Its first value.
        tolerance: How far the 95 % limits may be from the result.
        is_whole: Whether it takes whole numbers only.
        in_decibels: Whether its steps are independent of its size.
        takes: A function that returns whether it can take a value.
    """

    start: float
    tolerance: float
    is_whole: bool = False
    in_decibels: bool = False
    takes: Callable[[float], bool] = math.isfinite

    def rounded(self, value: float) -> float:
        """Return a value with no more digits than the search needs, since it names a cell."""
        if self.is_whole:
            return math.floor(value + 0.5)
        return round(value, 1 - math.floor(math.log10(self.tolerance))) + 0.0

    @property
    def first_step(self) -> float:
        step = _FIRST_STEP_DB if self.in_decibels else _FIRST_STEP_FRACTION * abs(self.start)
        return max(step, 2 * self.tolerance, self.is_whole)

    @property
    def last_half_distance(self) -> float:
        """For whole numbers, the tolerance 0.5 gives two neighbours, between which the curve has no bend."""
        distance = _LAST_HALF_DISTANCE * self.tolerance
        return max(distance - 1, 0.5) if self.is_whole else distance

    def is_resolved(self, low: float, high: float) -> bool:
        """Return whether a bracket is narrow enough to be the result."""
        return high - low <= max(2 * self.tolerance * (1 + 1e-9), self.is_whole)


class Pair(NamedTuple):
    """Two values of the key, and the range of trials that both have run."""

    low: float
    high: float
    start: int
    stop: int


class Finding(NamedTuple):
    """The result of a search: the required value with its 95 % limits, or NaN, and a `remark` unless it was FOUND.

    `is_met_above` tells on which side of that value the target is met. `pair` is the one behind Fieller's interval.
    """

    required: float
    low: float
    high: float
    status: str
    remark: str = ""
    is_met_above: bool = True
    pair: Pair | None = None


class _OutOfTrialsError(Exception):
    """The next pair would need more trials than a cell may have."""


def _is_near(crossing: Crossing, low: float, high: float) -> bool:
    """Return whether a crossing lies close enough to its two values for their line to be trusted."""
    margin = (high - low) / 4
    return low - margin <= crossing.value <= high + margin


def _is_too_bent(crossing: Crossing, precision: float) -> bool:
    """Return whether the allowance for the curve's bend leaves too little of a `precision` for the random error."""
    return crossing.allowance > precision / 3


class Search:
    """The state of one search. Call `steps`."""

    def __init__(self, axis: Axis, target: Target, most_trials: int) -> None:
        self._axis = axis
        self._target = target
        self._most_trials = most_trials
        self._explored: dict[float, Sample] = {}
        self._first_trials = _FIRST_TRIALS
        self._used_trials = 0
        self._rises = False  # whether the excess rises with the key
        self._latest: Crossing | None = None
        self._pairs: dict[Crossing, Pair] = {}

    def steps(self) -> Steps[Finding]:
        for _ in range(_MOST_ATTEMPTS):
            self._explored = {}
            bracket = yield from self._bracket()
            if bracket is None:
                return self._without_crossing()
            self._rises = self._explored[bracket[1]].excess > 0
            low, high = yield from self._narrow(*bracket)
            try:
                is_precise = yield from self._refine(low, high)
            except _OutOfTrialsError:
                is_precise = False
                break
            if is_precise:
                break
            # A few lucky trials have put a value on the wrong side, as happens if devices fail together.
            self._axis = replace(self._axis, start=low)
            self._first_trials *= _GROWTH**2

        crossing = self._latest or Crossing((low + high) / 2, -math.inf, math.inf)
        if reversal := self._reversal():
            return self._finding(crossing, NOT_MONOTONE, f"the metric runs the other way between {reversal}")
        if not is_precise:
            need = (
                " to trust the interval, since too few of them had errors"
                if crossing.reach <= self._axis.tolerance
                else ""
            )
            return self._finding(crossing, IMPRECISE, f"{self._used_trials:,} trials per cell were not enough{need}")
        return self._finding(crossing, FOUND)

    def _explore(self, value: float) -> Steps[bool]:
        """Run trials at a value until its side is known or it is near the target. Return whether it has a sample."""
        most = max(int(_EXPLORING_FRACTION * self._most_trials), 2)
        trials = min(self._first_trials, most)
        while True:
            sample = (yield {value: range(trials)})[value]
            self._used_trials = max(self._used_trials, trials)
            if sample is None:
                return False
            if sample.side or sample.events >= _EVENTS_TO_EXPLORE or trials == most:
                self._explored[value] = sample
                return True
            trials = min(trials * 2, most)

    def _bracket(self) -> Steps[tuple[float, float] | None]:
        """Step 1. It goes to where the metric nears the target, and by turns to both sides while that is unclear."""
        axis = self._axis
        if not (yield from self._explore(axis.start)):
            return None
        walks = {1: self._walk(1), -1: self._walk(-1)}
        direction = 1
        while walks:
            is_above = self._explored[axis.start].excess > 0
            lowest, highest = (self._explored[end(self._explored)] for end in (min, max))
            if lowest.exceeds(highest) or highest.exceeds(lowest):
                direction = 1 if lowest.exceeds(highest) == is_above else -1
            if direction not in walks:
                direction = -direction
            value = next(walks[direction], None)
            if value is None or not (yield from self._explore(value)):
                del walks[direction]
            for low, high in pairwise(sorted(self._explored)):
                if (self._explored[low].excess > 0) != (self._explored[high].excess > 0):
                    return low, high
            direction = -direction
        return None

    def _walk(self, direction: int) -> Generator[float, None, None]:
        """Yield values ever farther from the start. Near a limit of the key, the steps shrink."""
        axis = self._axis
        value, step = axis.start, axis.first_step
        doublings = halvings = 0
        while doublings < _MOST_DOUBLINGS and halvings <= _MOST_HALVINGS:
            candidate = axis.rounded(value + direction * step)
            if candidate == value:
                return
            if axis.takes(candidate):
                value = candidate
                yield value
                doublings += 1
                step *= 1 if halvings else 2
            else:
                halvings += 1
                step /= 2

    def _narrow(self, low: float, high: float) -> Steps[tuple[float, float]]:
        """Step 2."""
        while self._target.is_logarithmic and not self._axis.is_resolved(low, high):
            ends = self._explored[low], self._explored[high]
            if abs(ends[0].excess - ends[1].excess) <= _WIDEST_RISE:
                break
            middle = self._axis.rounded((low + high) / 2)
            if not self._axis.takes(middle) or not (yield from self._explore(middle)):
                break
            if (self._explored[middle].excess > 0) == self._rises:
                high = middle
            else:
                low = middle
        return low, high

    def _refine(self, low: float, high: float) -> Steps[bool]:
        """Step 3. Return whether `_latest` meets the tolerance."""
        axis = self._axis
        at_low, at_high = self._explored[low], self._explored[high]
        fraction = at_low.excess / (at_low.excess - at_high.excess)
        centre = low + (high - low) * (fraction if math.isfinite(at_low.excess + at_high.excess) else 0.5)
        half_distance = (high - low) / 2
        misses = 0
        for _ in range(_MOST_PAIRS):
            if misses == _MOST_MISSES:
                break
            is_last = half_distance <= axis.last_half_distance * (1 + 1e-9)
            low, high = self._pair(centre, half_distance)
            precision = axis.tolerance if is_last else max(half_distance / 3, axis.last_half_distance)
            crossing, sides = yield from self._run_pair(low, high, precision, is_last)
            if crossing and _is_near(crossing, low, high):
                self._latest = crossing
                is_too_wide = _is_too_bent(crossing, precision)
                if is_last and not is_too_wide:
                    return True
                centre = crossing.value
                half_distance = half_distance / 2 if is_too_wide else precision
            elif crossing:
                misses += 1
                centre = min(max(crossing.value, 2 * low - high), 2 * high - low)
            elif sides[0] == sides[1]:
                misses += 1
                centre += (high - low) * (-1 if (sides[0] > 0) == self._rises else 1)
            elif axis.is_resolved(low, high):
                middle = (low + high) / 2
                self._latest = Crossing(middle, low + axis.is_whole / 2, high - axis.is_whole / 2)
                return True
            else:  # the curve is so steep that one end has hardly any errors
                half_distance = max(half_distance / 2, min(axis.tolerance, axis.last_half_distance))
        return False

    def _pair(self, centre: float, half_distance: float) -> tuple[float, float]:
        """Return two values around `centre`. Where the key cannot take one, a value of step 1 takes its place."""
        axis = self._axis
        low = axis.rounded(centre - half_distance)
        high = max(axis.rounded(centre + half_distance), low + axis.is_whole)
        if axis.takes(low) and axis.takes(high):
            return low, high
        first, second, *_ = sorted(self._explored, key=lambda value: abs(value - centre))
        ends = [value for value in (low, high) if axis.takes(value)] + [first, second]
        one, other, *_ = dict.fromkeys(ends)
        return min(one, other), max(one, other)

    def _run_pair(
        self, low: float, high: float, precision: float, is_last: bool
    ) -> Steps[tuple[Crossing | None, tuple[int, int]]]:
        """Run new trials at two values until their crossing has this `precision`, or their sides show a poor pair."""
        first = self._used_trials
        fewest_events = _EVENTS_TO_FIT if is_last else _EVENTS_TO_EXPLORE
        are_neighbours = self._axis.is_whole and high - low == 1
        bend = 0.0 if are_neighbours else self._target.steepest_bend
        trials = max(first // 2, _FIRST_TRIALS)
        while True:
            end = min(first + trials, self._most_trials)
            if end <= max(self._used_trials, first + 1):
                raise _OutOfTrialsError
            samples = yield dict.fromkeys((low, high), range(first, end))
            self._used_trials = end
            at_low, at_high = samples[low], samples[high]
            if at_low is None or at_high is None:
                raise _OutOfTrialsError
            sides = at_low.side, at_high.side
            events = min(at_low.events, at_high.events)
            crossing = fieller(low, high, at_low, at_high, bend) if events >= _EVENTS_TO_EXPLORE else None
            if crossing:
                self._pairs[crossing] = Pair(low, high, first, end)
                is_precise = crossing.reach <= precision and events >= fewest_events
                is_outside = crossing.high < low or crossing.low > high
                if (
                    is_precise
                    or _is_too_bent(crossing, precision)
                    or (is_outside and not _is_near(crossing, low, high))
                ):
                    return crossing, sides
            is_lopsided = max(at_low.events, at_high.events) > 4 * _EVENTS_TO_FIT
            if crossing is None and all(sides) and (sides[0] == sides[1] or is_lopsided):
                return None, sides

            if crossing and end == self._most_trials:
                self._latest = crossing
            shortfall = max((crossing.reach / precision) ** 2, fewest_events / events) if crossing else 2
            trials = math.ceil(trials * min(max(1.05 * shortfall, 1.1), _GROWTH))

    def _reversal(self) -> str:
        """Return two values between which the metric surely runs against its direction at the crossing, or ""."""
        for (low, at_low), (high, at_high) in combinations(sorted(self._explored.items()), 2):
            if at_low.exceeds(at_high) if self._rises else at_high.exceeds(at_low):
                return f"{low:g} and {high:g}"
        return ""

    def _without_crossing(self) -> Finding:
        nothing = math.nan, math.nan, math.nan
        if not self._explored:
            return Finding(*nothing, NOT_REACHED, "the metric has no value at the start")
        span = f"from {min(self._explored):g} to {max(self._explored):g}"
        sides = {sample.side for sample in self._explored.values()}
        if sides == {self._target.side_that_meets}:
            return Finding(*nothing, ALWAYS_MET, f"the target is met at all values tried, {span}")
        if not any(sample.events for sample in self._explored.values()):
            return Finding(*nothing, IMPRECISE, f"{self._used_trials:,} trials showed no error {span}")
        if -self._target.side_that_meets not in sides:
            return Finding(
                *nothing, IMPRECISE, f"the trials were too few to find a value that misses the target, {span}"
            )
        return Finding(*nothing, NOT_REACHED, f"no value tried, {span}, surely meets the target")

    def _finding(self, crossing: Crossing, status: str, remark: str = "") -> Finding:
        """Return the finding for a crossing. A whole key gets the nearest number at which the target is met."""
        is_met_above = self._rises == (self._target.side_that_meets > 0)
        to_whole = math.ceil if is_met_above else math.floor
        value, low, high = (
            to_whole(each) if self._axis.is_whole and math.isfinite(each) else each for each in crossing[:3]
        )
        return Finding(value, low, high, status, remark, is_met_above, self._pairs.get(crossing))
