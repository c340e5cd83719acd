"""The edges' expected values, and their log-likelihood for each chain and pair.

`family` is "binary", "continuous" or "count". A `precision` is [chains, pairs], or None if binary.
`per_chain` is 1 if each chain has edges of its own, and 0 if they share them.
"""

import triton
import triton.language as tl

from nrr_torch.kernels.triton.launch import kernel
from nrr_torch.kernels.triton.predictor import (
    Factors,
    place,
    predictor_values,
    tile_rows,
    tile_subjects,
)
from nrr_torch.kernels.triton.weighted import log_density, log_mass, mean_log_count


@triton.jit
def _log_sigmoid(x: tl.tensor) -> tl.tensor:
    small = tl.exp(-tl.abs(x))
    # log(1 + small), but for what the sum would round away.
    series = small * (1 - small * (0.5 - small * (1 / 3)))
    return tl.where(x > 0, 0.0, x) - tl.where(small < 2.0**-7, series, tl.log(1 + small))


@triton.jit
def _log_likelihood(
    edge: tl.tensor, mean: tl.tensor, precision: tl.tensor, row: tl.tensor, family: tl.constexpr
) -> tl.tensor:
    """Each edge's log-likelihood, which is zero if it is not observed."""
    if family == "binary":
        result = tl.where(edge != 0, _log_sigmoid(mean * edge.to(tl.float32)), 0.0)
    elif family == "count":
        result = tl.where(edge == edge, log_mass(edge, mean, tl.load(precision + row)), 0.0)
    else:
        result = tl.where(edge == edge, log_density(edge, mean, tl.load(precision + row)), 0.0)
    return result


@kernel
def add_means(
    predictor: Factors,
    precision: tl.tensor,
    total: tl.tensor,
    family: tl.constexpr,
    height: tl.constexpr,
    width: tl.constexpr,
) -> None:
    """Add every chain's expected edges to `total` [pairs, subjects]. The tiles cover one chain."""
    tile_chain, pair, row_exists = tile_rows(predictor, tl.program_id(0), height)
    subject, subject_exists = tile_subjects(predictor, tl.program_id(1) * width, width)
    means = tl.zeros((height, width), tl.float32)
    for number in range(predictor.chains):
        chain = tile_chain * 0 + number  # with the tile's shape and type
        mean = predictor_values(predictor, chain, pair, subject, "")
        if family == "binary":
            mean = 1 / (1 + tl.exp(-mean))
        elif family == "count":
            mean = mean_log_count(mean, tl.load(precision + chain * predictor.pairs + pair))
        means += mean
    here = total + pair * predictor.subjects + subject
    inside = row_exists & (tile_chain == 0) & subject_exists
    tl.store(here, tl.load(here, inside) + means, inside)


@kernel
def score_scaled(
    predictor: Factors,
    signs: tl.tensor,
    per_chain: tl.tensor,
    scale: tl.tensor,
    out: tl.tensor,
    height: tl.constexpr,
    width: tl.constexpr,
) -> None:
    """Each pair's part of `Kernels.score_scaled`, into `out` [3, chains, pairs]."""
    chain, pair, row_exists = tile_rows(predictor, tl.program_id(0), height)
    factor = tl.load(scale + chain)
    value = tl.zeros((height, width), tl.float32)
    slope = tl.zeros((height, width), tl.float32)
    information = tl.zeros((height, width), tl.float32)
    for start in range(0, predictor.subjects, width):
        subject, subject_exists = tile_subjects(predictor, start, width)
        sign_at = signs + place(predictor, chain * per_chain, pair, subject)
        sign = tl.load(sign_at, subject_exists, 0).to(tl.float32)
        margin = predictor_values(predictor, chain, pair, subject, "") * factor * sign
        small = tl.exp(-tl.abs(margin))
        share = margin / (1 + small)
        value += _log_sigmoid(margin) * tl.abs(sign)
        slope += tl.where(margin > 0, share * small, share)
        information += share * small * share
    sums = (value, slope, information)
    for statistic in tl.static_range(3):
        here = (chain + statistic * predictor.chains) * predictor.pairs + pair
        tl.store(out + here, tl.sum(sums[statistic], 1, keep_dims=True), row_exists)


@kernel
def score(
    predictor: Factors,
    edges: tl.tensor,
    per_chain: tl.tensor,
    precision: tl.tensor,
    shift: tl.tensor,
    new_precision: tl.tensor,
    out: tl.tensor,
    family: tl.constexpr,
    height: tl.constexpr,
    width: tl.constexpr,
) -> None:
    """`out` [chains, pairs] gets the log-likelihood, or its gain from a `shift` that is given."""
    chain, pair, row_exists = tile_rows(predictor, tl.program_id(0), height)
    row = chain * predictor.pairs + pair
    total = tl.zeros((height, width), tl.float32)
    for start in range(0, predictor.subjects, width):
        subject, subject_exists = tile_subjects(predictor, start, width)
        edge = tl.load(edges + place(predictor, chain * per_chain, pair, subject))
        mean = predictor_values(predictor, chain, pair, subject, "")
        term = _log_likelihood(edge, mean, precision, row, family)
        if shift is not None:
            shifted = mean + tl.load(shift + row)
            term = _log_likelihood(edge, shifted, new_precision, row, family) - term
        total += tl.where(subject_exists, term, 0.0)
    tl.store(out + row, tl.sum(total, 1, keep_dims=True), row_exists)


@kernel
def score_gradient(
    predictor: Factors,
    signs: tl.tensor,
    per_chain: tl.tensor,
    sums: tl.tensor,
    pulls: tl.tensor,
    depth: tl.constexpr,
    height: tl.constexpr,
    width: tl.constexpr,
) -> None:
    """For binary edges, `sums` [2, chains, pairs] gets the log-likelihood and the residuals' sum.

    `pulls` [chains, pairs, depth] gets their products with the source's coordinates, and then with
    the target's. What is left of its last axis repeats the last of them.
    """
    chain, pair, row_exists = tile_rows(predictor, tl.program_id(0), height)
    column = tl.minimum(tl.arange(0, depth)[None, :], 2 * predictor.rank - 1)
    end = tl.load(predictor.ends + column // predictor.rank * predictor.pairs + pair)
    rows = (chain * predictor.nodes + end) * predictor.rank + column % predictor.rank
    value = tl.zeros((height, width), tl.float32)
    residuals = tl.zeros((height, width), tl.float32)
    pull = tl.zeros((height, depth, width), tl.float32)
    for start in range(0, predictor.subjects, width):
        subject, subject_exists = tile_subjects(predictor, start, width)
        here = signs + place(predictor, chain * per_chain, pair, subject)
        sign = tl.load(here, subject_exists, 0).to(tl.float32)
        margin = predictor_values(predictor, chain, pair, subject, "") * sign
        residual = sign / (1 + tl.exp(margin))
        value += _log_sigmoid(margin) * tl.abs(sign)
        residuals += residual
        places = rows[:, :, None] * predictor.subjects + subject[:, None, :]
        pull += residual[:, None, :] * tl.load(predictor.coordinates + places)
    row = chain * predictor.pairs + pair
    tl.store(sums + row, tl.sum(value, 1, keep_dims=True), row_exists)
    residual_row = (chain + predictor.chains) * predictor.pairs + pair
    tl.store(sums + residual_row, tl.sum(residuals, 1, keep_dims=True), row_exists)
    tl.store(pulls + row * depth + tl.arange(0, depth)[None, :], tl.sum(pull, 2), row_exists)


@kernel
def list_residuals(
    predictor: Factors,
    signs: tl.tensor,
    per_chain: tl.tensor,
    out: tl.tensor,
    height: tl.constexpr,
    width: tl.constexpr,
) -> None:
    """`out` [chains, pairs, subjects] gets each binary edge less its probability."""
    chain, pair, row_exists = tile_rows(predictor, tl.program_id(0), height)
    subject, subject_exists = tile_subjects(predictor, tl.program_id(1) * width, width)
    sign = tl.load(signs + place(predictor, chain * per_chain, pair, subject)).to(tl.float32)
    residual = sign / (1 + tl.exp(predictor_values(predictor, chain, pair, subject, "") * sign))
    tl.store(out + place(predictor, chain, pair, subject), residual, row_exists & subject_exists)
