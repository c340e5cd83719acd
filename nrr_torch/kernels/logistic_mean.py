"""The mean of the sigmoid of a normal plus a product of two normal vectors.

The formulas use only operators and the functions of `maths`, which is torch unless the Numba
backend is tracing the same lines.
"""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import torch
from torch import Tensor

# The logistic distribution as a scale mixture of normals (Monahan and Stefanski 1992): each
# part's weight and inverse standard deviation. Its distribution function is off by under 5e-5.
_MIXTURE = ((0.252202, 0.907931), (0.585225, 0.577787), (0.162573, 0.364038))
_LOGISTIC_VARIANCE = math.pi**2 / 3
# The expansion is within about 0.002 up to the first excess kurtosis. From the second on, only the
# exact integral is used, which costs ten times as much. A blend between keeps the curves smooth.
_NEARLY_NORMAL, _FAR_FROM_NORMAL = 0.35, 0.42
Numbers = Any  # a tensor, or a traced value


class Cumulants(NamedTuple):
    mean: Numbers
    variance: Numbers
    third: Numbers
    fourth: Numbers


class ProductPredictor(NamedTuple):
    """N(offset, noise) + X . Y, where each coordinate of (X, Y) has covariance [[a, c], [c, b]].

    The fields are broadcast against `inner`.
    """

    offset: Numbers
    noise: Numbers
    inner: Numbers  # E X . E Y
    spread: Numbers  # b |E X|^2 + a |E Y|^2
    both: Numbers  # a b
    c: Numbers

    def moments(self, rank: Numbers) -> tuple[Numbers, Numbers]:
        """The mean and the variance."""
        offset, noise, inner, spread, both, c = self
        variance = spread + (noise + rank * (both + c * c)) + 2 * c * inner
        return (offset + rank * c) + inner, variance

    def cumulants(self, rank: Numbers) -> Cumulants:
        _, _, inner, spread, both, c = self
        square = c * c
        odd = 2 * c * (3 * both + square)
        fourth = 6 * rank * (both * (both + 6 * square) + square * square)
        return Cumulants(
            *self.moments(rank),
            rank * odd + 6 * c * spread + 6 * (both + square) * inner,
            fourth + 12 * (both + 3 * square) * spread + 12 * odd * inner,
        )


def by_expansion(
    predictor: ProductPredictor, rank: Numbers, maths: Any = torch
) -> tuple[Numbers, Numbers]:
    """Edgeworth's expansion for each normal part of the logistic noise, and the excess kurtosis.

    Adding that part brings the sum far closer to normal than the linear predictor is.
    """
    mean, variance, third, fourth = predictor.cumulants(rank)
    total: Numbers = 0.0
    for weight, slope in _MIXTURE:
        precision = 1 / (variance + slope**-2)
        scale = precision.sqrt()
        z = maths.clamp(mean * scale, -12.0, 12.0)
        square, skew = z * z, third * (1 / 6) * precision * scale
        odd = ((square - 10) * square + 15) * skew * skew * 0.5
        odd = (odd + fourth * (1 / 24) * precision * precision * (square - 3)) * z
        correction = ((square - 1) * skew - odd) * maths.exp(z * z * -0.5)
        total = total + (maths.special.ndtr(z) + correction * (2 * math.pi) ** -0.5) * weight
    whole = variance + _LOGISTIC_VARIANCE
    return total, fourth / (whole * whole)


def inversion_nodes(rank: int) -> int:
    """The higher the rank, the faster the characteristic function falls away."""
    return 32 if rank < 5 else 14


def inversion_step(predictor: ProductPredictor, rank: Numbers, maths: Any = torch) -> Numbers:
    """With it, the midpoint rule misses only the mass that lies over 8 sd beyond the mean."""
    mean, variance = predictor.moments(rank)
    reach = abs(mean) + 8 * (variance + _LOGISTIC_VARIANCE).sqrt()
    return maths.clamp(2 * math.pi / reach, 0.0, 0.15)


def integrand(
    predictor: ProductPredictor, rank: Numbers, t: Numbers, maths: Any = torch
) -> Numbers:
    """Im(phi(t)) / sinh(pi t), with phi the characteristic function."""
    offset, noise, inner, spread, both, c = predictor
    # phi = exp(i t offset - t^2 noise / 2 + N / D) / D^(rank / 2), where
    # D = (1 - i t c)^2 + t^2 a b, and N = i t inner - t^2 (spread / 2 - c inner).
    square = t * t
    real, imaginary = square * (both - c * c) + 1, t * c * -2
    size = real * real + imaginary * imaginary
    even, odd = square * (spread * 0.5 - c * inner), t * inner
    height = (odd * imaginary - even * real) / size - square * noise * 0.5
    height = maths.clamp(height - maths.log(size) * (rank * 0.25), -40.0, 1.0)
    angle = (odd * real + even * imaginary) / size + t * offset
    angle = angle - maths.atan(imaginary / real) * (rank * 0.5)
    return maths.exp(height) * maths.sin(angle) / maths.sinh(t * math.pi)


def by_inversion(predictor: ProductPredictor, rank: int) -> Tensor:
    """1/2 + the integral of `integrand` over positive t."""
    step, nodes = inversion_step(predictor, rank), range(inversion_nodes(rank))
    return sum(integrand(predictor, rank, step * (node + 0.5)) for node in nodes) * step + 0.5


class Integrals(NamedTuple):
    expansion: Callable[[ProductPredictor, int], tuple[Tensor, Tensor]]
    inversion: Callable[[ProductPredictor, int], Tensor]


IN_TORCH = Integrals(by_expansion, by_inversion)


def logistic_mean(predictor: ProductPredictor, rank: int, by: Integrals = IN_TORCH) -> Tensor:
    """E[sigmoid(predictor)], the chance that the predictor plus logistic noise is positive."""
    result, kurtosis = by.expansion(predictor, rank)
    if len(where := (kurtosis.flatten() > _NEARLY_NORMAL).nonzero()[:, 0]):
        share = (kurtosis.take(where) - _NEARLY_NORMAL) / (_FAR_FROM_NORMAL - _NEARLY_NORMAL)
        chosen = ProductPredictor(*(part.expand_as(result).take(where) for part in predictor))
        blend = result.take(where).lerp(by.inversion(chosen, rank), share.clamp(max=1))
        result = result.put(where, blend)
    return result.clamp(0, 1)
