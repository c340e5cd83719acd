"""The Gaussian process over the trait, as a few basis functions with standard normal weights."""

from dataclasses import dataclass, replace

import torch
from torch import Tensor

from nrr_torch.errors import NrrError

# kappa times the trait's variance. Both of the paper's studies chose a kappa near this.
_DEFAULT_DECAY = 0.18
# What is dropped changes no conditional by more than float32 would.
_NEGLIGIBLE = 1e-9
# With more distinct values than this, the kernel is decomposed at only some (Nystrom's method).
_MOST_KNOTS = 1000


def default_kappa(trait: Tensor) -> float:
    """A decay that follows the trait's spread, so that the trait's unit does not matter."""
    return _DEFAULT_DECAY / float(trait.var())


def _correlation(first: Tensor, second: Tensor, kappa: float) -> Tensor:
    return torch.exp(-kappa * (first[:, None] - second).square())


def _spread(values: Tensor) -> Tensor:
    """Some of these sorted values: half spread evenly by rank, and half by size, for the tails."""
    shares = torch.linspace(0, 1, _MOST_KNOTS // 2, dtype=values.dtype)
    by_size = torch.searchsorted(values[:-1], values[0].lerp(values[-1], shares))
    return values[torch.cat([by_size, (shares * (len(values) - 1)).round().long()])]


@dataclass(frozen=True)
class Basis:
    """Eigenfunctions of the kernel, orthogonal over the subjects. All in float64.

    The kernel matrix is singular for close traits, so it is never inverted. Weighting the distinct
    values by their counts makes B'DB diagonal, and the paper's Kronecker precision
    I + G'G (x) B'DB falls into one small block for each function.
    """

    knots: Tensor  # the distinct trait values, or some of them  [knots]
    projection: Tensor  # from correlations with the knots to the functions  [functions, knots]
    kappa: float

    @classmethod
    def of(cls, trait: Tensor, kappa: float) -> "Basis":
        knots, counts = trait.unique(return_counts=True)
        if len(knots) > _MOST_KNOTS:
            some = Basis.of(_spread(knots), kappa)
            turn = torch.linalg.svd(some.at(trait), full_matrices=False)[0]
            return cls(some.knots, turn.T @ some.projection, kappa)
        roots = counts.double().sqrt()
        values, vectors = torch.linalg.eigh(
            roots[:, None] * _correlation(knots, knots, kappa) * roots
        )
        kept = (values > _NEGLIGIBLE * values[-1]).nonzero()[:, 0].flip(0)
        vectors = vectors[:, kept] * torch.where(vectors[-1, kept] < 0, -1, 1)
        return cls(knots, (roots[:, None] * vectors / values[kept].sqrt()).T.contiguous(), kappa)

    def at(self, trait: Tensor) -> Tensor:
        """[functions, points]"""
        return self.projection @ _correlation(self.knots, trait, self.kappa)

    def left_out(self, trait: Tensor) -> Tensor:
        """The variance that the functions miss, [points]: none at the data, all of it far away."""
        return (1 - self.at(trait).square().sum(0)).clamp(min=0)

    def scales(self) -> Tensor:
        """Each function's prior sd."""
        return torch.ones_like(self.projection[:, 0])


# A centred basis keeps the functions with this share of the first one's variance, within limits.
_LEAST_SHARE, _FEWEST, _MOST = 0.01, 3, 8


@dataclass(frozen=True)
class CentredBasis(Basis):
    """The leading functions of the centred process. Over the subjects, each has mean 0 and
    variance 1, and they are uncorrelated. The first is close to the trait itself.
    """

    centre: Tensor  # the plain functions' mean over the subjects  [plain functions]
    rotation: Tensor  # [functions, plain functions]
    variances: Tensor  # the process's variance along each function  [functions]

    @classmethod
    def of(cls, trait: Tensor, kappa: float) -> "CentredBasis":
        plain = Basis.of(trait, kappa)
        values = plain.at(trait)
        centre = values.mean(1)
        directions, sizes, _ = torch.linalg.svd(values - centre[:, None], full_matrices=False)
        variances = sizes.square() / len(trait)
        if variances[0] < _NEGLIGIBLE:
            raise NrrError(f"With kappa = {kappa:g} no curve can bend or slope. Leave kappa out.")
        shares = variances / variances[0]
        wanted = min(max(int((shares > _LEAST_SHARE).sum()), _FEWEST), _MOST)
        count = min(wanted, int((shares > _NEGLIGIBLE).sum()), len(plain.knots) - 1)
        rotation = (directions[:, :count] / variances[:count].sqrt()).T
        rotation = rotation * (rotation @ (plain.at(plain.knots[-1:]) - centre[:, None])).sign()
        return cls(plain.knots, plain.projection, kappa, centre, rotation, variances[:count])

    def first(self, count: int) -> "CentredBasis":
        """With only so many of its functions."""
        return replace(self, rotation=self.rotation[:count], variances=self.variances[:count])

    def _centred(self, trait: Tensor) -> Tensor:
        return super().at(trait) - self.centre[:, None]

    def at(self, trait: Tensor) -> Tensor:
        return self.rotation @ self._centred(trait)

    def left_out(self, trait: Tensor) -> Tensor:
        """What is missed beyond the most that any subject misses, in first-function variances."""

        def missed(points: Tensor) -> Tensor:
            plain = self._centred(points)
            whole = 1 - (plain + self.centre[:, None]).square().sum(0) + plain.square().sum(0)
            return whole - self.variances @ self.at(points).square()

        return (missed(trait) - missed(self.knots).max()).clamp(min=0) / self.variances[0]

    def scales(self) -> Tensor:
        """Each function's prior sd beside the first's. It falls more slowly than the kernel's
        own, so that a rise and fall is not taken for a straight line.
        """
        return (self.variances / self.variances[0]).pow(0.25).clamp(min=0.2)


@dataclass(frozen=True)
class LineBasis:
    """A straight line, with mean 0 and variance 1 over the subjects."""

    moments: Tensor  # the trait's mean and sd  [2]

    @classmethod
    def of(cls, trait: Tensor) -> "LineBasis":
        return cls(torch.stack([trait.mean(), trait.std(correction=0)]))

    def at(self, trait: Tensor) -> Tensor:
        return ((trait - self.moments[0]) / self.moments[1])[None]

    def left_out(self, trait: Tensor) -> Tensor:
        return torch.zeros_like(trait)

    def scales(self) -> Tensor:
        return torch.ones_like(self.moments[:1])


@dataclass(frozen=True)
class LevelBasis:
    """Functions of a categorical trait, whose values are the positions of its levels."""

    table: Tensor  # [functions, levels]

    @classmethod
    def of(cls, trait: Tensor, centred: bool) -> "LevelBasis":
        """An indicator for each level, or else contrasts that are like a centred basis."""
        shares = trait.long().bincount().double() / len(trait)
        indicators = torch.eye(len(shares), dtype=torch.float64)
        if not centred:
            return cls(indicators)
        # Helmert's contrasts: each level against those before it.
        before = shares.cumsum(0)[:-1, None]
        table = indicators[1:] / shares - torch.ones_like(indicators).tril()[:-1] / before
        return cls(table / (table.square() @ shares).sqrt()[:, None])

    def at(self, trait: Tensor) -> Tensor:
        return self.table[:, trait.long()]

    def left_out(self, trait: Tensor) -> Tensor:
        return torch.zeros_like(trait)

    def scales(self) -> Tensor:
        return torch.ones_like(self.table[:, 0])
