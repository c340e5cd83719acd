"""The passes over every edge of every subject.

Subjects are the lanes. A tile is LANES subjects, and the arrays over edges are laid out as
[tiles, pairs, LANES], so that one tile's work stays in the cache. The pairs are padded to a
multiple of LANES, and all padding counts as unobserved.
"""

from functools import reduce

from nrr_torch.kernels.numba import polya_gamma
from nrr_torch.kernels.numba.cholesky import factorise, solve_lower, solve_upper, triangle
from nrr_torch.kernels.numba.tracing import Array, Variable, claim, kernel, span
from nrr_torch.kernels.numba.values import (
    BYTE,
    FLOAT,
    LANES,
    WIDE,
    Value,
    at_most,
    constant,
    dot,
    fma,
    index,
    join,
    shuffle,
    transpose,
    where,
)

# The lanes of a register, and how many may hold running sums in one pass over a region's edges.
_REGISTER, _SUMS_AT_ONCE = (LANES, 22) if WIDE else (LANES // 2, 14)


class Tile:
    """The link of one chain and one tile of subjects. It takes the first rows of `scratch`."""

    def __init__(self, link: tuple, chain: Value, tile: Value, scratch: Array) -> None:
        coordinates, pair_effects, features, cell_effects, self._pairs, self.rank, terms = link
        self._chain, self._number, self.first = chain, tile, tile * LANES
        self.regions, self.cells = coordinates.shape[1], cell_effects.shape[1]
        self.pair_count = pair_effects.shape[2]
        self._effects = pair_effects.part(chain)
        self._scratch = scratch.tiled()
        self._features = [features.load_within(j, self.first) for j in range(terms)]
        for region in span(self.regions):
            row = [coordinates.load_within(chain, region, r, self.first) for r in range(self.rank)]
            self.set_row(region, row)
        self._cells = self._scratch.after(self.regions * self.rank)
        for cell in span(self.cells):
            self._cells.store(cell_effects.load_within(chain, cell, self.first), cell)
        self.spare = self._scratch.after(self.regions * self.rank + self.cells)

    def of(self, edges: Array) -> Array:
        """This tile's part of an array [chains or 1, tiles, pairs, LANES]."""
        return edges.tiled().part(self._chain % edges.shape[0], self._number)

    def row(self, region: Value, lane: int = 0, width: int = LANES) -> list[Value]:
        rows = self._scratch.after(index(region) * self.rank)
        return [rows.load(r, lane, width=width) for r in range(self.rank)]

    def set_row(self, region: Value, row: list[Value]) -> None:
        for r, value in enumerate(row):
            self._scratch.store(value, region * self.rank + r)

    def cell(self, pair: Value) -> Value:
        return index(self._pairs.item(2, pair))

    def cell_term(self, pair: Value) -> Value:
        return self._cells.load(self.cell(pair))

    def add_pair_term(self, pair: Value, start: Value | float) -> Value:
        effects = [self._effects.item(j, pair) for j in range(len(self._features))]
        return dot(effects, self._features, start)

    def add_latent_term(self, pair: Value, start: Value | float) -> Value:
        source, target = (self.row(self._pairs.item(end, pair)) for end in (0, 1))
        return dot(source, target, start)

    def link(self, pair: Value) -> Value:
        return self.add_latent_term(pair, self.add_pair_term(pair, self.cell_term(pair)))


class Terms:
    """One tile's weights and linear terms. Linear terms in bytes are signs, worth a half each."""

    def __init__(self, weight: Array, linear: Array, tile: Tile) -> None:
        self.weight, self._linear = tile.of(weight), tile.of(linear)

    def residual(self, pair: Value, known: Value) -> Value:
        """The linear term, once the known part of the link is taken into it."""
        linear = self._linear.load(pair)
        if linear.kind == BYTE:
            linear = linear.to(FLOAT) * 0.5
        return fma(-self.weight.load(pair), known, linear)


@kernel
def draw_weights(
    counter: Array, scratch: Array, key: Array, signs: Array, weight: Array, *link: Array
) -> None:
    chains, tiles, padded, _ = weight.shape
    for unit in claim(counter, chains * tiles):
        chain, number = unit // tiles, unit % tiles
        tile = Tile(link, chain, number, scratch)
        sampler = polya_gamma.Sampler(key, chain, number, tile.spare)
        tile_signs = tile.of(signs)
        for first in span(padded, step=polya_gamma.BATCH // LANES):
            count = at_most(padded - first, polya_gamma.BATCH // LANES)
            for offset in span(count):
                half_tilt = abs(tile.link(at_most(first + offset, tile.pair_count - 1))) * 0.5
                unobserved = tile_signs.load(first + offset).equals(0)
                sampler.half_tilts.store(where(unobserved, -1.0, half_tilt), offset * LANES)
            sampler.draw(count * LANES, weight.flat(chain, number, first))


@kernel
def draw_rows(
    counter: Array,
    scratch: Array,
    weight: Array,
    linear: Array,
    pair_of: Array,
    mean: Array,
    precision: Array,
    noise: Array,
    relax: Value,
    out: Array,
    *link: Array,
) -> None:
    chains, tiles = weight.shape[:2]
    relax = relax.to(FLOAT)
    for unit in claim(counter, chains * tiles):
        chain, number = unit // tiles, unit % tiles
        tile = Tile(link, chain, number, scratch)
        terms = Terms(weight, linear, tile)
        ranks, residuals = range(tile.rank), tile.spare
        # A region's pairs with the later regions follow one another, and are first needed by it.
        first = Variable(index(0))
        for region in span(tile.regions):
            stop = first.value + (tile.regions - 1 - region)
            for pair in span(stop, first.value):
                known = tile.add_pair_term(pair, tile.cell_term(pair))
                residuals.store(terms.residual(pair, known), pair)
            first.value = stop
            for r in ranks:
                for array in (mean, noise, out):
                    array.prefetch(chain, region + 1, r, tile.first + (LANES - 1))
                    array.prefetch(chain, region + 1, r, tile.first)
            prior = precision.item(chain, region).spread()
            square = {(r, s): prior if r == s else constant(0.0) for r, s in triangle(tile.rank)}
            side = [prior * mean.load_within(chain, region, r, tile.first) for r in ranks]
            _add_edges(tile, terms.weight, residuals, pair_of.part(region), region, square, side)
            factor = factorise(square, tile.rank)
            fresh = (1.0 - relax * relax).sqrt()
            white = [
                fma(fresh, noise.load_within(chain, region, r, tile.first), (1.0 - relax) * centre)
                for r, centre in enumerate(solve_lower(factor, side))
            ]
            moved = zip(tile.row(region), solve_upper(factor, white), strict=True)
            row = [fma(relax, old, new) for old, new in moved]
            tile.set_row(region, row)
            for r in ranks:
                out.store_within(row[r], chain, region, r, tile.first)


def _add_edges(
    tile: Tile,
    weight: Array,
    residuals: Array,
    pairs: Array,
    region: Value,
    square: dict[tuple[int, int], Value],
    side: list[Value],
) -> None:
    """Add a region's edges to its precision and linear term, some rows of them at a time."""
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
            for start, stop in ((index(0), region), (region + 1, tile.regions)):
                for other in span(stop, start):
                    pair, row = pairs.item(other), tile.row(other, lane, _REGISTER)
                    omega, residual = (
                        x.load(pair, lane, width=_REGISTER) for x in (weight, residuals)
                    )
                    if rows is passes[0] and stop is tile.regions and not lane:
                        weight.prefetch(index(pair) + tile.regions - region)
                    for r in rows:
                        sides[r].value = fma(residual, row[r], sides[r].value)
                        weighted = omega * row[r]
                        for s in range(r + 1):
                            sums[r, s].value = fma(weighted, row[s], sums[r, s].value)
            parts.append([each.value for each in (*sums.values(), *sides.values())])
        whole = [reduce(join, pieces) for pieces in zip(*parts, strict=True)]
        square.update(zip(entries, whole, strict=False))
        side[rows[0] : rows[-1] + 1] = whole[len(entries) :]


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
    *link: Array,
) -> None:
    """`products` [tiles, LANES, features, features + 1] is features (x) (features, 1)."""
    chains, tiles, padded, _ = weight.shape
    features: int = link[-1]  # type: ignore[assignment]
    pieces = (padded + stride - 1) // stride
    for unit in claim(counter, chains * pieces):
        chain, begin = unit // pieces, unit % pieces * stride
        for number in span(tiles):
            tile = Tile(link, chain, number, scratch)
            terms = Terms(weight, linear, tile)
            for first in span(at_most(begin + stride, padded), begin, LANES):
                for lane in span(LANES):
                    terms.weight.prefetch(first + lane + 2 * LANES)
                    pair = at_most(first + lane, tile.pair_count - 1)
                    known = tile.add_latent_term(pair, tile.cell_term(pair))
                    tile.spare.store(terms.residual(first + lane, known), lane)
                # With pairs as the lanes, a sum over subjects needs no sum across a vector.
                weights = transpose([terms.weight.load(first + lane) for lane in range(LANES)])
                for j, k in triangle(features):
                    column = [products.item(number, i, j, k) for i in range(LANES)]
                    before = where(number > 0, square.load_within(chain, j, k, first), 0.0)
                    total = before + dot(weights, column)
                    for at in {(j, k), (k, j)}:
                        square.store_within(total, chain, *at, first)
                residuals = transpose([tile.spare.load(lane) for lane in range(LANES)])
                for j in range(features):
                    column = [products.item(number, i, j, features) for i in range(LANES)]
                    before = where(number > 0, side.load_within(chain, j, first), 0.0)
                    side.store_within(before + dot(residuals, column), chain, j, first)


@kernel
def sum_cells(
    counter: Array, scratch: Array, weight: Array, linear: Array, out: Array, *link: Array
) -> None:
    """`out` [2, chains, cells, subjects] takes the precisions, then the linear terms."""
    chains, tiles = weight.shape[:2]
    for unit in claim(counter, chains * tiles):
        chain, number = unit // tiles, unit % tiles
        tile = Tile(link, chain, number, scratch)
        terms = Terms(weight, linear, tile)
        for row in span(tile.cells * 2):
            tile.spare.store(constant(0.0), row)
        for pair in span(tile.pair_count):
            known = tile.add_latent_term(pair, tile.add_pair_term(pair, 0.0))
            for part, term in enumerate((terms.weight.load(pair), terms.residual(pair, known))):
                row = tile.cell(pair) * 2 + part
                tile.spare.store(tile.spare.load(row) + term, row)
        for cell in span(tile.cells):
            for part in range(2):
                out.store_within(tile.spare.load(cell * 2 + part), part, chain, cell, tile.first)
