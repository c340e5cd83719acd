"""The dense effect's size: in each band, the ratio of its variance to the noise's.

Real effects lie mostly along the ways in which people differ most. So the log ratios scatter about
a line in the bands' log variances, whose level and slope are learned. Ratios and lines lie on
grids, which lets all of them be drawn at once and exactly.
"""

import math

import torch
from torch import Tensor

from nrr_torch.kernels.precision import full_precision
from nrr_torch.kernels.protocol import Stream

# This module may be imported under any of the caller's defaults.
with full_precision():
    RATIOS = 2 ** torch.arange(-6, 12, 0.25)
    _LEVELS = torch.arange(-5, 11, 0.5) * math.log(2)
    _SLOPES = torch.linspace(-0.1, 0.8, 5)
# The slope's normal prior.
_SLOPE = 0.35
_SLOPE_SD = 0.25
# The scatter is Student's t, so that one band can hold a large effect alone.
_SCATTER = 0.25
_FREEDOM = 4
# Real effects have several times the highest band's ratio along the factors, and vary more there.
_FACTOR_GAIN = 4.0
_FACTOR_SCATTER = 0.8
# A level's prior falls as its ratio to this power, for a curve's bends.
_BEND_PULL = 0.3


def choose(weights: Tensor, rng: Stream) -> Tensor:
    """A random position on the last axis of [chains, ..., options], with these weights."""
    totals = weights.cumsum(-1)
    return (totals < totals[..., -1:] * rng.uniform(*totals.shape[1:-1], 1)).sum(-1)


def relative(log_weights: Tensor) -> Tensor:
    """Weights whose largest along the last axis is 1."""
    # Subnormal numbers are slow.
    return (log_weights - log_weights.amax(-1, keepdim=True)).clamp_(min=-50).exp_()


class RatioPrior:
    """The prior of the ratios. Each factor is one more band, with a ratio above the highest's.

    Attributes:
        lines: each effect's log prior of each line  [effects, lines]
        about: the chance of each ratio about each line  [lines, bands + factors, ratios]
    """

    def __init__(self, variances: Tensor, counts: Tensor, factors: int, bend: Tensor) -> None:
        """`variances` and `counts` [bands] are one subject's variance and the coordinates."""
        device = variances.device
        self.ratios = RATIOS.to(device)
        logs = variances.log()
        totals = variances * counts
        centred_logs = torch.cat([logs, logs[-1:].expand(factors)]) - logs @ totals / totals.sum()
        levels, slopes = torch.cartesian_prod(_LEVELS, _SLOPES).to(device).T
        on_line = levels[:, None] + slopes[:, None] * centred_logs
        distance = self.ratios.log() - on_line[..., None]
        # The lowest level stands for no dense effect, which has no such gain.
        gain = (levels - levels.min()).clamp(max=math.log(_FACTOR_GAIN))[:, None, None]
        distance[:, -factors:] = (distance[:, -factors:] - gain) * (_SCATTER / _FACTOR_SCATTER)
        density = (1 + (distance / _SCATTER).square() / _FREEDOM) ** (-(_FREEDOM + 1) / 2)
        self.about = density / density.sum(-1, keepdim=True)
        self._by_band = self.about.permute(1, 2, 0).contiguous()

        self._levels = levels
        of_levels = -_BEND_PULL * bend[:, None] * levels
        self.lines = of_levels - ((slopes - _SLOPE) / _SLOPE_SD).square() / 2

    def make_flat_in_ratio(self) -> None:
        """Change the level's prior from flat in its logarithm to flat in the ratio itself."""
        self.lines = self.lines + self._levels

    def draw(self, log_likelihood: Tensor, rng: Stream) -> Tensor:
        """Ratios [chains, effects, bands + factors], given their likelihoods on the grid.

        The line is drawn first, with the ratios summed out, and then each ratio.
        """
        likelihood = relative(log_likelihood)
        by_band = likelihood.flatten(0, 1).transpose(0, 1).contiguous()
        log_evidence = (by_band @ self._by_band).log_().sum(0)
        log_evidence = log_evidence.view(*likelihood.shape[:2], -1)  # [chains, effects, lines]
        line = choose(relative(log_evidence + self.lines), rng)
        return self.ratios[choose(likelihood.mul_(self.about[line]), rng)]

    def mean_shares(self, log_likelihood: Tensor) -> Tensor:
        """The posterior mean of each ratio / (1 + ratio), [effects, bands + factors].

        That is the share of an estimate which is effect. The likelihoods are on the grid.
        """
        joint = self.about * relative(log_likelihood)[:, None]  # [effects, lines, bands, ratios]
        evidence = joint.sum(3)
        of_line = (evidence.log().sum(2) + self.lines).softmax(1)
        given_line = joint @ (self.ratios / (1 + self.ratios)) / evidence
        return (of_line[..., None] * given_line).sum(1)
