"""A stochastic block model of the size of z: cells between classes of regions, with no atlas.

The classes are drawn by Gibbs sampling. `members` is their indicator, [chains, nodes, classes].
"""

from typing import NamedTuple

import torch
from torch import Tensor

from nrr_torch.estimates.algebra import product
from nrr_torch.models.marginal import cells
from nrr_torch.models.marginal.spectrum import Entries

_CLASSES = 5
_CHAINS = 16
_WARMUP = 12
_SWEEPS = 28
# A common shift of z is put down to noise up to so many of its sds, and beyond that to an effect.
_MOST_SHIFT = 2.0


class BlockFit(NamedTuple):
    chance: Tensor  # that each pair's cell is not silent  [pairs]
    shift: Tensor  # that all the z share  []


class _Matrices(NamedTuple):
    """One effect's data, each [nodes, nodes], times what a pair is worth."""

    z: Tensor
    squares: Tensor
    counted: Tensor


class BlockModel:
    def __init__(
        self, null_squares: Tensor, counted: Tensor, entries: Entries, shift_sd: float
    ) -> None:
        """`null_squares` [draws, pairs] are the centred squared z of noise alone.

        `counted` [pairs] is 1 for the pairs that have a z, and `shift_sd` is noise's common shift.
        """
        self._entries = entries
        self._most_shift = _MOST_SHIFT * shift_sd
        self._source, self._target = entries.node_ends()
        ends = torch.cat([self._source, self._target])
        null_sums = cells.cell_sums(null_squares.tile(2), ends)
        counts = cells.cell_sums(counted.tile(2)[None], ends)[0]
        within_node = cells.independent_share(null_sums, counts).median().clamp(min=1e-3)
        # A region's class is told by how its edges to two halves of the others differ.
        self._independent_share = 2 / (1 + 1 / float(within_node))

    def fit(self, z: Tensor, counted: Tensor) -> BlockFit:
        """The posterior means for one effect's `z` [pairs], which is 0 where not `counted`."""
        rng = torch.Generator().manual_seed(0)
        data = _Matrices(*(self._matrix(values) for values in (z, z.square(), counted)))
        shift = self._bounded(z.sum() / counted.sum().clamp(min=1)).expand(_CHAINS, 1, 1)
        members = _classes_by_size(data)
        times_active = torch.zeros_like(data.z)
        shifts = []
        for sweep in range(_WARMUP + _SWEEPS):
            # Each node's sums over its pairs with each class  [chains, nodes, classes]
            sums = _by_class(data.z, members)
            counts = _by_class(data.counted, members)
            squares = _by_class(data.squares, members) - 2 * shift * sums + shift.square() * counts
            excess = _draw_excess(members.mT @ squares, members.mT @ counts, rng)

            # The shift is its cells' precision-weighted mean, which is all but certain.
            precision = members @ (1 / (1 + excess))
            shift = (sums * precision).sum((1, 2), True) / (counts * precision).sum((1, 2), True)
            shift = self._bounded(shift.nan_to_num())

            _draw_classes(members, data, shift, excess, rng)
            if sweep >= _WARMUP:
                times_active += torch.einsum("cvk,cuk->vu", members @ excess.sign(), members)
                shifts.append(shift.mean())
        chance = times_active[self._source, self._target] / (_CHAINS * _SWEEPS)
        return BlockFit(chance, torch.stack(shifts).mean())

    def _matrix(self, values: Tensor) -> Tensor:
        return self._entries.between_nodes(self._entries.padded(values)) * self._independent_share

    def _bounded(self, shift: Tensor) -> Tensor:
        return shift.clamp(-self._most_shift, self._most_shift)


def _by_class(matrix: Tensor, members: Tensor) -> Tensor:
    """Each row's sums over each class, from [rows, nodes] to [chains, rows, classes]."""
    return product(members.mT.contiguous(), matrix.T).mT


def _classes_by_size(data: _Matrices) -> Tensor:
    """The starting `members`: equal classes, in order of the nodes' mean squared z."""
    mean_square = data.squares.sum(1) / data.counted.sum(1).clamp(min=1e-9)
    rank = mean_square.argsort().argsort()
    return _indicators(rank * _CLASSES // len(rank)).repeat(_CHAINS, 1, 1)


def _indicators(classes: Tensor) -> Tensor:
    return torch.eye(_CLASSES, device=classes.device)[classes]


def _draw_classes(
    members: Tensor, data: _Matrices, shift: Tensor, excess: Tensor, rng: torch.Generator
) -> None:
    """Draw `members` anew, in place."""
    # Regions are coupled only by one pair each, so half of them can move at once.
    for half in (slice(0, None, 2), slice(1, None, 2)):
        counts = _by_class(data.counted[half], members)
        squares = _by_class(data.squares[half], members)
        squares.addcmul_(shift, _by_class(data.z[half], members), value=-2)
        squares.addcmul_(shift.square(), counts)
        deviance = squares @ (1 / (1 + excess))
        deviance += counts @ excess.log1p()
        class_sizes = members.sum(1, keepdim=True) - members[:, half] + 1
        members[:, half] = _indicators(_pick(class_sizes.log() - deviance / 2, rng))


def _draw_excess(squares: Tensor, counts: Tensor, rng: torch.Generator) -> Tensor:
    """Each cell's excess, from its sum of squares. All are symmetric [chains, classes, classes]."""
    first, second = torch.triu_indices(_CLASSES, _CLASSES, device=squares.device)
    # A pair within a class is in its sums twice.
    once = torch.where(first == second, 0.5, 1.0)
    likelihood = cells.excess_likelihood(
        squares[:, first, second] * once, counts[:, first, second] * once
    )
    # Chains in which no cell may be silent would lose their classes, and never find them again.
    priors = cells.PRIORS_WITH_SILENCE.to(squares)
    prior = priors[_pick((likelihood @ priors.T).log().sum(1), rng)]
    drawn = cells.EXCESS.to(squares)[_pick((likelihood * prior[:, None]).log(), rng)]
    excess = drawn.new_zeros(len(drawn), _CLASSES, _CLASSES)
    excess[:, first, second] = drawn
    excess[:, second, first] = drawn
    return excess


def _pick(log_weights: Tensor, rng: torch.Generator) -> Tensor:
    """A random position along the last axis, by Gumbel's trick."""
    exponential = torch.empty(log_weights.shape).exponential_(generator=rng).to(log_weights)
    return (log_weights - exponential.log()).argmax(-1)
