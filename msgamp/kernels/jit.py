"""How kernels are compiled, and where the compiled code is kept."""

from __future__ import annotations

import gc
import hashlib
import inspect
import os
import re
from collections.abc import Callable, Iterator
from contextlib import contextmanager, nullcontext
from functools import cache
from pathlib import Path
from typing import Any, TypeVar, cast

import numba

from msgamp._support import host
from msgamp.kernels.helpers import helper

Function = TypeVar("Function", bound=Callable[..., Any])

# What vectorisation needs. NaN and infinity keep their meaning, so a diverged trial stays visible.
_FAST_MATH = {"contract", "reassoc", "nsz"}
_OPTIONS: dict[str, Any] = {"fastmath": _FAST_MATH, "error_model": "numpy", "_nrt": False, "no_cfunc_wrapper": True}
# Kernels import each other only in this form, which a test checks.
_KERNEL_IMPORT = re.compile(r"^from msgamp\.kernels\.(\w+) import", re.MULTILINE)


def sources_of(module: Path) -> list[Path]:
    """Return the file `module`, and the files of all kernels that it imports, directly or through others."""
    found = {module}
    unread = [module]
    while unread:
        names = _KERNEL_IMPORT.findall(unread.pop().read_text("utf-8"))
        new = {module.with_name(f"{name}.py") for name in names} - found
        found |= new
        unread += new
    return sorted(found)


@cache
def _cache_root() -> Path | None:
    """Return the folder of all compiled code, or None. Numba executes what it finds there, so it must be private."""
    chosen = os.environ.get("NUMBA_CACHE_DIR")
    return host.private_folder("kernels", chosen) if chosen else host.cache_folder("kernels")


@cache
def _cache_folder(module_file: str) -> str | None:
    """Return a folder that is named after the sources of a module's kernels, or None if there can be none.

    Numba's own cache misses edits to a callee in another file, and is not safe on NFS.
    """
    digest = hashlib.sha256(numba.__version__.encode())
    for source in sources_of(Path(module_file)):
        digest.update(source.read_bytes())
    root = _cache_root()
    return str(root / digest.hexdigest()[:16]) if root else None


def has_cached_code() -> bool:
    """Return whether this machine has compiled `kernels.state`, which nearly all algorithms need first."""
    folder = _cache_folder(str(Path(__file__).with_name("state.py")))
    return folder is not None and any(Path(folder).rglob("*.nbc"))


def kernel(function: Function) -> Function:
    """Compile `function` on its first call from Python, and keep the result for later processes.

    Numba's memory manager is off: a kernel cannot allocate, and pays for no reference counts. Other threads
    run meanwhile.
    """
    folder = _cache_folder(inspect.getfile(function))
    users_folder = numba.config.CACHE_DIR
    numba.config.CACHE_DIR = folder or ""
    try:
        return numba.njit(function, cache=bool(folder), nogil=True, **_OPTIONS)
    finally:
        numba.config.CACHE_DIR = users_folder


def inlined(function: Function) -> Function:
    """Compile a helper of kernels, which LLVM inlines. Python cannot call it, which saves compile time."""
    return helper(function, forceinline=True, **_OPTIONS)


def called(function: Function) -> Function:
    """Compile a large helper that has several callers. It is not inlined, because one copy compiles much sooner."""
    return helper(function, forceinline=False, **_OPTIONS)  # unless it is given, Numba takes the caller's value


def called_on_disjoint_arrays(function: Function) -> Function:
    """Do as `called`, for a helper whose arrays never overlap. Its loops then need not test that before they start."""
    return helper(function, disjoint=True, forceinline=False, **_OPTIONS)


def template(function: Function) -> Function:
    """Compile a helper that takes or is a function argument. Numba inlines it before it infers the types."""
    return numba.njit(function, inline="always", **_OPTIONS)


@contextmanager
def _without_garbage_collection() -> Iterator[None]:
    """Pause the collector, which would search the compiler's many objects in vain for a tenth of its time."""
    was_enabled = gc.isenabled()
    gc.disable()
    try:
        yield
    finally:
        if was_enabled:
            gc.enable()


def fixed_types(compiled: Function) -> Function:
    """Return `compiled` without Numba's look-up of argument types, which takes longer than updating a device.

    Every call must pass the types and layouts of the first.
    """
    entry = None

    def call(*arguments: Any) -> Any:
        nonlocal entry
        if entry is None:
            # On a cold machine one worker compiles, and the others load what it leaves.
            folder = _cache_folder(inspect.getfile(inspect.unwrap(compiled)))
            with host.file_lock(Path(f"{folder}.lock")) if folder else nullcontext(), _without_garbage_collection():
                entry = cast(Any, compiled).compile(tuple(map(numba.typeof, arguments)))
        return entry(*arguments)

    return compiled if numba.config.DISABLE_JIT else cast(Function, call)
