"""A trait's basis: a few functions of it, whose weighted sum is its effect on an edge.

Every basis, `SplineBasis` too, is built by `of` from the subjects' values, and then has:

- `at(values)`: the functions at some values of the trait, [functions, points].
- `left_out(values)`: the prior variance there that the functions miss, [points].
- `scales()`: each function's prior sd beside the first's, [functions].

All are in float64. The fields' names are their keys in saved runs.
"""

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
# A centred basis keeps the functions with this share of the first one's variance, within limits.
_LEAST_SHARE = 0.01
_FEWEST_FUNCTIONS = 3
_MOST_FUNCTIONS = 8


def default_kappa(trait: Tensor) -> float:
    """A decay that follows the trait's spread, so that the trait's unit does not matter."""
    return _DEFAULT_DECAY / float(trait.var())


def _kernel(first: Tensor, second: Tensor, kappa: float) -> Tensor:
    """The process's correlation exp(-kappa (x - x')^2), [first, second]."""
    return torch.exp(-kappa * (first[:, None] - second).square())


def _some_knots(values: Tensor) -> Tensor:
    """Some of these sorted values: half spread evenly by rank, and half by size, for the tails."""
    shares = torch.linspace(0, 1, _MOST_KNOTS // 2, dtype=values.dtype)
    by_size = torch.searchsorted(values[:-1], values[0].lerp(values[-1], shares))
    by_rank = (shares * (len(values) - 1)).round().long()
    return values[torch.cat([by_size, by_rank])]


@dataclass(frozen=True)
class Basis:
    """A Gaussian process as its kernel's eigenfunctions, which are orthogonal over the subjects.

    With standard normal weights, their sum is a draw of the process. The kernel matrix is singular
    for close traits, so it is never inverted. Weighting the distinct values by their counts makes
    B'DB diagonal, and the paper's Kronecker precision I + G'G (x) B'DB falls into one small block
    for each function.
    """

    knots: Tensor  # the distinct trait values, or some of them  [knots]
    projection: Tensor  # from correlations with the knots to the functions  [functions, knots]
    kappa: float

    @classmethod
    def of(cls, trait: Tensor, kappa: float) -> "Basis":
        """From the subjects' values [subjects].

        With counts D and kernel K at the knots, let D^1/2 K D^1/2 = U L U'. The functions at x are
        then L^-1/2 U' D^1/2 K(knots, x).
        """
        knots, counts = trait.unique(return_counts=True)
        if len(knots) > _MOST_KNOTS:
            coarse = Basis.of(_some_knots(knots), kappa)
            # Its functions are orthogonal over its own knots, and are turned to be so over all.
            rotation = torch.linalg.svd(coarse.at(trait), full_matrices=False).U
            return cls(coarse.knots, rotation.T @ coarse.projection, kappa)

        root_counts = counts.double().sqrt()
        weighted_kernel = root_counts[:, None] * _kernel(knots, knots, kappa) * root_counts
        eigenvalues, eigenvectors = torch.linalg.eigh(weighted_kernel)
        largest_first = (eigenvalues > _NEGLIGIBLE * eigenvalues[-1]).nonzero()[:, 0].flip(0)
        # An eigenvector's sign is arbitrary, so each function is made positive at the last knot.
        signs = torch.where(eigenvectors[-1, largest_first] < 0, -1, 1)
        eigenvectors = eigenvectors[:, largest_first] * signs
        projection = root_counts[:, None] * eigenvectors / eigenvalues[largest_first].sqrt()
        return cls(knots, projection.T.contiguous(), kappa)

    def at(self, trait: Tensor) -> Tensor:
        """The functions at some values of the trait, [functions, points]."""
        return self.projection @ _kernel(self.knots, trait, self.kappa)

    def left_out(self, trait: Tensor) -> Tensor:
        """The variance that the functions miss, [points]: none at the data, all of it far away."""
        return (1 - self.at(trait).square().sum(0)).clamp(min=0)

    def scales(self) -> Tensor:
        """Each function's prior sd, [functions]."""
        return torch.ones_like(self.projection[:, 0])


@dataclass(frozen=True)
class CentredBasis(Basis):
    """The leading functions of the Gaussian process less its mean over the subjects.

    Over the subjects, each has mean 0 and variance 1, and they are uncorrelated. The first is close
    to the trait itself. The plain functions are those of `Basis`.
    """

    centre: Tensor  # the plain functions' mean over the subjects  [plain functions]
    rotation: Tensor  # [functions, plain functions]
    variances: Tensor  # the process's variance along each function  [functions]

    @classmethod
    def of(cls, trait: Tensor, kappa: float) -> "CentredBasis":
        """The principal components of the plain functions, over the subjects' values."""
        plain = Basis.of(trait, kappa)
        values = plain.at(trait)
        centre = values.mean(1)
        svd = torch.linalg.svd(values - centre[:, None], full_matrices=False)
        variances = svd.S.square() / len(trait)
        if variances[0] < _NEGLIGIBLE:
            raise NrrError(f"With kappa = {kappa:g} no curve can bend or slope. Leave kappa out.")

        shares = variances / variances[0]
        substantial = int((shares > _LEAST_SHARE).sum())
        wanted = min(max(substantial, _FEWEST_FUNCTIONS), _MOST_FUNCTIONS)
        available = min(int((shares > _NEGLIGIBLE).sum()), len(plain.knots) - 1)
        count = min(wanted, available)

        variances = variances[:count]
        rotation = (svd.U[:, :count] / variances.sqrt()).T
        at_last_knot = rotation @ (plain.at(plain.knots[-1:]) - centre[:, None])
        return cls(
            knots=plain.knots,
            projection=plain.projection,
            kappa=kappa,
            centre=centre,
            rotation=rotation * at_last_knot.sign(),
            variances=variances,
        )

    def first(self, count: int) -> "CentredBasis":
        """The basis of only the first `count` functions."""
        return replace(self, rotation=self.rotation[:count], variances=self.variances[:count])

    def _centred_plain(self, trait: Tensor) -> Tensor:
        return super().at(trait) - self.centre[:, None]

    def at(self, trait: Tensor) -> Tensor:
        return self.rotation @ self._centred_plain(trait)

    def left_out(self, trait: Tensor) -> Tensor:
        """What is missed beyond the most that any subject misses, in first-function variances."""
        excess = self._missed_variance(trait) - self._missed_variance(self.knots).max()
        return excess.clamp(min=0) / self.variances[0]

    def _missed_variance(self, trait: Tensor) -> Tensor:
        """The centred process's variance at some points, less what the functions carry of it."""
        centred = self._centred_plain(trait)
        beyond_plain = 1 - (centred + self.centre[:, None]).square().sum(0)
        of_process = beyond_plain + centred.square().sum(0)
        return of_process - self.variances @ self.at(trait).square()

    def scales(self) -> Tensor:
        """Each function's prior sd beside the first's, [functions].

        It falls more slowly than the kernel's own, so that a rise and fall is not taken for a
        straight line.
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
        mean, sd = self.moments
        return ((trait - mean) / sd)[None]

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
        """An indicator for each level, or if `centred`, contrasts with mean 0 and variance 1."""
        shares = trait.long().bincount().double() / len(trait)
        indicators = torch.eye(len(shares), dtype=torch.float64)
        if not centred:
            return cls(indicators)
        # Helmert's contrasts: each level against those before it.
        is_earlier = torch.ones_like(indicators).tril()[:-1]
        earlier_share = shares.cumsum(0)[:-1, None]
        contrasts = indicators[1:] / shares - is_earlier / earlier_share
        sd = (contrasts.square() @ shares).sqrt()
        return cls(contrasts / sd[:, None])

    def at(self, trait: Tensor) -> Tensor:
        return self.table[:, trait.long()]

    def left_out(self, trait: Tensor) -> Tensor:
        return torch.zeros_like(trait)

    def scales(self) -> Tensor:
        return torch.ones_like(self.table[:, 0])
