"""The two costliest passes over the edges: the Polya-Gamma variables, and the rows of Y."""

from functools import reduce

from nrr_torch.kernels.numba import polya_gamma
from nrr_torch.kernels.numba.cholesky import Triangle, factorise, solve_lower, solve_upper, triangle
from nrr_torch.kernels.numba.compiling import kernel
from nrr_torch.kernels.numba.tile import Terms, Tile, claim_tiles
from nrr_torch.kernels.numba.tracing import Array, Variable, span
from nrr_torch.kernels.numba.values import (
    FLOAT,
    LANES,
    WIDE,
    Value,
    at_most,
    constant,
    fma,
    index,
    join,
    shuffle,
    where,
)

# The lanes of a register, and how many may hold running sums in one pass over a node's edges.
_REGISTER = LANES if WIDE else LANES // 2
_SUMS_AT_ONCE = 22 if WIDE else 14
_PAIRS_IN_BATCH = polya_gamma.BATCH // LANES


@kernel
def draw_weights(
    counter: Array, scratch: Array, key: Array, signs: Array, weight: Array, *predictor: Array
) -> None:
    """Fill `weight` with each edge's Polya-Gamma variable, or with 0 where it is not observed."""
    chains, tiles, padded_pairs, _ = weight.shape
    for tile in claim_tiles(counter, scratch, predictor, chains, tiles):
        sampler = polya_gamma.Sampler(key, tile.chain, tile.number, tile.spare)
        tile_signs = tile.of(signs)
        for first in span(padded_pairs, step=_PAIRS_IN_BATCH):
            count = at_most(padded_pairs - first, _PAIRS_IN_BATCH)
            for offset in span(count):
                half_tilt = abs(tile.predictor(at_most(first + offset, tile.pair_count - 1))) * 0.5
                unobserved = tile_signs.load(first + offset).equals(0)
                sampler.half_tilts.store(where(unobserved, -1.0, half_tilt), offset * LANES)
            sampler.draw(count * LANES, weight.flat(tile.chain, tile.number, first))


@kernel
def draw_rows(
    counter: Array,
    scratch: Array,
    weight: Array,
    linear: Array,
    neighbours: Array,
    stops: Array,
    mean: Array,
    precision: Array,
    noise: Array,
    relax: Value,
    out: Array,
    *predictor: Array,
) -> None:
    """As `Kernels.draw_rows`, into `out`.

    `neighbours` [nodes, V - 1, 2] has each pair of a node, and its other node. The pairs that a
    node is the first to need follow one another, and `stops` [nodes] has where they end.
    """
    relax = relax.to(FLOAT)
    for tile in claim_tiles(counter, scratch, predictor, weight.shape[0], linear.shape[1]):
        chain = tile.chain
        ranks = range(tile.rank)
        terms = Terms(weight, linear, tile)
        residuals = tile.spare
        # Weighted edges have a precision for each pair, which is spread into the scratch.
        weights = terms.weights if terms.binary else residuals.after(tile.pair_count)
        first_new_pair = Variable(index(0))
        for node in span(tile.nodes):
            # Each pair's residual is worked out just before it is first needed.
            for pair in span(first_new_pair.value, stops.item(node)):
                terms.prefetch(pair + neighbours.shape[1])
                known = tile.add_pair_term(pair, tile.cell_term(pair))
                residuals.store(terms.residual(pair, known), pair)
                if not terms.binary:
                    weights.store(terms.weight(pair), pair)
            first_new_pair.value = stops.item(node)
            for r in ranks:
                for array in (mean, noise, out):
                    array.prefetch(chain, node + 1, r, tile.first + (LANES - 1))
                    array.prefetch(chain, node + 1, r, tile.first)

            # The row's conditional: its prior, and then its edges.
            prior = precision.item(chain, node).spread()
            square = {(r, s): prior if r == s else constant(0.0) for r, s in triangle(tile.rank)}
            side = [prior * mean.load_within(chain, node, r, tile.first) for r in ranks]
            _add_edges(tile, weights, residuals, neighbours.part(node), square, side)

            row = _draw_row(square, side, tile, node, noise, relax)
            tile.set_row(node, row)
            for r in ranks:
                out.store_within(row[r], chain, node, r, tile.first)


def _draw_row(
    square: Triangle, side: list[Value], tile: Tile, node: Value, noise: Array, relax: Value
) -> list[Value]:
    """relax old + L'^-1 ((1 - relax) L^-1 side + sqrt(1 - relax^2) noise), where L L' = square."""
    factor = factorise(square, tile.rank)
    fresh = (1.0 - relax * relax).sqrt()
    white = [
        fma(fresh, noise.load_within(tile.chain, node, r, tile.first), (1.0 - relax) * centre)
        for r, centre in enumerate(solve_lower(factor, side))
    ]
    old_row = tile.row(node)
    moves = solve_upper(factor, white)
    return [fma(relax, old, move) for old, move in zip(old_row, moves, strict=True)]


def _rows_by_pass(rank: int) -> list[list[int]]:
    """The precision's rows, in runs whose sums fit in the registers.

    Row r has r + 1 sums in the lower triangle, and one in the linear term.
    """
    passes: list[list[int]] = []
    sums_in_pass = 0
    for r in range(rank):
        if not passes or sums_in_pass + r + 2 > _SUMS_AT_ONCE:
            passes.append([])
            sums_in_pass = 0
        passes[-1].append(r)
        sums_in_pass += r + 2
    return passes


def _add_edges(
    tile: Tile,
    weights: Array,
    residuals: Array,
    neighbours: Array,
    square: Triangle,
    side: list[Value],
) -> None:
    """Add a node's edges to its precision `square` and its linear term `side`, in place.

    A running sum is fast only in a register. So each pass over the edges takes some of the rows,
    and as many of the subjects as a register holds.
    """

    def one_pass(rows: list[int], lane: int) -> tuple[Triangle, dict[int, Value]]:
        lanes = range(lane, lane + _REGISTER)
        entries = [(r, s) for r in rows for s in range(r + 1)]
        squares = {entry: Variable(shuffle(square[entry], lanes)) for entry in entries}
        sides = {r: Variable(shuffle(side[r], lanes)) for r in rows}
        for edge in span(neighbours.shape[0]):
            pair = neighbours.flat().item(edge * 2)
            other_node = neighbours.flat().item(edge * 2 + 1)
            other_row = tile.row(other_node, lane, _REGISTER)
            weight = weights.load(pair, lane, width=_REGISTER)
            residual = residuals.load(pair, lane, width=_REGISTER)
            for r in rows:
                sides[r].value = fma(residual, other_row[r], sides[r].value)
                weighted = weight * other_row[r]
                for s in range(r + 1):
                    squares[r, s].value = fma(weighted, other_row[s], squares[r, s].value)
        return {entry: squares[entry].value for entry in entries}, {r: sides[r].value for r in rows}

    for rows in _rows_by_pass(tile.rank):
        parts = [one_pass(rows, lane) for lane in range(0, LANES, _REGISTER)]
        for r in rows:
            side[r] = reduce(join, [sides[r] for _, sides in parts])
            for s in range(r + 1):
                square[r, s] = reduce(join, [squares[r, s] for squares, _ in parts])
