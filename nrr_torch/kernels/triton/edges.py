"""The passes that visit every edge at once.

`signs` and `edges` have a first axis of chains or of 1. `per_chain` is 1 or 0 to match.
"""

import triton
import triton.language as tl

from nrr_torch.kernels.triton.generator import polya_gamma
from nrr_torch.kernels.triton.launch import kernel
from nrr_torch.kernels.triton.predictor import (
    Factors,
    place,
    predictor_values,
    tile_rows,
    tile_subjects,
)


@triton.jit
def _gaussian_terms(
    predictor: Factors,
    weight: tl.tensor,
    edges: tl.tensor,
    per_chain: tl.tensor,
    chain: tl.tensor,
    pair: tl.tensor,
    subject: tl.tensor,
) -> tl.tuple:
    """A tile's weights and linear terms.

    Binary edges are signs, with a `weight` each. Weighted ones are values, with one for each pair.
    """
    stored = tl.load(edges + place(predictor, chain * per_chain, pair, subject))
    if stored.dtype == tl.int8:
        omega = tl.load(weight + place(predictor, chain, pair, subject))
        linear = stored.to(tl.float32) * 0.5
    else:
        omega = tl.where(stored == stored, tl.load(weight + chain * predictor.pairs + pair), 0.0)
        linear = tl.where(stored == stored, stored * omega, 0.0)
    return omega, linear


@kernel
def draw_weights(
    predictor: Factors,
    signs: tl.tensor,
    per_chain: tl.tensor,
    key: tl.tensor,
    call: tl.tensor,
    out: tl.tensor,
    height: tl.constexpr,
    width: tl.constexpr,
) -> None:
    """Draw each binary edge's Polya-Gamma variable into `out`. The predictor is never stored."""
    chain, pair, row_exists = tile_rows(predictor, tl.program_id(0), height)
    subject, subject_exists = tile_subjects(predictor, tl.program_id(1) * width, width)
    inside = row_exists & subject_exists
    seen = inside & (tl.load(signs + place(predictor, chain * per_chain, pair, subject)) != 0)
    tilt = predictor_values(predictor, chain, pair, subject, "")
    omega = polya_gamma(tilt, seen, key, call, chain, pair * predictor.subjects + subject)
    tl.store(out + place(predictor, chain, pair, subject), omega, inside)


@kernel
def find_residuals(
    predictor: Factors,
    weight: tl.tensor,
    edges: tl.tensor,
    per_chain: tl.tensor,
    out: tl.tensor,
    weight_out: tl.tensor,
    without: tl.constexpr,
    height: tl.constexpr,
    width: tl.constexpr,
) -> None:
    """`out` gets each edge's linear term for the predictor's term `without`, given the others.

    `weight_out`, unless it is None, gets each edge's weight.
    """
    chain, pair, row_exists = tile_rows(predictor, tl.program_id(0), height)
    subject, subject_exists = tile_subjects(predictor, tl.program_id(1) * width, width)
    here = place(predictor, chain, pair, subject)
    inside = row_exists & subject_exists
    omega, linear = _gaussian_terms(predictor, weight, edges, per_chain, chain, pair, subject)
    target = out + here
    other_terms = predictor_values(predictor, chain, pair, subject, without)
    tl.store(target, linear - omega * other_terms, inside)
    if weight_out is not None:
        tl.store(weight_out + here, omega, inside)


@kernel
def sum_pairs(
    predictor: Factors,
    weight: tl.tensor,
    edges: tl.tensor,
    per_chain: tl.tensor,
    precision_out: tl.tensor,
    linear_out: tl.tensor,
    depth: tl.constexpr,
    height: tl.constexpr,
    width: tl.constexpr,
) -> None:
    """`Kernels.pair_sums`: sums over the subjects, against `depth` features at once.

    A tile has a program for each row of the precision and one for the linear term. They are
    numbered together, so that they find the tile's weights in the cache.
    """
    output_row = tl.program_id(0) % (predictor.terms + 1)
    tile_number = tl.program_id(0) // (predictor.terms + 1)
    chain, pair, row_exists = tile_rows(predictor, tile_number, height)
    term = tl.program_id(1) * depth + tl.arange(0, depth)[None, :].to(tl.int64)
    total = tl.zeros((height, depth), tl.float32)
    for start in range(0, predictor.subjects, width):
        subject, subject_exists = tile_subjects(predictor, start, width)
        values, linear = _gaussian_terms(predictor, weight, edges, per_chain, chain, pair, subject)
        if output_row < predictor.terms:
            values *= tl.load(predictor.features + output_row * predictor.subjects + subject)
        else:
            values = linear - values * predictor_values(predictor, chain, pair, subject, "pair")
        subject_column = tl.arange(0, width)[:, None] + start
        wanted = (subject_column < predictor.subjects) & (term < predictor.terms)
        features_at = predictor.features + term * predictor.subjects + subject_column
        features = tl.load(features_at, wanted, 0.0)
        summands = tl.where(subject_exists, values, 0.0)
        # The default precision, TF32, keeps only 10 bits.
        total = tl.dot(summands, features, total, input_precision="ieee")
    kept = row_exists & (term < predictor.terms)
    if output_row < predictor.terms:
        entry = (chain * predictor.terms + output_row) * predictor.terms + term
        tl.store(precision_out + entry * predictor.pairs + pair, total, kept)
    else:
        target = linear_out + (chain * predictor.terms + term) * predictor.pairs + pair
        tl.store(target, total, kept)
