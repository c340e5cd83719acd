"""The mean of the sigmoid of a normal plus a product of two normal vectors.

The expansion uses operators alone, so that the Numba backend can trace the same lines.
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


def _normal(z: Tensor, limit: float) -> tuple[Tensor, Tensor, Tensor]:
    """z within the limit, exp(-z^2 / 2), and the normal distribution function."""
    z = z.clamp(-limit, limit)
    return z, (z * z * -0.5).exp(), torch.special.ndtr(z)


def by_expansion(
    predictor: ProductPredictor, rank: Numbers, normal: Callable[..., Any] = _normal
) -> tuple[Numbers, Numbers]:
    """Edgeworth's expansion for each normal part of the logistic noise, and the excess kurtosis.

    Adding that part brings the sum far closer to normal than the linear predictor is.
    """
    mean, variance, third, fourth = predictor.cumulants(rank)
    total: Numbers = 0.0
    for weight, slope in _MIXTURE:
        precision = 1 / (variance + slope**-2)
        scale = precision.sqrt()
        z, bell, below = normal(mean * scale, 12.0)
        square, skew = z * z, third * (1 / 6) * precision * scale
        odd = ((square - 10) * square + 15) * skew * skew * 0.5
        odd = (odd + fourth * (1 / 24) * precision * precision * (square - 3)) * z
        correction = ((square - 1) * skew - odd) * bell * (2 * math.pi) ** -0.5
        total = total + (below + correction) * weight
    whole = variance + _LOGISTIC_VARIANCE
    return total, fourth / (whole * whole)


Expansion = Callable[[ProductPredictor, int], tuple[Tensor, Tensor]]


def logistic_mean(
    predictor: ProductPredictor, rank: int, expansion: Expansion = by_expansion
) -> Tensor:
    """E[sigmoid(predictor)], the chance that the predictor plus logistic noise is positive."""
    result, kurtosis = expansion(predictor, rank)
    if len(where := (kurtosis.flatten() > _NEARLY_NORMAL).nonzero()[:, 0]):
        share = (kurtosis.take(where) - _NEARLY_NORMAL) / (_FAR_FROM_NORMAL - _NEARLY_NORMAL)
        chosen = ProductPredictor(*(part.expand_as(result).take(where) for part in predictor))
        mean, variance = chosen.moments(rank)
        exact = _by_inversion(chosen, rank, mean.abs() + 8 * (variance + _LOGISTIC_VARIANCE).sqrt())
        result.put_(where, result.take(where).lerp(exact, share.clamp_(max=1)))
    return result.clamp_(0, 1)


def _by_inversion(predictor: ProductPredictor, rank: int, reach: Tensor) -> Tensor:
    """1/2 + the integral of Im(phi(t)) / sinh(pi t), with phi the characteristic function.

    The midpoint rule misses only the mass that lies further than `reach` from zero.
    """
    offset, noise, inner, spread, both, c = predictor
    step, total = (2 * math.pi / reach).clamp_(max=0.15), torch.zeros_like(inner)
    second, determinant = spread / 2 - c * inner, both - c * c
    # The higher the rank, the faster phi falls away.
    for node in range(32 if rank < 5 else 14):
        t = step * (node + 0.5)
        square = t * t
        # phi = exp(i t offset - t^2 noise / 2 + N / D) / D^(rank / 2), where
        # D = (1 - i t c)^2 + t^2 a b, and N = i t inner - t^2 second.
        real, imaginary = (square * determinant).add_(1), (t * c).mul_(-2)
        size = (real * real).addcmul_(imaginary, imaginary)
        even, odd = square * second, t * inner
        height = (odd * imaginary).addcmul_(even, real, value=-1).div_(size)
        height.addcmul_(square, noise, value=-0.5).add_(size.log(), alpha=-rank / 4)
        angle = (odd * real).addcmul_(even, imaginary).div_(size).addcmul_(t, offset)
        angle.add_(imaginary.div_(real).atan_(), alpha=-rank / 2)
        total.addcdiv_(height.clamp_(min=-40).exp_().mul_(angle.sin_()), t.mul_(math.pi).sinh_())
    return total.mul_(step).add_(0.5)
