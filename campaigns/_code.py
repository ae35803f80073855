"""The code behind a cell: its fingerprint, and users' plug-ins."""

from __future__ import annotations

import ast
import hashlib
import importlib.util
import linecache
import pkgutil
import sys
import types
from collections.abc import Callable
from dataclasses import dataclass
from functools import cache
from pathlib import Path
from typing import Any

import numpy as np

import msgamp
from campaigns._errors import ConfigError
from campaigns._text_files import read_text

# No trial runs through these, so editing them leaves stored results valid.
_BYSTANDERS = {"__init__.py", "__main__.py", "api.py", "files.py", "recording.py", "theory.py"}


def digest(*parts: str) -> str:
    return hashlib.sha256("\0".join(parts).encode()).hexdigest()[:16]


@cache
def _meaning(source: str) -> str:
    """The source without comments, docstrings and layout."""
    tree = ast.parse(source)
    pending: list[Any] = [tree]
    while pending:
        node = pending.pop()
        if ast.get_docstring(node, clean=False) is not None:
            node.body[0] = ast.Pass()
        pending += [child for child in node.body if isinstance(child, ast.FunctionDef | ast.ClassDef)]
    return ast.unparse(tree)


@cache
def package_fingerprint() -> str:
    """Of all our code that computes trials, and of NumPy's random streams, which a release may change."""
    files = [path for path in Path(msgamp.__file__).parent.rglob("*.py") if path.name not in _BYSTANDERS]
    files = [*sorted(files), Path(__file__).with_name("_cell.py")]
    rng = np.random.default_rng(0)
    streams: list[Any] = [rng.random(2, np.float32), rng.standard_normal(2, np.float32), rng.geometric([0.01, 0.5])]
    streams += [rng.integers(0, 4, 8, np.int8), rng.standard_normal(2), rng.random(2)]
    meanings = [_meaning(path.read_text("utf-8")) for path in files]
    return digest(*meanings, *(stream.tobytes().hex() for stream in streams))


@dataclass(frozen=True)
class Function:
    """A function that a worker can load: `name` in a module, or in a file whose `source` travels along."""

    location: str
    name: str
    source: str | None = None

    @classmethod
    def at(cls, reference: str, folders: tuple[Path, ...] = ()) -> Function:
        """From "package.module:name" or "file.py:name". A file is looked for in each of `folders`."""
        location, _, name = reference.rpartition(":")
        if not location.endswith(".py"):
            return cls(location, name)
        candidates = [folder / location for folder in folders] or [Path(location)]
        for path in candidates:
            if path.is_file():
                return cls(str(path.resolve()), name, read_text(path))
        raise ConfigError(f"cannot find {location} (looked for {', '.join(map(str, candidates))})")

    @property
    def reference(self) -> str:
        return f"{self.location}:{self.name}"

    def fingerprint(self) -> str:
        """Of the function's own file. What that imports is not followed."""
        if self.source is not None:
            return digest(self.name, _meaning(self.source))
        if self.location.startswith("msgamp."):
            return digest(self.reference)
        spec = importlib.util.find_spec(self.location)
        origin = spec.origin if spec and spec.origin and spec.origin.endswith(".py") else None
        return digest(self.reference, _meaning(read_text(Path(origin))) if origin else "")

    def load(self) -> Callable[..., Any]:
        if self.source is None:
            return pkgutil.resolve_name(self.reference)
        return getattr(_module(self.location, self.source), self.name)


@cache
def _module(path: str, source: str) -> types.ModuleType:
    module = types.ModuleType(f"msgamp_plugin_{digest(path, source)}")
    module.__file__ = path
    sys.modules[module.__name__] = module
    # Tracebacks show the plug-in's lines on a node that lacks its file, too.
    linecache.cache[path] = (len(source), None, source.splitlines(keepends=True), path)
    exec(compile(source, path, "exec", dont_inherit=True), vars(module))
    return module
