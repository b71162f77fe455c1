"""Exponentials and logarithms for kernels.

The C library's take one value at a time. These are polynomials, good to all but the last digit or so of the
argument's precision, so that a loop runs on whole vector registers.
"""

from __future__ import annotations

import math
from typing import Any

import numpy as np
from numba.extending import intrinsic

from roadfuse.networks.arrays import Array, kernel

LN_2 = math.log(2)


def _format(real: Any, whole: Any, exp_terms: int, log_terms: int) -> tuple[Any, ...]:
    """What the series need to know of a precision."""
    fraction_bits, bias = np.finfo(real).nmant, np.finfo(real).maxexp - 1
    rounder = real(1.5 * 2**fraction_bits)  # a sum with this holds the nearest whole number in its lowest bits
    exp_series = tuple(real(1 / math.factorial(power)) for power in reversed(range(exp_terms)))
    atanh_series = tuple(real(1 / (2 * term + 1)) for term in reversed(range(log_terms)))
    for_exp = (fraction_bits, bias, real((bias - 4) * LN_2), rounder, rounder.view(whole), exp_series)
    return for_exp, (fraction_bits, real(math.sqrt(0.5)).view(whole), atanh_series)


SINGLE_EXP, SINGLE_LOG = _format(np.float32, np.int32, 7, 4)
DOUBLE_EXP, DOUBLE_LOG = _format(np.float64, np.int64, 14, 11)


@intrinsic  # type: ignore[untyped-decorator]
def reread(_context: Any, value: Any, kind: Any) -> Any:
    """`reread(value, kind)` gives the same bits as another kind of number, as wide."""

    def compiled(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        return builder.bitcast(arguments[0], context.get_value_type(signature.return_type))

    return kind.instance_type(value, kind), compiled


@kernel
def polynomial(coefficients: tuple[Any, ...], x: Any) -> Any:
    """With the highest power first."""
    total = coefficients[0]
    for coefficient in coefficients[1:]:
        total = total * x + coefficient
    return total


@kernel
def exp(x: Any) -> Any:
    """It levels off just within what the precision can hold."""
    if isinstance(x, np.float32):
        return type(x)(_exp(np.float32(x), np.int32, SINGLE_EXP))
    return type(x)(_exp(np.float64(x), np.int64, DOUBLE_EXP))


@kernel
def log(x: Any) -> Any:
    """The logarithm of 0 is that of the least normal number, near enough."""
    if isinstance(x, np.float32):
        return type(x)(_log(np.float32(x), np.int32, SINGLE_LOG))
    return type(x)(_log(np.float64(x), np.int64, DOUBLE_LOG))


@kernel
def _exp(x: Any, whole: Any, known: tuple[Any, ...]) -> Any:
    real = type(x)
    fraction_bits, bias, limit, rounder, rounder_bits, series = known
    bounded = -limit if x < -limit else limit if x > limit else x
    doublings = np.int32(reread(bounded * real(1 / LN_2) + rounder, whole) - rounder_bits)
    scale = reread(whole((doublings + bias) << fraction_bits), real)
    return scale * polynomial(series, bounded - real(doublings) * real(LN_2))


@kernel
def _log(x: Any, whole: Any, known: tuple[Any, ...]) -> Any:
    real = type(x)
    fraction_bits, root_half_bits, series = known
    bits = reread(abs(x), whole)
    doublings = np.int32(whole(bits - root_half_bits) >> fraction_bits)
    near_one = reread(whole(bits - (doublings << fraction_bits)), real)
    ratio = (near_one - real(1)) / (near_one + real(1))
    found = real(doublings) * real(LN_2) + (ratio + ratio) * polynomial(series, ratio * ratio)
    return found if (x >= real(0)) & (x < real(np.inf)) else real(np.nan)


@kernel
def exponentiate(table: Array) -> None:
    """In place, and as one long row, which leaves one ragged end instead of one for each row."""
    values = table.reshape(-1)
    for i in range(len(values)):
        values[i] = exp(values[i])


@kernel
def take_logarithms(table: Array) -> None:
    values = table.reshape(-1)
    for i in range(len(values)):
        values[i] = log(values[i])
