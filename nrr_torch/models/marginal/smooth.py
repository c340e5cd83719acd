"""The update of the smooth parts of y, and of the ratios that give their size.

The first part is on every edge: it is the sum of the noise's smooth part and the dense effect's.
A confined effect has a second, which shows only on its active edges. Channel k sees the sum of
the parts up to k, with white noise. The parts' conditional is then normal, with one small
precision matrix for each band.

Shapes leave out the first two axes, [chains, effects].
"""

from typing import NamedTuple

import torch
from torch import Tensor

from nrr_torch.estimates.algebra import product
from nrr_torch.kernels.protocol import Stream
from nrr_torch.kernels.reference import cholesky
from nrr_torch.models.marginal.covariance import Smooth
from nrr_torch.models.marginal.noise import Noise
from nrr_torch.models.marginal.ratios import RatioPrior

# It stands for none, in a channel that an effect does not have.
_LEAST_PRECISION = 1e-9


class Channels(NamedTuple):
    """What is seen of the smooth parts."""

    values: Tensor  # [channels, entries]
    precision: Tensor  # 0 for a channel that an effect does not have  [channels, 1]


class _Likelihood(NamedTuple):
    """Of the parts x of any one entry or coordinate: exp(linear' x - x' precision x / 2)."""

    precision: Tensor  # [parts, parts]
    linear: Tensor  # [parts, entries]
    projected: Tensor  # the same in coordinates  [parts, coordinates]


class _Conditional(NamedTuple):
    """Of the parts' coordinates, given the factors' scores. Each is [bands, parts, parts]."""

    prior: Tensor  # their prior precision
    root: Tensor  # the Cholesky factor of their posterior precision
    inverse_root: Tensor


def overrelaxed(standardised: Tensor, persistence: Tensor | float, normal: Tensor) -> Tensor:
    """Adler's (1981) step for a standard normal: to the far side of its mean.

    A persistence of 0 is a fresh draw. Near 1, two tightly coupled blocks keep moving the same way
    from sweep to sweep, where fresh draws would make a random walk.
    """
    return normal.mul_((1 - persistence**2) ** 0.5).sub_(standardised * persistence)


class SmoothParts:
    """The constants of the update.

    Attributes:
        factors, shared, bands: the effects' rows of those of `Noise`
    """

    def __init__(self, noise: Noise, bend: Tensor, parts: int) -> None:
        directions = noise.directions()
        self.directions = directions
        self.factors, self.shared, own = noise.variances(slice(1, None))
        self.bands = noise.bands[1:]
        self.ratio_prior = RatioPrior(noise.bands[0], directions.counts, len(noise.loadings), bend)
        self._identity = torch.eye(parts, device=own.device)
        self._in_channel = torch.ones_like(self._identity).tril()  # [channels, parts]
        self._has_noise = self._identity[:, :1]
        # A band that is hardly above the white noise is not coupled to it, and is drawn afresh.
        self._coupling = (1 - (own.amin(1, keepdim=True) / self.bands).sqrt()).clamp(min=0)

    def split(self, ratios: Tensor) -> tuple[Tensor, ...]:
        """The ratios of the bands, and those of the factors."""
        return ratios.split([self.bands.shape[1], self.factors.shape[1]], -1)

    def in_channels(self, parts: Smooth) -> Tensor:
        """The sum of the parts that each channel sees, [channels, entries]."""
        sums = Smooth(self._in_channel @ parts.scores, self._in_channel @ parts.coordinates)
        return self.directions.expand(sums)

    def draw(
        self, old: Smooth, ratios: Tensor, seen: Channels, persistence: float, rng: Stream
    ) -> tuple[Smooth, Tensor]:
        """The parts and their `ratios` [parts, bands + factors].

        The scores, and then the ratios, are drawn with the coordinates integrated out. Meanwhile
        the coordinates are held as standard normals, which are independent of both.
        """
        likelihood = self._likelihood(seen)
        before = self._conditional(likelihood, ratios)
        left = self._left_by(old.scores, likelihood)
        standardised = self._by_band(before.root.mT, old.coordinates)
        standardised -= self._by_band(before.inverse_root, left)

        scores = self._draw_scores(old.scores, ratios, likelihood, before, persistence, rng)
        left = self._left_by(scores, likelihood)
        for part in range(len(self._identity)):
            ratios = self._draw_ratios(part, ratios, scores, left, likelihood, rng)

        after = self._conditional(likelihood, ratios)
        by_coordinate = (persistence * self._coupling @ self.directions.members)[:, None]
        normal = rng.normal(*standardised.shape[1:])
        standardised = overrelaxed(standardised, by_coordinate, normal)
        standardised += self._by_band(after.inverse_root, left)
        coordinates = self._by_band(after.inverse_root.mT, standardised)
        return Smooth(scores, coordinates), ratios

    def _likelihood(self, seen: Channels) -> _Likelihood:
        precision = self._in_channel.T @ (self._in_channel * seen.precision)
        linear = self._in_channel.T @ (seen.values * seen.precision)
        return _Likelihood(precision, linear, self.directions.spectrum.project(linear))

    def _left_by(self, scores: Tensor, likelihood: _Likelihood) -> Tensor:
        """The coordinates' linear term, once the factors are taken out."""
        return likelihood.projected - likelihood.precision @ scores @ self.directions.head

    def _band_variances(self, ratios: Tensor) -> Tensor:
        """The prior variance of each part's coordinates, [parts, bands]."""
        band_ratios, _ = self.split(ratios)
        return self._has_noise * self.shared[:, None] + band_ratios * self.bands[:, None]

    def _conditional(self, likelihood: _Likelihood, ratios: Tensor) -> _Conditional:
        prior = torch.diag_embed(1 / self._band_variances(ratios).mT)
        root = cholesky(likelihood.precision[:, :, None] + prior)
        inverse = torch.linalg.solve_triangular(root, self._identity.expand_as(root), upper=False)
        return _Conditional(prior, root, inverse)

    def _by_band(self, matrices: Tensor, coordinates: Tensor) -> Tensor:
        """Each coordinate's parts, times the matrix of its band."""
        by_coordinate = product(matrices.movedim(2, -1).contiguous(), self.directions.members)
        first, *others = by_coordinate.mul_(coordinates[:, :, None]).unbind(3)
        return sum(others, first)

    def _draw_scores(
        self,
        old: Tensor,
        ratios: Tensor,
        likelihood: _Likelihood,
        bands: _Conditional,
        persistence: float,
        rng: Stream,
    ) -> Tensor:
        """The scores [parts, factors], with each band integrated out by Woodbury's identity."""
        directions = self.directions
        gain = bands.prior @ bands.inverse_root.mT @ bands.inverse_root
        in_bands = bands.prior - gain @ bands.prior
        # For a part that no channel sees, that is 0 but for rounding, which may be negative and
        # outweigh a wide prior.
        in_bands *= likelihood.precision[:, :, None] != 0
        weights = torch.cat([in_bands, likelihood.precision[:, :, None]], 2)
        precision = torch.einsum("...bkl,bfg->...kflg", weights, directions.grams)
        _, factor_ratios = self.split(ratios)
        prior = 1 / (self.factors[:, None] * (self._has_noise + factor_ratios))
        root = cholesky(precision.flatten(4).flatten(2, 3) + torch.diag_embed(prior.flatten(2)))

        linear = self._by_band(gain, likelihood.projected) @ directions.head.T
        linear += likelihood.linear @ directions.tail.T
        centre = torch.linalg.solve_triangular(root, linear.flatten(2)[..., None], upper=False)
        standardised = root.mT @ old.flatten(2)[..., None] - centre
        standardised = overrelaxed(standardised, persistence, rng.normal(*centre.shape[1:]))
        scores = torch.linalg.solve_triangular(root.mT, centre + standardised, upper=True)
        return scores.reshape(old.shape)

    def _draw_ratios(
        self,
        part: int,
        ratios: Tensor,
        scores: Tensor,
        left: Tensor,
        likelihood: _Likelihood,
        rng: Stream,
    ) -> Tensor:
        """All the ratios, with those of one part drawn afresh."""
        grid = self.ratio_prior.ratios
        precision, linear = self._likelihood_of_part(part, ratios, left, likelihood)
        # The part's coordinates are now seen once, with this white variance.
        white = 1 / precision.clamp(min=_LEAST_PRECISION)
        has_noise = float(part == 0)

        squares = (linear.square() @ self.directions.members.T) * white.square()
        variance = (white + has_noise * self.shared)[..., None] + self.bands[..., None] * grid
        counts = self.directions.counts[:, None]
        band_deviance = squares[..., None] / variance + counts * variance.log()

        squares = (scores[:, :, part].square() / self.factors)[..., None]
        factor_deviance = squares / (has_noise + grid) + (has_noise + grid).log()

        drawn = self.ratio_prior.draw(torch.cat([band_deviance, factor_deviance], 2) / -2, rng)
        return torch.cat([ratios[:, :, :part], drawn[:, :, None], ratios[:, :, part + 1 :]], 2)

    def _likelihood_of_part(
        self, part: int, ratios: Tensor, left: Tensor, likelihood: _Likelihood
    ) -> tuple[Tensor, Tensor]:
        """One part's precision by band and linear term by coordinate, the other integrated out."""
        precision = likelihood.precision[:, :, part, part, None]
        linear = left[:, :, part]
        if len(self._identity) == 1:
            return precision, linear
        other = 1 - part
        coupling = likelihood.precision[:, :, part, other, None]
        prior_of_other = 1 / self._band_variances(ratios)[:, :, other]
        gain = coupling / (likelihood.precision[:, :, other, other, None] + prior_of_other)
        precision = precision - gain * coupling
        linear = linear - (gain @ self.directions.members) * left[:, :, other]
        return precision, linear
