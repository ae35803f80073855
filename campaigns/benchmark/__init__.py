"""Speed and memory, as ratios measured in one run: python -m campaigns.benchmark"""

from __future__ import annotations

from typing import NamedTuple


class Measure(NamedTuple):
    """A line of the benchmark. `target` is an upper limit, or with `at_least` a lower one."""

    what: str
    value: float
    target: float | None = None
    detail: str = ""
    at_least: bool = False

    def __str__(self) -> str:
        goal = ""
        if self.target is not None:
            met = self.value >= self.target if self.at_least else self.value <= self.target
            goal = f"{'≥' if self.at_least else '≤'} {self.target:g} {'met' if met else 'MISSED'}"
        return f"{self.what:70} {self.value:7.2f}  {goal:14} {self.detail}".rstrip()
