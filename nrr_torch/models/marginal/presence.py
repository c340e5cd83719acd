"""Where an effect is present at all, as far as the size of its edges' own z tells.

The dense prior has no place for "nothing here", and would carry an effect into systems that have
none. So the pairs are divided into cells in several ways: by the atlas, by their strength and
length, and by a stochastic block model of the regions. A pair is only as sure to have an effect as
its most doubtful cell.
"""

from collections.abc import Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from nrr_torch.cohort.cohort import Cohort
from nrr_torch.cohort.pairs import pair_ends
from nrr_torch.cohort.regions import COORDINATES, groupings
from nrr_torch.models.marginal.block_model import BlockModel
from nrr_torch.models.marginal.cells import cell_sums, chance_of_effect, independent_share
from nrr_torch.models.marginal.noise import Noise

# A few glaring edges belong to the sparse effect, so z is cut off at this quantile.
_CUT = 0.99
_QUANTILES = 10
_NULL_DRAWS = 64
# A pair is active unless it is at most this likely to have an effect.
_LEAST_ACTIVE = 0.25
# An effect is confined if this share of the pairs are silent, and as many are so sure to have it.
_LEAST_SHARE = 0.05
_SURE = 0.9
# Its mean squared z must also be this many sds above that of noise, which has patches of its own.
_LEAST_EXCESS = 2.0
# No cell is taken to be surely silent, or surely not.
_DOUBT = 1e-3


class Presence(NamedTuple):
    """Where some effects are, each [effects, pairs]."""

    chance: Tensor
    active: Tensor  # bool: the pairs that an effect is confined to. None is, if it is not confined.


def partitions(cohort: Cohort, mean: Tensor) -> list[Tensor]:
    """Ways to divide the pairs into cells, each int64 [pairs]. `mean` is the mean network."""
    source, target = pair_ends(len(cohort.regions), directed=cohort.directed)
    found = [_quantile_cells(mean)]
    for labels in groupings(cohort.regions).values():
        codes = torch.from_numpy(labels.factorize(use_na_sentinel=False)[0])
        ends = torch.stack([codes[source], codes[target]])
        if not cohort.directed:
            ends = ends.sort(0).values
        found.append((ends[0] * len(codes) + ends[1]).unique(return_inverse=True)[1])
    if all(axis in cohort.regions for axis in COORDINATES):
        places = torch.tensor(cohort.regions[list(COORDINATES)].to_numpy(float))
        lengths = (places[source] - places[target]).norm(dim=1).nan_to_num()
        found.append(_quantile_cells(lengths))
    return found


def _quantile_cells(values: Tensor) -> Tensor:
    ranks = torch.searchsorted(values.sort().values, values)
    return (ranks * _QUANTILES // len(values)).unique(return_inverse=True)[1]


def learn_presence(z: Tensor, noise: Noise, partitions: Sequence[Tensor]) -> Presence:
    """The presence of effects with these `z` [effects, pairs], NaN where a pair says nothing."""
    counted = (~z.isnan()).float()
    cut = z.abs().nanquantile(_CUT, 1, keepdim=True)
    z = z.clamp(-cut, cut).nan_to_num()
    null_z = _null_z(noise, pairs=z.shape[1])
    chance = _least_chance(z, counted, null_z, noise, partitions)
    active = chance > _LEAST_ACTIVE

    mean_square = z.square().sum(1, keepdim=True) / counted.sum(1, keepdim=True)
    sds_above_noise = (mean_square - 1) / null_z.square().mean(1).std()
    fewest = _LEAST_SHARE * counted.shape[1]
    sure = ((chance > _SURE) * counted).sum(1, keepdim=True)
    silent = (~active * counted).sum(1, keepdim=True)
    confined = (sure > fewest) & (silent > fewest) & (sds_above_noise > _LEAST_EXCESS)
    return Presence(chance, active & confined)


def _least_chance(
    z: Tensor, counted: Tensor, null_z: Tensor, noise: Noise, partitions: Sequence[Tensor]
) -> Tensor:
    """The chance of an effect in each pair's most doubtful cell, [effects, pairs]."""
    # People differ in their mean edge, so noise shifts every z alike. That is taken out.
    null_shifts = null_z.mean(1, keepdim=True)
    scale = (null_z - null_shifts).std()
    shift_sd = float(null_shifts.square().mean().sqrt() / scale)
    z = z / scale
    # The sums of these tell how much less a cell's pairs say than independent ones would.
    null_squares = ((null_z - null_shifts) / scale).square()
    null_squares = (null_squares - null_squares.mean(1, keepdim=True)) * counted.amax(0)

    block_model = BlockModel(null_squares, counted.amax(0), noise.directions().entries, shift_sd)
    fits = [block_model.fit(*of_effect) for of_effect in zip(z, counted, strict=True)]
    chances = [torch.stack([fit.chance for fit in fits])]

    shift = torch.stack([fit.shift for fit in fits])
    squares = (z - shift[:, None]).square() * counted
    for cell in partitions:
        counts = cell_sums(counted, cell)
        share = independent_share(cell_sums(null_squares, cell), counts.amax(0))
        of_cells = chance_of_effect(cell_sums(squares, cell) * share, counts * share)
        chances.append(of_cells[:, cell])
    return torch.stack(chances).amin(0).clamp(_DOUBT, 1 - _DOUBT)


def _null_z(noise: Noise, pairs: int) -> Tensor:
    """The z of noise alone, [draws, pairs]."""
    rng = torch.Generator().manual_seed(0)
    smooth, own = noise.directions().simulate(
        noise.of_subject(), lambda size: torch.randn(_NULL_DRAWS, size, generator=rng).to(noise.own)
    )
    values = smooth.add_(own)[:, :pairs]
    return values / values.square().mean(0).sqrt()
