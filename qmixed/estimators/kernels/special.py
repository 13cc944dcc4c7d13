"""Branch-free special functions. Unlike the C library's, they vectorise inside a loop."""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import TYPE_CHECKING

import numpy as np
from numba import types

from qmixed.estimators.kernels.jit import Lowering, inlined, intrinsic

if TYPE_CHECKING:
    from llvmlite import ir
    from numba.core.base import BaseContext
    from numba.core.typing import Signature

ROOT_2PI = math.sqrt(2 * math.pi)
LOG_ROOT_2PI = math.log(ROOT_2PI)

# A rational fit to 2/(t + 3/(t + 4/...)) on t >= 0, with relative error below 3e-15.
_NUMERATOR = (
    2.0,
    56.57874121390186,
    812.5052804653795,
    7598.513478426953,
    50488.29063951868,
    246229.5662168676,
    882180.6738623783,
    2251776.5463511357,
    3761786.502411508,
    3217473.172818663,
)
_DENOMINATOR = (
    1.0,
    28.2893706069463,
    409.2526402353679,
    3884.1248505005187,
    26450.903293795054,
    134173.07770915056,
    512055.8650578466,
    1452693.394439013,
    2943846.3969822563,
    3880612.2762486944,
    2567172.169389425,
)
_EXP_SERIES = tuple(1 / math.factorial(k) for k in range(12, -1, -1))


def _by_horner(coefficients: Sequence[float], x: float) -> float:
    total = 0.0
    for coefficient in coefficients:
        total = total * x + coefficient
    return total


@intrinsic(_by_horner, "llvmlite.ir:IRBuilder.extract_value")
def _polynomial(context: BaseContext, coefficients: types.UniTuple, x: types.Type) -> Lowering:
    """Evaluate by Horner's rule, unrolled: a loop here would stop the caller from vectorising."""

    def generate(
        context: BaseContext,
        builder: ir.IRBuilder,
        signature: Signature,
        arguments: Sequence[ir.Value],
    ) -> ir.Value:
        total = builder.extract_value(arguments[0], 0)
        for k in range(1, coefficients.count):
            product = builder.fmul(total, arguments[1], flags=("contract",))
            term = builder.extract_value(arguments[0], k)
            total = builder.fadd(product, term, flags=("contract",))
        return total

    return types.float64(coefficients, types.float64), generate


@intrinsic(lambda exponent: np.exp2(exponent), "llvmlite.ir:IRBuilder.bitcast")
def _power_of_two(context: BaseContext, exponent: types.Type) -> Lowering:
    """Build 2**exponent from its bits, for a whole number held in a float."""

    def generate(
        context: BaseContext,
        builder: ir.IRBuilder,
        signature: Signature,
        arguments: Sequence[ir.Value],
    ) -> ir.Value:
        from llvmlite import ir

        whole = ir.IntType(64)
        biased = builder.fadd(arguments[0], ir.Constant(ir.DoubleType(), 2.0**52 + 1023))
        bits = builder.shl(builder.bitcast(biased, whole), ir.Constant(whole, 52))
        return builder.bitcast(bits, ir.DoubleType())

    return types.float64(types.float64), generate


@inlined
def decay(x: float) -> float:
    """Return exp(x) for x <= 0, and zero below -300 so that no slow subnormal number follows."""
    clipped = x if x > -300.0 else -300.0
    twos = np.floor(clipped * 1.4426950408889634 + 0.5)
    rest = (clipped - twos * 0.6931471803691238) - twos * 1.9082149292705877e-10
    value = _polynomial(_EXP_SERIES, rest) * _power_of_two(twos)
    return value if x > -300.0 else 0.0


@inlined
def tail_fraction(t: float) -> tuple[float, float]:
    """Return h and g in Mills' ratio R(t) = 1/(t + h), h = 1/(t + g), for t >= 0."""
    t = t if t < 1e20 else 1e20
    g = _polynomial(_NUMERATOR, t) / _polynomial(_DENOMINATOR, t)
    return 1.0 / (t + g), g


@inlined
def mills(t: float) -> float:
    """Return Mills' ratio {1 − Φ(t)}/φ(t) for t >= 0."""
    t = t if t < 1e20 else 1e20
    denominator = _polynomial(_DENOMINATOR, t)
    shifted = t * denominator + _polynomial(_NUMERATOR, t)
    return shifted / (t * shifted + denominator)
