"""A cell is a set of pairs. Is it silent, or do its z vary more than noise would make them?

In a silent cell z has variance 1, and in any other 1 + an excess that is near the other cells'.
The excess, the usual excess and the share of silent cells all lie on grids.
"""

import torch
from torch import Tensor

from nrr_torch.kernels.precision import full_precision

# The sd of the cells' log excess about the usual one.
_SPREAD = 0.6
# This module may be imported under any of the caller's defaults.
with full_precision():
    # The excess variances that a cell may have. The first is a silent cell's.
    EXCESS = torch.cat([torch.zeros(1), 2 ** torch.arange(-5, 8, 0.5)])
    # The shares of the cells that may be silent. Half of the prior is on none.
    _SILENT = torch.tensor([1e-9, 0.1, 0.3, 0.5, 0.7, 0.9])
    _SILENT_PRIOR = torch.tensor([0.5, 0.1, 0.1, 0.1, 0.1, 0.1])


@full_precision()
def _excess_priors() -> Tensor:
    """The chance of each excess, for each silent share and usual excess, [priors, excesses]."""
    logs = EXCESS[1:].log()
    about_usual = (-(((logs[:, None] - logs) / _SPREAD) ** 2) / 2).softmax(1)
    silent = _SILENT[:, None, None]
    priors = torch.cat([silent.expand(-1, len(logs), 1), (1 - silent) * about_usual], 2)
    return priors.flatten(0, 1)


_USUAL_EXCESSES = len(EXCESS) - 1
_PRIORS = _excess_priors()
_LOG_PRIOR_WEIGHTS = _SILENT_PRIOR.log().repeat_interleave(_USUAL_EXCESSES)
PRIORS_WITH_SILENCE = _PRIORS[_USUAL_EXCESSES:]


def cell_sums(values: Tensor, cell: Tensor) -> Tensor:
    """The sums over each cell, from [rows, pairs] to [rows, cells]."""
    sums = values.new_zeros(len(values), int(cell.max()) + 1)
    return sums.index_add_(1, cell.to(values.device), values)


def independent_share(null_sums: Tensor, counts: Tensor) -> Tensor:
    """How many independent pairs one pair of each cell is worth: one over the design effect.

    `null_sums` [draws, cells] are sums of the squared z of noise. A sum of n independent ones would
    have a variance of 2 n.
    """
    return (2 * counts / null_sums.var(0).clamp(min=1e-9)).clamp(max=1)


def excess_likelihood(squares: Tensor, counts: Tensor) -> Tensor:
    """The relative likelihood of each excess, given sums of squared z, [..., cells, excesses]."""
    excess = EXCESS.to(squares)
    logs = -(squares[..., None] / (1 + excess) + counts[..., None] * excess.log1p()) / 2
    return (logs - logs.amax(-1, keepdim=True)).clamp(min=-40).exp()


def chance_of_effect(squares: Tensor, counts: Tensor) -> Tensor:
    """Each cell's posterior chance of not being silent, [effects, cells]."""
    likelihood = excess_likelihood(squares, counts)
    priors = _PRIORS.to(likelihood)
    evidence = likelihood @ priors.T  # [effects, cells, priors]
    prior_weights = (evidence.log().sum(1) + _LOG_PRIOR_WEIGHTS.to(evidence)).softmax(1)
    silent_by_prior = likelihood[..., :1] * priors[:, 0] / evidence
    return 1 - (silent_by_prior @ prior_weights[..., None])[..., 0]
