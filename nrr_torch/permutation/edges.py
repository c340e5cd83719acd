"""Permutation p-values from the observed edges alone, with the subject as the unit.

The statistic is the absolute correlation with the trait's ranks, over the subjects in whom the
edge was observed, and with the other traits regressed out of both.
Westfall and Young's step-down maximum adjusts it for all the edges tested.
"""

from collections.abc import Iterator

import numpy as np
import torch
from torch import Tensor

from nrr_torch.cohort.averages import Averages
from nrr_torch.cohort.blocks import Blocks
from nrr_torch.kernels.choose import torch_settings
from nrr_torch.permutation.correlations import TIE, Columns, Ranks
from nrr_torch.permutation.exchangeability import Flipper, Permuter
from nrr_torch.permutation.leverage import common_inflation, noisiest_profile
from nrr_torch.permutation.residuals import regress_out, span, standardise

PERMUTATIONS = 9999
# Numbers in a batch of permutations. Changing it changes what a seed draws.
_PIECE = 2**21
# Batches that are held at once, and columns that are.
_BATCHES, _WIDTH = 24, 512


def block_values(edges: Tensor, blocks: Blocks | Averages) -> Tensor:
    """How far each subject's blocks lie above the cohort's, float64 [subjects, blocks].

    Each edge is measured from its own frequency, or a subject whose rarest edges happen to be
    unobserved would seem to have a dense block.
    """
    frequency = edges.nanmean(0).double()
    pieces = edges.split(max(1, _PIECE // edges.shape[1]))
    return torch.cat([blocks.means(piece - frequency) for piece in pieces])


@torch_settings()
def permutation_p(
    values: Tensor,
    trait: Tensor,
    seed: int,
    permutations: int = PERMUTATIONS,
    permuter: Permuter | Flipper | None = None,
) -> np.ndarray:
    """The adjusted p-value of each column of `values` [subjects, columns]; NaN is unobserved.

    It is 1 for a column that never varies or is never observed.
    """
    permuter = permuter or Permuter(trait, trait.new_empty(0, len(trait)), None)
    table, ranks = values.numpy(), permuter.scores(trait)
    basis = span(torch.from_numpy(np.vstack([np.ones_like(ranks), permuter.others]).T))
    p = np.ones(table.shape[1])
    varying = torch.from_numpy(np.flatnonzero(np.fmax.reduce(table) - np.fmin.reduce(table) > TIE))
    if not len(varying):
        return p

    def pieces(chosen: Tensor) -> Iterator[Columns]:
        return (Columns(values[:, piece], basis) for piece in chosen.split(_WIDTH))

    own = Ranks.of(torch.tensor(ranks[None]), basis)
    correlations = [piece.exact(own.exact)[:, 0] for piece in pieces(varying)]
    real, order = torch.cat(correlations).sort(stable=True)
    profile = None
    if permuter.shifts_leverage:
        residuals = standardise(regress_out(values, basis, basis.new_ones(len(basis))))
        profile = noisiest_profile(residuals, own.unit[0])
        del residuals
    weakest_first, reached = varying[order], np.zeros(len(real), np.int64)
    rng = np.random.default_rng([seed, *b"permutation"])
    batch = max(1, _PIECE // len(ranks))
    counts = [min(batch, permutations - start) for start in range(0, permutations, batch)]
    for first in range(0, len(counts), _BATCHES):
        held = counts[first : first + _BATCHES]
        permuted = basis.new_empty(sum(held), len(ranks))
        for part in permuted.split(held):
            permuter.rearrange(ranks, rng, part.numpy())
        drawn = Ranks.of(permuted, basis)
        if profile is not None:
            drawn.inflation.copy_(common_inflation(own.unit[0], drawn.unit, profile))
        reached += _step_down(pieces(weakest_first), drawn, real.numpy() - TIE)
    never_below_a_stronger = np.maximum.accumulate(reached[::-1])[::-1]
    p[weakest_first.numpy()] = (1 + never_below_a_stronger) / (1 + permutations)
    return p


def _step_down(pieces: Iterator[Columns], ranks: Ranks, bars: np.ndarray) -> np.ndarray:
    """For each column, the permutations in which it or a weaker one reaches its bar.

    The columns come weakest first. Few statistics raise a permutation's running maximum past
    another bar, so a float32 bound picks out those that may, and only they are worked out exactly.
    """
    total, step = len(bars), 2 ** int(np.log2(np.clip(len(bars) / 128, 8, _WIDTH)))
    reached, bars = np.zeros(total, np.int64), np.append(bars, np.inf)
    passed = np.zeros(len(ranks.exact), np.int64)  # how many bars each maximum has reached
    start = 0
    for piece in pieces:
        # A permutation that has reached every bar counts for all the columns to come.
        if (done := passed == total).mean() > 0.2:
            reached[start:] += done.sum()
            if done.all():
                break
            ranks, passed = ranks.only(torch.from_numpy(~done)), passed[~done]
        for run, bounds in enumerate((piece.largest(ranks, step) * ranks.inflation).numpy()):
            stop = min(start + step, total)
            places = np.arange(start, stop)
            counts = np.bincount(passed.clip(start, stop) - start, minlength=stop - start + 1)
            reached[start:stop] += len(passed) - counts.cumsum()[:-1]
            if len(some := np.flatnonzero(bounds >= bars[np.maximum(passed, start)])):
                chosen = ranks.exact.index_select(0, torch.from_numpy(some))
                null = piece.exact(chosen, slice(run * step, (run + 1) * step))
                null = null.mul_(ranks.inflation[some]).numpy()
                running = np.maximum.accumulate(null)
                newly = (running >= bars[places, None]) & (passed[some] <= places[:, None])
                reached[start:stop] += newly.sum(1)
                passed[some] = np.maximum(passed[some], bars.searchsorted(running[-1], "right"))
            start = stop
    return reached
