"""The marginal model turned round: the weights with which a network tells of the traits.

If a network is normal with mean B'x and covariance S, all that it says of x is in the scores
B S^-1 network. So the weights are the noise's precision times the effects (Haufe et al. 2014).
They need only a regression, and so serve a fit of any model.
"""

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


class Discriminant:
    """The noise of a regression's estimates, from which their weights follow.

    Attributes:
        estimates: the regression's
    """

    def __init__(self, regression: Regression, regions: int, directed: bool) -> None:
        self._entries = Entries(regions, directed, regression.device)
        self._varies = regression.varies
        padded = regression.estimates(padding=regions)
        self.estimates = padded.unpadded()
        self._noise = learn_noise(regression, padded, self._entries, _MOST_FACTORS)
        varies = self._entries.padded(regression.varies).to(regression.device)
        self._mean_effects = MeanEffects(self._noise, varies)

    def of(self, coefficients: Tensor) -> tuple[Tensor, Tensor]:
        """The effects' posterior mean, and the precision of one subject's noise times that.

        All are [effects, pairs], in the estimates' units. If the regression has one effect, the
        rows may be any number of estimates that are as noisy as its own.
        """
        effects = self._mean_effects(self._entries.padded(coefficients).to(self._entries.device))
        variances = self._noise.of_subject()
        with_ridge = variances._replace(own=variances.own + _RIDGE * variances.own.mean())
        weights = self._mean_effects.directions.solve(effects, with_ridge)
        pairs = self._entries.pairs
        return effects[:, :pairs].cpu(), weights[:, :pairs].cpu() * self._varies
