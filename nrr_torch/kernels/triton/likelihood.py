"""Binary edges' probabilities, and their log-likelihood for each chain and pair."""

import triton
import triton.language as tl

from nrr_torch.kernels.triton.launch import kernel
from nrr_torch.kernels.triton.link import Factors, link_values, place, tile_rows, tile_subjects


@triton.jit
def _log_sigmoid(x: tl.tensor) -> tl.tensor:
    small = tl.exp(-tl.abs(x))
    # log(1 + small), but for what the sum would round away.
    series = small * (1 - small * (0.5 - small * (1 / 3)))
    return tl.where(x > 0, 0.0, x) - tl.where(small < 2.0**-7, series, tl.log(1 + small))


@kernel
def add_chances(link: Factors, total: tl.tensor, height: tl.constexpr, width: tl.constexpr) -> None:
    """Add every chain's probabilities to `total` [pairs, subjects]. The tiles cover one chain."""
    first, pair, row_exists = tile_rows(link, tl.program_id(0), height)
    subject, exists = tile_subjects(link, tl.program_id(1) * width, width)
    chances = tl.zeros((height, width), tl.float32)
    for chain in range(link.chains):
        chances += 1 / (1 + tl.exp(-link_values(link, first * 0 + chain, pair, subject, "")))
    here, inside = total + pair * link.subjects + subject, row_exists & (first == 0) & exists
    tl.store(here, tl.load(here, inside) + chances, inside)


@kernel
def score_scaled(
    link: Factors,
    signs: tl.tensor,
    own: tl.tensor,
    scale: tl.tensor,
    out: tl.tensor,
    height: tl.constexpr,
    width: tl.constexpr,
) -> None:
    """`out` [3, chains, pairs] gets the value, the slope and the information."""
    chain, pair, row_exists = tile_rows(link, tl.program_id(0), height)
    factor = tl.load(scale + chain)
    value = tl.zeros((height, width), tl.float32)
    slope = tl.zeros((height, width), tl.float32)
    information = tl.zeros((height, width), tl.float32)
    for start in range(0, link.subjects, width):
        subject, exists = tile_subjects(link, start, width)
        sign = tl.load(signs + place(link, chain * own, pair, subject), exists, 0).to(tl.float32)
        margin = link_values(link, chain, pair, subject, "") * factor * sign
        small = tl.exp(-tl.abs(margin))
        share = margin / (1 + small)
        value += _log_sigmoid(margin) * tl.abs(sign)
        slope += tl.where(margin > 0, share * small, share)
        information += share * small * share
    sums = (value, slope, information)
    for line in tl.static_range(3):
        here = (chain + line * link.chains) * link.pairs + pair
        tl.store(out + here, tl.sum(sums[line], 1, keep_dims=True), row_exists)


@kernel
def score_shifted(
    link: Factors,
    signs: tl.tensor,
    own: tl.tensor,
    shift: tl.tensor,
    out: tl.tensor,
    height: tl.constexpr,
    width: tl.constexpr,
) -> None:
    """`out` [chains, pairs] gets the gain from adding `shift`, which is like it."""
    chain, pair, row_exists = tile_rows(link, tl.program_id(0), height)
    step = tl.load(shift + chain * link.pairs + pair)
    gain = tl.zeros((height, width), tl.float32)
    for start in range(0, link.subjects, width):
        subject, exists = tile_subjects(link, start, width)
        sign = tl.load(signs + place(link, chain * own, pair, subject), exists, 0).to(tl.float32)
        margin = link_values(link, chain, pair, subject, "") * sign
        gain += _log_sigmoid(margin + sign * step) - _log_sigmoid(margin)
    tl.store(out + chain * link.pairs + pair, tl.sum(gain, 1, keep_dims=True), row_exists)
