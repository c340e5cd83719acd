"""The two costliest passes over the edges: the Polya-Gamma variables, and the rows of Y."""

from functools import reduce

from nrr_torch.kernels.numba import polya_gamma
from nrr_torch.kernels.numba.cholesky import factorise, solve_lower, solve_upper, triangle
from nrr_torch.kernels.numba.compiling import kernel
from nrr_torch.kernels.numba.tile import Terms, Tile
from nrr_torch.kernels.numba.tracing import Array, Variable, claim, span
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
_REGISTER, _SUMS_AT_ONCE = (LANES, 22) if WIDE else (LANES // 2, 14)


@kernel
def draw_weights(
    counter: Array, scratch: Array, key: Array, signs: Array, weight: Array, *predictor: Array
) -> None:
    chains, tiles, padded, _ = weight.shape
    for unit in claim(counter, chains * tiles):
        chain, number = unit // tiles, unit % tiles
        tile = Tile(predictor, chain, number, scratch)
        sampler = polya_gamma.Sampler(key, chain, number, tile.spare)
        tile_signs = tile.of(signs)
        for first in span(padded, step=polya_gamma.BATCH // LANES):
            count = at_most(padded - first, polya_gamma.BATCH // LANES)
            for offset in span(count):
                half_tilt = abs(tile.predictor(at_most(first + offset, tile.pair_count - 1))) * 0.5
                unobserved = tile_signs.load(first + offset).equals(0)
                sampler.half_tilts.store(where(unobserved, -1.0, half_tilt), offset * LANES)
            sampler.draw(count * LANES, weight.flat(chain, number, first))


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
    """`neighbours` [nodes, V - 1, 2] has each pair and its other node. The pairs that a node is
    the first to need follow one another, and `stops` [nodes] has where they end.
    """
    chains, tiles = weight.shape[0], linear.shape[1]
    relax = relax.to(FLOAT)
    for unit in claim(counter, chains * tiles):
        chain, number = unit // tiles, unit % tiles
        tile = Tile(predictor, chain, number, scratch)
        terms = Terms(weight, linear, tile)
        ranks, residuals = range(tile.rank), tile.spare
        weights = terms.weights if terms.binary else residuals.after(tile.pair_count)
        first = Variable(index(0))
        for node in span(tile.nodes):
            for pair in span(stops.item(node), first.value):
                terms.prefetch(pair + neighbours.shape[1])
                known = tile.add_pair_term(pair, tile.cell_term(pair))
                residuals.store(terms.residual(pair, known), pair)
                if not terms.binary:
                    weights.store(terms.weight(pair), pair)
            first.value = stops.item(node)
            for r in ranks:
                for array in (mean, noise, out):
                    array.prefetch(chain, node + 1, r, tile.first + (LANES - 1))
                    array.prefetch(chain, node + 1, r, tile.first)
            prior = precision.item(chain, node).spread()
            square = {(r, s): prior if r == s else constant(0.0) for r, s in triangle(tile.rank)}
            side = [prior * mean.load_within(chain, node, r, tile.first) for r in ranks]
            _add_edges(tile, weights, residuals, neighbours.part(node), square, side)
            factor = factorise(square, tile.rank)
            fresh = (1.0 - relax * relax).sqrt()
            white = [
                fma(fresh, noise.load_within(chain, node, r, tile.first), (1.0 - relax) * centre)
                for r, centre in enumerate(solve_lower(factor, side))
            ]
            moved = zip(tile.row(node), solve_upper(factor, white), strict=True)
            row = [fma(relax, old, new) for old, new in moved]
            tile.set_row(node, row)
            for r in ranks:
                out.store_within(row[r], chain, node, r, tile.first)


def _add_edges(
    tile: Tile,
    weight: Array,
    residuals: Array,
    neighbours: Array,
    square: dict[tuple[int, int], Value],
    side: list[Value],
) -> None:
    """Add a node's edges to its precision and linear term, some rows of them at a time."""
    passes: list[list[int]] = [[]]
    for r in range(tile.rank):
        if passes[-1] and sum(row + 2 for row in [*passes[-1], r]) > _SUMS_AT_ONCE:
            passes.append([])
        passes[-1].append(r)
    for rows in passes:
        entries = [(r, s) for r in rows for s in range(r + 1)]
        parts = []
        for lane in range(0, LANES, _REGISTER):
            lanes = range(lane, lane + _REGISTER)
            sums = {entry: Variable(shuffle(square[entry], lanes)) for entry in entries}
            sides = {r: Variable(shuffle(side[r], lanes)) for r in rows}
            for edge in span(neighbours.shape[0]):
                pair, other = (neighbours.flat().item(edge * 2 + part) for part in (0, 1))
                row = tile.row(other, lane, _REGISTER)
                omega = weight.load(pair, lane, width=_REGISTER)
                residual = residuals.load(pair, lane, width=_REGISTER)
                for r in rows:
                    sides[r].value = fma(residual, row[r], sides[r].value)
                    weighted = omega * row[r]
                    for s in range(r + 1):
                        sums[r, s].value = fma(weighted, row[s], sums[r, s].value)
            parts.append([each.value for each in (*sums.values(), *sides.values())])
        whole = [reduce(join, pieces) for pieces in zip(*parts, strict=True)]
        square.update(zip(entries, whole, strict=False))
        side[rows[0] : rows[-1] + 1] = whole[len(entries) :]
