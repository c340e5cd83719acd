"""The mean of the sigmoid of a normal plus a product of two normal vectors.

That mean is the chance that the predictor plus logistic noise is positive. There are two ways to
it: a cheap expansion about the normal law, and the exact inversion of the characteristic function.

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
_NEARLY_NORMAL = 0.35
_FAR_FROM_NORMAL = 0.42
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
        """The mean and the variance, if X and Y have `rank` coordinates."""
        offset, noise, inner, spread, both, c = self
        variance = spread + (noise + rank * (both + c * c)) + 2 * c * inner
        mean = (offset + rank * c) + inner
        return mean, variance

    def cumulants(self, rank: Numbers) -> Cumulants:
        """The first four cumulants. `integrand` gives the characteristic function."""
        _, _, inner, spread, both, c = self
        c_squared = c * c
        # What X . Y would have if both had mean zero: for one coordinate, and for all of them.
        centred_third = 2 * c * (3 * both + c_squared)
        centred_fourth = 6 * rank * (both * (both + 6 * c_squared) + c_squared * c_squared)
        mean, variance = self.moments(rank)
        third = rank * centred_third + 6 * c * spread + 6 * (both + c_squared) * inner
        fourth = centred_fourth + 12 * (both + 3 * c_squared) * spread + 12 * centred_third * inner
        return Cumulants(mean, variance, third, fourth)


def by_expansion(
    predictor: ProductPredictor, rank: Numbers, maths: Any = torch
) -> tuple[Numbers, Numbers]:
    """The mean by Edgeworth's expansion, and the excess kurtosis, which says how far to trust it.

    Each normal part of the logistic noise is added to the predictor, which brings the sum far
    closer to normal than the predictor is. With that sum's standardised cumulants k3 and k4, z for
    its mean in sds, and Hermite's polynomials He, the chance that it is positive is about

        Phi(z) + phi(z) (k3 He2(z) / 6 - k4 He3(z) / 24 - k3^2 He5(z) / 72).
    """
    mean, variance, third, fourth = predictor.cumulants(rank)
    total: Numbers = 0.0
    for weight, inverse_sd in _MIXTURE:
        precision = 1 / (variance + inverse_sd**-2)
        scale = precision.sqrt()
        z = maths.clamp(mean * scale, -12.0, 12.0)
        square = z * z
        skew = third * (1 / 6) * precision * scale  # k3 / 6
        # The terms in He5 and He3, which share a factor z.
        odd_terms = ((square - 10) * square + 15) * skew * skew * 0.5
        odd_terms = (odd_terms + fourth * (1 / 24) * precision * precision * (square - 3)) * z
        correction = ((square - 1) * skew - odd_terms) * maths.exp(z * z * -0.5)
        total = total + (maths.special.ndtr(z) + correction * (2 * math.pi) ** -0.5) * weight
    whole_variance = variance + _LOGISTIC_VARIANCE
    return total, fourth / (whole_variance * whole_variance)


def inversion_nodes(rank: int) -> int:
    """The midpoint rule's nodes. The higher the rank, the faster the integrand falls away."""
    return 32 if rank < 5 else 14


def inversion_step(predictor: ProductPredictor, rank: Numbers, maths: Any = torch) -> Numbers:
    """The nodes' spacing, with which the rule misses only the mass over 8 sd beyond the mean."""
    mean, variance = predictor.moments(rank)
    reach = abs(mean) + 8 * (variance + _LOGISTIC_VARIANCE).sqrt()
    return maths.clamp(2 * math.pi / reach, 0.0, 0.15)


def integrand(
    predictor: ProductPredictor, rank: Numbers, t: Numbers, maths: Any = torch
) -> Numbers:
    """Im(phi(t)) / sinh(pi t), where phi is the predictor's characteristic function.

    phi(t) = exp(i t offset - t^2 noise / 2 + N / D) / D^(rank / 2), with
    D = (1 - i t c)^2 + t^2 a b, and N = i t inner - t^2 (spread / 2 - c inner).
    """
    offset, noise, inner, spread, both, c = predictor
    square = t * t
    d_real = square * (both - c * c) + 1
    d_imaginary = t * c * -2
    d_norm = d_real * d_real + d_imaginary * d_imaginary  # |D|^2
    minus_n_real = square * (spread * 0.5 - c * inner)
    n_imaginary = t * inner

    log_size = (n_imaginary * d_imaginary - minus_n_real * d_real) / d_norm - square * noise * 0.5
    log_size = maths.clamp(log_size - maths.log(d_norm) * (rank * 0.25), -40.0, 1.0)
    angle = (n_imaginary * d_real + minus_n_real * d_imaginary) / d_norm + t * offset
    angle = angle - maths.atan(d_imaginary / d_real) * (rank * 0.5)
    return maths.exp(log_size) * maths.sin(angle) / maths.sinh(t * math.pi)


def by_inversion(predictor: ProductPredictor, rank: int) -> Tensor:
    """The mean by Gil-Pelaez's inversion: 1/2 + the integral of `integrand` over positive t."""
    step = inversion_step(predictor, rank)
    nodes = range(inversion_nodes(rank))
    return sum(integrand(predictor, rank, step * (node + 0.5)) for node in nodes) * step + 0.5


class Integrals(NamedTuple):
    """A backend's `by_expansion` and `by_inversion`."""

    expansion: Callable[[ProductPredictor, int], tuple[Tensor, Tensor]]
    inversion: Callable[[ProductPredictor, int], Tensor]


IN_TORCH = Integrals(by_expansion, by_inversion)


def logistic_mean(predictor: ProductPredictor, rank: int, by: Integrals = IN_TORCH) -> Tensor:
    """E[sigmoid(predictor)]: by the expansion, or exactly where that is not to be trusted."""
    result, kurtosis = by.expansion(predictor, rank)
    doubtful = (kurtosis.flatten() > _NEARLY_NORMAL).nonzero()[:, 0]
    if len(doubtful):
        share = (kurtosis.take(doubtful) - _NEARLY_NORMAL) / (_FAR_FROM_NORMAL - _NEARLY_NORMAL)
        chosen = ProductPredictor(*(field.expand_as(result).take(doubtful) for field in predictor))
        blend = result.take(doubtful).lerp(by.inversion(chosen, rank), share.clamp(max=1))
        result = result.flatten().index_copy(0, doubtful, blend).view(result.shape)
    return result.clamp(0, 1)
