"""The paper's claims, judged from the runs.

Each claim is a set of paired differences that must all lie below zero. Their intervals hold together
with 95 % confidence (Bonferroni). A claim holds if every interval is below zero, does not hold if any
is at or above zero, and is otherwise undecided.
"""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import partial
from itertools import pairwise

import numpy as np
import pandas as pd

from analysis._data.gather import common_trials, with_tables
from analysis._data.grouping import Cell, View, by_role, model, role, rows_of, usable, views
from analysis._judging.complexity import NEAR_DB
from analysis._judging.paired import difference
from campaigns.intervals import Interval
from campaigns.results import departures, show
from msgamp.problem import Array

#: From the least favourable to the most.
VERDICTS = FAILS, TOO_FEW, UNDECIDED, HOLDS = "does not hold", "not enough trials", "undecided", "holds"
#: Each claim's words, and the parts that it needs to be judged whole.
CLAIMS = {
    1: ("AUD and RBP slightly beat HyGAMP in NMSE, at lower cost", ("AUD", "RBP")),
    2: ("ARBP beats HyGAMP, AUD and RBP", ("HyGAMP", "AUD", "RBP")),
    3: ("ARBP beats oracle HyGAMP", ("oracle HyGAMP",)),
    4: ("AER falls as M grows", ("ARBP",)),
    5: ("MSGAMP converges in fewer iterations", ("AUD", "RBP", "ARBP")),
    6: ("MSGAMP costs less", ("AUD", "RBP", "ARBP")),
}
METHOD = (
    "Each claim is a set of paired differences, one per SNR, that must all be below zero. Their intervals hold "
    "together with 95 % confidence. A claim holds if every interval is below zero, does not hold if any is at or "
    "above zero, and is otherwise undecided; the figure shown is the least favourable. NMSE is per frame. Cost is "
    "flops per trial. Convergence is the first iteration within 0.5 dB of HyGAMP's final NMSE; a run that never gets "
    "there counts as one more than it had. AER is compared between neighbouring M, where either has at least 20 "
    "trials with errors; other pairs of M are left out. Below 30 trials, or where fewer than 10 trials tell two cells "
    "apart, the verdict is “not enough trials”."
)
_NAMES = {"aud": "AUD", "rbp": "RBP", "arbp": "ARBP", "hygamp": "HyGAMP", "ohygamp": "oracle HyGAMP"}
_FEWEST_TRIALS, _FEWEST_ERROR_TRIALS = 30, 20
_BLOCKS, _RESAMPLES = 200, 4000


@dataclass(frozen=True)
class _Comparison:
    claim: int
    part: str
    quantity: str
    first: Cell
    second: Cell
    measure: Callable[..., Interval]


def _flops_percent(first: Cell, second: Cell, confidence: float) -> Interval:
    return Interval(*(100 * end / second["flops"] for end in difference(first, second, "flops", confidence)))


def iterations_apart(first: Array, second: Array, confidence: float, resamples: int = _RESAMPLES) -> Interval:
    """How many more iterations `first` needs to come near `second`'s final NMSE, from their errors (trial, iteration).

    The interval is a bootstrap's, over blocks of trials.
    """
    edges = np.unique(np.linspace(0, len(first), _BLOCKS, endpoint=False).astype(int))
    drawn = np.random.default_rng(0).multinomial(len(edges), np.full(len(edges), 1 / len(edges)), resamples)
    weights = np.vstack([np.ones(len(edges)), drawn])  # the sample itself comes first
    sums = [weights @ np.add.reduceat(trace, edges) for trace in (first, second)]
    near = [total <= sums[1][:, -1:] * 10 ** (NEAR_DB / 10) for total in sums]
    own, other = (np.where(flags.any(axis=1), flags.argmax(axis=1), flags.shape[1]) for flags in near)
    apart = own - other
    low, high = np.quantile(apart[1:], [0.5 - confidence / 2, 0.5 + confidence / 2], method="nearest")
    return Interval(float(apart[0]), float(low), float(high))


def _iterations_apart(first: Cell, second: Cell, confidence: float) -> Interval:
    one, other = common_trials([first, second], ["trace_error"])
    return iterations_apart(one["trace_error"], other["trace_error"], confidence)


def _verdict(interval: Interval, trials: int) -> str:
    if trials < _FEWEST_TRIALS or np.isnan(interval.low):
        return TOO_FEW
    return HOLDS if interval.high < 0 else FAILS if interval.low >= 0 else UNDECIDED


def _between_algorithms(view: View) -> Iterator[_Comparison]:
    nmse = ("NMSE (dB)", partial(difference, metric="nmse_frame_db"))
    flops, iterations = ("flops (%)", _flops_percent), ("iterations", _iterations_apart)
    wanted = [
        *((1, name, name, "hygamp", what) for name in ("aud", "rbp") for what in (nmse, flops)),
        *((2, name, "arbp", name, nmse) for name in ("hygamp", "aud", "rbp")),
        (3, "ohygamp", "arbp", "ohygamp", nmse),
        *((5, name, name, "hygamp", iterations) for name in ("aud", "rbp", "arbp")),
        *((6, name, name, "hygamp", flops) for name in ("aud", "rbp", "arbp")),
    ]
    for (snr,), present in by_role(view.cells).items():
        for claim, part, first, second, (quantity, measure) in wanted:
            if first in present and second in present and not present[first]["window_step"]:
                what = f"{quantity}, {_NAMES[first]} − {_NAMES[second]}, {show(snr)} dB"
                yield _Comparison(claim, _NAMES[part], what, present[first], present[second], measure)


def _between_antennas(view: View) -> Iterator[_Comparison]:
    cells = sorted((cell for cell in rows_of(view.cells) if role(cell) == "arbp"), key=lambda c: (c["snr"], c["M"]))
    for fewer, more in pairwise(cells):
        testable = max(fewer["error_trials"], more["error_trials"]) >= _FEWEST_ERROR_TRIALS
        if fewer["snr"] == more["snr"] and fewer["M"] < more["M"] and testable:
            what = f"AER, M={more['M']} − M={fewer['M']}, {show(more['snr'])} dB"
            yield _Comparison(4, "ARBP", what, more, fewer, partial(difference, metric="aer"))


def of_the_paper(cells: pd.DataFrame) -> pd.DataFrame:
    """The cells whose model is the paper's, and on which its claims can therefore be judged."""
    return cells[[departures(model(cell)).keys() <= {"snr", "M", "seed"} for cell in rows_of(cells)]]


def claim_evidence(cells: pd.DataFrame) -> pd.DataFrame:
    """Every comparison behind `claims`, with its interval and its own verdict.

    Args:
        cells: From `gather`. Those of HyGAMP, the MSGAMPs and oracle HyGAMP count.

    >>> from analysis import gather
    >>> claim_evidence(gather("demo")).query("claim == 6")["quantity"].tolist()
    ['flops (%), ARBP − HyGAMP, 0 dB', 'flops (%), ARBP − HyGAMP, 8 dB']
    """
    cells = usable(cells)
    cells = with_tables(cells[[role(cell) in _NAMES for cell in rows_of(cells)]])[0] if len(cells) else cells
    families: dict[tuple[str, int], list[_Comparison]] = defaultdict(list)
    for free, compare in ((["snr"], _between_algorithms), (["snr", "M"], _between_antennas)):
        for view in views(cells, free):
            for comparison in compare(view):
                families[view.title or "defaults", comparison.claim].append(comparison)
    rows = []
    for (conditions, claim), family in families.items():
        for each in family:
            interval = each.measure(each.first, each.second, confidence=1 - 0.05 / len(family))
            trials = min(each.first["trials"], each.second["trials"])
            rows.append((conditions, claim, each.part, _verdict(interval, trials), each.quantity, *interval, trials))
    names = ["conditions", "claim", "part", "verdict", "quantity", "value", "low", "high", "trials"]
    return pd.DataFrame(rows, columns=names)


def claims(cells: pd.DataFrame) -> pd.DataFrame:
    """A row per conditions, claim and part that the cells can judge, with its least favourable comparison.

    `overall` is the verdict on the whole claim; it cannot be "holds" while a part is missing.

    Args:
        cells: From `gather`. Those of HyGAMP, the MSGAMPs and oracle HyGAMP count.

    >>> from analysis import gather
    >>> claims(gather("demo"))[["claim", "part"]].to_numpy().tolist()
    [[2, 'HyGAMP'], [5, 'ARBP'], [6, 'ARBP']]
    """
    return summarise(claim_evidence(cells))


def summarise(evidence: pd.DataFrame) -> pd.DataFrame:
    """`claims`, from its evidence."""
    rank = evidence["verdict"].map(VERDICTS.index)
    # Units differ within a part of claim 1; there its NMSE is shown before its cost.
    ranked = evidence.assign(rank=rank, cost=evidence["quantity"].str.startswith("flops"))
    ranked = ranked.sort_values(["rank", "cost", "value"], ascending=[True, True, False], kind="stable")
    worst = ranked.drop_duplicates(["conditions", "claim", "part"])
    overall = {}
    for (conditions, claim), parts in worst.groupby(["conditions", "claim"]):
        verdict = parts["verdict"].iloc[0]
        overall[conditions, claim] = UNDECIDED if verdict == HOLDS and len(parts) < len(CLAIMS[claim][1]) else verdict
    order = {conditions: place for place, conditions in enumerate(evidence["conditions"].unique())}
    worst = worst.assign(
        overall=[overall[key] for key in zip(worst["conditions"], worst["claim"], strict=True)],
        place=worst["conditions"].map(order),
    )
    return worst.sort_values(["place", "claim", "part"]).drop(columns=["rank", "cost", "place"]).reset_index(drop=True)
