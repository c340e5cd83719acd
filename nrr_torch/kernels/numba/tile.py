"""The unit of work in a pass over the edges.

Subjects are the lanes. A tile is LANES subjects, and the arrays over edges are laid out as
[tiles, pairs, LANES], so that one tile's work stays in the cache. The pairs are padded to a
multiple of LANES, and all padding counts as unobserved.
"""

from nrr_torch.kernels.numba.tracing import Array, span
from nrr_torch.kernels.numba.values import (
    BYTE,
    FLOAT,
    LANES,
    Value,
    at_most,
    dot,
    fma,
    index,
    transpose,
    where,
)


class Tile:
    """The predictor of one chain and one tile of subjects. It takes the first rows of `scratch`."""

    def __init__(self, predictor: tuple, chain: Value, tile: Value, scratch: Array) -> None:
        coordinates, pair_effects, features, cell_effects, group_effects, group, *rest = predictor
        self._pairs, self.rank, terms, grouped = rest
        self.chain, self._number, self.first = chain, tile, tile * LANES
        self.nodes, self.cells = coordinates.shape[1], cell_effects.shape[1]
        self.pair_count = pair_effects.shape[2]
        self._effects = pair_effects.part(chain)
        self._scratch = scratch.tiled()
        self.features = [features.load_within(j, self.first) for j in range(terms)]
        for node in span(self.nodes):
            row = [coordinates.load_within(chain, node, r, self.first) for r in range(self.rank)]
            self.set_row(node, row)
        self._cells = self._scratch.after(self.nodes * self.rank)
        for cell in span(self.cells):
            self._cells.store(cell_effects.load_within(chain, cell, self.first), cell)
        self.spare = self._scratch.after(self.nodes * self.rank + self.cells)
        self._shared: Array | None = None
        if grouped:
            self._shared, self.spare = self.spare, self.spare.after(self.pair_count + LANES)
            last = group.shape[0] - 1
            own = [group.item(at_most(self.first + lane, last)) for lane in range(LANES)]
            for first in span(self.pair_count, step=LANES):
                square = [group_effects.load_within(chain, each, first) for each in own]
                for lane, value in enumerate(transpose(square)):
                    self._shared.store(value, first + lane)

    def of(self, edges: Array) -> Array:
        """This tile's part of an array [chains or 1, tiles, pairs, LANES]."""
        return edges.tiled().part(self.chain % edges.shape[0], self._number)

    def row(self, node: Value, lane: int = 0, width: int = LANES) -> list[Value]:
        rows = self._scratch.after(index(node) * self.rank)
        return [rows.load(r, lane, width=width) for r in range(self.rank)]

    def set_row(self, node: Value, row: list[Value]) -> None:
        for r, value in enumerate(row):
            self._scratch.store(value, node * self.rank + r)

    def other(self, pair: Value, node: Value) -> Value:
        """The end of a pair that is not `node`."""
        return index(self._pairs.item(0, pair) + self._pairs.item(1, pair)) - node

    def cell(self, pair: Value) -> Value:
        return index(self._pairs.item(2, pair))

    def cell_term(self, pair: Value) -> Value:
        return self._cells.load(self.cell(pair))

    def add_pair_term(self, pair: Value, start: Value | float) -> Value:
        if self._shared is not None:
            start = self._shared.load(pair) + start
        effects = [self._effects.item(j, pair) for j in range(len(self.features))]
        return dot(effects, self.features, start)

    def add_latent_term(self, pair: Value, start: Value | float) -> Value:
        source, target = (self.row(self._pairs.item(end, pair)) for end in (0, 1))
        return dot(source, target, start)

    def predictor(self, pair: Value) -> Value:
        return self.add_latent_term(pair, self.add_pair_term(pair, self.cell_term(pair)))


class Terms:
    """One tile's weights and linear terms.

    Binary edges come as weights and signs, which are worth a half each. Weighted ones come as a
    precision [chains, pairs] and values, which are NaN where not observed.
    """

    def __init__(self, weight: Array, linear: Array, tile: Tile) -> None:
        self.binary = linear.kind == BYTE
        self._linear = tile.of(linear)
        self._last = tile.pair_count - 1
        self.weights = tile.of(weight) if self.binary else weight.part(tile.chain)

    def prefetch(self, pair: Value) -> None:
        (self.weights if self.binary else self._linear).prefetch(pair)

    def weight(self, pair: Value) -> Value:
        if self.binary:
            return self.weights.load(pair)
        value = self._linear.load(pair)
        return where(value.equals(value), self.weights.item(at_most(pair, self._last)), 0.0)

    def residual(self, pair: Value, known: Value) -> Value:
        """The linear term, once the known part of the linear predictor is taken into it."""
        linear = self._linear.load(pair)
        if self.binary:
            return fma(-self.weight(pair), known, linear.to(FLOAT) * 0.5)
        return where(linear.equals(linear), self.weight(pair) * (linear - known), 0.0)
