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
from nrr_torch.estimates.algebra import HOST, column_means, side_by_side, span
from nrr_torch.estimates.ordinary import least_squares
from nrr_torch.kernels.choose import torch_settings
from nrr_torch.permutation.correlations import TIE, Columns, Ranks
from nrr_torch.permutation.exchangeability import Flipper, Permuter
from nrr_torch.permutation.leverage import (
    as_if_flipped,
    common_inflation,
    noisiest_profile,
    unseen_inflation,
)

PERMUTATIONS = 9999
# Beyond so many edges in all the subjects together, there are a fifth as many.
_MANY_EDGES = 2_000_000
# Numbers in a batch of permutations. Changing it changes what a seed draws.
_PIECE = 2**21
# Batches that are held at once.
_BATCHES = 24
# Columns that are held at once.
_WIDTH = 512


def edge_permutations(subjects: int, pairs: int) -> int:
    """How many permutations the tests of a cohort's edges, blocks and regions draw."""
    return PERMUTATIONS if subjects * pairs <= _MANY_EDGES else PERMUTATIONS // 5


def block_values(edges: Tensor, blocks: Blocks | Averages) -> Tensor:
    """How far each subject's blocks lie above the cohort's, float64 [subjects, blocks].

    Each edge is measured from its own frequency, or a subject whose rarest edges happen to be
    unobserved would seem to have a dense block.
    """
    frequency = column_means(edges).double()
    pieces = edges.split(max(1, _PIECE // edges.shape[1]))
    means = (blocks.means(piece - frequency).T for piece in pieces)
    return side_by_side(means, len(edges)).T.contiguous()


@torch_settings()
def permutation_p(
    values: Tensor,
    trait: Tensor,
    seed: int,
    permutations: int = PERMUTATIONS,
    permuter: Permuter | Flipper | None = None,
    device: torch.device = HOST,
) -> np.ndarray:
    """The adjusted p-value of each column of `values` [subjects, columns]; NaN is unobserved.

    It is 1 for a column that never varies or is never observed.
    """
    permuter = permuter or Permuter(trait, trait.new_empty(0, len(trait)), None)
    scores = permuter.scores(trait)
    basis = span(torch.from_numpy(np.vstack([np.ones_like(scores), permuter.others]).T))
    basis = basis.to(device)
    p = np.ones(values.shape[1])
    ranges = np.fmax.reduce(values.numpy()) - np.fmin.reduce(values.numpy())
    varying = torch.from_numpy(np.flatnonzero(ranges > TIE))
    if not len(varying):
        return p

    def in_pieces(columns: Tensor) -> Iterator[Columns]:
        return (Columns(values[:, piece], basis) for piece in columns.split(_WIDTH))

    real_trait = Ranks.of(torch.tensor(scores[None]).to(device), basis)
    correlations = [piece.exact(real_trait.exact)[:, 0] for piece in in_pieces(varying)]
    observed = torch.cat(correlations).cpu()

    profile = None
    if permuter.shifts_leverage:
        residuals = least_squares(values, basis.cpu(), device=device).standardised().residuals
        profile = noisiest_profile(residuals, real_trait.unit[0]).to(device)
        observed = as_if_flipped(observed, real_trait.unit[0], basis, profile)
        inflation = unseen_inflation(real_trait.unit, basis, residuals, ~values.isnan())
        observed /= inflation[varying].sqrt()
        del residuals
    observed, order = observed.sort(stable=True)
    weakest_first = varying[order]

    reached = np.zeros(len(observed), np.int64)
    for rearranged in _rearrangements(permuter, scores, permutations, seed):
        drawn = Ranks.of(rearranged.to(device), basis)
        if profile is not None:
            drawn.inflation.copy_(common_inflation(real_trait.unit[0], drawn.unit, profile))
        reached += _step_down(in_pieces(weakest_first), drawn, observed.numpy() - TIE)
    never_below_a_stronger = np.maximum.accumulate(reached[::-1])[::-1]
    p[weakest_first.numpy()] = (1 + never_below_a_stronger) / (1 + permutations)
    return p


def _rearrangements(
    permuter: Permuter | Flipper, scores: np.ndarray, permutations: int, seed: int
) -> Iterator[Tensor]:
    """The rearranged scores, as float64 pieces [some permutations, subjects]."""
    rng = np.random.default_rng([seed, *b"permutation"])
    batch = max(1, _PIECE // len(scores))
    for done in range(0, permutations, batch * _BATCHES):
        count = min(batch * _BATCHES, permutations - done)
        rearranged = torch.empty(count, len(scores), dtype=torch.float64)
        for rows in rearranged.split(batch):
            permuter.rearrange(scores, rng, rows.numpy())
        yield rearranged


def _step_down(pieces: Iterator[Columns], ranks: Ranks, bars: np.ndarray) -> np.ndarray:
    """For each column, the number of permutations in which it or a weaker one reaches its bar.

    The columns come weakest first. Few statistics raise a permutation's running maximum past
    another bar, so a float32 bound picks out those that may, and only they are worked out exactly.
    """
    columns = len(bars)
    width = 2 ** int(np.log2(np.clip(columns / 128, 8, _WIDTH)))  # of the runs that share a bound
    reached = np.zeros(columns, np.int64)
    bars = np.append(bars, np.inf)
    passed = np.zeros(len(ranks.exact), np.int64)  # how many bars each running maximum has reached
    start = 0
    for piece in pieces:
        # A permutation that has reached every bar counts for all the columns to come.
        finished = passed == columns
        if finished.mean() > 0.2:
            reached[start:] += finished.sum()
            if finished.all():
                break
            ranks = ranks.only(torch.from_numpy(~finished))
            passed = passed[~finished]

        by_run = piece.largest(ranks, width) * ranks.inflation
        for number, bounds in enumerate(by_run.cpu().numpy()):
            stop = min(start + width, columns)
            # The permutations that reach these bars by the columns before them.
            stopping_at = np.bincount(passed.clip(start, stop) - start, minlength=stop - start + 1)
            reached[start:stop] += len(passed) - stopping_at.cumsum()[:-1]

            # Those that may reach another bar by these columns.
            candidates = np.flatnonzero(bounds >= bars[np.maximum(passed, start)])
            if len(candidates):
                their_ranks = ranks.exact.index_select(
                    0, torch.tensor(candidates).to(by_run.device)
                )
                null = piece.exact(their_ranks, slice(number * width, (number + 1) * width))
                maxima = np.maximum.accumulate(null.mul_(ranks.inflation[candidates]).cpu().numpy())
                places = np.arange(start, stop)[:, None]
                newly = (maxima >= bars[places]) & (passed[candidates] <= places)
                reached[start:stop] += newly.sum(1)
                now_passed = bars.searchsorted(maxima[-1], "right")
                passed[candidates] = np.maximum(passed[candidates], now_passed)
            start = stop
    return reached
