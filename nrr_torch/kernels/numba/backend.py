"""The Numba kernels behind the backend protocol, on zero-copy views of the torch state.

`protocol.py` says what each method gives. Kernels check no bounds, so the shapes are asserted here.
"""

import math
from collections.abc import Callable
from dataclasses import replace
from typing import Any, cast

import numpy as np
import torch
from torch import Tensor

from nrr_torch.cohort.pairs import neighbours
from nrr_torch.kernels.numba import (
    blocks,
    dense,
    edges,
    gradient,
    likelihood,
    polya_gamma,
    rotations,
    sums,
    weighted,
)
from nrr_torch.kernels.numba import groups as grouping
from nrr_torch.kernels.numba.fusing import fuse
from nrr_torch.kernels.numba.memory import aligned, empty
from nrr_torch.kernels.numba.stream import CounterStream
from nrr_torch.kernels.numba.team import Team
from nrr_torch.kernels.numba.tile import Factors
from nrr_torch.kernels.numba.tracing import fixed
from nrr_torch.kernels.numba.values import LANES
from nrr_torch.kernels.predictor import LinearPredictor
from nrr_torch.kernels.protocol import (
    BlockLadder,
    Formula,
    Groups,
    Main,
    Side,
    Stream,
)

# What `tile.Terms` takes. Arrays over the edges are [chains or 1, tiles, padded pairs, LANES].
Tiled = tuple[np.ndarray, np.ndarray]
_NO_GROUP_EFFECTS = np.empty((0, 0, 0), np.float32)
_NO_GROUP = np.empty(0, np.int64)


def _view(tensor: Tensor) -> np.ndarray:
    """A tensor as a kernel takes it. It is copied only if it is not contiguous."""
    return np.ascontiguousarray(tensor.numpy())


def _over_tiles(parts: np.ndarray, axis: int = 1) -> Tensor:
    """Add up the tiles' results, which lie along an axis."""
    before = parts.shape[:axis]
    after = parts.shape[axis + 1 :]
    total = empty(before + after, parts.dtype)
    matrices = parts.reshape(math.prod(before), parts.shape[axis], -1)
    dense.sum_rows(matrices, total.reshape(len(matrices), -1))
    return torch.from_numpy(total)


def _key(rng: Stream) -> np.ndarray:
    assert isinstance(rng, CounterStream)
    return rng.next_key()


def _round_up(count: int, multiple: int) -> int:
    return math.ceil(count / multiple) * multiple


def _as_batch(matrices: Tensor) -> np.ndarray:
    """Matrices with a first axis of chains, or of 1 if they had none."""
    return matrices.numpy() if matrices.ndim == 3 else matrices.numpy()[None]


class _PairTables:
    """How the pairs, the nodes and the cells are joined, as the kernels look it up."""

    def __init__(self, predictor: LinearPredictor) -> None:
        source, target = predictor.ends()
        nodes = predictor.coordinates.shape[1]
        self.cell = predictor.cell
        # Each pair's two nodes and its cell  [3, pairs]
        self.pairs = _view(torch.stack([source, target, predictor.cell]).int())
        # Each node's pairs, with their other nodes  [nodes, V - 1, 2]
        self.neighbours = _view(torch.stack(neighbours(nodes, "cpu", predictor.directed), -1).int())
        # The end of the pairs that each node is the first to need  [nodes]
        self.stops = _view(torch.minimum(source, target).bincount(minlength=nodes).cumsum(0))


class NumbaKernels:
    """float32 on the CPU. A chain's draws depend on neither the threads nor the other chains."""

    name = "numba"

    def __init__(self, threads: int) -> None:
        self._team = Team(threads)
        # The size of the edges that were observed.
        self._pairs = 0
        self._subjects = 0
        self._tiles = 0
        # These are kept from one call to the next, and made anew when their inputs change.
        self._per_edge = aligned(0)
        self._tables: _PairTables | None = None
        self._features: Tensor | None = None

    def close(self) -> None:
        self._team.close()

    def beside(self, main: Callable[[], Main], side: Callable[[], Side]) -> tuple[Main, Side]:
        side_results: list[Side] = []
        main_result = self._team.with_errand(main, lambda: side_results.append(side()))
        return main_result, side_results[0]

    def stream(self, seed: int, chains: range, sweep: int) -> CounterStream:
        return CounterStream(seed, chains, sweep)

    def fused(self, formula: Formula) -> Formula:
        return cast(Formula, fuse(formula))

    def observe(self, edges: Tensor) -> None:
        pairs, subjects = edges.shape[-2:]
        self._pairs = pairs
        self._subjects = subjects
        self._tiles = math.ceil(subjects / LANES)
        by_chain = edges.reshape(-1, pairs, subjects).numpy()
        shape = (len(by_chain), self._tiles, _round_up(pairs, LANES), LANES)
        # The padding is unobserved: 0 for binary edges, and NaN for weighted ones.
        self._edges = aligned(*shape, dtype=by_chain.dtype.type)
        if edges.is_floating_point():
            self._edges[:] = np.nan
            # Only NaN differs from itself.
            counts = (by_chain == by_chain).sum(2, dtype=np.float32)
            self._observed_counts = torch.from_numpy(counts)
        for tile, first in enumerate(range(0, subjects, LANES)):
            self._edges[:, tile, :pairs, : subjects - first] = by_chain[..., first : first + LANES]
        self._per_edge = aligned(0)

    def _tables_for(self, predictor: LinearPredictor) -> _PairTables:
        if self._tables is None or self._tables.cell is not predictor.cell:
            self._tables = _PairTables(predictor)
        return self._tables

    def _run(
        self, kernel: Callable[..., None], predictor: LinearPredictor, *arguments: Any
    ) -> None:
        """Make a pass over the edges, with the team's threads."""
        chains, nodes, rank, subjects = predictor.coordinates.shape
        pairs = len(predictor.cell)
        cells = predictor.cell_effects.shape[1]
        tables = self._tables_for(predictor)
        assert (pairs, subjects) == (self._pairs, self._subjects) and nodes == len(tables.stops)
        grouped = predictor.grouped
        factors = Factors(
            coordinates=_view(predictor.coordinates),
            pair_effects=_view(predictor.pair_effects),
            features=_view(predictor.features),
            cell_effects=_view(predictor.cell_effects),
            group_effects=_view(grouped.effects) if grouped else _NO_GROUP_EFFECTS,
            group=_view(grouped.group) if grouped else _NO_GROUP,
            pairs=tables.pairs,
            rank=fixed(rank),
            feature_count=fixed(len(predictor.features)),
            grouped=fixed(grouped is not None),
        )
        # Enough for a tile's own copies, and for whichever kernel needs the most beside them.
        scratch_rows = 2 * nodes * rank + 3 * cells + 3 * (pairs + LANES) + polya_gamma.SCRATCH
        self._team.run(kernel, chains * pairs * subjects, scratch_rows, *arguments, *factors)

    def _stride(self, predictor: LinearPredictor) -> int:
        """The pairs in a unit of work: at most about half, and fewer if threads would be idle."""
        chains, _, pairs = predictor.pair_effects.shape
        pieces = max(2, 4 * self._team.threads // chains)
        return _round_up(math.ceil(pairs / pieces), LANES)

    def _for_each_edge(self, predictor: LinearPredictor) -> np.ndarray:
        """The one array that has a value for every edge of every chain. Each call reuses it."""
        shape = (len(predictor.coordinates), *self._edges.shape[1:])
        if self._per_edge.shape != shape:
            # The old one goes first: a smaller batch may have no room beside it.
            self._per_edge = aligned(0)
            self._per_edge = aligned(*shape)
            self._per_edge[:] = np.nan if predictor.noise else 0
        return self._per_edge

    def augment(self, predictor: LinearPredictor, rng: Stream) -> Tiled:
        weight = self._for_each_edge(predictor)
        self._run(edges.draw_weights, predictor, _key(rng), self._edges, weight)
        return weight, self._edges

    def impute(self, predictor: LinearPredictor, rng: Stream) -> tuple[np.ndarray, Tensor, Tensor]:
        assert predictor.noise
        squares = empty((len(predictor.coordinates), self._tiles, len(predictor.cell)))
        if predictor.noise.counted:
            values = self._for_each_edge(predictor)
            precision = _view(predictor.noise.precision)
            key = _key(rng)
            self._run(weighted.draw_logs, predictor, key, self._edges, precision, values, squares)
        else:
            values = self._edges
            self._run(weighted.sum_squares, predictor, values, squares)
        return values, self._observed_counts, _over_tiles(squares)

    def weigh(self, values: np.ndarray, precision: Tensor) -> Tiled:
        return _view(precision), values

    def unpack(self, augmented: Tiled) -> tuple[Tensor, Tensor]:
        tiled_weight, tiled_values = augmented
        values = self._untiled(tiled_values)
        if not values.is_floating_point():
            return self._untiled(tiled_weight), values / 2
        weight = torch.tensor(tiled_weight)[..., None] * ~values.isnan()
        return weight, weight * values.nan_to_num()

    def _untiled(self, tiled: np.ndarray) -> Tensor:
        """A copy of an array over the edges, as [chains or 1, pairs, subjects]."""
        padded = torch.tensor(tiled).transpose(1, 2).flatten(2)
        return padded[:, : self._pairs, : self._subjects]

    def draw_rows(
        self,
        augmented: Tiled,
        predictor: LinearPredictor,
        mean: Tensor,
        precision: Tensor,
        noise: Tensor,
        relax: float,
    ) -> Tensor:
        out = empty(predictor.coordinates.shape)
        tables = self._tables_for(predictor)
        self._run(
            edges.draw_rows,
            predictor,
            *augmented,
            tables.neighbours,
            tables.stops,
            _view(mean),
            _view(precision),
            _view(noise),
            float(relax),
            out,
        )
        return torch.from_numpy(out)

    def _feature_products(self, features: Tensor) -> np.ndarray:
        """Each feature times each feature and then 1, [tiles, features, features + 1, LANES]."""
        if features is not self._features:
            count = len(features)
            rows = np.zeros((self._tiles * LANES, count + 1), np.float32)
            rows[: self._subjects, :count] = features.numpy().T
            rows[:, count] = 1
            products = rows[:, :count, None] * rows[:, None, :]
            by_tile = products.reshape(self._tiles, LANES, count, count + 1)
            self._products = np.moveaxis(by_tile, 1, 3).copy()
            self._features = features
        return self._products

    def pair_sums(self, augmented: Tiled, predictor: LinearPredictor) -> tuple[Tensor, Tensor]:
        chains, features, pairs = predictor.pair_effects.shape
        square = empty((chains, features, features, pairs))
        side = empty((chains, features, pairs))
        self._run(
            sums.sum_pairs,
            replace(predictor, grouped=None),
            *augmented,
            self._feature_products(predictor.features),
            self._stride(predictor),
            square,
            side,
        )
        return torch.from_numpy(square), torch.from_numpy(side)

    def cell_sums(self, augmented: Tiled, predictor: LinearPredictor) -> tuple[Tensor, Tensor]:
        out = empty((2, *predictor.cell_effects.shape))
        self._run(sums.sum_cells, predictor, *augmented, out)
        return torch.from_numpy(out[0]), torch.from_numpy(out[1])

    def edge_sums(self, augmented: Tiled, predictor: LinearPredictor) -> tuple[Tensor, Tensor]:
        out = empty((2, len(predictor.coordinates), self._subjects, self._pairs))
        ungrouped = replace(predictor, grouped=None)
        self._run(sums.list_edges, ungrouped, *augmented, self._stride(predictor), out)
        return torch.from_numpy(out[0]), torch.from_numpy(out[1])

    def sum_groups(self, values: Tensor, groups: Groups) -> Tensor:
        chains, subjects, items = values.shape
        assert subjects == len(groups.of)
        out = empty((chains, len(groups), items))
        grouping.sum_groups(*map(_view, (values, groups.members, groups.starts)), out)
        return torch.from_numpy(out)

    def collapse(
        self, sums: tuple[Tensor, Tensor], features: Tensor, groups: Groups, precision: Tensor
    ) -> tuple[Tensor, Tensor]:
        weight, linear = sums
        chains, subjects, items = linear.shape
        size = len(features)
        assert weight.shape == linear.shape and precision.shape == (chains, items)
        assert subjects == len(groups.of) == features.shape[1]
        square = empty((chains, size, size, items))
        side = empty((chains, size, items))
        inputs = map(_view, (weight, linear, features.T, groups.members, groups.starts, precision))
        scratch_rows = size * (size + 2)
        self._team.run(
            grouping.collapse, linear.numel(), scratch_rows, *inputs, square, side, fixed(size)
        )
        return torch.from_numpy(square), torch.from_numpy(side)

    def score(self, predictor: LinearPredictor, total: Tensor | None = None) -> Tensor:
        out = empty((len(predictor.coordinates), self._tiles), float)
        means = np.zeros((0, 0)) if total is None else total.numpy()
        if predictor.noise:
            precision = _view(predictor.noise.precision)
            counted = fixed(predictor.noise.counted)
            self._run(weighted.score, predictor, self._edges, precision, out, means, counted)
        else:
            self._run(likelihood.score, predictor, self._edges, out, means)
        return _over_tiles(out)

    def score_scaled(self, predictor: LinearPredictor, scale: Tensor) -> Tensor:
        out = empty((3, len(predictor.coordinates), self._tiles), float)
        self._run(likelihood.score_scaled, predictor, self._edges, _view(scale), out)
        return _over_tiles(out, axis=2)

    def score_translated(
        self, predictor: LinearPredictor, shift: Tensor
    ) -> tuple[Tensor, Tensor, Tensor]:
        assert shift.shape == predictor.coordinates.shape[:3]
        chains, nodes, rank = shift.shape
        scores = empty((chains, self._tiles), float)
        of_nodes = empty((chains, self._tiles, nodes, rank))
        of_pairs = empty((chains, self._tiles, len(predictor.cell)))
        inputs = (self._edges, self._tables_for(predictor).stops, _view(shift))
        self._run(gradient.score_translated, predictor, *inputs, scores, of_nodes, of_pairs)
        return _over_tiles(scores), _over_tiles(of_nodes), _over_tiles(of_pairs)

    def score_pairs(self, predictor: LinearPredictor) -> tuple[Tensor, Tensor]:
        chains, features, pairs = predictor.pair_effects.shape
        out = empty((chains, self._tiles, 1 + features, pairs))
        self._run(gradient.score_pairs, predictor, self._edges, out)
        total = _over_tiles(out)
        return total[:, 0], total[:, 1:]

    def score_shifted(
        self, predictor: LinearPredictor, shift: Tensor, precision: Tensor | None = None
    ) -> Tensor:
        out = empty(shift.shape)
        stride = self._stride(predictor)
        if predictor.noise and precision is not None:
            changes = _view(torch.stack([shift, predictor.noise.precision, precision]))
            counted = fixed(predictor.noise.counted)
            self._run(weighted.score_shifted, predictor, self._edges, changes, stride, out, counted)
        else:
            self._run(likelihood.score_shifted, predictor, self._edges, _view(shift), stride, out)
        return torch.from_numpy(out)

    def draw_blocks(
        self,
        sums: tuple[Tensor, Tensor],
        ladder: BlockLadder,
        old: tuple[Tensor, Tensor],
        scores: Tensor,
        noise: Tensor,
        relax: float,
    ) -> tuple[Tensor, Tensor]:
        # Each rung has a lane.
        assert scores.shape[-1] <= LANES
        old_effects, old_rungs = old
        totals = self.matmul(old_effects, ladder.members).numpy()
        effects = _view(old_effects.clone())
        rungs = _view(old_rungs.clone())
        inputs = map(_view, (*sums, ladder.members, ladder.precisions, scores, noise))
        size = fixed(effects.shape[1])
        blocks.draw_blocks(*inputs, float(relax), effects, rungs, totals, size)
        return torch.from_numpy(effects), torch.from_numpy(rungs)

    def draw_rotated(
        self, rows: Tensor, target: Tensor, rounds: list[Tensor], noise: Tensor, uniform: Tensor
    ) -> Tensor:
        chains, _, rank, subjects = rows.shape
        planes = torch.cat(rounds, 1)
        assert target.shape == rows.shape and noise.shape == (chains, rank**2, subjects)
        assert uniform.shape == (chains, 1 + planes.shape[1], subjects)
        out = empty(rows.shape)
        inputs = map(_view, (rows, target, planes, noise, uniform))
        scratch_rows = 2 * rank**2
        self._team.run(
            rotations.draw_rotated, rows.numel(), scratch_rows, *inputs, out, fixed(rank)
        )
        return torch.from_numpy(out)

    def draw_indicators(self, threshold: Tensor, coupling: Tensor, indicators: Tensor) -> Tensor:
        out = _view(indicators.clone())
        dense.draw_indicators(_view(threshold), _view(coupling), out)
        return torch.from_numpy(out)

    def polya_gamma(self, tilt: Tensor, rng: Stream) -> Tensor:
        tilts = _view(tilt).reshape(len(tilt), -1)
        chains, count = tilts.shape
        out = empty((chains, _round_up(count, polya_gamma.WIDTH)))
        self._team.run(polya_gamma.draw_all, tilts.size, polya_gamma.SCRATCH, _key(rng), tilts, out)
        return torch.from_numpy(out[:, :count]).reshape(tilt.shape)

    def matmul(self, left: Tensor, right: Tensor) -> Tensor:
        a = np.ascontiguousarray(_as_batch(left))
        b = _as_batch(right)
        _, terms, columns = b.shape
        assert a.shape[2] == terms
        out = empty((max(len(a), len(b)), a.shape[1], columns), a.dtype)
        # The shapes alone choose the kernel, for the two add in different orders.
        if columns < LANES < terms:
            dense.multiply_transposed(a, np.ascontiguousarray(b.swapaxes(1, 2)), out)
        else:
            dense.multiply(a, np.ascontiguousarray(b), out)
        return torch.from_numpy(out)

    def _solve(self, precision: Tensor, linear: Tensor, noise: np.ndarray) -> tuple[Tensor, Tensor]:
        """The factor's diagonal, and what `dense.solve` gives."""
        chains, size, _, batch = linear.shape
        assert precision.shape == (chains, size, size, batch)
        out = empty(linear.shape)
        diagonal = empty((chains, size, batch))
        work = empty((size + 2, size, LANES), float)
        dense.solve(_view(precision), _view(linear), noise, work, out, diagonal)
        return torch.from_numpy(diagonal), torch.from_numpy(out)

    def whiten(self, precision: Tensor, linear: Tensor) -> tuple[Tensor, Tensor]:
        no_noise = np.zeros((0, 0, 0, 0), np.float32)
        return self._solve(precision, linear, no_noise)

    def draw_gaussian(self, precision: Tensor, linear: Tensor, noise: Tensor) -> Tensor:
        assert noise.shape == linear.shape
        _, drawn = self._solve(precision, linear, _view(noise))
        return drawn
