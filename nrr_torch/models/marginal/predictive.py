"""Single subjects: a mean from their traits, and a residual with the learned noise's covariance.

The smooth part of the residual stands in for the subject's latent position. Given the subject's
edges it is normal, so no chain is needed.
"""

from collections.abc import Iterator
from functools import cached_property, partial
from typing import NamedTuple

import numpy as np
import torch
from scipy import special
from torch import Tensor

from nrr_torch.chains.recorder import Record
from nrr_torch.design.families import Forecast
from nrr_torch.estimates.algebra import pieces, row_pieces
from nrr_torch.kernels.protocol import Stream
from nrr_torch.models.marginal.covariance import Directions
from nrr_torch.models.marginal.expected import Coefficients, MarginalNetworks, Weights, mean_edges
from nrr_torch.models.marginal.learning import Learned
from nrr_torch.models.protocol import Draws, Model, Predictive

# Simulated errors of a subject's smooth part, from which a forecast takes its variance.
_ERRORS = 6
# A forecast's degrees of freedom, and the normals that stand for it.
_FREEDOM = 8
_COMPONENTS = 12
# A subject's noise level is set against so many subjects', and drawn towards theirs with the
# weight of so many edges.
_SAMPLED = 128
_PRIOR_EDGES = 30.0


class _Smoothed(NamedTuple):
    """Some of the fitted subjects."""

    means: Tensor  # their posterior means, before any bounds  [subjects, pairs]
    left: Tensor  # what those leave, in units, and NaN where unseen  [subjects, entries]


class _Simulated(NamedTuple):
    """Networks drawn from the learned noise, and then smoothed. Each is [subjects, entries]."""

    error: Tensor  # of the estimated smooth part
    left: Tensor  # what that estimate leaves, and NaN where unseen


class _HeldOut(NamedTuple):
    """The normal forecasts of the held-out edges, each [edges]."""

    places: Tensor  # in the flattened [subjects, pairs], in order
    mean: Tensor
    sd: Tensor


def _normal(rng: np.random.Generator, count: int, size: int) -> Tensor:
    return torch.from_numpy(rng.standard_normal((count, size), np.float32))


class MarginalPredictive(Predictive):
    def __init__(self, model: Model, record: Record, learned: Learned) -> None:
        super().__init__(model, record)
        self._learned = learned
        self._coefficients = Coefficients.of(learned)
        self._noise = learned.noise.of_subject()
        self._family = self.problem.family
        self._pairs = len(learned.unit)

    @cached_property
    def _directions(self) -> Directions:
        return self._learned.noise.directions()

    @cached_property
    def _mean_effect(self) -> Tensor:
        effects = self.record.draws["effect"]
        chains, draws = effects.shape[:2]
        total = torch.zeros(())
        for piece in pieces(draws, effects[:, 0].numel()):
            total = total + effects[:, piece].float().sum((0, 1))
        return total / (chains * draws)

    def _weights(self, functions: Tensor) -> Weights:
        return Weights.of(functions.T, self._learned.mapping, len(self._learned.term))

    def _from_traits(self, functions: Tensor) -> Tensor:
        """The posterior mean of what the traits predict, [subjects, pairs]."""
        no_error = torch.zeros(1, len(self._learned.level_noise) + 1)
        weights = self._weights(functions)
        return mean_edges(self._mean_effect[None], no_error, weights, self._coefficients)[0]

    def _to_working_scale(self, entries: Tensor) -> Tensor:
        return entries[..., : self._pairs] * self._coefficients.unit

    def _smooth(self, edges: Tensor, functions: Tensor) -> _Smoothed:
        """Subjects with these `edges`, on the working scale, and `functions` of their traits."""
        means = self._from_traits(functions)
        residuals = (edges - means) / self._learned.unit
        residuals = self._directions.entries.padded(residuals)
        smooth = self._directions.mean(residuals, self._noise)
        return _Smoothed(means + self._to_working_scale(smooth), left=residuals - smooth)

    def _smooth_fitted(self, subjects: Tensor) -> _Smoothed:
        problem = self.problem
        return self._smooth(problem.working_edges[subjects], problem.design.functions[:, subjects])

    def _posterior_means(self, edges: Tensor, functions: Tensor) -> Tensor:
        """Every edge's posterior mean. It overwrites `edges`, which are on the user's scale."""
        for piece in row_pieces(edges):
            smoothed = self._smooth(self._family.working(edges[piece]), functions[:, piece])
            edges[piece] = self._family.bounded(smoothed.means)
        return edges

    @cached_property
    def fitted(self) -> Tensor:
        return self._posterior_means(self.problem.edges(), self.problem.design.functions)

    def _simulate_like(self, subjects: _Smoothed, rng: np.random.Generator) -> _Simulated:
        """A network for each of the subjects, with the same edges unseen."""
        normal = partial(_normal, rng, len(subjects.left))
        smooth, own = self._directions.simulate(self._noise, normal)
        values = (smooth + own).where(~subjects.left.isnan(), torch.nan)
        estimated = self._directions.mean(values, self._noise)
        return _Simulated(error=smooth - estimated, left=values - estimated)

    def _mean_square(self, left: Tensor, usual: float = 1.0, prior_edges: float = 0.0) -> Tensor:
        """Each subject's mean square in own variances [subjects, 1], drawn towards the `usual`."""
        squares = (left.square() / self._noise.own)[:, : self._pairs][:, self._learned.varies]
        count = (~squares.isnan()).sum(1, keepdim=True)
        return (squares.nansum(1, keepdim=True) + prior_edges * usual) / (count + prior_edges)

    def replicates(
        self, subjects: Tensor, count: int, rng: np.random.Generator
    ) -> Iterator[Tensor]:
        """The smooth parts' errors are costly to draw, so each is a random mix of two."""
        smoothed = self._smooth_fitted(subjects)
        simulated = [self._simulate_like(smoothed, rng) for _ in range(2)]
        errors = torch.stack([draw.error for draw in simulated], 1)[..., : self._pairs]
        left = torch.stack([draw.left for draw in simulated], 1).flatten(0, 1)
        del simulated

        usual = float(self._mean_square(left).nanmean().nan_to_num(1.0))
        noise_level = (self._mean_square(smoothed.left, usual, 1.0) / usual).sqrt().clamp(min=0.1)
        own_variance = self._noise.own[: self._pairs]
        own_sd = own_variance.sqrt()
        sd = (own_variance + errors.square().mean(1)).sqrt()

        varies = self._learned.varies
        means, scale = self._family.matched(smoothed.means, sd * noise_level * self._learned.unit)
        means = means.where(varies, smoothed.means)
        scale = scale / sd * varies
        # Nearly all the time goes on these normals, and torch's are over twice as fast as NumPy's.
        generator = torch.Generator().manual_seed(int(rng.integers(2**63)))
        for _ in range(count):
            mix = _normal(rng, len(subjects), 2)[:, None]
            noise = ((mix / mix.norm(dim=2, keepdim=True)) @ errors)[:, 0]
            noise.addcmul_(torch.randn(means.shape, generator=generator), own_sd)
            yield self._family.nearest(noise.mul_(scale).add_(means))

    def _usual_mean_squares(self, rng: np.random.Generator) -> tuple[float, float]:
        """The subjects' average `_mean_square`, and that which goes with the learned noise.

        Directions that were learned from these subjects leave less of them than of new edges, so
        a subject's mean square tells only how it compares with the others'.
        """
        count = len(self.problem.cohort)
        sample = torch.linspace(0, count - 1, min(count, _SAMPLED)).round().long()
        rows = []
        for piece in pieces(len(sample), self._pairs):
            smoothed = self._smooth_fitted(sample[piece])
            real = self._mean_square(smoothed.left)
            weighted = real / self._learned.subject_variance[sample[piece], None]
            simulated = self._mean_square(self._simulate_like(smoothed, rng).left)
            rows.append(torch.cat([real, weighted, simulated], 1))
        mean_real, mean_weighted, mean_simulated = torch.cat(rows).nanmean(0).tolist()
        return mean_real, max(min(mean_weighted, mean_simulated), 1e-12)

    def _leverage(self, subjects: Tensor) -> Tensor:
        """The variance of the means' errors over that of the noise, [subjects, pairs]."""
        weights = self._weights(self.problem.design.functions[:, subjects])
        of_nuisance = weights.nuisance.square().sum(1, keepdim=True).float() / self._seen_share
        return of_nuisance + weights.effects.square().float() @ self._effect_variance

    @cached_property
    def _seen_share(self) -> Tensor:
        subjects = len(self.problem.cohort)
        return (1 - self.problem.working_edges.isnan().sum(0) / subjects).clamp(min=1 / subjects)

    @cached_property
    def _effect_variance(self) -> Tensor:
        draws = self.record.draws["effect"]
        thinned = draws[:, :: max(1, draws.shape[1] // 16)]
        return thinned.flatten(0, 1).float().var(0, correction=0)

    @cached_property
    def _held_out(self) -> _HeldOut:
        hidden = self.problem.held_out
        assert hidden is not None
        rng = np.random.default_rng([self.problem.settings.seed, *b"forecast"])
        of_subjects, of_noise = self._usual_mean_squares(rng)
        with_hidden_edges = hidden.any(1).nonzero()[:, 0]
        forecasts = []
        for piece in pieces(len(with_hidden_edges), self._pairs):
            subjects = with_hidden_edges[piece]
            smoothed = self._smooth_fitted(subjects)
            variance = self._noise.own
            for _ in range(_ERRORS):
                variance = variance + self._simulate_like(smoothed, rng).error.square() / _ERRORS
            noise_level = self._mean_square(smoothed.left, of_subjects, _PRIOR_EDGES) / of_noise
            variance = variance[:, : self._pairs] * (noise_level + self._leverage(subjects))
            sd = variance.sqrt() * self._learned.unit
            forecasts.append(torch.stack([smoothed.means, sd])[:, hidden[subjects]])
        mean, sd = torch.cat(forecasts, 1).double()
        return _HeldOut(hidden.flatten().nonzero()[:, 0], mean, sd)

    def forecast(self, subject: Tensor, pair: Tensor) -> Forecast:
        """An estimated variance makes it Student's t, which is taken as a mixture of normals."""
        held_out = self._held_out
        asked = torch.searchsorted(held_out.places, subject * self._pairs + pair)
        quantiles = (np.arange(_COMPONENTS) + 0.5) / _COMPONENTS
        scales = torch.from_numpy(_FREEDOM / special.chdtri(_FREEDOM, quantiles)).sqrt()[:, None]
        means = held_out.mean[asked].expand(_COMPONENTS, -1)
        return Forecast(*self._family.matched(means, held_out.sd[asked] * scales))

    def to_module(self, draws: Draws) -> MarginalNetworks:
        return MarginalNetworks(self.problem, self._learned, draws)

    def simulate(self, draws: Draws, functions: Tensor, rng: Stream) -> Tensor:
        subjects = functions.shape[1]
        smooth, own = self._directions.simulate(self._noise, partial(rng.normal, subjects))
        noise_level = self._learned.subject_variance.nanmean().sqrt()
        residuals = self._to_working_scale(smooth + own) * noise_level
        weights = self._weights(functions)
        means = mean_edges(draws["effect"], draws["level"], weights, self._coefficients)
        return self._family.nearest(means + residuals)

    def embed(
        self, draws: Draws, edges: Tensor, functions: Tensor, sweeps: int, seed: int
    ) -> Tensor:
        """It is exact, and so needs neither the draws nor any sweeps."""
        return self._posterior_means(edges.clone(), functions)
