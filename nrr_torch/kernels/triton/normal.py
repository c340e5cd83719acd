"""The normal distribution's tails in float32, however far out. The method is the Numba kernels'."""

import math
from collections.abc import Callable

import triton
import triton.language as tl
from numpy.polynomial import Chebyshev, Polynomial
from scipy.special import erfcx, ndtri_exp


def _interpolate(function: Callable, reach: float, degree: int) -> tl.constexpr:
    """The coefficients, highest first, of a polynomial close to `function` within `reach` of 0."""
    series = Chebyshev.interpolate(function, degree, (-reach, reach))
    return tl.constexpr(tuple(map(float, series.convert(kind=Polynomial).coef[::-1])))


_TAIL = _interpolate(lambda u: erfcx((8 / (u + 1) - 4) / math.sqrt(2)) / (u + 1), 1, 9)
_POINT = _interpolate(lambda s: (s + 0.5) ** -2 + ndtri_exp(-((s + 0.5) ** -4) / 2), 0.43, 10)


@triton.jit
def _horner(coefficients: tl.constexpr, degree: tl.constexpr, x: tl.tensor) -> tl.tensor:
    total = x * coefficients[0] + coefficients[1]
    for power in tl.static_range(2, degree + 1):
        total = total * x + coefficients[power]
    return total


@triton.jit
def scaled_tail(z: tl.tensor) -> tl.tensor:
    """P(N(0, 1) > z) exp(z^2 / 2), for z >= 0."""
    t = 4 / (z + 4)
    return t * _horner(_TAIL, 9, 2 * t - 1)


@triton.jit
def scaled_tails(near: tl.tensor, far: tl.tensor) -> tl.tuple:
    """The tails beyond each limit, times exp(max(near, 0)^2 / 2). `far` is at least |near|."""
    start = tl.maximum(near, 0.0)
    smaller_tail = scaled_tail(tl.abs(near))
    near_tail = tl.where(near < 0, 1 - tl.exp(near * near * -0.5) * smaller_tail, smaller_tail)
    far_tail = tl.exp((start - far) * (start + far) * 0.5) * scaled_tail(far)
    return near_tail, far_tail


@triton.jit
def beyond(near: tl.tensor, tail: tl.tensor) -> tl.tensor:
    """The normal quantile with a given upper tail, which is scaled as by `scaled_tails`."""
    start = tl.maximum(near, 0.0)
    negative = (near < 0) & (tail > 0.5)
    smaller = tl.where(negative, tl.maximum(1 - tail, 2.0**-25), tl.maximum(tail, 1e-30))
    reach = tl.sqrt(start * start - 2 * tl.log(smaller))
    size = reach - _horner(_POINT, 10, 1 / tl.sqrt(tl.minimum(reach, 200.0)) - 0.5)
    return tl.where(negative, -size, size)
