"""Weighted edges, which are NaN where not observed. design/weighted.py has their likelihood."""

import triton
import triton.language as tl

from nrr_torch.design.weighted import KNOTS, LOG_ROOT_TWO_PI
from nrr_torch.kernels.triton.generator import random_words, uniform
from nrr_torch.kernels.triton.launch import kernel
from nrr_torch.kernels.triton.normal import beyond, scaled_tail, scaled_tails
from nrr_torch.kernels.triton.predictor import (
    Factors,
    place,
    predictor_values,
    tile_rows,
    tile_subjects,
)

_KNOTS = tl.constexpr(KNOTS)
_KNOT_COUNT = tl.constexpr(len(KNOTS))
_LOG_ROOT_TWO_PI = tl.constexpr(LOG_ROOT_TWO_PI)
# A zero's interval has no lower end. This many sds stand for that.
_ENDLESS = tl.constexpr(12.0)


@triton.jit
def _interval(count: tl.tensor, mean: tl.tensor, inverse_sd: tl.tensor) -> tl.tuple:
    """The interval of a count's noise, in its sds, turned to lie mostly above 0.

    Gives its near end, its width, and -1 if it was turned or else 1.
    """
    low = (tl.log(tl.maximum(count, 1.0)) - mean) * inverse_sd
    # log(1 + 1 / count), as the series of an inverse tanh: a difference of logs would cancel.
    step = 1 / (count + 0.5)
    square = step * step
    series = 1 + square * (1 / 12 + square * (1 / 80 + square * (1 / 448 + square * (1 / 2304))))
    zero = count < 1
    width = tl.where(zero, tl.maximum(low, 0.0) * 2 + _ENDLESS, step * series * inverse_sd)
    turned = zero | (low + width * 0.5 < 0)
    high = tl.where(zero, low, low + width)
    return tl.where(turned, -high, low), width, tl.where(turned, -1.0, 1.0)


@triton.jit
def log_density(value: tl.tensor, mean: tl.tensor, precision: tl.tensor) -> tl.tensor:
    """The normal log density of a continuous edge."""
    return (tl.log(precision) - precision * (value - mean) * (value - mean)) / 2 - _LOG_ROOT_TWO_PI


@triton.jit
def log_mass(count: tl.tensor, mean: tl.tensor, precision: tl.tensor) -> tl.tensor:
    """The log probability of a count: that of its interval, under the normal noise."""
    near, width, _ = _interval(count, mean, tl.sqrt(precision))
    near_tail, far_tail = scaled_tails(near, near + width)
    # The tails of a narrow interval cancel, and the density at its middle is as good.
    middle = near + width * 0.5
    narrow = (middle + 1) * width < 0.03
    size = tl.where(narrow, middle, tl.maximum(near, 0.0))
    mass = tl.where(narrow, width, tl.maximum(near_tail - far_tail, 1e-30))
    return tl.log(mass) - size * size * 0.5 - tl.where(narrow, _LOG_ROOT_TWO_PI, 0.0)


@triton.jit
def mean_log_count(mean: tl.tensor, precision: tl.tensor) -> tl.tensor:
    """E[log(1 + count)], as `mean_log_count` in design/weighted.py works it out."""
    inverse_sd = tl.sqrt(precision)
    total = tl.zeros(mean.shape, tl.float32)
    for knot in tl.static_range(_KNOT_COUNT):
        past = mean - _KNOTS[knot][0]
        z = past * inverse_sd
        density = tl.exp(z * z * -0.5)
        tail = density * scaled_tail(tl.abs(z))
        total += tl.where(z < 0, tail, 1 - tail) * (past * _KNOTS[knot][2] + _KNOTS[knot][1])
        total += density * 0.3989422804 * _KNOTS[knot][2] / inverse_sd
    return total


@kernel
def impute(
    predictor: Factors,
    edges: tl.tensor,
    per_chain: tl.tensor,
    precision: tl.tensor,
    key: tl.tensor,
    call: tl.tensor,
    drawn: tl.tensor,
    out: tl.tensor,
    height: tl.constexpr,
    width: tl.constexpr,
) -> None:
    """`out` [chains, pairs] gets the sums of squared noise.

    For counts, `drawn` gets each predictor plus its noise, by inversion. Otherwise it is None.
    """
    chain, pair, row_exists = tile_rows(predictor, tl.program_id(0), height)
    inverse_sd = tl.sqrt(tl.load(precision + chain * predictor.pairs + pair))
    squares = tl.zeros((height, width), tl.float32)
    for start in range(0, predictor.subjects, width):
        subject, subject_exists = tile_subjects(predictor, start, width)
        edge = tl.load(edges + place(predictor, chain * per_chain, pair, subject))
        mean = predictor_values(predictor, chain, pair, subject, "")
        if drawn is None:
            noise = edge - mean
        else:
            element = pair * predictor.subjects + subject
            attempt = tl.full((), 0, tl.int32)
            word, _, _, _ = random_words(key, call, chain, element, attempt)
            near, span, sign = _interval(edge, mean, inverse_sd)
            near_tail, far_tail = scaled_tails(near, near + span)
            z = beyond(near, far_tail + uniform(word) * (near_tail - far_tail))
            noise = tl.minimum(tl.maximum(z, near), near + span) * sign / inverse_sd
            value = tl.where(edge == edge, mean + noise, edge)
            tl.store(
                drawn + place(predictor, chain, pair, subject), value, row_exists & subject_exists
            )
        squares += tl.where(subject_exists & (edge == edge), noise * noise, 0.0)
    tl.store(out + chain * predictor.pairs + pair, tl.sum(squares, 1, keep_dims=True), row_exists)
