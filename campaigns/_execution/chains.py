"""The key `stop_below`, which runs the cells of a sweep in order and skips those beyond the first good enough one."""

from __future__ import annotations

from collections.abc import Iterable

from campaigns._execution.ledger import Ledger
from campaigns._storage.records import FAILED, STOP_BELOW
from msgamp.sampling import is_weighted


class Chains:
    """Lets a cell start once all before it in its sweeps have ended above `stop_below`, and skips it otherwise.

    A cell is settled once it is known whether the cells after it are skipped.
    """

    def __init__(self, ledgers: Iterable[Ledger]) -> None:
        self._by_key = {ledger.key: ledger for ledger in ledgers}
        self._unsettled = [ledger for ledger in self._by_key.values() if ledger.rule.stop_below is not None]
        # For the key of each settled cell, whether the cells after it are skipped.
        self._skips_later: dict[str, bool] = {}

    def resume(self) -> None:
        """Count the stored trials of all cells that are not waiting for an earlier one."""
        for ledger in self._by_key.values():
            if ledger.has_begun or self.may_run(ledger):
                ledger.count_stored()
        self.settle()

    def may_run(self, ledger: Ledger) -> bool:
        """Return whether all cells directly before this one are settled, and none of them skips it."""
        return all(skips is False for skips in self._verdicts_on(ledger))

    def settle(self) -> list[Ledger]:
        """Take note of the cells that have ended, and return those that are skipped because of it.

        What shards have stored for a cell is counted only once the cell may run.
        """
        skipped: list[Ledger] = []
        while True:
            for ledger in filter(self.may_run, self._unsettled):
                ledger.count_stored()
            ready = [ledger for ledger in self._unsettled if self._can_settle(ledger)]
            if not ready:
                return skipped
            for ledger in ready:
                is_beyond_stop = not self.may_run(ledger)
                if not ledger.reason:
                    ledger.reason = STOP_BELOW
                    skipped.append(ledger)
                is_below = ledger.reason != FAILED and _is_below(ledger)
                self._skips_later[ledger.key] = is_beyond_stop or is_below
                self._unsettled.remove(ledger)

    def _verdicts_on(self, ledger: Ledger) -> list[bool | None]:
        """Return for each cell directly before this one whether it skips this one, or None if it is not settled."""
        return [self._skips_later.get(key) for key in ledger.rule.after if key in self._by_key]

    def _can_settle(self, ledger: Ledger) -> bool:
        """Return whether an earlier cell skips this one, or this one and all earlier ones have ended."""
        verdicts = self._verdicts_on(ledger)
        if any(verdicts):
            return True
        return None not in verdicts and bool(ledger.reason)


def _is_below(ledger: Ledger) -> bool:
    """Return whether a cell has ended below `stop_below`. A weighted result that is flagged may be far too low."""
    record = ledger.record()
    return ledger.rule.is_below(record.results, record.flags if is_weighted(record.settings) else ())
