"""The linear predictor of every edge of every subject."""

from dataclasses import dataclass, replace
from typing import NamedTuple

import torch
from torch import Tensor

from nrr_torch.cohort.pairs import node_ends


class Noise(NamedTuple):
    """What lies between the linear predictor and a weighted edge."""

    precision: Tensor  # [chains, pairs]
    counted: bool  # whether the edge is floor(exp(predictor + noise)), not the sum itself


class GroupTerm(NamedTuple):
    """What the subjects of a group share on each edge."""

    effects: Tensor  # e  [chains, groups, pairs]
    group: Tensor  # [subjects]


@dataclass(frozen=True)
class LinearPredictor:
    """The predictor as its factors, which are far smaller than its [chains, pairs, subjects].

    For the pair l of the nodes v and u, and subject i, it is the sum of
    - the pair term, pair_effects[:, l] . features[:, i], plus any group term;
    - the cell term, cell_effects[cell[l], i];
    - the latent term, Y[v, :, i] . Y[u, :, i].
    """

    coordinates: Tensor  # Y  [chains, nodes, rank, subjects]
    pair_effects: Tensor  # Z, then b  [chains, features, pairs]
    features: Tensor  # 1, then functions of the traits  [features, subjects]
    cell_effects: Tensor  # u  [chains, cells, subjects]
    cell: Tensor  # [pairs]
    directed: bool = False
    noise: Noise | None = None  # None for binary edges
    grouped: GroupTerm | None = None

    @classmethod
    def of_pairs(
        cls, effects: Tensor, features: Tensor, level: Tensor, nodes: int, directed: bool
    ) -> "LinearPredictor":
        """Pair effects, and a `level` [subjects] for all pairs, with no latent term."""
        draws, _, pairs = effects.shape
        return cls(
            coordinates=effects.new_zeros(()).expand(draws, nodes, 1, len(level)),
            pair_effects=effects,
            features=features.to(effects),
            cell_effects=level.to(effects).expand(draws, 1, -1),
            cell=torch.zeros(pairs, dtype=torch.long, device=effects.device),
            directed=directed,
        )

    def ends(self) -> tuple[Tensor, Tensor]:
        """Each pair's two nodes."""
        return node_ends(self.coordinates.shape[1], self.coordinates.device, self.directed)

    def part(self, chains: slice, subjects: slice | Tensor) -> "LinearPredictor":
        """The linear predictor of some chains and subjects."""
        noise = None
        if self.noise:
            noise = Noise(self.noise.precision[chains], self.noise.counted)
        grouped = None
        if self.grouped:
            grouped = GroupTerm(self.grouped.effects[chains], self.grouped.group[subjects])
        return replace(
            self,
            coordinates=self.coordinates[chains, ..., subjects],
            pair_effects=self.pair_effects[chains],
            features=self.features[:, subjects],
            cell_effects=self.cell_effects[chains, :, subjects],
            noise=noise,
            grouped=grouped,
        )

    def pair_term(self) -> Tensor:
        """The pair effects' and the groups' part, [chains, pairs, subjects]."""
        term = self.pair_effects.mT @ self.features
        if self.grouped:
            term += self.grouped.effects.index_select(1, self.grouped.group).mT
        return term

    def cell_term(self) -> Tensor:
        """The cell effects' part, [chains, pairs or 1, subjects]."""
        if self.cell_effects.shape[1] == 1:
            return self.cell_effects
        return self.cell_effects.index_select(1, self.cell)

    def latent_term(self) -> Tensor:
        """S, the products of the two nodes' coordinates, [chains, pairs, subjects]."""
        chains, nodes, _, subjects = self.coordinates.shape
        source, target = self.ends()
        rows = self.coordinates.permute(0, 3, 1, 2).contiguous()  # [chains, subjects, nodes, rank]
        # index_select is several times faster on two axes than on three.
        products = (rows @ rows.mT).view(-1, nodes * nodes)
        return products.index_select(1, source * nodes + target).unflatten(0, (chains, subjects)).mT

    def values(self) -> Tensor:
        """The linear predictor of every edge, [chains, pairs, subjects]."""
        return self.pair_term().add_(self.cell_term()).add_(self.latent_term())

    def at(self, pair: Tensor, subject: Tensor) -> Tensor:
        """The linear predictor of some edges only, [chains, edges]."""
        source, target = self.ends()
        rows = self.coordinates.transpose(2, 3)
        total = (rows[:, source[pair], subject] * rows[:, target[pair], subject]).sum(-1)
        total = total + (self.pair_effects[:, :, pair] * self.features[:, subject]).sum(1)
        total = total + self.cell_effects[:, self.cell[pair], subject]
        if self.grouped:
            total = total + self.grouped.effects[:, self.grouped.group[subject], pair]
        return total
