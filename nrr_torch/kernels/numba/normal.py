"""The normal distribution's tails in float32, however far out."""

import math
from functools import cache

from nrr_torch.kernels.numba.elementary import exp_negative, horner, interpolate, log
from nrr_torch.kernels.numba.values import Value, at_least, at_most, fma, where


@cache
def _tail_polynomial() -> list[float]:
    """`scaled_tail(z) / t`, in u = 2t - 1, where t = 4 / (z + 4)."""
    # Importing SciPy is slow, and needed only while compiling.
    from scipy.special import erfcx

    return interpolate(lambda u: erfcx((8 / (u + 1) - 4) / math.sqrt(2)) / (u + 1), -1, 1, 9)


@cache
def _quantile_polynomial() -> list[float]:
    """r - z, in s = r^(-1/2) - 1/2, where z is the point whose tail is exp(-r^2 / 2)."""
    from scipy.special import ndtri_exp

    return interpolate(
        lambda s: (s + 0.5) ** -2 + ndtri_exp(-((s + 0.5) ** -4) / 2), -0.43, 0.43, 10
    )


def scaled_tail(z: Value) -> Value:
    """P(N(0, 1) > z) exp(z^2 / 2), for z >= 0."""
    t = 4.0 / (z + 4.0)
    return t * horner(_tail_polynomial(), fma(t, 2.0, -1.0))


def scaled_tails(near: Value, far: Value) -> tuple[Value, Value]:
    """The tails beyond each limit, times exp(max(near, 0)^2 / 2). `far` is at least |near|."""
    origin = at_least(near, 0.0)
    outer_tail = scaled_tail(abs(near))
    # A negative limit's tail is 1 less that of its mirror image, and is not scaled.
    complement = fma(-exp_negative(near * near * -0.5), outer_tail, 1.0)
    near_tail = where(near < 0.0, complement, outer_tail)
    far_tail = exp_negative((origin - far) * (origin + far) * 0.5) * scaled_tail(far)
    return near_tail, far_tail


def beyond(near: Value, tail: Value) -> Value:
    """The point with a given tail, which is scaled as by `scaled_tails`."""
    origin = at_least(near, 0.0)
    is_negative = (near < 0.0) & (tail > 0.5)
    smaller_tail = where(is_negative, at_least(1.0 - tail, 2.0**-25), at_least(tail, 1e-30))
    # The r for which exp(-r^2 / 2) is that tail without its scale.
    r = fma(log(smaller_tail), -2.0, origin * origin).sqrt()
    size = r - horner(_quantile_polynomial(), 1.0 / at_most(r, 200.0).sqrt() - 0.5)
    return where(is_negative, -size, size)
