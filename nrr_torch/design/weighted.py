"""The likelihood of weighted edges.

A continuous edge is its predictor plus normal noise. A count is floor(exp(predictor + noise)), so
it places that sum within an interval, which for a zero is everything below 0.
"""

import math

import torch
from torch import Tensor

LOG_ROOT_TWO_PI = math.log(2 * math.pi) / 2
# log(1 + floor(exp(g))) as knots (place, jump, slope): past its place, each adds
# jump + slope * (g - place). That is exact up to a count of 2. Above that it passes through the
# steps, within 0.02 of their middles.
_SLOPE = 1 - 0.135 / 2.2
KNOTS = (
    (0.0, math.log(2), 0.0),
    (math.log(2), math.log(1.5), 0.0),
    (math.log(3), 0.135, _SLOPE),
    (math.log(3) + 2.2, 0.0, 1 - _SLOPE),
)
# Limits of `uncensored`: on the factor by which the sd grows, and on the mean in sds. A linear
# model's mean of 0 or less does not make an edge impossible.
_MOST_WIDENING = 4.0
_LEAST_RATIO = 0.03


def upper_tail(z: Tensor) -> Tensor:
    """P(N(0, 1) > z), with its digits kept however small it is."""
    return torch.erfc(z * math.sqrt(0.5)) / 2


def count_interval(counts: Tensor, predictor: Tensor, root: Tensor) -> tuple[Tensor, Tensor]:
    """The limits of a count's noise, in its sds. `root` is the root of its precision."""
    low = (counts.log() - predictor) * root
    high = (counts.log1p() - predictor) * root
    return low, high


def mirrored(low: Tensor, high: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    """An interval turned to lie mostly above 0, where tails are exact, and whether it was."""
    turned = low + high < 0
    near = torch.where(turned, -high, low)
    far = torch.where(turned, -low, high)
    return near, far, turned


def log_chance(values: Tensor, predictor: Tensor, precision: Tensor, counted: bool) -> Tensor:
    """Each edge's log density, or a count's log probability. Large counts need float64."""
    if counted:
        return log_between(*count_interval(values, predictor, precision.sqrt()))
    return (precision.log() - precision * (values - predictor).square()) / 2 - LOG_ROOT_TWO_PI


def log_between(low: Tensor, high: Tensor) -> Tensor:
    """log P(low < N(0, 1) < high)."""
    near, far, _ = mirrored(low, high)
    log_near_tail = torch.special.log_ndtr(-near)
    log_far_tail = torch.special.log_ndtr(-far)
    # log(a - b) = log a + log(1 - b / a)
    return log_near_tail + (log_far_tail - log_near_tail).expm1().neg().log()


def mean_log_count(mean: Tensor, variance: Tensor) -> Tensor:
    """E[log(1 + floor(exp(g)))] for a normal g.

    With z = (mean - place) / sd, a knot adds Phi(z) (jump + slope (mean - place)) and
    slope sd phi(z).
    """
    sd = variance.sqrt()
    total = torch.zeros_like(mean)
    for place, jump, slope in KNOTS:
        z = (mean - place) / sd
        total = total + upper_tail(-z) * (jump + slope * (mean - place))
        if slope:
            total = total + slope * sd * (-z.square().clamp(max=160) / 2 - LOG_ROOT_TWO_PI).exp()
    return total


def uncensored(mean: Tensor, sd: Tensor) -> tuple[Tensor, Tensor]:
    """The mean and sd of a normal g for which max(g, 0) has these, as in a tobit model.

    For a rare edge that would take a vast sd. It is capped, and the mean alone is kept.
    """
    # A table of the moments of max(g, 0), for g ~ N(z, 1).
    z = torch.linspace(-5, 5, 4001, dtype=torch.float64)
    chance = upper_tail(-z)
    density = (-z.square() / 2 - LOG_ROOT_TWO_PI).exp()
    censored_mean = z * chance + density
    censored_variance = z * censored_mean + chance - censored_mean.square()
    widening = censored_variance.rsqrt().clamp(max=_MOST_WIDENING)
    table_ratios = (censored_mean * widening).to(mean)

    # Look each edge up by its ratio of mean to sd. Past the table's end, nothing is cut off.
    ratio = (mean / sd).clamp(min=_LEAST_RATIO)
    row = torch.searchsorted(table_ratios, ratio).clamp(max=len(z) - 1)
    normal_mean = sd * ((z * widening).to(mean)[row] + (ratio - table_ratios[row]))
    normal_sd = sd * widening.to(mean)[row]
    return normal_mean, normal_sd
