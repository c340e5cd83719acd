"""Coordinates of a network in a basis of its regions, in which its noise is nearly uncorrelated.

A network is a vector of entries: its pairs, and then its diagonal. Its coordinates are those of
U' M U that involve one of U's first `depth` columns. The rest is its tail, which is never formed,
so a transform costs V^2 depth and not V^3. A directed network has one U for the senders and one
for the receivers, which are its two sides.
"""

import math

import torch
from torch import Tensor

from nrr_torch.cohort.pairs import pair_ends
from nrr_torch.estimates.algebra import product


class Entries:
    """Where each entry lies in the matrix of each side."""

    def __init__(self, regions: int, directed: bool, device: torch.device | str = "cpu") -> None:
        self.regions = regions
        self.device = torch.device(device)
        self.sides = 2 if directed else 1
        source, target = pair_ends(regions, "cpu", directed)
        diagonal = torch.arange(regions)
        self.pairs = len(source)
        self.rows = torch.cat([source, diagonal]).to(device)
        self.columns = torch.cat([target, diagonal]).to(device)
        # Each entry has two places in the flattened matrices: in the first side's, and transposed
        # in the last side's.
        self._places = self.rows * regions + self.columns
        self._mirrored = self.columns * regions + self.rows + (self.sides - 1) * regions**2
        self._entry_at = self.rows.new_empty(self.sides * regions**2)
        for places in (self._places, self._mirrored):
            self._entry_at[places] = torch.arange(len(places), device=device)

    def node_ends(self) -> tuple[Tensor, Tensor]:
        """Each pair's two nodes. Directed nodes are the senders, and then the receivers."""
        first_receiver = (self.sides - 1) * self.regions
        return self.rows[: self.pairs], self.columns[: self.pairs] + first_receiver

    def padded(self, pairs: Tensor) -> Tensor:
        """[..., pairs] to [..., entries], with a diagonal of 0 as in a cohort's networks."""
        return torch.nn.functional.pad(pairs, (0, self.regions))

    def matrices(self, values: Tensor) -> Tensor:
        """[networks, entries] to [networks, sides, V, V]."""
        shape = (len(values), self.sides, self.regions, self.regions)
        matrices = values.index_select(1, self._entry_at).view(shape)
        if self.sides == 1:
            # White noise in the entries is then white in the coordinates too.
            matrices.diagonal(dim1=2, dim2=3).mul_(math.sqrt(2))
        return matrices

    def gather(self, matrices: Tensor) -> Tensor:
        """The adjoint of `matrices`."""
        flat = matrices.flatten(1)
        values = flat.index_select(1, self._places).add_(flat.index_select(1, self._mirrored))
        if self.sides == 1:
            values[:, -self.regions :] *= math.sqrt(0.5)
        return values

    def between_nodes(self, values: Tensor) -> Tensor:
        """[entries] to a symmetric [nodes, nodes]. Directed nodes are senders, then receivers."""
        sides = self.matrices(values[None])[0]
        return torch.block_diag(*sides).roll(self.regions * (self.sides - 1), 1)

    def second_moment(self, values: Tensor) -> Tensor:
        """The sum of M M' over some networks, [sides, V, V]."""
        total = values.new_zeros(self.sides, self.regions, self.regions)
        for piece in values.split(max(1, 2**22 // len(self._entry_at))):
            stacked = self.matrices(piece).flip(1).transpose(0, 1).flatten(1, 2)
            total += torch.stack([product(side.T, side) for side in stacked])
        return total


class Spectrum:
    """An orthonormal map from coordinates to entries.

    Attributes:
        weight: [coordinates]. It is 0 for one that only mirrors another, and is left unused.
    """

    def __init__(self, entries: Entries, basis: Tensor, depth: int) -> None:
        self.entries = entries
        self.basis = basis  # U  [sides, V, V]
        # Each side's matrix meets the other side's first columns.
        self._leading = basis.flip(0)[..., :depth].contiguous()
        weight = torch.ones_like(self._leading).tril_()
        weight[-1].diagonal().fill_(math.sqrt(0.5) if entries.sides == 1 else 0.0)
        self.weight = weight.mT.flatten()

    def project(self, values: Tensor) -> Tensor:
        """[..., entries] to [..., coordinates]."""
        matrices = self.entries.matrices(values.reshape(-1, values.shape[-1]))
        sides = [
            product(product(matrices[:, side], leading).mT.contiguous(), self.basis[side])
            for side, leading in enumerate(self._leading)
        ]
        return torch.stack(sides, 1).view(*values.shape[:-1], len(self.weight)).mul_(self.weight)

    def expand(self, coordinates: Tensor) -> Tensor:
        """[..., coordinates] to [..., entries]."""
        parts = (coordinates * self.weight).view(-1, *self._leading.mT.shape)
        sides = [
            product(product(parts[:, side], self.basis[side].T).mT.contiguous(), leading.T)
            for side, leading in enumerate(self._leading)
        ]
        values = self.entries.gather(sides[0] if len(sides) == 1 else torch.stack(sides, 1))
        return values.view(*coordinates.shape[:-1], values.shape[-1])

    def diagonal(self, variances: Tensor) -> Tensor:
        """Each entry's variance, if the coordinates are independent with these variances.

        For undirected networks it is approximate: it leaves out a term of about 1 / V of the rest.
        """
        parts = (variances * self.weight.square()).view(self._leading.mT.shape).mT
        squares = self.basis.square() @ parts @ self._leading.square().mT
        values = self.entries.gather(squares[None])[0]
        if self.entries.sides == 1:
            values[-self.entries.regions :] *= math.sqrt(2)
        return values

    def energy(self, first: Tensor, second: Tensor, weights: Tensor) -> Tensor:
        """The weighted sum of squared coordinates of the networks first second' + second first'.

        Both are [networks, nodes]. The networks themselves are never formed.
        """
        shape = len(first), *self.basis.shape[:2]
        # Each in the basis U  [sides, networks, V]
        a = first.view(shape).transpose(0, 1) @ self.basis
        b = second.view(shape).transpose(0, 1) @ self.basis
        depth = self._leading.shape[2]
        by_columns = (weights * self.weight.square()).view(self._leading.mT.shape).mT
        # Coordinate (i, j) is a_i b_j + b_i a_j, whose square has these three terms.
        terms = ((a * a, b * b), (b * b, a * a), (2 * a * b, a * b))
        sums = [of_i @ by_columns * of_j.flip(0)[..., :depth] for of_i, of_j in terms]
        return torch.cat(sums).sum((0, 2))
