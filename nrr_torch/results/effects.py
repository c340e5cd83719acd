"""Each edge's, block's and region's curve, reduced to an effect and the claims that it supports."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor

from nrr_torch.cohort.averages import Averages
from nrr_torch.design.contrasts import Contrast, shared_points
from nrr_torch.design.problem import Pairs, Scale
from nrr_torch.kernels.choose import torch_settings
from nrr_torch.results.posterior import Posterior
from nrr_torch.results.prediction import Interval, interval_of

SHAPES = ("rise", "fall", "rise and fall", "fall and rise")
# A change smaller than this share of a typical edge's sd is no finding, however sure its sign: for
# binary edges, 0.01 in probability. A block's value is a mean of many, so less counts for more.
_MINIMUM_OF_EDGE, _MINIMUM_OF_BLOCK = 0.02, 0.004
# Past this many edge effects in all, the chains are judged on an even spread of them.
MOST_JUDGED = 5000
# Numbers that are copied at once, so that the copies do not grow with the draws.
_AT_ONCE = 2**20


def minimum_effects(scale: Scale) -> tuple[float, float]:
    """The minimum effect size of a finding, for an edge and for a mean of many, as averaged."""
    return _MINIMUM_OF_EDGE * scale.spread, _MINIMUM_OF_BLOCK * scale.spread


@dataclass(frozen=True)
class Effects:
    """One contrast, for some edges, blocks or regions. Values are on the user's scale."""

    interval: Interval  # of the change from the first point to the last  [items]
    ends: Tensor  # the posterior mean at those two points  [2, items]
    support: Tensor  # each chain's probability of each shape  [chains, shapes, items]
    judged: Tensor  # the items whose draws are kept, by position
    draws: Tensor  # their change  [chains, draws, judged]
    working: Tensor  # the mean change on the working scale  [items]
    working_interval: Tensor  # its low and high ends  [2, items]


def _sizes(curves: Tensor) -> Tensor:
    """How far curves [draws, points, items] have each shape, [shapes, draws, items]."""
    first, inner, last = curves[:, 0], curves[:, 1:-1], curves[:, -1]
    sizes = [last - first, first - last]
    if inner.shape[1]:
        sizes.append(inner.amax(1) - torch.maximum(first, last))
        sizes.append(torch.minimum(first, last) - inner.amin(1))
    return torch.stack(sizes)


class _Tally:
    """Takes the curves of some items in every draw, and then those of the next items."""

    def __init__(
        self, posterior: Posterior, contrast: Contrast, least: float, judged: Tensor
    ) -> None:
        self._contrast, self._sides = contrast, 1 if contrast.by is None else 2
        self._shape, self._family = posterior.shape, posterior.problem.family
        self._least, self._judged, self._done = least, judged, 0
        self._parts: list[tuple[Tensor, ...]] = []
        self._count, self._filled = self._shape[0] * self._shape[1], 0

    def _begin(self, curves: Tensor) -> None:
        items = curves.shape[2]
        self._ends = torch.zeros(2 * self._sides, items, dtype=torch.float64)
        self._support = self._ends.new_zeros(self._shape[0], len(SHAPES), items)
        if not self._done:
            self._kept = curves.new_empty(self._count, len(self._judged))
        self._here = slice(*(int((self._judged < self._done + n).sum()) for n in (0, items)))
        # Where all these items are judged, their draws go straight to where they are kept.
        kept = self._kept[:, self._here]
        self._changes = kept if kept.shape[1] == items else curves.new_empty(self._count, items)
        same = self._family.shown(probe := curves[:0]) is probe
        self._working = None if same else curves.new_empty(self._count, items)

    def add(self, curves: Tensor) -> None:
        """Some draws at the contrast's `given`, [draws, points, items], on the working scale."""
        if not self._filled:
            self._begin(curves)
        contrast, family, each = self._contrast, self._family, self._shape[1]
        holds = _sizes(contrast.curve(curves)) > self._least
        # Main effects that add on one scale interact on another, so every scale must agree.
        for scale in (family.shown, family.linearised) if contrast.by else ():
            if (scaled := scale(curves)) is not curves:
                holds &= _sizes(contrast.curve(scaled)) > 0
        for chain in range(self._filled // each, (self._filled + len(curves) - 1) // each + 1):
            start = chain * each - self._filled
            self._support[chain, : len(holds)] += holds[:, max(start, 0) : start + each].sum(1)
        ends = curves.unflatten(1, (self._sides, -1))[:, :, :: len(contrast.points) - 1].flatten(
            1, 2
        )
        self._ends += ends.sum(0, dtype=torch.float64)
        self._changes[self._filled : self._filled + len(ends)] = contrast.change(family.shown(ends))
        if self._working is not None:
            self._working[self._filled : self._filled + len(ends)] = contrast.change(ends)
        self._filled += len(ends)

    def _intervals(self, changes: Tensor) -> Tensor:
        pieces = changes.split(max(1, _AT_ONCE // self._count), 1)
        return torch.from_numpy(np.concatenate([np.array(interval_of(x)) for x in pieces], 1))

    def next_items(self) -> None:
        assert self._filled == self._count
        changes, judged = self._changes, self._judged[self._here] - self._done
        del self._changes
        if len(judged) < changes.shape[1]:
            self._kept[:, self._here] = changes[:, judged]
        summary = self._intervals(changes)
        limits = (summary if self._working is None else self._intervals(self._working))[1:]
        self._working = None
        ends = self._contrast.curve(self._family.shown(self._ends / self._count))
        working = self._contrast.change(self._ends / self._count)
        summary[0] = ends[1] - ends[0]
        self._parts.append((summary, ends, self._support / self._shape[1], working, limits))
        self._done, self._filled = self._done + changes.shape[1], 0

    def result(self) -> Effects:
        summary, ends, support, *working = (
            torch.cat(x, -1) for x in zip(*self._parts, strict=True)
        )
        draws = self._kept.unflatten(0, self._shape)
        return Effects(Interval(*summary.numpy()), ends, support, self._judged, draws, *working)


@torch_settings()
def measure_effects(posterior: Posterior) -> list[tuple[Effects, ...]]:
    """The effects on all edges, blocks and regions, for each of the problem's contrasts."""
    problem = posterior.problem
    return [
        each
        for term in problem.design.of_interest
        for each in _of_one_term(posterior, [x for x in problem.contrasts if x.name == term.name])
    ]


def _of_one_term(posterior: Posterior, contrasts: Sequence[Contrast]) -> list[tuple[Effects, ...]]:
    problem, (given, own) = posterior.problem, shared_points(contrasts)
    blocks, least = problem.blocks, minimum_effects(problem.scale)
    points = given[contrasts[0].trait.name]
    count = min(len(blocks.cell), max(1, MOST_JUDGED // len(problem.contrasts)))
    judged = torch.arange(count) * len(blocks.cell) // count
    of_edges = [_Tally(posterior, each, least[0], judged) for each in contrasts]
    cells = torch.zeros(
        int(np.prod(posterior.shape)), len(points), len(blocks.members.T) + 1, dtype=torch.float64
    )
    # A pair that nobody has takes no part in a mean.
    observed = problem.observed_pairs
    of_regions = Averages.of_regions(problem.layout.regions, problem.layout.directed).only(observed)
    cell = blocks.cell.where(observed, len(blocks.members.T))
    regions = torch.zeros(*cells.shape[:2], problem.layout.regions)
    for pairs in posterior.pair_pieces(len(contrasts)):
        done, shares = 0, of_regions.among(pairs)
        for curves in posterior.curves(given, pairs):
            for tally, some in zip(of_edges, own, strict=True):
                tally.add(curves[:, some])
            cells[done : done + len(curves)].index_add_(2, cell[pairs], curves.double())
            regions[done : done + len(curves)] += shares(curves).nan_to_num()
            done += len(curves)
        for tally in of_edges:
            tally.next_items()
    members = torch.nn.functional.pad(blocks.members.double(), (0, 1)).T
    sizes = Averages.of_blocks(blocks).only(observed).sizes.clamp(min=1)
    parts = cells.split(max(1, _AT_ONCE // max(1, cells[0].numel())))
    found: list[tuple[Effects, ...]] = []
    for contrast, tally, some in zip(contrasts, of_edges, own, strict=True):
        of_blocks = _Tally(posterior, contrast, least[1], torch.arange(len(blocks.table)))
        for part in parts:
            of_blocks.add((part[:, some] @ members / sizes).float())
        of_blocks.next_items()
        of_means = _Tally(posterior, contrast, least[1], torch.arange(0))
        of_means.add(regions[:, some])
        of_means.next_items()
        found.append((tally.result(), of_blocks.result(), of_means.result()))
    return found


def effect_draws(
    posterior: Posterior, contrast: Contrast, pairs: Pairs | None = None, mean: bool = False
) -> Tensor:
    """Every draw of some pairs' effects, or of that on their `mean`, [chains, draws, items]."""
    pieces = posterior.curves(contrast.given(ends=True), pairs)
    ends = (posterior.problem.family.shown(x.mean(2, keepdim=True) if mean else x) for x in pieces)
    return torch.cat([*map(contrast.change, ends)]).unflatten(0, posterior.shape)
