"""exp, log, sin and atan in float32, as polynomials: LLVM has no vector forms of its own."""

import math
from collections.abc import Callable, Sequence

import numpy as np
from numpy.polynomial import Chebyshev, Polynomial

from nrr_torch.kernels.numba.values import FLOAT, WORD, Value, at_least, call, fma, where

_LN2 = math.log(2)
# The leading bits of log 2, which a small whole number multiplies exactly.
_LN2_HEAD = 0.693359375
# Adding this to a float32 rounds it to a whole number, and leaves that number in the low bits.
_ROUNDER = 1.5 * 2**23
# The parts of a float32, and the bits of two numbers.
_MANTISSA_BITS = 23
_MANTISSA_MASK = 0x007FFFFF
_EXPONENT_BIAS = 127
_BITS_OF_ONE = 0x3F800000
_BITS_OF_ROOT_HALF = 0x3F3504F3


def interpolate(function: Callable, low: float, high: float, degree: int) -> list[float]:
    """The coefficients, from the constant up, of a function's Chebyshev interpolant on a range."""
    series = Chebyshev.interpolate(function, degree, (low, high))
    return list(map(float, series.convert(kind=Polynomial).coef))


_EXP = interpolate(lambda x: np.expm1(x) / x, -_LN2 / 2, _LN2 / 2, 5)
_LOG = interpolate(lambda x: np.log1p(x) / x, math.sqrt(0.5) - 1, math.sqrt(2) - 1, 8)
_SIN = interpolate(lambda x: np.sin(np.sqrt(x)) / np.sqrt(x), 0, (math.pi / 2) ** 2, 4)
_ATAN = interpolate(lambda x: np.arctan(np.sqrt(x)) / np.sqrt(x), 0, 1, 8)


def horner(coefficients: Sequence[float], x: Value) -> Value:
    """The polynomial with these coefficients, from the constant up, at x."""
    total = fma(x, coefficients[-1], coefficients[-2])
    for coefficient in reversed(coefficients[:-2]):
        total = fma(total, x, coefficient)
    return total


def exp_negative(x: Value) -> Value:
    """exp(x) for x <= 0. It stops at exp(-80), because subnormal numbers are slow."""
    x = at_least(x, -80.0)
    # With x = whole * log 2 + rest, exp(x) = 2^whole exp(rest).
    rounded = fma(x, 1 / _LN2, _ROUNDER)
    whole = rounded - _ROUNDER
    rest = fma(whole, _LN2_HEAD - _LN2, fma(whole, -_LN2_HEAD, x))
    power_of_two = ((rounded.bits_as(WORD) + _EXPONENT_BIAS) << _MANTISSA_BITS).bits_as(FLOAT)
    return fma(horner(_EXP, rest), rest, 1.0) * power_of_two


def log(x: Value) -> Value:
    """The logarithm of a positive, normal number."""
    # Write x = 2^exponent (1 + rest), with 1 + rest between sqrt(1/2) and sqrt(2).
    bits = x.bits_as(WORD) + (_BITS_OF_ONE - _BITS_OF_ROOT_HALF)
    exponent = ((bits >> _MANTISSA_BITS) - _EXPONENT_BIAS).to(FLOAT)
    rest = ((bits & _MANTISSA_MASK) + _BITS_OF_ROOT_HALF).bits_as(FLOAT) - 1.0
    return fma(exponent, _LN2, horner(_LOG, rest) * rest)


def sin(x: Value) -> Value:
    """The sine of an angle from -pi/2 to pi/2."""
    return x * horner(_SIN, x * x)


def atan(x: Value) -> Value:
    """The arc tangent. Beyond 1 it is +-pi/2 + atan(-1 / x)."""
    steep = abs(x) > 1.0
    slope = where(steep, -1.0 / x, x)
    quarter = where(x < 0.0, -math.pi / 2, math.pi / 2)
    return fma(slope, horner(_ATAN, slope * slope), where(steep, quarter, 0.0))


def rotate(word: Value, bits: int) -> Value:
    """Rotate 32-bit words to the left."""
    return call("fshl", word, word, bits)
