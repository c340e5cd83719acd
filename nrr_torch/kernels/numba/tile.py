"""The unit of work in a pass over the edges.

Subjects are the lanes. A tile is LANES subjects, and the arrays over edges are laid out as
[tiles, pairs, LANES], so that one tile's work stays in the cache. The pairs are padded to a
multiple of LANES, and all padding counts as unobserved.

A kernel that makes such a pass takes a counter and some scratch from `Team.run`, then its own
arguments, and last the fields of `Factors`.
"""

from collections.abc import Iterator
from typing import Any, NamedTuple

from nrr_torch.kernels.numba.tracing import Array, claim_pieces, span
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

# The rows of `Factors.pairs`.
_SOURCE = 0
_TARGET = 1
_CELL = 2


class Factors(NamedTuple):
    """A `LinearPredictor` as a kernel's arguments: NumPy arrays outside it, and traced within."""

    coordinates: Any  # [chains, nodes, rank, subjects]
    pair_effects: Any  # [chains, features, pairs]
    features: Any  # [features, subjects]
    cell_effects: Any  # [chains, cells, subjects]
    group_effects: Any  # [chains, groups, pairs], or empty
    group: Any  # [subjects], or empty
    pairs: Any  # each pair's two nodes and its cell  [3, pairs]
    # These are `fixed`.
    rank: Any
    feature_count: Any
    grouped: Any


class Tile:
    """The predictor of one chain and one tile of subjects.

    It copies the subjects' coordinates, cell effects and any group effects to the first rows of
    `scratch`.

    Attributes:
        number: which tile it is.
        first: its first subject.
        spare: the rest of the scratch, for the kernel's own use.
    """

    def __init__(self, predictor: tuple, chain: Value, number: Value, scratch: Array) -> None:
        factors = Factors(*predictor)
        self.chain = chain
        self.number = number
        self.first = number * LANES
        self.rank = factors.rank
        self.nodes = factors.coordinates.shape[1]
        self.cells = factors.cell_effects.shape[1]
        self.pair_count = factors.pair_effects.shape[2]
        self.features = [
            factors.features.load_within(j, self.first) for j in range(factors.feature_count)
        ]
        self._pairs = factors.pairs
        self._pair_effects = factors.pair_effects.part(chain)

        self._coordinates = scratch.tiled()
        for node in span(self.nodes):
            row = factors.coordinates.part(chain, node)
            self.set_row(node, [row.load_within(r, self.first) for r in range(self.rank)])

        self._cell_effects = self._coordinates.after(self.nodes * self.rank)
        for cell in span(self.cells):
            effect = factors.cell_effects.load_within(chain, cell, self.first)
            self._cell_effects.store(effect, cell)

        self.spare = self._cell_effects.after(self.cells)
        self._group_effects: Array | None = None
        if factors.grouped:
            self._group_effects = self.spare
            self.spare = self.spare.after(self.pair_count + LANES)
            self._copy_group_effects(factors, self._group_effects)

    def _copy_group_effects(self, factors: Factors, out: Array) -> None:
        """Give each lane the effects of its subject's group, with a row for each pair."""
        last_subject = factors.group.shape[0] - 1
        subjects = [at_most(self.first + lane, last_subject) for lane in range(LANES)]
        groups = [factors.group.item(subject) for subject in subjects]
        effects = factors.group_effects.part(self.chain)
        for first_pair in span(self.pair_count, step=LANES):
            by_subject = [effects.load_within(group, first_pair) for group in groups]
            for offset, by_pair in enumerate(transpose(by_subject)):
                out.store(by_pair, first_pair + offset)

    def of(self, edges: Array) -> Array:
        """This tile's part of an array [chains or 1, tiles, pairs, LANES]."""
        return edges.tiled().part(self.chain % edges.shape[0], self.number)

    def row(self, node: Value, lane: int = 0, width: int = LANES) -> list[Value]:
        """A node's coordinates, for `width` subjects from `lane` on."""
        rows = self._coordinates.after(index(node) * self.rank)
        return [rows.load(r, lane, width=width) for r in range(self.rank)]

    def set_row(self, node: Value, row: list[Value]) -> None:
        """Change a node's coordinates, in this tile's copy only."""
        for r, value in enumerate(row):
            self._coordinates.store(value, node * self.rank + r)

    def other(self, pair: Value, node: Value) -> Value:
        """The end of a pair that is not `node`."""
        return index(self._pairs.item(_SOURCE, pair) + self._pairs.item(_TARGET, pair)) - node

    def cell(self, pair: Value) -> Value:
        return index(self._pairs.item(_CELL, pair))

    def cell_term(self, pair: Value) -> Value:
        return self._cell_effects.load(self.cell(pair))

    def add_pair_term(self, pair: Value, start: Value | float) -> Value:
        if self._group_effects is not None:
            start = self._group_effects.load(pair) + start
        effects = [self._pair_effects.item(j, pair) for j in range(len(self.features))]
        return dot(effects, self.features, start)

    def add_latent_term(self, pair: Value, start: Value | float) -> Value:
        source = self.row(self._pairs.item(_SOURCE, pair))
        target = self.row(self._pairs.item(_TARGET, pair))
        return dot(source, target, start)

    def predictor(self, pair: Value) -> Value:
        """The whole linear predictor of a pair, for each subject."""
        return self.add_latent_term(pair, self.add_pair_term(pair, self.cell_term(pair)))


def claim_tiles(
    counter: Array, scratch: Array, predictor: tuple, chains: Value, tiles: Value
) -> Iterator[Tile]:
    """A loop over the tiles, of any chain, that this thread wins."""
    for chain, number in claim_pieces(counter, chains, tiles):
        yield Tile(predictor, chain, number, scratch)


class Terms:
    """One tile's weights and linear terms.

    Binary edges come as weights and signs, which are worth a half each. Weighted ones come as a
    precision [chains, pairs] and values, which are NaN where not observed.
    """

    def __init__(self, weight: Array, linear: Array, tile: Tile) -> None:
        self.binary = linear.kind == BYTE
        self._linear = tile.of(linear)
        self._last_pair = tile.pair_count - 1
        self.weights = tile.of(weight) if self.binary else weight.part(tile.chain)

    def prefetch(self, pair: Value) -> None:
        """Start to bring a pair's float32 values into the cache."""
        large_array = self.weights if self.binary else self._linear
        large_array.prefetch(pair)

    def weight(self, pair: Value) -> Value:
        if self.binary:
            return self.weights.load(pair)
        observed = self._linear.load(pair).is_number()
        return where(observed, self.weights.item(at_most(pair, self._last_pair)), 0.0)

    def residual(self, pair: Value, known: Value) -> Value:
        """The linear term, once the known part of the linear predictor is taken into it."""
        linear = self._linear.load(pair)
        if self.binary:
            return fma(-self.weight(pair), known, linear.to(FLOAT) * 0.5)
        return where(linear.is_number(), self.weight(pair) * (linear - known), 0.0)
