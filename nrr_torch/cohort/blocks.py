"""Blocks: all the edges between two groups of regions."""

from dataclasses import dataclass
from itertools import product

import numpy as np
import pandas as pd
import torch
from torch import Tensor

from nrr_torch.cohort.pairs import pair_count, pair_ends
from nrr_torch.cohort.regions import groupings

# As an index it is the last entry, so an array with one to spare needs no special case for it.
_NO_BLOCK = -1


@dataclass(frozen=True)
class Blocks:
    """Every pair of groups, in every grouping.

    Blocks of different groupings overlap. A cell is a set of pairs that lie in the same blocks,
    so the cells divide the pairs, and each block is a union of cells.
    """

    table: pd.DataFrame  # a row for each block: grouping, source, target, pairs
    cell: Tensor  # each pair's cell  [pairs]
    members: Tensor  # whether a block has a cell, bool  [blocks, cells]

    def mask(self, block: int) -> Tensor:
        """The block's pairs, bool [pairs]."""
        return self.members[block, self.cell]

    def means(self, values: Tensor) -> Tensor:
        """Each block's mean of the values that are not NaN, from [..., pairs] to [..., blocks]."""
        cell = self.cell.to(values.device)
        blocks_of_cell = self.members.to(values).T

        def block_sums(terms: Tensor) -> Tensor:
            cell_sums = terms.new_zeros(*terms.shape[:-1], len(blocks_of_cell))
            cell_sums.index_add_(-1, cell, terms)
            return cell_sums @ blocks_of_cell

        sums = block_sums(values.nan_to_num())
        observed = block_sums((~values.isnan()).to(values.dtype))
        return sums / observed

    def largest(self, values: Tensor) -> Tensor:
        """Each block's largest of some values that are at least 0, from [pairs] to [blocks]."""
        of_cells = values.new_zeros(self.members.shape[1])
        of_cells.scatter_reduce_(0, self.cell, values, "amax")
        return (self.members * of_cells).amax(1)


def pairs_between(first: np.ndarray, second: np.ndarray, directed: bool = False) -> Tensor:
    """The pairs that join two region masks, bool [pairs]. If directed, from first to second."""
    source, target = pair_ends(len(first), directed=directed)
    in_first = torch.tensor(first)
    in_second = torch.tensor(second)
    forwards = in_first[source] & in_second[target]
    if directed:
        return forwards
    backwards = in_second[source] & in_first[target]
    return forwards | backwards


def find_blocks(regions: pd.DataFrame, directed: bool = False) -> Blocks:
    """The blocks of a region table: none, and one cell, if it has no grouping."""
    source, target = (end.numpy() for end in pair_ends(len(regions), directed=directed))
    rows: list[tuple[str, str, str, int]] = []
    # Each pair's block in each grouping. The first entry gives a cell where there is no grouping.
    block_of_pair = [np.full(len(source), _NO_BLOCK)]
    for grouping, labels in groupings(regions).items():
        group_of_region, names = pd.factorize(labels)
        sizes = np.bincount(group_of_region[group_of_region >= 0])
        # The spare row and column are for the regions in no group, whose code is -1.
        block_between = np.full((len(names) + 1, len(names) + 1), _NO_BLOCK)
        for first, second in product(range(len(names)), repeat=2):
            if first > second and not directed:
                block_between[first, second] = block_between[second, first]
                continue
            if first == second:
                pairs = pair_count(sizes[first], directed)
            else:
                pairs = sizes[first] * sizes[second]
            if pairs:
                block_between[first, second] = len(rows)
                rows.append((grouping, names[first], names[second], int(pairs)))
        block_of_pair.append(block_between[group_of_region[source], group_of_region[target]])

    table = pd.DataFrame(rows, columns=["grouping", "source", "target", "pairs"])
    cell, members = _cells(np.stack(block_of_pair, 1), len(table))
    return Blocks(table, cell, members)


def _cells(blocks_of_pair: np.ndarray, block_count: int) -> tuple[Tensor, Tensor]:
    """`Blocks.cell` and `Blocks.members`, from each pair's blocks [pairs, groupings]."""
    blocks_of_cell, cell_of_pair = np.unique(blocks_of_pair, axis=0, return_inverse=True)
    cells = np.arange(len(blocks_of_cell))
    members = np.zeros((block_count + 1, len(cells)), bool)
    members[blocks_of_cell, cells[:, None]] = True
    return torch.from_numpy(cell_of_pair.ravel()), torch.from_numpy(members[:block_count])
