"""Networks with a covariance of the learned form: factors + bands of the spectrum + own variances.

The first two are the smooth part, which edges share. Given white noise in place of the own
variances, the smooth part's conditional is exact and costs two transforms. Everything else is
built on that: what an entry has beyond the least own variance, its `floor`, is a further term.
"""

from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor

from nrr_torch.kernels.reference import cholesky
from nrr_torch.models.marginal.spectrum import Entries, Spectrum

_STEPS, _TOLERANCE = 40, 0.01


class Variances(NamedTuple):
    """Any first axes are those of a batch of networks."""

    factors: Tensor  # [..., factors]
    bands: Tensor  # beyond the entries' own  [..., bands]
    own: Tensor  # [..., entries], or [..., 1] for white noise


class Smooth(NamedTuple):
    """The smooth part, as the coefficients of its directions."""

    scores: Tensor  # [..., factors]
    coordinates: Tensor  # [..., coordinates]


class Directions:
    """The factors and the spectrum, with what is worked out once from them."""

    def __init__(self, basis: Tensor, band: Tensor, loadings: Tensor, bands: int) -> None:
        sides, regions, _ = basis.shape
        self.entries = Entries(regions, sides == 2, basis.device)
        self.spectrum = Spectrum(self.entries, basis, len(band) // (sides * regions))
        numbers = torch.arange(bands, device=band.device)
        self.members = ((band == numbers[:, None]) & (self.spectrum.weight > 0)).float()
        self.counts = self.members.sum(1)
        self.head = self.spectrum.project(loadings)  # [factors, coordinates]
        self.tail = loadings - self.spectrum.expand(self.head)  # [factors, entries]
        in_bands = [self.head * x @ self.head.T for x in self.members]
        # The factors' inner products, within each band and then the tail.
        self.grams = torch.stack([*in_bands, self.tail @ self.tail.T])

    def expand(self, smooth: Smooth) -> Tensor:
        """[..., entries]"""
        values = self.spectrum.expand(smooth.coordinates + smooth.scores @ self.head)
        return values.add_(smooth.scores @ self.tail)

    def scores(self, values: Tensor, white: Variances) -> Smooth:
        """The factors' mean scores given some networks, with the bands integrated out, and the
        coordinates of what they leave.
        """
        coordinates, inverse = self.spectrum.project(values), 1 / (white.bands + white.own)
        precision = torch.tensordot(inverse, self.grams[:-1], 1)
        precision = precision + self.grams[-1] / white.own[..., None]
        factor = cholesky(precision + torch.diag_embed(1 / white.factors))
        linear = (coordinates * (inverse @ self.members)) @ self.head.T
        linear += values @ self.tail.T / white.own
        half = torch.linalg.solve_triangular(factor, linear[..., None], upper=False)
        scores = torch.linalg.solve_triangular(factor.mT, half, upper=True)[..., 0]
        return Smooth(scores, coordinates.sub_(scores @ self.head))

    def shrink(
        self, coordinates: Tensor, signal: Tensor, noise: Tensor, normal: Tensor | None = None
    ) -> Tensor:
        """The signal in coordinates that are signal + noise, with these variances in each band."""
        share = signal / (signal + noise)
        mean = coordinates * (share @ self.members)
        return (
            mean if normal is None else mean.addcmul_((share * noise).sqrt() @ self.members, normal)
        )

    def _smoothed(self, values: Tensor, white: Variances) -> Tensor:
        scores, rest = self.scores(values, white)
        return self.expand(Smooth(scores, self.shrink(rest, white.bands, white.own)))

    def mean(self, values: Tensor, variances: Variances) -> Tensor:
        """The smooth part's conditional mean, for networks [..., entries] with NaN where unseen."""
        floor = variances.own.amin(-1, keepdim=True) * 0.99
        white, unseen = variances._replace(own=floor), values.isnan()
        values, penalty = values.nan_to_num(), (floor / (variances.own - floor)) * ~unseen
        shares = (white.bands / (white.bands + floor)) @ self.members
        kept = 1 - (shares.sum(-1, keepdim=True) / values.shape[-1])
        beyond = _conjugate_gradients(
            lambda x: x * (1 + penalty) - self._smoothed(x, white),
            values - self._smoothed(values, white),
            penalty + kept,
        )
        return self._smoothed(values - beyond, white)

    def simulate(
        self, variances: Variances, normal: Callable[[int], Tensor]
    ) -> tuple[Tensor, Tensor]:
        """A smooth part and own noise. `normal` draws the batch, with a last axis of this size."""
        scores = normal(len(self.head)) * variances.factors.sqrt()
        coordinates = normal(self.members.shape[1]) * (variances.bands.sqrt() @ self.members)
        own = normal(self.tail.shape[1]) * variances.own.sqrt()
        return self.expand(Smooth(scores, coordinates)), own


def _conjugate_gradients(
    times: Callable[[Tensor], Tensor], side: Tensor, diagonal: Tensor
) -> Tensor:
    """Solve a batch of systems, each to a hundredth of its first residual."""

    def dot(first: Tensor, second: Tensor) -> Tensor:
        return (first * second).sum(-1, keepdim=True).clamp(min=1e-30)

    solution, direction = torch.zeros_like(side), side / diagonal
    size = first = dot(side, direction)
    for _ in range(_STEPS):
        moved = times(direction)
        step = size / dot(direction, moved)
        solution, side = solution.addcmul_(step, direction), side.addcmul(step, moved, value=-1)
        before, size = size, dot(side, scaled := side / diagonal)
        if (size <= _TOLERANCE**2 * first + 1e-30).all():
            break
        direction = scaled.addcmul_(size / before, direction)
    return solution
