"""What the edges say of the pair terms and of the cell terms."""

from collections.abc import Iterator

from nrr_torch.kernels.numba.compiling import kernel
from nrr_torch.kernels.numba.tile import Terms, Tile
from nrr_torch.kernels.numba.tracing import Array, claim, span, when
from nrr_torch.kernels.numba.values import (
    LANES,
    Value,
    at_most,
    constant,
    dot,
    transpose,
    where,
)


def _transposed(
    counter: Array, scratch: Array, weight: Array, linear: Array, stride: Value, predictor: tuple
) -> Iterator[tuple[Value, Value, Value, Terms, Array]]:
    """A loop over squares of LANES pairs by LANES subjects, `stride` pairs to a unit of work.

    It gives the chain, the tile's number, the first pair, the terms, and a row of residuals for
    each pair.
    """
    chains, (_, tiles, padded, _) = weight.shape[0], linear.shape
    pieces = (padded + stride - 1) // stride
    for unit in claim(counter, chains * pieces):
        chain, begin = unit // pieces, unit % pieces * stride
        for number in span(tiles):
            tile = Tile(predictor, chain, number, scratch)
            terms = Terms(weight, linear, tile)
            for first in span(at_most(begin + stride, padded), begin, LANES):
                for lane in span(LANES):
                    terms.prefetch(first + lane + 2 * LANES)
                    pair = at_most(first + lane, tile.pair_count - 1)
                    known = tile.add_latent_term(pair, tile.cell_term(pair))
                    tile.spare.store(terms.residual(first + lane, known), lane)
                yield chain, number, first, terms, tile.spare


@kernel
def sum_pairs(
    counter: Array,
    scratch: Array,
    weight: Array,
    linear: Array,
    products: Array,
    stride: Value,
    square: Array,
    side: Array,
    *predictor: Array,
) -> None:
    """`products` [tiles, features, features + 1, LANES] is features (x) (features, 1)."""
    features = side.shape[1]
    squares = _transposed(counter, scratch, weight, linear, stride, predictor)
    for chain, number, first, terms, rows in squares:
        factors = products.tiled().part(number)
        # With pairs as the lanes, a sum over subjects needs no sum across a vector.
        weights = transpose([terms.weight(first + lane) for lane in range(LANES)])
        for j in span(features):
            for k in span(j + 1):
                column = [factors.item(j, k, i) for i in range(LANES)]
                before = where(number > 0, square.load_within(chain, j, k, first), 0.0)
                total = before + dot(weights, column)
                square.store_within(total, chain, j, k, first)
                with when(number.equals(products.shape[0] - 1)):
                    square.store_within(total, chain, k, j, first)
        residuals = transpose([rows.load(lane) for lane in range(LANES)])
        for j in span(features):
            column = [factors.item(j, features, i) for i in range(LANES)]
            before = where(number > 0, side.load_within(chain, j, first), 0.0)
            side.store_within(before + dot(residuals, column), chain, j, first)


@kernel
def list_edges(
    counter: Array,
    scratch: Array,
    weight: Array,
    linear: Array,
    stride: Value,
    out: Array,
    *predictor: Array,
) -> None:
    """`out` [2, chains, subjects, pairs] takes the weights, then the residuals."""
    squares = _transposed(counter, scratch, weight, linear, stride, predictor)
    for chain, number, first, terms, rows in squares:
        weights = [terms.weight(first + lane) for lane in range(LANES)]
        for part, values in enumerate((weights, [rows.load(lane) for lane in range(LANES)])):
            for lane, value in enumerate(transpose(values)):
                rows.store(value, LANES + lane)
            for own in span(at_most(out.shape[2] - number * LANES, LANES)):
                out.store_within(rows.load(LANES + own), part, chain, number * LANES + own, first)


@kernel
def sum_cells(
    counter: Array, scratch: Array, weight: Array, linear: Array, out: Array, *predictor: Array
) -> None:
    """`out` [2, chains, cells, subjects] takes the precisions, then the linear terms."""
    chains, tiles = weight.shape[0], linear.shape[1]
    for unit in claim(counter, chains * tiles):
        chain, number = unit // tiles, unit % tiles
        tile = Tile(predictor, chain, number, scratch)
        terms = Terms(weight, linear, tile)
        for row in span(tile.cells * 2):
            tile.spare.store(constant(0.0), row)
        for pair in span(tile.pair_count):
            known = tile.add_latent_term(pair, tile.add_pair_term(pair, 0.0))
            for part, term in enumerate((terms.weight(pair), terms.residual(pair, known))):
                row = tile.cell(pair) * 2 + part
                tile.spare.store(tile.spare.load(row) + term, row)
        for cell in span(tile.cells):
            for part in range(2):
                out.store_within(tile.spare.load(cell * 2 + part), part, chain, cell, tile.first)
