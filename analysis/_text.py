"""Prepare users' text, such as labels, for Matplotlib and for LaTeX.

Text between two dollar signs is set as mathematics if Matplotlib can parse it. Everything else is escaped, so that
it appears as it was typed and cannot run a LaTeX command.
"""

from __future__ import annotations

import re
import sys
import unicodedata
from collections.abc import Iterator
from functools import cache
from pathlib import Path
from typing import NamedTuple

_GREEK_NAMES = ("alpha", "beta", "gamma", "delta", "lambda", "mu", "rho", "sigma", "tau", "Delta", "Phi")
_GREEK = dict(zip(_GREEK_NAMES, "αβγδλμρστΔΦ", strict=True))
_LATEX_ESCAPES = {
    **{character: "\\" + character for character in "&%$#_{}"},
    "\\": r"\textbackslash{}",
    "~": r"\textasciitilde{}",
    "^": r"\textasciicircum{}",
    "<": r"\textless{}",
    ">": r"\textgreater{}",
    "|": r"\textbar{}",
    # After a line break, LaTeX would read these two as arguments of \\.
    "[": "{[}",
    "*": "{*}",
    "−": "$-$",
    "±": r"$\pm$",
    "×": r"$\times$",
    "–": "--",
    "≤": r"$\le$",
    "°": r"$^\circ$",
    '"': "''",
    "`": "{`}",
    "]": "{]}",
    **{letter: f"$\\{name}$" for name, letter in _GREEK.items()},
}
# Plain pdflatex accepts these letters, and stops with an error at most other characters outside ASCII.
_ACCENTED = (
    "àáâãäåæçèéêëìíîïñòóôõöøùúûüýÿßÀÁÂÃÄÅÆÇÈÉÊËÌÍÎÏÑÒÓÔÕÖØÙÚÛÜÝ"
    "ăćčďěğıłńňőœřśşšťůűźżžĂĆČĎĚĞİŁŃŇŐŒŘŚŞŠŤŮŰŹŻŽ"  # of central European and Turkish names
)
# A formula follows the rules of Markdown, so "$5 or $6" is not one. It may not contain %, #, & or ^^, because these
# have effects in TeX beyond mathematics.
_FORMULA = re.compile(r"(?<!\\)\$(?!\s)((?:(?![$%#&]|\^\^)[ -~])+)(?<![\s\\])\$(?!\d)")
# Common commands that Matplotlib knows under another name.
_SYNONYMS = {"le": "leq", "ge": "geq", "bm": "boldsymbol", "textrm": "mathrm", "textbf": "mathbf", "textit": "mathit"}
# What LaTeX needs for some commands that only Matplotlib has.
_IN_LATEX = {
    "mathdefault": "",
    "mathregular": r"\mathrm",
    "mathscr": r"\mathcal",
    "mathbfit": r"\boldsymbol",
    "degree": r"{}^{\circ}",
    "minus": "-",
    "less": "<",
    "greater": ">",
}


class _Piece(NamedTuple):
    """A part of a text: either a formula with its dollar signs, or plain text."""

    text: str
    is_formula: bool


@cache
def warn(message: str) -> None:
    """Print a warning once, however many figures meet the same problem."""
    print(f"warning: {message}", file=sys.stderr)


@cache
def _is_mathematics(formula: str) -> bool:
    """Return whether Matplotlib can set the formula. It knows no command that reads or writes a file."""
    from matplotlib.mathtext import MathTextParser

    try:
        MathTextParser("path").parse(formula)
    except (ValueError, RecursionError):
        warn(f"Matplotlib cannot set {formula} as mathematics, so it stays text")
        return False
    return True


def _with_matplotlib_commands(formula: str) -> str:
    """Return the formula with each command under the name by which Matplotlib knows it."""
    return re.sub(r"(?<=\\)[a-zA-Z]+", lambda command: _SYNONYMS.get(command[0], command[0]), formula)


def _pieces(text: str) -> Iterator[_Piece]:
    """Split the text into plain text and valid formulas."""
    position = 0
    for match in _FORMULA.finditer(text):
        formula = _with_matplotlib_commands(match[0])
        if _is_mathematics(formula):
            yield _Piece(text[position : match.start()], is_formula=False)
            yield _Piece(formula, is_formula=True)
            position = match.end()
    yield _Piece(text[position:], is_formula=False)


def for_matplotlib(text: str) -> str:
    r"""Return the text in a form that Matplotlib neither misreads nor drops from a legend.

    >>> print(for_matplotlib(r"$\alpha$-AMP for $5"))
    $\alpha$-AMP for \$5
    """
    escaped = "".join(piece.text if piece.is_formula else piece.text.replace("$", r"\$") for piece in _pieces(text))
    if text.startswith("_"):  # Matplotlib hides such labels
        return " " + escaped
    return escaped


def with_plain_formulas(text: str) -> str:
    r"""Return the text with each formula of only letters, digits, subscripts and slashes as plain characters.

    >>> print(with_plain_formulas(r"$E_b/N_0$, $\Delta t$, $x^2$, $5 or $6"))
    Eb/N0, Δt, $x^2$, $5 or $6
    """

    def plain(formula: re.Match[str]) -> str:
        with_greek = re.sub(r"\\([a-zA-Z]+) ?", lambda command: _GREEK.get(command[1], command[0]), formula[1])
        return with_greek.replace("_", "") if re.fullmatch(r"[\w/]+", with_greek) else formula[0]

    return _FORMULA.sub(plain, text)


def for_latex(text: str) -> str:
    r"""Return the text on one line, with everything except valid formulas escaped for LaTeX.

    >>> print(for_latex(r"$\alpha$ & $\input{x}$"))
    $\alpha$ \& \$\textbackslash{}input\{x\}\$
    """
    one_line = " ".join(unicodedata.normalize("NFC", text).split())
    parts = []
    for piece in _pieces(one_line):
        if piece.is_formula:
            parts.append(_latex_formula(piece.text))
        else:
            parts.extend(_latex_character(character) for character in piece.text)
    return "".join(parts)


@cache
def _latex_commands() -> set[str]:
    _, names = Path(__file__).with_name("_latex_commands.txt").read_text(encoding="utf-8").split("\n", 1)
    return set(names.split())


def _latex_formula(formula: str) -> str:
    r"""Return a formula with only such commands as LaTeX knows. Any other is written as its name, with a warning.

    >>> print(_latex_formula(r"$\mathdefault{10^{-2}}$, $90\degree$"))
    ${10^{-2}}$, $90{}^{\circ}$
    """

    def in_latex(command: re.Match[str]) -> str:
        name = command[1]
        if name in _IN_LATEX:
            return _IN_LATEX[name]
        if name in _latex_commands():
            return command[0]
        warn(f"LaTeX has no {command[0]} without further packages, so the .tex file shows its name")
        return rf"\mathrm{{{name}}}"

    formula = formula.replace(r"^\degree", r"^\circ").replace(r"^{\degree}", r"^\circ")
    return re.sub(r"\\([a-zA-Z]+)", in_latex, formula)


def _latex_character(character: str) -> str:
    """Return the LaTeX for one character, or its Unicode number if pdflatex cannot set it."""
    if character in _LATEX_ESCAPES:
        return _LATEX_ESCAPES[character]
    if (character.isascii() and character.isprintable()) or character in _ACCENTED:
        return character
    number = f"U+{ord(character):04X}"
    warn(f"pdflatex cannot set {character!r}, so the .tex file shows {number} in its place")
    return f"({number})"


def counted(count: int, noun: str) -> str:
    """Return a count with its noun, such as "1 cell" or "2 cells"."""
    return f"{count} {noun}s" if count > 1 else f"{count} {noun}"
