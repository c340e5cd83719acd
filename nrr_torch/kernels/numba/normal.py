"""The normal distribution's tails in float32, however far out."""

import math
from functools import cache

from nrr_torch.kernels.numba.elementary import exp_negative, horner, interpolate, log
from nrr_torch.kernels.numba.values import Value, at_least, at_most, fma, where


@cache
def _polynomials() -> tuple[list[float], list[float]]:
    # Importing SciPy is slow, and needed only while compiling.
    from scipy.special import erfcx, ndtri_exp

    return (
        interpolate(lambda u: erfcx((8 / (u + 1) - 4) / math.sqrt(2)) / (u + 1), -1, 1, 9),
        interpolate(lambda s: (s + 0.5) ** -2 + ndtri_exp(-((s + 0.5) ** -4) / 2), -0.43, 0.43, 10),
    )


def scaled_tail(z: Value) -> Value:
    """P(N(0, 1) > z) exp(z^2 / 2), for z >= 0."""
    t = 4.0 / (z + 4.0)
    return t * horner(_polynomials()[0], fma(t, 2.0, -1.0))


def scaled_tails(near: Value, far: Value) -> tuple[Value, Value]:
    """The tails beyond each limit, times exp(max(near, 0)^2 / 2). `far` is at least |near|."""
    start, own = at_least(near, 0.0), scaled_tail(abs(near))
    first = where(near < 0.0, fma(-exp_negative(near * near * -0.5), own, 1.0), own)
    return first, exp_negative((start - far) * (start + far) * 0.5) * scaled_tail(far)


def beyond(near: Value, tail: Value) -> Value:
    """The point with a given tail, which is scaled as by `scaled_tails`."""
    start, negative = at_least(near, 0.0), (near < 0.0) & (tail > 0.5)
    smaller = where(negative, at_least(1.0 - tail, 2.0**-25), at_least(tail, 1e-30))
    reach = fma(log(smaller), -2.0, start * start).sqrt()
    size = reach - horner(_polynomials()[1], 1.0 / at_most(reach, 200.0).sqrt() - 0.5)
    return where(negative, -size, size)
