"""Each edge's, block's and region's curve, reduced to an effect and the shapes that it supports.

An item is an edge, a block or a region. The working scale is the one on which edges are averaged,
such as log(1 + count). Every draw of every curve would not fit in memory, so they are read in one
pass: some pairs at a time, and for those pairs some draws at a time. That is done on the problem's
device, and the results are the host's.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from nrr_torch.cohort.averages import Averages
from nrr_torch.cohort.blocks import Blocks
from nrr_torch.design.contrasts import Contrast, shared_points
from nrr_torch.design.problem import Pairs, Scale
from nrr_torch.kernels.choose import torch_settings
from nrr_torch.results.posterior import Posterior
from nrr_torch.results.prediction import Interval, interval_of

SHAPES = ("rise", "fall", "rise and fall", "fall and rise")
# A change smaller than this share of a typical edge's sd is no finding, however sure its sign: for
# binary edges, 0.01 in probability.
_MINIMUM_OF_EDGE = 0.02
# A block's or a region's value is a mean of many edges, so less counts for more.
_MINIMUM_OF_MEAN = 0.004
# Past this many edge effects in all, the chains are judged on an even spread of them.
MOST_JUDGED = 5000
# Numbers that are copied at once, so that the copies do not grow with the draws.
_AT_ONCE = 2**20


class MinimumEffects(NamedTuple):
    """The least change that is a finding, on the working scale."""

    of_edge: float
    of_mean: float  # of a block's or a region's mean


def minimum_effects(scale: Scale) -> MinimumEffects:
    return MinimumEffects(_MINIMUM_OF_EDGE * scale.spread, _MINIMUM_OF_MEAN * scale.spread)


@dataclass(frozen=True)
class Effects:
    """One contrast's effects on some items. Values are on the user's scale, but for `working`."""

    interval: Interval  # of the change from the first point to the last  [items]
    ends: Tensor  # the posterior mean at those two points  [2, items]
    support: Tensor  # each chain's probability of each of the SHAPES  [chains, shapes, items]
    judged: Tensor  # the items whose draws are kept for the diagnostics, by position
    draws: Tensor  # their change  [chains, draws, judged]
    working: Tensor  # the mean change on the working scale  [items]
    working_interval: Tensor  # its low and high ends  [2, items]
    working_ends: Tensor  # the mean at the contrast's `given(ends=True)`  [2 or 4, items]


class EffectsByLevel(NamedTuple):
    """One contrast's effects."""

    edges: Effects
    blocks: Effects
    regions: Effects


@torch_settings()
def measure_effects(posterior: Posterior) -> list[EffectsByLevel]:
    """The effects of each of the problem's contrasts."""
    problem = posterior.problem
    effects = []
    for number, term in enumerate(problem.design.of_interest):
        contrasts = [contrast for contrast in problem.contrasts if contrast.name == term.name]
        presence = posterior.model.presence(number)
        for by_level in _effects_of_term(posterior, contrasts):
            blocks = _if_present(by_level.blocks, problem.blocks, presence)
            effects.append(by_level._replace(blocks=blocks))
    return effects


def _if_present(effects: Effects, blocks: Blocks, presence: Tensor | None) -> Effects:
    """The blocks' effects, with their support discounted by the chance that a block is silent.

    A block's draw is 0 only if that of every edge in it is, which is far rarer than a silent block.
    A block is taken to be as sure to have any effect as its surest pair is.
    """
    if presence is None:
        return effects
    return replace(effects, support=effects.support * blocks.largest(presence))


def effect_draws(
    posterior: Posterior, contrast: Contrast, pairs: Pairs | None = None, mean: bool = False
) -> Tensor:
    """Every draw of some pairs' effects, or of that on their `mean`, [chains, draws, items]."""
    changes = []
    for ends in posterior.curves(contrast.given(ends=True), pairs):
        if mean:
            ends = ends.mean(2, keepdim=True)
        changes.append(contrast.change(posterior.problem.family.shown(ends)))
    return torch.cat(changes).unflatten(0, posterior.shape)


def _effects_of_term(posterior: Posterior, contrasts: Sequence[Contrast]) -> list[EffectsByLevel]:
    """The effects of one term's contrasts, which share their expected networks."""
    problem = posterior.problem
    minimum = minimum_effects(problem.scale)
    given, points_of_contrasts = shared_points(contrasts)

    pair_count = len(problem.blocks.cell)
    judged_count = min(pair_count, max(1, MOST_JUDGED // len(problem.contrasts)))
    judged = torch.arange(judged_count) * pair_count // judged_count
    edge_tallies = [Tally(posterior, contrast, minimum.of_edge, judged) for contrast in contrasts]
    means = _MeanCurves(posterior, points=len(given[contrasts[0].trait.name]))
    for pairs in posterior.pair_pieces(len(contrasts)):
        means.start_pairs(pairs)
        for curves in posterior.curves(given, pairs, device=problem.device):
            for tally, points in zip(edge_tallies, points_of_contrasts, strict=True):
                tally.add(curves[:, points])
            means.add(curves)
        for tally in edge_tallies:
            tally.finish_items()

    effects = []
    for contrast, tally, points in zip(contrasts, edge_tallies, points_of_contrasts, strict=True):
        blocks = means.block_effects(contrast, points, minimum.of_mean)
        regions = means.region_effects(contrast, points, minimum.of_mean)
        effects.append(EffectsByLevel(tally.result(), blocks, regions))
    return effects


class _MeanCurves:
    """Every draw of the blocks' and the regions' curves, summed over some pairs at a time.

    A pair that nobody has takes no part in a mean. Blocks overlap, but each is a union of cells,
    which do not. So the sums are kept by cell, with a last cell for those pairs.
    """

    def __init__(self, posterior: Posterior, points: int) -> None:
        self._posterior = posterior
        problem = posterior.problem
        layout = problem.layout
        observed = problem.observed_pairs
        cells = problem.blocks.members.shape[1]
        self._cell_of_pair = problem.blocks.cell.where(observed, cells).to(problem.device)
        self._block_sizes = Averages.of_blocks(problem.blocks).only(observed).sizes.clamp(min=1)
        self._of_regions = Averages.of_regions(layout.regions, layout.directed).only(observed)

        draws = posterior.total_draws
        self._cell_sums = torch.zeros(
            draws, points, cells + 1, dtype=torch.float64, device=problem.device
        )
        self._region_means = torch.zeros(draws, points, layout.regions, device=problem.device)

    def start_pairs(self, pairs: slice) -> None:
        """The curves that follow are of these pairs, from the first draw on."""
        self._cells = self._cell_of_pair[pairs]
        self._region_shares = self._of_regions.among(pairs)
        self._draws_added = 0

    def add(self, curves: Tensor) -> None:
        """Take the next draws of those pairs, [draws, points, pairs]."""
        draws = slice(self._draws_added, self._draws_added + len(curves))
        self._cell_sums[draws].index_add_(2, self._cells, curves.double())
        self._region_means[draws] += self._region_shares(curves).nan_to_num()
        self._draws_added += len(curves)

    def block_effects(self, contrast: Contrast, points: Tensor | slice, minimum: float) -> Effects:
        members = self._posterior.problem.blocks.members  # [blocks, cells]
        members = torch.nn.functional.pad(members, (0, 1))  # no block has the last cell
        members = members.to(self._cell_sums)
        sizes = self._block_sizes.to(members)
        every_block = torch.arange(len(members))
        tally = Tally(self._posterior, contrast, minimum, judged=every_block)
        draws_at_once = max(1, _AT_ONCE // max(1, self._cell_sums[0].numel()))
        for cell_sums in self._cell_sums.split(draws_at_once):
            tally.add((cell_sums[:, points] @ members.T / sizes).float())
        tally.finish_items()
        return tally.result()

    def region_effects(self, contrast: Contrast, points: Tensor | slice, minimum: float) -> Effects:
        tally = Tally(self._posterior, contrast, minimum, judged=torch.arange(0))
        tally.add(self._region_means[:, points])
        tally.finish_items()
        return tally.result()


class Tally:
    """Builds one contrast's `Effects` from the draws of the items' curves.

    `add` every draw of the first items, in order, and call `finish_items`. Do the same for the next
    items, and so on. Then ask for the `result`.
    """

    def __init__(
        self, posterior: Posterior, contrast: Contrast, minimum: float, judged: Tensor
    ) -> None:
        self._posterior = posterior
        self._contrast = contrast
        self._minimum = minimum
        self._judged = judged
        self._items_done = 0
        self._summaries: list[_Summary] = []
        self._sums: _Sums | None = None  # of the items in hand

    def add(self, curves: Tensor) -> None:
        """Take some working-scale draws at the contrast's `given`, [draws, points, items]."""
        if self._sums is None:
            self._sums = self._start_items(curves)
        self._sums.add(curves)

    def _start_items(self, curves: Tensor) -> "_Sums":
        draws = self._posterior.total_draws
        items = curves.shape[2]
        if not self._items_done:
            self._judged_draws = curves.new_empty(draws, len(self._judged))
        kept = self._judged_draws[:, self._judged_among_next(items)]
        # Where all these items are judged, their draws go straight to where they are kept.
        changes = kept if kept.shape[1] == items else curves.new_empty(draws, items)
        return _Sums(self._posterior, self._contrast, self._minimum, changes)

    def _judged_among_next(self, items: int) -> slice:
        """Where the next so many items are in `judged`."""
        start = int((self._judged < self._items_done).sum())
        stop = int((self._judged < self._items_done + items).sum())
        return slice(start, stop)

    def finish_items(self) -> None:
        """Summarise the items in hand, and let go of their draws but for the judged ones."""
        assert self._sums is not None
        changes = self._sums.changes
        items = changes.shape[1]
        places = self._judged_among_next(items)
        judged = self._judged[places] - self._items_done
        if len(judged) < items:
            self._judged_draws[:, places] = changes[:, judged]
        self._summaries.append(self._sums.summary())
        self._items_done += items
        self._sums = None

    def result(self) -> Effects:
        by_field = zip(*self._summaries, strict=True)
        whole = _Summary(*(torch.cat(parts, -1).cpu() for parts in by_field))
        return Effects(
            interval=Interval(*whole.interval.numpy()),
            ends=whole.ends,
            support=whole.support,
            judged=self._judged,
            draws=self._judged_draws.cpu().unflatten(0, self._posterior.shape),
            working=whole.working,
            working_interval=whole.working_interval,
            working_ends=whole.working_ends,
        )


class _Summary(NamedTuple):
    """The fields of `Effects` that have the items as their last axis."""

    interval: Tensor  # the mean, low and high  [3, items]
    ends: Tensor
    support: Tensor
    working: Tensor
    working_interval: Tensor
    working_ends: Tensor


class _Sums:
    """What the draws so far say of some items. It fills in `changes` [draws, items]."""

    def __init__(
        self, posterior: Posterior, contrast: Contrast, minimum: float, changes: Tensor
    ) -> None:
        self._chains, self._draws_in_chain = posterior.shape
        self._family = posterior.problem.family
        self._contrast = contrast
        self._minimum = minimum
        self._draws_added = 0

        # An interaction's curve is the gap between two sides, each of which has two ends.
        self._sides = 1 if contrast.by is None else 2
        items = changes.shape[1]
        self._end_sums = changes.new_zeros(2 * self._sides, items, dtype=torch.float64)
        self._shape_counts = self._end_sums.new_zeros(self._chains, len(SHAPES), items)
        self.changes = changes
        # A family whose two scales are the same gives back the very tensor.
        probe = changes[:0]
        one_scale = self._family.shown(probe) is probe
        self._working_changes = None if one_scale else changes.new_empty(changes.shape)

    def add(self, curves: Tensor) -> None:
        self._count_by_chain(self._shapes_held(curves))

        by_side = curves.unflatten(1, (self._sides, -1))
        first_to_last = len(self._contrast.points) - 1
        ends = by_side[:, :, ::first_to_last].flatten(1, 2)  # [draws, 2 * sides, items]
        self._end_sums += ends.sum(0, dtype=torch.float64)

        draws = slice(self._draws_added, self._draws_added + len(curves))
        self.changes[draws] = self._contrast.change(self._family.shown(ends))
        if self._working_changes is not None:
            self._working_changes[draws] = self._contrast.change(ends)
        self._draws_added += len(curves)

    def _shapes_held(self, curves: Tensor) -> Tensor:
        """Whether each curve has each shape by more than the minimum, [shapes, draws, items]."""
        holds = _shape_sizes(self._contrast.curve(curves)) > self._minimum
        if self._contrast.by:
            # Main effects that add on one scale interact on another, so every scale must agree.
            for to_scale in (self._family.shown, self._family.linearised):
                rescaled = to_scale(curves)
                if rescaled is not curves:
                    holds &= _shape_sizes(self._contrast.curve(rescaled)) > 0
        return holds

    def _count_by_chain(self, holds: Tensor) -> None:
        """Add each draw to its own chain's counts. The draws may span several chains."""
        shapes, draws, _ = holds.shape
        first_chain = self._draws_added // self._draws_in_chain
        last_chain = (self._draws_added + draws - 1) // self._draws_in_chain
        for chain in range(first_chain, last_chain + 1):
            start = chain * self._draws_in_chain - self._draws_added
            in_chain = slice(max(start, 0), start + self._draws_in_chain)
            self._shape_counts[chain, :shapes] += holds[:, in_chain].sum(1)

    def summary(self) -> _Summary:
        assert self._draws_added == len(self.changes)
        interval = _intervals(self.changes)
        if self._working_changes is None:
            working_interval = interval[1:]
        else:
            working_interval = _intervals(self._working_changes)[1:]
        # Draws are averaged on the working scale, where one wild draw cannot own the mean.
        working_ends = self._end_sums / self._draws_added
        ends = self._contrast.curve(self._family.shown(working_ends))
        interval[0] = ends[1] - ends[0]
        return _Summary(
            interval=interval,
            ends=ends,
            support=self._shape_counts / self._draws_in_chain,
            working=self._contrast.change(working_ends),
            working_interval=working_interval,
            working_ends=working_ends,
        )


def _shape_sizes(curves: Tensor) -> Tensor:
    """By how much curves [draws, points, items] have each of the SHAPES, [shapes, draws, items].

    A curve with only two points cannot turn, and gets only the first two.
    """
    first = curves[:, 0]
    inner = curves[:, 1:-1]
    last = curves[:, -1]
    sizes = [last - first, first - last]
    if inner.shape[1]:
        sizes.append(inner.amax(1) - torch.maximum(first, last))
        sizes.append(torch.minimum(first, last) - inner.amin(1))
    return torch.stack(sizes)


def _intervals(changes: Tensor) -> Tensor:
    """The mean, low and high of draws [draws, items], as [3, items]."""
    items_at_once = max(1, _AT_ONCE // len(changes))
    intervals = [np.array(interval_of(piece)) for piece in changes.split(items_at_once, 1)]
    return torch.from_numpy(np.concatenate(intervals, 1))
