"""Tables as Markdown, LaTeX and CSV, in which users' text stays text."""

from __future__ import annotations

import re
from pathlib import Path

import pandas as pd

from analysis._text import for_latex
from campaigns.results import as_text

_NUMBER = re.compile(r"(?!\d+\. )(?:[−+±]|< ?)?[\d.–]|never|$")  # "1. Words" is a heading


def write_csv(data: pd.DataFrame, path: Path) -> None:
    data.map(as_text).to_csv(path, index=False, lineterminator="\n")


def _lines(table: pd.DataFrame) -> list[list[str]]:
    return [[" ".join(str(text).split()) for text in row] for row in [table.columns, *table.to_numpy()]]


def numeric_columns(table: pd.DataFrame) -> list[bool]:
    return [all(_NUMBER.match(str(text)) for text in table[name]) for name in table.columns]


def markdown(table: pd.DataFrame) -> str:
    head, *body = ([re.sub(r"[\\`*_\[\]<>|$&~]", r"\\\g<0>", text) for text in row] for row in _lines(table))
    rule = ["--:" if numeric else ":--" for numeric in numeric_columns(table)]
    return "".join(f"| {' | '.join(row)} |\n" for row in [head, rule, *body])


def latex(table: pd.DataFrame) -> str:
    """A `tabular` that needs no package."""
    head, *body = (" & ".join(map(for_latex, row)) + r" \\" for row in _lines(table))
    alignment = "".join("r" if numeric else "l" for numeric in numeric_columns(table))
    return "\n".join(
        [rf"\begin{{tabular}}{{{alignment}}}", r"\hline", head, r"\hline", *body, r"\hline", "\\end{tabular}\n"]
    )


def save_table(shown: pd.DataFrame, data: pd.DataFrame, stem: Path) -> None:
    """STEM.md and STEM.tex from the table of text `shown`, and STEM.csv from the numbers behind it."""
    Path(f"{stem}.md").write_text(markdown(shown), encoding="utf-8")
    Path(f"{stem}.tex").write_text(latex(shown), encoding="utf-8")
    write_csv(data, Path(f"{stem}.csv"))
