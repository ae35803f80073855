"""BLAS's matrix product from inside a kernel. Numba's `np.dot` cannot add to its output, and allocates."""

from __future__ import annotations

import ctypes
from typing import Any

import numpy as np
from llvmlite import binding, ir
from numba import types
from numba.core import cgutils
from numba.extending import get_cython_function_address, intrinsic

from msgamp._support.types import Array
from msgamp.kernels.jit import inlined


def check_integer_size(dscal_address: int) -> None:
    """Refuse a BLAS whose integers do not have the 32 bits that `multiply` passes, given the address of its dscal.

    dscal scales n numbers, and does nothing if n is negative. The eight bytes passed as n hold 1 when they are read
    as a 32-bit integer, and a negative number when they are read as a 64-bit one.
    """
    dscal = ctypes.CFUNCTYPE(None, *[ctypes.c_void_p] * 4)(dscal_address)
    count = ctypes.c_int64(1 - 2**32)
    stride = ctypes.c_int64(1)
    factor = ctypes.c_double(2.0)
    number = ctypes.c_double(1.0)
    dscal(ctypes.byref(count), ctypes.byref(factor), ctypes.byref(number), ctypes.byref(stride))
    if number.value != 2.0:
        raise RuntimeError(
            "this SciPy uses a BLAS with 64-bit integers (ILP64), and msgamp needs one with 32-bit integers (LP64). "
            "The SciPy on PyPI has one: pip install --force-reinstall scipy"
        )


check_integer_size(get_cython_function_address("scipy.linalg.cython_blas", "dscal"))

_PLAIN = np.uint8(ord("N"))
_TRANSPOSED = np.uint8(ord("T"))
# Called by name, since code that holds an address cannot be cached.
_SYMBOLS = {types.float32: "msgamp_sgemm", types.float64: "msgamp_dgemm"}
for _symbol in _SYMBOLS.values():
    binding.add_symbol(_symbol, get_cython_function_address("scipy.linalg.cython_blas", _symbol[-5:]))


@intrinsic
def _gemm(typing_context: Any, arguments: Any) -> Any:
    """Call Fortran's sgemm or dgemm on a tuple of its arguments, each passed by reference."""

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        pointers = [
            context.make_array(kind)(context, builder, value).data
            if isinstance(kind, types.Array)
            else cgutils.alloca_once_value(builder, value)
            for kind, value in zip(arguments, cgutils.unpack_tuple(builder, values[0]), strict=True)
        ]
        prototype = ir.FunctionType(ir.VoidType(), [cgutils.voidptr_t] * len(pointers))
        function = cgutils.get_or_insert_function(builder.module, prototype, _SYMBOLS[arguments[-2].dtype])
        builder.call(function, [builder.bitcast(pointer, cgutils.voidptr_t) for pointer in pointers])

    return types.void(arguments), generate


@inlined
def multiply_by_blas(left: Array, right: Array, out: Array, transpose: bool, add: bool) -> None:
    """Do as `products.multiply`, with one call of BLAS."""
    width = np.int32(left.shape[-1])
    columns = np.int32(out.shape[-1])
    height = np.int32(left.size // width)
    rows, inner = (width, height) if transpose else (height, width)
    flag = _TRANSPOSED if transpose else _PLAIN
    one = out.dtype.type(1)
    keep = out.dtype.type(1 if add else 0)
    # Fortran sees each matrix transposed, so the factors change places.
    _gemm((_PLAIN, flag, columns, rows, inner, one, right, columns, left, width, keep, out, columns))
