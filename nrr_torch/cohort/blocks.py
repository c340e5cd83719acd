"""Blocks: all the edges between two groups of regions."""

from dataclasses import dataclass
from itertools import product

import numpy as np
import pandas as pd
import torch
from torch import Tensor

from nrr_torch.cohort.pairs import pair_count, pair_ends
from nrr_torch.cohort.regions import groupings


@dataclass(frozen=True)
class Blocks:
    """Every pair of groups, in every grouping.

    Blocks of different groupings overlap. A cell is a set of pairs that lie in the same blocks,
    so the cells divide the pairs, and each block is a union of cells.
    """

    table: pd.DataFrame  # a row a block: grouping, source, target, pairs
    cell: Tensor  # [pairs] each pair's cell
    members: Tensor  # [blocks, cells] bool

    def mask(self, block: int) -> Tensor:
        """The block's pairs, bool [pairs]."""
        return self.members[block, self.cell]

    def means(self, values: Tensor) -> Tensor:
        """Average [..., pairs] to [..., blocks], passing over NaN."""
        cell, members = self.cell.to(values.device), self.members.to(values).T

        def total(terms: Tensor) -> Tensor:
            sums = terms.new_zeros(*terms.shape[:-1], len(members))
            return sums.index_add_(-1, cell, terms) @ members

        return total(values.nan_to_num()) / total((~values.isnan()).to(values.dtype))


def pairs_between(first: np.ndarray, second: np.ndarray, directed: bool = False) -> Tensor:
    """The pairs that join two region masks, bool [pairs]. If directed, from first to second."""
    source, target = pair_ends(len(first), directed=directed)
    a, b = torch.tensor(first), torch.tensor(second)
    forwards = a[source] & b[target]
    return forwards if directed else forwards | (b[source] & a[target])


def find_blocks(regions: pd.DataFrame, directed: bool = False) -> Blocks:
    """The blocks of a region table: none, and one cell, if it has no grouping."""
    source, target = (end.numpy() for end in pair_ends(len(regions), directed=directed))
    rows: list[tuple[str, str, str, int]] = []
    block_of = [np.full(len(source), -1)]
    for grouping, labels in groupings(regions).items():
        codes, names = pd.factorize(labels)
        # The last row and column stay -1, for the regions in no group.
        lookup = np.full((len(names) + 1, len(names) + 1), -1)
        sizes = np.bincount(codes[codes >= 0])
        for a, b in product(range(len(names)), repeat=2):
            pairs = pair_count(sizes[a], directed) if a == b else sizes[a] * sizes[b]
            if a > b and not directed:
                lookup[a, b] = lookup[b, a]
            elif pairs:
                lookup[a, b] = len(rows)
                rows.append((grouping, names[a], names[b], int(pairs)))
        block_of.append(lookup[codes[source], codes[target]])
    cells, cell = np.unique(np.stack(block_of, 1), axis=0, return_inverse=True)
    members = np.zeros((len(rows) + 1, len(cells)), bool)
    members[cells, np.arange(len(cells))[:, None]] = True
    table = pd.DataFrame(rows, columns=["grouping", "source", "target", "pairs"])
    return Blocks(table, torch.from_numpy(cell.ravel()), torch.from_numpy(members[:-1]))
