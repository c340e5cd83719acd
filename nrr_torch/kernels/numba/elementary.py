"""exp, log, sin and atan in float32, as polynomials: LLVM has no vector forms of its own."""

import math
from collections.abc import Callable, Sequence

import numpy as np
from numpy.polynomial import Chebyshev, Polynomial

from nrr_torch.kernels.numba.values import FLOAT, WORD, Value, at_least, call, fma, where

_LN2 = math.log(2)


def interpolate(function: Callable, low: float, high: float, degree: int) -> list[float]:
    series = Chebyshev.interpolate(function, degree, (low, high))
    return list(map(float, series.convert(kind=Polynomial).coef))


_EXP = interpolate(lambda x: np.expm1(x) / x, -_LN2 / 2, _LN2 / 2, 5)
_LOG = interpolate(lambda x: np.log1p(x) / x, math.sqrt(0.5) - 1, math.sqrt(2) - 1, 8)
_SIN = interpolate(lambda x: np.sin(np.sqrt(x)) / np.sqrt(x), 0, (math.pi / 2) ** 2, 4)
_ATAN = interpolate(lambda x: np.arctan(np.sqrt(x)) / np.sqrt(x), 0, 1, 8)


def horner(coefficients: Sequence[float], x: Value) -> Value:
    total = fma(x, coefficients[-1], coefficients[-2])
    for coefficient in reversed(coefficients[:-2]):
        total = fma(total, x, coefficient)
    return total


def exp_negative(x: Value) -> Value:
    """exp(x) for x <= 0. It stops at exp(-80), because subnormal numbers are slow."""
    x = at_least(x, -80.0)
    # Adding 1.5 * 2^23 rounds to a whole number, and leaves that number in the low bits.
    shifted = fma(x, 1 / _LN2, 1.5 * 2**23)
    whole = shifted - 1.5 * 2**23
    rest = fma(whole, 0.693359375 - _LN2, fma(whole, -0.693359375, x))
    power = ((shifted.bits_as(WORD) + 127) << 23).bits_as(FLOAT)
    return fma(horner(_EXP, rest), rest, 1.0) * power


def log(x: Value) -> Value:
    """The logarithm of a positive, normal number."""
    root_half = 0x3F3504F3
    bits = x.bits_as(WORD) + (0x3F800000 - root_half)
    exponent = ((bits >> 23) - 127).to(FLOAT)
    rest = ((bits & 0x007FFFFF) + root_half).bits_as(FLOAT) - 1.0
    return fma(exponent, _LN2, horner(_LOG, rest) * rest)


def sin(x: Value) -> Value:
    """The sine of an angle from -pi/2 to pi/2."""
    return x * horner(_SIN, x * x)


def atan(x: Value) -> Value:
    steep = abs(x) > 1.0
    slope = where(steep, -1.0 / x, x)
    quarter = where(x < 0.0, -math.pi / 2, math.pi / 2)
    return fma(slope, horner(_ATAN, slope * slope), where(steep, quarter, 0.0))


def rotate(word: Value, bits: int) -> Value:
    """Rotate 32-bit words to the left."""
    return call("fshl", word, word, bits)
