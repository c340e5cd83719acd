"""What the edges say of the pair terms and of the cell terms."""

from collections.abc import Iterator
from typing import NamedTuple

from nrr_torch.kernels.numba.compiling import kernel
from nrr_torch.kernels.numba.tile import Terms, Tile, claim_tiles
from nrr_torch.kernels.numba.tracing import Array, claim_pieces, pieces_of, span, when
from nrr_torch.kernels.numba.values import (
    LANES,
    Value,
    at_most,
    constant,
    dot,
    transpose,
    where,
)


class _Patch(NamedTuple):
    """The edges of LANES pairs in one tile. The first rows of `tile.spare` have their residuals."""

    tile: Tile
    terms: Terms
    first_pair: Value

    def weights(self) -> list[Value]:
        """A vector for each subject, with the pairs as its lanes."""
        return transpose([self.terms.weight(self.first_pair + row) for row in range(LANES)])

    def residuals(self) -> list[Value]:
        """The linear terms, given the cell and the latent terms, laid out as the weights are."""
        return transpose([self.tile.spare.load(row) for row in range(LANES)])


def _patches(
    counter: Array, scratch: Array, weight: Array, linear: Array, stride: Value, predictor: tuple
) -> Iterator[_Patch]:
    """A loop over patches. A unit of work is `stride` pairs of one chain, for all the tiles."""
    _, tiles, padded_pairs, _ = linear.shape
    for chain, piece in claim_pieces(counter, weight.shape[0], pieces_of(padded_pairs, stride)):
        start = piece * stride
        for number in span(tiles):
            tile = Tile(predictor, chain, number, scratch)
            terms = Terms(weight, linear, tile)
            for first_pair in span(start, at_most(start + stride, padded_pairs), LANES):
                for row in span(LANES):
                    terms.prefetch(first_pair + row + 2 * LANES)
                    pair = at_most(first_pair + row, tile.pair_count - 1)
                    known = tile.add_latent_term(pair, tile.cell_term(pair))
                    tile.spare.store(terms.residual(first_pair + row, known), row)
                yield _Patch(tile, terms, first_pair)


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
    """As `Kernels.pair_sums`, into `square` and `side`.

    `products` [tiles, features, features + 1, LANES] has each feature times each feature, and then
    times 1. With pairs as the lanes, a sum over subjects needs no sum across a vector.
    """
    features = side.shape[1]
    subjects = range(LANES)
    for patch in _patches(counter, scratch, weight, linear, stride, predictor):
        chain = patch.tile.chain
        number = patch.tile.number
        first = patch.first_pair
        tile_products = products.tiled().part(number)

        weights = patch.weights()
        for j in span(features):
            for k in span(j + 1):
                product = [tile_products.item(j, k, i) for i in subjects]
                earlier_tiles = where(number > 0, square.load_within(chain, j, k, first), 0.0)
                total = earlier_tiles + dot(weights, product)
                square.store_within(total, chain, j, k, first)
                with when(number.equals(products.shape[0] - 1)):
                    square.store_within(total, chain, k, j, first)

        residuals = patch.residuals()
        for j in span(features):
            feature = [tile_products.item(j, features, i) for i in subjects]
            earlier_tiles = where(number > 0, side.load_within(chain, j, first), 0.0)
            side.store_within(earlier_tiles + dot(residuals, feature), chain, j, first)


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
    """Fill `out` [2, chains, subjects, pairs] with the weights, and then the residuals."""
    subjects = out.shape[2]
    for patch in _patches(counter, scratch, weight, linear, stride, predictor):
        tile = patch.tile
        # A run-time loop cannot index a Python list, so the vectors go through the scratch.
        by_subject = tile.spare.after(LANES)
        for part, vectors in enumerate((patch.weights, patch.residuals)):
            for offset, vector in enumerate(vectors()):
                by_subject.store(vector, offset)
            for row in span(at_most(subjects - tile.first, LANES)):
                vector = by_subject.load(row)
                out.store_within(vector, part, tile.chain, tile.first + row, patch.first_pair)


@kernel
def sum_cells(
    counter: Array, scratch: Array, weight: Array, linear: Array, out: Array, *predictor: Array
) -> None:
    """Fill `out` [2, chains, cells, subjects] with the precisions, and then the linear terms."""
    for tile in claim_tiles(counter, scratch, predictor, weight.shape[0], linear.shape[1]):
        terms = Terms(weight, linear, tile)
        sums = tile.spare.reshaped(tile.cells, 2, LANES)
        for cell in span(tile.cells):
            for part in range(2):
                sums.store(constant(0.0), cell, part)
        for pair in span(tile.pair_count):
            known = tile.add_latent_term(pair, tile.add_pair_term(pair, 0.0))
            cell = tile.cell(pair)
            for part, term in enumerate((terms.weight(pair), terms.residual(pair, known))):
                sums.store(sums.load(cell, part) + term, cell, part)
        for cell in span(tile.cells):
            for part in range(2):
                out.store_within(sums.load(cell, part), part, tile.chain, cell, tile.first)
