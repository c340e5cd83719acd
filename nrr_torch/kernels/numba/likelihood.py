"""The log-likelihood of binary edges.

An edge's margin is its predictor times its sign, and its odds are exp(-|predictor|). Its
log-likelihood is then min(margin, 0) - log(1 + odds), in which nothing can overflow.
"""

from collections.abc import Callable, Iterator
from typing import NamedTuple

from nrr_torch.kernels.numba.compiling import kernel
from nrr_torch.kernels.numba.elementary import exp_negative, log
from nrr_torch.kernels.numba.tile import Tile, claim_tiles
from nrr_torch.kernels.numba.tracing import (
    Array,
    Variable,
    claim,
    claim_pieces,
    pieces_of,
    span,
)
from nrr_torch.kernels.numba.values import DOUBLE, FLOAT, Value, at_most, constant, fma, where

# A run of edges is summed in float32 and shares one logarithm. Each of its factors is at most 2.
RUN = 64


class _Edge(NamedTuple):
    """One pair's edges in a tile."""

    pair: Value
    predictor: Value
    margin: Value
    odds: Value
    partial_sums: list[Variable]  # float32, over this run of edges


def _scored_edges(
    tile: Tile, signs: Array, scale: Value | float, score: Variable, other_sums: list[Variable]
) -> Iterator[_Edge]:
    """A loop over a tile's pairs, with the predictor times `scale`, that adds up their `score`.

    What the loop's body adds to an edge's `partial_sums` ends up in `other_sums`. It uses the first
    RUN rows of the tile's spare scratch.
    """
    for first in span(tile.pair_count, step=RUN):
        stop = at_most(first + RUN, tile.pair_count)
        for pair in span(first, stop):
            tile.spare.store(tile.predictor(pair) * scale, pair - first)

        product = Variable(constant(1.0))
        shortfalls = Variable(constant(0.0))
        partial_sums = [Variable(constant(0.0)) for _ in other_sums]
        for pair in span(first, stop):
            predictor = tile.spare.load(pair - first)
            sign = signs.load(pair).to(FLOAT)
            odds = exp_negative(-abs(predictor))
            margin = sign * predictor
            product.value = fma(product.value, abs(sign) * odds, product.value)
            shortfalls.value = shortfalls.value + at_most(margin, 0.0)
            yield _Edge(pair, predictor, margin, odds, partial_sums)

        score.value = score.value + (shortfalls.value - log(product.value)).to(DOUBLE)
        for total, part in zip(other_sums, partial_sums, strict=True):
            total.value = total.value + part.value.to(DOUBLE)


@kernel
def score(
    counter: Array, scratch: Array, signs: Array, out: Array, total: Array, *predictor: Array
) -> None:
    """Fill `out` [chains, tiles] with log-likelihoods, and add to `total` unless it has no rows.

    One thread takes a tile for all the chains, so that their sum has a fixed order.
    """
    chains, tiles = out.shape
    for number in claim(counter, tiles):
        for chain in span(chains):
            tile = Tile(predictor, chain, number, scratch)
            tile_score = Variable(constant(0.0, DOUBLE))
            over_chains = tile.spare.after(RUN)
            for edge in _scored_edges(tile, tile.of(signs), 1.0, tile_score, []):
                probability = where(edge.predictor < 0.0, edge.odds, 1.0) / (edge.odds + 1.0)
                earlier_chains = where(chain > 0, over_chains.load(edge.pair), 0.0)
                over_chains.store(earlier_chains + probability, edge.pair)
            out.store(tile_score.value.total(), chain, number)
            add_to_total(total, over_chains, tile, chains)


def add_to_total(total: Array, over_chains: Array, tile: Tile, chains: Value) -> None:
    """After the last chain, add a tile's sums over the chains to `total` [pairs or 0, subjects]."""
    is_last_chain = tile.chain.equals(chains - 1)
    for pair in span(where(is_last_chain, total.shape[0], 0)):
        added = total.load_within(pair, tile.first) + over_chains.load(pair).to(total.kind)
        total.store_within(added, pair, tile.first)


@kernel
def score_scaled(
    counter: Array, scratch: Array, signs: Array, scale: Array, out: Array, *predictor: Array
) -> None:
    """Fill `out` [3, chains, tiles] with the log-likelihoods, their slopes and the information."""
    _, chains, tiles = out.shape
    for tile in claim_tiles(counter, scratch, predictor, chains, tiles):
        sums = [Variable(constant(0.0, DOUBLE)) for _ in range(3)]
        tile_score, *derivatives = sums
        chain_scale = scale.item(tile.chain)
        for edge in _scored_edges(tile, tile.of(signs), chain_scale, tile_score, derivatives):
            # With p = sigmoid(margin), these are margin (1 - p) and margin^2 p (1 - p).
            slope, information = edge.partial_sums
            share = edge.margin / (edge.odds + 1.0)
            slope.value = fma(where(edge.margin < 0.0, 1.0, edge.odds), share, slope.value)
            information.value = fma(share * edge.odds, share, information.value)
        for row, total in enumerate(sums):
            out.store(total.value.total(), row, tile.chain, tile.number)


@kernel
def score_shifted(
    counter: Array,
    scratch: Array,
    signs: Array,
    shift: Array,
    stride: Value,
    out: Array,
    *predictor: Array,
) -> None:
    """Fill `out` [chains, pairs] with what each pair's log-likelihood gains by its `shift`."""

    def gain(tile: Tile, pair: Value, value: Value) -> Value:
        # An unobserved edge has both margins zero, and gains nothing.
        sign = tile.of(signs).load(pair).to(FLOAT)
        old = sign * value
        new = fma(sign, shift.item(tile.chain, pair), old)
        ratio = (exp_negative(-abs(old)) + 1.0) / (exp_negative(-abs(new)) + 1.0)
        return at_most(new, 0.0) - at_most(old, 0.0) + log(ratio)

    sum_gains(counter, scratch, signs.shape[1], stride, out, predictor, gain)


def sum_gains(
    counter: Array,
    scratch: Array,
    tiles: Value,
    stride: Value,
    out: Array,
    predictor: tuple,
    gain: Callable[[Tile, Value, Value], Value],
) -> None:
    """Sum `gain(tile, pair, predictor)` over the subjects, to `out` [chains, pairs].

    A unit of work is `stride` pairs of one chain, for all the tiles.
    """
    chains, pairs = out.shape
    for chain, piece in claim_pieces(counter, chains, pieces_of(pairs, stride)):
        first = piece * stride
        count = at_most(pairs - first, stride)
        for number in span(tiles):
            tile = Tile(predictor, chain, number, scratch)
            values = tile.spare
            gains = tile.spare.after(stride)
            for at in span(count):
                values.store(tile.predictor(first + at), at)
            for at in span(count):
                earlier_tiles = where(number > 0, gains.load(at), 0.0)
                gains.store(earlier_tiles + gain(tile, first + at, values.load(at)), at)
            is_last_tile = number.equals(tiles - 1)
            for at in span(where(is_last_tile, count, 0)):
                out.store(gains.load(at).total(), chain, first + at)
