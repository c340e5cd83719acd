"""The dense effect's size: in each band, the ratio of its variance to the noise's.

Real effects lie mostly along the ways in which people differ most. So the log ratios scatter about
a line in the bands' log variances, whose level and slope are learned. Ratios and lines lie on
grids, which lets all of them be drawn at once and exactly.
"""

import math

import torch
from torch import Tensor

from nrr_torch.kernels.protocol import Stream

RATIOS = 2 ** torch.arange(-6, 12, 0.25)
_LEVELS, _SLOPES = torch.arange(-5, 11, 0.5) * math.log(2), torch.linspace(-0.1, 0.8, 5)
_SLOPE, _SLOPE_SD = 0.35, 0.25
# The scatter is Student's t, so that one band can hold a large effect alone.
_SCATTER, _FREEDOM = 0.25, 4
# Real effects have several times the highest band's ratio along the factors, and vary more there.
_FACTOR_GAIN, _FACTOR_SCATTER = 4.0, 0.8
# A level's prior falls as its ratio to this power, for a curve's bends.
_BEND_PULL = 0.3


def choose(weights: Tensor, rng: Stream) -> Tensor:
    """A position along the last axis of [chains, ..., options], with these relative chances."""
    totals = weights.cumsum(-1)
    return (totals < totals[..., -1:] * rng.uniform(*totals.shape[1:-1], 1)).sum(-1)


def relative(log_weights: Tensor) -> Tensor:
    # Subnormal numbers are slow.
    return (log_weights - log_weights.amax(-1, keepdim=True)).clamp_(min=-50).exp_()


class RatioPrior:
    """Each factor is one more band, whose ratio lies above that of the highest.

    Attributes:
        lines: each effect's log prior of each line  [effects, lines]
        about: the chance of each ratio about each line  [lines, bands + factors, ratios]
    """

    def __init__(self, variances: Tensor, counts: Tensor, factors: int, bend: Tensor) -> None:
        device, logs, shares = variances.device, variances.log(), variances * counts
        self.ratios = RATIOS.to(device)
        places = torch.cat([logs, logs[-1:].expand(factors)]) - logs @ shares / shares.sum()
        levels, slopes = torch.cartesian_prod(_LEVELS, _SLOPES).to(device).T
        distance = self.ratios.log() - (levels[:, None] + slopes[:, None] * places)[..., None]
        # The lowest level stands for no dense effect, which has no such gain.
        gain = (levels - levels.min()).clamp(max=math.log(_FACTOR_GAIN))[:, None, None]
        distance[:, -factors:] = (distance[:, -factors:] - gain) * (_SCATTER / _FACTOR_SCATTER)
        about = (1 + (distance / _SCATTER).square() / _FREEDOM) ** (-(_FREEDOM + 1) / 2)
        self.about = about / about.sum(-1, keepdim=True)
        self._by_band = self.about.permute(1, 2, 0).contiguous()
        self.lines = -_BEND_PULL * bend[:, None] * levels
        self.lines = self.lines - ((slopes - _SLOPE) / _SLOPE_SD).square() / 2

    def draw(self, log_likelihood: Tensor, rng: Stream) -> Tensor:
        """Ratios [chains, effects, bands + factors], given their likelihoods on the grid: first
        the line with the ratios summed out, and then each ratio.
        """
        likelihood = relative(log_likelihood)
        evidence = likelihood.flatten(0, 1).transpose(0, 1).contiguous() @ self._by_band
        evidence = evidence.log_().sum(0).view(*likelihood.shape[:2], -1)
        line = choose(relative(evidence + self.lines), rng)
        return self.ratios[choose(likelihood.mul_(self.about[line]), rng)]
