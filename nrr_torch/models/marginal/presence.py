"""Where an effect is present at all, as far as the size of its edges' own z tells.

The dense prior has no place for "nothing here", and would carry an effect into systems that have
none. So the pairs are divided into cells in several ways: by the atlas, by their strength and
length, and by a stochastic block model of the regions. A pair is only as sure to have an effect as
its most doubtful cell.

Cells that cut across the effect's own border are diluted by silent pairs, and so doubtful. So if
a fixed partition silences the most pairs, the others judge only the pairs that it leaves.

One study's noise can be louder than is usual, which looks like a faint effect in every cell. So an
effect also counts as confined if some cells would be silent in such noise.
"""

from collections.abc import Iterator, Sequence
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
# The active pairs' mean squared z must also be this many sds above that of noise. Noise has patches
# of its own, and these pairs were chosen for their size.
_LEAST_EXCESS = 4.0
# A pair is silenced if its cell is less likely than this to have an effect.
_SILENCED = 0.05
# Loud noise has a mean squared z so many sds above the usual.
_LOUD = 2.0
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
    cells = _Cells(null_z, counted.amax(0), noise, partitions)
    by_effect = [cells.chances(*of_effect) for of_effect in zip(z, counted, strict=True)]
    chance, chance_if_loud = torch.stack(by_effect, 1)
    active = _confined_to(chance, z, counted, null_z)
    active_if_loud = _confined_to(chance_if_loud, z, counted, null_z)
    return Presence(chance, active.where(active.any(1, keepdim=True), active_if_loud))


def _confined_to(chance: Tensor, z: Tensor, counted: Tensor, null_z: Tensor) -> Tensor:
    """`Presence.active`, for effects that have this `chance` in each pair."""
    active = chance > _LEAST_ACTIVE
    weights = active * counted / (active * counted).sum(1, keepdim=True)
    mean_square = (z.square() * weights).sum(1, keepdim=True)
    sds_above_noise = (mean_square - 1) / (weights @ null_z.square().T).std(1, keepdim=True)
    fewest = _LEAST_SHARE * counted.sum(1, keepdim=True)
    sure = ((chance > _SURE) * counted).sum(1, keepdim=True)
    silent = (~active * counted).sum(1, keepdim=True)
    return active & (sure > fewest) & (silent > fewest) & (sds_above_noise > _LEAST_EXCESS)


class _Cells:
    """The block model and the fixed partitions, with what noise alone would show in them."""

    def __init__(
        self, null_z: Tensor, counted: Tensor, noise: Noise, partitions: Sequence[Tensor]
    ) -> None:
        """`null_z` is [draws, pairs], and `counted` [pairs] is 1 where any effect has a z."""
        weights = counted / counted.sum().clamp(min=1)
        # People differ in their mean edge, so noise shifts every z alike. That is taken out.
        null_shifts = null_z @ weights[:, None]
        null_squares = (null_z - null_shifts).square()
        mean_squares = null_squares @ weights[:, None]
        self._scale = mean_squares.mean().sqrt().clamp(min=1e-6)
        self._loudness = (1 + _LOUD * mean_squares.std() / self._scale.square()).sqrt()
        shift_sd = float(null_shifts.square().mean().sqrt() / self._scale)
        # The sums of these tell how much less a cell's pairs say than independent ones would.
        null_squares = (null_squares - mean_squares) * counted / self._scale.square()

        self._block_model = BlockModel(null_squares, counted, noise.directions().entries, shift_sd)
        self._partitions = partitions
        self._shares = [
            independent_share(cell_sums(null_squares, cell), cell_sums(counted[None], cell))
            for cell in partitions
        ]

    def chances(self, z: Tensor, counted: Tensor) -> Tensor:
        """Each pair's chance of an effect, in usual noise and in loud noise, [2, pairs].

        The first is that of its most doubtful cell. The second is that of its cell in the fixed
        partition that silences the most pairs.
        """
        z = z / self._scale
        fit = self._block_model.fit(z, counted)
        centred = z - fit.shift
        chances = torch.stack([fit.chance, *self._by_partition(centred, counted)])

        if_loud = torch.stack(list(self._by_partition(centred / self._loudness, counted)))
        chance_if_loud = if_loud[_silenced_shares(if_loud, counted).argmax()]

        silenced = _silenced_shares(chances, counted)
        leader = int(silenced.argmax())
        # The block model does not lead: its classes have errors, which the others must catch.
        if leader > 0 and _LEAST_SHARE < silenced[leader] < 1:
            is_left = chances[leader] >= _SILENCED
            counted = counted * is_left
            fit = self._block_model.fit(z * counted, counted)
            again = torch.stack([fit.chance, *self._by_partition(centred, counted)])
            again[leader] = chances[leader]
            chances = again.where(is_left, chances)
        return torch.stack([chances.amin(0), chance_if_loud]).clamp(_DOUBT, 1 - _DOUBT)

    def _by_partition(self, z: Tensor, counted: Tensor) -> Iterator[Tensor]:
        """For each fixed partition, the chance that each pair's cell is not silent."""
        for cell, share in zip(self._partitions, self._shares, strict=True):
            squares = cell_sums((z.square() * counted)[None], cell)
            counts = cell_sums(counted[None], cell)
            yield chance_of_effect(squares * share, counts * share)[0, cell]


def _silenced_shares(chances: Tensor, counted: Tensor) -> Tensor:
    """The share of the pairs that each row of [divisions, pairs] silences."""
    return ((chances < _SILENCED) * counted).sum(1) / counted.sum()


def _null_z(noise: Noise, pairs: int) -> Tensor:
    """The z of noise alone, [draws, pairs]."""
    rng = torch.Generator().manual_seed(0)
    smooth, own = noise.directions().simulate(
        noise.of_subject(), lambda size: torch.randn(_NULL_DRAWS, size, generator=rng).to(noise.own)
    )
    values = smooth.add_(own)[:, :pairs]
    return values / values.square().mean(0).sqrt()
