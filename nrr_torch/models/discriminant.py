"""The marginal model turned round: the weights with which a network tells of the traits.

If a network is normal with mean B'x and covariance S, all that it says of x is in the scores
B S^-1 network. So the weights are the noise's precision times the effects (Haufe et al. 2014).
They need only a regression, and so serve a fit of any model.
"""

from typing import NamedTuple

from torch import Tensor

from nrr_torch.estimates.generalised import Regression
from nrr_torch.models.marginal.closed_form import MeanEffects
from nrr_torch.models.marginal.noise import learn_noise
from nrr_torch.models.marginal.spectrum import Entries

# A fit has fewer, since each slows its sweeps. Structural networks predict better with these.
_MOST_FACTORS = 30
# White noise that is added before the covariance is inverted, over the edges' mean own variance. As
# in ridge regression, it keeps errors in the quietest directions from being magnified.
_RIDGE = 2.0


class Discriminant(NamedTuple):
    """Both are in the units of the `Estimates`, [effects, pairs]."""

    effects: Tensor  # their posterior mean
    weights: Tensor


def discriminant(regression: Regression, regions: int, directed: bool) -> Discriminant:
    """The effects of a regression's terms, and the precision of one subject's noise times them."""
    entries = Entries(regions, directed)
    estimates = regression.estimates(padding=regions)
    noise = learn_noise(regression, estimates, entries, _MOST_FACTORS)
    mean_effects = MeanEffects(noise, entries.padded(regression.varies))
    effects = mean_effects(estimates.coefficients)
    variances = noise.of_subject()
    padded = variances._replace(own=variances.own + _RIDGE * variances.own.mean())
    weights = mean_effects.directions.solve(effects, padded)
    return Discriminant(
        effects[:, : entries.pairs], weights[:, : entries.pairs] * regression.varies
    )
