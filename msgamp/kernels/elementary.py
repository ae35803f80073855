"""float32 exp, log and logistic as polynomials: a call to the C library would stop vectorisation."""

from __future__ import annotations

from typing import Any

import numpy as np
from numba import types
from numba.extending import intrinsic

from msgamp.kernels.jit import inlined

f32 = np.float32
_LN2 = f32(np.log(2))
_MANTISSA_BITS = 23
_SQRT_HALF_BITS = int(f32(0.5**0.5).view(np.int32))


def _reinterpret(source: Any, target: Any) -> Any:
    def typer(typing_context: Any, value: Any) -> Any:
        def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
            return builder.bitcast(arguments[0], context.get_value_type(target))

        return target(source), generate

    return intrinsic(typer)


_bits_of = _reinterpret(types.float32, types.int32)
_float_of = _reinterpret(types.int32, types.float32)


@inlined
def exp(x: np.float32) -> np.float32:
    """Return e^x for |x| ≤ 80, with a relative error below 1e-5."""
    power = np.floor(x * f32(1 / _LN2) + f32(0.5))
    rest = x - power * _LN2
    series = f32(1 / 24) + rest * (f32(1 / 120) + rest * f32(1 / 720))
    series = f32(1) + rest * (f32(1) + rest * (f32(1 / 2) + rest * (f32(1 / 6) + rest * series)))
    return series * _float_of(np.int32((np.int32(power) + 127) << _MANTISSA_BITS))


@inlined
def log(x: np.float32) -> np.float32:
    """Return ln x for positive, normal x, with an error below 3e-7 · max(1, |ln x|)."""
    bits = _bits_of(x)
    power = np.int32(np.int32(bits - _SQRT_HALF_BITS) >> _MANTISSA_BITS)
    mantissa = _float_of(np.int32(bits - (power << _MANTISSA_BITS)))  # from √½ to √2
    ratio = (mantissa - f32(1)) / (mantissa + f32(1))
    square = ratio * ratio
    series = f32(2) + square * (f32(2 / 3) + square * (f32(2 / 5) + square * f32(2 / 7)))
    return f32(power) * _LN2 + ratio * series


@inlined
def logistic(x: np.float32) -> np.float32:
    """Return 1 / (1 + e^−x), equation (17). It is exactly 0 below x = −30, which avoids slow denormal products."""
    clipped = f32(-30) if x < f32(-30) else (f32(30) if x > f32(30) else x)
    value = f32(1) / (f32(1) + exp(-clipped))
    return f32(0) if x < f32(-30) else value
