"""The effects' posterior mean without sampling, for work that needs hundreds of fits.

It has the sampler's prior for the dense effect, and treats the factors, the bands and the tail as
independent. Its sparse effect has one inclusion probability for all edges. It has no confined
effect, and gives no uncertainty.
"""

import torch
from torch import Tensor

from nrr_torch.models.marginal.covariance import Variances
from nrr_torch.models.marginal.noise import Noise
from nrr_torch.models.marginal.ratios import RatioPrior

# The grid of the sparse effect's prior: the share of the edges, and the slab's variance over the
# noise's. As in the sampler, a fainter slab could not be told from the dense effect.
_INCLUSIONS = (1e-6, 3e-4, 1e-3, 3e-3, 1e-2)
_SLAB_VARIANCES = (9.0, 36.0)


class MeanEffects:
    """Shrinks estimates [effects, entries] that have this noise. `varies` is bool [entries]."""

    def __init__(self, noise: Noise, varies: Tensor) -> None:
        self._noise = noise
        self._varies = varies
        self.directions = noise.directions()
        self._loadings = noise.loadings[:-1]  # without the mean edge's, which is not orthogonal
        self._bands = len(self.directions.counts)
        no_bends = varies.new_zeros(len(noise.factors) - 1)
        self._prior = RatioPrior(
            noise.bands[0], self.directions.counts, len(noise.loadings), no_bends
        )

    def __call__(self, estimates: Tensor) -> Tensor:
        """The posterior mean of the sparse and the dense effect together."""
        _, shares = self._dense(estimates)
        sparse = self._sparse(estimates, shares)
        dense, _ = self._dense(estimates - sparse)
        return (sparse + dense) * self._varies

    def _dense(self, estimates: Tensor) -> tuple[Tensor, Tensor]:
        """The dense effect's mean, and the shares that it keeps, [effects, bands + factors]."""
        spectrum = self.directions.spectrum
        members = self.directions.members
        scores = estimates @ self._loadings.T
        rest = estimates - scores @ self._loadings
        coordinates = spectrum.project(rest)
        tail = rest - spectrum.expand(coordinates)

        shares = self._shares(scores, coordinates)
        of_bands = shares[:, : self._bands]
        of_factors = shares[:, self._bands : -1]
        mean = (of_factors * scores) @ self._loadings
        mean += spectrum.expand((of_bands @ members) * coordinates)
        # The lowest band holds the coordinates that are as quiet as the tail.
        return mean + of_bands[:, :1] * tail, shares

    def _shares(self, scores: Tensor, coordinates: Tensor) -> Tensor:
        in_bands = coordinates.square() @ self.directions.members.T / self._noise.bands[1:]
        in_factors = scores.square() / self._noise.factors[1:, :-1]
        squares = torch.cat([in_bands, in_factors], 1)[..., None]
        counts = torch.cat([self.directions.counts, torch.ones_like(scores[0])])[:, None]
        ratios = self._prior.ratios
        deviance = squares / (1 + ratios) + counts * ratios.log1p()
        # The mean edge's factor is left to its prior.
        deviance = torch.nn.functional.pad(deviance, (0, 0, 0, 1))
        return self._prior.mean_shares(deviance / -2)

    def _sparse(self, estimates: Tensor, shares: Tensor) -> Tensor:
        """The sparse effect's mean, from what all the other entries fail to predict of each."""
        noise = self._noise.variances(slice(1, None))
        gain = 1 / (1 - shares)  # the variance of effect and noise together, over the noise's
        own = noise.own * gain[:, :1]
        bands = self._noise.bands[1:] * gain[:, : self._bands] - own.mean(1, keepdim=True)
        with_dense = Variances(noise.factors * gain[:, self._bands :], bands.clamp(min=0), own)

        # An entry's leave-one-out residual is (precision @ y) over the precision's diagonal,
        # which is spread ** 2 / own.
        scaled = (self.directions.solve(estimates, with_dense) * own.sqrt())[:, self._varies]
        spread = scaled.square().mean(1, keepdim=True).sqrt().clamp(min=1e-10)
        spread = scaled.clamp(-3 * spread, 3 * spread).square().mean(1, keepdim=True).sqrt()
        spread = spread.clamp(min=0.1)
        sparse = torch.zeros_like(estimates)
        sparse[:, self._varies] = _spike_and_slab_mean(scaled / spread)
        return sparse * own.sqrt() / spread


def _spike_and_slab_mean(z: Tensor) -> Tensor:
    """The posterior mean of what standard normal noise hides in z [effects, entries]."""
    log_evidence = []
    means = []
    for variance in _SLAB_VARIANCES:
        kept = variance / (1 + variance)
        log_bayes_factor = (kept * z.square() - torch.tensor(variance).log1p()) / 2
        for inclusion in _INCLUSIONS:
            log_odds = log_bayes_factor + torch.tensor(inclusion).logit()
            of_entries = torch.nn.functional.softplus(log_odds) - inclusion
            log_evidence.append(of_entries.sum(1, keepdim=True))
            means.append(log_odds.sigmoid() * kept * z)
    return (torch.stack(log_evidence).softmax(0) * torch.stack(means)).sum(0)
