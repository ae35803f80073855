"""The compiler for the helpers of kernels, which leaves their optimisation and their machine code to the kernel.

By itself, Numba does both for every function, and again for each of its callers. That is a third of the time that it
needs for our kernels. Its methods that are replaced here are private, so a test shows that they still take effect.
"""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import numba
from numba import types
from numba.core.codegen import JITCodeLibrary
from numba.core.compiler import Compiler


def helper(function: Callable[..., Any], *, disjoint: bool = False, **options: Any) -> Any:
    """Return `function` as Numba's `njit` does with these options, for calls from compiled code alone.

    With `disjoint`, LLVM assumes that no two arrays among its arguments overlap.
    """
    if numba.config.DISABLE_JIT:
        return function
    compiler = _DisjointCompiler if disjoint else _HelperCompiler
    dispatcher = numba.njit(function, no_cpython_wrapper=True, pipeline_class=compiler, **options)
    compile_for = dispatcher.get_call_template

    def compile_for_types(arguments: Any, keywords: Any) -> Any:
        """Numba would compile the function anew for each constant that is passed to it."""
        return compile_for(tuple(map(types.unliteral, arguments)), keywords)

    dispatcher.get_call_template = compile_for_types
    return dispatcher


class _HelperCompiler(Compiler):
    """Numba's usual compiler, which puts a function's LLVM code into a `_HelperCode`."""

    def __init__(self, *arguments: Any) -> None:
        super().__init__(*arguments)
        self.state.library = _HelperCode(self.state.targetctx.codegen(), "helper")
        self.state.library.enable_object_caching()


class _DisjointCompiler(_HelperCompiler):
    def __init__(self, *arguments: Any) -> None:
        super().__init__(*arguments)
        self.state.flags.noalias = True


class _HelperCode(JITCodeLibrary):
    """LLVM code that is only ever linked into other functions."""

    def _optimize_functions(self, module: Any) -> None:
        module.data_layout = self._final_module.data_layout

    def _optimize_final_module(self) -> None:
        """Keep the code for the callers, and mark it here so that no machine code is made of it."""
        self._for_callers = self._final_module.clone()
        for function in self._for_callers.functions:
            if not function.is_declaration:
                function.linkage = "internal" if function.linkage.name == "internal" else "linkonce_odr"
        for function in self._final_module.functions:
            if not function.is_declaration:
                function.linkage = "available_externally"

    def _get_module_for_linking(self) -> Any:
        self._ensure_finalized()
        return self._for_callers
