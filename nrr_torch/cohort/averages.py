"""Means over fixed sets of pairs: a block's, or all those of one region."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import torch
from torch import Tensor

from nrr_torch.cohort.blocks import Blocks
from nrr_torch.cohort.pairs import pair_ends


@dataclass(frozen=True)
class Averages:
    """A function from a value for each pair to a mean for each set. The sets may overlap.

    On a CPU it is a sparse product, which is several times faster than torch's `index_add`.
    """

    members: Any  # 1 where a set has a pair, in a scipy csc_array  [sets, pairs]
    sizes: Tensor  # the pairs in each set  [sets]

    @classmethod
    def _of_members(cls, members: Any) -> "Averages":
        """From a matrix [sets, pairs], in any form that scipy's `csc_array` takes."""
        from scipy.sparse import csc_array

        members = csc_array(members, dtype=np.float32)
        members.eliminate_zeros()
        return cls(members, torch.from_numpy(members.sum(1)))

    @classmethod
    def of_blocks(cls, blocks: Blocks) -> "Averages":
        """With a set for each block."""
        by_cell = cls._of_members(blocks.members.numpy()).members  # [blocks, cells]
        return cls._of_members(by_cell[:, blocks.cell.numpy()])

    @classmethod
    def of_regions(cls, regions: int, directed: bool) -> "Averages":
        """With a set for each region: the edges that leave it, and those that reach it."""
        sources, targets = pair_ends(regions, directed=directed)
        region_of_end = torch.cat([sources, targets]).numpy()
        pair_of_end = np.tile(np.arange(len(sources)), 2)
        ones = np.ones(len(region_of_end))
        return cls._of_members((ones, (region_of_end, pair_of_end)))

    def only(self, kept: Tensor) -> "Averages":
        """Over the pairs that are `kept`, bool [pairs]. A set that has none has a mean of NaN."""
        return self._of_members(self.members * kept.numpy())

    def among(self, pairs: slice) -> "Averages":
        """What these pairs add to each mean. The sums are divided by the whole sets' sizes."""
        return Averages(self.members[:, pairs], self.sizes)

    def __call__(self, values: Tensor) -> Tensor:
        """Each set's mean, from [..., pairs] to [..., sets]."""
        sums = self._sums(values.flatten(0, -2))
        return (sums / self.sizes.to(sums.device)).unflatten(0, values.shape[:-1])

    def _sums(self, rows: Tensor) -> Tensor:
        if rows.device.type == "cpu":
            return torch.from_numpy(self.members @ rows.numpy().T).T
        sets, pairs = self._places.to(rows.device)
        return rows.new_zeros(len(rows), len(self.sizes)).index_add_(1, sets, rows[:, pairs])

    @cached_property
    def _places(self) -> Tensor:
        """The set and the pair of each 1 among the `members`, [2, ones]."""
        return torch.from_numpy(np.stack(self.members.nonzero())).long()

    def means(self, values: Tensor) -> Tensor:
        """Each set's mean of the values that are not NaN, from [..., pairs] to [..., sets]."""
        mean_with_zeros = self(values.nan_to_num())
        share_observed = self((~values.isnan()).to(values.dtype))
        return mean_with_zeros / share_observed
