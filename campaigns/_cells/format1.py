"""Reading format 1, in which a cell's code was one hash of all our sources and of its plug-ins' files."""

from __future__ import annotations

import ast
from collections.abc import Mapping
from functools import cache
from pathlib import Path
from typing import TYPE_CHECKING, Any

from campaigns._cells import format2
from campaigns._cells.identity import code_line, settings_key, unstated
from campaigns._hashing import digest

if TYPE_CHECKING:
    from campaigns._cells.cell import Cell
    from campaigns._plugins.function import Function

# The hash of release 0.1.0's sources under Python 3.11, and under 3.12 and 3.13.
_RELEASE = ("4874449826baa729", "80ec96fa6d56c223")
_MARK = "format1-"
_ENGINE = "msgamp.engine:pass_messages"
_ESTIMATORS = {
    **dict.fromkeys(["gamp", "hygamp", "aud", "rbp", "arbp", "msgamp", "ohygamp", "oarbp"], _ENGINE),
    **{name: f"msgamp.baselines.{name}:{name}" for name in ("genie", "mmv_amp", "vamp", "covariance", "somp")},
}
_PIECES = {"parallel", "aud", "rbp", "arbp", "sequential", "none", "antenna", "window", "frame", "oracle", None}


def upgrade(content: dict[str, Any]) -> dict[str, Any]:
    """A cell.json of format 1 as one of format 2. Its latest code is revision 1 of everything."""
    *earlier, latest = content["codes"]
    recipe, settings = content["recipe"], content["settings"]
    estimator = recipe["functions"]["estimator"]
    # With our functions alone, only other sources of ours can have superseded a cell, so its own are unknown.
    unknown = content["superseded"] and set(recipe["functions"].values()) <= set(_ESTIMATORS.values())
    code = latest if unknown else _code(latest, recipe, settings)
    builtin = [name for name in (settings["algo"], *_ESTIMATORS) if _ESTIMATORS.get(name) == estimator]
    functions = {role: _movable(reference) for role, reference in recipe["functions"].items()}
    return content | {
        "format": 2,
        "key": settings_key(settings),
        "code": code,
        "codes": [*earlier, code],
        "recipe": recipe | {"functions": functions, "builtin": builtin[0] if builtin else ""},
    }


def code_of_run(hashes: str, settings: Mapping[str, Any]) -> str:
    """The code of an MLflow run of format 1, as far as its tags tell."""
    ours = settings["algo"] in _ESTIMATORS and {settings.get("scheduler"), settings.get("sparsity")} <= _PIECES
    if not ours or "," in hashes:
        return hashes
    return _code(hashes, {"functions": {"estimator": _ESTIMATORS[settings["algo"]]}, "arguments": {}}, settings)


def _code(old_hash: str, recipe: Mapping[str, Any], settings: Mapping[str, Any]) -> str:
    words, plugged = {"model": 1, **unstated(recipe["arguments"], settings)}, False
    for role, reference in recipe["functions"].items():
        ours = reference.startswith("msgamp.")
        words[role] = f"{reference.rpartition(':')[2]}@{1 if ours else _MARK + old_hash}"
        plugged |= not ours
    return code_line({**words, "oracle": plugged and recipe["oracle"]})


def _movable(reference: str) -> str:
    """A plug-in's absolute path, named from the working folder if the file has come along to there."""
    location, _, name = reference.rpartition(":")
    path = Path(location)
    tails = [Path(*path.parts[first:]) for first in range(1, len(path.parts))] if path.is_absolute() else []
    return next((f"{tail.as_posix()}:{name}" for tail in tails if tail.is_file()), reference)


def earlier_forms(cell: Cell) -> dict[str, str]:
    """The ids that format 1 may have given a cell, each with the code that `upgrade` makes of it."""
    parts = [role + _fingerprint(function) for role, function in sorted(cell.functions.items())]
    forms = {}
    for release in _RELEASE:
        old_hash = digest(release, str(cell.oracle), *parts)
        code = _code(old_hash, cell.recipe(), cell.settings)
        if code == format2.code_of(cell, _MARK + old_hash):  # or else it has a later revision of something
            forms[digest(cell.key, old_hash)] = code
    return forms


def _fingerprint(function: Function) -> str:
    if not function.sources:
        return digest(_ESTIMATORS.get(function.name, _ENGINE))
    is_file = function.location.endswith(".py")
    return digest(function.name if is_file else function.reference, _meaning(function.sources[0].text))


@cache
def _meaning(text: str) -> str:
    tree = ast.parse(text)
    pending: list[Any] = [tree]
    while pending:
        node = pending.pop()
        if ast.get_docstring(node, clean=False) is not None:
            node.body[0] = ast.Pass()
        pending += [child for child in node.body if isinstance(child, ast.FunctionDef | ast.ClassDef)]
    return ast.unparse(tree)
