"""The Numba kernels behind the backend protocol, on zero-copy views of the torch state."""

import math
from collections.abc import Callable, Sequence
from concurrent.futures import ThreadPoolExecutor
from dataclasses import replace
from typing import Any
from weakref import WeakKeyDictionary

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
from nrr_torch.kernels.numba.memory import aligned
from nrr_torch.kernels.numba.stream import CounterStream
from nrr_torch.kernels.numba.tape import empty, perform, record
from nrr_torch.kernels.numba.team import Team, branch_count
from nrr_torch.kernels.numba.tracing import fixed
from nrr_torch.kernels.numba.values import LANES
from nrr_torch.kernels.predictor import LinearPredictor
from nrr_torch.kernels.protocol import BlockLadder, Branch, Groups, Main, Side, Stream, Work

# What `tile.Terms` takes. Arrays over the edges are [chains or 1, tiles, padded pairs, LANES].
Tiled = tuple[np.ndarray, np.ndarray]
_NO_GROUPS = np.empty((0, 0, 0), np.float32), np.empty(0, np.int64)
# Recording takes as long as this many replays save. Past so many edges, a replay saves little.
_WORTH_RECORDING, _MOST_RECORDED = 200, 2**22


def _contiguous(array: np.ndarray) -> np.ndarray:
    if array.flags.c_contiguous:
        return array
    perform(np.copyto, copy := empty(array.shape, array.dtype), array)
    return copy


def _view(tensor: Tensor) -> np.ndarray:
    return _contiguous(tensor.numpy())


def _over_tiles(parts: np.ndarray, axis: int = 1) -> Tensor:
    before, tiles = math.prod(parts.shape[:axis]), parts.shape[axis]
    total = empty(parts.shape[:axis] + parts.shape[axis + 1 :], parts.dtype)
    perform(dense.sum_rows, parts.reshape(before, tiles, -1), total.reshape(before, -1))
    return torch.from_numpy(total)


def _key(rng: Stream) -> np.ndarray:
    assert isinstance(rng, CounterStream)
    return rng.next_key()


def _round_up(count: int, multiple: int) -> int:
    return -(-count // multiple) * multiple


class NumbaKernels:
    """float32 on the CPU. A chain's draws depend on neither the threads nor the other chains."""

    name = "numba"

    def __init__(self, threads: int) -> None:
        self._team = Team(threads)
        self._weight, self._shape = aligned(0), (0, 0)
        self._cell: Tensor | None = None
        self._features: Tensor | None = None
        self.captured: Any = None
        self._branches = WeakKeyDictionary[NumbaKernels, ThreadPoolExecutor]()

    def close(self) -> None:
        for kernels, thread in [*self._branches.items()]:
            thread.shutdown(cancel_futures=True)
            kernels.close()
        self.captured = None
        self._team.close()

    def worth_capturing(self, chains: int, sweeps: int) -> bool:
        # A sampler that observes no edges spends its time in torch's own large products.
        return sweeps >= _WORTH_RECORDING and 0 < chains * math.prod(self._shape) <= _MOST_RECORDED

    def capture(self, works: Sequence[Work]) -> list[Work]:
        return record(works)

    def branch(self, chains: int) -> list[Branch]:
        threads = self._team.threads
        count = branch_count(threads, chains, math.prod(self._shape))
        made = {NumbaKernels(threads // count): ThreadPoolExecutor(1, "nrr") for _ in range(count)}
        self._branches.update(made)
        return [Branch(thread, kernels) for kernels, thread in made.items()]

    def beside(self, main: Callable[[], Main], side: Callable[[], Side]) -> tuple[Main, Side]:
        made: list[Side] = []
        return self._team.with_errand(main, lambda: made.append(side())), made[0]

    def stream(self, seed: int, chains: range, sweep: int) -> CounterStream:
        return CounterStream(seed, chains, sweep)

    def observe(self, edges: Tensor) -> None:
        pairs, subjects = edges.shape[-2:]
        self._shape = pairs, subjects
        each = edges.reshape(-1, pairs, subjects).numpy()
        shape = len(each), -(-subjects // LANES), _round_up(pairs, LANES), LANES
        self._edges = aligned(*shape, dtype=each.dtype.type)
        if edges.is_floating_point():
            self._edges[:] = np.nan
            self._counts = torch.from_numpy((each == each).sum(2, dtype=np.float32))
        for tile, first in enumerate(range(0, subjects, LANES)):
            self._edges[:, tile, :pairs, : subjects - first] = each[..., first : first + LANES]
        self._weight, self.captured = aligned(0), None

    def _index(self, predictor: LinearPredictor) -> None:
        ends, nodes = predictor.ends(), predictor.coordinates.shape[1]
        self._cell, self._pairs = predictor.cell, _view(torch.stack([*ends, predictor.cell]).int())
        self._neighbours = _view(
            torch.stack(neighbours(nodes, "cpu", predictor.directed), -1).int()
        )
        self._stops = _view(torch.minimum(*ends).bincount(minlength=nodes).cumsum(0))

    def _run(
        self, kernel: Callable[..., None], predictor: LinearPredictor, *arguments: Any
    ) -> None:
        chains, nodes, rank, subjects = predictor.coordinates.shape
        pairs, cells = len(predictor.cell), predictor.cell_effects.shape[1]
        if predictor.cell is not self._cell:
            self._index(predictor)
        # Kernels check no bounds.
        assert (pairs, subjects) == self._shape and nodes == len(self._stops)
        factors = (
            predictor.coordinates,
            predictor.pair_effects,
            predictor.features,
            predictor.cell_effects,
        )
        self._team.run(
            kernel,
            chains * pairs * subjects,
            2 * nodes * rank + 3 * cells + 3 * (pairs + LANES) + polya_gamma.SCRATCH,
            *arguments,
            *map(_view, factors),
            *(map(_view, predictor.grouped) if predictor.grouped else _NO_GROUPS),
            self._pairs,
            fixed(rank),
            fixed(len(predictor.features)),
            fixed(predictor.grouped is not None),
        )

    def _stride(self, predictor: LinearPredictor) -> int:
        """The pairs in a unit of work: at most about half, and fewer if threads would be idle."""
        chains, _, pairs = predictor.pair_effects.shape
        pieces = max(2, 4 * self._team.threads // chains)
        return _round_up(-(-pairs // pieces), LANES)

    def _for_each_edge(self, predictor: LinearPredictor) -> np.ndarray:
        shape = (len(predictor.coordinates), *self._edges.shape[1:])
        if self._weight.shape != shape:
            # The old one goes first: a smaller batch may have no room beside it.
            self._weight = aligned(0)
            self._weight = aligned(*shape)
            self._weight[:] = np.nan if predictor.noise else 0
        return self._weight

    def augment(self, predictor: LinearPredictor, rng: Stream) -> Tiled:
        self._run(
            edges.draw_weights, predictor, _key(rng), self._edges, self._for_each_edge(predictor)
        )
        return self._weight, self._edges

    def impute(self, predictor: LinearPredictor, rng: Stream) -> tuple[np.ndarray, Tensor, Tensor]:
        assert predictor.noise
        values = self._edges
        out = empty((len(predictor.coordinates), values.shape[1], len(predictor.cell)))
        if predictor.noise.counted:
            values, precision = self._for_each_edge(predictor), _view(predictor.noise.precision)
            self._run(weighted.draw_logs, predictor, _key(rng), self._edges, precision, values, out)
        else:
            self._run(weighted.sum_squares, predictor, values, out)
        return values, self._counts, _over_tiles(out)

    def weigh(self, values: np.ndarray, precision: Tensor) -> Tiled:
        return _view(precision), values

    def unpack(self, augmented: Tiled) -> tuple[Tensor, Tensor]:
        def plain(tiled: np.ndarray) -> Tensor:
            whole = torch.tensor(tiled).transpose(1, 2).flatten(2)
            return whole[:, : self._shape[0], : self._shape[1]]

        values = plain(augmented[1])
        if not values.is_floating_point():
            return plain(augmented[0]), values / 2
        weight = torch.tensor(augmented[0])[..., None] * ~values.isnan()
        return weight, weight * values.nan_to_num()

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
        if predictor.cell is not self._cell:
            self._index(predictor)
        prior, tables = map(_view, (mean, precision, noise)), (self._neighbours, self._stops)
        self._run(edges.draw_rows, predictor, *augmented, *tables, *prior, float(relax), out)
        return torch.from_numpy(out)

    def pair_sums(self, augmented: Tiled, predictor: LinearPredictor) -> tuple[Tensor, Tensor]:
        chains, terms, pairs = predictor.pair_effects.shape
        if predictor.features is not self._features:
            self._features = predictor.features
            rows = np.zeros((self._edges.shape[1] * LANES, terms + 1), np.float32)
            rows[: self._shape[1], :terms], rows[:, terms] = predictor.features.numpy().T, 1
            products = rows[:, :terms, None] * rows[:, None, :]
            self._products = np.moveaxis(products.reshape(-1, LANES, terms, terms + 1), 1, 3).copy()
        square = empty((chains, terms, terms, pairs))
        side = empty((chains, terms, pairs))
        stride = self._stride(predictor)
        self._run(
            sums.sum_pairs,
            replace(predictor, grouped=None),
            *augmented,
            self._products,
            stride,
            square,
            side,
        )
        return torch.from_numpy(square), torch.from_numpy(side)

    def cell_sums(self, augmented: Tiled, predictor: LinearPredictor) -> tuple[Tensor, Tensor]:
        out = empty((2, *predictor.cell_effects.shape))
        self._run(sums.sum_cells, predictor, *augmented, out)
        return torch.from_numpy(out[0]), torch.from_numpy(out[1])

    def edge_sums(self, augmented: Tiled, predictor: LinearPredictor) -> tuple[Tensor, Tensor]:
        out = empty((2, len(predictor.coordinates), *self._shape[::-1]))
        self._run(
            sums.list_edges,
            replace(predictor, grouped=None),
            *augmented,
            self._stride(predictor),
            out,
        )
        return torch.from_numpy(out[0]), torch.from_numpy(out[1])

    def sum_groups(self, values: Tensor, groups: Groups) -> Tensor:
        assert values.shape[1] == len(groups.of)
        out = empty((len(values), len(groups), values.shape[2]))
        perform(grouping.sum_groups, *map(_view, (values, groups.members, groups.starts)), out)
        return torch.from_numpy(out)

    def collapse(
        self, sums: tuple[Tensor, Tensor], features: Tensor, groups: Groups, precision: Tensor
    ) -> tuple[Tensor, Tensor]:
        (chains, subjects, items), size = sums[1].shape, len(features)
        assert sums[0].shape == sums[1].shape and precision.shape == (chains, items)
        assert subjects == len(groups.of) == features.shape[1]
        square = empty((chains, size, size, items))
        side = empty((chains, size, items))
        given = map(_view, (*sums, features.T, groups.members, groups.starts, precision))
        work, rows = sums[1].numel(), size * (size + 2)
        self._team.run(grouping.collapse, work, rows, *given, square, side, fixed(size))
        return torch.from_numpy(square), torch.from_numpy(side)

    def score(self, predictor: LinearPredictor, total: Tensor | None = None) -> Tensor:
        out = empty((len(predictor.coordinates), self._edges.shape[1]), float)
        means = np.zeros((0, 0)) if total is None else total.numpy()
        if noise := predictor.noise:
            given = self._edges, _view(noise.precision), out, means, fixed(noise.counted)
            self._run(weighted.score, predictor, *given)
        else:
            self._run(likelihood.score, predictor, self._edges, out, means)
        return _over_tiles(out)

    def score_scaled(self, predictor: LinearPredictor, scale: Tensor) -> Tensor:
        out = empty((3, len(predictor.coordinates), self._edges.shape[1]), float)
        self._run(likelihood.score_scaled, predictor, self._edges, _view(scale), out)
        return _over_tiles(out, 2)

    def score_translated(
        self, predictor: LinearPredictor, shift: Tensor
    ) -> tuple[Tensor, Tensor, Tensor]:
        assert shift.shape == predictor.coordinates.shape[:3]
        if predictor.cell is not self._cell:
            self._index(predictor)
        units = len(shift), self._edges.shape[1]
        scores, nodes = empty(units, float), empty((*units, *shift.shape[1:]))
        pairs = empty((*units, len(predictor.cell)))
        given = self._edges, self._stops, _view(shift)
        self._run(gradient.score_translated, predictor, *given, scores, nodes, pairs)
        return _over_tiles(scores), _over_tiles(nodes), _over_tiles(pairs)

    def score_pairs(self, predictor: LinearPredictor) -> tuple[Tensor, Tensor]:
        chains, terms, pairs = predictor.pair_effects.shape
        out = empty((chains, self._edges.shape[1], 1 + terms, pairs))
        self._run(gradient.score_pairs, predictor, self._edges, out)
        sums = _over_tiles(out)
        return sums[:, 0], sums[:, 1:]

    def score_shifted(
        self, predictor: LinearPredictor, shift: Tensor, precision: Tensor | None = None
    ) -> Tensor:
        out, stride = empty(shift.shape), self._stride(predictor)
        if (noise := predictor.noise) and precision is not None:
            changes = _view(torch.stack([shift, noise.precision, precision]))
            given = self._edges, changes, stride, out, fixed(noise.counted)
            self._run(weighted.score_shifted, predictor, *given)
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
        assert scores.shape[-1] <= LANES
        totals = self.matmul(old[0], ladder.members).numpy()
        effects, rungs = (_view(tensor.clone()) for tensor in old)
        given = map(_view, (*sums, ladder.members, ladder.precisions, scores, noise))
        size = fixed(effects.shape[1])
        perform(blocks.draw_blocks, *given, float(relax), effects, rungs, totals, size)
        return torch.from_numpy(effects), torch.from_numpy(rungs)

    def draw_rotated(
        self, rows: Tensor, target: Tensor, rounds: list[Tensor], noise: Tensor, uniform: Tensor
    ) -> Tensor:
        (chains, _, rank, subjects), planes = rows.shape, torch.cat(rounds, 1)
        assert target.shape == rows.shape and noise.shape == (chains, rank**2, subjects)
        assert uniform.shape == (chains, 1 + planes.shape[1], subjects)
        out, given = empty(rows.shape), (rows, target, planes, noise, uniform)
        self._team.run(
            rotations.draw_rotated, rows.numel(), 2 * rank**2, *map(_view, given), out, fixed(rank)
        )
        return torch.from_numpy(out)

    def draw_indicators(self, threshold: Tensor, coupling: Tensor, indicators: Tensor) -> Tensor:
        out = _view(indicators.clone())
        perform(dense.draw_indicators, _view(threshold), _view(coupling), out)
        return torch.from_numpy(out)

    def polya_gamma(self, tilt: Tensor, rng: Stream) -> Tensor:
        tilts = _view(tilt).reshape(len(tilt), -1)
        out = empty((len(tilts), _round_up(tilts.shape[1], polya_gamma.WIDTH)))
        self._team.run(polya_gamma.draw_all, tilts.size, polya_gamma.SCRATCH, _key(rng), tilts, out)
        return torch.from_numpy(out[:, : tilts.shape[1]]).reshape(tilt.shape)

    def matmul(self, left: Tensor, right: Tensor) -> Tensor:
        a, b = (x.numpy() if x.ndim == 3 else x.numpy()[None] for x in (left, right))
        assert a.shape[2] == b.shape[1]
        out = empty((max(len(a), len(b)), a.shape[1], b.shape[2]), a.dtype)
        # The shapes alone choose the kernel, for the two add in different orders.
        if b.shape[2] < LANES < b.shape[1]:
            b, kernel = b.swapaxes(1, 2), dense.multiply_transposed
        else:
            kernel = dense.multiply
        perform(kernel, _contiguous(a), _contiguous(b), out)
        return torch.from_numpy(out)

    def _solve(self, precision: Tensor, linear: Tensor, noise: np.ndarray) -> tuple[Tensor, Tensor]:
        chains, size, _, batch = linear.shape
        assert precision.shape == (chains, size, size, batch)
        out, roots = empty(linear.shape), empty((chains, size, batch))
        work = empty((size + 2, size, LANES), float)
        perform(dense.solve, _view(precision), _view(linear), noise, work, out, roots)
        return torch.from_numpy(roots), torch.from_numpy(out)

    def whiten(self, precision: Tensor, linear: Tensor) -> tuple[Tensor, Tensor]:
        return self._solve(precision, linear, np.zeros((0, 0, 0, 0), np.float32))

    def draw_gaussian(self, precision: Tensor, linear: Tensor, noise: Tensor) -> Tensor:
        assert noise.shape == linear.shape
        return self._solve(precision, linear, _view(noise))[1]
