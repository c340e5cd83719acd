"""Where an effect is present at all, as far as the size of its edges' own z tells.

The dense prior has no place for "nothing here", and would carry an effect into systems that have
none. So the pairs are divided into cells in several ways: by the atlas, by their strength and
length, and by a stochastic block model of the regions. In each cell, z has variance 1 if it is
silent, and otherwise 1 + an excess that is near the other cells'. A pair is only as sure to have
an effect as its most doubtful cell.
"""

from collections.abc import Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from nrr_torch.cohort.cohort import Cohort
from nrr_torch.cohort.pairs import pair_ends
from nrr_torch.cohort.regions import COORDINATES, groupings
from nrr_torch.models.marginal.noise import Noise
from nrr_torch.models.marginal.spectrum import Entries

# The excess variances that a cell may have. The first is a silent cell's.
_EXCESS = torch.cat([torch.zeros(1), 2 ** torch.arange(-5, 8, 0.5)])
# The sd of the cells' log excess about the usual one.
_SPREAD = 0.6
# The shares of the cells that may be silent. Half of the prior is on none.
_SILENT = torch.tensor([1e-9, 0.1, 0.3, 0.5, 0.7, 0.9])
_SILENT_PRIOR = torch.tensor([0.5, 0.1, 0.1, 0.1, 0.1, 0.1])
# A few glaring edges belong to the sparse effect, so z is cut off at this quantile.
_CUT = 0.99
_QUANTILES, _NULL_DRAWS = 10, 64
_CLASSES, _CHAINS, _WARMUP, _SWEEPS = 5, 16, 12, 28
# A pair is active unless it is at most this likely to have an effect.
_LEAST_ACTIVE = 0.25
# An effect is confined if this share of the pairs are silent, and as many so sure to have it.
_LEAST_SHARE, _SURE = 0.05, 0.9
# Its mean squared z must also be this many sds above that of noise, which has patches of its own.
_LEAST_EXCESS = 2.0
# A common shift of z is put down to noise up to so many of its sds, and beyond that to an effect.
_MOST_SHIFT = 2.0
# No cell is taken to be surely silent, or surely not.
_DOUBT = 1e-3


class Presence(NamedTuple):
    """Of some effects, each [effects, pairs]."""

    chance: Tensor
    active: Tensor  # bool: where an effect is confined to. None is, if it is not confined.


def partitions(cohort: Cohort, mean: Tensor) -> list[Tensor]:
    """Ways to divide the pairs into cells, each int64 [pairs]. `mean` is the mean network."""
    source, target = pair_ends(len(cohort.regions), directed=cohort.directed)
    found = [_quantile_cells(mean)]
    for labels in groupings(cohort.regions).values():
        codes = torch.from_numpy(labels.factorize(use_na_sentinel=False)[0])
        ends = torch.stack([codes[source], codes[target]])
        ends = ends if cohort.directed else ends.sort(0).values
        found.append((ends[0] * len(codes) + ends[1]).unique(return_inverse=True)[1])
    if all(axis in cohort.regions for axis in COORDINATES):
        places = torch.tensor(cohort.regions[list(COORDINATES)].to_numpy(float))
        found.append(_quantile_cells((places[source] - places[target]).norm(dim=1).nan_to_num()))
    return found


def _quantile_cells(values: Tensor) -> Tensor:
    ranks = torch.searchsorted(values.sort().values, values)
    return (ranks * _QUANTILES // len(values)).unique(return_inverse=True)[1]


def learn_presence(z: Tensor, noise: Noise, cells: Sequence[Tensor]) -> Presence:
    """From `z` [effects, pairs], which is NaN where a pair says nothing."""
    counted = (~z.isnan()).float()
    cut = z.abs().nanquantile(_CUT, 1, keepdim=True)
    z = z.clamp(-cut, cut).nan_to_num()
    null = _null_z(noise, z.shape[1])
    excess = z.square().sum(1, keepdim=True) / counted.sum(1, keepdim=True) - 1
    excess /= null.square().mean(1).std()

    # People differ in their mean edge, so noise shifts every z alike. It is taken out.
    shifts = null.mean(1, keepdim=True)
    scale = (null - shifts).std()
    z, null = z / scale, ((null - shifts) / scale).square()
    # How much less a cell's pairs say than independent ones would is told by the sums of these.
    null = (null - null.mean(1, keepdim=True)) * counted.amax(0)
    shift_sd = float(shifts.square().mean().sqrt() / scale)
    block_model = _BlockModel(null, counted.amax(0), noise.directions().entries, shift_sd)
    of_classes, shift = map(torch.stack, zip(*map(block_model.fit, z, counted), strict=True))

    squares, chances = (z - shift[:, None]).square() * counted, [of_classes]
    for cell in cells:
        sums, counts = _sums(squares, cell), _sums(counted, cell)
        worth = _worth(_sums(null, cell), counts.amax(0))
        chances.append(_chance_of_effect(sums * worth, counts * worth)[:, cell])
    chance = torch.stack(chances).amin(0).clamp(_DOUBT, 1 - _DOUBT)

    active = chance > _LEAST_ACTIVE
    least = _LEAST_SHARE * counted.shape[1]
    sure = ((chance > _SURE) * counted).sum(1, keepdim=True)
    silent = (~active * counted).sum(1, keepdim=True)
    confined = (sure > least) & (silent > least) & (excess > _LEAST_EXCESS)
    return Presence(chance, active & confined)


def _null_z(noise: Noise, pairs: int) -> Tensor:
    """z of noise alone, [draws, pairs]."""
    rng = torch.Generator().manual_seed(0)
    smooth, own = noise.directions().simulate(
        noise.variances(0), lambda size: torch.randn(_NULL_DRAWS, size, generator=rng)
    )
    values = smooth.add_(own)[:, :pairs]
    return values / values.square().mean(0).sqrt()


def _sums(values: Tensor, cell: Tensor) -> Tensor:
    """[rows, pairs] to [rows, cells]."""
    return values.new_zeros(len(values), int(cell.max()) + 1).index_add_(1, cell, values)


def _worth(null_sums: Tensor, counts: Tensor) -> Tensor:
    """How many independent pairs one pair of each cell is worth: one over the design effect."""
    return (2 * counts / null_sums.var(0).clamp(min=1e-9)).clamp(max=1)


def _excess_priors() -> Tensor:
    """The chance of each excess, for each usual one and silent share, [priors, excesses]."""
    logs = _EXCESS[1:].log()
    about = (-(((logs[:, None] - logs) / _SPREAD) ** 2) / 2).softmax(1)
    silent = _SILENT[:, None, None]
    priors = torch.cat([silent.expand(-1, len(logs), 1), (1 - silent) * about], 2)
    return priors.flatten(0, 1)


_PRIORS = _excess_priors()
_PRIOR_WEIGHTS = _SILENT_PRIOR.log().repeat_interleave(len(_EXCESS) - 1)


def _likelihood(sums: Tensor, counts: Tensor) -> Tensor:
    """Of each cell's sum of squared z, at each excess, over its largest: [..., cells, excesses]."""
    logs = -(sums[..., None] / (1 + _EXCESS) + counts[..., None] * _EXCESS.log1p()) / 2
    return (logs - logs.amax(-1, keepdim=True)).clamp(min=-40).exp()


def _chance_of_effect(sums: Tensor, counts: Tensor) -> Tensor:
    """Each cell's posterior chance of not being silent, [effects, cells]."""
    likelihood = _likelihood(sums, counts)
    evidence = likelihood @ _PRIORS.T  # [effects, cells, priors]
    weights = (evidence.log().sum(1) + _PRIOR_WEIGHTS).softmax(1)
    silent = likelihood[..., :1] * _PRIORS[:, 0] / evidence
    return 1 - (silent @ weights[..., None])[..., 0]


class _BlockModel:
    """Cells between classes of regions, which are drawn by Gibbs sampling. It needs no atlas."""

    def __init__(self, null: Tensor, counted: Tensor, entries: Entries, shift_sd: float) -> None:
        self._entries, self._shift_sd = entries, shift_sd
        pairs = len(counted)
        self._source = entries.rows[:pairs]
        self._target = entries.columns[:pairs] + (entries.sides - 1) * entries.regions
        self._upper = torch.triu_indices(_CLASSES, _CLASSES)
        ends = torch.cat([self._source, self._target])
        of_rows = _worth(_sums(null.tile(2), ends), _sums(counted.tile(2)[None], ends)[0])
        # A region's class is told by how its edges to two halves of the others differ.
        self._worth = 2 / (1 + 1 / float(of_rows.median().clamp(min=1e-3)))

    def fit(self, z: Tensor, counted: Tensor) -> tuple[Tensor, Tensor]:
        """For one effect: each pair's chance that its cell is not silent, and the common shift."""
        rng, entries = torch.Generator().manual_seed(0), self._entries
        most = _MOST_SHIFT * self._shift_sd
        shift = (z.sum() / counted.sum().clamp(min=1)).clamp(-most, most).expand(_CHAINS, 1, 1)
        z, raw_squares, counted = (
            entries.between_nodes(entries.padded(values)) * self._worth
            for values in (z, z.square(), counted)
        )
        rank = (raw_squares.sum(1) / counted.sum(1).clamp(min=1e-9)).argsort().argsort()
        members = torch.eye(_CLASSES)[rank * _CLASSES // len(rank)].repeat(_CHAINS, 1, 1)
        total, shifts = torch.zeros_like(z), []
        for sweep in range(_WARMUP + _SWEEPS):
            sums, counts = z @ members, counted @ members
            squares = raw_squares @ members - 2 * shift * sums + shift.square() * counts
            excess = self._draw_excess(members.mT @ squares, members.mT @ counts, rng)
            precision = members @ (1 / (1 + excess))
            # The shift is its cells' precision-weighted mean, which is all but certain.
            shift = (sums * precision).sum((1, 2), True) / (counts * precision).sum((1, 2), True)
            shift = shift.nan_to_num().clamp(-most, most)
            # Regions are coupled only by one pair each, so half of them can move at once.
            for half in (slice(0, None, 2), slice(1, None, 2)):
                counts = counted[half] @ members
                squares = (raw_squares[half] @ members).addcmul_(shift, z[half] @ members, value=-2)
                deviance = squares.addcmul_(shift.square(), counts) @ (1 / (1 + excess))
                deviance += counts @ excess.log1p()
                sizes = members.sum(1, keepdim=True) - members[:, half] + 1
                members[:, half] = torch.eye(_CLASSES)[_pick(sizes.log() - deviance / 2, rng)]
            if sweep >= _WARMUP:
                total += torch.einsum("cvk,cuk->vu", members @ excess.sign(), members)
                shifts.append(shift.mean())
        return total[self._source, self._target] / (_CHAINS * _SWEEPS), torch.stack(shifts).mean()

    def _draw_excess(self, squares: Tensor, counts: Tensor, rng: torch.Generator) -> Tensor:
        """Each cell's, from its sum of squares. All are symmetric [chains, classes, classes]."""
        first, second = self._upper
        once = torch.where(first == second, 0.5, 1.0)
        sums, counts = squares[:, first, second] * once, counts[:, first, second] * once
        likelihood = _likelihood(sums, counts)
        # Chains in which no cell may be silent would lose their classes, and never find them again.
        priors = _PRIORS[len(_EXCESS) - 1 :]
        prior = priors[_pick((likelihood @ priors.T).log().sum(1), rng)]
        drawn = _EXCESS[_pick((likelihood * prior[:, None]).log(), rng)]
        excess = drawn.new_zeros(len(drawn), _CLASSES, _CLASSES)
        excess[:, first, second] = excess[:, second, first] = drawn
        return excess


def _pick(log_weights: Tensor, rng: torch.Generator) -> Tensor:
    """A position along the last axis, by Gumbel's trick."""
    exponential = torch.empty_like(log_weights).exponential_(generator=rng)
    return (log_weights - exponential.log()).argmax(-1)
