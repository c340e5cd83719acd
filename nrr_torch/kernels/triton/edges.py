"""The passes that visit every edge at once.

`signs` and `linear` have a first axis of chains or of 1. Their `own` is 1 or 0 to match. The
linear terms of binary edges are half their signs, so the signs are given in their place.
"""

import triton
import triton.language as tl

from nrr_torch.kernels.triton.generator import polya_gamma
from nrr_torch.kernels.triton.launch import kernel
from nrr_torch.kernels.triton.link import Factors, link_values, place, tile_rows, tile_subjects


@triton.jit
def _linear_terms(at: tl.tensor) -> tl.tensor:
    stored = tl.load(at)
    return stored.to(tl.float32) * 0.5 if stored.dtype == tl.int8 else stored


@kernel
def draw_weights(
    link: Factors,
    signs: tl.tensor,
    own: tl.tensor,
    key: tl.tensor,
    call: tl.tensor,
    out: tl.tensor,
    height: tl.constexpr,
    width: tl.constexpr,
) -> None:
    """The link and its Polya-Gamma draw in one pass. The link's values are never stored."""
    chain, pair, row_exists = tile_rows(link, tl.program_id(0), height)
    subject, exists = tile_subjects(link, tl.program_id(1) * width, width)
    inside = row_exists & exists
    seen = inside & (tl.load(signs + place(link, chain * own, pair, subject)) != 0)
    tilt = link_values(link, chain, pair, subject, "")
    omega = polya_gamma(tilt, seen, key, call, chain, pair * link.subjects + subject)
    tl.store(out + place(link, chain, pair, subject), omega, inside)


@kernel
def find_values(link: Factors, out: tl.tensor, height: tl.constexpr, width: tl.constexpr) -> None:
    chain, pair, row_exists = tile_rows(link, tl.program_id(0), height)
    subject, exists = tile_subjects(link, tl.program_id(1) * width, width)
    values = link_values(link, chain, pair, subject, "")
    tl.store(out + place(link, chain, pair, subject), values, row_exists & exists)


@kernel
def find_residuals(
    link: Factors,
    weight: tl.tensor,
    linear: tl.tensor,
    own: tl.tensor,
    out: tl.tensor,
    without: tl.constexpr,
    height: tl.constexpr,
    width: tl.constexpr,
) -> None:
    """The linear term that is left for the term `without`, given the link's others."""
    chain, pair, row_exists = tile_rows(link, tl.program_id(0), height)
    subject, exists = tile_subjects(link, tl.program_id(1) * width, width)
    here = place(link, chain, pair, subject)
    others = tl.load(weight + here) * link_values(link, chain, pair, subject, without)
    residual = _linear_terms(linear + place(link, chain * own, pair, subject)) - others
    tl.store(out + here, residual, row_exists & exists)


@kernel
def sum_pairs(
    link: Factors,
    weight: tl.tensor,
    linear: tl.tensor,
    own: tl.tensor,
    square: tl.tensor,
    side: tl.tensor,
    depth: tl.constexpr,
    height: tl.constexpr,
    width: tl.constexpr,
) -> None:
    """Sum over the subjects, against `depth` features at once.

    A tile has a program for each row of the precision and one for the linear term. They are
    numbered together, so that they find the tile's weights in the cache.
    """
    line = tl.program_id(0) % (link.terms + 1)
    chain, pair, row_exists = tile_rows(link, tl.program_id(0) // (link.terms + 1), height)
    term = tl.program_id(1) * depth + tl.arange(0, depth)[None, :].to(tl.int64)
    total = tl.zeros((height, depth), tl.float32)
    for start in range(0, link.subjects, width):
        subject, exists = tile_subjects(link, start, width)
        values = tl.load(weight + place(link, chain, pair, subject))
        if line < link.terms:
            values *= tl.load(link.features + line * link.subjects + subject)
        else:
            values *= link_values(link, chain, pair, subject, "pair")
            values = _linear_terms(linear + place(link, chain * own, pair, subject)) - values
        down = tl.arange(0, width)[:, None] + start
        wanted = (down < link.subjects) & (term < link.terms)
        features = tl.load(link.features + term * link.subjects + down, wanted, 0.0)
        # The default precision, TF32, keeps only 10 bits.
        total = tl.dot(tl.where(exists, values, 0.0), features, total, input_precision="ieee")
    kept = row_exists & (term < link.terms)
    if line < link.terms:
        entry = (chain * link.terms + line) * link.terms + term
        tl.store(square + entry * link.pairs + pair, total, kept)
    else:
        tl.store(side + (chain * link.terms + term) * link.pairs + pair, total, kept)
