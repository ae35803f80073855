"""The coverage of importance sampling on `rare_cases`: python -m tests.rare_coverage FOLDER

It runs real campaigns in FOLDER, and prints the table of docs/rare.md. A second run computes only what is missing.
"""

import argparse
from contextlib import chdir
from functools import partial
from itertools import groupby
from pathlib import Path

import numpy as np
import pandas as pd

from campaigns import run_campaign
from campaigns._statistics.stopping import StopRule
from campaigns._statistics.tally import Tally
from campaigns._storage.parquet import to_rows
from campaigns._storage.store import Store
from msgamp.metrics import METRICS
from msgamp.sampling import FEWEST_TRIALS_TO_STOP
from tests.rare_cases import CASES

RATES = ("missed", "false_alarm")


def run(cases, campaign, **settings):
    """Run the cases of one setting on the same draws."""
    algos = [case.detector if case.level is None else partial(case.detector, level=case.level) for case in cases]
    words = ["scenario=rare_slot", *cases[0].setting.split()]
    return run_campaign(*words, algo=algos, campaign=campaign, trace_trials=1, quiet=True, **settings)


def stopped_value(campaign, cell, metric):
    """The value at which target_relative_width=0.3 would have ended a cell, or NaN if it would not have."""
    store = Store(campaign)
    parts = [to_rows(table) for table in store.tables(store.records(print)[cell])]
    rows = {name: np.concatenate([part[name] for part in parts]) for name in parts[0]}
    prefixes = Tally({metric: METRICS[metric]}).prefixes(rows)
    rule = StopRule(trials=10**9, min_trials=FEWEST_TRIALS_TO_STOP, target_relative_width=0.3, stop_metric=metric)
    stop = rule.first_stop(prefixes)
    return prefixes.at(stop.row).results(1).columns[metric] if stop else np.nan


def measure(seeds, trials, plain_trials):
    """Yield a row for each case, rate and seed."""
    for number, (_, group) in enumerate(groupby(CASES, lambda case: case.setting)):
        cases = list(group)
        campaign = f"weighted_{number}"
        weighted = run(cases, campaign, sampling="importance", seed=seeds, trials=trials)
        if cases[0].truth is None:
            plain = run(cases, f"plain_{number}", seed=10**6, trials=plain_trials, keep_trials=2).set_index("algo")
        for case in cases:
            truth = case.truth or {metric: plain.loc[case.name, metric] for metric in RATES}
            for cell in weighted[weighted["algo"] == case.name].to_dict("records"):
                for metric, true_rate in truth.items():
                    is_flagged = metric in (cell["flagged_metrics"] or "").split()
                    yield {
                        "setting": case.setting,
                        "detector": case.name,
                        "rate": metric,
                        "truth": true_rate,
                        "is_exact": case.truth is not None,
                        "flagged": is_flagged,
                        "covers": not is_flagged and cell[f"{metric}_low"] <= true_rate <= cell[f"{metric}_high"],
                        "ratio": np.nan if is_flagged else cell[metric] / true_rate,
                        "stopped": stopped_value(campaign, cell["cell"], metric) / true_rate,
                    }


def _figures(rows):
    ratios = rows["ratio"].dropna()
    stopped = rows["stopped"].dropna()
    return [
        f"{rows['flagged'].sum()} of {len(rows)}",
        f"{rows['covers'].sum()} of {len(ratios)}",
        f"{ratios.min():.2f} to {ratios.max():.2f}" if len(ratios) else "",
        f"{stopped.min():.2f}" if len(stopped) else "",
    ]


def table(results):
    """The results in Markdown."""
    rows = [["setting", "detector", "rate", "truth", "flagged", "covered", "value / truth", "lowest at a stop"]]
    rows.append(["---"] * 3 + ["--:"] * 5)
    previous = None
    for (setting, detector, rate), group in results.groupby(["setting", "detector", "rate"], sort=False):
        truth = f"{group['truth'].iloc[0]:.1e}" + ("" if group["is_exact"].iloc[0] else " (plain)")
        rows.append([f"`{setting}`" * (setting != previous), f"`{detector}`", f"`{rate}`", truth, *_figures(group)])
        previous = setting
    rows.append(["all", "", "", "", *_figures(results)])
    return "\n".join(f"| {' | '.join(row)} |" for row in rows)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder", type=Path)
    parser.add_argument("--seeds", type=int, nargs=2, default=(0, 10), metavar=("FIRST", "END"))
    parser.add_argument("--trials", type=int, default=10_000)
    parser.add_argument("--plain-trials", type=int, default=400_000)
    arguments = parser.parse_args()
    arguments.folder.mkdir(parents=True, exist_ok=True)
    with chdir(arguments.folder):
        print(table(pd.DataFrame(measure(range(*arguments.seeds), arguments.trials, arguments.plain_trials))))
