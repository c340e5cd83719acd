"""Means over fixed sets of pairs: a block's, or all those of one region."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import torch
from torch import Tensor

from nrr_torch.cohort.blocks import Blocks
from nrr_torch.cohort.pairs import pair_ends


@dataclass(frozen=True)
class Averages:
    """The sets may overlap. A sparse product is several times faster than torch's `index_add`."""

    members: Any  # ones in a scipy csc_array  [sets, pairs]
    sizes: Tensor  # [sets]

    @classmethod
    def _of(cls, members: Any) -> "Averages":
        from scipy.sparse import csc_array

        members = csc_array(members, dtype=np.float32)
        members.eliminate_zeros()
        return cls(members, torch.from_numpy(members.sum(1)))

    @classmethod
    def of_blocks(cls, blocks: Blocks) -> "Averages":
        return cls._of(cls._of(blocks.members.numpy()).members[:, blocks.cell.numpy()])

    @classmethod
    def of_regions(cls, regions: int, directed: bool) -> "Averages":
        """A region's directed edges are those that leave it and those that reach it."""
        ends = torch.stack(pair_ends(regions, directed=directed)).numpy()
        pairs = np.tile(np.arange(ends.shape[1]), 2)
        return cls._of((np.ones(ends.size), (ends.ravel(), pairs)))

    def only(self, kept: Tensor) -> "Averages":
        """Over the pairs that are `kept`, bool [pairs]. A set that has none has a mean of NaN."""
        return self._of(self.members * kept.numpy())

    def among(self, pairs: slice) -> "Averages":
        """What these pairs add to each mean."""
        return Averages(self.members[:, pairs], self.sizes)

    def __call__(self, values: Tensor) -> Tensor:
        """From [..., pairs] to [..., sets]."""
        sums = torch.from_numpy(self.members @ values.flatten(0, -2).numpy().T)
        return (sums.T / self.sizes).unflatten(0, values.shape[:-1])

    def means(self, values: Tensor) -> Tensor:
        """The same, passing over NaN."""
        return self(values.nan_to_num()) / self((~values.isnan()).to(values.dtype))
