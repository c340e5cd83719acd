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

# Of the conjugate gradients.
_MOST_STEPS = 40
_TOLERANCE = 0.01


class Variances(NamedTuple):
    """The sizes of the three parts. Any first axes are those of a batch of networks."""

    factors: Tensor  # [..., factors]
    bands: Tensor  # beyond the entries' own  [..., bands]
    own: Tensor  # [..., entries], or [..., 1] for white noise


class Smooth(NamedTuple):
    """The smooth part, as the coefficients of its directions."""

    scores: Tensor  # [..., factors]
    coordinates: Tensor  # [..., coordinates]


class Directions:
    """The factors and the spectrum, with what is worked out once from them.

    Attributes:
        members: 1 where a band has a coordinate  [bands, coordinates]
        counts: of each band's coordinates  [bands]
        head: the factors' coordinates  [factors, coordinates]
        tail: what those leave of the factors  [factors, entries]
        grams: the factors' inner products, in each band and then the tail  [bands + 1, F, F]
    """

    def __init__(self, basis: Tensor, band: Tensor, loadings: Tensor, bands: int) -> None:
        sides, regions, _ = basis.shape
        self.entries = Entries(regions, sides == 2, basis.device)
        self.spectrum = Spectrum(self.entries, basis, len(band) // (sides * regions))
        numbers = torch.arange(bands, device=band.device)
        self.members = ((band == numbers[:, None]) & (self.spectrum.weight > 0)).float()
        self.counts = self.members.sum(1)
        self.head = self.spectrum.project(loadings)
        self.tail = loadings - self.spectrum.expand(self.head)
        in_bands = [self.head * in_band @ self.head.T for in_band in self.members]
        self.grams = torch.stack([*in_bands, self.tail @ self.tail.T])

    def expand(self, smooth: Smooth) -> Tensor:
        """A smooth part's entries, [..., entries]."""
        values = self.spectrum.expand(smooth.coordinates + smooth.scores @ self.head)
        return values.add_(smooth.scores @ self.tail)

    def scores(self, values: Tensor, white: Variances) -> Smooth:
        """The factors' mean scores given some networks, and the coordinates of what they leave.

        The bands are integrated out, and the own variances must be `white`.
        """
        coordinates = self.spectrum.project(values)
        band_precision = 1 / (white.bands + white.own)
        precision = torch.tensordot(band_precision, self.grams[:-1], 1)
        precision = precision + self.grams[-1] / white.own[..., None]
        root = cholesky(precision + torch.diag_embed(1 / white.factors))

        linear = (coordinates * (band_precision @ self.members)) @ self.head.T
        linear += values @ self.tail.T / white.own
        half_solved = torch.linalg.solve_triangular(root, linear[..., None], upper=False)
        scores = torch.linalg.solve_triangular(root.mT, half_solved, upper=True)[..., 0]
        return Smooth(scores, coordinates.sub_(scores @ self.head))

    def shrink(
        self, coordinates: Tensor, signal: Tensor, noise: Tensor, normal: Tensor | None = None
    ) -> Tensor:
        """The signal in coordinates that are signal + noise, with these variances in each band.

        It is the conditional mean, or a draw if standard `normal`s are given.
        """
        share = signal / (signal + noise)
        mean = coordinates * (share @ self.members)
        if normal is None:
            return mean
        return mean.addcmul_((share * noise).sqrt() @ self.members, normal)

    def _mean_under_white(self, values: Tensor, white: Variances) -> Tensor:
        scores, rest = self.scores(values, white)
        return self.expand(Smooth(scores, self.shrink(rest, white.bands, white.own)))

    def mean(self, values: Tensor, variances: Variances) -> Tensor:
        """The smooth part's conditional mean, for networks [..., entries] with NaN where unseen.

        Let S give that mean under white noise at the floor, and let b be the entries' noise beyond
        the floor. Then the mean is S (y - b), and b solves (I - S + floor / (own - floor)) b =
        (I - S) y. An unseen entry's own variance is infinite.
        """
        floor = variances.own.amin(-1, keepdim=True) * 0.99
        white = variances._replace(own=floor)
        penalty = (floor / (variances.own - floor)) * ~values.isnan()
        values = values.nan_to_num()

        shares = (white.bands / (white.bands + floor)) @ self.members
        mean_of_diagonal = 1 - (shares.sum(-1, keepdim=True) / values.shape[-1])  # of I - S
        beyond_floor = _conjugate_gradients(
            times=lambda b: b * (1 + penalty) - self._mean_under_white(b, white),
            target=values - self._mean_under_white(values, white),
            diagonal=penalty + mean_of_diagonal,
        )
        return self._mean_under_white(values - beyond_floor, white)

    def solve(self, values: Tensor, variances: Variances) -> Tensor:
        """The inverse of the covariance, times networks [..., entries]."""
        return (values - self.mean(values, variances)) / variances.own

    def simulate(
        self, variances: Variances, normal: Callable[[int], Tensor]
    ) -> tuple[Tensor, Tensor]:
        """A smooth part and own noise. `normal` draws the batch, with a last axis of this size."""
        scores = normal(len(self.head)) * variances.factors.sqrt()
        coordinates = normal(self.members.shape[1]) * (variances.bands.sqrt() @ self.members)
        own = normal(self.tail.shape[1]) * variances.own.sqrt()
        return self.expand(Smooth(scores, coordinates)), own


def _conjugate_gradients(
    times: Callable[[Tensor], Tensor], target: Tensor, diagonal: Tensor
) -> Tensor:
    """The x for which times(x) = target, in a batch, preconditioned by the matrices' `diagonal`."""

    def dot(first: Tensor, second: Tensor) -> Tensor:
        return (first * second).sum(-1, keepdim=True).clamp(min=1e-30)

    solution = torch.zeros_like(target)
    residual = target
    direction = residual / diagonal
    error = dot(residual, direction)
    small_enough = _TOLERANCE**2 * error + 1e-30
    for _ in range(_MOST_STEPS):
        change = times(direction)
        step = error / dot(direction, change)
        solution.addcmul_(step, direction)
        residual = residual.addcmul(step, change, value=-1)
        preconditioned = residual / diagonal
        error_before = error
        error = dot(residual, preconditioned)
        if (error <= small_enough).all():
            break
        direction = preconditioned.addcmul_(error / error_before, direction)
    return solution
